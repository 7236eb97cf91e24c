//! Subscriptions: a client gets its own items' values, each in order, and is told of every loss.
//!
//! The engine is handed the time and the values, and touches nothing. This file has the subscriptions'
//! lives, `monitoring.rs` their items, and `publishing.rs` the way out.

mod aggregation;
mod batch;
mod event_queue;
mod fifo;
mod id_map;
mod index;
mod item;
mod monitoring;
mod publishing;
mod subscription;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeSet, VecDeque};

use opcua_types::StatusCode;

use super::datum::Datum;
use super::limits;
use super::session::User;
use super::value::{self, Kind};
use crate::history::SeriesId;
use crate::tag::Sample;
use crate::time::Timestamp;
use fifo::Budget;
use id_map::IdMap;
use index::{Index, Timer, Timers};
use subscription::Subscription;

pub use aggregation::AggregateFilter;
pub use item::{Attribute, Filter, Parameters, Revised, Target};
pub use monitoring::NewItem;
pub use publishing::{PublishRequest, Published};
pub use subscription::Timing;
pub use values::ChangeFilter;

/// On a clock that does not jump.
pub type Millis = u64;
pub type SessionId = u32;
pub type SubscriptionId = u32;
pub type ItemId = u32;

#[derive(Clone, Debug)]
pub struct TagValue {
    pub sample: Sample,
    /// None if the tag has been removed.
    pub kind: Option<Kind>,
    /// Rises with each change. It is 0 for a state that has come with no change: removed, or not read yet.
    pub version: u64,
}

impl TagValue {
    fn status(&self) -> StatusCode {
        self.kind.map_or(StatusCode::BadNodeIdUnknown, |_| value::status(&self.sample.reading))
    }

    fn datum(&self) -> Datum {
        match self.kind {
            Some(kind) => Datum::of_sample(&self.sample, kind),
            None => Datum::bad(self.status(), self.sample.time),
        }
    }
}

/// The world, as the engine sees it.
pub trait Source {
    fn clock(&self) -> Timestamp;
    fn tag(&self, series: SeriesId) -> TagValue;
    fn poll(&self, attribute: &Attribute, user: &User) -> Datum;
}

#[derive(Clone, Copy)]
pub struct Moment<'a> {
    pub now: Millis,
    pub source: &'a dyn Source,
}

/// Whose subscriptions they are.
#[derive(Clone, Debug)]
pub struct Owner {
    pub user: User,
    /// The application's URI, if a certificate vouches for it.
    pub application: Option<String>,
}

impl Owner {
    fn may_take_over(&self, other: &Self) -> bool {
        let is_same_application =
            self.application.is_some() && self.application == other.application;
        self.user.is_same_as(&other.user) && (!self.user.is_anonymous() || is_same_application)
    }
}

/// What has become of a subscription that a session has lost.
struct Notice {
    subscription: SubscriptionId,
    sequence_number: u32,
    status: StatusCode,
}

/// A session, as far as its subscriptions go.
struct Client {
    owner: Owner,
    subscriptions: BTreeSet<SubscriptionId>,
    requests: VecDeque<PublishRequest>,
    notices: VecDeque<Notice>,
    /// When the session ended. Its subscriptions live on, so that a new one can take them over.
    left: Option<Millis>,
}

pub struct Engine {
    clients: IdMap<Client>,
    subscriptions: IdMap<Subscription>,
    last_id: SubscriptionId,
    last_turn: u64,
    index: Index,
    timers: Timers,
    queued: Budget,
    kept: Budget,
    woken: BTreeSet<SessionId>,
}

impl Engine {
    /// `first_id` must be random, or an id from before a restart would name another client's subscription.
    pub fn new(first_id: SubscriptionId) -> Self {
        Self {
            clients: IdMap::default(),
            subscriptions: IdMap::default(),
            last_id: first_id,
            last_turn: 0,
            index: Index::default(),
            timers: Timers::default(),
            queued: Budget::new(limits::QUEUED_BYTES),
            kept: Budget::new(limits::KEPT_BYTES),
            woken: BTreeSet::new(),
        }
    }

    /// The sessions for which `publish` may have something new.
    pub fn take_woken(&mut self) -> BTreeSet<SessionId> {
        std::mem::take(&mut self.woken)
    }

