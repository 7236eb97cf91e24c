//! What an item reports. The rules are those of OPC 10000-4, 5.13.

use opcua_types::{AggregateConfiguration, DataChangeTrigger, ObjectId};

use super::*;
use crate::opcua::history::Calculation;

fn filtered(handle: u32, trigger: DataChangeTrigger, deadband: Option<f64>) -> Parameters {
    Parameters {
        filter: Filter::Change(ChangeFilter { trigger, deadband }),
        ..parameters(handle, 0.0, 10)
    }
}

#[test]
fn a_queue_of_one_sends_the_newest_value_and_holds_no_copy() {
    let mut bench = Bench::new();
    bench.monitor(1, parameters(1, 0.0, 0));
    (1..=5).for_each(|number| bench.set(1, number));
    assert_eq!(bench.engine.queued.used(), 0);
    assert_eq!(bench.values(), [good(1, 5)]);
    assert_eq!(bench.values(), []);
}

#[test]
fn a_full_queue_flags_the_place_of_the_loss() {
    let mut bench = Bench::new();
    bench.set(1, 1);
    bench.monitor(1, parameters(1, 0.0, 3));
    bench.monitor(1, Parameters { discards_oldest: false, ..parameters(2, 0.0, 3) });
    (2..=5).for_each(|number| bench.set(1, number));
    let oldest_dropped = [flagged(1, 3), good(1, 4), good(1, 5)];
    let newest_replaced = [good(2, 1), good(2, 2), flagged(2, 5)];
    assert_eq!(bench.values(), [oldest_dropped, newest_replaced].concat());
}

#[test]
fn all_queues_together_have_a_limit_and_still_end_on_the_newest_value() {
    let mut bench = Bench::new();
    bench.engine.queued = Budget::new(1000);
    bench.id =
        bench.engine.create(SESSION, Timing::revised(100.0, 10, 1000, 0, 0), true, 0).unwrap();
    bench.monitor(1, parameters(1, 0.0, 1000));
    (1..=500).for_each(|number| bench.set(1, number));
    assert!(bench.engine.queued.used() < 1100);
    let values = bench.values();
    assert_eq!((values[0].status, values.last()), (OVERFLOW, Some(&good(1, 500))));
}

#[test]
fn a_stalled_subscription_leaves_the_others_their_queues_and_kept_messages() {
    let mut bench = Bench::new();
    bench.engine.queued = Budget::new(10_000);
    bench.engine.kept = Budget::new(4000);
    let timing = Timing::revised(100.0, 10, 1000, 0, 0);
    let stalled = bench.engine.create(SESSION, timing, true, 0).unwrap();
    bench.id = stalled;
    bench.monitor(1, parameters(1, 0.0, 1000));
    for number in 0..100 {
        bench.set(1, number);
        bench.messages();
    }
    bench.engine.set_publishing(SESSION, stalled, false).unwrap();
    (1..=500).for_each(|number| bench.set(1, number));

    bench.id = bench.engine.create(SESSION, timing, true, bench.world.now).unwrap();
    bench.set(2, 0);
    bench.monitor(2, parameters(2, 0.0, 10));
    (1..=4).for_each(|number| bench.set(2, number));
    assert_eq!(bench.values(), [0, 1, 2, 3, 4].map(|number| good(2, number)));
    assert!(bench.engine.republish(SESSION, bench.id, 1).is_ok());
}

#[test]
fn a_value_that_the_old_filter_has_held_back_passes_the_new_one() {
    let usual = DataChangeTrigger::StatusValue;
    for old in [filtered(1, usual, Some(100.0)), filtered(1, DataChangeTrigger::Status, None)] {
        let mut bench = Bench::new();
        bench.set(1, 0);
        let (id, item) = (bench.id, bench.monitor(1, old));
        bench.set(1, 21);
        assert_eq!(bench.values(), [good(1, 0)]);
        for (deadband, expected) in
            [(Some(50.0), None), (Some(5.0), Some(good(1, 21))), (None, None)]
        {
            let new = filtered(1, usual, deadband);
            bench.act(|engine, moment| engine.modify_item(SESSION, id, item, new, moment)).unwrap();
            assert_eq!(bench.values(), Vec::from_iter(expected));
        }
    }
}

