//! Changes to the config file from the console. Comments and layout are kept, and nothing invalid is ever written.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value as Json};
use toml_edit::{DocumentMut, InlineTable, Item, Table, TableLike, Value};

use super::{Config, DeviceConfig, Problems};
use crate::tag_file::{self, COLUMNS, Row};
use crate::text_file;

/// Keys of a device that name files or hold its tags, which a form does not set.
const FILE_KEYS: [&str; 4] = ["tags", "tags_file", "tags_encoding", "tags_decimal"];

pub type Fields = Map<String, Json>;

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    ReadOnly(String),
    #[error("{0}")]
    Invalid(#[from] Problems),
    #[error("{0}")]
    Refused(String),
}

pub struct Draft {
    path: PathBuf,
    document: DocumentMut,
    has_crlf: bool,
    /// A device, and the rows of its new tag file.
    tag_file: Option<(String, Vec<Row>)>,
}

/// Why the file cannot be replaced, if it cannot.
pub fn why_read_only(path: &Path) -> Option<String> {
    let try_out = || {
        let path = std::fs::canonicalize(path)?;
        if path.metadata()?.permissions().readonly() {
            return Err(std::io::ErrorKind::PermissionDenied.into());
        }
        std::fs::File::options().append(true).open(&path)?;
        let neighbour = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
        std::fs::File::create_new(&neighbour).and_then(|_| std::fs::remove_file(&neighbour))
    };
    try_out().err().map(|error: std::io::Error| {
        format!(
            "the configuration is read-only: {} or its folder cannot be written ({})",
            path.display(),
            error.kind()
        )
    })
}

impl Draft {
    pub fn open(path: &Path) -> Result<Self, EditError> {
        let text = text_file::read_unicode(path).map_err(EditError::Refused)?;
        let document = text.parse().map_err(|_| {
            EditError::Refused(format!("{} has a syntax error; mend it by hand", path.display()))
        })?;
        Ok(Self { path: path.into(), document, has_crlf: text.contains("\r\n"), tag_file: None })
    }

    fn device_table(&mut self, name: &str) -> Result<&mut dyn TableLike, EditError> {
        let table = self
            .document
            .get_mut("devices")
            .and_then(Item::as_table_like_mut)
            .and_then(|devices| devices.get_mut(name));
        table
            .and_then(Item::as_table_like_mut)
            .ok_or_else(|| EditError::NotFound(format!("the file has no device {name:?}")))
    }

    pub fn device(&mut self, name: &str) -> Result<Fields, EditError> {
        Ok(self
            .device_table(name)?
            .iter()
            .filter(|(key, _)| !FILE_KEYS.contains(key))
            .map(|(key, item)| (key.into(), to_json(item)))
            .collect())
    }

    pub fn set_device(&mut self, name: &str, fields: &Fields) -> Result<(), EditError> {
        if let Some(key) = FILE_KEYS.iter().find(|key| fields.contains_key(**key)) {
            return Err(EditError::Refused(format!("{key} cannot be set here")));
        }
        let devices = table_in(self.document.as_table_mut(), "devices", true)?;
        update(table_in(devices, name, false)?, fields, &FILE_KEYS)
    }

    pub fn remove_device(&mut self, name: &str) -> Result<(), EditError> {
        self.device_table(name)?;
        table_in(self.document.as_table_mut(), "devices", true)?.remove(name);
        Ok(())
    }

    /// The table that holds the tag, and its key there: `a.b` may be one quoted key, or a table within a table.
    fn tag_place(&mut self, device: &str, name: &str) -> Option<(&mut dyn TableLike, String)> {
        let mut table = self.device_table(device).ok()?.get_mut("tags")?.as_table_like_mut()?;
        let mut rest = name;
        while !table.contains_key(rest) {
            let (dot, _) =
                rest.match_indices('.').find(|(dot, _)| table.contains_key(&rest[..*dot]))?;
            table = table.get_mut(&rest[..dot])?.as_table_like_mut()?;
            rest = &rest[dot + 1..];
        }
        table.get(rest)?.as_table_like()?.contains_key("address").then(|| (table, rest.into()))
    }

    /// The device's tag file, and the index of the tag's row in it.
    fn file_rows(
        running: Option<&DeviceConfig>,
        name: &str,
    ) -> Result<Option<(Vec<Row>, usize)>, EditError> {
        let Some((path, hints)) = running.and_then(|device| device.tags_file.as_ref()) else {
            return Ok(None);
        };
        let read = tag_file::read(path, hints);
        if let Some((_, problem)) = read.problems.first() {
            return Err(EditError::Refused(format!("{}: {problem}", path.display())));
        }
        Ok(read
            .rows
            .iter()
            .position(|row| row.get("name") == Some(name))
            .map(|index| (read.rows, index)))
    }

