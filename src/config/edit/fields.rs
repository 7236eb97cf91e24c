//! The keys of a device or tag as the API has them, in JSON, and their way to and from the files.

use serde_json::{Map, Value as Json};
use toml_edit::{InlineTable, Value};

use super::super::tree::{self, Table};
use super::EditError;
use super::text::Text;
use crate::tag_file::{COLUMNS, Row};
use crate::text_file::shorten;

/// Each new key costs a pass over the file.
const MAX_KEYS: usize = 64;
const FIRST_INEXACT_INTEGER: f64 = (1u64 << 53) as f64;
const MAX_LOGGED_VALUE_BYTES: usize = 120;
pub const MAX_LOGGED_BYTES: usize = 1500;

pub type Fields = Map<String, Json>;

/// Touches only the keys that change. A key that is null or missing in `new` is removed.
pub fn update(text: &mut Text, path: &[&str], old: &Fields, new: &Fields) -> Result<(), EditError> {
    if flatten(new).len() > MAX_KEYS {
        return Err(EditError::Refused(format!("the body has more than {MAX_KEYS} keys")));
    }
    let path_to = |key| [path, &[key]].concat();
    // New keys go in first, so that the table never stands empty.
    for (key, json) in in_usual_order(new) {
        match (old.get(key), json) {
            (Some(old), _) if is_unchanged(old, json) => {}
            (Some(Json::Object(old)), Json::Object(new)) => update(text, &path_to(key), old, new)?,
            _ => text.set(&path_to(key), &to_toml(json)?),
        }
    }
    for key in old.keys().filter(|key| new.get(*key).is_none_or(Json::is_null)) {
        text.remove(&path_to(key));
    }
    Ok(())
}

/// A browser sends 1.0 back as 1, and a number that it cannot hold exactly as text.
fn is_unchanged(old: &Json, new: &Json) -> bool {
    let is_small = old.as_f64().is_some_and(|number| number.abs() < FIRST_INEXACT_INTEGER);
    match (old, new) {
        (Json::Number(old), Json::Number(new)) if is_small => old.as_f64() == new.as_f64(),
        (Json::Number(old), Json::String(new)) if !is_small => old.to_string() == *new,
        _ => old == new,
    }
}

fn in_usual_order(fields: &Fields) -> Vec<(&str, &Json)> {
    let rank = |key: &str| {
        let mut known = ["model", "connect"].iter().chain(COLUMNS);
        known.position(|known| known.trim_start_matches("alarm.") == key)
    };
    let given = fields.iter().filter(|(_, json)| !json.is_null());
    let mut entries: Vec<_> = given.map(|(key, json)| (key.as_str(), json)).collect();
    entries.sort_by_cached_key(|(key, _)| rank(key).unwrap_or(usize::MAX));
    entries
}

/// On one line, so that it adds no line end of another kind to the file.
pub fn to_toml(json: &Json) -> Result<String, EditError> {
    to_value(json).map(|value| value.to_string())
}

fn to_value(json: &Json) -> Result<Value, EditError> {
    let refusal = || EditError::Refused("a setting is a text, a number, true or false".into());
    Ok(match json {
        Json::Bool(state) => (*state).into(),
        // The escapes of JSON are those of TOML, which would else write a text over several lines.
        Json::String(text) if text.contains('\n') => {
            json.to_string().replace('\u{7f}', "\\u007F").parse().map_err(|_| refusal())?
        }
        Json::String(text) => text.into(),
        // TOML has no integer this large, and a float would round it.
        Json::Number(number) if number.is_u64() && !number.is_i64() => number.to_string().into(),
        Json::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().unwrap_or_default().into(), Value::from)
        }
        Json::Object(fields) => {
            let entries = in_usual_order(fields).into_iter();
            let entries = entries.map(|(key, json)| Ok((key, to_value(json)?)));
            entries.collect::<Result<InlineTable, EditError>>()?.into()
        }
        Json::Null | Json::Array(_) => return Err(refusal()),
    })
}

