//! How far the log has come, as commits and the tail record it.

use std::time::Duration;

use super::codec::{self, Cursor};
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

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        let (end, acknowledged, age) =
            (cursor.varint()?, cursor.varint()?.checked_sub(1), cursor.varint()?);
        Some(Self { end, acknowledged, age, wall_clock: Timestamp(cursor.signed()?) })
    }
}

/// Adds the tail's records to the journal's, and returns the latest progress. An entry is a progress and records.
pub fn recover(tail: &[u8], note: &[u8], journal: &mut Vec<Run>) -> Option<Progress> {
    let mut progress = Progress::decode(note)?;
    for entry in tail::entries(tail, note) {
        let mut cursor = Cursor(entry);
        let later = cursor.bytes().and_then(Progress::decode);
        let mut records = Run::new(progress.end);
        let Some(later) =
            later.filter(|later| records.extend(cursor.0).is_some() && records.end() == later.end)
        else {
            break;
        };
        match journal.last_mut().filter(|run| run.end() == records.first) {
            Some(run) => _ = run.extend(cursor.0),
            None => journal.extend((records.size() > 0).then_some(records)),
        }
        progress = later;
    }
    Some(progress)
}
