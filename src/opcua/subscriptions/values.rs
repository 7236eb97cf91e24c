//! The queue of an item that filters its values, or keeps more than one.

use opcua_types::{DataChangeTrigger, NumericRange};

use super::aggregation::Aggregation;
use super::fifo::{Budget, Fifo, Weighed};
use crate::opcua::datum::{Content, Datum};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChangeFilter {
    pub trigger: DataChangeTrigger,
    /// In the tag's own unit.
    pub deadband: Option<f64>,
}

impl ChangeFilter {
    pub const USUAL: Self = Self { trigger: DataChangeTrigger::StatusValue, deadband: None };
    const EVERYTHING: Self =
        Self { trigger: DataChangeTrigger::StatusValueTimestamp, deadband: None };

    pub fn passes_every_change(self) -> bool {
        self == Self::USUAL || self == Self::EVERYTHING
    }

    fn passes(self, last: &Datum, new: &Datum) -> bool {
        match (self.trigger, self.deadband, &last.content, &new.content) {
            _ if last.status != new.status => true,
            (DataChangeTrigger::Status, ..) => false,
            (_, Some(deadband), Content::Tag(last, _), Content::Tag(new, _)) => {
                last.differs_by_more_than(new, deadband)
            }
            (_, Some(deadband), Content::Other(last), Content::Other(new)) => {
                let numbers = last.as_f64().zip(new.as_f64());
                numbers.map_or(last != new, |(last, new)| (last - new).abs() > deadband)
            }
            (DataChangeTrigger::StatusValueTimestamp, ..) => last != new,
            _ => last.content != new.content,
        }
    }
}

impl Weighed for Datum {
    fn weight(&self) -> usize {
        Datum::weight(self)
    }
}

pub struct Values {
    pub queue: Fifo<Datum>,
    capacity: u16,
    discards_oldest: bool,
    pub filter: ChangeFilter,
    pub range: Option<Box<NumericRange>>,
    /// The last that was queued. Changes are measured against it.
    pub last: Option<Datum>,
    /// The newest change that came before the sampling interval was over.
    pub early: Option<Box<Datum>>,
    pub aggregation: Option<Box<Aggregation>>,
}

impl Values {
    pub fn new(range: NumericRange, budget: &Budget) -> Self {
        Self {
            queue: Fifo::new(budget),
            capacity: 1,
            discards_oldest: true,
            filter: ChangeFilter::USUAL,
            range: range.has_range().then(|| range.into()),
            last: None,
            early: None,
            aggregation: None,
        }
    }

    pub fn resize(&mut self, capacity: usize, discards_oldest: bool) {
        self.capacity = capacity as u16;
        self.discards_oldest = discards_oldest;
        if self.queue.len() > capacity {
            let queued: Vec<_> = std::iter::from_fn(|| self.queue.pop_oldest()).collect();
            queued.into_iter().for_each(|datum| self.push(datum, false));
        }
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.last = None;
        self.early = None;
    }

    /// Returns whether it passed the filter. `after_loss` says that changes before it were missed.
    pub fn offer(&mut self, datum: Datum, after_loss: bool) -> bool {
        let datum = match &self.range {
            Some(range) => datum.cut(range),
            None => datum,
        };
        let passes = self.last.as_ref().is_none_or(|last| self.filter.passes(last, &datum));
        if passes {
            self.last = Some(datum.clone());
            self.push(datum, after_loss);
        }
        passes
    }

    /// The newest value is never the one that is dropped.
    pub fn push(&mut self, mut datum: Datum, after_loss: bool) {
        let queue = &mut self.queue;
        let is_full =
            queue.len() >= self.capacity.into() || queue.is_over_budget() && !queue.is_empty();
        let mut is_flagged = after_loss;
        if is_full && self.discards_oldest {
            queue.pop_oldest();
            match queue.oldest_mut() {
                Some(next) => next.mark_overflow(),
                None => is_flagged = true,
            }
        } else if is_full {
            queue.pop_newest();
            is_flagged = true;
        }
        if is_flagged && self.capacity > 1 {
            datum.mark_overflow();
        }
        queue.push(datum);
    }
}
