//! Pushes changes and alarms to monitored items, round three defects of the library (0.19):
//!
//! 1. It parks a value that comes within the sampling interval, gives it an invented source time, and may forget it.
//!    So new items get an interval of next to nothing. Where the client's own interval stands (-1, or after a
//!    modify), we wait it out ourselves, and a value that would still be parked goes without a source time.
//! 2. It does not report a change of status alone. So a bad sample has no value, and to get from one bad status to
//!    another, we switch between its two forms of "no value".
//! 3. It sets the overflow bit even on a queue of one. So a value waits here until that queue is empty.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use opcua::nodes::BaseEventType;
use opcua::server::notify::SubscriptionDataNotifier;
use opcua::server::{CreateMonitoredItem, MonitoredItemHandle, SubscriptionCache};
use opcua::types::{AttributeId, DataValue, NodeId, ObjectTypeId, StatusCode, Variant};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, MissedTickBehavior};

use super::login::Logins;
use super::nodes::{Item, NAMESPACE, Node};
use super::{attributes, variant};
use crate::history::SeriesId;
use crate::plant::{Changes, Event, EventKind, Plant};
use crate::tag::Sample;
use crate::time::Timestamp;

const SHORTEST_SAMPLING_MS: f64 = 0.001;
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const DIAGNOSTICS_INTERVAL: Duration = Duration::from_secs(1);
/// How long the library may take to register an item that we have accepted.
const REGISTRATION_TIME: Duration = Duration::from_secs(5);

struct Watcher {
    handle: MonitoredItemHandle,
    session: u32,
    created: Instant,
    pushed: Instant,
    last_source_time: Timestamp,
    last_status: StatusCode,
    has_empty_variant: bool,
    is_waiting: bool,
    /// The library knows the item, and its queue and interval never make a value wait.
    is_plain: bool,
}

struct Watched {
    id: NodeId,
    watchers: Vec<Watcher>,
}

#[derive(Default)]
struct State {
    tags: HashMap<SeriesId, Watched>,
    series_of: HashMap<MonitoredItemHandle, SeriesId>,
    /// Tags with a watcher that has not had the current value.
    waiting: HashSet<SeriesId>,
    /// Values that are sampled instead of pushed.
    others: HashMap<MonitoredItemHandle, NodeId>,
}

pub struct Watchers {
    plant: Arc<Plant>,
    logins: Arc<Logins>,
    state: Mutex<State>,
    wake: Notify,
}

/// What the library holds for each session.
type Sessions =
    HashMap<u32, Option<Arc<opcua::core::sync::Mutex<opcua::server::SessionSubscriptions>>>>;

impl Watcher {
    /// The item's sampling interval in milliseconds, or None while a value must wait.
    fn readiness(&mut self, sessions: &Sessions, now: Instant) -> Option<f64> {
        if self.is_plain {
            return Some(SHORTEST_SAMPLING_MS);
        }
        let session =
            sessions.get(&self.session).and_then(Option::as_ref).map(|session| session.lock());
        let item = session.as_ref().and_then(|session| {
            session.get(self.handle.subscription_id)?.get(&self.handle.monitored_item_id)
        });
        // After that time, an unknown item is one that has moved to another session.
        let Some(item) = item else {
            return (now - self.created > REGISTRATION_TIME).then_some(-1.0);
        };
        let interval = item.sampling_interval();
        self.is_plain = item.queue_size() > 1 && (0.0..=SHORTEST_SAMPLING_MS).contains(&interval);
        let is_full = item.queue_size() == 1 && item.is_reporting() && item.has_notifications();
        let is_early = interval > SHORTEST_SAMPLING_MS
            && (now - self.pushed).as_secs_f64() * 1000.0 < interval;
        (!is_full && !is_early).then_some(interval)
    }

    fn disguise(&mut self, mut value: DataValue, time: Timestamp, interval: f64) -> DataValue {
        let elapsed = time.0.saturating_sub(self.last_source_time.0);
        if interval < 0.0 || (elapsed as f64) < interval {
            value.source_timestamp = None;
        }
        if value.source_timestamp.is_some() || elapsed < 0 {
            self.last_source_time = time;
        }
        self.has_empty_variant ^=
            std::mem::replace(&mut self.last_status, value.status()) != value.status();
        value.value = value.value.or(self.has_empty_variant.then_some(Variant::Empty));
        value
    }
}

