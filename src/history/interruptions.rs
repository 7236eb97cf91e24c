//! Where one run of the gateway ended. After a crash no bad sample marks that, and a summary must
//! not let the last values hold while nobody was reading them.

use super::History;
use crate::time::Timestamp;

/// Times, in 8 little-endian bytes each.
const NOTE: &str = "interruptions";
const MAX_KEPT: usize = 1000;

impl History {
    /// Is called at a start, before anything is appended. It is not known for how long the last
    /// run went on after its last record, so it counts as ended there.
    pub fn note_interruption(&self) {
        let log = self.log.lock();
        let in_memory = log.closed.iter().map(|run| &**run).chain([&log.open]);
        let newest = in_memory.filter_map(|run| run.time_range()).next_back();
        let newest = newest.or(log.segments.back().map(|segment| segment.times));
        drop(log);
        let Some((_, last)) = newest else { return };
        let mut times = self.interruptions();
        times.push(Timestamp(last.0.saturating_add(1)));
        times.sort_unstable();
        times.dedup();
        let kept = &times[times.len().saturating_sub(MAX_KEPT)..];
        self.set_note(NOTE, kept.iter().flat_map(|time| time.0.to_le_bytes()).collect());
    }

    /// The earliest first.
    pub(super) fn interruptions(&self) -> Vec<Timestamp> {
        let note = self.note(NOTE).unwrap_or_default();
        note.as_chunks().0.iter().map(|bytes| Timestamp(i64::from_le_bytes(*bytes))).collect()
    }
}
