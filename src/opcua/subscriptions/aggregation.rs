//! An item with an aggregate filter: one value for each interval of the wall clock.

use super::{Millis, TagValue};
use crate::history::{InForce, Summarizer};
use crate::opcua::datum::Datum;
use crate::opcua::history::Calculation;
use crate::opcua::value::Kind;
use crate::tag::Sample;
use crate::time::Timestamp;

/// A change at the very end of an interval needs a moment to arrive.
const GRACE_MS: i64 = 50;
/// Further behind, the clock has been set, and the intervals in between never were.
const MAX_MISSED_INTERVALS: i64 = 100;

#[derive(Clone, Copy, Debug)]
pub struct AggregateFilter {
    pub calculation: Calculation,
    /// Intervals lie at whole multiples of their length from here.
    pub origin: Timestamp,
    pub interval: Millis,
}

impl AggregateFilter {
    pub fn first_start(&self, clock: Timestamp) -> Timestamp {
        Timestamp(clock.0 + (self.origin.0 - clock.0).rem_euclid(self.interval as i64))
    }
}

pub struct Aggregation {
    filter: AggregateFilter,
    summarizer: Summarizer,
    current: Option<Sample>,
    kind: Option<Kind>,
}

impl Aggregation {
    pub fn new(filter: AggregateFilter) -> Self {
        let summarizer = Summarizer::new(Timestamp::default(), InForce::default());
        Self { filter, summarizer, current: None, kind: None }
    }

    pub fn start(&mut self, value: &TagValue, clock: Timestamp) {
        self.current = Some(value.sample.clone());
        self.kind = value.kind;
        self.start_at(self.filter.first_start(clock));
    }

    fn start_at(&mut self, from: Timestamp) {
        let last_good = self.current.clone().filter(|sample| sample.reading.is_ok());
        self.summarizer = Summarizer::new(from, InForce { last: self.current.clone(), last_good });
    }

    fn end(&self) -> Timestamp {
        Timestamp(self.summarizer.from().0 + self.filter.interval as i64)
    }

    /// The values of the intervals that have ended by `time`.
    fn close(&mut self, time: Timestamp) -> Vec<Datum> {
        let behind = (time.0 - self.summarizer.from().0) / self.filter.interval as i64;
        if !(-1..=MAX_MISSED_INTERVALS).contains(&behind) {
            self.start_at(self.filter.first_start(time));
        }
        let mut values = Vec::new();
        while self.end() <= time {
            let summary = self.summarizer.close(self.end(), time);
            values.push(self.filter.calculation.of(&summary, self.kind, false));
        }
        values
    }

    pub fn add(&mut self, value: &TagValue) -> Vec<Datum> {
        let values = self.close(value.sample.time);
        let is_waiting_for_start = value.sample.time < self.summarizer.from();
        self.current = Some(value.sample.clone());
        self.kind = value.kind;
        match is_waiting_for_start {
            true => self.start_at(self.summarizer.from()),
            false => self.summarizer.add(&value.sample),
        }
        values
    }

    pub fn take_due(&mut self, clock: Timestamp) -> Vec<Datum> {
        self.close(Timestamp(clock.0 - GRACE_MS))
    }

    pub fn time_until_due(&self, clock: Timestamp) -> Millis {
        ((self.end().0 + GRACE_MS - clock.0).max(1) as Millis).min(self.filter.interval)
    }
}
