//! A device with its live values and its status.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use super::values::{Live, LockedValues, Values};
use super::{LineHandle, Plant};
use crate::config::DeviceConfig;
use crate::driver::{Fault, Mode};
use crate::history::SeriesId;
use crate::tag::{Sample, Tag};
use crate::time::Timestamp;

pub type Catalog = BTreeMap<Arc<str>, Arc<Device>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// Until the first attempt has ended.
    #[default]
    Connecting,
    Online,
    Offline,
    Programming,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Online => "online",
            Self::Offline => "offline",
            Self::Programming => "programming",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counters {
    pub sent: u64,
    pub answered: u64,
    pub timed_out: u64,
    pub damaged: u64,
    pub retried: u64,
    pub connects: u64,
    pub scans: u64,
    pub scans_failed: u64,
}

impl Counters {
    pub fn count<T>(&mut self, exchange: &Result<T, Fault>) {
        self.sent += 1;
        match exchange {
            Ok(_) => self.answered += 1,
            Err(Fault::Damaged(_) | Fault::Silent { garbled: true }) => self.damaged += 1,
            Err(_) => self.timed_out += 1,
        }
    }

    pub fn named(&self) -> [(&'static str, u64); 8] {
        [
            ("sent", self.sent),
            ("answered", self.answered),
            ("timed_out", self.timed_out),
            ("damaged", self.damaged),
            ("retried", self.retried),
            ("connects", self.connects),
            ("scans", self.scans),
            ("scans_failed", self.scans_failed),
        ]
    }
}

impl std::ops::AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.sent += other.sent;
        self.answered += other.answered;
        self.timed_out += other.timed_out;
        self.damaged += other.damaged;
        self.retried += other.retried;
        self.connects += other.connects;
        self.scans += other.scans;
        self.scans_failed += other.scans_failed;
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct BlockStatus {
    pub range: Arc<str>,
    pub scan: String,
    pub tags: usize,
    /// The reason, while the block is demoted.
    pub demoted: Option<String>,
    pub period_ms: Option<f64>,
    /// How long its values stay good without a read.
    pub max_age_ms: Option<f64>,
    pub counters: Counters,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    pub state: State,
    pub reason: Option<String>,
    pub identity: Option<String>,
    pub mode: Option<Mode>,
    pub warning: Option<&'static str>,
    pub counters: Counters,
    pub blocks: Vec<BlockStatus>,
}

pub struct Device {
    pub config: Arc<DeviceConfig>,
    /// Each tag's number in the history log.
    pub series: Vec<SeriesId>,
    pub line: LineHandle,
    pub has_alarm_rules: bool,
    /// Tag indexes, sorted by name.
    by_name: Vec<u32>,
    values: Mutex<Values>,
    status: Mutex<Status>,
}

impl Device {
    pub fn new(config: Arc<DeviceConfig>, series: Vec<SeriesId>, line: LineHandle) -> Self {
        let mut by_name: Vec<u32> = (0..config.tags.len() as u32).collect();
        by_name.sort_unstable_by_key(|&tag| &config.tags[tag as usize].name);
        let values = Mutex::new(Values::new(&config));
        let has_alarm_rules = config.tags.iter().any(|tag| tag.details.alarm.is_some());
        Self { config, series, line, has_alarm_rules, by_name, values, status: Mutex::default() }
    }

    /// Retires `old`, and carries over what is still true, so that a reload shows no gap.
    pub fn succeed(&self, old: &Device) {
        let mut old_values = old.values.lock();
        old_values.is_retired = true;
        if !self.config.connects_like(&old.config) {
            return;
        }
        *self.status.lock() = old.status();
        let mut values = self.values.lock();
        for (index, tag) in (0..).zip(&self.config.tags) {
            if let Some(old_index) = old.find(&tag.name).filter(|&index| old.tag(index) == tag) {
                values.inherit(index, &old_values, old_index);
            }
        }
    }

    pub fn retire(&self) {
        self.values.lock().is_retired = true;
    }

    pub fn is_retired(&self) -> bool {
        self.values.lock().is_retired
    }

    pub fn name(&self) -> &Arc<str> {
        &self.config.name
    }

    pub fn tag(&self, index: u32) -> &Tag {
        &self.config.tags[index as usize]
    }

    pub fn find(&self, name: &str) -> Option<u32> {
        self.names_from(name).first().copied().filter(|&index| *self.tag(index).name == *name)
    }

    /// The tags in the order of their names, from the first that is not before `name`.
    pub fn names_from(&self, name: &str) -> &[u32] {
        &self.by_name[self.by_name.partition_point(|&index| *self.tag(index).name < *name)..]
    }

    pub fn sample(&self, index: u32) -> Sample {
        self.live(index).sample
    }

    pub fn live(&self, index: u32) -> Live {
        self.values.lock().live[index as usize].clone()
    }

    pub fn live_with_last_read(&self, index: u32) -> (Live, Option<Timestamp>) {
        let values = self.values.lock();
        (values.live[index as usize].clone(), values.last_read(index))
    }

    pub fn bad_tags(&self) -> usize {
        let values = self.values.lock();
        let is_bad = |&index: &u32| values.live[index as usize].sample.reading.is_err();
        self.config.readable_tags().filter(is_bad).count()
    }

    /// Whether all values have expired since this was last asked, slow blocks' too.
    pub fn take_need_for_full_scan(&self) -> bool {
        std::mem::take(&mut self.values.lock().needs_full_scan)
    }

    /// Whether every tag has been asked for a new sample since this was last asked.
    pub fn take_need_for_new_samples(&self) -> bool {
        std::mem::take(&mut self.values.lock().needs_new_samples)
    }

    pub(super) fn lock_values<'a>(self: &'a Arc<Self>, plant: &'a Plant) -> LockedValues<'a> {
        LockedValues { plant, device: self, values: self.values.lock() }
    }

    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    /// Also the way to look at part of the status without copying the blocks.
    pub fn update_status<T>(&self, change: impl FnOnce(&mut Status) -> T) -> T {
        change(&mut self.status.lock())
    }

    pub fn state(&self) -> State {
        self.status.lock().state
    }

    /// Why the device cannot be reached now, if that is known.
    pub fn unavailable_reason(&self) -> Option<String> {
        self.status.lock().reason.clone()
    }
}
