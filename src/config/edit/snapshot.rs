//! The config's files as they are now, which may differ from what the gateway runs.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::super::file_list::FileList;
use super::super::source::Source;
use super::super::tags::TagFiles;
use super::super::tree::{Entry, Table};
use super::super::{Config, DeviceConfig, environment, size};
use super::own_file::Seal;
use super::save::Seen;
use super::{EditError, FILE_KEYS, Fields, Version, fields, own_file};
use crate::tag_file::{Row, Rows, TagFile};
use crate::text_file::{self, UnicodeForm};

pub struct Snapshot {
    pub(super) file: Seen,
    pub(super) form: UnicodeForm,
    text: String,
    /// Without what the environment sets.
    pub(super) written: Table,
    /// Those that can be read, without the tags of their tag files.
    devices: HashMap<Arc<str>, Arc<DeviceConfig>>,
}

/// A tag in the config itself.
pub struct InlineTag<'a> {
    /// Below the device's `tags`: `a.b` may be one quoted key, or a table within a table.
    pub keys: Vec<&'a str>,
    pub fields: Fields,
}

/// A file's name in `tags_file`.
pub struct WrittenFile {
    pub name: String,
    /// In the config's text, with its quotes.
    pub span: Range<usize>,
    pub is_in_list: bool,
}

/// One of a device's tag files.
pub struct DeviceFile {
    pub path: PathBuf,
    /// Whether the console may replace or remove it.
    pub is_own: bool,
    pub content: Result<TagFile, String>,
}

impl DeviceFile {
    pub fn refusal(&self, problem: &dyn std::fmt::Display) -> EditError {
        EditError::Refused(format!("{}: {problem}", self.path.display()))
    }

    /// Fails at the first row that cannot be read, since a copy of the file would lose it.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<Row, EditError>>, EditError> {
        let file = self.content.as_ref().map_err(|problem| self.refusal(problem))?;
        Ok(file.rows().map(move |row| row.map_err(|problem| self.refusal(&problem))))
    }

    fn find(&self, name: &str) -> Result<Option<Row>, EditError> {
        let ends_search = |row: &Result<Row, _>| match row {
            Ok(row) => row.get("name") == Some(name),
            Err(_) => true,
        };
        self.rows()?.find(ends_search).transpose()
    }

    /// A copy of the rows, in which `change` may replace or drop each.
    pub fn copy(&self, mut change: impl FnMut(Row) -> Option<Row>) -> Result<Rows, EditError> {
        let mut rows = Rows::default();
        for row in self.rows()? {
            if let Some(row) = change(row?) {
                rows.push(&row).map_err(EditError::Refused)?;
            }
        }
        Ok(rows)
    }
}

