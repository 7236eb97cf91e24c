//! How far the log has come, as commits and the tail record it.

use std::time::Duration;

use super::codec::{self, Cursor};
use super::notes::{self, NoteChange, Notes};
use super::run::Run;
use super::{Log, Position, tail};
use crate::time::Timestamp;

/// What every commit records.
#[derive(Default)]
pub struct Progress {
    pub end: Position,
    pub acknowledged: Option<Position>,
    /// Milliseconds that the store has existed, on a clock that does not jump.
    pub age: u64,
    pub wall_clock: Timestamp,
}

impl Progress {
    pub fn of(log: &Log, age: Duration, wall_clock: Timestamp) -> Self {
        Self {
            end: log.open.end(),
            acknowledged: log.acknowledged,
            age: age.as_millis() as u64,
            wall_clock,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for number in [self.end, self.acknowledged.map_or(0, |position| position + 1), self.age] {
            codec::put_varint(&mut bytes, number);
        }
        codec::put_signed(&mut bytes, self.wall_clock.0);
        bytes
    }

    fn decode(cursor: &mut Cursor<'_>) -> Option<Self> {
        let (end, acknowledged, age) =
            (cursor.varint()?, cursor.varint()?.checked_sub(1), cursor.varint()?);
        Some(Self { end, acknowledged, age, wall_clock: Timestamp(cursor.signed()?) })
    }
}

/// One entry of the tail.
pub struct Entry<'a> {
    pub progress: Progress,
    pub notes: Vec<NoteChange>,
    pub records: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The notes follow the progress within its length, where version 0.1.0 skips them.
    pub fn encode(&self) -> Vec<u8> {
        let mut head = self.progress.encode();
        notes::encode(&mut head, &self.notes);
        let mut bytes = Vec::new();
        codec::put_bytes(&mut bytes, &head);
        bytes.extend(self.records);
        bytes
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        let mut head = Cursor(cursor.bytes()?);
        let progress = Progress::decode(&mut head)?;
        Some(Self { progress, notes: notes::decode(head)?, records: cursor.0 })
    }
}

/// Adds the tail's records and notes to those of the last commit, and returns the latest progress.
pub fn recover(
    tail: &[u8],
    commit: &[u8],
    journal: &mut Vec<Run>,
    notes: &mut Notes,
) -> Option<Progress> {
    let mut progress = Progress::decode(&mut Cursor(commit))?;
    for entry in tail::entries(tail, commit).map_while(Entry::decode) {
        let mut records = Run::new(progress.end);
        if records.extend(entry.records).is_none() || records.end() != entry.progress.end {
            break;
        }
        match journal.last_mut().filter(|run| run.end() == records.first) {
            Some(run) => _ = run.extend(entry.records),
            None => journal.extend((records.size() > 0).then_some(records)),
        }
        entry.notes.into_iter().for_each(|change| notes.change(change));
        progress = entry.progress;
    }
    Some(progress)
}
