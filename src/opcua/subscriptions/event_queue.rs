//! The queue of an item that listens for events. A loss is itself told as an event.

use std::sync::Arc;

use super::batch::Batch;
use super::fifo::{Budget, Fifo, Weighed};
use crate::opcua::events::{Event, EventFilter};
use crate::time::Timestamp;

impl Weighed for Arc<Event> {
    fn weight(&self) -> usize {
        400
    }
}

pub struct Events {
    pub filter: Arc<EventFilter>,
    queue: Fifo<Arc<Event>>,
    capacity: usize,
    /// Room beyond the capacity, so that a refresh arrives whole.
    allowance: usize,
    discards_oldest: bool,
    /// When the first loss happened that the client has not been told of.
    overflowed: Option<Timestamp>,
}

impl Events {
    pub fn new(filter: Arc<EventFilter>, budget: &Budget) -> Self {
        let queue = Fifo::new(budget);
        Self { filter, queue, capacity: 1, allowance: 0, discards_oldest: true, overflowed: None }
    }

    pub fn resize(&mut self, capacity: usize, discards_oldest: bool, clock: Timestamp) {
        self.capacity = capacity;
        self.discards_oldest = discards_oldest;
        while self.queue.len() > capacity + self.allowance {
            self.drop_one(clock);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.overflowed.is_none()
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.overflowed = None;
    }

    pub fn make_room_for_refresh(&mut self, events: usize) {
        self.allowance = events;
    }

    fn drop_one(&mut self, clock: Timestamp) {
        let dropped = match self.discards_oldest {
            true => self.queue.pop_oldest(),
            false => self.queue.pop_newest(),
        };
        self.overflowed = self.overflowed.or(dropped.map(|_| clock));
    }

    /// Returns whether it passed the filter.
    pub fn offer(&mut self, event: &Arc<Event>, clock: Timestamp) -> bool {
        if !event.passes_any_filter() && !self.filter.passes(event) {
            return false;
        }
        if self.queue.len() >= self.capacity + self.allowance || self.queue.is_over_budget() {
            self.drop_one(clock);
        }
        self.queue.push(event.clone());
        true
    }

    pub fn send(&mut self, handle: u32, batch: &mut Batch) {
        loop {
            // The notice stands where the events are missing.
            let lost = self.overflowed.filter(|_| self.discards_oldest || self.queue.is_empty());
            let fields = match (lost, self.queue.front()) {
                (Some(time), _) => self.filter.select(&Event::overflow(time)),
                (None, Some(event)) => self.filter.select(event),
                (None, None) => return self.allowance = 0,
            };
            if !batch.add_event(handle, &fields) {
                return;
            }
            match lost {
                Some(_) => self.overflowed = None,
                None => drop(self.queue.pop_oldest()),
            }
        }
    }
}
