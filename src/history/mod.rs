//! The history log: every reported sample and every event, in order. It is also MQTT's only queue.
//!
//! Invariants
//! - A record is one scan's changes, or one event. Records are numbered by `Position`, which alone gives their order;
//!   the wall clock may jump. Numbers may be missing where data was lost, and are not reused while their data exists.
//! - Appending never waits for the disk. New records collect in the open run, in memory, where readers see them at once.
//! - The writer thread copies the open run and changed notes to the tail file, or to the journal when anything else needs a commit.
//!   A full run is closed and becomes a segment, in which the records are regrouped by tag so that one tag
//!   can be read without the others.
//! - Every record is in a segment or in a run, and segments are older than runs. Retention drops whole segments.
//! - Whatever drops data counts it in the `ledger`.
//! - Values carry their own type, so a tag keeps its `series` when its type changes.
//!
//! `docs/storage-format.md` gives the file format.

mod checksum;
mod codec;
mod disk;
mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod last_samples;
mod ledger;
mod notes;
mod opening;
mod overlay;
mod progress;
mod query;
mod reader;
mod rebuild;
mod report;
mod retention;
mod run;
mod salvage;
mod segment;
mod series;
mod store;
mod summary;
mod tail;
mod thread;
mod timeline;
mod writer;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::tag::{Reading, Value};
use crate::time::Timestamp;
use file::HistoryFile;
use ledger::Ledger;
use notes::Notes;
use run::Run;
use segment::SegmentInfo;

pub use ledger::Loss;
pub use notes::NoteChange;
pub use query::{Mark, Page, Query};
pub use reader::Reader;
pub use report::{Figures, Report};
pub use series::{SeriesName, SeriesNames};
pub use store::FILE_NAME;
pub use summary::{Extreme, InForce, Summarizer, Summary};
pub use thread::WriterThread;
pub use writer::Writer;

pub type Position = u64;
pub type SeriesId = u32;

/// Events are stored as the texts of this series, which has the first group to itself.
pub const EVENTS: SeriesId = 0;
pub const REMOVED_TAG: &str = "the tag was removed from the configuration";
const FIRST_TAG_SERIES: SeriesId = codec::GROUP_SIZE;
/// Turning a run into a segment takes several times its size in memory.
const LARGEST_RUN: u64 = 512 << 10;
/// What waits in memory while the disk fails or lags. Past it, the oldest run is lost.
const MAX_UNSTORED_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_size: u64,
    pub max_age: Duration,
    pub commit_interval: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_size: 1 << 30,
            max_age: Duration::from_secs(30 * 86_400),
            commit_interval: Duration::from_millis(900),
        }
    }
}

