//! The engine's monitored items: the services for them, and the changes and events that reach them.

use std::sync::Arc;

use opcua_types::{MonitoringMode, NumericRange, StatusCode};

use super::id_map::IdMap;
use super::index::Timers;
use super::item::{Context, Item};
use super::subscription::Subscription;
use super::{
    Client, Engine, ItemId, Moment, Parameters, Revised, SessionId, SubscriptionId, TagValue,
    Target,
};
use crate::history::SeriesId;
use crate::opcua::events::Event;
use crate::opcua::limits;

const NO_SUCH_ITEM: StatusCode = StatusCode::BadMonitoredItemIdInvalid;

pub struct NewItem {
    pub target: Target,
    pub range: NumericRange,
    pub mode: MonitoringMode,
    pub parameters: Parameters,
}

/// The parts of the engine that a change of items needs, so that the index can be read meanwhile.
struct Items<'a> {
    clients: &'a IdMap<Client>,
    subscriptions: &'a mut IdMap<Subscription>,
    timers: &'a mut Timers,
}

impl Items<'_> {
    fn change(
        &mut self,
        id: SubscriptionId,
        item: ItemId,
        moment: Moment<'_>,
        change: impl FnOnce(&mut Item, Context<'_>) -> bool,
    ) -> Option<()> {
        let subscription = self.subscriptions.get_mut(&id)?;
        let budget = subscription.queued.clone();
        let context = Context {
            moment,
            user: &self.clients.get(&subscription.session)?.owner.user,
            publishing_interval: subscription.timing.interval,
            budget: &budget,
        };
        subscription.change_item(item, self.timers, |item| change(item, context))
    }
}

impl Engine {
    fn split(&mut self) -> (&super::Index, Items<'_>) {
        let Self { clients, subscriptions, timers, index, .. } = self;
        (index, Items { clients, subscriptions, timers })
    }

