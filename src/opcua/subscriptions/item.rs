//! A monitored item. It never stays on an old value: a change that comes early waits, and is not dropped.
//!
//! Each method that takes something in returns whether a notification was queued.

use std::sync::Arc;

use opcua_types::{MonitoringMode, NodeId, NumericRange, StatusCode, TimestampsToReturn};

use super::aggregation::{AggregateFilter, Aggregation};
use super::batch::Batch;
use super::event_queue::Events;
use super::fifo::Budget;
use super::values::{ChangeFilter, Values};
use super::{Millis, Moment, TagValue};
use crate::history::SeriesId;
use crate::opcua::datum::Datum;
use crate::opcua::events::{Event, EventFilter, Notifier};
use crate::opcua::limits;
use crate::opcua::session::User;

#[derive(Clone, Debug, PartialEq)]
pub struct Attribute {
    pub node: NodeId,
    pub id: u32,
    pub fastest: Millis,
    /// Its value takes long to make, as that of an alarm's field does.
    pub is_costly: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// A tag's value, whose changes are pushed.
    Tag(SeriesId),
    Polled(Box<Attribute>),
    Events(Box<Notifier>),
}

#[derive(Clone)]
pub enum Filter {
    Change(ChangeFilter),
    Aggregate(AggregateFilter),
    Events(Arc<EventFilter>),
}

/// As the client asks for them.
#[derive(Clone)]
pub struct Parameters {
    pub handle: u32,
    pub sampling_interval: f64,
    pub queue_size: u32,
    pub discards_oldest: bool,
    pub timestamps: TimestampsToReturn,
    pub filter: Filter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revised {
    pub sampling_interval: Millis,
    pub queue_size: usize,
}

enum Queue {
    /// A queue of one, without a filter. The value is taken from the tag when it is sent.
    Newest {
        is_due: bool,
        sent_status: StatusCode,
    },
    Values(Box<Values>),
    Events(Box<Events>),
    /// Its user has lost the right to read, and it has only that left to say.
    Denied {
        is_due: bool,
    },
}

pub struct Item {
    pub target: Target,
    queue: Queue,
    /// Of the last value of the tag that it has dealt with.
    version: u64,
    /// The end of the sampling interval.
    next_sample: Millis,
    interval: u32,
    pub handle: u32,
    pub mode: MonitoringMode,
    timestamps: TimestampsToReturn,
    /// Something is to be done at `next_sample`.
    is_timed: bool,
    /// A trigger has released its queue, although it only samples.
    pub is_triggered: bool,
    /// It is in its subscription's list of items with something to send.
    pub is_listed: bool,
}

/// What an item needs of its surroundings.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub moment: Moment<'a>,
    pub user: &'a User,
    pub publishing_interval: Millis,
    pub budget: &'a Budget,
}

impl Item {
    /// It is disabled, and needs `configure`.
    pub fn new(target: Target, range: NumericRange, budget: &Budget) -> Self {
        let queue = match range {
            NumericRange::None => Queue::Newest { is_due: false, sent_status: StatusCode::Good },
            range => Queue::Values(Values::new(range, budget).into()),
        };
        Self {
            target,
            queue,
            version: 0,
            next_sample: 0,
            interval: 0,
            handle: 0,
            mode: MonitoringMode::Disabled,
            timestamps: TimestampsToReturn::Both,
            is_timed: false,
            is_triggered: false,
            is_listed: false,
        }
    }

    pub fn timer(&self) -> Option<Millis> {
        self.is_timed.then_some(self.next_sample)
    }

    pub fn has_queued(&self) -> bool {
        match &self.queue {
            Queue::Newest { is_due, .. } | Queue::Denied { is_due } => *is_due,
            Queue::Values(values) => !values.queue.is_empty(),
            Queue::Events(events) => !events.is_empty(),
        }
    }

