//! Finds the items that a change, an event or a moment in time concerns, without looking at the others.

use std::collections::BTreeSet;

use super::item::{Item, Target};
use super::{ItemId, Millis, SessionId, SubscriptionId};
use crate::history::SeriesId;
use crate::opcua::limits;

/// At the same moment, items sample before their subscription ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Item(SubscriptionId, ItemId),
    CostlyItem(SubscriptionId, ItemId),
    Tick(SubscriptionId),
    /// A wait for Republish ends at that time.
    Wake(SessionId, Millis),
}

impl Timer {
    pub fn of_item(subscription: SubscriptionId, id: ItemId, item: &Item) -> Self {
        match &item.target {
            Target::Polled(attribute) if attribute.is_costly => Self::CostlyItem(subscription, id),
            _ => Self::Item(subscription, id),
        }
    }
}

/// Costly items are sampled in rounds of limited size, so that many of them slow only each other.
#[derive(Default)]
pub struct Timers {
    usual: BTreeSet<(Millis, Timer)>,
    costly: BTreeSet<(Millis, Timer)>,
    round_end: Millis,
    left_in_round: usize,
}

impl Timers {
    pub fn shift(&mut self, timer: Timer, from: Option<Millis>, to: Option<Millis>) {
        let timers = match timer {
            Timer::CostlyItem(..) => &mut self.costly,
            _ => &mut self.usual,
        };
        if from != to {
            from.map(|time| timers.remove(&(time, timer)));
            timers.extend(to.map(|time| (time, timer)));
        }
    }

    pub fn next(&self) -> Option<Millis> {
        let earliest = if self.left_in_round == 0 { self.round_end } else { 0 };
        let costly = self.costly.first().map(|(time, _)| earliest.max(*time));
        self.usual.first().map(|(time, _)| *time).into_iter().chain(costly).min()
    }

    /// It stays until it is shifted.
    pub fn first_due(&mut self, now: Millis) -> Option<Timer> {
        if self.round_end <= now {
            self.round_end = now + limits::COSTLY_ROUND_MS;
            self.left_in_round = limits::COSTLY_SAMPLES_PER_ROUND;
        }
        let due = |timers: &BTreeSet<(Millis, Timer)>| {
            timers.first().filter(|(time, _)| *time <= now).map(|(_, timer)| *timer)
        };
        let costly = due(&self.costly).filter(|_| self.left_in_round > 0);
        self.left_in_round -= usize::from(costly.is_some());
        costly.or_else(|| due(&self.usual))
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
        timers.shift(Timer::of_item(subscription, id, item), item.timer(), None);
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
