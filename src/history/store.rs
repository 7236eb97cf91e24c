//! The redb file. It holds plain bytes only, under our own format version.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::codec::{self, Cursor};
use super::overlay::Overlay;
use super::run::Run;
use super::segment::{self, Segment, SegmentInfo, Stream};
use super::{NoteChange, Position, SeriesName};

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
const PIECE_LEN: usize = PIECE_PAGE - 64;
const NAMES_PER_ROW: usize = 500;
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

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(error: E) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error.into() {
            redb::Error::Io(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error) => Self::Io(error),
            redb::Error::Corrupted(problem)
                if problem.contains("Expected file format version <=") =>
            {
                Self::Newer(problem)
            }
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

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat()
}

fn checked(row: &[u8]) -> Option<&[u8]> {
    let (bytes, checksum) = row.split_last_chunk()?;
    (crc32fast::hash(bytes) == u32::from_le_bytes(*checksum)).then_some(bytes)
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
    pub journal_row: Option<(Position, Vec<u8>)>,
}

type StreamsAndBytes = (Vec<Stream>, Vec<u8>);

pub struct Store(Option<Database>);

impl Store {
    /// Reads an existing file without changing it, whatever its version or state.
    pub fn inspect(path: &Path) -> Result<Contents, StoreError> {
        let file = match std::fs::File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Contents::default()),
            file => file.and_then(Overlay::new).map_err(StoreError::Io)?,
        };
        guarded(|| {
            Self(Some(Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(file)?))
                .contents()
        })
    }

    pub fn open(path: &Path) -> Result<Self, StoreError> {
        guarded(|| Ok(Self(Some(Database::builder().set_cache_size(CACHE_BYTES).create(path)?))))
    }

    fn database(&self) -> Result<&Database, StoreError> {
        self.0.as_ref().ok_or_else(|| damaged("the file"))
    }

    fn contents(&self) -> Result<Contents, StoreError> {
        let read = self.database()?.begin_read()?;
        if read.list_tables()?.next().is_none() {
            return Ok(Contents::default());
        }
        match read.open_table(FORMAT)?.get(VERSION_KEY)?.map(|version| version.value()) {
            Some(FORMAT_VERSION) => {}
            Some(version) if version > FORMAT_VERSION => {
                return Err(StoreError::Newer(format!("format {version}")));
            }
            _ => return Err(damaged("the format version")),
        }
        let mut contents = Contents::default();
        for row in read.open_table(NOTES)?.iter()? {
            let (name, content) = row?;
            contents.notes.insert(
                name.value().into(),
                checked(content.value()).ok_or_else(|| damaged("a note"))?.to_vec(),
            );
        }
        for row in read.open_table(SERIES)?.iter()? {
            let (index, names) = row?;
            let follows = index.value() == contents.series.len() as u64;
            checked(names.value())
                .filter(|_| follows)
                .and_then(|names| decode_names(names, &mut contents.series))
                .ok_or_else(|| damaged("the list of tags"))?;
        }
        for row in read.open_table(HEADERS)?.iter()? {
            let (first, header) = row?;
            contents.segments.push(decode_header(first.value(), header.value())?.0);
        }
        for row in read.open_table(JOURNAL)?.iter()? {
            let (first, records) = row?;
            if contents.journal.last().is_none_or(|run| run.end() != first.value()) {
                contents.journal.push(Run::new(first.value()));
            }
            let run = contents.journal.last_mut();
            run.zip(checked(records.value()))
                .and_then(|(run, records)| run.extend(records))
                .ok_or_else(|| damaged("the journal"))?;
        }
        Ok(contents)
    }

    pub fn commit(&self, commit: &Commit<'_>, is_first: bool) -> Result<(), StoreError> {
        guarded(|| {
            let mut write = self.database()?.begin_write()?;
            // Without it, the first start after a crash reads the whole file.
            write.set_quick_repair(true);
            if is_first {
                write.open_table(FORMAT)?.insert(VERSION_KEY, FORMAT_VERSION)?;
            }
            let (first_index, names) = commit.new_series;
            if is_first || !names.is_empty() {
                let mut series = write.open_table(SERIES)?;
                for (row, names) in names.chunks(NAMES_PER_ROW).enumerate() {
                    series.insert(
                        (first_index + row * NAMES_PER_ROW) as u64,
                        &*with_checksum(&encode_names(names)),
                    )?;
                }
            }
            if is_first || !commit.new_segments.is_empty() || !commit.dropped_segments.is_empty() {
                let (mut headers, mut pieces) =
                    (write.open_table(HEADERS)?, write.open_table(PIECES)?);
                for info in commit.dropped_segments {
                    headers.remove(info.first)?;
                    for index in 0..info.body_len.div_ceil(PIECE_LEN) {
                        pieces.remove((info.first, index as u32))?;
                    }
                }
                for Segment { info, header, body } in commit.new_segments {
                    headers.insert(info.first, &*with_checksum(header))?;
                    for (index, piece) in (0..).zip(body.chunks(PIECE_LEN)) {
                        pieces.insert((info.first, index), piece)?;
                    }
                }
            }
            {
                let (mut journal, mut notes) =
                    (write.open_table(JOURNAL)?, write.open_table(NOTES)?);
                while journal
                    .first()?
                    .is_some_and(|(first, _)| first.value() < commit.journal_start)
                {
                    journal.pop_first()?;
                }
                if let Some((first, records)) = &commit.journal_row {
                    journal.insert(first, &*with_checksum(records))?;
                }
                for NoteChange { name, content } in &commit.notes {
                    match content {
                        Some(content) => notes.insert(name.as_str(), &*with_checksum(content))?,
                        None => notes.remove(name.as_str())?,
                    };
                }
            }
            Ok(write.commit()?)
        })
    }

    /// Reads the part of a segment's body that `choose` picks. None if the segment has been dropped meanwhile.
    /// Each call has a transaction of its own, since an open one keeps redb from reusing pages.
    pub fn read_segment(
        &self,
        first: Position,
        choose: impl FnOnce(&SegmentInfo, &[Stream]) -> Range<usize>,
    ) -> Result<Option<StreamsAndBytes>, StoreError> {
        guarded(|| {
            let read = self.database()?.begin_read()?;
            let headers = read.open_table(HEADERS)?;
            let Some(header) = headers.get(first)? else { return Ok(None) };
            let (info, streams) = decode_header(first, header.value())?;
            let (range, pieces) = (choose(&info, &streams), read.open_table(PIECES)?);
            let mut bytes = Vec::with_capacity(range.len());
            while bytes.len() < range.len() {
                let at = range.start + bytes.len();
                let piece = pieces
                    .get((first, (at / PIECE_LEN) as u32))?
                    .ok_or_else(|| damaged("a segment"))?;
                let rest = piece
                    .value()
                    .get(at % PIECE_LEN..)
                    .filter(|rest| !rest.is_empty())
                    .ok_or_else(|| damaged("a segment"))?;
                bytes.extend_from_slice(&rest[..rest.len().min(range.len() - bytes.len())]);
            }
            Ok(Some((streams, bytes)))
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
        // Closing writes, and so may stumble over damage too.
        let database = self.0.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
    }
}

fn decode_header(first: Position, row: &[u8]) -> Result<(SegmentInfo, Vec<Stream>), StoreError> {
    checked(row)
        .and_then(|header| segment::parse_header(first, header))
        .ok_or_else(|| damaged("a segment's header"))
}

fn encode_names(names: &[SeriesName]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for text in names.iter().flat_map(|name| [&name.device, &name.tag]) {
        codec::put_bytes(&mut bytes, text.as_bytes());
    }
    bytes
}

fn decode_names(bytes: &[u8], names: &mut Vec<SeriesName>) -> Option<()> {
    let mut cursor = Cursor(bytes);
    while !cursor.is_empty() {
        let (device, tag) = (cursor.text()?, cursor.text()?);
        let same_device =
            names.last().map(|last| last.device.clone()).filter(|last| **last == *device);
        names.push(SeriesName {
            device: same_device.unwrap_or_else(|| device.into()),
            tag: tag.into(),
        });
    }
    Some(())
}