    /// When `advance` has something to do.
    pub fn next_due(&self) -> Option<Millis> {
        self.timers.next()
    }

    pub fn is_empty(&self) -> bool {
        self.subscriptions.is_empty()
    }

    pub fn knows(&self, session: SessionId) -> bool {
        self.clients.contains_key(&session)
    }

    /// At each activation of a session.
    pub fn set_owner(&mut self, session: SessionId, owner: Owner) {
        let client = Client {
            owner: owner.clone(),
            subscriptions: BTreeSet::new(),
            requests: VecDeque::new(),
            notices: VecDeque::new(),
            left: None,
        };
        self.clients.entry(session).or_insert(client).owner = owner;
    }

    pub fn end_session(&mut self, session: SessionId, deletes_subscriptions: bool, now: Millis) {
        let Some(client) = self.clients.get_mut(&session) else { return };
        client.left = Some(now);
        if deletes_subscriptions || client.subscriptions.is_empty() {
            return self.forget(session);
        }
        let left = self.clients.iter().filter_map(|(id, client)| Some((client.left?, *id)));
        let left: BTreeSet<_> = left.collect();
        if let Some(&(_, oldest)) = left.first().filter(|_| left.len() > limits::SESSIONS) {
            self.forget(oldest);
        }
    }

    fn forget(&mut self, session: SessionId) {
        let subscriptions = self.clients.remove(&session).map(|client| client.subscriptions);
        subscriptions.into_iter().flatten().for_each(|id| self.remove(id, None));
    }

    /// Ends the subscriptions of those who may no longer read.
    pub fn revoke(&mut self, has_lost_rights: impl Fn(&User) -> bool) {
        let clients = self.clients.values().filter(|client| has_lost_rights(&client.owner.user));
        let lost: Vec<_> = clients.flat_map(|client| &client.subscriptions).copied().collect();
        for id in lost {
            if let Some(subscription) = self.subscriptions.get_mut(&id).filter(|it| !it.is_denied) {
                subscription.deny(&mut self.timers);
                self.woken.insert(subscription.session);
                self.remove_if_denied(id);
            }
        }
    }

    fn remove_if_denied(&mut self, id: SubscriptionId) {
        if self.subscriptions.get(&id).is_some_and(|it| it.is_denied && !it.is_due) {
            self.remove(id, Some(StatusCode::BadUserAccessDenied));
        }
    }

