//! One subscription: its items, when a message is due, and the messages that are not acknowledged.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use opcua_types::MonitoringMode;

use super::batch::Batch;
use super::fifo::{Budget, Fifo, Weighed};
use super::id_map::IdMap;
use super::index::{Timer, Timers};
use super::item::Item;
use super::{ItemId, Millis, Moment, SessionId, SubscriptionId};
use crate::opcua::limits;

const MAX_LIFETIME_MS: Millis = 3 * limits::SLOWEST_INTERVAL_MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub interval: Millis,
    pub keep_alive_count: u32,
    pub lifetime_count: u32,
    pub max_notifications: usize,
    pub priority: u8,
}

impl Timing {
    /// From what a client asks for.
    pub fn revised(interval: f64, keep_alive: u32, lifetime: u32, max: u32, priority: u8) -> Self {
        let interval = (interval.ceil() as Millis)
            .clamp(limits::FASTEST_PUBLISHING_MS, limits::SLOWEST_INTERVAL_MS);
        let keep_alive_count = keep_alive.clamp(1, (limits::SLOWEST_INTERVAL_MS / interval) as u32);
        Self {
            interval,
            keep_alive_count,
            lifetime_count: lifetime
                .clamp(3 * keep_alive_count, (MAX_LIFETIME_MS / interval) as u32),
            max_notifications: match max as usize {
                0 => limits::NOTIFICATIONS_PER_PUBLISH,
                max => max.min(limits::NOTIFICATIONS_PER_PUBLISH),
            },
            priority,
        }
    }
}

struct Kept {
    sequence_number: u32,
    message: Arc<[u8]>,
}

impl Weighed for Kept {
    fn weight(&self) -> usize {
        self.message.len()
    }
}

pub struct Subscription {
    pub id: SubscriptionId,
    pub session: SessionId,
    pub timing: Timing,
    pub is_publishing: bool,
    /// Its user has lost the right to read. It ends once its items have said so.
    pub is_denied: bool,
    pub next_tick: Millis,
    /// A message goes out as soon as a request is in hand.
    pub is_due: bool,
    /// When it was last served, counted in messages of the whole server.
    pub turn: u64,
    /// Since the last message. None before the first.
    silent_ticks: Option<u32>,
    /// In a row, without a request to answer.
    starved_ticks: u32,
    pub next_sequence_number: u32,
    kept: Fifo<Kept>,
    /// Until then, no new message overtakes those that are kept.
    pub waits_until: Millis,
    /// Its share of the room for items' queues.
    pub queued: Budget,
    pub items: IdMap<Item>,
    last_item_id: ItemId,
    /// The items with something to send, in the order of their turns.
    listed: VecDeque<ItemId>,
    /// Each is a triggering item, and an item that it releases.
    pub links: BTreeSet<(ItemId, ItemId)>,
}

impl Subscription {
    pub fn new(
        id: SubscriptionId,
        session: SessionId,
        timing: Timing,
        queued: &Budget,
        kept: &Budget,
    ) -> Self {
        Self {
            id,
            session,
            timing,
            is_publishing: true,
            is_denied: false,
            next_tick: 0,
            is_due: false,
            turn: 0,
            silent_ticks: None,
            starved_ticks: 0,
            next_sequence_number: 1,
            waits_until: 0,
            kept: Fifo::new(&kept.share()),
            queued: queued.share(),
            items: IdMap::default(),
            last_item_id: 0,
            listed: VecDeque::new(),
            links: BTreeSet::new(),
        }
    }

    pub fn reset_lifetime(&mut self) {
        self.starved_ticks = 0;
    }

    pub fn may_send(&self, now: Millis) -> bool {
        self.is_due && (self.waits_until <= now || self.kept.is_empty())
    }

    fn has_news(&self) -> bool {
        self.is_publishing && !self.listed.is_empty()
    }

    /// Returns whether it lives on.
    pub fn tick(&mut self, has_request: bool, now: Millis) -> bool {
        let interval = self.timing.interval;
        // Ticks keep their rhythm. Those that a busy moment has swallowed are not made up for.
        self.next_tick += (now.saturating_sub(self.next_tick) / interval + 1) * interval;
        self.starved_ticks = if has_request { 0 } else { self.starved_ticks + 1 };
        self.silent_ticks = self.silent_ticks.map(|ticks| ticks.saturating_add(1));
        let needs_keep_alive =
            self.silent_ticks.is_none_or(|ticks| ticks >= self.timing.keep_alive_count);
        self.is_due |= self.has_news() || needs_keep_alive;
        self.starved_ticks < self.timing.lifetime_count
    }

