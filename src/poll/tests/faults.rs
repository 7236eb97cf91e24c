//! Whatever the line does, a value that is shown as good is one that its own address has just held.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::{ADDRESS, Rig, numbered, wait};
use crate::plant::WriteFailure;
use crate::sim::Simulator;
use crate::tag::Value;
use crate::testing;

const EXCHANGES: u64 = 100_000;
const EVERY_FAULT: &str = "fault drop=0.01,damage=0.02,cut=0.01,double=0.03,unasked=0.01,noise=0.01,late=0.01,drip=0.005,\
                           disconnect=0.0005,freeze=0.0002,restart=0.0002";
/// A value may be as old as a late reply and the frames before it.
const OLDEST: Duration = Duration::from_secs(3);

/// Words hold zero, so that replies are often equal, or their own number and a count.
async fn no_wrong_good_value(model: &str, setup: &str, addresses: Vec<String>, written: &str) {
    let tags = numbered(addresses.iter().cloned().chain([written.into()]));
    let rig = Rig::new(
        model,
        &format!("{setup};{EVERY_FAULT}"),
        "cycle = \"0ms\"\ndemoted_interval = \"300ms\"",
        &tags,
    )
    .await;
    let (mut changes, mut random) = (rig.plant.watch_changes(), fastrand::Rng::with_seed(3));
    // For each word, its values and when each was replaced.
    let mut held: Vec<VecDeque<(u32, Option<Instant>)>> = vec![[(0, None)].into(); addresses.len()];
    let (mut good, mut count, mut possible_writes) = (0, 0, 0);
    while rig.count("requests") < EXCHANGES {
        count += 1;
        let word = random.usize(..addresses.len());
        let value = if random.u8(..4) > 0 { 0 } else { (word as u32 + 1) << 8 | count & 0xFF };
        rig.plc.set(&addresses[word], value).unwrap();
        held[word].back_mut().unwrap().1 = Some(Instant::now());
        held[word].push_back((value, None));
        if count % 5000 == 0 {
            rig.tell(if count % 10_000 == 0 { "fault echo=0;freeze" } else { "fault echo;freeze" });
        }
        if count % 20 == 0 {
            let outcome =
                rig.write(&format!("t{}", addresses.len()), &(count % 60_000).to_string()).await;
            let has_landed = rig.plc.get(written) == Some(count % 60_000);
            match outcome.map_err(|error| error.failure) {
                Ok(()) => assert!(has_landed, "{model}: a write was confirmed that did not happen"),
                Err(WriteFailure::OutcomeUnknown) => {}
                Err(failure) => assert!(
                    !has_landed,
                    "{model}: a write happened that was reported as {failure:?}"
                ),
            }
            possible_writes += u64::from(has_landed);
        }
        wait(40).await;
        while let Ok(changes) = changes.try_recv() {
            for (word, reading) in
                changes.readings.iter().filter(|(word, _)| (*word as usize) < addresses.len())
            {
                let (Ok(shown), held) = (reading, &mut held[*word as usize]) else { continue };
                held.retain(|(_, until)| until.is_none_or(|until| until.elapsed() < OLDEST));
                assert!(
                    held.iter().any(|(value, _)| *shown == Value::Int((*value).into())),
                    "{model}: word {word} shows {shown}, but held {held:?}"
                );
                good += 1;
            }
        }
    }
    assert!(
        good > 3000 && possible_writes > 100,
        "{model}: only {good} good samples and {possible_writes} writes"
    );
    assert_eq!(rig.count("writes"), possible_writes, "{model}: a write was repeated");
    let counters = rig.device().status().counters;
    assert!(
        counters.timed_out > 100 && counters.damaged > 100 && counters.retried > 100,
        "{counters:?}"
    );

    rig.tell("fault none;freeze");
    wait(15_000).await;
    for (word, address) in addresses.iter().enumerate() {
        assert_eq!(
            rig.shown(&format!("t{word}")),
            rig.plc.get(address).unwrap().to_string(),
            "{model} has not healed"
        );
    }
}

/// Six blocks of the same length, and a long run.
fn words(prefix: &str, step: u32) -> Vec<String> {
    (0..6)
        .map(|block| 100 * block)
        .chain((0..12).map(|word| 1000 + 8 * word))
        .map(|word| format!("{prefix}{}", word * step))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn c_mode() {
    no_wrong_good_value("cpm2a", "baud 115200", words("DM", 1), "DM1500").await;
}

#[tokio::test(start_paused = true)]
async fn fins() {
    no_wrong_good_value("cp1h", "baud 115200", words("D", 1), "D1500").await;
}

#[tokio::test(start_paused = true)]
async fn fx() {
    no_wrong_good_value("fx2n", "baud 115200", words("D", 1), "D1500").await;
}

#[tokio::test(start_paused = true)]
async fn s7() {
    let addresses = (0..60).map(|word| format!("DB1.DBW{}", 300 * word)).collect();
    no_wrong_good_value("s7-1200", "latency 3;db 1 20000", addresses, "MW0").await;
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_is_not_taken_for_the_next_block_even_after_a_retry() {
    for (model, prefix) in [("cpm2a", "DM"), ("fx2n", "D")] {
        for late_by in (900..4000).step_by(150) {
            let tags = numbered([0, 100].map(|word| format!("{prefix}{word}")));
            let rig = Rig::new(
                model,
                "baud 9600;set D0 1;set D100 2",
                "cycle = \"0ms\"\ndemoted_interval = \"100ms\"",
                &tags,
            )
            .await;
            let mut changes = rig.plant.watch_changes();
            wait(500).await;
            rig.tell(&format!("fault late=1,late_ms={late_by}"));
            wait(40).await;
            rig.tell("fault none");
            wait(8000).await;
            while let Ok(changes) = changes.try_recv() {
                assert!(changes.readings.iter().all(|(tag, reading)| reading.as_ref().is_err()
                    || *reading == Ok(Value::Int(i64::from(*tag) + 1))));
            }
            assert_eq!([rig.shown("t0"), rig.shown("t1")], ["1", "2"]);
            rig.device().line.stop.cancel();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_echoing_adapter_does_not_make_an_absent_plc_look_present() {
    let rig = Rig::new("cpm2a", "fault echo;silent on", "", "").await;
    wait(3000).await;
    assert_eq!(rig.device().status().counters.connects, 0);
}

/// On a serial port, which unlike a connection is not opened anew when nobody answers.
#[tokio::test(start_paused = true)]
async fn no_belief_about_the_line_outlives_the_fault_that_gave_it() {
    for model in ["cpm2a", "fx2n"] {
        for fault in
            ["damage=0.9", "echo", "echo,damage=0.5", "noise=0.5,cut=0.3,double=0.3,unasked=0.3"]
        {
            let (plc, timeout) = (Simulator::new(model, &[], 1).unwrap(), Duration::from_secs(1));
            testing::plug_in(ADDRESS, Some(&plc));
            let mut wire =
                crate::transport::Wire::new(testing::open_simulated(ADDRESS).unwrap(), None, None);
            let mut session = crate::driver::new_session([&testing::device(model, "").driver]);
            let mut greeting = Ok(());
            for (faults, times) in [(fault, 300), ("none", 2)] {
                plc.command(&format!("fault {faults}")).unwrap();
                for _ in 0..times {
                    greeting = session.greet(&mut wire, 0, timeout, false).await;
                }
            }
            assert_eq!(greeting, Ok(()), "{model} after {fault}");
        }
    }
}