impl Limits {
    fn run_bytes(&self) -> usize {
        (self.max_size / 32).min(LARGEST_RUN) as usize
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub position: Position,
    pub time: Timestamp,
    /// All of one device, by series number.
    pub samples: Vec<(SeriesId, Reading)>,
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Usage {
    pub stored_bytes: u64,
    pub max_bytes: u64,
    pub oldest: Option<Timestamp>,
    /// Scans and events that the MQTT broker has not acknowledged.
    pub backlog: Option<u64>,
    /// The ledger's total.
    pub lost_samples: u64,
    /// Why nothing is being stored, if so.
    pub problem: Option<String>,
}

#[derive(Default)]
struct Log {
    limits: Limits,
    segments: VecDeque<SegmentInfo>,
    closed: VecDeque<Arc<Run>>,
    open: Run,
    series: SeriesNames,
    acknowledged: Option<Position>,
    has_consumer: bool,
    notes: Notes,
    ledger: Ledger,
    /// Of the last record.
    last_time: Option<Timestamp>,
    /// Data was lost, so history may lack the value of a steady tag.
    needs_fresh_samples: bool,
    /// Where the last run that was dropped from memory ended.
    dropped_to: Option<Position>,
    /// What a reader has found wrong with the file, for the writer to deal with.
    damage: Option<String>,
    problem: Option<String>,
    stopping: bool,
}

impl Log {
    fn start(&self) -> Position {
        let in_memory = self.closed.front().map_or(self.open.first, |run| run.first);
        self.segments.front().map_or(in_memory, |segment| segment.first)
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.closed.iter().map(|run| &**run).chain([&self.open])
    }

    fn holds(&self, position: Position) -> bool {
        self.segments.iter().any(|info| info.positions().contains(&position))
            || self.runs().any(|run| (run.first..run.end()).contains(&position))
    }

    /// Records from here on are nowhere but in the log.
    fn only_copy_from(&self) -> Position {
        self.acknowledged.filter(|_| self.has_consumer).unwrap_or(0)
    }

    fn close_run(&mut self) {
        let next = Run::new(self.open.end());
        self.closed.push_back(Arc::new(std::mem::replace(&mut self.open, next)));
        let reason =
            "the disk does not take the history, and the oldest data waiting for it was dropped";
        self.drop_waiting_runs(MAX_UNSTORED_BYTES, reason);
    }

    fn drop_waiting_runs(&mut self, max_bytes: usize, reason: &str) {
        while self.closed.iter().map(|run| run.size()).sum::<usize>() > max_bytes
            && let Some(run) = self.closed.pop_front()
        {
            let from = self.only_copy_from().max(run.first);
            self.lose(reason, from..run.end(), run.samples_from(from));
            if self.dropped_to.replace(run.end()) != Some(run.first) {
                self.note_gap(Mark(run.time_range().unwrap_or_default().0, run.first), None);
            }
        }
    }

    /// Counts the samples of records that the broker will not get.
    fn lose(&mut self, reason: &str, positions: Range<Position>, samples: u64) {
        let own_events = self.ledger.events_in(&positions);
        self.ledger.announce_again(|position| positions.contains(&position));
        self.ledger.record(reason, Some(samples.saturating_sub(own_events)));
    }
}

#[derive(Default)]
pub struct History {
    log: Mutex<Log>,
    file: HistoryFile,
    /// Keeps two callers from announcing the same loss.
    announcing: Mutex<()>,
    wake_writer: Condvar,
    appended: Notify,
}

impl History {
    pub fn append<'a>(
        &self,
        time: Timestamp,
        samples: impl Iterator<Item = (SeriesId, &'a Reading)>,
    ) -> Position {
        let record = codec::encode_record(time, samples.collect());
        let mut log = self.log.lock();
        let position = log.open.end();
        log.open.push(time, &record);
        log.last_time = Some(time);
        if log.open.size() >= log.limits.run_bytes() {
            log.close_run();
            self.wake_writer.notify_one();
        }
        drop(log);
        self.appended.notify_one();
        position
    }

    pub fn append_event(&self, time: Timestamp, json: &str) -> Position {
        self.append(time, [(EVENTS, &Ok(Value::text(json)))].into_iter())
    }

    /// Wakes the log's one consumer when there may be something new.
    pub async fn appended(&self) {
        self.appended.notified().await;
    }

    /// The position that the next record will get.
    pub fn end(&self) -> Position {
        self.log.lock().open.end()
    }

    /// Says whether MQTT is on. When it is on for the first time, it starts with what is appended from now on.
    pub fn set_consumer(&self, has_consumer: bool) {
        let mut log = self.log.lock();
        log.has_consumer = has_consumer;
        if has_consumer && log.acknowledged.is_none() {
            log.acknowledged = Some(log.open.end());
        }
    }

    /// The first position that the consumer has not delivered.
    pub fn acknowledged(&self) -> Position {
        let log = self.log.lock();
        log.acknowledged.unwrap_or(log.open.end()).max(log.start())
    }

    pub fn acknowledge(&self, up_to: Position) {
        let mut log = self.log.lock();
        log.acknowledged = log.acknowledged.max(Some(up_to));
    }

    /// A small piece of state that is stored with the samples.
    pub fn note(&self, name: &str) -> Option<Vec<u8>> {
        self.log.lock().notes.get(name).cloned()
    }

    pub fn notes_starting_with(&self, prefix: &str) -> BTreeMap<String, Vec<u8>> {
        let log = self.log.lock();
        log.notes.starting_with(prefix).map(|(name, note)| (name.clone(), note.clone())).collect()
    }

    pub fn set_note(&self, name: &str, content: Vec<u8>) {
        self.change_notes(vec![NoteChange { name: name.into(), content: Some(content) }]);
    }

    /// After a crash, either all of these changes are there, or none.
    pub fn change_notes(&self, changes: Vec<NoteChange>) {
        let mut log = self.log.lock();
        changes.into_iter().for_each(|change| log.notes.change(change));
    }

    pub fn set_limits(&self, limits: Limits) {
        self.log.lock().limits = limits;
    }

    pub fn usage(&self) -> Usage {
        let acknowledged = self.acknowledged();
        let log = self.log.lock();
        let in_memory = log.runs().filter_map(Run::time_range);
        Usage {
            stored_bytes: log.segments.iter().map(|segment| segment.disk_bytes).sum::<u64>()
                + last_samples::stored_bytes(&log.notes)
                + log.open.size() as u64,
            max_bytes: log.limits.max_size,
            oldest: log
                .segments
                .iter()
                .map(|segment| segment.times.0)
                .chain(in_memory.map(|times| times.0))
                .min(),
            backlog: log.has_consumer.then(|| log.open.end().saturating_sub(acknowledged)),
            lost_samples: log.ledger.total(),
            problem: log.problem.clone(),
        }
    }
}

#[cfg(test)]
mod tests;
