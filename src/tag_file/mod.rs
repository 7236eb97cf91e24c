//! Tag files as engineers save them: CSV, TSV and xlsx, in any usual encoding and layout.

mod cell;
mod columns;
mod format;
pub mod import;
mod messages;
mod numbers;
mod own;
mod packed;
mod table;

use encoding_rs::Encoding;

pub use columns::{COLUMNS, NUMBER_COLUMNS};
pub use messages::{Messages, RowProblem};
pub use own::TagFile;
pub use packed::Rows;

/// In one file, and in one device.
pub const MAX_TAGS: usize = 500_000;
/// For a message about a row, which may quote its cells.
pub const MAX_MESSAGE_BYTES: usize = 1000;

/// How the comment begins that ends a file from the console.
const OWN_COMMENT: &str = "# Written by the plcgate console";

/// What the user has said about a file that does not say it itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hints {
    pub encoding: Option<&'static Encoding>,
    pub decimal_mark: Option<char>,
    /// What the two are called where the user can set them.
    pub settings: (&'static str, &'static str),
}

impl Hints {
    pub fn for_config() -> Self {
        Self {
            encoding: None,
            decimal_mark: None,
            settings: ("the device's tags_encoding", "the device's tags_decimal"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    pub line: usize,
    /// Column and text; empty cells are left out.
    pub cells: Vec<(&'static str, String)>,
}

impl Row {
    pub fn new(line: usize) -> Self {
        Self { line, cells: Vec::new() }
    }

    pub fn get(&self, column: &str) -> Option<&str> {
        self.cells.iter().find(|(name, _)| *name == column).map(|(_, text)| text.as_str())
    }

    pub fn set(&mut self, column: &'static str, text: impl Into<String>) {
        self.cells.retain(|(name, _)| *name != column);
        self.cells.extend(Some((column, text.into())).filter(|(_, text)| !text.is_empty()));
    }
}

/// A tag file with the columns that the rows use.
pub fn to_csv(rows: &Rows) -> String {
    let is_used = |column: &str| COLUMNS[..3].contains(&column) || rows.uses(column);
    let columns: Vec<&str> = COLUMNS.iter().copied().filter(|column| is_used(column)).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());
    let _ = writer.write_record(&columns);
    for row in rows.iter() {
        let cells = columns.iter().map(|column| cell::write(row.get(column).unwrap_or_default()));
        let _ = writer.write_record(cells);
    }
    let mut text = String::from_utf8(writer.into_inner().unwrap_or_default()).unwrap_or_default();
    text.shrink_to_fit();
    text
}

#[cfg(test)]
mod limit_tests;
#[cfg(test)]
mod tests;
