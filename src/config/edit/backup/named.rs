//! The files and folders that a config's text names: `trusted_cas`, and each key that ends in `_file`.

use std::ops::Range;
use std::path::Path;

use crate::config::source::parse_document;
use crate::config::tree::{Entry, Table};

pub struct Mention {
    pub name: String,
    /// In the text, with its quotes.
    span: Range<usize>,
}

/// In the order of the text. A text that is not TOML names nothing.
pub fn mentions(text: &str) -> Vec<Mention> {
    let Ok(document) = parse_document(Path::new(""), text) else { return Vec::new() };
    let devices = document.table("devices").into_iter().flat_map(tables_in);
    let settings = tables_in(&document).chain(devices).flat_map(Table::entries);
    let paths = settings.filter(|entry| entry.key.ends_with("_file") || entry.key == "trusted_cas");
    let values = paths.flat_map(Entry::elements);
    let mention = |entry: &Entry| {
        Some(Mention { name: entry.value.to_text()?.into(), span: entry.value_span() })
    };
    let mut mentions: Vec<_> = values.filter_map(mention).collect();
    mentions.sort_by_key(|mention| mention.span.start);
    mentions
}

fn tables_in(table: &Table) -> impl Iterator<Item = &Table> {
    table.entries().iter().filter_map(|entry| entry.value.as_table())
}

/// The text, with each path that `new_name` knows replaced.
pub fn renamed(text: &str, new_name: impl Fn(&str) -> Option<String>) -> String {
    let mut renamed = text.to_string();
    for Mention { name, span } in mentions(text).into_iter().rev() {
        if let Some(new) = new_name(&name) {
            renamed.replace_range(span, &toml_edit::Value::from(new).to_string());
        }
    }
    renamed
}

/// A key of `[gateway]`, as the text has it.
pub fn gateway_setting(text: &str, key: &str) -> Option<String> {
    let document = parse_document(Path::new(""), text).ok()?;
    Some(document.table("gateway")?.get(key)?.to_text()?.into())
}
