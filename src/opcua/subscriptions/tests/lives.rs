//! When a subscription speaks, and how it ends or moves. The rules are those of OPC 10000-4, 5.14.

use super::*;

#[test]
fn what_a_client_asks_for_is_revised_into_the_limits() {
    let fastest = Timing::revised(-1.0, 0, 0, 0, 0);
    assert_eq!((fastest.interval, fastest.keep_alive_count, fastest.lifetime_count), (50, 1, 3));
    assert_eq!(Timing::revised(f64::NAN, 5, 1, 0, 0).lifetime_count, 15);
    let slowest = Timing::revised(f64::INFINITY, u32::MAX, u32::MAX, u32::MAX, 0);
    assert_eq!((slowest.interval, slowest.keep_alive_count), (3_600_000, 1));
    assert_eq!((slowest.lifetime_count, slowest.max_notifications), (3, 5000));
}

#[test]
fn keep_alives_come_at_the_first_tick_and_then_on_time_and_use_no_number() {
    let mut bench = Bench::new();
    let mut times = Vec::new();
    for _ in 0..25 {
        for message in bench.messages() {
            assert_eq!((message.number, message.available.len()), (1, 0));
            times.push(bench.world.now);
        }
    }
    assert_eq!(times, [100, 1100, 2100]);
}

#[test]
fn a_late_subscription_answers_at_once_and_the_highest_priority_goes_first() {
    let mut bench = Bench::new();
    let timing = |priority| Timing::revised(100.0, 1, 100, 0, priority);
    let [a, b, high] =
        [5, 5, 9].map(|it| bench.engine.create(SESSION, timing(it), true, 0).unwrap());
    bench.pass(150);
    let order: Vec<_> = bench.fetch(SESSION).iter().map(|message| message.subscription).collect();
    assert_eq!((order.len(), order[0], order[3]), (4, high, bench.id));

    bench.engine.delete(SESSION, high).unwrap();
    let mut served = Vec::new();
    for _ in 0..4 {
        bench.pass(100);
        bench.ask(SESSION, None);
        served.push(bench.answer(SESSION).unwrap().unwrap().subscription);
    }
    assert!(served == [a, b, a, b] || served == [b, a, b, a], "equals take turns: {served:?}");
}

#[test]
fn a_large_notification_is_split_without_waiting_for_a_tick() {
    let mut bench = Bench::with(Timing::revised(100.0, 10, 1000, 10, 0));
    for series in 0..25 {
        bench.set(series, 7);
        bench.monitor(series, parameters(series, 0.0, 1));
    }
    let parts: Vec<_> =
        bench.messages().iter().map(|it| (it.number, it.values.len(), it.has_more)).collect();
    assert_eq!(parts, [(1, 10, true), (2, 10, true), (3, 5, false)]);
}

#[test]
fn a_value_that_fits_no_message_holds_up_no_other() {
    let mut bench = Bench::new();
    bench.max_bytes = 8192;
    bench.report(1, Ok(Value::Array(vec![Value::Int(0); 5000].into())));
    bench.set(2, 7);
    bench.monitor(1, parameters(1, 0.0, 1));
    bench.monitor(2, parameters(2, 0.0, 1));
    assert_eq!(bench.values(), [bad(1, StatusCode::BadEncodingLimitsExceeded), good(2, 7)]);
}

#[test]
fn messages_are_kept_until_they_are_acknowledged_or_too_many() {
    let mut bench = Bench::new();
    let id = bench.id;
    bench.monitor(1, parameters(1, 0.0, 1));
    for number in 0..600 {
        bench.set(1, number);
        assert_eq!(bench.messages()[0].available.len(), (number as usize + 1).min(512));
    }
    let engine = &mut bench.engine;
    let message = engine.republish(SESSION, id, 100).unwrap();
    let again =
        read(Published { subscription: id, available: Vec::new(), has_more: false, message });
    assert_eq!((again.number, again.values), (100, vec![good(1, 99)]));
    assert_eq!(engine.acknowledge(SESSION, id, 100), StatusCode::Good);
    assert_eq!(engine.acknowledge(SESSION, id, 100), StatusCode::BadSequenceNumberUnknown);
    assert_eq!(engine.acknowledge(SESSION, id + 1, 101), StatusCode::BadSubscriptionIdInvalid);
    for gone in [1, 100] {
        assert_eq!(engine.republish(SESSION, id, gone), Err(StatusCode::BadMessageNotAvailable));
    }
}

#[test]
fn sequence_numbers_skip_zero() {
    let mut bench = Bench::new();
    bench.engine.own(SESSION, bench.id).unwrap().next_sequence_number = u32::MAX;
    bench.monitor(1, parameters(1, 0.0, 1));
    assert_eq!(bench.messages()[0].number, u32::MAX);
    bench.set(1, 1);
    assert_eq!(bench.messages()[0].number, 1);
}