    pub(super) fn change_item(
        &mut self,
        id: SubscriptionId,
        item: ItemId,
        moment: Moment<'_>,
        change: impl FnOnce(&mut Item, Context<'_>) -> bool,
    ) -> Option<()> {
        self.split().1.change(id, item, moment, change)
    }

    pub fn create_item(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        new: NewItem,
        moment: Moment<'_>,
    ) -> Result<(ItemId, Revised), StatusCode> {
        let is_for_events = matches!(new.target, Target::Events(_));
        let is_server_full = self.index.item_count >= limits::ITEMS
            || is_for_events && self.index.listeners.len() >= limits::EVENT_ITEMS;
        let subscription = self.own(session, id)?;
        let item = Item::new(new.target.clone(), new.range, &subscription.queued);
        if is_server_full || subscription.items.len() >= limits::ITEMS_PER_SUBSCRIPTION {
            return Err(StatusCode::BadTooManyMonitoredItems);
        }
        let item_id = subscription.add(item);
        self.index.add(id, item_id, &new.target);
        let revised = self.modify_item(session, id, item_id, new.parameters, moment)?;
        self.change_item(id, item_id, moment, |item, context| item.set_mode(new.mode, context));
        Ok((item_id, revised))
    }

    pub fn target(&self, id: SubscriptionId, item: ItemId) -> Result<&Target, StatusCode> {
        let found = self.subscriptions.get(&id).and_then(|found| found.items.get(&item));
        found.map(|item| &item.target).ok_or(NO_SUCH_ITEM)
    }

    pub fn modify_item(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        item: ItemId,
        parameters: Parameters,
        moment: Moment<'_>,
    ) -> Result<Revised, StatusCode> {
        self.check_own(session, id)?;
        let mut revised = None;
        self.change_item(id, item, moment, |item, context| {
            revised = Some(item.configure(parameters, context));
            false
        });
        revised.ok_or(NO_SUCH_ITEM)
    }

    pub fn set_mode(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        items: &[ItemId],
        mode: MonitoringMode,
        moment: Moment<'_>,
    ) -> Result<Vec<StatusCode>, StatusCode> {
        self.check_own(session, id)?;
        let set = |&item: &ItemId| {
            status(self.change_item(id, item, moment, |item, context| item.set_mode(mode, context)))
        };
        let results = items.iter().map(set).collect();
        self.own(session, id)?.forget_idle_items();
        Ok(results)
    }

    pub fn delete_items(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        items: &[ItemId],
    ) -> Result<Vec<StatusCode>, StatusCode> {
        self.check_own(session, id)?;
        let delete = |item_id: &ItemId| {
            let item =
                self.subscriptions.get_mut(&id).and_then(|found| found.items.remove(item_id));
            status(item.map(|item| self.index.remove(id, *item_id, &item, &mut self.timers)))
        };
        let results = items.iter().map(delete).collect();
        self.own(session, id)?.forget_idle_items();
        Ok(results)
    }

    /// Returns the results for `to_add` and for `to_remove`. Links are removed first.
    pub fn set_triggering(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        trigger: ItemId,
        to_add: &[ItemId],
        to_remove: &[ItemId],
    ) -> Result<[Vec<StatusCode>; 2], StatusCode> {
        let others = self.subscriptions.values().filter(|other| other.id != id);
        let room =
            limits::TRIGGER_LINKS.saturating_sub(others.map(|other| other.links.len()).sum());
        let Subscription { items, links, .. } = self.own(session, id)?;
        items.get(&trigger).ok_or(NO_SUCH_ITEM)?;
        let remove = |&item: &ItemId| status(links.remove(&(trigger, item)).then_some(()));
        let removed = to_remove.iter().map(remove).collect();
        let add = |&item: &ItemId| match links.len() {
            count if count >= room => StatusCode::BadTooManyOperations,
            _ => status(items.get(&item).map(|_| _ = links.insert((trigger, item)))),
        };
        Ok([to_add.iter().map(add).collect(), removed])
    }

    /// Each item's id and the client's handle for it.
    pub fn handles(&self, id: SubscriptionId) -> Vec<(ItemId, u32)> {
        let items = self.subscriptions.get(&id).into_iter().flat_map(|found| &found.items);
        let mut handles: Vec<_> = items.map(|(id, item)| (*id, item.handle)).collect();
        handles.sort_unstable();
        handles
    }

    pub fn resend(&mut self, session: SessionId, id: SubscriptionId) -> Result<(), StatusCode> {
        self.check_own(session, id)?;
        for (item, _) in self.handles(id) {
            let subscription = self.subscriptions.get_mut(&id);
            subscription.and_then(|found| found.change_item(item, &mut self.timers, Item::resend));
        }
        Ok(())
    }

    pub fn is_watching_tags(&self) -> bool {
        !self.index.watchers.is_empty()
    }

    /// `value` is asked only if the tag is watched.
    pub fn take_change(
        &mut self,
        series: SeriesId,
        value: impl Fn() -> TagValue,
        moment: Moment<'_>,
    ) {
        let (index, mut items) = self.split();
        let mut known = None;
        for watcher in index.watchers_of(series) {
            let value = &*known.get_or_insert_with(&value);
            let take = |item: &mut Item, context: Context<'_>| item.take_change(value, context);
            items.change(watcher.subscription, watcher.item, moment, take);
        }
    }

    /// After a reload, tags can be gone or unread without a change that says so.
    pub fn take_reload(&mut self, moment: Moment<'_>) {
        self.catch_up(false, moment);
    }

    /// Changes were missed, so every item looks at its tag.
    pub fn take_loss_of_changes(&mut self, moment: Moment<'_>) {
        self.catch_up(true, moment);
    }

    fn catch_up(&mut self, after_loss: bool, moment: Moment<'_>) {
        let (index, mut items) = self.split();
        for watcher in &index.watchers {
            let value = moment.source.tag(watcher.series);
            if after_loss || value.version == 0 {
                let take = |item: &mut Item, context: Context<'_>| {
                    item.catch_up(&value, after_loss, context)
                };
                items.change(watcher.subscription, watcher.item, moment, take);
            }
        }
    }

    pub fn take_event(&mut self, event: Event, moment: Moment<'_>) {
        let events = [Arc::new(event)];
        let (index, mut items) = self.split();
        for &(id, item) in &index.listeners {
            items.change(id, item, moment, |item, context| item.take_events(&events, context));
        }
    }

    /// Gives `events` to one item of a subscription, or to all that listen.
    pub fn refresh(
        &mut self,
        id: SubscriptionId,
        only_item: Option<ItemId>,
        events: &[Arc<Event>],
        moment: Moment<'_>,
    ) -> Result<(), StatusCode> {
        let (index, mut items) = self.split();
        if only_item.is_some_and(|item| !index.listeners.contains(&(id, item))) {
            return Err(NO_SUCH_ITEM);
        }
        let (first, last) = only_item.map_or((0, ItemId::MAX), |item| (item, item));
        for &(_, item) in index.listeners.range((id, first)..=(id, last)) {
            items.change(id, item, moment, |item, context| item.take_events(events, context));
        }
        Ok(())
    }
}

fn status(done: Option<()>) -> StatusCode {
    done.map_or(NO_SUCH_ITEM, |()| StatusCode::Good)
}
