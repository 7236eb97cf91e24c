//! Finds where each heading and each `key = value` stands in a valid TOML text.

use std::iter::Peekable;
use std::ops::Range;

use toml_parser::lexer::{Lexer, Token, TokenKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `[a.b]`
    Heading,
    /// `key = value` on a line of its own.
    Line,
    /// `key = value` between braces.
    Member,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub kind: Kind,
    /// The keys from the root.
    pub path: Vec<String>,
    /// How many of them the heading or the braces around it give.
    pub scope: usize,
    /// From the first key or bracket to the end of the value or heading.
    pub span: Range<usize>,
    pub value_start: usize,
}

impl Statement {
    /// Whether it is `path` itself or lies within it.
    pub fn is_under(&self, path: &[&str]) -> bool {
        self.path.len() >= path.len() && self.path.iter().zip(path).all(|(own, key)| own == key)
    }

    pub fn is_at(&self, path: &[&str]) -> bool {
        self.path.len() == path.len() && self.is_under(path)
    }
}

/// In the order of their ends, so a table's members come before the table.
pub fn for_each(text: &str, visit: &mut dyn FnMut(&Statement)) {
    let mut scanner =
        Scanner { text, tokens: toml_parser::Source::new(text).lex().peekable(), end: 0, visit };
    let mut heading = Vec::new();
    while let Some(first) = scanner.peek() {
        if first.kind() != TokenKind::LeftSquareBracket {
            scanner.key_and_value(Kind::Line, &heading);
            continue;
        }
        while scanner.take_if(TokenKind::LeftSquareBracket) {}
        heading = scanner.keys();
        while scanner.take_if(TokenKind::RightSquareBracket) {}
        (scanner.visit)(&Statement {
            kind: Kind::Heading,
            path: heading.clone(),
            scope: heading.len(),
            span: first.span().start()..scanner.end,
            value_start: scanner.end,
        });
    }
}

/// The comments in a piece of TOML.
pub fn comments(text: &str) -> impl Iterator<Item = &str> {
    let tokens = toml_parser::Source::new(text).lex();
    tokens.filter(|token| token.kind() == TokenKind::Comment).map(|token| &text[range(token)])
}

/// Where the comma stands, if it is the first thing in `text` other than space and comments.
pub fn leading_comma(text: &str) -> Option<usize> {
    let first = toml_parser::Source::new(text).lex().find(|token| !is_blank(token))?;
    (first.kind() == TokenKind::Comma).then(|| first.span().start())
}

fn is_blank(token: &Token) -> bool {
    use TokenKind::{Comment, Eof, Newline, Whitespace};
    matches!(token.kind(), Whitespace | Comment | Newline | Eof)
}

fn range(token: Token) -> Range<usize> {
    token.span().start()..token.span().end()
}

struct Scanner<'a> {
    text: &'a str,
    tokens: Peekable<Lexer<'a>>,
    /// Of the last token that was taken, other than space and comments.
    end: usize,
    visit: &'a mut dyn FnMut(&Statement),
}

impl Scanner<'_> {
    fn peek(&mut self) -> Option<Token> {
        while self.tokens.next_if(is_blank).is_some() {}
        self.tokens.peek().copied()
    }

    fn take(&mut self) -> Option<Token> {
        let token = self.peek()?;
        self.tokens.next();
        self.end = token.span().end();
        Some(token)
    }

    fn take_if(&mut self, kind: TokenKind) -> bool {
        self.peek().is_some_and(|token| token.kind() == kind) && self.take().is_some()
    }

    fn keys(&mut self) -> Vec<String> {
        let mut keys = Vec::new();
        while let Some(token) = self.take() {
            let written = &self.text[range(token)];
            keys.push(match token.kind() {
                TokenKind::Atom => written.into(),
                _ => {
                    written.parse::<toml_edit::Key>().map_or(String::new(), |key| key.get().into())
                }
            });
            if !self.take_if(TokenKind::Dot) {
                break;
            }
        }
        keys
    }

    fn next_start(&mut self) -> usize {
        self.peek().map_or(self.text.len(), |token| token.span().start())
    }

    fn key_and_value(&mut self, kind: Kind, scope: &[String]) {
        let start = self.next_start();
        let path = [scope, &self.keys()].concat();
        self.take_if(TokenKind::Equals);
        let value_start = self.next_start();
        if self.take_if(TokenKind::LeftCurlyBracket) {
            while !self.take_if(TokenKind::RightCurlyBracket) && self.peek().is_some() {
                self.key_and_value(Kind::Member, &path);
                self.take_if(TokenKind::Comma);
            }
        } else {
            self.skip_value();
        }
        let span = start..self.end;
        (self.visit)(&Statement { kind, path, scope: scope.len(), span, value_start });
    }

    /// A number or a time is several tokens, and an array may span lines.
    fn skip_value(&mut self) {
        let mut depth = 0;
        while let Some(&token) = self.tokens.peek() {
            match token.kind() {
                TokenKind::Newline | TokenKind::Comma | TokenKind::RightCurlyBracket
                    if depth == 0 =>
                {
                    return;
                }
                TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => depth -= 1,
                _ => {}
            }
            if !is_blank(&token) {
                self.end = token.span().end();
            }
            self.tokens.next();
        }
    }
}
