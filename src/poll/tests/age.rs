//! No old value is good, and no value that is being read on time is bad.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::Receiver;
use tokio::time::Instant;

use super::{ADDRESS, Rig, numbered, one_device, stations, wait};
use crate::plant::{Changes, Group, Read, State};
use crate::tag::Value;
use crate::testing;

/// Thirty blocks of twenty words, which take 3.7 s at 9600 baud.
fn thirty_blocks() -> String {
    let tag = |n| format!("t{n} = {{ address = \"DM{}\", type = \"u16[20]\" }}\n", 60 * n);
    (0..30).map(tag).collect()
}

const SLOW_AND_ONCE: &str = "slow = { address = \"DM1900\", scan = \"1h\" }\n\
                             once = { address = \"DM2000\", scan = \"once\" }\n";

fn went_bad(changes: &mut Receiver<Arc<Changes>>) -> Vec<String> {
    let all = std::iter::from_fn(|| changes.try_recv().ok());
    let readings = all.flat_map(|changes| changes.readings.clone());
    readings
        .filter_map(|(tag, reading)| Some(format!("{tag}: {}", reading.err()?.reason)))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_reconnect_goes_on_with_the_round_where_it_broke() {
    let rig = Rig::new("cpm2a", "baud 9600", "", &thirty_blocks()).await;
    wait(5000).await;
    let mut changes = rig.plant.watch_changes();
    rig.tell("hang-up-after 14;fill DM0 1800 7 0");
    wait(6000).await;
    assert!((0..30).all(|n| rig.shown(&format!("t{n}")).starts_with("[7,")));
    wait(60_000).await;
    assert!(rig.device().status().counters.connects > 40);
    assert_eq!(went_bad(&mut changes), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn every_block_has_its_turn_on_a_link_that_is_up_only_for_moments() {
    let rig = Rig::new("cpm2a", "baud 9600;hang-up-after 14", "", &thirty_blocks()).await;
    let mut changes = rig.plant.watch_changes();
    for _ in 0..5 {
        testing::plug_in(ADDRESS, Some(&rig.plc));
        while rig.device().state() != State::Online {
            wait(10).await;
        }
        testing::plug_in(ADDRESS, None);
        wait(2000).await;
        assert_eq!((rig.device().state(), rig.device().bad_tags()), (State::Offline, 30));
    }
    let all = std::iter::from_fn(|| changes.try_recv().ok());
    let readings = all.flat_map(|changes| changes.readings.clone());
    let read: BTreeSet<u32> =
        readings.filter_map(|(tag, reading)| reading.is_ok().then_some(tag)).collect();
    assert_eq!(read.len(), 30);
}

#[tokio::test(start_paused = true)]
async fn when_no_read_is_answered_all_tags_go_bad_within_the_limit_and_come_back() {
    for (keys, limit) in [("", 11_000), ("max_age = \"5s\"", 5000)] {
        let slow =
            if keys.is_empty() { SLOW_AND_ONCE } else { SLOW_AND_ONCE.split_once('\n').unwrap().1 };
        let rig = Rig::new("cpm2a", "baud 9600", keys, &(thirty_blocks() + slow)).await;
        wait(20_000).await;
        assert_eq!(rig.device().bad_tags(), 0);
        rig.tell("ignore RD");
        wait(limit).await;
        assert_eq!(rig.device().bad_tags(), rig.device().config.tags.len(), "{keys}");
        assert!(rig.shown("once").starts_with("bad: not read for"), "{}", rig.shown("once"));
        rig.tell("ignore none");
        wait(30_000).await;
        assert_eq!(rig.device().bad_tags(), 0, "{keys}");
        rig.stop().await;
    }
}

/// No line runs here at all, which is what a stuck one comes to.
#[tokio::test(start_paused = true)]
async fn values_expire_without_their_line() {
    let rig = Rig::new("cpm2a", "", "", &numbered(["DM0".into(), "DM100".into()])).await;
    rig.stop().await;
    let device = rig.device();
    let report = |tag, group, millis| {
        let max_age = Some(Duration::from_millis(millis));
        let read = Read { group, began: Instant::now(), max_age };
        rig.plant.report_read(&device, read, |_| vec![(tag, Ok(Value::Int(5)))]);
    };
    let (first, second) = (Group::new(), Group::new());
    report(1, second, 60_000);
    wait(100).await;
    report(0, first, 2000);
    wait(1900).await;
    report(1, second, 60_000);
    assert_eq!(rig.shown("t0"), "5");
    wait(101).await;
    assert_eq!(rig.shown("t0"), "bad: not read for 2 s, so the last value is too old");
    assert_eq!(rig.shown("t1"), "5");
    wait(60_000).await;
    assert_eq!(device.bad_tags(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_a_reload_carries_over_keeps_its_deadline() {
    let keys = "max_age = \"2s\"\ntimeout = \"60s\"";
    let tags = numbered(["DM0".into()]);
    let rig = Rig::new("cpm2a", "", keys, &tags).await;
    wait(1000).await;
    rig.tell("silent on");
    for round in 0..3 {
        wait(600).await;
        rig.reload(&one_device("cpm2a", &format!("{keys}\ncycle = \"{}ms\"", 200 + round), &tags))
            .await;
        assert_eq!(rig.shown("t0"), "0");
    }
    wait(201).await;
    assert!(rig.shown("t0").starts_with("bad: not read for 2 s"));
}

#[tokio::test(start_paused = true)]
async fn an_unchanged_value_is_good_again_at_its_next_read() {
    let keys = "max_age = \"2s\"\ncycle = \"5s\"";
    let config = testing::config(&one_device("cpm2a", keys, &numbered(["DM0".into()])));
    assert!(config.warnings[0].message.contains("bad between its reads"));
    let rig = Rig::new("cpm2a", "", keys, &numbered(["DM0".into()])).await;
    wait(1000).await;
    for _ in 0..3 {
        assert_eq!(rig.shown("t0"), "0");
        wait(2500).await;
        assert!(rig.shown("t0").starts_with("bad: not read"));
        wait(2500).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_too_old_when_it_arrives_is_never_good() {
    let rig =
        Rig::new("cp1h", "latency 800", "max_age = \"500ms\"", &numbered(["D0".into()])).await;
    let mut changes = rig.plant.watch_changes();
    wait(10_000).await;
    assert_eq!(changes.len(), 1);
    assert_eq!(went_bad(&mut changes), ["0: not read for 0.50 s, so the last value is too old"]);
}

#[tokio::test(start_paused = true)]
async fn the_default_limit_makes_nothing_bad_on_a_slow_or_overloaded_line() {
    let many_slow: String = (0..30)
        .map(|n| {
            format!("s{n} = {{ address = \"DM{}\", type = \"u16[50]\", scan = \"1h\" }}\n", 60 * n)
        })
        .collect();
    for (commands, keys, tags) in [
        ("baud 9600", "", thirty_blocks() + SLOW_AND_ONCE),
        ("baud 1200", "serial = \"1200 7E2\"", thirty_blocks()),
        ("baud 9600;latency 900", "", thirty_blocks()),
        ("baud 9600;latency 900", "cycle = \"0ms\"", thirty_blocks() + SLOW_AND_ONCE),
        ("baud 9600", "cycle = \"30s\"", thirty_blocks()),
        ("baud 9600", "", many_slow + &numbered(["HR0".into()])),
    ] {
        let rig = Rig::new("cpm2a", commands, keys, &tags).await;
        let mut changes = rig.plant.watch_changes();
        wait(600_000).await;
        assert_eq!(went_bad(&mut changes), [""; 0], "{commands} {keys}");
        assert_eq!(rig.device().bad_tags(), 0);
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_default_limit_is_two_periods_and_three_timeouts() {
    for (keys, expected) in [
        ("", 3200.0),
        ("cycle = \"10s\"\ntimeout = \"2s\"", 26_000.0),
        ("timeout = \"100ms\"", 1000.0),
    ] {
        let rig = Rig::new("cpm2a", "baud 9600", keys, &numbered(["DM0".into()])).await;
        wait(60_500).await;
        let max_age = rig.device().status().blocks[0].max_age_ms.unwrap();
        assert!((expected..expected + 60.0).contains(&max_age), "{max_age}");
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_station_that_falls_silent_does_not_make_its_neighbours_bad() {
    let rig = Rig::with_stations("cpm2a", &[0, 1], "baud 9600", &stations(&[0, 1], "")).await;
    wait(5000).await;
    let mut changes = rig.plant.watch_changes();
    rig.tell("station 1 off");
    wait(60_000).await;
    assert_eq!((went_bad(&mut changes).len(), rig.shown("t").as_str()), (1, "0"));
}

#[tokio::test(start_paused = true)]
async fn a_block_that_is_never_answered_does_not_keep_slow_blocks_bad() {
    let rig = Rig::new("cpm2a", "", "", &(numbered(["HR0".into()]) + SLOW_AND_ONCE)).await;
    wait(1000).await;
    rig.tell("ignore RH");
    wait(6000).await;
    let mut changes = rig.plant.watch_changes();
    wait(60_000).await;
    assert_eq!([rig.shown("slow"), rig.shown("once")], ["0", "0"]);
    assert_eq!(went_bad(&mut changes), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_closes_idle_connections_makes_nothing_bad() {
    for (model, address) in [("cpm2a", "DM0"), ("fx2n", "D0"), ("s7-1200", "MW0")] {
        let tags = numbered([address.into()]);
        let rig = Rig::new(model, "hang-up-when-idle 1000", "cycle = \"5s\"", &tags).await;
        let mut changes = rig.plant.watch_changes();
        wait(60_000).await;
        assert!(rig.device().status().counters.connects > 40, "{model}");
        assert_eq!(went_bad(&mut changes), [""; 0], "{model}");
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn slow_tags_do_not_stay_good_once_the_plc_refuses_what_it_used_to_answer() {
    let tags = "fast = { address = \"DB1.DBW0\" }\n\
                slow = { address = \"DB1.DBW20\", scan = \"1h\" }\n\
                once = { address = \"DB1.DBW40\", scan = \"once\" }\n";
    for (refuse, allow) in [("put-get off", "put-get on"), ("db 1 1", "db 1 100")] {
        let rig = Rig::new("s7-1200", "", "", tags).await;
        wait(1000).await;
        assert_eq!(rig.device().bad_tags(), 0);
        rig.tell(refuse);
        wait(1000).await;
        assert_eq!(rig.device().bad_tags(), 3, "{refuse}");
        rig.tell(allow);
        wait(10_000).await;
        assert_eq!(rig.device().bad_tags(), 0, "{allow}");
        rig.stop().await;
    }
}
