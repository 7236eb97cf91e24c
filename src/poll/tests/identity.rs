//! A PLC that names a model with another map is neither believed nor written.

use super::{ADDRESS, Rig, numbered, one_device, wait};
use crate::plant::{Command, Returned, State, WriteFailure};
use crate::poll::Visit;
use crate::sim::Simulator;
use crate::testing;

async fn rig(real: &str, configured: &str, commands: &str, keys: &str) -> Rig {
    let config = one_device(configured, keys, &numbered(["D10".into()]));
    Rig::with_stations(real, &[], &format!("set D10 5;{commands}"), &config).await
}

#[tokio::test(start_paused = true)]
async fn a_wrong_model_is_refused_with_the_name_of_the_right_one() {
    for (real, configured, keys, advice) in [
        ("fx3u", "fx2n", "", "set model = \"fx3u\","),
        ("fx3g", "fx1n", "", "set model = \"fx3g\","),
        ("fx2n", "fx3u", "", "set model = \"fx2n\","),
        ("fx1s", "fx2n", "", "set model = \"fx1s\","),
        ("cp1h", "cpm2a", "", "set model = \"cp1h\","),
        ("cj2", "c200hx", "status_interval = \"0s\"", "set model = \"cj2\","),
        ("c200h", "cp1h", "", "set model = \"c200h\" or \"c200hx\","),
        ("cpm2a", "cj1", "protocol = \"c-mode\"", "\"cpm2a\""),
    ] {
        let rig = rig(real, configured, "", keys).await;
        let mut changes = rig.plant.watch_changes();
        // This one is made before the first probe has had its turn.
        let early = rig.write("t0", "1").await.unwrap_err();
        wait(120_000).await;
        let late = rig.write("t0", "1").await.unwrap_err();
        for error in [early, late] {
            assert_eq!(error.failure, WriteFailure::Unavailable);
            assert!(error.message.contains(advice), "{real}: {error}");
        }
        assert!(rig.shown("t0").contains(advice), "{real}: {}", rig.shown("t0"));
        assert_eq!((rig.count("writes"), changes.len()), (0, 1), "{real}");
        assert!(changes.try_recv().unwrap().readings[0].1.is_err());
        let refusal = Visit::open(&rig.device().config).await.err().unwrap();
        assert!(refusal.contains(advice), "{real}: {refusal}");
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_map_an_explicit_one_and_a_plc_that_cannot_tell_are_polled() {
    for (real, configured, commands, keys) in [
        ("fx3g", "fx3u", "", ""),
        ("fx1n", "fx2n", "", ""),
        ("fx3u", "fx1s", "", ""),
        ("fx3u", "fx2n", "", "map = \"fx2n\""),
        ("fx3u", "fx2n", "", "check_identity = false"),
        ("fx2n", "fx2n", "set D8001 0", ""),
        ("fx2n", "fx2n", "ignore 00E0202", ""),
        ("cqm1", "cpm2a", "", ""),
        ("cj2", "cp1h", "", ""),
        ("cp1h", "cpm2a", "mode monitor", "check_identity = false"),
        ("cpm2a", "cpm2a", "ignore MM", ""),
        ("cp1h", "cp1h", "ignore 050100", ""),
    ] {
        let rig = rig(real, configured, commands, keys).await;
        wait(5000).await;
        assert_eq!(rig.shown("t0"), "5", "{real} as {configured}: {commands} {keys}");
        let changes = rig.plant.watch_changes();
        wait(60_000).await;
        assert_eq!(changes.len(), 0, "{real} as {configured}: {commands} {keys}");
        rig.write("t0", "6").await.unwrap();
        rig.stop().await;
    }
    let config = one_device("s7-1500", "", &numbered(["MW0".into()]));
    let rig = Rig::with_stations("s7-1200", &[], "", &config).await;
    wait(1000).await;
    assert_eq!(rig.shown("t0"), "0");
}

#[tokio::test(start_paused = true)]
async fn every_new_connection_is_identified_and_the_right_plc_is_welcome_again() {
    let rig = rig("fx2n", "fx2n", "", "").await;
    wait(1000).await;
    let mut changes = rig.plant.watch_changes();
    let other = Simulator::new("fx3u", &[], 1).unwrap();
    testing::plug_in(ADDRESS, Some(&other));
    rig.tell("hang-up-after 0");
    wait(1000).await;
    assert!(rig.shown("t0").contains("FX3U"));
    assert!(changes.try_recv().unwrap().readings[0].1.is_err(), "nothing of it was shown");

    rig.tell("hang-up-after none");
    testing::plug_in(ADDRESS, Some(&rig.plc));
    other.command("hang-up-after 0").unwrap();
    wait(6000).await;
    assert_eq!(rig.shown("t0"), "5");
}

#[tokio::test(start_paused = true)]
async fn the_plc_is_identified_after_a_transfer() {
    let rig = rig("fx2n", "fx2n", "", "").await;
    wait(1000).await;
    let device = rig.device();
    let lease = device.line.ask(|reply| Command::Lease { holder: "alice".into(), reply }).await;
    let Some(Ok(lease)) = lease else { panic!("no lease") };
    rig.tell("set D8101 16300");
    assert!(lease.give_back.send(Returned { port: lease.port, settings: None }).is_ok());
    wait(1000).await;
    assert_eq!(device.state(), State::Offline);
    assert!(rig.shown("t0").contains("set model = \"fx3u\""));
}

#[tokio::test(start_paused = true)]
async fn noise_does_not_let_a_wrong_model_through() {
    for (real, configured) in [("fx3u", "fx2n"), ("cp1h", "cpm2a")] {
        let rig = rig(real, configured, "", "demoted_interval = \"100ms\"").await;
        wait(1000).await;
        let mut changes = rig.plant.watch_changes();
        rig.tell("fault drop=0.05,damage=0.1,double=0.05,noise=0.05,late=0.02,disconnect=0.01");
        for _ in 0..1200 {
            wait(1000).await;
            while let Ok(changes) = changes.try_recv() {
                assert!(changes.readings[0].1.is_err(), "{real}");
            }
        }
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_plc_that_tells_only_later_is_refused_then() {
    let rig = rig("cp1h", "cpm2a", "ignore MM", "").await;
    wait(2500).await;
    assert_eq!(rig.device().state(), State::Connecting);
    wait(600).await;
    rig.tell("ignore none");
    wait(25_000).await;
    assert!(rig.shown("t0").contains("set model = \"cp1h\""), "{}", rig.shown("t0"));
}

#[tokio::test(start_paused = true)]
async fn a_cpu_that_answers_only_tests_is_not_taken_for_one_that_cannot_tell() {
    for was_refused_before in [false, true] {
        let commands = if was_refused_before { "" } else { "ignore MM,MS,RD" };
        let rig = rig("cp1h", "cpm2a", commands, "status_interval = \"0s\"").await;
        let mut changes = rig.plant.watch_changes();
        wait(1000).await;
        rig.tell("ignore MM,MS,RD");
        wait(300_000).await;
        assert_eq!(rig.device().state(), State::Offline);
        rig.tell("ignore none");
        wait(10_000).await;
        assert!(rig.shown("t0").contains("set model = \"cp1h\""), "{}", rig.shown("t0"));
        while let Ok(changes) = changes.try_recv() {
            assert!(changes.readings[0].1.is_err());
        }
        rig.stop().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_plc_that_cannot_tell_is_polled_without_a_mode_and_on_a_link_that_keeps_breaking() {
    for commands in ["ignore MM,MS", "ignore MM;hang-up-after 10"] {
        let rig = rig("cpm2a", "cpm2a", commands, "status_interval = \"0s\"").await;
        wait(10_000).await;
        assert_eq!(rig.shown("t0"), "5", "{commands}");
        rig.stop().await;
    }
}
