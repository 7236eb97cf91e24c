//! A file's cells, from its heading row on.

use std::io::Cursor;

use calamine::{DataRef, Reader, Xlsx};

use super::Hints;

/// Titles and notes may stand above the headings.
const MAX_ROWS_ABOVE_HEADER: usize = 50;
const MAX_ROWS: usize = 600_000;
const MAX_COLUMNS: usize = 256;
/// An xlsx file is packed, and a small one can unpack to a great deal.
const MAX_UNPACKED_BYTES: u64 = 512 << 20;
const NO_HEADER: &str = "no row has the headings name and address";

type Cells = Vec<(usize, Vec<String>)>;

pub struct Table {
    pub header: Vec<String>,
    pub header_line: usize,
    /// Line number and trimmed cells; empty rows and comments are left out.
    pub rows: Cells,
    /// Where the kind of file settles it.
    pub usual_decimal_mark: Option<char>,
}

/// A heading without case, spaces or punctuation.
pub fn plain(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn is_header(cells: &[String]) -> bool {
    let has = |names: &[&str]| cells.iter().any(|cell| names.contains(&plain(cell).as_str()));
    has(&["name", "tag", "tagname"]) && has(&["address", "logicaladdress"])
}

impl Table {
    pub fn parse(bytes: &[u8], hints: &Hints) -> Result<Self, String> {
        match bytes {
            [b'P', b'K', 3, 4, ..] => Self::from_workbook(bytes),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                Err("this is an old or password-protected Excel file; save it as xlsx or CSV"
                    .into())
            }
            _ => {
                Self::from_text(&crate::text_file::decode(bytes, hints.encoding, hints.settings.0)?)
            }
        }
    }

    pub fn column(&self, heading: &str) -> Option<usize> {
        self.header.iter().position(|cell| plain(cell) == heading)
    }

    fn from_cells(
        mut rows: Cells,
        usual_decimal_mark: Option<char>,
    ) -> Result<Option<Self>, String> {
        let Some(start) =
            rows.iter().take(MAX_ROWS_ABOVE_HEADER).position(|(_, cells)| is_header(cells))
        else {
            return Ok(None);
        };
        if rows.len() > MAX_ROWS {
            return Err(format!("the file has more than {MAX_ROWS} rows"));
        }
        let (header_line, header) = rows.drain(..=start).next_back().unwrap_or_default();
        rows.retain(|(_, cells)| {
            *cells != header
                && cells
                    .iter()
                    .find(|cell| !cell.is_empty())
                    .is_some_and(|first| !first.starts_with('#'))
        });
        Ok(Some(Self { header, header_line, rows, usual_decimal_mark }))
    }

    fn from_text(text: &str) -> Result<Self, String> {
        let text =
            text.trim_end_matches(['\0', '\u{1A}']).replace("\r\n", "\n").replace('\r', "\n");
        for delimiter in [b',', b';', b'\t', b'|'] {
            if split(&text, delimiter, MAX_ROWS_ABOVE_HEADER)?
                .iter()
                .any(|(_, cells)| is_header(cells))
            {
                let cells = split(&text, delimiter, MAX_ROWS + 1)?;
                return Self::from_cells(cells, (delimiter == b',').then_some('.'))?
                    .ok_or(NO_HEADER.into());
            }
        }
        Err(NO_HEADER.into())
    }

    fn from_workbook(bytes: &[u8]) -> Result<Self, String> {
        let unreadable =
            |error: &dyn std::fmt::Display| format!("the workbook cannot be read: {error}");
        check_unpacked_size(bytes).map_err(|error| unreadable(&error))?;
        let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(|error| unreadable(&error))?;
        let mut tables = Vec::new();
        for sheet in workbook.sheet_names() {
            // Cell by cell, since one stray cell far out would make a dense range enormous.
            let Ok(mut cells) = workbook.worksheet_cells_reader(&sheet) else { continue };
            let mut rows: Cells = Vec::new();
            while let Some(cell) = cells.next_cell().map_err(|error| unreadable(&error))? {
                let (line, column) =
                    (cell.get_position().0 as usize + 1, cell.get_position().1 as usize);
                let text = cell_text(cell.get_value());
                if text.is_empty() || column >= MAX_COLUMNS || rows.len() > MAX_ROWS {
                    continue;
                }
                if rows.last().is_none_or(|(last, _)| *last != line) {
                    rows.push((line, Vec::new()));
                }
                if let Some((_, row)) = rows.last_mut() {
                    row.resize(row.len().max(column + 1), String::new());
                    row[column] = text;
                }
            }
            tables.extend(Self::from_cells(rows, Some('.'))?.map(|table| (sheet.clone(), table)));
        }
        match &tables[..] {
            [(first, _), (second, _), ..] => {
                Err(format!("the sheets {first:?} and {second:?} both hold tags; keep one"))
            }
            _ => tables.pop().map(|(_, table)| table).ok_or(NO_HEADER.into()),
        }
    }
}

fn check_unpacked_size(bytes: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
    use std::io::Read;
    let (mut archive, mut room) = (zip::ZipArchive::new(Cursor::new(bytes))?, MAX_UNPACKED_BYTES);
    for index in 0..archive.len() {
        room -= std::io::copy(&mut archive.by_index(index)?.take(room), &mut std::io::sink())?;
    }
    if room == 0 {
        Err(format!("it unpacks to more than {} MiB", MAX_UNPACKED_BYTES >> 20).into())
    } else {
        Ok(())
    }
}

fn cell_text(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::String(text) => tidy(text),
        DataRef::SharedString(text) => tidy(text),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(state) => state.to_string(),
        DataRef::Error(_) => "(a formula error)".into(),
        _ => "(a date)".into(),
    }
}

fn split(text: &str, delimiter: u8, max_rows: usize) -> Result<Cells, String> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let mut rows = Vec::new();
    for record in reader.records() {
        let record = record.map_err(|error| error.to_string())?;
        // The reader counts the empty lines before a record as part of it.
        let (start, line) =
            record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let line =
            line + text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        let cells: Vec<String> = record.iter().take(MAX_COLUMNS).map(tidy).collect();
        if max_rows > MAX_ROWS
            && cells.iter().any(|cell| {
                cell.lines().skip(1).any(|rest| rest.matches(char::from(delimiter)).count() > 1)
            })
        {
            return Err(format!(
                "line {line}: a quote is opened and swallows the rows after it; close it"
            ));
        }
        if cells.iter().any(|cell| !cell.is_empty()) {
            rows.push((line, cells));
        }
        if rows.len() >= max_rows {
            break;
        }
    }
    Ok(rows)
}

/// Takes off stray spaces, and the marks by which people and programs keep a cell from being taken for a number or formula.
fn tidy(cell: &str) -> String {
    // Fixed-width exports pad with NUL.
    let cell = cell.replace('\0', "");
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
