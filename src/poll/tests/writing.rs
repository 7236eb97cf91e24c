use futures_util::future::join_all;

use super::{Rig, numbered, wait};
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
        wait(10).await;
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
    assert!((9..=12).contains(&(rig.count("requests") - before - 100)));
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
