//! The limits of the config file. They are checked before it is parsed, since the parser takes many
//! times the file's size in memory.

use toml_parser::lexer::TokenKind;

pub const MAX_BYTES: u64 = 32 << 20;
const MAX_LINES: usize = 1_000_000;
const MAX_KEYS_AND_VALUES: usize = 2_000_000;
/// The least memory that was measured for them while a config is read.
const BYTES_PER_TABLE: u64 = 1900;
const BYTES_PER_KEY: u64 = 500;
/// The least that the program itself takes of its address space.
const OWN_BYTES: u64 = 64 << 20;

pub fn check(text: &str) -> Result<(), String> {
    check_counts(text)?;
    match address_space_limit() {
        Some(limit) if OWN_BYTES + memory_needed(text) > limit => {
            too_large(format!("fits into the {} MiB that this process may use", limit >> 20))
        }
        _ => Ok(()),
    }
}

fn too_large(limit: String) -> Result<(), String> {
    Err(format!("the file has more than {limit}; move the tags into tag files"))
}

fn check_counts(text: &str) -> Result<(), String> {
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

/// An estimate. A table is made by braces, by a heading, or by a line with a dotted key.
fn memory_needed(text: &str) -> u64 {
    let mut bytes = 0;
    let mut is_in_first_key = true;
    for token in toml_parser::Source::new(text).lex() {
        match token.kind() {
            TokenKind::Newline => is_in_first_key = true,
            TokenKind::LeftCurlyBracket => bytes += BYTES_PER_TABLE,
            TokenKind::LeftSquareBracket | TokenKind::Dot if is_in_first_key => {
                bytes += BYTES_PER_TABLE + BYTES_PER_KEY;
                is_in_first_key = false;
            }
            TokenKind::Equals => {
                bytes += BYTES_PER_KEY;
                is_in_first_key = false;
            }
            _ => {}
        }
    }
    bytes
}

/// Of `ulimit -v` or systemd's `LimitAS`. Past it, the process would be ended.
#[cfg(unix)]
fn address_space_limit() -> Option<u64> {
    rustix::process::getrlimit(rustix::process::Resource::As).current
}

#[cfg(not(unix))]
fn address_space_limit() -> Option<u64> {
    None
}
