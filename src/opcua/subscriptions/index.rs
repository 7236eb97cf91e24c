//! Finds the items that a change, an event or a moment in time concerns, without looking at the others.

use std::collections::BTreeSet;

use super::item::{Item, Target};
use super::{ItemId, Millis, SessionId, SubscriptionId};
use crate::history::SeriesId;

/// At the same moment, items sample before their subscription ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Item(SubscriptionId, ItemId),
    Tick(SubscriptionId),
    /// A wait for Republish ends at that time.
    Wake(SessionId, Millis),
}

#[derive(Default)]
pub struct Timers(BTreeSet<(Millis, Timer)>);

impl Timers {
    pub fn shift(&mut self, timer: Timer, from: Option<Millis>, to: Option<Millis>) {
        if from != to {
            from.map(|time| self.0.remove(&(time, timer)));
            self.0.extend(to.map(|time| (time, timer)));
        }
    }

    pub fn next(&self) -> Option<Millis> {
        self.0.first().map(|(time, _)| *time)
    }

    /// It stays until it is shifted.
    pub fn first_due(&self, now: Millis) -> Option<Timer> {
        self.0.first().filter(|(time, _)| *time <= now).map(|(_, timer)| *timer)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Watcher {
    pub series: SeriesId,
    pub subscription: SubscriptionId,
    pub item: ItemId,
}

#[derive(Default)]
pub struct Index {
    pub watchers: BTreeSet<Watcher>,
    /// The items for events.
    pub listeners: BTreeSet<(SubscriptionId, ItemId)>,
    pub item_count: usize,
}

impl Index {
    pub fn add(&mut self, subscription: SubscriptionId, item: ItemId, target: &Target) {
        self.item_count += 1;
        match *target {
            Target::Tag(series) => self.watchers.insert(Watcher { series, subscription, item }),
            Target::Events(_) => self.listeners.insert((subscription, item)),
            Target::Polled(_) => false,
        };
    }

    pub fn remove(
        &mut self,
        subscription: SubscriptionId,
        id: ItemId,
        item: &Item,
        timers: &mut Timers,
    ) {
        self.item_count -= 1;
        timers.shift(Timer::Item(subscription, id), item.timer(), None);
        match item.target {
            Target::Tag(series) => {
                self.watchers.remove(&Watcher { series, subscription, item: id })
            }
            Target::Events(_) => self.listeners.remove(&(subscription, id)),
            Target::Polled(_) => false,
        };
    }

    pub fn watchers_of(&self, series: SeriesId) -> impl Iterator<Item = &Watcher> {
        let first = Watcher { series, subscription: 0, item: 0 };
        self.watchers.range(first..).take_while(move |watcher| watcher.series == series)
    }
}
