//! The tokens of a DB source, read one at a time, so that its length costs no memory.

use crate::text_file::count_line_ends;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Word(&'a str),
    /// A name in double quotes, which is never a keyword.
    Quoted(&'a str),
    Attributes(&'a str),
    Symbol(char),
}

enum Piece<'a> {
    Token(Token<'a>),
    Comment(&'a str),
    Skipped,
}

#[derive(Clone)]
struct Position<'a> {
    rest: &'a str,
    line: usize,
}

pub struct Tokens<'a> {
    /// Just after `upcoming`.
    position: Position<'a>,
    /// With its line.
    upcoming: Option<(usize, Token<'a>)>,
    /// Kept with its line, so that a line with many variables is searched once.
    last_comment: (usize, &'a str),
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut position = Position { rest: text, line: 1 };
        Self { upcoming: position.next_token(), position, last_comment: (0, "") }
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.upcoming.map(|(_, token)| token)
    }

    pub fn next(&mut self) -> Option<(usize, Token<'a>)> {
        std::mem::replace(&mut self.upcoming, self.position.next_token())
    }

    /// The comment at the end of the next token's line.
    pub fn comment_beside_next(&mut self) -> &'a str {
        let Some((line, _)) = self.upcoming else { return "" };
        if self.last_comment.0 != line {
            self.last_comment = (line, "");
            let mut ahead = self.position.clone();
            while ahead.line == line
                && let Some(piece) = ahead.next_piece()
            {
                if let Piece::Comment(text) = piece {
                    self.last_comment.1 = text;
                }
            }
        }
        self.last_comment.1
    }
}

impl<'a> Position<'a> {
    fn next_token(&mut self) -> Option<(usize, Token<'a>)> {
        loop {
            let line = self.line;
            if let Piece::Token(token) = self.next_piece()? {
                return Some((line, token));
            }
        }
    }

    fn next_piece(&mut self) -> Option<Piece<'a>> {
        let first = self.rest.chars().next()?;
        Some(match first {
            '/' if self.rest.starts_with("//") => Piece::Comment(self.take_line()[2..].trim()),
            '(' if self.rest.starts_with("(*") => {
                self.take_enclosed(2, "*)");
                Piece::Skipped
            }
            '\'' => {
                self.take_enclosed(1, "'");
                Piece::Skipped
            }
            '"' => Piece::Token(Token::Quoted(self.take_enclosed(1, "\""))),
            '{' => Piece::Token(Token::Attributes(self.take_enclosed(1, "}"))),
            _ if first.is_alphanumeric() || matches!(first, '_' | '-') => self.take_word(first),
            _ if first.is_whitespace() => {
                self.take(self.rest.len() - self.rest.trim_start().len());
                Piece::Skipped
            }
            _ => {
                self.take(first.len_utf8());
                Piece::Token(Token::Symbol(first))
            }
        })
    }

    fn take_word(&mut self, first: char) -> Piece<'a> {
        let is_letter = |c: char| c.is_alphanumeric() || c == '_';
        let after = self.rest[first.len_utf8()..].trim_start_matches(is_letter);
        let word = self.take(self.rest.len() - after.len());
        // A title is free text up to the end of its line.
        if word.eq_ignore_ascii_case("TITLE") && after.trim_start().starts_with('=') {
            self.take_line();
            return Piece::Skipped;
        }
        Piece::Token(Token::Word(word))
    }

    fn take_line(&mut self) -> &'a str {
        self.take(self.rest.find(['\r', '\n']).unwrap_or(self.rest.len()))
    }

    /// Returns what stands between the opening mark and `close`.
    fn take_enclosed(&mut self, opening_len: usize, close: &str) -> &'a str {
        self.take(opening_len);
        let inside = self.take(self.rest.find(close).unwrap_or(self.rest.len()));
        self.take(close.len().min(self.rest.len()));
        inside
    }

    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        self.line += count_line_ends(taken.as_bytes());
        self.rest = rest;
        taken
    }
}
