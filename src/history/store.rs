//! The redb file. It holds plain bytes only, under our own format version.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use redb::{
    CompactionMode, Database, ReadTransaction, ReadableDatabase, ReadableTable,
    ReadableTableMetadata, TableDefinition, WriteTransaction,
};

use super::checksum::{seal, unseal, unseal_repairing};
use super::codec::{self, Cursor};
use super::disk::{self, Backend, DiskFile};
use super::overlay::Overlay;
use super::run::Run;
use super::segment::{self, Body, Segment, SegmentInfo, Stream};
use super::{NoteChange, Position, SeriesName};

pub const FILE_NAME: &str = "history.redb";
pub const FORMAT_VERSION: u64 = 1;

/// Every later format keeps this table and key, so that any release can tell what it has before it.
const FORMAT: TableDefinition<&str, u64> = TableDefinition::new("format");
const VERSION_KEY: &str = "version";
const NOTES: TableDefinition<&str, &[u8]> = TableDefinition::new("notes");
const SERIES: TableDefinition<u64, &[u8]> = TableDefinition::new("series");
const JOURNAL: TableDefinition<u64, &[u8]> = TableDefinition::new("journal");
const HEADERS: TableDefinition<u64, &[u8]> = TableDefinition::new("segments");
const PIECES: TableDefinition<(u64, u32), &[u8]> = TableDefinition::new("pieces");

/// redb rounds large values up to a power of two, so a piece stays just under one.
const PIECE_PAGE: usize = 16 * 1024;
pub const PIECE_LEN: usize = PIECE_PAGE - 64;
/// A row of this length can have any one byte repaired.
pub const ROW_LEN: usize = PIECE_LEN - 4;
/// redb's default is 1 GiB.
const CACHE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("it was written by a newer plcgate ({0}; this one reads format {FORMAT_VERSION})")]
    Newer(String),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Io(io::Error),
}

impl StoreError {
    pub fn is_full_disk(&self) -> bool {
        matches!(self, Self::Io(error) if disk::is_full(error))
    }
}

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(error: E) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error.into() {
            redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error) => Self::Io(error),
            error @ (redb::Error::PreviousIo
            | redb::Error::DatabaseAlreadyOpen
            | redb::Error::Backend(_)) => Self::Io(io::Error::other(error.to_string())),
            other => Self::Damaged(other.to_string()),
        }
    }
}

/// redb may panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(damaged("a page")))
}

fn damaged(what: &str) -> StoreError {
    StoreError::Damaged(format!("{what} cannot be read"))
}

pub fn disk_bytes(header_len: usize, body_len: usize) -> u64 {
    let last_piece = (body_len % PIECE_LEN + 64).next_power_of_two().max(4096);
    (body_len / PIECE_LEN * PIECE_PAGE + last_piece + 2 * header_len) as u64
}

#[derive(Default)]
pub struct Contents {
    pub notes: BTreeMap<String, Vec<u8>>,
    pub series: Vec<SeriesName>,
    pub segments: Vec<SegmentInfo>,
    pub journal: Vec<Run>,
}

/// Everything that one commit changes.
#[derive(Default)]
pub struct Commit<'a> {
    pub notes: Vec<NoteChange>,
    /// The index of the first name, and the names.
    pub new_series: (usize, &'a [SeriesName]),
    pub new_segments: &'a [Segment],
    pub dropped_segments: &'a [SegmentInfo],
    /// Journal rows before this position are in segments now.
    pub journal_start: Position,
    pub journal_rows: Vec<(Position, Vec<u8>)>,
}

pub struct Store {
    database: Option<Database>,
    /// It is open on an overlay, so nothing that it writes is kept.
    is_read_only: bool,
}

impl Store {
    pub fn open(file: Box<dyn DiskFile>) -> Result<Self, StoreError> {
        Self::open_checking(file, false)
    }

    /// Does not change the file, whatever its version or state.
    pub fn open_to_read(file: Box<dyn DiskFile>) -> Result<Self, StoreError> {
        Self::open_on_overlay(file, false)
    }

    /// Like `open_to_read`, but first reads the whole file, to check redb's own checksums.
    pub fn open_verified(file: Box<dyn DiskFile>) -> Result<Self, StoreError> {
        Self::open_on_overlay(file, true)
    }

    fn open_on_overlay(file: Box<dyn DiskFile>, checks_all: bool) -> Result<Self, StoreError> {
        let mut store = Self::open_checking(Box::new(Overlay::new(file)?), checks_all)?;
        store.is_read_only = true;
        Ok(store)
    }