    pub fn tag(&mut self, device: &DeviceConfig, name: &str) -> Result<Fields, EditError> {
        if let Some(Json::Object(fields)) =
            self.tag_place(&device.name, name).and_then(|(table, key)| table.get(&key).map(to_json))
        {
            return Ok(fields);
        }
        let (mut rows, index) =
            Self::file_rows(Some(device), name)?.ok_or_else(|| no_such_tag(name))?;
        let mut row = rows.swap_remove(index);
        row.set("name", "");
        Ok(serde_json::to_value(row.into_dict())
            .ok()
            .and_then(|json| json.as_object().cloned())
            .unwrap_or_default())
    }

    /// `fields` of None removes the tag. A tag stays where it is; a new one goes into the config itself.
    pub fn set_tag(
        &mut self,
        device: &str,
        running: Option<&DeviceConfig>,
        name: &str,
        fields: Option<&Fields>,
    ) -> Result<(), EditError> {
        if let Some((table, key)) = self.tag_place(device, name) {
            return match fields {
                Some(fields) => update(table_in(table, &key, false)?, fields, &[]),
                None => table.remove(&key).map(drop).ok_or_else(|| no_such_tag(name)),
            };
        }
        match (Self::file_rows(running, name)?, fields) {
            (Some((mut rows, index)), _) => {
                rows.splice(index..=index, fields.map(|fields| to_row(name, fields)).transpose()?);
                self.set_tag_file(device, rows)
            }
            (None, Some(fields)) => {
                let tag = to_toml(&Json::Object(fields.clone()))?;
                table_in(self.device_table(device)?, "tags", false)?.insert(name, Item::Value(tag));
                Ok(())
            }
            (None, None) => Err(no_such_tag(name)),
        }
    }

    /// The rows go into a file of the console's own, so that the user's file, in whatever format, stays as it is.
    pub fn set_tag_file(&mut self, device: &str, rows: Vec<Row>) -> Result<(), EditError> {
        crate::tag::check_device_name(device).map_err(EditError::Refused)?;
        let table = self.device_table(device)?;
        table.remove("tags_encoding");
        table.remove("tags_decimal");
        self.tag_file = Some((device.into(), rows));
        Ok(())
    }

    /// The device with this one tag, as it would be if both were saved.
    pub fn try_out(
        mut self,
        device: &str,
        tag: &Fields,
    ) -> Result<std::sync::Arc<DeviceConfig>, EditError> {
        let table = self.device_table(device)?;
        FILE_KEYS.iter().for_each(|key| _ = table.remove(key));
        self.set_tag(device, None, "test", Some(tag))?;
        self.check()?
            .devices
            .into_iter()
            .find(|config| *config.name == *device)
            .ok_or_else(|| no_such_tag("test"))
    }

    fn text(&self) -> String {
        let text = self.document.to_string();
        if self.has_crlf { text.replace("\r\n", "\n").replace('\n', "\r\n") } else { text }
    }

    fn check(&self) -> Result<Config, Problems> {
        Config::parse(&self.path, &self.text(), super::environment())
    }

    pub fn save(mut self) -> Result<(), EditError> {
        if let Some(reason) = why_read_only(&self.path) {
            return Err(EditError::ReadOnly(reason));
        }
        let write = |path: &Path, text: &str| {
            text_file::write_atomically(path, text.as_bytes(), false).map_err(|error| {
                EditError::ReadOnly(format!("cannot write {}: {error}", path.display()))
            })
        };
        if let Some((device, rows)) = self.tag_file.take() {
            let (name, csv) =
                (format!("{}.tags.csv", device.replace(['\\', ':'], "_")), tag_file::to_csv(&rows));
            let trial_name = format!("{name}.new");
            let (trial, target) =
                (self.path.with_file_name(&trial_name), self.path.with_file_name(&name));
            write(&trial, &csv)?;
            set(self.device_table(&device)?, "tags_file", trial_name.into());
            let checked = self.check();
            let _ = std::fs::remove_file(&trial);
            checked?;
            set(self.device_table(&device)?, "tags_file", name.into());
            write(&target, &csv)?;
        } else {
            self.check()?;
        }
        write(&self.path, &self.text())
    }
}

fn no_such_tag(name: &str) -> EditError {
    EditError::NotFound(format!("the file has no tag {name:?}"))
}