    pub fn has_to_send(&self) -> bool {
        (self.mode == MonitoringMode::Reporting || self.is_triggered) && self.has_queued()
    }

    fn revise(&self, asked: &Parameters, publishing_interval: Millis) -> Revised {
        let interval = match asked.sampling_interval {
            interval if interval >= 0.0 => interval.ceil() as Millis,
            _ => publishing_interval,
        };
        let interval = interval.min(limits::SLOWEST_INTERVAL_MS);
        let size = asked.queue_size as usize;
        let values = size.clamp(1, limits::QUEUE_LENGTH);
        let (sampling_interval, queue_size) = match (&self.target, &asked.filter) {
            (Target::Events(_), _) if size == 0 => (0, limits::USUAL_EVENT_QUEUE),
            (Target::Events(_), _) => {
                (0, size.clamp(limits::SHORTEST_EVENT_QUEUE, limits::LONGEST_EVENT_QUEUE))
            }
            (_, Filter::Aggregate(_)) => (0, values),
            (Target::Polled(attribute), _) => (interval.max(attribute.fastest), values),
            (Target::Tag(_), _) => (interval, values),
        };
        Revised { sampling_interval, queue_size }
    }

    /// What is queued stays, as far as the new size allows.
    pub fn configure(&mut self, asked: Parameters, context: Context<'_>) -> Revised {
        let revised = self.revise(&asked, context.publishing_interval);
        let Revised { sampling_interval, queue_size } = revised;
        self.handle = asked.handle;
        self.timestamps = asked.timestamps;
        self.interval = sampling_interval as u32;
        self.next_sample = self.next_sample.min(context.moment.now + sampling_interval);
        let (filter, aggregation) = match asked.filter {
            Filter::Events(filter) => {
                if !matches!(self.queue, Queue::Events(_)) {
                    self.queue = Queue::Events(Events::new(filter.clone(), context.budget).into());
                }
                if let Queue::Events(events) = &mut self.queue {
                    events.filter = filter;
                    events.resize(queue_size, asked.discards_oldest, context.moment.source.clock());
                }
                return revised;
            }
            Filter::Change(filter) => (filter, None),
            Filter::Aggregate(filter) => {
                (ChangeFilter::USUAL, Some(Aggregation::new(filter).into()))
            }
        };
        let is_plain = queue_size == 1 && filter.passes_every_change() && aggregation.is_none();
        if !is_plain || !matches!(self.target, Target::Tag(_)) {
            self.keep_copies(context);
        }
        if let Queue::Values(values) = &mut self.queue {
            values.resize(queue_size, asked.discards_oldest);
            let has_new_filter = std::mem::replace(&mut values.filter, filter) != filter;
            let was_aggregate = std::mem::replace(&mut values.aggregation, aggregation).is_some();
            if (was_aggregate || values.aggregation.is_some()) && self.is_enabled() {
                self.start(context);
            } else if has_new_filter && self.is_enabled() {
                self.offer_again(context);
            }
        }
        revised
    }

    /// A value that the old filter has held back may pass the new one, and the tag may never change again.
    fn offer_again(&mut self, context: Context<'_>) {
        let (Queue::Values(values), Target::Tag(series)) = (&mut self.queue, &self.target) else {
            return;
        };
        let current = context.moment.source.tag(*series);
        // Otherwise a change is on its way, and will meet the new filter.
        if current.version == self.version && values.early.is_none() {
            values.offer(current.datum(), false);
        }
    }

    /// Changes from taking the value when it is sent to queueing it.
    fn keep_copies(&mut self, context: Context<'_>) {
        let Queue::Newest { is_due, .. } = self.queue else { return };
        let mut values = Values::new(NumericRange::None, context.budget);
        if let (Target::Tag(series), true) = (&self.target, self.is_enabled()) {
            let current = context.moment.source.tag(*series);
            let is_sent = !is_due && current.version == self.version;
            self.version = current.version;
            values.offer(current.datum(), false);
            if is_sent {
                values.queue.clear();
            }
        }
        self.queue = Queue::Values(values.into());
    }