pub fn from_table(table: &Table, left_out: &[&str]) -> Fields {
    let entries = table.entries().iter().filter(|entry| !left_out.contains(&&*entry.key));
    entries.map(|entry| (entry.key.to_string(), to_json(&entry.value))).collect()
}

fn to_json(value: &tree::Value) -> Json {
    match value {
        tree::Value::Table(table) => from_table(table, &[]).into(),
        tree::Value::Text(text) => text.as_str().into(),
        tree::Value::Integer(number) => (*number).into(),
        tree::Value::Float(number) => (*number).into(),
        tree::Value::Flag(state) => (*state).into(),
        tree::Value::List(_) | tree::Value::Tables(_) => Json::Null,
    }
}

pub fn from_row(row: Row) -> Fields {
    from_table(&Table::from_row(row).1, &[])
}

pub fn to_row(name: &str, fields: &Fields, line: usize) -> Result<Row, EditError> {
    let mut row = Row { line, cells: Vec::new() };
    for (key, json) in flatten(fields) {
        let Some(column) = COLUMNS.iter().find(|column| **column == key) else {
            let key = shorten(key, MAX_LOGGED_VALUE_BYTES);
            return Err(EditError::Refused(format!("a tag has no key {key:?}")));
        };
        row.set(column, plain_text(json));
    }
    row.set("name", name);
    Ok(row)
}

fn plain_text(json: &Json) -> String {
    json.as_str().map_or_else(|| json.to_string(), String::from)
}

/// Keys such as `alarm.high`, without those that are null.
fn flatten(fields: &Fields) -> Vec<(String, &Json)> {
    let mut flat = Vec::new();
    for (key, json) in in_usual_order(fields) {
        match json {
            Json::Object(inner) => {
                // No real key is this long, and it would be copied for each key within it.
                let key = shorten(key.into(), MAX_LOGGED_VALUE_BYTES);
                let nested = flatten(inner).into_iter().take(MAX_KEYS + 1);
                flat.extend(nested.map(|(name, json)| (format!("{key}.{name}"), json)));
            }
            _ => flat.push((key.into(), json)),
        }
    }
    flat
}

/// The keys that differ, for the log: `max: 200 -> 80, unit: (none) -> "°C"`.
pub fn describe_change(old: &Fields, new: &Fields) -> String {
    let old = flatten(old);
    let new = flatten(new);
    let value_in = |fields: &[(String, &Json)], key: &str| {
        fields.iter().find(|(name, _)| name == key).map(|(_, json)| (*json).clone())
    };
    let added = new.iter().filter(|(key, _)| value_in(&old, key).is_none());
    let describe = |(key, _): &(String, &Json)| {
        let before = value_in(&old, key);
        let after = value_in(&new, key);
        // A tag file has its numbers as text, which is no change.
        let is_same = |(old, new)| is_unchanged(old, new) || plain_text(old) == plain_text(new);
        let has_changed = !before.as_ref().zip(after.as_ref()).is_some_and(is_same);
        has_changed.then(|| {
            format!("{}: {} -> {}", key.escape_debug(), show(key, before), show(key, after))
        })
    };
    let changes: Vec<_> = old.iter().chain(added).filter_map(describe).collect();
    if changes.is_empty() {
        return "no setting has changed".into();
    }
    shorten(changes.join(", "), MAX_LOGGED_BYTES)
}

/// In quotes and with escapes, so that a value cannot pass for a line of the log.
fn show(key: &str, value: Option<Json>) -> String {
    let is_secret = ["password", "secret", "token"].iter().any(|word| key.contains(word));
    match value {
        None => "(none)".into(),
        Some(_) if is_secret => "(secret)".into(),
        Some(Json::String(url)) if url.contains("://") && url.contains('@') => "(secret)".into(),
        Some(Json::String(text)) => format!("{:?}", shorten(text, MAX_LOGGED_VALUE_BYTES)),
        Some(other) => shorten(other.to_string(), MAX_LOGGED_VALUE_BYTES),
    }
}