/// Makes the table if it is missing. An implicit one gets no heading of its own.
fn table_in<'a>(
    parent: &'a mut dyn TableLike,
    key: &str,
    is_implicit: bool,
) -> Result<&'a mut dyn TableLike, EditError> {
    if !parent.contains_key(key) {
        let mut table = Table::new();
        table.set_implicit(is_implicit);
        parent.insert(key, Item::Table(table));
    }
    parent
        .get_mut(key)
        .and_then(Item::as_table_like_mut)
        .ok_or_else(|| EditError::Refused(format!("{key} is no table in the file")))
}

/// Touches only the keys that change, so that the others keep their spelling and comments.
fn update(table: &mut dyn TableLike, fields: &Fields, kept: &[&str]) -> Result<(), EditError> {
    let is_gone =
        |key: &String| !kept.contains(&key.as_str()) && fields.get(key).is_none_or(Json::is_null);
    let gone: Vec<String> = table.iter().map(|(key, _)| key.to_string()).filter(is_gone).collect();
    let mut keys_changed = !gone.is_empty();
    gone.iter().for_each(|key| _ = table.remove(key));
    for (key, json) in in_usual_order(fields) {
        keys_changed |= !table.contains_key(key);
        if table.get(key).map(to_json).as_ref() != Some(json) {
            set(table, key, to_toml(json)?);
        }
    }
    let has_comment = |item: &Item| {
        item.as_value()
            .and_then(|value| value.decor().suffix()?.as_str())
            .is_some_and(|suffix| suffix.contains('#'))
    };
    if keys_changed {
        // The space before a closing brace belongs to whichever value is last.
        for (_, item) in table.iter_mut().filter(|(_, item)| !has_comment(item)) {
            item.as_value_mut().into_iter().for_each(|value| value.decor_mut().clear());
        }
    }
    Ok(())
}

fn set(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => _ = table.insert(key, Item::Value(value)),
    }
}

fn in_usual_order(fields: &Fields) -> Vec<(&String, &Json)> {
    let rank = |key: &str| {
        ["model", "connect"]
            .iter()
            .chain(COLUMNS)
            .position(|known| known.trim_start_matches("alarm.") == key)
    };
    let mut entries: Vec<_> = fields.iter().filter(|(_, json)| !json.is_null()).collect();
    entries.sort_by_key(|(key, _)| rank(key).unwrap_or(usize::MAX));
    entries
}

fn to_toml(json: &Json) -> Result<Value, EditError> {
    Ok(match json {
        Json::Bool(state) => (*state).into(),
        Json::String(text) => text.into(),
        Json::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().unwrap_or_default().into(), Value::from)
        }
        Json::Object(fields) => {
            let entries = in_usual_order(fields)
                .into_iter()
                .map(|(key, json)| Ok((key.as_str(), to_toml(json)?)));
            entries.collect::<Result<InlineTable, EditError>>()?.into()
        }
        Json::Null | Json::Array(_) => {
            return Err(EditError::Refused("a setting is a text, a number, true or false".into()));
        }
    })
}

fn to_json(item: &Item) -> Json {
    match (item.as_table_like(), item.as_value()) {
        (Some(table), _) => {
            table.iter().map(|(key, item)| (key.to_string(), to_json(item))).collect()
        }
        (_, Some(Value::String(text))) => text.value().as_str().into(),
        (_, Some(Value::Integer(number))) => (*number.value()).into(),
        (_, Some(Value::Float(number))) => (*number.value()).into(),
        (_, Some(Value::Boolean(state))) => (*state.value()).into(),
        _ => Json::Null,
    }
}

fn to_row(name: &str, fields: &Fields) -> Result<Row, EditError> {
    let alarm = fields
        .get("alarm")
        .and_then(Json::as_object)
        .into_iter()
        .flatten()
        .map(|(key, json)| (format!("alarm.{key}"), json));
    let mut row = Row::default();
    for (key, json) in fields
        .iter()
        .filter(|(key, _)| *key != "alarm")
        .map(|(key, json)| (key.clone(), json))
        .chain(alarm)
    {
        let column = COLUMNS
            .iter()
            .find(|column| **column == key)
            .ok_or_else(|| EditError::Refused(format!("a tag has no key {key:?}")))?;
        row.set(
            column,
            if json.is_null() {
                String::new()
            } else {
                json.as_str().map_or_else(|| json.to_string(), String::from)
            },
        );
    }
    row.set("name", name);
    Ok(row)
}