#[test]
fn while_publishing_is_off_values_wait_and_keep_alives_go_on() {
    let mut bench = Bench::new();
    bench.set(1, 1);
    bench.monitor(1, parameters(1, 0.0, 5));
    bench.engine.set_publishing(SESSION, bench.id, false).unwrap();
    bench.set(1, 2);
    assert!(matches!(&bench.messages()[..], [keep_alive] if keep_alive.values.is_empty()));
    bench.engine.set_publishing(SESSION, bench.id, true).unwrap();
    assert_eq!(bench.values(), [good(1, 1), good(1, 2)]);
}

#[test]
fn the_oldest_request_is_refused_when_there_are_too_many_or_it_is_too_old() {
    let mut bench = Bench::new();
    bench.messages();
    bench.ask(SESSION, Some(250));
    bench.pass(200);
    assert!(bench.engine.take_woken().contains(&SESSION));
    assert_eq!(bench.answer(SESSION).unwrap().err(), Some(StatusCode::BadTimeout));
    (0..257).for_each(|_| bench.ask(SESSION, None));
    assert_eq!(bench.answer(SESSION).unwrap().err(), Some(StatusCode::BadTooManyPublishRequests));
    assert!(bench.answer(SESSION).is_none());
    bench.engine.delete(SESSION, bench.id).unwrap();
    assert_eq!(bench.answer(SESSION).unwrap().err(), Some(StatusCode::BadNoSubscription));
}

#[test]
fn without_requests_a_subscription_expires_unless_a_service_names_it() {
    let mut bench = Bench::with(Timing::revised(100.0, 1, 5, 0, 0));
    bench.monitor(1, parameters(1, 0.0, 10));
    bench.pass(400);
    bench.engine.set_publishing(SESSION, bench.id, true).unwrap();
    bench.pass(400);
    assert!(bench.engine.exists(bench.id));
    assert!(matches!(&bench.messages()[..], [last] if last.status == Some(StatusCode::BadTimeout)));
    bench.engine.end_session(SESSION, false, 0);
    bench.assert_holds_nothing();
}

#[test]
fn only_the_same_application_takes_over_an_anonymous_subscription() {
    let mut bench = Bench::new();
    let id = bench.id;
    bench.set(1, 7);
    bench.monitor(1, parameters(1, 0.0, 1));
    bench.monitor(1, parameters(2, 0.0, 5));
    bench.messages();
    bench.engine.set_owner(2, application("other"));
    bench.engine.set_owner(3, Owner { user: User::Anonymous, application: None });
    bench.engine.set_owner(4, application("scada"));
    for stranger in [2, 3] {
        assert_eq!(bench.engine.transfer(stranger, id, true), Err(StatusCode::BadUserAccessDenied));
        assert_eq!(bench.engine.delete(stranger, id), Err(StatusCode::BadSubscriptionIdInvalid));
    }
    assert_eq!(bench.engine.transfer(4, id, true), Ok(vec![1]));
    let told = bench.messages();
    assert!(
        matches!(&told[..], [it] if it.status == Some(StatusCode::GoodSubscriptionTransferred))
    );
    assert_eq!(bench.fetch(4)[0].values, [good(1, 7), good(2, 7)]);
}

#[test]
fn the_subscriptions_of_ended_sessions_wait_but_not_without_limit() {
    let mut bench = Bench::new();
    bench.engine.end_session(SESSION, false, 0);
    for session in 2..=51 {
        assert!(bench.engine.exists(bench.id));
        bench.engine.set_owner(session, application("scada"));
        bench.engine.create(session, Timing::revised(100.0, 1, 5, 0, 0), true, 0).unwrap();
        bench.engine.end_session(session, false, session.into());
    }
    assert!(!bench.engine.exists(bench.id));
    bench.pass(500);
    bench.assert_holds_nothing();
}

#[test]
fn a_user_without_rights_gets_no_queued_or_kept_value_and_is_told() {
    let mut bench = Bench::new();
    bench.set(1, 1);
    bench.monitor(1, parameters(1, 0.0, 5));
    bench.messages();
    bench.set(1, 2);
    bench.engine.revoke(|_| true);
    bench.set(1, 3);
    assert!(bench.engine.republish(SESSION, bench.id, 1).is_err());
    let messages = bench.fetch(SESSION);
    assert_eq!(messages[0].values, [bad(1, StatusCode::BadUserAccessDenied)]);
    assert_eq!((messages.len(), messages[1].status), (2, Some(StatusCode::BadUserAccessDenied)));
    assert!(!bench.engine.exists(bench.id));
}

#[test]
fn a_session_has_a_limited_number_of_subscriptions() {
    let mut bench = Bench::new();
    let mut create = || bench.engine.create(SESSION, Timing::revised(100.0, 1, 5, 0, 0), true, 0);
    assert!((1..200).all(|_| create().is_ok_and(|id| id != 0)));
    assert_eq!(create(), Err(StatusCode::BadTooManySubscriptions));
}