    fn open_checking(file: Box<dyn DiskFile>, checks_all: bool) -> Result<Self, StoreError> {
        guarded(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(checks_all);
            let database = Some(builder.create_with_backend(Backend(file))?);
            Ok(Self { database, is_read_only: false })
        })
    }

    fn database(&self) -> Result<&Database, StoreError> {
        self.database.as_ref().ok_or_else(|| damaged("the file"))
    }

    /// Everything but the segments' bodies.
    pub fn contents(&self) -> Result<Contents, StoreError> {
        guarded(|| {
            let read = self.database()?.begin_read()?;
            if read.list_tables()?.next().is_none() {
                return Ok(Contents::default());
            }
            match read.open_table(FORMAT)?.get(VERSION_KEY)?.map(|version| version.value()) {
                Some(FORMAT_VERSION) => read_contents(&read),
                Some(version) if version > FORMAT_VERSION => {
                    Err(StoreError::Newer(format!("format {version}")))
                }
                _ => Err(damaged("the format version")),
            }
        })
    }

    /// The notes of a damaged file, without those that cannot be repaired.
    pub fn readable_notes(&self) -> Result<BTreeMap<String, Vec<u8>>, StoreError> {
        guarded(|| {
            let notes = read_notes(&self.database()?.begin_read()?, unseal_repairing)?;
            Ok(notes.into_iter().filter_map(|(name, note)| Some((name, note?))).collect())
        })
    }

    pub fn commit(&self, commit: &Commit<'_>, is_first: bool) -> Result<(), StoreError> {
        guarded(|| {
            let mut write = self.database()?.begin_write()?;
            // Without it, the first start after a crash reads the whole file.
            write.set_quick_repair(true);
            if is_first {
                write.open_table(FORMAT)?.insert(VERSION_KEY, FORMAT_VERSION)?;
            }
            if is_first || !commit.new_series.1.is_empty() {
                write_series(&write, commit)?;
            }
            if is_first || !commit.new_segments.is_empty() || !commit.dropped_segments.is_empty() {
                write_segments(&write, commit)?;
            }
            write_journal(&write, commit)?;
            let mut notes = write.open_table(NOTES)?;
            for NoteChange { name, content } in &commit.notes {
                match content {
                    Some(content) => notes.insert(name.as_str(), &*seal(content))?,
                    None => notes.remove(name.as_str())?,
                };
            }
            drop(notes);
            Ok(write.commit()?)
        })
    }

    pub fn compact(mut self) -> Result<(), StoreError> {
        guarded(|| {
            if let Some(database) = &mut self.database {
                database.compact(CompactionMode::Balanced)?;
            }
            Ok(())
        })
    }

    /// Reads one group of a segment, or all. None if the file does not have the segment.
    /// Each call has a transaction of its own, since an open one keeps redb from reusing pages.
    pub fn read_segment(
        &self,
        first: Position,
        group: Option<u32>,
    ) -> Result<Option<Body>, StoreError> {
        guarded(|| {
            let read = self.database()?.begin_read()?;
            let headers = read.open_table(HEADERS)?;
            let Some(header) = headers.get(first)? else { return Ok(None) };
            let (info, mut streams) = decode_header(first, header.value())?;
            streams.retain(|stream| group.is_none_or(|group| stream.group == group));
            let start = streams.first().map_or(0, |stream| stream.range.start);
            let len = streams.last().map_or(0, |stream| stream.range.end) - start;
            let pieces = read.open_table(PIECES)?;
            let mut bytes = Vec::with_capacity(len);
            while bytes.len() < len {
                let at = start + bytes.len();
                let piece = pieces
                    .get((first, (at / PIECE_LEN) as u32))?
                    .filter(|piece| piece.value().len() == piece_len(&info, at / PIECE_LEN))
                    .ok_or_else(|| damaged("a segment"))?;
                let rest = &piece.value()[at % PIECE_LEN..];
                bytes.extend_from_slice(&rest[..rest.len().min(len - bytes.len())]);
            }
            Ok(Some(Body::check(&info, streams, bytes)))
        })
    }

    #[cfg(test)]
    pub fn set_version(&self, version: u64) {
        let write = self.database().unwrap().begin_write().unwrap();
        write.open_table(FORMAT).unwrap().insert(VERSION_KEY, version).unwrap();
        write.commit().unwrap();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // redb commits when it closes, and a commit on a damaged file can panic twice, which ends
        // the process. It skips that commit while the thread unwinds.
        let database = self.database.take();
        let skips_commit = self.is_read_only;
        let _ = catch_unwind(AssertUnwindSafe(move || {
            let _database = database;
            if skips_commit {
                resume_unwind(Box::new(()));
            }
        }));
    }
}

pub fn piece_len(info: &SegmentInfo, index: usize) -> usize {
    info.body_len.saturating_sub(index * PIECE_LEN).min(PIECE_LEN)
}