impl Snapshot {
    /// Mistakes other than in the syntax are ignored here, so that an edit can fix them.
    pub fn read(path: &Path) -> Result<Self, EditError> {
        let unreadable = |problem| EditError::Refused(format!("{}: {problem}", path.display()));
        let bytes = text_file::read_at_most(path, size::MAX_BYTES).map_err(unreadable)?;
        let (text, form) = text_file::decode_unicode(&bytes).map_err(unreadable)?;
        let file = Seen { path: path.into(), version: Version::of([bytes.as_slice()]) };
        drop(bytes);
        let damaged = |problem| EditError::Refused(format!("{problem}; fix the file by hand"));
        let mut source = Source::parse(path, &text, environment()).map_err(damaged)?;
        source.tag_files = TagFiles::Skipped;
        let devices = Config::read(&source.root(), path).devices;
        if let Some(problem) = source.lack_of_memory.get() {
            return Err(unreadable(problem.clone()));
        }
        Ok(Self {
            file,
            form,
            written: source.into_written(&text).map_err(damaged)?,
            text,
            devices: devices.into_iter().map(|device| (device.name.clone(), device)).collect(),
        })
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// Frees the parsed text.
    pub(super) fn into_seen(self) -> Seen {
        self.file
    }

    fn device_table(&self, name: &str) -> Option<&Table> {
        self.written.table("devices")?.table(name)
    }

    pub(super) fn device_config(&self, name: &str) -> Option<Arc<DeviceConfig>> {
        self.devices.get(name).cloned()
    }

    pub fn device(&self, name: &str) -> Result<Fields, EditError> {
        let missing = || EditError::NotFound(format!("the file has no device {name:?}"));
        Ok(fields::from_table(self.device_table(name).ok_or_else(missing)?, &FILE_KEYS))
    }

    /// Whether the name is a key of the device's `tags`, be it of a tag or of a folder.
    pub(super) fn has_tag_key(&self, device: &str, name: &str) -> bool {
        self.device_table(device).and_then(|table| table.table("tags")?.get(name)).is_some()
    }

    pub(super) fn inline_tag<'a>(&self, device: &str, name: &'a str) -> Option<InlineTag<'a>> {
        find_tag(self.device_table(device)?.table("tags")?, name)
    }

    pub fn tag(&self, device: &str, name: &str) -> Result<Fields, EditError> {
        self.device(device)?;
        if let Some(tag) = self.inline_tag(device, name) {
            return Ok(tag.fields);
        }
        let (_, row) = self.find_row(device, name)?.ok_or_else(|| super::no_such_tag(name))?;
        Ok(fields::from_row(row))
    }

    /// The tag's row, and the file that holds it.
    pub(super) fn find_row(
        &self,
        device: &str,
        name: &str,
    ) -> Result<Option<(DeviceFile, Row)>, EditError> {
        for file in self.tag_files(device).filter(|file| file.path.is_file()) {
            if let Some(row) = file.find(name)? {
                return Ok(Some((file, row)));
            }
        }
        Ok(None)
    }

    /// What the config's text has, whatever the environment says.
    pub(super) fn written_files(&self, device: &str) -> Vec<WrittenFile> {
        let setting = self.device_table(device).and_then(|table| table.entry("tags_file"));
        let is_in_list = setting.is_some_and(|setting| setting.value.as_list().is_some());
        let file = |entry: &Entry| {
            Some(WrittenFile {
                name: entry.value.as_str()?.into(),
                span: entry.value_span(),
                is_in_list,
            })
        };
        setting.into_iter().flat_map(Entry::elements).filter_map(file).collect()
    }

    /// Also for a device with a mistake in its other keys.
    pub(super) fn file_list(&self, device: &str) -> FileList {
        if let Some(config) = self.devices.get(device) {
            return config.tag_files.clone();
        }
        let folder = self.file.path.parent().unwrap_or(Path::new(""));
        let paths = self.written_files(device).into_iter().map(|file| folder.join(file.name));
        FileList { paths: paths.collect(), ..FileList::default() }
    }

    /// Each is read when its turn comes, so only one is in memory.
    pub(super) fn tag_files(&self, device: &str) -> impl Iterator<Item = DeviceFile> + use<> {
        let FileList { paths, hints } = self.file_list(device);
        let config = self.file.path.clone();
        let are_shared: Vec<_> = paths.iter().map(|path| self.is_shared(device, path)).collect();
        paths.into_iter().zip(are_shared).map(move |(path, is_shared)| {
            let bytes = text_file::read(&path);
            let is_sealed = |bytes: &Vec<u8>| Seal::of_tag_file(&config, &path).is_on(bytes);
            DeviceFile {
                is_own: !is_shared && bytes.as_ref().is_ok_and(is_sealed),
                content: bytes.and_then(|bytes| TagFile::parse(&bytes, &hints)),
                path,
            }
        })
    }

    fn is_shared(&self, device: &str, path: &Path) -> bool {
        self.times_named(path) > 1 || self.users_of(path).any(|user| user != device)
    }

    pub(super) fn names_file(&self, path: &Path) -> bool {
        self.times_named(path) > 0 || self.users_of(path).next().is_some()
    }

    fn times_named(&self, path: &Path) -> usize {
        own_file::times_named(self.text(), &path.file_name().unwrap_or_default().to_string_lossy())
    }

    /// The devices that read the file, also through a link or by the environment's setting.
    fn users_of(&self, path: &Path) -> impl Iterator<Item = &str> {
        let real_path = std::fs::canonicalize(path).ok();
        let is_same = move |other: &PathBuf| std::fs::canonicalize(other).ok() == real_path;
        let users = self.devices.values().filter(move |it| it.tag_files.paths.iter().any(&is_same));
        users.map(|device| &*device.name)
    }

    /// A device without a tag file has a version too, so that a form notices the first upload.
    pub fn versions(&self) -> Versions {
        let mut by_path = HashMap::new();
        let mut tag_files = HashMap::new();
        let mut parts = vec![self.file.version.clone()];
        let devices = self.written.table("devices").map(Table::entries).unwrap_or_default();
        for Entry { key: name, .. } in devices {
            let version_of = |path| {
                by_path
                    .entry(path)
                    .or_insert_with_key(|path: &PathBuf| Version::of_file(path))
                    .clone()
            };
            let versions: Vec<_> = self.file_list(name).paths.into_iter().map(version_of).collect();
            let version = Version::of_list(&versions);
            parts.push(version.clone());
            tag_files.insert(name.to_string(), version);
        }
        let whole = Version::of(parts.iter().map(|version| version.as_str().as_bytes()));
        Versions { whole, tag_files }
    }
}

pub struct Versions {
    /// Of the config with all its tag files.
    pub whole: Version,
    /// By device.
    pub tag_files: HashMap<String, Version>,
}

fn find_tag<'a>(table: &Table, name: &'a str) -> Option<InlineTag<'a>> {
    if let Some(tag) = table.table(name).filter(|inner| !inner.is_folder()) {
        return Some(InlineTag { keys: vec![name], fields: fields::from_table(tag, &[]) });
    }
    name.match_indices('.').find_map(|(dot, _)| {
        let folder = table.table(&name[..dot]).filter(|inner| inner.is_folder())?;
        let mut tag = find_tag(folder, &name[dot + 1..])?;
        tag.keys.insert(0, &name[..dot]);
        Some(tag)
    })
}
