//! Changes to the config from the console. An edit is made and checked in memory, and touches no
//! file until its caller saves it; so an edit that is refused leaves every file as it was.

mod fields;
mod own_file;
mod save;
mod snapshot;
mod statements;
mod text;
mod upload;
mod version;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value as Json;

use super::source::Source;
use super::tags::{TagFiles, UnsavedFile};
use super::{Config, DeviceConfig, Problems};
use crate::tag_file::{self, Rows};
use save::{Files, NewTagFile, Writes};
use snapshot::{DeviceFile, InlineTag};
use text::Text;

pub use fields::Fields;
pub use save::why_read_only;
pub use snapshot::Snapshot;
pub use upload::Upload;
pub use version::{Precondition, Version};

/// Keys of a device that name files or hold its tags, which a form does not set.
const FILE_KEYS: [&str; 4] = ["tags", "tags_file", "tags_encoding", "tags_decimal"];

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    ReadOnly(String),
    /// A file was changed while the edit was under way.
    #[error("{0}")]
    Conflict(String),
    /// The client's precondition does not hold.
    #[error("{0}")]
    Stale(String),
    #[error("{0}")]
    Invalid(#[from] Problems),
    #[error("{0}")]
    Refused(String),
}

/// A valid change that is not saved yet.
pub struct Change {
    /// What loading will give once the files are saved.
    pub config: Config,
    pub files: Files,
    /// The old and the new values, for the log.
    pub summary: String,
    /// Of the tag file that is written, if there is one.
    pub tag_file_version: Option<Version>,
}

/// One edit of one device.
pub struct Draft {
    snapshot: Snapshot,
    device: String,
    precondition: Precondition,
    text: Text,
    /// The tag file that the edit takes from the device.
    old_tag_file: Option<OldTagFile>,
    new_tag_file: Option<UnsavedFile>,
}

struct OldTagFile {
    seen: save::Seen,
    is_own: bool,
}

impl From<DeviceFile> for OldTagFile {
    fn from(file: DeviceFile) -> Self {
        Self { seen: file.seen, is_own: file.is_own }
    }
}

impl Draft {
    pub fn open(path: &Path, device: &str, precondition: Precondition) -> Result<Self, EditError> {
        let snapshot = Snapshot::read(path)?;
        Ok(Self {
            text: Text::new(snapshot.text().into()),
            snapshot,
            device: device.into(),
            precondition,
            old_tag_file: None,
            new_tag_file: None,
        })
    }

    /// `current` is None for something that does not exist. The version of the whole config stands
    /// for each of its parts.
    fn check_precondition(&self, what: &str, current: Option<Version>) -> Result<(), EditError> {
        let expected = &self.precondition;
        let happened = match current {
            Some(_) if expected.must_be_new => {
                return Err(EditError::Stale("the name is taken".into()));
            }
            Some(version) if expected.allows(&version) => return Ok(()),
            None if expected.one_of.is_none() => return Ok(()),
            None if expected.one_of.as_deref() == Some("*") => "removed",
            _ if expected.allows(&self.snapshot.versions().whole) => return Ok(()),
            Some(_) => "changed",
            None => "removed",
        };
        Err(EditError::Stale(format!(
            "the {what} was {happened} by someone else after you opened it, so nothing was saved"
        )))
    }

    pub fn set_device(mut self, new: &Fields) -> Result<Change, EditError> {
        let old = self.snapshot.device(&self.device).ok();
        self.check_precondition("device", old.as_ref().map(Version::of_fields))?;
        self.write_device(new)?;
        self.finish(fields::describe_change(&old.unwrap_or_default(), new))
    }

    fn write_device(&mut self, new: &Fields) -> Result<(), EditError> {
        if let Some(key) = FILE_KEYS.iter().find(|key| new.contains_key(**key)) {
            return Err(EditError::Refused(format!("{key} cannot be set here")));
        }
        if new.values().all(Json::is_null) {
            return Err(EditError::Refused("a device needs the keys model and connect".into()));
        }
        let old = self.snapshot.device(&self.device).unwrap_or_default();
        fields::update(&mut self.text, &["devices", &self.device], &old, new)
    }