impl Watched {
    /// Returns whether a watcher is left waiting.
    fn offer(
        &mut self,
        notifier: &mut SubscriptionDataNotifier<'_>,
        sessions: &Sessions,
        denied: &HashSet<u32>,
        now: Instant,
        value: impl Fn() -> (DataValue, Timestamp),
    ) -> bool {
        let mut batch = notifier.notify_for(&self.id, AttributeId::Value);
        for watcher in self.watchers.iter_mut().filter(|watcher| watcher.is_waiting) {
            if let Some(interval) = watcher.readiness(sessions, now) {
                let (value, time) = match denied.contains(&watcher.handle.subscription_id) {
                    true => (access_denied(), Timestamp::now()),
                    false => value(),
                };
                let value = watcher.disguise(value, time, interval);
                (watcher.is_waiting, watcher.pushed) = (false, now);
                batch
                    .iter_mut()
                    .for_each(|batch| batch.data_value_to_item(value.clone(), &watcher.handle));
            }
        }
        self.watchers.iter().any(|watcher| watcher.is_waiting)
    }
}

impl Watchers {
    pub fn new(plant: Arc<Plant>, logins: Arc<Logins>) -> Self {
        Self { plant, logins, state: Mutex::default(), wake: Notify::new() }
    }

    /// Gives a new item on a Value attribute its first value, and keeps it up to date from then on.
    pub fn add(&self, item: &mut CreateMonitoredItem, node: &Node, session: u32) {
        let (handle, mut state) = (item.handle(), self.state.lock());
        item.revise_sampling_interval(SHORTEST_SAMPLING_MS);
        let Item::Tag(index) = node.item else {
            state.others.insert(handle, node.id());
            return item.set_initial_value(attributes::value(node));
        };
        let (series, sample, now) =
            (node.device.series[index as usize], node.device.sample(index), Instant::now());
        let value = variant::to_data_value(&sample, node.device.tag(index).value_kind());
        let (last_source_time, last_status) = (sample.time, value.status());
        item.set_initial_value(value);
        state.series_of.insert(handle, series);
        let watched = state
            .tags
            .entry(series)
            .or_insert_with(|| Watched { id: node.id(), watchers: Vec::with_capacity(1) });
        // A change before the library has registered the item waits, like any other that it cannot take.
        let watcher = Watcher {
            handle,
            session,
            created: now,
            pushed: now,
            last_source_time,
            last_status,
            has_empty_variant: false,
            is_waiting: false,
            is_plain: false,
        };
        watched.watchers.push(watcher);
    }

    pub fn remove(&self, handle: MonitoredItemHandle) {
        let state = &mut *self.state.lock();
        state.others.remove(&handle);
        if let Some(series) = state.series_of.remove(&handle)
            && let Some(watched) = state.tags.get_mut(&series)
        {
            watched.watchers.retain(|watcher| watcher.handle != handle);
            if watched.watchers.is_empty() {
                state.tags.remove(&series);
            }
        }
    }

    /// The item's settings have changed, or it was switched on again, and it may have missed something.
    pub fn refresh(&self, handle: MonitoredItemHandle) {
        let state = &mut *self.state.lock();
        let Some(&series) = state.series_of.get(&handle) else { return };
        for watcher in state
            .tags
            .get_mut(&series)
            .into_iter()
            .flat_map(|watched| &mut watched.watchers)
            .filter(|watcher| watcher.handle == handle)
        {
            (watcher.is_waiting, watcher.is_plain) = (true, false);
        }
        state.waiting.insert(series);
        self.wake.notify_one();
    }

