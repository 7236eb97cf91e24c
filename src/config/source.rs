//! The merged settings, and where each came from, so that every mistake can name its file and line.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::problem::{Problem, ProblemList, Problems};
use super::section::Section;
use super::tags::TagFiles;
use super::tree::{self, Table};

const ENVIRONMENT_PREFIX: &str = "PLCGATE_";

/// `PLCGATE_MQTT__URL` as `mqtt.url`. Values stay text, since a password such as 0123 is no number.
pub fn environment() -> Vec<(String, String)> {
    let as_override = |(name, value): (OsString, OsString)| {
        let name = name.to_string_lossy().trim().to_ascii_lowercase();
        let key = name.strip_prefix(&ENVIRONMENT_PREFIX.to_ascii_lowercase())?.replace("__", ".");
        let is_key = key.contains('.') && !key.split('.').any(str::is_empty);
        is_key.then(|| (key, value.to_string_lossy().into_owned()))
    };
    std::env::vars_os().filter_map(as_override).collect()
}

#[derive(Default)]
pub struct Source {
    path: PathBuf,
    line_starts: Vec<u32>,
    values: Table,
    /// Each overridden key's path, and the variable that set it.
    overridden: Vec<(Vec<String>, String)>,
    pub(super) tag_files: TagFiles,
    /// The tags of the devices that were read so far.
    pub(super) tag_count: Cell<usize>,
    /// The last device took all its tags from files, and they gave no warning.
    pub(super) last_tags_can_be_copied: Cell<bool>,
    /// Why reading has stopped halfway.
    pub(super) lack_of_memory: OnceCell<String>,
    pub(super) errors: RefCell<ProblemList>,
    pub(super) warnings: RefCell<ProblemList>,
}

pub fn parse_document(path: &Path, text: &str) -> Result<Table, Problem> {
    super::size::check(text).map_err(|message| Problem::in_file(path, None, message))?;
    tree::parse(text).map_err(|error| {
        let line_of = |at: usize| 1 + text.bytes().take(at).filter(|&byte| byte == b'\n').count();
        Problem::in_file(path, error.offset.map(line_of), error.message)
    })
}

impl Source {
    pub fn parse(
        path: &Path,
        text: &str,
        overrides: Vec<(String, String)>,
    ) -> Result<Self, Problem> {
        let mut values = parse_document(path, text)?;
        let mut overridden = Vec::new();
        for (key, value) in overrides {
            let keys = spelled_as_in_file(&values, &key);
            values.set(&keys, value);
            let variable = key.replace('.', "__").to_uppercase();
            overridden.push((keys, format!("{ENVIRONMENT_PREFIX}{variable}")));
        }
        let after_line_ends = text.match_indices('\n').map(|(at, _)| at as u32 + 1);
        Ok(Self {
            path: path.into(),
            line_starts: std::iter::once(0).chain(after_line_ends).collect(),
            values,
            overridden,
            ..Self::default()
        })
    }

    /// What `text`, which this was parsed from, says without the environment.
    pub fn into_written(self, text: &str) -> Result<Table, Problem> {
        if self.overridden.is_empty() {
            return Ok(self.values);
        }
        drop(self.values);
        parse_document(&self.path, text)
    }

    /// Whether so many more bytes fit into memory. After the first no, nothing more is to be read.
    pub fn has_room(&self, bytes: usize) -> bool {
        if self.lack_of_memory.get().is_none()
            && let Err(message) = super::size::require_room(bytes as u64)
        {
            self.errors.borrow_mut().add(Problem::in_file(&self.path, None, &message));
            let _ = self.lack_of_memory.set(message);
        }
        self.lack_of_memory.get().is_none()
    }

    pub fn root(&self) -> Section<'_> {
        Section::new(self, &self.values)
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The warnings, if there is no error.
    pub fn finish(self) -> Result<Vec<Problem>, Problems> {
        let errors = self.errors.into_inner();
        if !errors.is_empty() {
            return Err(errors.into_problems());
        }
        let Problems { mut listed, unlisted } = self.warnings.into_inner().into_problems();
        if unlisted > 0 {
            listed.push(Problem::in_file(&self.path, None, format!("and {unlisted} more")));
        }
        Ok(listed)
    }

    /// Where the key stands in the file, or else the nearest table around it, and whether it is the key itself.
    fn offset_of<'k>(&self, keys: impl Iterator<Item = &'k str>) -> (Option<usize>, bool) {
        let mut table = Some(&self.values);
        let mut offset = None;
        for key in keys {
            let entry = table.and_then(|table| table.entry(key));
            let Some(entry) = entry.filter(|entry| entry.offset().is_some()) else {
                return (offset, false);
            };
            offset = entry.offset();
            table = entry.value.as_table();
        }
        (offset, true)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_overridden(&self, keys: &[&str]) -> bool {
        self.overridden.iter().any(|(path, _)| path == keys)
    }

    /// Of the key, or else of the nearest table around it.
    pub fn line_of(&self, keys: &[&str]) -> Option<usize> {
        let offset = self.offset_of(keys.iter().copied()).0?;
        Some(self.line_starts.partition_point(|&start| start as usize <= offset))
    }

    pub fn problem_at(&self, keys: &[&str], message: String) -> Problem {
        let (_, is_in_file) = self.offset_of(keys.iter().copied());
        let is_cause = |path: &[String]| {
            path.iter().zip(keys).all(|(a, b)| a == b)
                && (path.len() == keys.len() || !is_in_file && path.len() > keys.len())
        };
        let key = Some(
            keys.iter()
                .map(|key| toml_edit::Key::new(*key).to_string())
                .collect::<Vec<_>>()
                .join("."),
        );
        match self.overridden.iter().find(|(path, _)| is_cause(path)) {
            Some((_, variable)) => Problem { source: variable.clone(), line: None, key, message },
            None => Problem { key, ..Problem::in_file(&self.path, self.line_of(keys), message) },
        }
    }
}

/// Variable names have no lower case and no hyphen; device names may.
fn spelled_as_in_file(root: &Table, key: &str) -> Vec<String> {
    let mut table = Some(root);
    let mut spell = |part: &str| {
        let mut entries = table.map(Table::entries).unwrap_or_default().iter();
        let found = entries.find(|entry| entry.key.to_lowercase().replace('-', "_") == part);
        table = found.and_then(|entry| entry.value.as_table());
        found.map_or(part, |entry| &entry.key).to_string()
    };
    key.split('.').map(&mut spell).collect()
}
