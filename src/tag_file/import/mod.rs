//! Other programs' tag exports, as rows of a tag file.

mod db_layout;
mod db_source;
mod kepware;

use std::collections::HashSet;

use super::table::Table;
use super::{Hints, Row, Rows};
use crate::driver::{Driver, Located};
use crate::tag::DataType;

pub struct Options<'a> {
    pub hints: Hints,
    /// A DB source does not hold its own number.
    pub db_number: Option<u16>,
    /// With a driver, addresses are checked too.
    pub driver: Option<&'a Driver>,
}

#[derive(Debug, Default)]
pub struct Imported {
    pub rows: Vec<Row>,
    /// Rows that were left out, with their lines and the reasons.
    pub skipped: Vec<(Option<usize>, String)>,
    /// What was taken, but deserves a look.
    pub notes: Vec<String>,
}

impl Imported {
    pub fn skipped_lines(&self) -> Vec<String> {
        let describe = |(line, problem): &(Option<usize>, String)| {
            line.map_or(problem.clone(), |line| format!("line {line}: {problem}"))
        };
        self.skipped.iter().map(describe).collect()
    }
}

pub(super) fn is_vendor_export(table: &Table) -> bool {
    table.column("logicaladdress").is_some() || table.column("clientaccess").is_some()
}

pub fn import(bytes: &[u8], options: &Options<'_>) -> Result<Imported, String> {
    let hints = &options.hints;
    let mut notes = Vec::new();
    let rows = match Table::parse(bytes, hints) {
        Ok(table) if table.column("logicaladdress").is_some() => tia_table(&table),
        Ok(table) if is_vendor_export(&table) => kepware::convert(&table, hints),
        Ok(table) => super::own_rows(table, hints),
        Err(problem) => match crate::text_file::decode(bytes, hints.encoding, hints.settings.0) {
            Ok(text) if text.to_ascii_uppercase().contains("DATA_BLOCK") => {
                let number = options
                    .db_number
                    .ok_or("a DB source does not hold its DB number; give it with --db")?;
                db_layout::lay_out(&db_source::parse(&text)?, number, &mut notes)?
            }
            _ => return Err(problem),
        },
    };

    let mut imported = Imported { rows: Vec::new(), skipped: rows.problems, notes };
    let mut names = HashSet::new();
    for mut row in rows.rows {
        let name = row.get("name").unwrap_or_default().to_string();
        let usable = name.replace(|c: char| matches!(c, '/' | '+' | '#') || c.is_control(), "_");
        match check(&row, &usable, options.driver) {
            Err(problem) => imported.skipped.push((Some(row.line), format!("{name}: {problem}"))),
            Ok(_) if !names.insert(usable.clone()) => {
                imported.skipped.push((Some(row.line), format!("{name}: the name is taken")))
            }
            Ok(located) => {
                imported.notes.extend(located.and_then(|located| limit_access(&mut row, &located)));
                if usable != name {
                    imported.notes.push(format!(
                        "line {}: {name:?} is now {usable:?}, since names hold no /, + or #",
                        row.line
                    ));
                    row.set("name", usable);
                }
                imported.rows.push(row);
            }
        }
    }
    imported.skipped.sort();
    Ok(imported)
}

fn check(row: &Row, name: &str, driver: Option<&Driver>) -> Result<Option<Located>, String> {
    crate::tag::check_tag_name(name)?;
    let address = row.get("address").ok_or("it has no address")?;
    let data_type = row.get("type").map(str::parse::<DataType>).transpose()?;
    super::check_for_lost_zeros(address, data_type)?;
    driver.map(|driver| driver.locate(address, data_type)).transpose()
}

/// Makes a row read-only if its address cannot be written, and returns a note that says why.
fn limit_access(row: &mut Row, located: &Located) -> Option<String> {
    let reason = located.write_refusal()?;
    row.get("access").filter(|access| access.eq_ignore_ascii_case("rw"))?;
    row.set("access", "ro");
    Some(format!("line {}: {} is now read-only: {reason}", row.line, row.get("address")?))
}

/// Picks columns by their headings.
fn pick(table: &Table, columns: &[(&str, &'static str)]) -> Rows {
    let columns: Vec<_> = columns
        .iter()
        .filter_map(|&(heading, column)| Some((table.column(heading)?, column)))
        .collect();
    let to_row = |(line, cells): &(usize, Vec<String>)| {
        let mut row = Row { line: *line, cells: Vec::new() };
        columns.iter().for_each(|&(index, column)| {
            row.set(column, cells.get(index).cloned().unwrap_or_default())
        });
        row
    };
    Rows { rows: table.rows.iter().map(to_row).collect(), problems: Vec::new() }
}

/// TIA Portal marks every tag as writable unless told otherwise, so that column is not taken as a wish.
fn tia_table(table: &Table) -> Rows {
    let mut rows = pick(
        table,
        &[
            ("name", "name"),
            ("logicaladdress", "address"),
            ("datatype", "type"),
            ("comment", "description"),
        ],
    );
    for row in &mut rows.rows {
        let data_type = match row.get("type").unwrap_or_default().to_lowercase().as_str() {
            "timer" => "s5time".into(),
            "counter" => "bcd16".into(),
            other => {
                other.parse::<DataType>().map_or(other.into(), |data_type| data_type.to_string())
            }
        };
        row.set("type", data_type);
    }
    rows
}