    pub fn add(&mut self, item: Item) -> ItemId {
        self.last_item_id = self.last_item_id.wrapping_add(1);
        while self.last_item_id == 0 || self.items.contains_key(&self.last_item_id) {
            self.last_item_id = self.last_item_id.wrapping_add(1);
        }
        self.items.insert(self.last_item_id, item);
        self.last_item_id
    }

    pub fn deny(&mut self, timers: &mut Timers) {
        self.is_denied = true;
        self.kept.clear();
        for id in self.items.keys().copied().collect::<Vec<_>>() {
            self.change_item(id, timers, Item::deny);
        }
        self.forget_idle_items();
        self.is_due = self.has_news();
    }

    /// After items were removed or switched off.
    pub fn forget_idle_items(&mut self) {
        let items = &mut self.items;
        self.links.retain(|(from, to)| items.contains_key(from) && items.contains_key(to));
        self.listed.retain(|id| {
            items.get_mut(id).is_some_and(|item| {
                item.is_listed = item.has_to_send();
                item.is_listed
            })
        });
    }

    /// The one way to change an item, which keeps its timer, its listing and its triggers right.
    /// `change` returns whether it has queued a notification. None if there is no such item.
    pub fn change_item(
        &mut self,
        id: ItemId,
        timers: &mut Timers,
        change: impl FnOnce(&mut Item) -> bool,
    ) -> Option<()> {
        let item = self.items.get_mut(&id)?;
        let timer_before = item.timer();
        let is_queued = change(item);
        timers.shift(Timer::of_item(self.id, id, item), timer_before, item.timer());
        list(&mut self.listed, id, item);
        if is_queued && !self.links.is_empty() {
            for &(_, linked) in self.links.range((id, 0)..=(id, ItemId::MAX)) {
                let Some(item) = self.items.get_mut(&linked) else { continue };
                item.is_triggered |= item.mode == MonitoringMode::Sampling && item.has_queued();
                list(&mut self.listed, linked, item);
            }
        }
        Some(())
    }

    /// The next message, and whether more is waiting.
    pub fn next_message(&mut self, max_bytes: usize, moment: Moment<'_>) -> (Arc<[u8]>, bool) {
        let mut batch = Batch::new(self.timing.max_notifications, max_bytes);
        while self.is_publishing
            && let Some(id) = self.listed.pop_front()
        {
            let Some(item) = self.items.get_mut(&id) else { continue };
            let count_before = batch.count();
            if item.has_to_send() {
                item.send(&mut batch, moment);
            }
            item.is_listed = item.has_to_send();
            if item.is_listed {
                // A busy item has had its turn, and one that got no room has not.
                match batch.count() > count_before {
                    true => self.listed.push_back(id),
                    false => self.listed.push_front(id),
                }
                break;
            }
        }
        self.is_due = self.has_news();
        self.silent_ticks = Some(0);
        self.reset_lifetime();

        let sequence_number = self.next_sequence_number;
        let is_keep_alive = batch.count() == 0;
        let message: Arc<[u8]> = batch.finish(sequence_number, moment.source.clock()).into();
        if !is_keep_alive {
            self.next_sequence_number = sequence_number.checked_add(1).unwrap_or(1);
            self.keep(Kept { sequence_number, message: message.clone() });
        }
        (message, self.is_due)
    }

    fn keep(&mut self, message: Kept) {
        self.kept.push(message);
        let mut bytes: usize = self.kept.iter().map(Kept::weight).sum();
        while (self.kept.len() > limits::KEPT_MESSAGES
            || bytes > limits::KEPT_BYTES_PER_SUBSCRIPTION
            || self.kept.is_over_budget())
            && let Some(dropped) = self.kept.pop_oldest()
        {
            bytes -= dropped.weight();
        }
    }

    pub fn available(&self) -> Vec<u32> {
        self.kept.iter().map(|kept| kept.sequence_number).collect()
    }

    pub fn kept(&self, sequence_number: u32) -> Option<Arc<[u8]>> {
        let found = self.kept.iter().find(|kept| kept.sequence_number == sequence_number);
        found.map(|kept| kept.message.clone())
    }

    /// Returns whether the message was kept.
    pub fn acknowledge(&mut self, sequence_number: u32) -> bool {
        let index = self.kept.iter().position(|kept| kept.sequence_number == sequence_number);
        index.and_then(|index| self.kept.remove(index)).is_some()
    }
}

fn list(listed: &mut VecDeque<ItemId>, id: ItemId, item: &mut Item) {
    if !item.is_listed && item.has_to_send() {
        item.is_listed = true;
        listed.push_back(id);
    }
}