    pub fn remove_device(mut self) -> Result<Change, EditError> {
        let old = self.snapshot.device(&self.device);
        self.check_precondition("device", old.as_ref().ok().map(Version::of_fields))?;
        let summary = fields::describe_change(&old?, &Fields::new());
        self.old_tag_file = self.snapshot.tag_file(&self.device).map(OldTagFile::from);
        self.text.remove(&["devices", &self.device]);
        self.finish(summary)
    }

    /// `new` of None removes the tag. A tag stays where it is; a new one goes into the config itself.
    pub fn set_tag(mut self, name: &str, new: Option<&Fields>) -> Result<Change, EditError> {
        let inline = self.snapshot.inline_tag(&self.device, name);
        let file = if inline.is_some() { None } else { self.snapshot.tag_file(&self.device) };
        let row = file.as_ref().map(|file| file.find(name)).transpose()?.flatten();
        let old = inline.as_ref().map(|tag| tag.fields.clone());
        let old = old.or_else(|| row.clone().map(fields::from_row));
        self.check_precondition("tag", old.as_ref().map(Version::of_fields))?;
        self.snapshot.device(&self.device)?;
        match (inline, file.zip(row), new) {
            (Some(tag), _, _) => self.change_inline_tag(&tag, new)?,
            (None, Some((file, row)), _) => {
                let changed = new.map(|new| fields::to_row(name, new, row.line)).transpose()?;
                let rows =
                    file.copy(|other| if other == row { changed.clone() } else { Some(other) })?;
                let origin = file.seen.path.clone();
                self.set_tag_file(Some(file.into()), &rows, origin)?;
            }
            (None, None, Some(_)) if self.snapshot.has_tag_key(&self.device, name) => {
                return Err(EditError::Refused(format!("{name:?} is a folder of other tags")));
            }
            (None, None, Some(new)) => self.add_inline_tag(name, new)?,
            (None, None, None) => return Err(no_such_tag(name)),
        }
        let none = Fields::new();
        self.finish(fields::describe_change(&old.unwrap_or_default(), new.unwrap_or(&none)))
    }

    fn add_inline_tag(&mut self, name: &str, new: &Fields) -> Result<(), EditError> {
        require_address(new)?;
        let value = fields::to_toml(&new.clone().into())?;
        self.text.set(&["devices", &self.device, "tags", name], &value);
        Ok(())
    }

    fn change_inline_tag(
        &mut self,
        tag: &InlineTag<'_>,
        new: Option<&Fields>,
    ) -> Result<(), EditError> {
        let table = ["devices", &self.device, "tags"];
        let mut path = [&table[..], &tag.keys].concat();
        if let Some(new) = new {
            require_address(new)?;
            return fields::update(&mut self.text, &path, &tag.fields, new);
        }
        // A folder goes with its last tag, or it would be read as a tag without an address.
        loop {
            self.text.remove(&path);
            path.pop();
            if path.len() == table.len() || self.text.has_keys(&path) {
                return Ok(());
            }
        }
    }

    /// The rows go into a file of the console's own, so that the user's file stays as it is.
    fn set_tag_file(
        &mut self,
        old: Option<OldTagFile>,
        rows: &Rows,
        origin: PathBuf,
    ) -> Result<(), EditError> {
        crate::tag::check_device_name(&self.device).map_err(EditError::Refused)?;
        let key = |key| ["devices", &self.device, key];
        self.text.remove(&key("tags_encoding"));
        self.text.remove(&key("tags_decimal"));
        let config = &self.snapshot.file.path;
        // Two files cannot be replaced at once, so a changed config gets a new tag file.
        let is_config_unchanged = self.text.as_str() == self.snapshot.text();
        let path = match old.as_ref().filter(|old| old.is_own && is_config_unchanged) {
            Some(own) => own.seen.path.clone(),
            None => {
                let path = own_file::free_path(config, self.snapshot.text(), &self.device)?;
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                self.text.set(&key("tags_file"), &fields::to_toml(&name.into())?);
                path
            }
        };
        let text = Arc::new(own_file::seal(tag_file::to_csv(rows), config, &path));
        self.old_tag_file = old;
        self.new_tag_file = Some(UnsavedFile { path, text, origin, lines: rows.lines().collect() });
        Ok(())
    }

