//! A device's tags as a tag file, which gives the same tags when it is read again.
//!
//! The rows are made from the checked tags, so it does not matter where or how each was written.

use std::time::Duration;

use super::DeviceConfig;
use crate::driver::{self, Driver};
use crate::tag::{Access, AlarmRule, ByteOrder, Details, Limit, Scan, Tag};
use crate::tag_file::{self, NUMBER_COLUMNS, Row, Rows};

/// Excel reads a CSV file as UTF-8 only if it starts with this.
pub const BYTE_ORDER_MARK: &str = "\u{FEFF}";

/// A whole number above this is read as a 64-bit integer, so a float needs an exponent.
const LARGEST_PLAIN_NUMBER: f64 = (1u64 << 53) as f64;
const SMALLEST_PLAIN_NUMBER: f64 = 1e-9;

/// Fails only for tags that are past the limits of a tag file.
pub fn to_csv(device: &DeviceConfig) -> Result<String, String> {
    let mut rows = Rows::default();
    for (tag, line) in device.tags.iter().zip(2..) {
        let row = with_plain_decimals(Row { line, ..to_row(tag, &*device.driver) });
        let refusal = |problem| format!("the tag {:?} cannot be exported: {problem}", tag.name);
        if let Some((column, _)) = row.cells.iter().find(|(_, text)| text.contains('\0')) {
            return Err(refusal(format!("its {column} holds a NUL character")));
        }
        rows.push(&row).map_err(refusal)?;
    }
    Ok(tag_file::to_csv(&rows))
}

/// Writes `1.250` as `1.2500`, which is no thousand whatever `tags_decimal` says.
pub(super) fn with_plain_decimals(mut row: Row) -> Row {
    for (_, text) in row.cells.iter_mut().filter(|(column, _)| NUMBER_COLUMNS.contains(column)) {
        let Some((whole, fraction)) = text.trim_start_matches(['-', '+']).split_once('.') else {
            continue;
        };
        let is_group = fraction.len() == 3 && fraction.bytes().all(|byte| byte.is_ascii_digit());
        if is_group && (1..=3).contains(&whole.len()) && !whole.starts_with('0') {
            text.push('0');
        }
    }
    row
}

/// The type and the access are always given. Other keys are left out at their defaults.
pub(super) fn to_row(tag: &Tag, driver: &dyn Driver) -> Row {
    let mut row = Row::default();
    row.set("name", &*tag.name);
    set_place(&mut row, tag, driver);
    if tag.scan != Scan::Class(1) {
        row.set("scan", tag.scan.to_string());
    }
    row.set("access", access_name(tag.access));
    set_details(&mut row, &tag.details);
    if let Some(rule) = &tag.details.alarm {
        set_alarm(&mut row, rule);
    }
    row
}

pub(super) fn access_name(access: Access) -> &'static str {
    match access {
        Access::ReadOnly => "ro",
        Access::ReadWrite => "rw",
        Access::WriteOnly => "wo",
    }
}

fn set_place(row: &mut Row, tag: &Tag, driver: &dyn Driver) {
    let data_type = tag.format.data_type;
    let is_doubtful =
        driver::check_for_lost_zeros(Some(driver), &tag.address, Some(data_type)).is_err();
    // A tag file refuses the bit `10.1`, which a spreadsheet may have made of `10.10`.
    let address =
        if is_doubtful { tag.address.as_str().replace('.', ".0") } else { tag.address.to_string() };
    let usual = driver.locate(&address, Some(data_type)).map(|located| located.format).ok();
    row.set("address", address);
    row.set("type", data_type.to_string());
    if usual.is_none_or(|usual| usual.order != tag.format.order) {
        let mut names = ByteOrder::NAMES.into_iter();
        let name = names.find(|name| ByteOrder::named(name) == Some(tag.format.order));
        row.set("byte_order", name.unwrap_or_default());
    }
    if usual.is_none_or(|usual| usual.encoding != tag.format.encoding) {
        row.set("encoding", tag.format.encoding.name().to_lowercase());
    }
}

fn set_details(row: &mut Row, details: &Details) {
    set_number(row, "scale", details.scaling.map(|scaling| scaling.scale));
    set_number(row, "offset", details.scaling.map(|it| it.offset).filter(|offset| *offset != 0.0));
    for (column, limit) in [("min", details.min), ("max", details.max)] {
        match limit {
            Some(Limit::Integer(number)) => row.set(column, number.to_string()),
            _ => set_number(row, column, limit.map(Limit::as_f64)),
        }
    }
    set_number(row, "deadband", details.deadband);
    row.set("unit", details.unit.clone().unwrap_or_default());
    row.set("description", details.description.clone().unwrap_or_default());
    if details.hidden_from_history {
        row.set("history", "false");
    }
    if details.is_opcua_datetime {
        row.set("opcua_type", "datetime");
    }
}

fn set_alarm(row: &mut Row, rule: &AlarmRule) {
    set_number(row, "alarm.low_low", rule.low_low);
    set_number(row, "alarm.low", rule.low);
    set_number(row, "alarm.high", rule.high);
    set_number(row, "alarm.high_high", rule.high_high);
    if let Some(state) = rule.when {
        row.set("alarm.when", state.to_string());
    }
    set_number(row, "alarm.hysteresis", Some(rule.hysteresis).filter(|width| *width != 0.0));
    if rule.delay != Duration::ZERO {
        row.set("alarm.delay", humantime::format_duration(rule.delay).to_string());
    }
    set_number(row, "alarm.severity", rule.severity.map(f64::from));
    row.set("alarm.message", rule.message.clone().unwrap_or_default());
}

fn set_number(row: &mut Row, column: &'static str, number: Option<f64>) {
    let Some(number) = number else { return };
    let is_plain =
        number == 0.0 || (SMALLEST_PLAIN_NUMBER..=LARGEST_PLAIN_NUMBER).contains(&number.abs());
    row.set(column, if is_plain { number.to_string() } else { format!("{number:e}") });
}
