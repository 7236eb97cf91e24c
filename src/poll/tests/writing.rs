use futures_util::future::join_all;

use super::{Rig, numbered, one_device, wait};
use crate::plant::WriteFailure;

#[tokio::test(start_paused = true)]
async fn each_type_lands_in_memory_and_is_read_back_at_once() {
    let forty = format!("{:?}", Vec::from_iter(1..=40)).replace(' ', "");
    for (model, address, data_type, value, memory) in [
        ("cpm2a", "DM10", "bcd16", "95", "DM10=0x95"),
        ("cpm2a", "DM10", "f32", "-123.456", "DM10=0xE979 DM11=0xC2F6"),
        ("cpm2a", "DM10", "u16[40]", &forty, "DM10=1 DM49=40"),
        ("cpm2a", "DM10", "string[3]", "\"AB\"", "DM10=0x4142 DM11=0 DM12=0xAAAA"),
        ("cpm2a", "HR1.15", "bool[2]", "[false,true]", "HR1=0x2AAA HR2=0xAAAB"),
        ("cpm2a", "DM10.00", "bool", "true", "DM10=0xAAAB"),
        ("cp1h", "D20000", "i32", "-2", "D20000=0xFFFE D20001=0xFFFF"),
        ("cp1h", "D10.02", "bool", "true", "D10=0xAAAE"),
        ("fx2n", "D10", "f32", "-123.456", "D10=0xE979 D11=0xC2F6"),
        ("fx2n", "C200", "i32", "-70000", "C200=-70000"),
        ("fx2n", "D10.2", "bool", "true", "D10=0xAAAE"),
        ("fx1s", "Y7", "bool[2]", "[true,true]", "Y6=0 Y7=1 Y10=1"),
        ("fx3u", "M7000", "bool", "true", "M7000=1 M7001=0"),
        ("s7-1200", "DB1.DBX20.0", "bool", "true", "DB1.DBB20=0xAB"),
        ("s7-1200", "DB1.DBD20", "bcd32", "12345678", "DB1.DBD20=0x12345678"),
        ("s7-1200", "DB1.DBB20", "string[200]", "\"AB\"", "DB1.DBD20=0xAA024142"),
    ] {
        let fill = match model {
            "cpm2a" => "fill DM10 3 0xAAAA 0;fill HR1 2 0xAAAA 0",
            "s7-1200" => "fill DB1.DBW20 3 0xAAAA 0",
            _ => "fill D10 3 0xAAAA 0",
        };
        let keys = if model == "s7-1200" { "" } else { "read_modify_write = true" };
        let rig = Rig::new(
            model,
            fill,
            keys,
            &format!("t = {{ address = \"{address}\", type = \"{data_type}\", access = \"rw\", scan = \"1h\" }}"),
        )
        .await;
        wait(100).await;
        rig.write("t", value).await.unwrap();
        assert_eq!(rig.shown("t"), value, "{model} {address}");
        for (cell, raw) in memory.split(' ').map(|pair| pair.split_once('=').unwrap()) {
            let expected = raw.strip_prefix("0x").map_or_else(
                || raw.parse::<i32>().unwrap() as u32,
                |hex| u32::from_str_radix(hex, 16).unwrap(),
            );
            assert_eq!(rig.plc.get(cell), Some(expected), "{model} {address}: {cell}");
        }
        assert!(
            rig.plc.command("forced").is_ok_and(|forced| forced == "0") || !model.starts_with("cp")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn bad_writes_never_reach_the_wire_and_every_write_is_audited() {
    let tags = "ro = { address = \"DM0\" }\nrw = { address = \"DM1\", access = \"rw\", min = 0, max = 200 }";
    let rig = Rig::new("cpm2a", "", "", tags).await;
    wait(100).await;
    let mut events = rig.plant.watch_events();
    for (tag, value, failure) in [
        ("ro", "1", WriteFailure::ReadOnly),
        ("rw", "201", WriteFailure::OutOfRange),
        ("rw", "1.5", WriteFailure::WrongType),
        ("rw", "\"5\"", WriteFailure::WrongType),
        ("none", "1", WriteFailure::NoSuchTag),
    ] {
        assert_eq!(rig.write(tag, value).await.unwrap_err().failure, failure);
        let event = serde_json::to_value(&*events.try_recv().unwrap()).unwrap();
        assert_eq!(
            (&event["tag"], &event["user"], &event["ok"], event["value"].to_string()),
            (&tag.into(), &"test".into(), &false.into(), value.into())
        );
    }
    assert_eq!(rig.count("writes"), 0);
}

#[tokio::test(start_paused = true)]
async fn only_the_setting_switches_to_monitor_and_only_from_run() {
    let tags = numbered(["DM0".into()]);
    let rig = Rig::new("cpm2a", "mode run", "", &tags).await;
    assert!(rig.write("t0", "1").await.unwrap_err().message.contains("MONITOR"));
    assert_eq!(rig.plc.command("mode").unwrap(), "run");

    for (before, after) in [("run", "monitor"), ("program", "program")] {
        let rig =
            Rig::new("cpm2a", &format!("mode {before}"), "monitor_mode_for_writes = true", &tags)
                .await;
        rig.write("t0", "1").await.unwrap();
        assert_eq!((rig.plc.command("mode").unwrap().as_str(), rig.count("writes")), (after, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn an_unconfirmed_write_is_not_repeated_and_those_behind_it_expire_unsent() {
    for (model, address) in [("cpm2a", "DM0"), ("cp1h", "D0"), ("fx2n", "D0"), ("s7-1200", "MW0")] {
        let rig = Rig::new(
            model,
            "",
            "timeout = \"6s\"\ncycle = \"1h\"\nstatus_interval = \"0s\"",
            &numbered([address.into()]),
        )
        .await;
        wait(100).await;
        rig.tell("fault late=1,late_ms=7000");
        let (first, second) = (rig.write("t0", "1"), rig.write("t0", "2"));
        wait(100).await;
        rig.tell("fault none");
        assert_eq!(first.await.unwrap_err().failure, WriteFailure::OutcomeUnknown, "{model}");
        assert_eq!(second.await.unwrap_err().failure, WriteFailure::Expired, "{model}");
        wait(20_000).await;
        assert_eq!((rig.count("writes"), rig.shown("t0").as_str()), (1, "1"), "{model}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_only_for_the_frame_on_the_wire() {
    for (model, prefix, frame_millis) in [("cpm2a", "DM", 170), ("fx2n", "D", 152)] {
        let rig = Rig::new(
            model,
            "baud 9600;fill D0 300 1 1",
            "cycle = \"0ms\"",
            &numbered((0..300).map(|word| format!("{prefix}{word}"))),
        )
        .await;
        wait(5000).await;
        for round in 0..40 {
            wait(500 + 37 * round).await;
            let outcome = rig.write("t5", &(1000 + round).to_string());
            wait(frame_millis + 10).await;
            assert_eq!(rig.count("writes"), round + 1, "{model}");
            outcome.await.unwrap();
        }
        rig.tell("set D299 7");
        wait(4000).await;
        assert_eq!(rig.shown("t299"), "7");
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_writes_leaves_reads_their_turn_and_keeps_its_order() {
    let rig =
        Rig::new("cp1h", "baud 115200", "cycle = \"0ms\"", &numbered(["D0".into(), "D500".into()]))
            .await;
    wait(1001).await;
    let before = rig.count("requests");
    let outcomes = join_all((1..=100).map(|value| rig.write("t0", &value.to_string()))).await;
    assert!(outcomes.iter().all(Result::is_ok));
    let reads = rig.count("requests") - before - 100;
    assert!(
        (19..=22).contains(&reads),
        "one read-back and one read after each ten writes: {reads}"
    );
    assert_eq!(rig.plc.get("D0"), Some(100));
}

#[tokio::test(start_paused = true)]
async fn a_value_of_several_frames_is_never_shown_half_written_and_is_read_despite_a_flood() {
    let rig = Rig::new(
        "fx2n",
        "baud 115200",
        "cycle = \"0ms\"",
        "t = { address = \"D0\", type = \"u16[100]\", access = \"rw\" }",
    )
    .await;
    let mut changes = rig.plant.watch_changes();
    wait(1011).await;
    join_all((1..=50).map(|value| rig.write("t", &format!("{:?}", [value; 100])))).await;
    assert!(changes.len() >= 3);
    while let Ok(changes) = changes.try_recv() {
        let Ok(crate::tag::Value::Array(words)) = &changes.readings[0].1 else { panic!() };
        assert!(words.iter().all(|word| *word == words[0]));
    }
}

pub fn array(address: &str, words: usize) -> String {
    format!("t = {{ address = \"{address}\", type = \"u16[{words}]\", access = \"rw\" }}\n")
}

pub fn sevens(words: usize) -> String {
    format!("{:?}", vec![7; words])
}

impl Rig {
    pub fn sevens_in(&self, prefix: &str, words: std::ops::Range<u32>) -> usize {
        words.filter(|word| self.plc.get(&format!("{prefix}{word}")) == Some(7)).count()
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_begins_before_its_deadline_is_finished_and_the_next_does_not_begin() {
    for (model, prefix) in [("cpm2a", "DM"), ("cp1h", "D"), ("fx2n", "D")] {
        let tags = array(&format!("{prefix}0"), 2000) + &numbered([format!("{prefix}2010")]);
        let rig = Rig::new(model, "baud 9600", "cycle = \"1h\"", &tags).await;
        wait(15_000).await;
        let long = rig.write("t", &sevens(2000));
        let short = rig.write("t0", "7");
        long.await.unwrap();
        assert_eq!(short.await.unwrap_err().failure, WriteFailure::Expired);
        assert_eq!(rig.sevens_in(prefix, 0..2040), 2000, "{model}");
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stop_and_every_kind_of_reload_wait_for_a_write_that_has_begun() {
    let tags = array("DM0", 2000);
    let other_tags =
        one_device("cpm2a", "cycle = \"1h\"", &(tags.clone() + &numbered(["HR0".into()])));
    let other_settings = one_device("cpm2a", "serial = \"19200 7E2\"", &tags);
    for change in [None, Some(""), Some(&other_settings), Some(&other_tags)] {
        let rig = Rig::new("cpm2a", "baud 9600", "cycle = \"1h\"", &tags).await;
        wait(15_000).await;
        let outcome = rig.write("t", &sevens(2000));
        let queued = rig.write("t", &format!("{:?}", [8; 2000]));
        wait(500).await;
        match change {
            None => rig.stop().await,
            Some(config) => rig.reload(config).await,
        }
        assert_eq!(rig.sevens_in("DM", 0..2000), 2000, "{change:?}");
        outcome.await.unwrap();
        assert!(queued.await.unwrap_err().message.starts_with("not sent"));
        if change == Some(&other_tags) {
            assert_eq!(rig.shown("t"), sevens(2000).replace(' ', ""));
        }
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_confirmation_does_not_leave_half_a_value_and_no_frame_is_sent_twice() {
    for (model, prefix, second_frame, frames) in
        [("cpm2a", "DM", "WD0028", 4), ("cpm2a", "DM", "WD0000", 4), ("fx2n", "D", "E104040", 4)]
    {
        let rig = Rig::new(model, "", "", &array(&format!("{prefix}0"), 100)).await;
        wait(100).await;
        rig.tell(&format!("lose-reply {second_frame}"));
        rig.write("t", &sevens(100)).await.unwrap();
        assert_eq!((rig.sevens_in(prefix, 0..100), rig.count("writes")), (100, frames), "{model}");
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_is_lost_ends_the_write_with_the_number_of_parts_written() {
    let rig = Rig::new("cpm2a", "ignore WD0056", "", &array("DM0", 100)).await;
    wait(100).await;
    let error = rig.write("t", &sevens(100)).await.unwrap_err();
    assert_eq!(error.failure, WriteFailure::OutcomeUnknown);
    assert!(error.message.starts_with("only 2 of 4 parts were written"), "{error}");
    assert_eq!(rig.sevens_in("DM", 0..100), 56);
}

#[tokio::test(start_paused = true)]
async fn a_write_is_repeated_when_the_plc_says_that_it_did_not_understand_it() {
    let rig = Rig::new("cpm2a", "", "cycle = \"1h\"", &numbered(["DM0".into()])).await;
    wait(100).await;
    rig.tell("restart");
    rig.write("t0", "1").await.unwrap();
    assert_eq!((rig.count("writes"), rig.shown("t0").as_str()), (1, "1"));
}

#[tokio::test(start_paused = true)]
async fn after_a_confirmed_write_no_tag_shows_the_value_from_before() {
    let tags = numbered((0..200).map(|word| format!("D{word}")))
        + "calm = { address = \"D0\", type = \"u16\", deadband = 1000 }\n\
           slow = { address = \"D0\", type = \"u16\", scan = \"1h\" }\n\
           blind = { address = \"D0\", type = \"u16\", access = \"wo\" }\n";
    for model in ["cpm2a", "cp1h", "fx2n"] {
        let rig = Rig::new(model, "baud 9600;fill D0 200 0 257", "cycle = \"0ms\"", &tags).await;
        wait(5000).await;
        for value in 1..60 {
            wait(23 * value).await;
            rig.write(["t0", "blind"][value as usize % 2], &value.to_string()).await.unwrap();
            // A scan that began before the write ends within this time.
            for _ in 0..150 {
                for tag in ["t0", "calm", "slow"] {
                    assert_eq!(rig.shown(tag), value.to_string(), "{model} {tag}");
                }
                wait(10).await;
            }
        }
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_confirmed_write_that_cannot_be_read_back_makes_its_tag_bad() {
    let tags = numbered(["DM0".into(), "DM1".into()]);
    let rig = Rig::new("cpm2a", "latency 10", "cycle = \"1h\"", &tags).await;
    wait(100).await;
    rig.tell("ignore RD00000001;set DM1 9");
    rig.write("t0", "1").await.unwrap();
    assert!(rig.shown("t0").starts_with("bad: written, but not read back"), "{}", rig.shown("t0"));
    wait(100).await;
    assert_eq!([rig.shown("t0"), rig.shown("t1")], ["1", "9"], "a slow block is read out of turn");
}

#[tokio::test(start_paused = true)]
async fn a_failed_read_back_during_the_only_scan_does_not_leave_the_tag_bad() {
    let once = |word| {
        format!("t{word} = {{ address = \"DM{word}\", access = \"rw\", scan = \"once\" }}\n")
    };
    let tags: String = (0..300).map(once).collect();
    let rig = Rig::new("cpm2a", "baud 9600;fill DM0 300 0 257;ignore RD00000001", "", &tags).await;
    wait(700).await;
    assert_eq!(rig.device().bad_tags(), 300);
    rig.write("t0", "1").await.unwrap();
    wait(10_000).await;
    assert_eq!(rig.shown("t0"), "1");
}

#[tokio::test(start_paused = true)]
async fn writes_are_refused_for_an_offline_plc_and_beyond_the_queue() {
    let rig = Rig::new("cp1h", "", "", &numbered(["D0".into()])).await;
    wait(100).await;
    let outcomes = join_all((0..1001).map(|_| rig.write("t0", "1")).collect::<Vec<_>>()).await;
    assert!(outcomes[..1000].iter().all(Result::is_ok));
    assert_eq!(outcomes[1000].as_ref().unwrap_err().failure, WriteFailure::Busy);

    rig.tell("silent on");
    wait(3000).await;
    assert_eq!(rig.write("t0", "2").await.unwrap_err().failure, WriteFailure::Unavailable);
    rig.tell("silent off");
    wait(10_000).await;
    assert_eq!(rig.shown("t0"), "1");
}
