//! The limits of the config file. They are checked before it is parsed, since the parser takes many
//! times the file's size in memory.

use toml_parser::lexer::TokenKind;

pub const MAX_BYTES: u64 = 32 << 20;
const MAX_LINES: usize = 1_000_000;
const MAX_KEYS_AND_VALUES: usize = 2_000_000;

pub fn check(text: &str) -> Result<(), String> {
    let too_large = |limit: String| {
        Err(format!("the file has more than {limit}; move the tags into tag files"))
    };
    if text.len() as u64 > MAX_BYTES {
        return too_large(format!("{} MiB", MAX_BYTES >> 20));
    }
    let mut lines = 0;
    let mut words = 0;
    let mut marks = 0;
    for token in toml_parser::Source::new(text).lex() {
        match token.kind() {
            TokenKind::Newline => lines += 1,
            TokenKind::Whitespace | TokenKind::Comment | TokenKind::Eof => {}
            TokenKind::Dot
            | TokenKind::Equals
            | TokenKind::Comma
            | TokenKind::RightSquareBracket
            | TokenKind::RightCurlyBracket => marks += 1,
            _ => words += 1,
        }
        if lines > MAX_LINES {
            return too_large(format!("{MAX_LINES} lines"));
        }
        // Valid TOML has about one mark for each key or value; a damaged file may have only marks.
        if words.max(marks) > MAX_KEYS_AND_VALUES {
            return too_large(format!("{MAX_KEYS_AND_VALUES} keys and values"));
        }
    }
    Ok(())
}
