//! Parses the declarations in a TIA Portal or STEP 7 DB source.

use std::collections::HashMap;
use std::rc::Rc;

pub const MAX_NESTING: usize = 16;

#[derive(Debug)]
pub enum Type {
    /// An elementary type, or a user-defined one.
    Named(String),
    /// Lower and upper bound of each dimension.
    Array(Vec<(i32, i32)>, Box<Type>),
    Struct(Rc<[Member]>),
}

#[derive(Debug)]
pub struct Member {
    pub name: String,
    pub line: usize,
    pub data_type: Type,
    pub comment: String,
}

pub struct DataBlock {
    pub body: Type,
    pub user_types: HashMap<String, Type>,
}

#[derive(Clone, Debug, PartialEq)]
enum Token {
    Word(String),
    /// A name in double quotes, which is never a keyword.
    Quoted(String),
    Attributes(String),
    Symbol(char),
}

struct Parser {
    /// With their lines, last first.
    tokens: Vec<(usize, Token)>,
    comments: HashMap<usize, String>,
    line: usize,
}

fn tokenize(text: &str) -> Parser {
    let (mut tokens, mut comments) = (Vec::new(), HashMap::new());
    let (mut rest, mut line) = (text, 1);
    while let Some(first) = rest.chars().next() {
        let enclosed = |open: usize, close: &str| {
            rest[open..].find(close).map_or((&rest[open..], rest.len()), |at| {
                (&rest[open..open + at], open + at + close.len())
            })
        };
        let (token, len) = match first {
            '/' if rest.starts_with("//") => {
                let (comment, len) = enclosed(2, "\n");
                comments.insert(line, comment.trim().to_string());
                (None, len)
            }
            '(' if rest.starts_with("(*") => (None, enclosed(2, "*)").1),
            '\'' => (None, enclosed(1, "'").1),
            '"' => (Some(Token::Quoted(enclosed(1, "\"").0.into())), enclosed(1, "\"").1),
            '{' => (Some(Token::Attributes(enclosed(1, "}").0.into())), enclosed(1, "}").1),
            _ if first.is_alphanumeric() || matches!(first, '_' | '-') => {
                let len = rest
                    .char_indices()
                    .skip(1)
                    .find(|&(_, c)| !c.is_alphanumeric() && c != '_')
                    .map_or(rest.len(), |(at, _)| at);
                match rest[..len].eq_ignore_ascii_case("TITLE")
                    && rest[len..].trim_start().starts_with('=')
                {
                    true => (None, enclosed(0, "\n").1),
                    false => (Some(Token::Word(rest[..len].into())), len),
                }
            }
            _ => ((!first.is_whitespace()).then_some(Token::Symbol(first)), first.len_utf8()),
        };
        tokens.extend(token.map(|token| (line, token)));
        line += rest[..len].matches('\n').count();
        rest = &rest[len..];
    }
    tokens.reverse();
    Parser { tokens, comments, line: 1 }
}

pub fn parse(text: &str) -> Result<DataBlock, String> {
    let mut parser = tokenize(&text.replace("\r\n", "\n").replace('\r', "\n"));
    let (mut user_types, mut body) = (HashMap::new(), None);
    while !parser.tokens.is_empty() {
        if parser.take_keyword("TYPE") {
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
        } else {
            parser.next();
        }
    }
    Ok(DataBlock { body: body.ok_or("the file holds no data block")?, user_types })
}

impl Parser {
    fn problem(&self, message: &str) -> String {
        format!("line {}: {message}", self.line)
    }

    fn next(&mut self) -> Option<Token> {
        let (line, token) = self.tokens.pop()?;
        self.line = line;
        Some(token)
    }

    fn take_if(&mut self, matches: impl Fn(&Token) -> bool) -> bool {
        self.tokens.last().is_some_and(|(_, token)| matches(token)) && self.next().is_some()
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

    fn name(&mut self) -> Result<String, String> {
        match self.next() {
            Some(Token::Word(name) | Token::Quoted(name)) => Ok(name),
            _ => Err(self.problem("expected a name")),
        }
    }

    fn number(&mut self) -> Result<i32, String> {
        self.name()?
            .parse()
            .map_err(|_| self.problem("expected a number; constants cannot be resolved"))
    }

    /// Passes over the block's attributes and version, up to its structure or the name of its type.
    fn block_body(&mut self) -> Result<Type, String> {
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
                Some(Token::Quoted(name)) => return Ok(Type::Named(name)),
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

    fn structure(&mut self, depth: usize) -> Result<Type, String> {
        let mut members = Vec::new();
        while !self.take_keyword("END_STRUCT") {
            let (name, line) = (self.name()?, self.line);
            self.take_if(|token| matches!(token, Token::Attributes(_)));
            self.expect(":")?;
            let data_type = self.data_type(depth + 1)?;
            // An initial value may follow.
            while !self.take_symbol(';') {
                self.next().ok_or_else(|| self.problem("expected ;"))?;
            }
            members.push(Member {
                name,
                line,
                data_type,
                comment: self.comments.get(&line).cloned().unwrap_or_default(),
            });
        }
        Ok(Type::Struct(members.into()))
    }

    fn data_type(&mut self, depth: usize) -> Result<Type, String> {
        if depth > MAX_NESTING {
            return Err(self.problem("the structures are nested too deeply"));
        }
        if self.take_keyword("STRUCT") {
            return self.structure(depth);
        }
        if self.take_keyword("ARRAY") {
            self.expect("[")?;
            let mut bounds = Vec::new();
            while bounds.is_empty() || self.take_symbol(',') {
                let (lower, (), upper) = (self.number()?, self.expect("..")?, self.number()?);
                bounds.push((lower, upper));
            }
            self.expect("]")?;
            self.take_keyword("OF");
            return Ok(Type::Array(bounds, self.data_type(depth + 1)?.into()));
        }
        let mut name = self.name()?;
        if self.take_symbol('[') {
            name = format!("{name}[{}]", self.number()?);
            self.expect("]")?;
        }
        Ok(Type::Named(name))
    }
}
