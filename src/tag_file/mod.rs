//! Tag files as engineers save them: CSV, TSV and xlsx, in any usual encoding and layout.

pub mod import;
mod numbers;
mod table;

use std::path::Path;

use encoding_rs::Encoding;
use figment::value::{Dict, Value};

use crate::tag::DataType;
use table::Table;

pub const COLUMNS: &[&str] = &[
    "name",
    "address",
    "type",
    "scan",
    "access",
    "scale",
    "offset",
    "min",
    "max",
    "deadband",
    "unit",
    "description",
    "byte_order",
    "encoding",
    "history",
    "alarm.low_low",
    "alarm.low",
    "alarm.high",
    "alarm.high_high",
    "alarm.when",
    "alarm.hysteresis",
    "alarm.delay",
    "alarm.severity",
    "alarm.message",
];
pub const NUMBER_COLUMNS: &[&str] = &[
    "scale",
    "offset",
    "min",
    "max",
    "deadband",
    "alarm.low_low",
    "alarm.low",
    "alarm.high",
    "alarm.high_high",
    "alarm.hysteresis",
];
/// Other headings that people give the columns, without spaces and underscores.
const SYNONYMS: &[(&str, &str)] = &[
    ("tag", "name"),
    ("tagname", "name"),
    ("datatype", "type"),
    ("units", "unit"),
    ("comment", "description"),
];

/// Columns that are passed over. Any other could be a misspelt key, such as that of the scale.
const OWN_NOTES: &[&str] = &["note", "notes", "remark", "remarks"];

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
    pub fn get(&self, column: &str) -> Option<&str> {
        self.cells.iter().find(|(name, _)| *name == column).map(|(_, text)| text.as_str())
    }

    pub fn set(&mut self, column: &'static str, text: impl Into<String>) {
        self.cells.retain(|(name, _)| *name != column);
        self.cells.extend(Some((column, text.into())).filter(|(_, text)| !text.is_empty()));
    }

    /// The row as the config's table for a tag would be.
    pub fn into_dict(self) -> Dict {
        let (mut values, mut alarm) = (Dict::new(), Dict::new());
        for (column, text) in self.cells {
            match column.strip_prefix("alarm.") {
                Some(key) => alarm.insert(key.into(), text.into()),
                None => values.insert(column.into(), text.into()),
            };
        }
        if !alarm.is_empty() {
            values.insert("alarm".into(), Value::from(alarm));
        }
        values
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Rows {
    pub rows: Vec<Row>,
    /// With the line, unless the whole file is at fault.
    pub problems: Vec<(Option<usize>, String)>,
}

impl Rows {
    fn unreadable(problem: String) -> Self {
        Self { rows: Vec::new(), problems: vec![(None, problem)] }
    }
}

pub fn read(path: &Path, hints: &Hints) -> Rows {
    match crate::text_file::read(path).and_then(|bytes| Table::parse(&bytes, hints)) {
        Ok(table) if import::is_vendor_export(&table) => Rows::unreadable(
            "this is another program's export; convert it with `plcgate import`".into(),
        ),
        Ok(table) => own_rows(table, hints),
        Err(problem) => Rows::unreadable(problem),
    }
}

fn own_rows(table: Table, hints: &Hints) -> Rows {
    let mut result = Rows::default();
    let mut columns: Vec<Option<&'static str>> = Vec::new();
    for heading in &table.header {
        let key = table::plain(heading);
        let synonym = SYNONYMS.iter().find(|(other, _)| *other == key).map(|(_, column)| column);
        let column = COLUMNS.iter().find(|column| table::plain(column) == key).or(synonym).copied();
        if column.is_none() && !heading.is_empty() && !OWN_NOTES.contains(&key.as_str()) {
            let advice = crate::config::suggest(heading, COLUMNS);
            let problem = format!(
                "unknown column {heading:?}; {advice} (head a column of your own with \"notes\")"
            );
            result.problems.push((Some(table.header_line), problem));
        } else if column.is_some() && columns.contains(&column) {
            result
                .problems
                .push((Some(table.header_line), format!("the column {heading:?} is there twice")));
        }
        columns.push(column);
    }
    for (line, cells) in table.rows {
        let is_headless = |index: usize| table.header.get(index).is_none_or(String::is_empty);
        if let Some((_, stray)) =
            cells.iter().enumerate().find(|(index, cell)| !cell.is_empty() && is_headless(*index))
        {
            let problem = format!(
                "{stray:?} stands under no heading; a text with a comma or semicolon needs quotes"
            );
            result.problems.push((Some(line), problem));
            continue;
        }
        let cells = columns.iter().zip(cells).filter_map(|(column, cell)| Some(((*column)?, cell)));
        result.rows.push(Row { line, cells: cells.filter(|(_, cell)| !cell.is_empty()).collect() });
    }
    numbers::normalise(&mut result, NUMBER_COLUMNS, table.usual_decimal_mark, hints);
    result
}

/// A spreadsheet takes an Omron address without letters for a number: 10.10 becomes 10.1, and 10.00 becomes 10.
pub fn check_for_lost_zeros(address: &str, data_type: Option<DataType>) -> Result<(), String> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let meanings = match address.split_once('.') {
        Some((word, "1")) if is_digits(word) => format!("bit {word}.01, or bit {word}.10"),
        None if is_digits(address) && data_type.is_none() => {
            format!("word {address}, or bit {address}.00")
        }
        _ => return Ok(()),
    };
    Err(format!(
        "{address:?} may mean {meanings} after a spreadsheet has dropped its zeros; write the area before it, as in CIO10.10 or IR10.10"
    ))
}

/// A tag file with the columns that the rows use.
pub fn to_csv(rows: &[Row]) -> String {
    let is_used = |column: &str| {
        COLUMNS[..3].contains(&column) || rows.iter().any(|row| row.get(column).is_some())
    };
    let columns: Vec<&str> = COLUMNS.iter().copied().filter(|column| is_used(column)).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());
    let _ = writer.write_record(&columns);
    for row in rows {
        let _ = writer.write_record(
            columns
                .iter()
                .map(|column| crate::text_file::defuse_cell(row.get(column).unwrap_or_default())),
        );
    }
    String::from_utf8(writer.into_inner().unwrap_or_default()).unwrap_or_default()
}

#[cfg(test)]
mod tests;