fn read_contents(read: &ReadTransaction) -> Result<Contents, StoreError> {
    let mut contents = Contents::default();
    for (name, note) in read_notes(read, |row| unseal(row).map(Vec::from))? {
        contents.notes.insert(name, note.ok_or_else(|| damaged("a note"))?);
    }
    read_rows(read, SERIES, "the list of tags", |index, row| {
        (index == contents.series.len() as u64).then_some(())?;
        contents.series.extend(decode_names(row)?);
        Some(())
    })?;
    let mut end = 0;
    read_rows(read, HEADERS, "a segment's header", |first, row| {
        let (info, _) = segment::parse_header(first, row).filter(|_| first >= end)?;
        end = info.end;
        contents.segments.push(info);
        Some(())
    })?;
    read_rows(read, JOURNAL, "the journal", |first, row| {
        let mut run = Run::new(first);
        run.extend(row).filter(|()| (end..Position::MAX / 2).contains(&first))?;
        end = run.end();
        run.join(&mut contents.journal);
        Some(())
    })?;
    Ok(contents)
}

/// `take` gives None for a row that is invalid.
fn read_rows(
    read: &ReadTransaction,
    table: TableDefinition<u64, &[u8]>,
    what: &str,
    mut take: impl FnMut(u64, &[u8]) -> Option<()>,
) -> Result<(), StoreError> {
    let table = read.open_table(table)?;
    let mut count = 0;
    for row in table.iter()? {
        let (key, value) = row?;
        unseal(value.value())
            .and_then(|row| take(key.value(), row))
            .ok_or_else(|| damaged(what))?;
        count += 1;
    }
    if count == table.len()? { Ok(()) } else { Err(damaged(what)) }
}

fn read_notes(
    read: &ReadTransaction,
    unseal: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<BTreeMap<String, Option<Vec<u8>>>, StoreError> {
    let table = read.open_table(NOTES)?;
    let mut notes = BTreeMap::new();
    for row in table.iter()? {
        let (name, content) = row?;
        notes.insert(name.value().into(), unseal(content.value()));
    }
    if notes.len() as u64 == table.len()? { Ok(notes) } else { Err(damaged("a note")) }
}

fn write_series(write: &WriteTransaction, commit: &Commit<'_>) -> Result<(), StoreError> {
    let (first_index, names) = commit.new_series;
    let mut series = write.open_table(SERIES)?;
    let mut row_index = first_index;
    let mut row = Vec::new();
    for (index, name) in (first_index..).zip(names) {
        let before = row.len();
        codec::put_bytes(&mut row, name.device.as_bytes());
        codec::put_bytes(&mut row, name.tag.as_bytes());
        if row.len() > ROW_LEN && before > 0 {
            series.insert(row_index as u64, &*seal(&row[..before]))?;
            row.drain(..before);
            row_index = index;
        }
    }
    if !row.is_empty() {
        series.insert(row_index as u64, &*seal(&row))?;
    }
    Ok(())
}

fn write_segments(write: &WriteTransaction, commit: &Commit<'_>) -> Result<(), StoreError> {
    let mut headers = write.open_table(HEADERS)?;
    let mut pieces = write.open_table(PIECES)?;
    for info in commit.dropped_segments {
        headers.remove(info.first)?;
        for index in 0..info.body_len.div_ceil(PIECE_LEN) {
            pieces.remove((info.first, index as u32))?;
        }
    }
    for Segment { info, header, body } in commit.new_segments {
        headers.insert(info.first, &*seal(header))?;
        for (index, piece) in (0..).zip(body.chunks(PIECE_LEN)) {
            pieces.insert((info.first, index), piece)?;
        }
    }
    Ok(())
}

fn write_journal(write: &WriteTransaction, commit: &Commit<'_>) -> Result<(), StoreError> {
    let mut journal = write.open_table(JOURNAL)?;
    while journal.first()?.is_some_and(|(first, _)| first.value() < commit.journal_start) {
        journal.pop_first()?;
    }
    for (first, records) in &commit.journal_rows {
        journal.insert(first, &*seal(records))?;
    }
    Ok(())
}

fn decode_header(first: Position, row: &[u8]) -> Result<(SegmentInfo, Vec<Stream>), StoreError> {
    unseal(row)
        .and_then(|header| segment::parse_header(first, header))
        .ok_or_else(|| damaged("a segment's header"))
}

pub fn decode_names(bytes: &[u8]) -> Option<Vec<SeriesName>> {
    let mut cursor = Cursor(bytes);
    let mut names: Vec<SeriesName> = Vec::new();
    while !cursor.is_empty() {
        let device = cursor.text()?;
        let tag = cursor.text()?;
        let same_device =
            names.last().map(|last| last.device.clone()).filter(|last| **last == *device);
        names.push(SeriesName {
            device: same_device.unwrap_or_else(|| device.into()),
            tag: tag.into(),
        });
    }
    Some(names)
}
