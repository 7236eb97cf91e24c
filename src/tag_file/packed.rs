//! Rows packed into one text. They take about as much memory as their CSV file, and never more
//! than the limits allow.

use super::table::MAX_CELL_BYTES;
use super::{COLUMNS, MAX_TAGS, Row};

const MAX_BYTES: usize = crate::text_file::MAX_FILE_BYTES as usize;
const CELL_END: char = '\0';

#[derive(Debug, Default)]
pub struct Packed {
    text: String,
    rows: Vec<Entry>,
}

#[derive(Debug)]
struct Entry {
    line: u32,
    len: u32,
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub line: usize,
    text: &'a str,
}

impl<'a> Record<'a> {
    pub fn cells(self) -> impl Iterator<Item = &'a str> {
        self.text.split_terminator(CELL_END)
    }
}

impl Packed {
    /// The cells hold no NUL.
    pub fn push(&mut self, line: usize, cells: &[String]) -> Result<(), String> {
        let len: usize = cells.iter().map(|cell| cell.len() + 1).sum();
        if self.rows.len() == MAX_TAGS {
            return Err(format!("line {line}: the file has more than {MAX_TAGS} tags"));
        }
        if self.text.len() + len > MAX_BYTES {
            return Err(format!("line {line}: the cells take more than {} MiB", MAX_BYTES >> 20));
        }
        // Doubling would ask for up to twice the memory that is needed.
        if self.text.len() + len > self.text.capacity() {
            self.text.reserve_exact(len.max(self.text.len() / 4));
        }
        for cell in cells {
            self.text.push_str(cell);
            self.text.push(CELL_END);
        }
        self.rows.push(Entry { line: u32::try_from(line).unwrap_or(u32::MAX), len: len as u32 });
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = self.text.as_str();
        self.rows.iter().map(move |entry| {
            let (text, after) = rest.split_at(entry.len as usize);
            rest = after;
            Record { line: entry.line as usize, text }
        })
    }
}

/// Rows with plcgate's own columns.
#[derive(Debug, Default)]
pub struct Rows {
    /// The column of each packed cell, in the order of first use.
    columns: Vec<&'static str>,
    packed: Packed,
}

impl Rows {
    pub fn push(&mut self, row: &Row) -> Result<(), String> {
        let mut cells = Vec::new();
        for (column, text) in row.cells.iter().filter(|(column, _)| COLUMNS.contains(column)) {
            if text.len() > MAX_CELL_BYTES {
                let limit = MAX_CELL_BYTES >> 10;
                return Err(format!("line {}: {column} is longer than {limit} KiB", row.line));
            }
            let index = self.columns.iter().position(|used| used == column).unwrap_or_else(|| {
                self.columns.push(column);
                self.columns.len() - 1
            });
            cells.resize(cells.len().max(index + 1), String::new());
            cells[index] = text.replace(CELL_END, "");
        }
        self.packed.push(row.line, &cells)
    }

    pub fn len(&self) -> usize {
        self.packed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn uses(&self, column: &str) -> bool {
        self.columns.contains(&column)
    }

    /// Each row's line in the file that it came from.
    pub fn lines(&self) -> impl Iterator<Item = usize> {
        self.packed.iter().map(|record| record.line)
    }

    pub fn iter(&self) -> impl Iterator<Item = Row> {
        self.packed.iter().map(|record| {
            let cells = self.columns.iter().zip(record.cells());
            let filled = cells.filter(|(_, text)| !text.is_empty());
            let cells = filled.map(|(column, text)| (*column, text.to_string())).collect();
            Row { line: record.line, cells }
        })
    }
}