#[test]
fn many_costly_items_slow_only_each_other() {
    let mut bench = Bench::new();
    for handle in 0..1000 {
        let is_costly = handle < 999;
        let attribute =
            Attribute { node: ObjectId::Server.into(), id: 13, fastest: 100, is_costly };
        bench.monitor_target(Target::Polled(attribute.into()), parameters(handle, 0.0, 1));
    }
    assert_eq!(bench.values().len(), 1000);
    bench.world.polled = 1;
    let first = bench.values();
    assert!(first.contains(&good(999, 1)) && first.len() < 600);
    assert_eq!([first, bench.values(), bench.values()].concat().len(), 1000);
}

#[test]
fn a_deadband_holds_for_a_node_that_is_no_tag() {
    let mut bench = Bench::new();
    let attribute =
        Attribute { node: ObjectId::Server.into(), id: 13, fastest: 100, is_costly: false };
    let parameters = filtered(1, DataChangeTrigger::StatusValue, Some(2.0));
    bench.monitor_target(Target::Polled(attribute.into()), parameters);
    let mut seen = Vec::new();
    for number in 1..=4 {
        bench.world.polled = number;
        seen.extend(bench.values());
    }
    assert_eq!(seen, [good(1, 0), good(1, 3)]);
}

#[test]
fn a_change_within_the_sampling_interval_waits_for_its_end() {
    for queue_size in [1, 5] {
        let mut bench = Bench::new();
        bench.set(1, 1);
        let (_, revised) = bench.monitor_target(Target::Tag(1), parameters(1, 999.5, queue_size));
        assert_eq!(revised.sampling_interval, 1000);
        assert_eq!(bench.values(), [good(1, 1)]);
        bench.set(1, 2);
        bench.set(1, 3);
        assert!((2..10).all(|_| bench.values().is_empty()));
        assert_eq!(bench.values(), [good(1, 3)]);
    }
}

#[test]
fn a_deadband_is_measured_from_the_last_queued_value_and_a_status_always_passes() {
    let mut bench = Bench::new();
    bench.set(1, 0);
    bench.monitor(1, filtered(1, DataChangeTrigger::StatusValue, Some(2.0)));
    bench.monitor(1, filtered(2, DataChangeTrigger::Status, None));
    (1..=4).for_each(|number| bench.set(1, number));
    bench.fail(1, Cause::NoReply);
    bench.set(1, 4);
    let silent = |handle| bad(handle, StatusCode::BadNoCommunication);
    let expected =
        [good(1, 0), good(1, 3), silent(1), good(1, 4), good(2, 0), silent(2), good(2, 4)];
    assert_eq!(bench.values(), expected);
}

#[test]
fn one_bad_status_follows_another_but_not_itself() {
    for queue_size in [1, 5] {
        let mut bench = Bench::new();
        bench.fail(1, Cause::NoReply);
        bench.monitor(1, parameters(1, 0.0, queue_size));
        bench.values();
        bench.fail(1, Cause::NoReply);
        assert_eq!(bench.values(), []);
        bench.fail(1, Cause::NotConnected);
        assert_eq!(bench.values(), [bad(1, StatusCode::BadNotConnected)]);
    }
}

#[test]
fn a_removed_tag_says_so_and_comes_back() {
    for queue_size in [1, 5] {
        let mut bench = Bench::new();
        bench.set(1, 1);
        bench.monitor(1, parameters(1, 0.0, queue_size));
        bench.values();
        bench.world.tags.remove(&1);
        bench.act(Engine::take_reload);
        assert_eq!(bench.values(), [bad(1, StatusCode::BadNodeIdUnknown)]);
        bench.act(Engine::take_reload);
        assert_eq!(bench.values(), []);
        bench.set(1, 1);
        assert_eq!(bench.values(), [good(1, 1)]);
    }
}

