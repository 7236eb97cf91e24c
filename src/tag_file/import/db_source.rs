//! Parses the declarations in a TIA Portal or STEP 7 DB source.

use std::collections::HashMap;

use super::db_tokens::{Token, Tokens};

pub const MAX_NESTING: usize = 16;
pub const MAX_VARIABLES: usize = 200_000;
const MAX_DIMENSIONS: usize = 6;
const MAX_NAME_BYTES: usize = 1024;

#[derive(Debug)]
pub enum Type<'a> {
    /// An elementary type, or a user-defined one.
    Named(String),
    /// Lower and upper bound of each dimension.
    Array(Vec<(i32, i32)>, Box<Type<'a>>),
    Struct(Box<[Member<'a>]>),
}

#[derive(Debug)]
pub struct Member<'a> {
    pub name: &'a str,
    pub line: usize,
    pub data_type: Type<'a>,
    pub comment: &'a str,
}

pub struct DataBlock<'a> {
    pub body: Type<'a>,
    pub user_types: HashMap<String, Type<'a>>,
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    /// The line of the last token that was taken.
    line: usize,
    declarations: usize,
}

pub fn is_source(text: &str) -> bool {
    let is_keyword = |(at, _): (usize, &str)| {
        let word = at.checked_sub(4).and_then(|start| text.get(start..at + 6));
        word.is_some_and(|word| word.eq_ignore_ascii_case("DATA_BLOCK"))
    };
    text.match_indices('_').any(is_keyword)
}

pub fn parse(text: &str) -> Result<DataBlock<'_>, String> {
    let mut parser = Parser { tokens: Tokens::new(text), line: 1, declarations: 0 };
    let mut user_types = HashMap::new();
    let mut body = None;
    loop {
        if parser.take_keyword("TYPE") {
            parser.count_declaration()?;
            let name = parser.name()?;
            user_types.insert(name.to_lowercase(), parser.block_body()?);
        } else if parser.take_keyword("DATA_BLOCK") {
            parser.name()?;
            if body.replace(parser.block_body()?).is_some() {
                return Err(
                    parser.problem("the file holds a second data block; export one to a file")
                );
            }
            while !parser.take_keyword("END_DATA_BLOCK") && parser.next().is_some() {}
        } else if parser.next().is_none() {
            return Ok(DataBlock { body: body.ok_or("the file holds no data block")?, user_types });
        }
    }
}

impl<'a> Parser<'a> {
    fn problem(&self, message: &str) -> String {
        format!("line {}: {message}", self.line)
    }

    fn count_declaration(&mut self) -> Result<(), String> {
        self.declarations += 1;
        if self.declarations > MAX_VARIABLES {
            let problem = format!("the DB is too large; it may have {MAX_VARIABLES} declarations");
            return Err(self.problem(&problem));
        }
        Ok(())
    }

    fn next(&mut self) -> Option<Token<'a>> {
        let (line, token) = self.tokens.next()?;
        self.line = line;
        Some(token)
    }

    fn take_if(&mut self, matches: impl Fn(&Token<'_>) -> bool) -> bool {
        self.tokens.peek().is_some_and(|token| matches(&token)) && self.next().is_some()
    }

    fn take_keyword(&mut self, keyword: &str) -> bool {
        self.take_if(
            |token| matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(keyword)),
        )
    }

    fn take_symbol(&mut self, symbol: char) -> bool {
        self.take_if(|token| *token == Token::Symbol(symbol))
    }

    fn expect(&mut self, symbols: &str) -> Result<(), String> {
        if symbols.chars().all(|symbol| self.take_symbol(symbol)) {
            Ok(())
        } else {
            Err(self.problem(&format!("expected {symbols}")))
        }
    }

    fn name(&mut self) -> Result<&'a str, String> {
        match self.next() {
            Some(Token::Word(name) | Token::Quoted(name)) if name.len() <= MAX_NAME_BYTES => {
                Ok(name)
            }
            _ => Err(self.problem("expected a name")),
        }
    }

    fn number(&mut self) -> Result<i32, String> {
        self.name()?
            .parse()
            .map_err(|_| self.problem("expected a number; constants cannot be resolved"))
    }

    /// Skips the block's attributes and version, up to its structure or the name of its type.
    fn block_body(&mut self) -> Result<Type<'a>, String> {
        loop {
            if self.take_keyword("STRUCT") {
                return self.structure(0);
            }
            match self.next() {
                Some(Token::Attributes(text))
                    if text
                        .to_uppercase()
                        .replace(' ', "")
                        .contains("S7_OPTIMIZED_ACCESS:='TRUE'") =>
                {
                    return Err(self.problem(
                        "the DB has optimised block access, so its variables have no addresses; untick that in its properties",
                    ));
                }
                Some(Token::Quoted(name)) if name.len() <= MAX_NAME_BYTES => {
                    return Ok(Type::Named(name.into()));
                }
                // The value of AUTHOR, FAMILY or NAME.
                Some(Token::Symbol(':')) => {
                    _ = self.take_if(|token| matches!(token, Token::Quoted(_)))
                }
                Some(Token::Word(word)) if !word.eq_ignore_ascii_case("BEGIN") => {}
                Some(Token::Symbol(_) | Token::Attributes(_)) => {}
                _ => return Err(self.problem("expected STRUCT")),
            }
        }
    }

    fn structure(&mut self, depth: usize) -> Result<Type<'a>, String> {
        let mut members = Vec::new();
        while !self.take_keyword("END_STRUCT") {
            self.count_declaration()?;
            let comment = self.tokens.comment_beside_next();
            let name = self.name()?;
            let line = self.line;
            self.take_if(|token| matches!(token, Token::Attributes(_)));
            self.expect(":")?;
            let data_type = self.data_type(depth + 1)?;
            // An initial value may follow.
            while !self.take_symbol(';') {
                self.next().ok_or_else(|| self.problem("expected ;"))?;
            }
            members.push(Member { name, line, data_type, comment });
        }
        Ok(Type::Struct(members.into()))
    }

    fn data_type(&mut self, depth: usize) -> Result<Type<'a>, String> {
        if depth > MAX_NESTING {
            return Err(self.problem("the structures are nested too deeply"));
        }
        if self.take_keyword("STRUCT") {
            return self.structure(depth);
        }
        if self.take_keyword("ARRAY") {
            self.expect("[")?;
            self.count_declaration()?;
            let mut bounds = Vec::new();
            while bounds.is_empty() || self.take_symbol(',') {
                let (lower, (), upper) = (self.number()?, self.expect("..")?, self.number()?);
                bounds.push((lower, upper));
                if bounds.len() > MAX_DIMENSIONS {
                    return Err(self.problem("the array's bounds are not usable"));
                }
            }
            self.expect("]")?;
            self.take_keyword("OF");
            return Ok(Type::Array(bounds, self.data_type(depth + 1)?.into()));
        }
        let mut name = self.name()?.to_string();
        if self.take_symbol('[') {
            name = format!("{name}[{}]", self.number()?);
            self.expect("]")?;
        }
        Ok(Type::Named(name))
    }
}
