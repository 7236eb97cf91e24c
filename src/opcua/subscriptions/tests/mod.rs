//! The engine in a world of its own, with the library's decoder as the client.

mod comeback;
mod events;
mod items;
mod lives;
mod model;

use std::collections::HashMap;

use opcua_types::{
    BinaryDecodable, ContextOwned, DataChangeNotification, EventNotificationList, MonitoringMode,
    NotificationMessage, NumericRange, StatusChangeNotification, TimestampsToReturn, Variant,
};

use super::*;
use crate::opcua::encode::Reply;
use crate::tag::{Bad, Cause, Reading, Value, ValueKind};

const SESSION: SessionId = 1;
const OVERFLOW: u32 = 0x480;

#[derive(Default)]
struct World {
    now: Millis,
    tags: HashMap<SeriesId, TagValue>,
    versions: u64,
    polled: i32,
}

impl Source for World {
    fn clock(&self) -> Timestamp {
        Timestamp(self.now as i64)
    }

    fn tag(&self, series: SeriesId) -> TagValue {
        let sample = Sample { time: self.clock(), reading: Err(Bad::waiting()) };
        self.tags.get(&series).cloned().unwrap_or(TagValue { sample, kind: None, version: 0 })
    }

    fn poll(&self, _: &Attribute, _: &User) -> Datum {
        Datum::good(self.polled, self.clock())
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Seen {
    handle: u32,
    value: Variant,
    status: u32,
}

fn good(handle: u32, number: i32) -> Seen {
    Seen { handle, value: number.into(), status: 0 }
}

fn flagged(handle: u32, number: i32) -> Seen {
    Seen { status: OVERFLOW, ..good(handle, number) }
}

fn bad(handle: u32, status: StatusCode) -> Seen {
    Seen { handle, value: Variant::Empty, status: status.bits() }
}

#[derive(Debug, Default)]
struct Message {
    subscription: SubscriptionId,
    number: u32,
    available: Vec<u32>,
    has_more: bool,
    values: Vec<Seen>,
    events: Vec<Vec<Variant>>,
    status: Option<StatusCode>,
}

fn read(published: Published) -> Message {
    let Published { subscription, available, has_more, message } = published;
    let context = ContextOwned::default();
    let decoded = NotificationMessage::decode(&mut &message[..], &context.context()).unwrap();
    let number = decoded.sequence_number;
    let mut message = Message { subscription, number, available, has_more, ..Message::default() };
    for data in decoded.notification_data.unwrap() {
        let changes = data.inner_as::<DataChangeNotification>().cloned();
        for item in changes.and_then(|it| it.monitored_items).unwrap_or_default() {
            let status = item.value.status().bits();
            let value = item.value.value.unwrap_or_default();
            message.values.push(Seen { handle: item.client_handle, value, status });
        }
        let events = data.inner_as::<EventNotificationList>().and_then(|it| it.events.clone());
        message.events.extend(events.into_iter().flatten().filter_map(|it| it.event_fields));
        message.status = data.inner_as::<StatusChangeNotification>().map(|change| change.status);
    }
    message
}

fn parameters(handle: u32, sampling_interval: f64, queue_size: u32) -> Parameters {
    Parameters {
        handle,
        sampling_interval,
        queue_size,
        discards_oldest: true,
        timestamps: TimestampsToReturn::Both,
        filter: Filter::Change(ChangeFilter::USUAL),
    }
}

fn application(name: &str) -> Owner {
    Owner { user: User::Anonymous, application: Some(name.into()) }
}

/// One session with one subscription, which publishes every 100 ms.
struct Bench {
    engine: Engine,
    world: World,
    id: SubscriptionId,
    max_bytes: usize,
}

impl Bench {
    fn new() -> Self {
        Self::with(Timing::revised(100.0, 10, 1000, 0, 0))
    }

    fn with(timing: Timing) -> Self {
        let mut engine = Engine::new(u32::MAX);
        engine.set_owner(SESSION, application("scada"));
        let id = engine.create(SESSION, timing, true, 0).unwrap();
        Self { engine, world: World::default(), id, max_bytes: usize::MAX }
    }

    fn act<T>(&mut self, work: impl FnOnce(&mut Engine, Moment<'_>) -> T) -> T {
        work(&mut self.engine, Moment { now: self.world.now, source: &self.world })
    }

    /// Changes a tag, without the engine's hearing of it.
    fn store(&mut self, series: SeriesId, reading: Reading) -> TagValue {
        self.world.versions += 1;
        let sample = Sample { time: self.world.clock(), reading };
        let kind = Some(Kind::Plain(ValueKind::I32));
        let value = TagValue { sample, kind, version: self.world.versions };
        self.world.tags.insert(series, value.clone());
        value
    }

    fn report(&mut self, series: SeriesId, reading: Reading) {
        let value = self.store(series, reading);
        self.act(|engine, moment| engine.take_change(series, || value.clone(), moment));
    }

    fn set(&mut self, series: SeriesId, number: i32) {
        self.report(series, Ok(Value::Int(number.into())));
    }

    fn fail(&mut self, series: SeriesId, cause: Cause) {
        self.report(series, Err(Bad::new(cause, "")));
    }

    fn monitor_target(&mut self, target: Target, parameters: Parameters) -> (ItemId, Revised) {
        let (id, mode) = (self.id, MonitoringMode::Reporting);
        let new = NewItem { target, range: NumericRange::None, mode, parameters };
        self.act(|engine, moment| engine.create_item(SESSION, id, new, moment)).unwrap()
    }

    fn monitor(&mut self, series: SeriesId, parameters: Parameters) -> ItemId {
        self.monitor_target(Target::Tag(series), parameters).0
    }

    fn set_mode(&mut self, item: ItemId, mode: MonitoringMode) {
        let id = self.id;
        let results =
            self.act(|engine, moment| engine.set_mode(SESSION, id, &[item], mode, moment));
        assert_eq!(results, Ok(vec![StatusCode::Good]));
    }

    fn pass(&mut self, millis: Millis) {
        let end = self.world.now + millis;
        while let Some(due) = self.engine.next_due().filter(|&due| due <= end) {
            self.world.now = due.max(self.world.now);
            self.act(Engine::advance);
        }
        self.world.now = end;
    }

    fn ask(&mut self, session: SessionId, deadline: Option<Millis>) {
        let reply = Reply { request_id: 0, handle: 0, max_bytes: self.max_bytes };
        self.engine.add_request(session, PublishRequest { reply, deadline, results: Vec::new() });
    }

    fn answer(&mut self, session: SessionId) -> Option<Result<Message, StatusCode>> {
        let (_, answer) = self.act(|engine, moment| engine.publish(session, moment))?;
        Some(answer.map(read))
    }

    /// All that a client gets now. It leaves no request behind.
    fn fetch(&mut self, session: SessionId) -> Vec<Message> {
        let next = || {
            self.ask(session, None);
            self.answer(session)?.ok()
        };
        let messages = std::iter::from_fn(next).collect();
        self.engine.withdraw_requests(session, |_| true);
        messages
    }

    /// After the next tick.
    fn messages(&mut self) -> Vec<Message> {
        self.pass(100);
        self.fetch(SESSION)
    }

    fn values(&mut self) -> Vec<Seen> {
        self.messages().into_iter().flat_map(|message| message.values).collect()
    }

    fn assert_holds_nothing(&self) {
        let Engine { clients, subscriptions, index, timers, queued, kept, .. } = &self.engine;
        assert!(clients.is_empty() && subscriptions.is_empty());
        assert!(index.watchers.is_empty() && index.listeners.is_empty());
        assert_eq!((index.item_count, timers.next(), queued.used(), kept.used()), (0, None, 0, 0));
    }
}
