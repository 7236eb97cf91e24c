//! A device's live values, and the only ways to change them.
//!
//! Each change is stored, logged and passed to the listeners under one lock, so that all of them see
//! the same order, although a line and `Expiry` both make changes.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::MutexGuard;
use tokio::time::Instant;

use super::age::{Deadlines, Expired, Overdue, Read};
use super::{Changes, Device, Plant};
use crate::config::DeviceConfig;
use crate::history::Position;
use crate::tag::{Bad, Cause, Reading, Sample, Tag, Value};
use crate::time::Timestamp;

/// A tag's last reported sample, and where that stands in the history log.
#[derive(Clone)]
pub struct Live {
    pub sample: Sample,
    pub position: Position,
}

impl Live {
    #[inline]
    fn set(&mut self, time: Timestamp, reading: &Reading, position: Position) {
        self.position = position;
        self.sample.time = time;
        // Moving a whole reading takes several times as long as moving its number.
        match (&mut self.sample.reading, reading) {
            (Ok(Value::Int(old)), Ok(Value::Int(new))) => *old = *new,
            (Ok(Value::F32(old)), Ok(Value::F32(new))) => *old = *new,
            (old, new) => *old = new.clone(),
        }
    }
}

pub(super) struct Values {
    pub live: Vec<Live>,
    deadlines: Deadlines,
    /// All values have expired at once, and the line has not been told yet.
    pub needs_full_scan: bool,
    /// Tags whose next reading is news even if it is the same.
    due: HashSet<u32>,
    /// Tags have become due, and the line has not been told yet.
    pub needs_new_samples: bool,
    /// A reload has replaced the device, and its line may not report any more.
    pub is_retired: bool,
}

impl Values {
    pub fn new(config: &DeviceConfig) -> Self {
        let time = Timestamp::now();
        let write_only = Bad::new(Cause::WriteOnly, "the tag is write-only");
        let initial = |tag: &Tag| {
            let bad = if tag.access.readable() { Bad::waiting() } else { write_only.clone() };
            Live { sample: Sample { time, reading: Err(bad) }, position: 0 }
        };
        Self {
            live: config.tags.iter().map(initial).collect(),
            deadlines: Deadlines::new(config.tags.len()),
            needs_full_scan: false,
            due: HashSet::new(),
            needs_new_samples: false,
            is_retired: false,
        }
    }

    pub fn inherit(&mut self, tag: u32, old: &Self, old_tag: u32) {
        self.live[tag as usize] = old.live[old_tag as usize].clone();
        self.deadlines.inherit(tag, &old.deadlines, old_tag);
        self.due.extend(old.due.contains(&old_tag).then_some(tag));
    }

    /// None while the tag is bad.
    pub fn last_read(&self, tag: u32) -> Option<Timestamp> {
        let Sample { time, reading } = &self.live[tag as usize].sample;
        let ago = |read: Instant| Timestamp(Timestamp::now().0 - read.elapsed().as_millis() as i64);
        let read = self.deadlines.last_read(tag).map_or(*time, ago);
        reading.is_ok().then_some(read.max(*time))
    }

    fn reading(&self, tag: u32) -> &Reading {
        &self.live[tag as usize].sample.reading
    }

    /// Whether what the tag shows was made from the PLC's memory, and so can be out of date.
    fn shows_memory(&self, tag: u32) -> bool {
        self.reading(tag).as_ref().err().is_none_or(|bad| bad.cause == Cause::BadData)
    }
}

pub(super) struct LockedValues<'a> {
    pub plant: &'a Plant,
    pub device: &'a Arc<Device>,
    pub values: MutexGuard<'a, Values>,
}