    pub async fn run(&self, cache: &SubscriptionCache) {
        let (mut changes, mut events, mut devices) =
            (self.plant.watch_changes(), self.plant.watch_events(), self.plant.watch_devices());
        let [mut retries, mut diagnostics] =
            [RETRY_INTERVAL, DIAGNOSTICS_INTERVAL].map(tokio::time::interval);
        retries.set_missed_tick_behavior(MissedTickBehavior::Delay);
        diagnostics.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut catalog, mut sessions) = (self.plant.catalog(), Sessions::new());
        let mut denied = HashSet::new();
        loop {
            let has_waiting = !self.state.lock().waiting.is_empty();
            tokio::select! {
                received = changes.recv() => match received {
                    Ok(changes) => self.push(cache, &mut sessions, &changes),
                    Err(RecvError::Lagged(_)) => {
                        changes = changes.resubscribe();
                        self.mark_all_waiting();
                    }
                    Err(RecvError::Closed) => return,
                },
                Ok(event) = events.recv() => announce(cache, &self.logins, &event),
                Ok(()) = devices.changed() => if !Arc::ptr_eq(&std::mem::replace(&mut catalog, self.plant.catalog()), &catalog) {
                    self.mark_all_waiting();
                },
                _ = retries.tick(), if has_waiting => self.retry(cache, &mut sessions),
                _ = diagnostics.tick() => {
                    sessions.clear();
                    if std::mem::replace(&mut denied, self.logins.denied_subscriptions(cache)) != denied {
                        self.mark_all_waiting();
                    }
                    self.sample_others(cache, &denied);
                }
                () = self.wake.notified() => {}
            }
        }
    }

    fn mark_all_waiting(&self) {
        let State { tags, waiting, .. } = &mut *self.state.lock();
        waiting.extend(tags.keys());
        tags.values_mut()
            .flat_map(|watched| &mut watched.watchers)
            .for_each(|watcher| watcher.is_waiting = true);
    }

    fn push(&self, cache: &SubscriptionCache, sessions: &mut Sessions, changes: &Changes) {
        let State { tags, waiting, .. } = &mut *self.state.lock();
        if tags.is_empty() {
            return;
        }
        let series_of = |index: u32| changes.device.series[index as usize];
        for watched in changes.readings.iter().filter_map(|(index, _)| tags.get(&series_of(*index)))
        {
            look_up_sessions(cache, sessions, watched);
        }
        let denied = self.logins.denied_subscriptions(cache);
        let (mut notifier, now) = (cache.data_notifier(), Instant::now());
        for (index, reading) in &changes.readings {
            let Some(watched) = tags.get_mut(&series_of(*index)) else { continue };
            watched.watchers.iter_mut().for_each(|watcher| watcher.is_waiting = true);
            let kind = changes.device.tag(*index).value_kind();
            let value = || {
                (
                    variant::to_data_value(
                        &Sample { time: changes.time, reading: reading.clone() },
                        kind,
                    ),
                    changes.time,
                )
            };
            if watched.offer(&mut notifier, sessions, &denied, now, value) {
                waiting.insert(series_of(*index));
            }
        }
    }

    fn retry(&self, cache: &SubscriptionCache, sessions: &mut Sessions) {
        let (State { tags, waiting, .. }, catalog) =
            (&mut *self.state.lock(), self.plant.catalog());
        waiting
            .iter()
            .filter_map(|series| tags.get(series))
            .for_each(|watched| look_up_sessions(cache, sessions, watched));
        let denied = self.logins.denied_subscriptions(cache);
        let (mut notifier, now) = (cache.data_notifier(), Instant::now());
        waiting.retain(|series| {
            let Some(watched) = tags.get_mut(series) else { return false };
            let id = watched.id.clone();
            watched.offer(&mut notifier, sessions, &denied, now, || {
                match Node::find(&catalog, &id) {
                    Some(Node { device, item: Item::Tag(index) }) => {
                        let sample = device.sample(index);
                        (
                            variant::to_data_value(&sample, device.tag(index).value_kind()),
                            sample.time,
                        )
                    }
                    _ => (variant::status_only(StatusCode::BadNodeIdUnknown), Timestamp::now()),
                }
            })
        });
    }

    fn sample_others(&self, cache: &SubscriptionCache, denied: &HashSet<u32>) {
        let (state, catalog) = (self.state.lock(), self.plant.catalog());
        let ids: HashSet<&NodeId> = state.others.values().collect();
        let value = |id| {
            Node::find(&catalog, id)
                .map_or(variant::status_only(StatusCode::BadNodeIdUnknown), |node| {
                    attributes::value(&node)
                })
        };
        let values: Vec<_> = ids.into_iter().map(|id| (id, value(id))).collect();
        let mut notifier = cache.data_notifier();
        for (id, value) in values {
            let Some(mut batch) = notifier.notify_for(id, AttributeId::Value) else { continue };
            for (handle, _) in batch.entries() {
                let is_denied = denied.contains(&handle.subscription_id);
                batch.data_value_to_item(
                    if is_denied { access_denied() } else { value.clone() },
                    handle,
                );
            }
        }
    }
}

fn access_denied() -> DataValue {
    variant::status_only(StatusCode::BadUserAccessDenied)
}

/// Done before the notifier is taken, since both lock the library's cache.
fn look_up_sessions(cache: &SubscriptionCache, sessions: &mut Sessions, watched: &Watched) {
    for watcher in watched.watchers.iter().filter(|watcher| !watcher.is_plain) {
        sessions
            .entry(watcher.session)
            .or_insert_with(|| cache.get_session_subscriptions(watcher.session));
    }
}

/// Alarms go to subscribers of the Server object and of their device.
fn announce(cache: &SubscriptionCache, logins: &Logins, event: &Event) {
    let Some(device) = event.device.as_deref().filter(|_| event.kind == EventKind::Alarm) else {
        return;
    };
    let source = event.tag.as_ref().map_or(device.into(), |tag| format!("{device}.{tag}"));
    let severity =
        event.fields.get("severity").and_then(|severity| severity.as_u64()).unwrap_or(500);
    let id = crate::auth::random_bytes::<16>().to_vec().into();
    let ua_event = BaseEventType::new(
        ObjectTypeId::BaseEventType,
        id,
        event.message.as_str(),
        variant::to_time(event.ts),
    )
    .set_source_node(NodeId::new(NAMESPACE, source.clone()))
    .set_source_name(source.into())
    .set_severity(severity as u16);
    logins.notify_event(cache, &ua_event, &NodeId::new(NAMESPACE, device.to_string()));
}
