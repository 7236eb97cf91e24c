//! The config's tables and values, each with its place in the text.
//!
//! A config may hold a million tags. The document of `toml_edit` takes 7 KiB for each, and this
//! tree a fifteenth of that.

mod parse;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use crate::tag_file::Row;

pub use parse::parse;

/// Up to here, a search through the entries is quicker than an index.
const MAX_UNINDEXED: usize = 16;

#[derive(Debug)]
pub enum Value {
    Text(String),
    Integer(i64),
    Float(f64),
    Flag(bool),
    List(Box<[Entry]>),
    Table(Box<Table>),
    /// From `[[name]]`. No setting has this form.
    Tables(Box<Table>),
}

/// A key with its value, or an element of a list.
#[derive(Debug)]
pub struct Entry {
    pub key: Cow<'static, str>,
    pub value: Value,
    /// Of the key, or of the table's heading. None unless it is in the text.
    offset: Option<u32>,
    value_span: Range<u32>,
}

/// Its entries are in the order in which they were added.
#[derive(Debug, Default)]
pub struct Table {
    entries: Vec<Entry>,
    index: Option<Box<Index>>,
    form: Form,
}

#[derive(Debug)]
struct Index(HashMap<Cow<'static, str>, u32>);

/// How a table was made, which decides what TOML lets the text add to it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Form {
    /// Named on the way to another table's heading.
    #[default]
    Implied,
    Dotted,
    Heading,
    Braces,
}

impl Value {
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(number) => Some(*number),
            _ => None,
        }
    }

    /// A text, or a whole number as text.
    pub fn to_text(&self) -> Option<Cow<'_, str>> {
        self.as_str().map(Cow::from).or_else(|| Some(self.as_integer()?.to_string().into()))
    }

    pub fn as_list(&self) -> Option<&[Entry]> {
        match self {
            Self::List(elements) => Some(elements),
            _ => None,
        }
    }

    pub fn as_table(&self) -> Option<&Table> {
        match self {
            Self::Table(table) => Some(table),
            _ => None,
        }
    }
}

impl Entry {
    fn new(key: Cow<'static, str>, value: Value) -> Self {
        Self { key, value, offset: None, value_span: 0..0 }
    }

    pub fn offset(&self) -> Option<usize> {
        self.offset.map(|offset| offset as usize)
    }

    /// Where a text or a number stands, with its quotes.
    pub fn value_span(&self) -> Range<usize> {
        self.value_span.start as usize..self.value_span.end as usize
    }

    /// A list's elements, or else the entry itself.
    pub fn elements(&self) -> &[Self] {
        self.value.as_list().unwrap_or(std::slice::from_ref(self))
    }
}

impl Table {
    pub const EMPTY: Self = Self { entries: Vec::new(), index: None, form: Form::Implied };

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn position(&self, key: &str) -> Option<usize> {
        match &self.index {
            Some(index) => index.0.get(key).map(|&position| position as usize),
            None => self.entries.iter().position(|entry| entry.key == key),
        }
    }

    pub fn entry(&self, key: &str) -> Option<&Entry> {
        self.position(key).map(|position| &self.entries[position])
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.entry(key).map(|entry| &entry.value)
    }

    pub fn table(&self, key: &str) -> Option<&Self> {
        self.get(key)?.as_table()
    }

    /// Among tags, TOML reads an unquoted `heater.on = {…}` as a table within a table.
    pub fn is_folder(&self) -> bool {
        !self.entries.is_empty() && self.entries.iter().all(|it| it.value.as_table().is_some())
    }

    /// The key must be new. Returns its position.
    fn push(&mut self, entry: Entry) -> usize {
        let position = self.entries.len();
        if position == MAX_UNINDEXED {
            let keys = self.entries.iter().map(|entry| entry.key.clone());
            self.index = Some(Box::new(Index(keys.zip(0..).collect())));
        }
        if let Some(index) = &mut self.index {
            index.0.insert(entry.key.clone(), position as u32);
        }
        self.entries.push(entry);
        position
    }

    /// Makes the tables on the way, also in place of a value.
    pub fn set(&mut self, keys: &[impl AsRef<str>], text: String) {
        let Some((key, inner_keys)) = keys.split_first() else { return };
        let key = key.as_ref();
        let position = self.position(key);
        let new = || Entry::new(key.to_string().into(), Value::Flag(false));
        let position = position.unwrap_or_else(|| self.push(new()));
        match &mut self.entries[position].value {
            value if inner_keys.is_empty() => *value = Value::Text(text),
            Value::Table(table) => table.set(inner_keys, text),
            value => {
                let mut table = Box::<Self>::default();
                table.set(inner_keys, text);
                *value = Value::Table(table);
            }
        }
    }

    /// The tag's name, and the table that the config would have for it.
    pub fn from_row(row: Row) -> (String, Self) {
        let mut name = String::new();
        let mut table = Self { entries: Vec::with_capacity(row.cells.len()), ..Self::EMPTY };
        for (column, text) in row.cells {
            match column.strip_prefix("alarm.") {
                Some(key) => table.set(&["alarm", key], text),
                None if column == "name" => name = text,
                None => drop(table.push(Entry::new(column.into(), Value::Text(text)))),
            }
        }
        (name, table)
    }
}
