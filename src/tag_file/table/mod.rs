//! A file's cells, from its heading row on. Every limit is checked as the cells arrive, so a file
//! that is too large is refused before it has taken the memory.

mod text;
mod unpacked;
mod workbook;

use std::borrow::Cow;

use super::Hints;
use super::packed::{Packed, Record};

pub use text::looks_like_rows;

/// Titles and notes may stand above the headings.
const MAX_ROWS_ABOVE_HEADER: usize = 50;
const MAX_COLUMNS: usize = 256;
pub const MAX_CELL_BYTES: usize = 32 << 10;
const NO_HEADER: &str = "no row has the headings name and address";

pub struct Table {
    pub header: Vec<String>,
    pub header_line: usize,
    /// Trimmed cells; empty rows and comments are left out.
    rows: Packed,
    /// Where the kind of file settles it.
    pub usual_decimal_mark: Option<char>,
}

/// The row that is being read.
#[derive(Default)]
struct Cells {
    line: usize,
    /// Up to the last one that holds something.
    texts: Vec<String>,
    is_too_wide: bool,
}

/// The rows of a text or a sheet.
trait RowSource {
    /// The next row that is not empty.
    fn next_row(&mut self) -> Result<Option<Cells>, String>;
}

impl Cells {
    fn set(&mut self, column: usize, text: &str) {
        let text = tidy(text);
        if text.is_empty() {
            return;
        }
        if column >= MAX_COLUMNS {
            self.is_too_wide = true;
            return;
        }
        self.texts.resize(self.texts.len().max(column + 1), String::new());
        self.texts[column] = text;
    }

    fn is_header(&self) -> bool {
        let has =
            |names: &[&str]| self.texts.iter().any(|cell| names.contains(&plain(cell).as_str()));
        has(&["name", "tag", "tagname"]) && has(&["address", "logicaladdress"])
    }

    fn is_comment(&self) -> bool {
        self.texts.iter().find(|cell| !cell.is_empty()).is_some_and(|first| first.starts_with('#'))
    }
}

/// A heading without case, spaces or punctuation.
pub fn plain(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn find_header(source: &mut impl RowSource) -> Result<Option<Cells>, String> {
    for _ in 0..MAX_ROWS_ABOVE_HEADER {
        match source.next_row()? {
            Some(row) if !row.is_header() => {}
            header_or_end => return Ok(header_or_end),
        }
    }
    Ok(None)
}

fn cell_too_long(line: usize) -> String {
    format!("line {line}: a cell is longer than {} KiB", MAX_CELL_BYTES >> 10)
}

fn too_many_columns(line: usize) -> String {
    format!("line {line}: the row has more than {MAX_COLUMNS} columns")
}

impl Table {
    pub fn parse(bytes: &[u8], hints: &Hints) -> Result<Self, String> {
        match bytes {
            [b'P', b'K', 3, 4, ..] => workbook::read(bytes),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                Err("this is an old or password-protected Excel file; save it as xlsx or CSV"
                    .into())
            }
            _ => text::read(&crate::text_file::decode(bytes, hints.encoding, hints.settings.0)?),
        }
    }

    /// Reads the rows below the header.
    fn read(
        header: Cells,
        source: &mut impl RowSource,
        usual_decimal_mark: Option<char>,
    ) -> Result<Self, String> {
        // A stray cell far out does no harm, but a heading there would be a setting that is lost.
        if header.is_too_wide {
            return Err(too_many_columns(header.line));
        }
        let mut rows = Packed::default();
        while let Some(row) = source.next_row()? {
            if row.texts != header.texts && !row.is_comment() {
                rows.push(row.line, &row.texts)?;
            }
        }
        Ok(Self { header: header.texts, header_line: header.line, rows, usual_decimal_mark })
    }

    pub fn column(&self, heading: &str) -> Option<usize> {
        self.header.iter().position(|cell| plain(cell) == heading)
    }

    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    pub fn rows(&self) -> impl Iterator<Item = Record<'_>> {
        self.rows.iter()
    }
}

/// Takes off stray spaces, and the marks by which people and programs keep a cell from being taken for a number or formula.
fn tidy(cell: &str) -> String {
    // Fixed-width exports pad with NUL.
    let mut cell = Cow::from(cell);
    if cell.contains(['\0', '\r']) {
        cell = cell.replace('\0', "").replace("\r\n", "\n").replace('\r', "\n").into();
    }
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}');
    let trimmed = cell.trim_matches(is_blank);
    // After a space, the CSV reader does not see a quote as one.
    let late_quote = if cell.starts_with(' ') { "\"" } else { "=\"" };
    let unquoted = trimmed.strip_prefix(late_quote).and_then(|rest| rest.strip_suffix('"'));
    let unmarked = trimmed
        .strip_prefix('\'')
        .filter(|rest| rest.starts_with(|c: char| "=+-@".contains(c) || c.is_ascii_digit()));
    unquoted.or(unmarked).unwrap_or(trimmed).into()
}