impl LockedValues<'_> {
    pub fn take_read(&mut self, read: Read, decode: impl FnOnce(bool) -> Vec<(u32, Reading)>) {
        let now = Instant::now();
        let is_too_old = read.deadline().is_some_and(|deadline| deadline <= now);
        let renewal = if is_too_old { Read { max_age: None, ..read } } else { read };
        let is_in_force = self.values.deadlines.renew(renewal, now, self.device.line.write_time());
        let mut readings = decode(is_in_force && !is_too_old && self.values.due.is_empty());
        if let Some(max_age) = read.max_age.filter(|_| is_too_old) {
            let bad = Overdue { max_age, is_due_to_writes: false }.bad();
            let good = readings.iter_mut().filter(|(_, reading)| reading.is_ok());
            good.for_each(|(_, reading)| *reading = Err(bad.clone()));
        }
        for &(tag, _) in &readings {
            self.values.deadlines.assign(tag, read.group);
        }
        let is_news = |(tag, new): &(u32, Reading)| {
            self.device.tag(*tag).is_news(self.values.reading(*tag), new)
                || self.values.due.contains(tag)
        };
        if !readings.iter().all(is_news) {
            readings.retain(is_news);
        }
        self.store(readings);
    }

    /// A fault still holds, so it is logged again at once. A value waits for its next read.
    pub fn sample_again(&mut self) {
        let now = Timestamp::now();
        let mut faults = Vec::new();
        for tag in 0..self.values.live.len() as u32 {
            let reading = self.values.reading(tag);
            let cause = reading.as_ref().err().map(|bad| bad.cause);
            if self.values.shows_memory(tag) {
                self.values.due.insert(tag);
            } else if matches!(cause, Some(Cause::Waiting | Cause::WriteOnly)) {
                // These are never logged.
                self.values.live[tag as usize].sample.time = now;
            } else {
                faults.push((tag, reading.clone()));
            }
        }
        self.values.needs_new_samples = true;
        self.store(faults);
    }

    /// A deadband does not apply, or the value from before the write would stay.
    pub fn take_read_back(&mut self, mut readings: Vec<(u32, Reading)>) {
        readings.retain(|(tag, new)| {
            self.values.shows_memory(*tag) && self.values.reading(*tag) != new
        });
        self.store(readings);
    }

    pub fn make_bad(&mut self, tags: impl Iterator<Item = u32>, bad: &Arc<Bad>) {
        let is_news = |&tag: &u32| self.values.reading(tag).as_ref().err() != Some(bad);
        let readings = tags.filter(is_news).map(|tag| (tag, Err(bad.clone()))).collect();
        self.store(readings);
    }

    pub fn make_all_bad(&mut self, bad: &Arc<Bad>) {
        self.values.deadlines.clear();
        let device = self.device;
        self.make_bad(device.config.readable_tags(), bad);
    }

    /// Returns the limit that passed without a read, if that has just made every value bad.
    pub fn expire(&mut self, now: Instant) -> Option<Overdue> {
        let write_time = self.device.line.write_time();
        let (mut tags, silence) = match self.values.deadlines.take_expired(now, write_time)? {
            Expired::Tags(tags) => (tags, None),
            Expired::Device(silence) => {
                self.values.needs_full_scan = true;
                let tags = self.device.config.readable_tags().map(|tag| (tag, silence));
                (tags.collect(), Some(silence))
            }
        };
        // A tag that is bad already keeps its more exact reason.
        tags.retain(|&(tag, _)| self.values.shows_memory(tag));
        let mut readings = Vec::with_capacity(tags.len());
        for same_limit in tags.chunk_by(|a, b| a.1 == b.1) {
            let bad = same_limit[0].1.bad();
            readings.extend(same_limit.iter().map(|&(tag, _)| (tag, Err(bad.clone()))));
        }
        self.store(readings);
        silence.filter(|_| !tags.is_empty())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.values.deadlines.next()
    }

    fn store(&mut self, readings: Vec<(u32, Reading)>) {
        if readings.is_empty() || self.values.is_retired {
            return;
        }
        let time = Timestamp::now();
        let series = &self.device.series;
        let records = readings.iter().map(|(tag, reading)| (series[*tag as usize], reading));
        let position = self.plant.history.append(time, records);
        for (tag, reading) in &readings {
            self.values.live[*tag as usize].set(time, reading, position);
        }
        if !self.values.due.is_empty() {
            readings.iter().for_each(|(tag, _)| _ = self.values.due.remove(tag));
            if self.values.due.is_empty() {
                self.values.due.shrink_to_fit();
            }
        }
        if self.device.has_alarm_rules || self.plant.demand.has_copies() {
            let changes = Changes { device: self.device.clone(), time, position, readings };
            let _ = self.plant.changes.send(Arc::new(changes));
        }
    }
}