    pub fn create(
        &mut self,
        session: SessionId,
        timing: Timing,
        is_publishing: bool,
        now: Millis,
    ) -> Result<SubscriptionId, StatusCode> {
        let client = self.clients.get_mut(&session).ok_or(StatusCode::BadSessionIdInvalid)?;
        if client.subscriptions.len() >= limits::SUBSCRIPTIONS_PER_SESSION {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        self.last_id = self.last_id.wrapping_add(1);
        while self.last_id == 0 || self.subscriptions.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        let id = self.last_id;
        let mut subscription = Subscription::new(id, session, timing, &self.queued, &self.kept);
        subscription.is_publishing = is_publishing;
        subscription.next_tick = now + timing.interval;
        self.timers.shift(Timer::Tick(id), None, Some(subscription.next_tick));
        self.subscriptions.insert(id, subscription);
        client.subscriptions.insert(id);
        Ok(id)
    }

    /// Any service that names a subscription also shows that its client is alive.
    fn own(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
    ) -> Result<&mut Subscription, StatusCode> {
        let found = self
            .subscriptions
            .get_mut(&id)
            .filter(|found| found.session == session && !found.is_denied);
        let found = found.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        found.reset_lifetime();
        Ok(found)
    }

    pub fn exists(&self, id: SubscriptionId) -> bool {
        self.subscriptions.contains_key(&id)
    }

    pub fn check_own(&mut self, session: SessionId, id: SubscriptionId) -> Result<(), StatusCode> {
        self.own(session, id).map(|_| ())
    }

    pub fn modify(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        timing: Timing,
        now: Millis,
    ) -> Result<(), StatusCode> {
        let subscription = self.own(session, id)?;
        let before = subscription.next_tick;
        let after = before.min(now + timing.interval);
        subscription.timing = timing;
        subscription.next_tick = after;
        self.timers.shift(Timer::Tick(id), Some(before), Some(after));
        Ok(())
    }

    pub fn set_publishing(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        is_publishing: bool,
    ) -> Result<(), StatusCode> {
        self.own(session, id).map(|subscription| subscription.is_publishing = is_publishing)
    }

    pub fn delete(&mut self, session: SessionId, id: SubscriptionId) -> Result<(), StatusCode> {
        self.check_own(session, id).map(|()| self.remove(id, None))
    }

    /// Returns the sequence numbers of the messages that can be sent again.
    pub fn transfer(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        resends_values: bool,
    ) -> Result<Vec<u32>, StatusCode> {
        let subscription = self
            .subscriptions
            .get(&id)
            .filter(|it| !it.is_denied)
            .ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        let (old_session, sequence_number) =
            (subscription.session, subscription.next_sequence_number);
        if old_session != session {
            let both = self.clients.get(&session).zip(self.clients.get(&old_session));
            let (new, old) = both.ok_or(StatusCode::BadSessionIdInvalid)?;
            if !new.owner.may_take_over(&old.owner) {
                return Err(StatusCode::BadUserAccessDenied);
            }
            if new.subscriptions.len() >= limits::SUBSCRIPTIONS_PER_SESSION {
                return Err(StatusCode::BadTooManySubscriptions);
            }
            let status = StatusCode::GoodSubscriptionTransferred;
            self.take_from(
                old_session,
                id,
                Some(Notice { subscription: id, sequence_number, status }),
            );
            self.clients.entry(session).and_modify(|new| _ = new.subscriptions.insert(id));
            self.subscriptions.entry(id).and_modify(|moved| moved.session = session);
            self.woken.insert(session);
        }
        if resends_values {
            self.resend(session, id)?;
        }
        self.own(session, id).map(|subscription| subscription.available())
    }

    fn take_from(&mut self, session: SessionId, id: SubscriptionId, notice: Option<Notice>) {
        let Some(client) = self.clients.get_mut(&session) else { return };
        client.subscriptions.remove(&id);
        client.notices.extend(notice);
        if client.notices.len() > limits::SUBSCRIPTIONS_PER_SESSION {
            client.notices.pop_front();
        }
        if client.left.is_some() && client.subscriptions.is_empty() {
            self.clients.remove(&session);
        }
        self.woken.insert(session);
    }

    /// With a status, its session is told.
    fn remove(&mut self, id: SubscriptionId, status: Option<StatusCode>) {
        let Some(subscription) = self.subscriptions.remove(&id) else { return };
        self.timers.shift(Timer::Tick(id), Some(subscription.next_tick), None);
        for (item_id, item) in &subscription.items {
            self.index.remove(id, *item_id, item, &mut self.timers);
        }
        let sequence_number = subscription.next_sequence_number;
        let notice = status.map(|status| Notice { subscription: id, sequence_number, status });
        self.take_from(subscription.session, id, notice);
    }

    /// Does what has become due.
    pub fn advance(&mut self, moment: Moment<'_>) {
        while let Some(timer) = self.timers.first_due(moment.now) {
            match timer {
                Timer::Tick(id) => self.tick(id, moment.now),
                Timer::Wake(session, due) => {
                    self.timers.shift(timer, Some(due), None);
                    self.woken.insert(session);
                }
                Timer::Item(id, item) | Timer::CostlyItem(id, item) => {
                    self.change_item(id, item, moment, |item, context| item.on_timer(context));
                }
            }
        }
    }

    fn tick(&mut self, id: SubscriptionId, now: Millis) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let session = subscription.session;
        let oldest_request = self.clients.get(&session).and_then(|client| client.requests.front());
        let before = subscription.next_tick;
        let is_alive = subscription.tick(oldest_request.is_some(), now);
        self.timers.shift(Timer::Tick(id), Some(before), Some(subscription.next_tick));
        if oldest_request.is_some_and(|request| subscription.is_due || request.has_expired(now)) {
            self.woken.insert(session);
        }
        if !is_alive {
            self.remove(id, Some(StatusCode::BadTimeout));
        }
    }
}
