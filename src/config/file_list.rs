//! A device's `tags_file`: one file, or a list of them.

use std::path::PathBuf;

use super::section::Section;
use super::tree::Value;
use crate::tag_file::Hints;

const KEY: &str = "tags_file";
const MAX_FILES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct FileList {
    /// In the order of the config, with those that are missing.
    pub paths: Vec<PathBuf>,
    /// For all of them.
    pub hints: Hints,
}

impl Default for FileList {
    fn default() -> Self {
        Self { paths: Vec::new(), hints: Hints::for_config() }
    }
}

impl FileList {
    pub(super) fn read(device: &Section<'_>) -> Self {
        let hints = Hints {
            encoding: device.parse("tags_encoding", crate::text_file::parse_encoding),
            decimal_mark: device.choice("tags_decimal", &[(".", '.'), (",", ',')]),
            ..Hints::for_config()
        };
        let mut paths = Vec::new();
        for name in read_names(device).unwrap_or_default() {
            let path = device.resolve(&name);
            if paths.contains(&path) {
                device.error(KEY, format!("{name:?} is listed twice"));
                continue;
            }
            if !device.is_file(&path) {
                device.error(KEY, format!("there is no file {}", path.display()));
            }
            paths.push(path);
        }
        Self { paths, hints }
    }
}

fn read_names(device: &Section<'_>) -> Option<Vec<String>> {
    if !device.is_list(KEY) && !device.is_from_environment(KEY) {
        return device.text(KEY).map(|name| vec![name]);
    }
    device.get(KEY, |value| {
        let names = match value {
            // A file's name may hold a comma, so a text that names a file is never split.
            Value::Text(text) if device.is_file(&device.resolve(text)) => vec![text.clone()],
            Value::Text(text) => split_variable(text),
            _ => {
                let entries = value.as_list().unwrap_or_default().iter();
                let names = entries.map(|entry| entry.value.as_str().map(String::from));
                names.collect::<Option<_>>().ok_or("each entry must be a text in quotes")?
            }
        };
        if names.len() > MAX_FILES {
            return Err(format!("may list {MAX_FILES} files"));
        }
        Ok(names)
    })
}

/// Takes `a.csv,b.csv`, and a list as TOML writes it.
fn split_variable(text: &str) -> Vec<String> {
    let as_toml = || {
        let value: toml_edit::Value = text.trim().parse().ok()?;
        value.as_array()?.iter().map(|name| name.as_str().map(String::from)).collect::<Option<_>>()
    };
    as_toml().unwrap_or_else(|| text.split(',').map(|name| name.trim().into()).collect())
}