    fn is_enabled(&self) -> bool {
        self.mode != MonitoringMode::Disabled
    }

    pub fn set_mode(&mut self, mode: MonitoringMode, context: Context<'_>) -> bool {
        let was_enabled = self.is_enabled();
        self.mode = mode;
        if self.is_enabled() {
            return !was_enabled && self.start(context);
        }
        self.is_timed = false;
        self.is_triggered = false;
        match &mut self.queue {
            Queue::Newest { is_due, .. } | Queue::Denied { is_due } => *is_due = false,
            Queue::Values(values) => values.clear(),
            Queue::Events(events) => events.clear(),
        }
        false
    }

    /// Queues the present value, whatever the filter says.
    fn start(&mut self, context: Context<'_>) -> bool {
        let Moment { now, source } = context.moment;
        self.next_sample = now + Millis::from(self.interval);
        self.is_timed = matches!(self.target, Target::Polled(_));
        match (&mut self.queue, &self.target) {
            (Queue::Newest { is_due, .. }, _) => *is_due = true,
            (Queue::Values(values), Target::Tag(series)) => {
                let current = source.tag(*series);
                self.version = current.version;
                (values.last, values.early) = (None, None);
                if let Some(aggregation) = &mut values.aggregation {
                    aggregation.start(&current, source.clock());
                    self.next_sample = now + aggregation.time_until_due(source.clock());
                    self.is_timed = true;
                    return false;
                }
                values.offer(current.datum(), false);
            }
            (Queue::Values(values), Target::Polled(attribute)) => {
                values.last = None;
                values.offer(source.poll(attribute, context.user), false);
            }
            _ => return false,
        }
        true
    }

    /// Drops what is queued. The client is told, or it would go on showing the last value as good.
    pub fn deny(&mut self) -> bool {
        self.queue = Queue::Denied { is_due: !matches!(self.target, Target::Events(_)) };
        self.is_timed = false;
        false
    }

    /// Repeats the last value, unless one is queued.
    pub fn resend(&mut self) -> bool {
        if self.mode != MonitoringMode::Reporting || self.has_queued() {
            return false;
        }
        match &mut self.queue {
            Queue::Newest { is_due, .. } => *is_due = true,
            Queue::Values(values) => {
                values.last.clone().into_iter().for_each(|last| values.push(last, false))
            }
            Queue::Events(_) | Queue::Denied { .. } => {}
        }
        self.has_queued()
    }

    /// A change of the tag. One that it has seen already is passed over.
    pub fn take_change(&mut self, value: &TagValue, context: Context<'_>) -> bool {
        value.version > self.version && self.take(value, false, context)
    }

    /// Looks at the tag itself, since a change of it may not have come as one.
    pub fn catch_up(&mut self, value: &TagValue, after_loss: bool, context: Context<'_>) -> bool {
        (value.version != self.version || value.version == 0)
            && self.take(value, after_loss, context)
    }

    fn take(&mut self, value: &TagValue, after_loss: bool, context: Context<'_>) -> bool {
        if !self.is_enabled() {
            return false;
        }
        let now = context.moment.now;
        let interval = Millis::from(self.interval);
        let is_early = now < self.next_sample;
        let is_queued = match &mut self.queue {
            Queue::Newest { is_due: true, .. } => return true,
            Queue::Newest { sent_status, .. }
                if sent_status.is_bad() && *sent_status == value.status() =>
            {
                return false;
            }
            // If publishing is slower than sampling, it keeps the values far enough apart.
            Queue::Newest { .. } if is_early && interval > context.publishing_interval => {
                self.is_timed = true;
                return false;
            }
            Queue::Newest { is_due, .. } => {
                *is_due = true;
                true
            }
            Queue::Values(values) => {
                self.version = value.version;
                if let Some(aggregation) = &mut values.aggregation {
                    let ended = aggregation.add(value);
                    return queue_aggregates(values, ended);
                }
                if is_early {
                    values.early = Some(value.datum().into());
                    self.is_timed = true;
                    return false;
                }
                // Its timer is overdue, and the change that waited for it comes first.
                let waited = values.early.take().is_some_and(|early| values.offer(*early, false));
                if waited && interval > 0 {
                    values.early = Some(value.datum().into());
                    self.next_sample = now + interval;
                    return true;
                }
                values.offer(value.datum(), after_loss) || waited
            }
            Queue::Events(_) | Queue::Denied { .. } => return false,
        };
        self.is_timed = false;
        if is_queued {
            self.next_sample = now + interval;
        }
        is_queued
    }