#[test]
fn after_missed_changes_items_catch_up_and_never_go_back() {
    let mut bench = Bench::new();
    bench.set(1, 1);
    bench.monitor(1, parameters(1, 0.0, 1));
    bench.monitor(1, parameters(2, 0.0, 5));
    bench.values();
    let overtaken = bench.store(1, Ok(Value::Int(2)));
    bench.store(1, Ok(Value::Int(3)));
    bench.act(Engine::take_loss_of_changes);
    assert_eq!(bench.values(), [good(1, 3), flagged(2, 3)]);
    bench.act(|engine, moment| engine.take_change(1, || overtaken.clone(), moment));
    assert_eq!(bench.values(), []);
}

#[test]
fn a_trigger_releases_what_linked_items_have_sampled() {
    let mut bench = Bench::new();
    (1..=2).for_each(|series| bench.set(series, 0));
    let trigger = bench.monitor(1, parameters(1, 0.0, 1));
    let linked = bench.monitor(2, parameters(2, 0.0, 5));
    bench.values();
    bench.set_mode(linked, MonitoringMode::Sampling);
    let results = bench.engine.set_triggering(SESSION, bench.id, trigger, &[linked, 99], &[linked]);
    let unknown = StatusCode::BadMonitoredItemIdInvalid;
    assert_eq!(results, Ok([vec![StatusCode::Good, unknown], vec![unknown]]));
    bench.set(2, 1);
    bench.set(2, 2);
    assert_eq!(bench.values(), []);
    bench.set(1, 1);
    assert_eq!(bench.values(), [good(1, 1), good(2, 1), good(2, 2)]);
    bench.set(2, 3);
    assert_eq!(bench.values(), []);
}

#[test]
fn a_modified_item_neither_repeats_nor_loses_its_value() {
    let mut bench = Bench::new();
    bench.set(1, 1);
    let (id, item) = (bench.id, bench.monitor(1, parameters(1, 60_000.0, 1)));
    bench.values();
    let modify = |bench: &mut Bench, parameters| {
        bench
            .act(|engine, moment| engine.modify_item(SESSION, id, item, parameters, moment))
            .unwrap()
    };
    modify(&mut bench, parameters(1, 60_000.0, 5));
    assert_eq!(bench.values(), []);
    bench.set(1, 2);
    assert_eq!(
        modify(&mut bench, parameters(9, -1.0, 5000)),
        Revised { sampling_interval: 100, queue_size: 1000 }
    );
    assert_eq!(bench.values(), [good(9, 2)]);
}

#[test]
fn what_is_no_tag_is_polled_and_reported_when_it_changes() {
    let mut bench = Bench::new();
    let target = Target::Polled(
        Attribute { node: ObjectId::Server.into(), id: 13, fastest: 250, is_costly: false }.into(),
    );
    assert_eq!(bench.monitor_target(target, parameters(1, 0.0, 1)).1.sampling_interval, 250);
    assert_eq!(bench.values(), [good(1, 0)]);
    bench.world.polled = 1;
    assert_eq!([(); 5].map(|()| bench.values().len()), [0, 1, 0, 0, 0]);
}

#[test]
fn an_aggregate_filter_gives_one_value_for_each_interval() {
    let device = crate::testing::device("cp1h", "tags.t = { address = \"D0\" }");
    let id = ObjectId::AggregateFunction_TimeAverage2.into();
    let calculation =
        Calculation::new(&id, &AggregateConfiguration::default(), &device.tags[0]).unwrap();
    let filter =
        Filter::Aggregate(AggregateFilter { calculation, origin: Timestamp(0), interval: 1000 });
    let mut bench = Bench::new();
    bench.set(1, 99);
    bench.pass(300);
    bench.monitor(1, Parameters { filter, ..parameters(1, 0.0, 10) });
    bench.set(1, 10);
    bench.pass(1450);
    bench.set(1, 30);
    bench.pass(1250);
    let mean = |number: f64| Seen { handle: 1, value: number.into(), status: 0x401 };
    assert_eq!(bench.values(), [mean(15.0), mean(30.0)]);
}
