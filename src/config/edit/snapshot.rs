//! The config's files as they are now, which may differ from what the gateway runs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml_edit::{Document, TableLike};

use super::super::source::Source;
use super::super::tags::TagFiles;
use super::super::{Config, DeviceConfig, environment, size};
use super::save::Seen;
use super::{EditError, FILE_KEYS, Fields, Version, fields, own_file};
use crate::tag_file::{Hints, Row, Rows, TagFile};
use crate::text_file::{self, UnicodeForm};

pub struct Snapshot {
    pub(super) file: Seen,
    pub(super) form: UnicodeForm,
    document: Document<String>,
    /// Those that can be read, without the tags of their tag files.
    devices: HashMap<Arc<str>, Arc<DeviceConfig>>,
}

/// A tag in the config itself.
pub struct InlineTag<'a> {
    /// Below the device's `tags`: `a.b` may be one quoted key, or a table within a table.
    pub keys: Vec<&'a str>,
    pub fields: Fields,
}

/// A device's tag file, read once so that its rows and its version agree.
pub struct DeviceFile {
    pub seen: Seen,
    /// Whether the console may replace or remove it.
    pub is_own: bool,
    pub content: Result<TagFile, String>,
}

impl DeviceFile {
    /// Fails at the first row that cannot be read, since a copy of the file would lose it.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<Row, EditError>>, EditError> {
        let refusal = |problem: &dyn std::fmt::Display| {
            EditError::Refused(format!("{}: {problem}", self.seen.path.display()))
        };
        let file = self.content.as_ref().map_err(|problem| refusal(problem))?;
        Ok(file.rows().map(move |row| row.map_err(|problem| refusal(&problem))))
    }

    pub fn find(&self, name: &str) -> Result<Option<Row>, EditError> {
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
        let mut source = Source::parse(path, &text, environment())
            .map_err(|problem| EditError::Refused(format!("{problem}; fix the file by hand")))?;
        source.tag_files = TagFiles::Skipped;
        let devices = Config::read(&source.root(), path).devices;
        Ok(Self {
            file: Seen { path: path.into(), version: Version::of([bytes.as_slice()]) },
            form,
            document: source.into_document().ok_or_else(|| unreadable("it is empty".into()))?,
            devices: devices.into_iter().map(|device| (device.name.clone(), device)).collect(),
        })
    }

    pub(super) fn text(&self) -> &str {
        self.document.raw()
    }

    /// Frees the parsed text.
    pub(super) fn into_seen(self) -> Seen {
        self.file
    }

    fn device_table(&self, name: &str) -> Option<&dyn TableLike> {
        self.document.get("devices")?.get(name)?.as_table_like()
    }

    pub(super) fn device_config(&self, name: &str) -> Option<&DeviceConfig> {
        self.devices.get(name).map(Arc::as_ref)
    }

    pub fn device(&self, name: &str) -> Result<Fields, EditError> {
        let missing = || EditError::NotFound(format!("the file has no device {name:?}"));
        Ok(fields::from_table(self.device_table(name).ok_or_else(missing)?, &FILE_KEYS))
    }

    /// Whether the name is a key of the device's `tags`, be it of a tag or of a folder.
    pub(super) fn has_tag_key(&self, device: &str, name: &str) -> bool {
        self.device_table(device).and_then(|table| table.get("tags")?.get(name)).is_some()
    }

    pub(super) fn inline_tag<'a>(&self, device: &str, name: &'a str) -> Option<InlineTag<'a>> {
        find_tag(self.device_table(device)?.get("tags")?.as_table_like()?, name)
    }

    pub fn tag(&self, device: &str, name: &str) -> Result<Fields, EditError> {
        self.device(device)?;
        if let Some(tag) = self.inline_tag(device, name) {
            return Ok(tag.fields);
        }
        let row = self.tag_file(device).map(|file| file.find(name)).transpose()?.flatten();
        row.map(fields::from_row).ok_or_else(|| super::no_such_tag(name))
    }

    /// Also for a device with a mistake in its other keys.
    fn tag_file_setting(&self, device: &str) -> Option<(PathBuf, Hints)> {
        if let Some(config) = self.device_config(device) {
            return config.tags_file.clone();
        }
        let name = self.device_table(device)?.get("tags_file")?.as_str()?;
        let path = self.file.path.parent()?.join(name);
        path.is_file().then(|| (path, Hints::for_config()))
    }

    pub(super) fn tag_file_version(&self, device: &str) -> Option<Version> {
        self.tag_file_setting(device).map(|(path, _)| Version::of_file(&path))
    }

    pub fn tag_file(&self, device: &str) -> Option<DeviceFile> {
        let (path, hints) = self.tag_file_setting(device)?;
        Some(match text_file::read(&path) {
            Ok(bytes) => DeviceFile {
                is_own: own_file::is_sealed(&bytes, &self.file.path, &path)
                    && !self.is_shared(device, &path),
                content: TagFile::parse(&bytes, &hints),
                seen: Seen { version: Version::of([bytes.as_slice()]), path },
            },
            Err(problem) => DeviceFile {
                is_own: false,
                content: Err(problem),
                seen: Seen { version: Version::of_file(&path), path },
            },
        })
    }

    fn is_shared(&self, device: &str, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let real_path = std::fs::canonicalize(path).ok();
        let others = self.devices.values().filter(|other| *other.name != *device);
        let mut their_files = others.filter_map(|other| other.tags_file.as_ref());
        own_file::times_named(self.text(), &name) > 1
            || their_files.any(|(theirs, _)| std::fs::canonicalize(theirs).ok() == real_path)
    }

    /// A device without a tag file has a version too, so that a form notices the first upload.
    pub fn versions(&self) -> Versions {
        let mut by_path = HashMap::new();
        let mut tag_files = HashMap::new();
        let mut parts = vec![self.file.version.clone()];
        let devices = self.document.get("devices").and_then(|devices| devices.as_table_like());
        for (name, _) in devices.into_iter().flat_map(|devices| devices.iter()) {
            let version = match self.tag_file_setting(name) {
                Some((path, _)) => {
                    by_path.entry(path).or_insert_with_key(|path| Version::of_file(path)).clone()
                }
                None => Version::of([]),
            };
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

fn find_tag<'a>(table: &dyn TableLike, name: &'a str) -> Option<InlineTag<'a>> {
    let is_folder = |inner: &dyn TableLike| {
        !inner.is_empty() && inner.iter().all(|(_, item)| item.is_table_like())
    };
    let child = |key: &str| table.get(key)?.as_table_like();
    if let Some(tag) = child(name).filter(|inner| !is_folder(*inner)) {
        return Some(InlineTag { keys: vec![name], fields: fields::from_table(tag, &[]) });
    }
    name.match_indices('.').find_map(|(dot, _)| {
        let folder = child(&name[..dot]).filter(|inner| is_folder(*inner))?;
        let mut tag = find_tag(folder, &name[dot + 1..])?;
        tag.keys.insert(0, &name[..dot]);
        Some(tag)
    })
}