    pub fn on_timer(&mut self, context: Context<'_>) -> bool {
        let Moment { now, source } = context.moment;
        self.is_timed = false;
        match (&mut self.queue, &self.target) {
            (Queue::Newest { .. }, Target::Tag(series)) => {
                self.catch_up(&source.tag(*series), false, context)
            }
            (Queue::Values(values), Target::Polled(attribute)) => {
                self.next_sample = now + Millis::from(self.interval);
                self.is_timed = true;
                values.offer(source.poll(attribute, context.user), false)
            }
            (Queue::Values(values), _) => {
                if let Some(aggregation) = &mut values.aggregation {
                    let ended = aggregation.take_due(source.clock());
                    self.next_sample = now + aggregation.time_until_due(source.clock());
                    self.is_timed = true;
                    return queue_aggregates(values, ended);
                }
                let is_queued =
                    values.early.take().is_some_and(|early| values.offer(*early, false));
                if is_queued {
                    self.next_sample = now + Millis::from(self.interval);
                }
                is_queued
            }
            _ => false,
        }
    }

    /// `events` come together, as a refresh, if there are several.
    pub fn take_events(&mut self, events: &[Arc<Event>], context: Context<'_>) -> bool {
        let is_enabled = self.is_enabled();
        let (Queue::Events(queue), Target::Events(notifier), true) =
            (&mut self.queue, &self.target, is_enabled)
        else {
            return false;
        };
        if events.len() > 1 {
            queue.make_room_for_refresh(events.len());
        }
        let clock = context.moment.source.clock();
        let heard = events.iter().filter(|event| notifier.hears(event));
        heard.filter(|event| queue.offer(event, clock)).count() > 0
    }

    /// Moves as much as fits into the batch.
    pub fn send(&mut self, batch: &mut Batch, moment: Moment<'_>) {
        match (&mut self.queue, &self.target) {
            (Queue::Newest { is_due, sent_status }, Target::Tag(series)) => {
                let current = moment.source.tag(*series);
                if batch.add_value(self.handle, &current.datum(), self.timestamps) {
                    *is_due = false;
                    *sent_status = current.status();
                    self.version = current.version;
                }
            }
            (Queue::Newest { is_due, .. }, _) => *is_due = false,
            (Queue::Denied { is_due }, _) => {
                let denied = Datum::bad(StatusCode::BadUserAccessDenied, moment.source.clock());
                *is_due = !batch.add_value(self.handle, &denied, self.timestamps);
            }
            (Queue::Values(values), _) => {
                while let Some(datum) = values.queue.front()
                    && batch.add_value(self.handle, datum, self.timestamps)
                {
                    values.queue.pop_oldest();
                }
            }
            (Queue::Events(events), _) => events.send(self.handle, batch),
        }
        self.is_triggered &= self.has_queued();
    }
}

fn queue_aggregates(values: &mut Values, ended: Vec<Datum>) -> bool {
    let is_queued = !ended.is_empty();
    for datum in ended {
        values.last = Some(datum.clone());
        values.push(datum, false);
    }
    is_queued
}
