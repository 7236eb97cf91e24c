//! Items that listen for events.

use std::sync::Arc;

use opcua_types::{self as ua, NodeId, ObjectTypeId, SimpleAttributeOperand};

use super::*;
use crate::opcua::events::{Event, EventFilter, Notifier};

fn alarm(device: &str, severity: u16) -> Event {
    let json = serde_json::json!({
        "kind": "alarm", "ts": "2026-01-02T03:04:05Z", "device": device, "level": "offline",
        "state": "raised", "message": "offline", "severity": severity,
    });
    Event::of_history(&json.to_string()).unwrap()
}

fn listen(
    bench: &mut Bench,
    notifier: Notifier,
    queue_size: u32,
    discards_oldest: bool,
) -> Revised {
    let select = |name| SimpleAttributeOperand::new_value(ObjectTypeId::BaseEventType, name);
    let select_clauses = Some(vec![select("EventType"), select("Severity")]);
    let filter =
        EventFilter::new(&ua::EventFilter { select_clauses, ..Default::default() }).0.unwrap();
    let filter = Filter::Events(Arc::new(filter));
    let parameters = Parameters { filter, discards_oldest, ..parameters(1, 0.0, queue_size) };
    bench.monitor_target(Target::Events(notifier.into()), parameters).1
}

fn raise(bench: &mut Bench, device: &str, severity: u16) {
    bench.act(|engine, moment| engine.take_event(alarm(device, severity), moment));
}

fn heard(bench: &mut Bench) -> Vec<Vec<Variant>> {
    bench.messages().into_iter().flat_map(|message| message.events).collect()
}

fn fields(kind: ObjectTypeId, severity: u16) -> Vec<Variant> {
    vec![NodeId::from(kind).into(), severity.into()]
}

#[test]
fn a_device_has_only_its_own_events() {
    let mut bench = Bench::new();
    assert_eq!(listen(&mut bench, Notifier::Device("oven".into()), 0, true).queue_size, 10_000);
    raise(&mut bench, "press", 2);
    raise(&mut bench, "oven", 3);
    assert_eq!(heard(&mut bench), [fields(ObjectTypeId::OffNormalAlarmType, 3)]);
}

#[test]
fn one_event_tells_of_a_loss_and_stands_in_its_place() {
    for discards_oldest in [true, false] {
        let mut bench = Bench::new();
        assert_eq!(listen(&mut bench, Notifier::Server, 1, discards_oldest).queue_size, 100);
        (1..=150).for_each(|severity| raise(&mut bench, "oven", severity));
        let mut heard = heard(&mut bench);
        let notice = heard.remove(if discards_oldest { 0 } else { 100 });
        assert_eq!(notice, fields(ObjectTypeId::EventQueueOverflowEventType, 1));
        let first = if discards_oldest { 51 } else { 1 };
        assert_eq!(
            (heard.len(), &heard[0][1], &heard[99][1]),
            (100, &Variant::UInt16(first), &150u16.into())
        );
    }
}

#[test]
fn a_refresh_arrives_whole_however_short_the_queue() {
    let mut bench = Bench::new();
    listen(&mut bench, Notifier::Server, 1, true);
    let (id, events) =
        (bench.id, Event::refresh((1..=300).map(|severity| alarm("oven", severity))));
    bench.act(|engine, moment| engine.refresh(id, None, &events, moment)).unwrap();
    let heard = heard(&mut bench);
    assert_eq!(heard.len(), 302);
    assert_eq!(heard[0], fields(ObjectTypeId::RefreshStartEventType, 1));
    assert_eq!(heard[301], fields(ObjectTypeId::RefreshEndEventType, 1));
}
