//! Any text that is written into a cell reads back the same, and a spreadsheet never runs it.
//!
//! Only line ends become `\n`, and NUL is dropped.

use std::borrow::Cow;

/// Takes off stray spaces, and the marks by which people and programs keep a cell from being taken for a number or formula.
pub fn read(cell: &str) -> String {
    // Fixed-width exports pad with NUL.
    let mut cell = Cow::from(cell);
    if cell.bytes().any(|byte| byte == 0 || byte == b'\r') {
        cell = cell.replace('\0', "").replace("\r\n", "\n").replace('\r', "\n").into();
    }
    let trimmed = cell.trim_matches(is_blank);
    // After a space, the CSV reader does not see a quote as one.
    let late_quote = if cell.starts_with(' ') { "\"" } else { "=\"" };
    let unquoted = trimmed.strip_prefix(late_quote).and_then(|rest| rest.strip_suffix('"'));
    let unquoted = unquoted.map(|text| text.trim_matches(is_blank));
    let unmarked = || is_marked(trimmed).then(|| &trimmed[1..]);
    unquoted.or_else(|| unwrapped(trimmed)).or_else(unmarked).unwrap_or(trimmed).into()
}

pub fn write(text: &str) -> String {
    if needs_wrapping(text.trim_matches('\'')) {
        format!("'{text}'")
    } else if is_marked(text) {
        format!("'{text}")
    } else {
        crate::text_file::defuse_cell(text)
    }
}

/// Whether a cell seems to hold further rows, as it does after a quote that is not closed.
pub fn looks_like_rows(cell: &str, delimiter: u8) -> bool {
    if !cell.bytes().any(|byte| byte == b'\r' || byte == b'\n') {
        return false;
    }
    let mut further_lines = cell.split(['\r', '\n']).skip(1);
    further_lines.any(|line| line.matches(char::from(delimiter)).count() > 1)
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}')
}

fn is_marked(cell: &str) -> bool {
    let rest = cell.trim_start_matches('\'');
    rest.len() < cell.len() && rest.starts_with(|c: char| "=+-@".contains(c) || c.is_ascii_digit())
}

/// Such a text stands between apostrophes.
fn needs_wrapping(text: &str) -> bool {
    text.starts_with(is_blank) || text.ends_with(is_blank) || looks_like_rows(text, b',')
}

pub fn unwrapped(cell: &str) -> Option<&str> {
    let inner = cell.strip_prefix('\'')?.strip_suffix('\'')?;
    needs_wrapping(inner.trim_matches('\'')).then_some(inner)
}
