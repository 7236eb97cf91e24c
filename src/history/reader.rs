//! Reads the log in order, from wherever each record is kept.

use std::ops::Range;
use std::sync::Arc;

use super::run::Run;
use super::segment::{self, SegmentInfo, Stream};
use super::store::StoreError;
use super::{History, Position, Record};

/// Bounds what one batch decodes to.
const SAMPLES_PER_BATCH: usize = 4096;

#[derive(Debug, thiserror::Error)]
#[error("the history file cannot be read at the moment: {0}")]
pub struct Unavailable(String);

pub struct Reader {
    /// The next record to give.
    pub position: Position,
    current: Option<Arc<Run>>,
}

enum Next {
    Records(Vec<Record>),
    OnDisk(SegmentInfo),
}

impl Reader {
    pub fn new(position: Position) -> Self {
        Self { position, current: None }
    }

    /// The next records before `end`; none if there are none yet. What has been lost is passed over.
    /// Cancel-safe.
    pub async fn next_batch(
        &mut self,
        history: &Arc<History>,
        end: Position,
    ) -> Result<Vec<Record>, Unavailable> {
        loop {
            let info = match self.next_in_memory(history, end) {
                Next::Records(records) => return Ok(records),
                Next::OnDisk(info) => info,
            };
            let (history, segment_end) = (history.clone(), info.end);
            let loaded = tokio::task::spawn_blocking(move || history.load(&info)).await;
            match loaded.map_err(|error| Unavailable(error.to_string()))?? {
                Some(run) => self.current = Some(Arc::new(run)),
                None => self.position = segment_end,
            }
        }
    }

    fn next_in_memory(&mut self, history: &History, end: Position) -> Next {
        if self.position >= end {
            return Next::Records(Vec::new());
        }
        if let Some(run) = self.current.clone().filter(|run| self.position < run.end()) {
            return Next::Records(self.take(&run, end));
        }
        let log = history.log.lock();
        let later_segments =
            log.segments.range(log.segments.partition_point(|info| info.end <= self.position)..);
        if let Some(info) = later_segments.into_iter().find(|info| !info.is_damaged) {
            return Next::OnDisk(info.clone());
        }
        self.current = log.closed.iter().find(|run| self.position < run.end()).cloned();
        let run = self.current.clone();
        Next::Records(self.take(run.as_deref().unwrap_or(&log.open), end))
    }

    fn take(&mut self, run: &Run, end: Position) -> Vec<Record> {
        self.position = self.position.max(run.first.min(end));
        let (mut records, mut samples) = (Vec::new(), 0);
        for record in run.records_from(self.position).take_while(|record| record.position < end) {
            (self.position, samples) = (record.position + 1, samples + record.samples.len());
            records.push(record);
            if samples >= SAMPLES_PER_BATCH {
                break;
            }
        }
        records
    }
}

impl History {
    pub(super) fn load(&self, info: &SegmentInfo) -> Result<Option<Run>, Unavailable> {
        self.with_segment(
            info,
            |info, _| 0..info.body_len,
            |streams, body| segment::to_run(info, streams, body),
        )
    }

    /// None if the segment is gone or damaged; `decode` gives None for damage.
    pub(super) fn with_segment<T>(
        &self,
        info: &SegmentInfo,
        choose: impl FnOnce(&SegmentInfo, &[Stream]) -> Range<usize>,
        decode: impl FnOnce(&[Stream], &[u8]) -> Option<T>,
    ) -> Result<Option<T>, Unavailable> {
        let read = self.store.read().as_ref().map(|store| store.read_segment(info.first, choose));
        let decoded = match read.ok_or_else(|| Unavailable("it is not open".into()))? {
            Ok(None) => return Ok(None),
            Ok(Some((streams, bytes))) => decode(&streams, &bytes),
            Err(StoreError::Damaged(_)) => None,
            Err(error) => return Err(Unavailable(error.to_string())),
        };
        if decoded.is_none() {
            self.give_up_on(info.first);
        }
        Ok(decoded)
    }
}
