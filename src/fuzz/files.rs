//! Files that users bring: tag lists, workbooks, configs and backups.

use std::io::{Cursor, Write};
use std::path::Path;

use zip::CompressionMethod;
use zip::write::SimpleFileOptions;

use crate::config::edit::backup::Backup;
use crate::config::edit::secrets;
use crate::config::{Config, export};
use crate::tag_file::{self, Hints, import};

/// Begins a line that names a file of an archive. Its content follows.
const PART: &[u8] = b"\n==> ";

/// Packs the parts of the input, since an edit of a zip file would hardly ever pass its checksums.
fn zipped(input: &[u8]) -> Option<Vec<u8>> {
    let mut rest = input.strip_prefix(&PART[1..])?;
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    while !rest.is_empty() {
        let len = rest.windows(PART.len()).position(|bytes| bytes == PART).unwrap_or(rest.len());
        let mut lines = rest[..len].splitn(2, |&byte| byte == b'\n');
        zip.start_file(String::from_utf8_lossy(lines.next()?), options).ok()?;
        zip.write_all(lines.next().unwrap_or_default()).ok()?;
        rest = rest.get(len + PART.len()..).unwrap_or_default();
    }
    Some(zip.finish().ok()?.into_inner())
}

/// What is imported must read back the same from the tag file that is made of it.
pub fn tag_files(input: &[u8]) -> bool {
    let hints = Hints::for_config();
    let options =
        import::Options { db_numbers: "1".parse().unwrap(), ..import::Options::new(hints) };
    let imported = import::import(input, &options).ok();
    let Some(imported) = imported.filter(|it| !it.rows.is_empty()) else { return false };
    let again = import::import(tag_file::to_csv(&imported.rows).as_bytes(), &options).unwrap();
    assert_eq!(tag_file::to_csv(&again.rows), tag_file::to_csv(&imported.rows));
    true
}

/// A whole workbook, or its parts.
pub fn xlsx(input: &[u8]) -> bool {
    match zipped(input) {
        Some(workbook) => tag_files(&workbook),
        None => input.starts_with(b"PK") && tag_files(input),
    }
}

/// A config, a whole backup, or a backup's parts.
pub fn config(input: &[u8]) -> bool {
    match zipped(input) {
        Some(archive) => backup(&archive),
        None if input.starts_with(b"PK") => backup(input),
        None => toml(&String::from_utf8_lossy(input)),
    }
}

/// A backup that is taken packs to one that is taken too.
fn backup(archive: &[u8]) -> bool {
    let Ok(backup) = Backup::from_archive(archive) else { return false };
    if let Ok(again) = backup.to_archive() {
        Backup::from_archive(&again).unwrap();
    }
    true
}

fn toml(text: &str) -> bool {
    secrets::are_in(text);
    // Such keys would make the fuzzer open files by random names.
    if text.contains("_file") || text.contains("_dir") {
        return false;
    }
    match Config::parse(Path::new("no-such-folder/fuzz.toml"), text, Vec::new()) {
        Ok(config) => {
            config.lines();
            config.devices.iter().for_each(|device| drop(export::to_csv(device)));
            true
        }
        Err(problems) => {
            assert!(!problems.to_string().is_empty());
            false
        }
    }
}