    /// The device with these settings and only this tag, as it would be if both were saved.
    pub fn try_out(
        mut self,
        settings: Option<&Fields>,
        tag: &Fields,
    ) -> Result<Arc<DeviceConfig>, EditError> {
        match settings {
            Some(settings) => self.write_device(settings)?,
            None => drop(self.snapshot.device(&self.device)?),
        }
        FILE_KEYS.iter().for_each(|key| self.text.remove(&["devices", &self.device, key]));
        self.add_inline_tag("test", tag)?;
        let path = self.snapshot.file.path.clone();
        drop(self.snapshot);
        let mut devices = parse(&path, &self.text, TagFiles::Skipped)?.devices.into_iter();
        devices.find(|device| *device.name == *self.device).ok_or_else(|| no_such_tag("test"))
    }

    fn finish(self, summary: String) -> Result<Change, EditError> {
        let Self { snapshot, device, text, old_tag_file, new_tag_file, .. } = self;
        if let Some(reason) = why_read_only(&snapshot.file.path) {
            return Err(EditError::ReadOnly(reason));
        }
        let tag_file = new_tag_file
            .as_ref()
            .map(|file| NewTagFile { path: file.path.clone(), text: file.text.clone() });
        let tag_file_version = tag_file.as_ref().map(|file| Version::of([file.text.as_bytes()]));
        let new_path = tag_file.as_ref().map(|file| file.path.clone());
        let writes = match (text.as_str() == snapshot.text(), tag_file) {
            (true, None) => Writes::Nothing,
            (true, Some(file)) => Writes::TagFile(file),
            (false, tag_file) => {
                Writes::Config { bytes: snapshot.form.encode(text.as_str()), tag_file }
            }
        };
        let files = Files {
            removes_old_tag_file: matches!(writes, Writes::Config { .. })
                && old_tag_file.as_ref().is_some_and(|old| old.is_own),
            old_tag_file: old_tag_file.map(|old| old.seen),
            config: snapshot.into_seen(),
            writes,
        };
        files.check_sizes()?;
        let tag_files = new_tag_file.map_or(TagFiles::OnDisk, TagFiles::WithUnsaved);
        let config = parse(&files.config.path, &text, tag_files)?;
        new_path.map_or(Ok(()), |path| check_is_used(&config, &device, &path))?;
        Ok(Change { config, files, summary, tag_file_version })
    }
}

fn parse(path: &Path, text: &Text, tag_files: TagFiles) -> Result<Config, Problems> {
    let mut source = Source::parse(path, text.as_str(), super::environment())?;
    source.tag_files = tag_files;
    Config::from_source(source, path)
}

/// The environment outranks the file, and would leave the new tag file without effect.
fn check_is_used(config: &Config, device: &str, path: &Path) -> Result<(), EditError> {
    let device = config.devices.iter().find(|other| *other.name == *device);
    match device.and_then(|device| device.tags_file.as_ref()) {
        Some((used, _)) if used == path => Ok(()),
        _ => Err(EditError::ReadOnly(
            "an environment variable sets the device's tags_file, so the console cannot".into(),
        )),
    }
}

/// Without it, a table of tables would be read as a folder of other tags.
fn require_address(tag: &Fields) -> Result<(), EditError> {
    match tag.get("address") {
        None | Some(Json::Null | Json::Object(_)) => {
            Err(EditError::Refused("address: is missing; write it like \"DM11\"".into()))
        }
        Some(_) => Ok(()),
    }
}

fn no_such_tag(name: &str) -> EditError {
    EditError::NotFound(format!("the file has no tag {name:?}"))
}

#[cfg(test)]
mod tests;
