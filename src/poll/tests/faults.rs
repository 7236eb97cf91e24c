//! Whatever the line does, a value that is shown as good is one that its own address has held within
//! the age limit.
//!
//! Each protocol gets one run. `scripts/faults` asks for more, each with the next seed and a new
//! plant, so memory stays level and a failure can be repeated by its seed alone.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::{ADDRESS, Rig, numbered, one_device, wait};
use crate::driver::PROTOCOLS;
use crate::plant::WriteFailure;
use crate::tag::{Reading, Value};
use crate::testing;

const EVERY_FAULT: &str = "fault drop=0.01,damage=0.02,cut=0.01,double=0.03,unasked=0.01,noise=0.01,late=0.01,drip=0.005,\
                           disconnect=0.0005,freeze=0.0002,restart=0.0002";
const MAX_AGE: Duration = Duration::from_secs(2);
const TICK_MILLIS: u64 = 40;
const EXCHANGES_PER_RUN: u64 = 100_000;

#[derive(Default)]
struct Figures {
    exchanges: u64,
    faults: u64,
    /// Good values, as they were reported or shown.
    checked: u64,
    writes: u64,
}

struct Held {
    value: u32,
    /// None while the PLC still holds it.
    until: Option<Instant>,
}

/// A plant whose words hold zero, so that replies are often equal, or their own number and a count.
struct Run {
    rig: Rig,
    model: &'static str,
    addresses: Vec<String>,
    /// The address of the last tag, which only writes change.
    written: &'static str,
    held: Vec<VecDeque<Held>>,
    random: fastrand::Rng,
    ticks: u32,
    good_samples: u64,
    checked: u64,
    landed_writes: u64,
}

impl Run {
    async fn start(model: &'static str, seed: u64) -> Self {
        let (setup, addresses, written) = match model {
            "s7-1200" => {
                let addresses = (0..60).map(|word| format!("DB1.DBW{}", 300 * word)).collect();
                ("latency 3;db 1 20000", addresses, "MW0")
            }
            // Lone registers, and runs of the same length.
            _ if model.starts_with("modbus") => {
                let lone = (0..6).map(|block| format!("holding:{}", 100 * block));
                let runs = (0..12).map(|word| format!("holding:{}", 1000 + word + word / 3));
                ("baud 115200", lone.chain(runs).collect(), "holding:1500")
            }
            // Lists of the same length.
            _ if model.contains("fins-") => (
                "latency 3",
                (0..24).map(|word| format!("D{}", 2000 + 1200 * word)).collect(),
                "D1500",
            ),
            _ if model.contains("mc-3e") => (
                "latency 3",
                (0..24).map(|word| format!("D{}", 2000 + 200 * word)).collect(),
                "D1500",
            ),
            _ if model.contains("mc-1e") => (
                "latency 3",
                (0..12)
                    .map(|word| format!("D{}", 2000 + 100 * (word / 2) + word % 2 * (1 + word % 5)))
                    .collect(),
                "D1500",
            ),
            // Six blocks of the same length, and a run of many frames.
            _ => {
                let words =
                    (0..6).map(|block| 100 * block).chain((0..22).map(|word| 1000 + 6 * word));
                ("baud 115200", words.map(|word| format!("D{word}")).collect::<Vec<_>>(), "D1500")
            }
        };
        let mut random = fastrand::Rng::with_seed(seed);
        let mut run = Self {
            rig: Rig::with_plc(testing::simulator(model, &[], random.u64(..)), setup, "").await,
            model,
            held: addresses.iter().map(|_| [Held { value: 0, until: None }].into()).collect(),
            addresses,
            written,
            random,
            ticks: 0,
            good_samples: 0,
            checked: 0,
            landed_writes: 0,
        };
        run.rig.tell(EVERY_FAULT);
        run.reload().await;
        run
    }

    /// Changes nothing, or the device, or the whole line.
    async fn reload(&mut self) {
        let keys = format!(
            "cycle = \"0ms\"\nmax_age = \"{}s\"\ndemoted_interval = \"{}ms\"\ncheck_identity = {}\n{}",
            MAX_AGE.as_secs(),
            300 + self.random.u32(..2),
            self.random.u32(..4) > 0,
            if self.model.contains("fins-") || self.model.contains("mc-3e") {
                "max_block_bytes = 12"
            } else {
                ""
            }
        );
        let tags = numbered(self.addresses.iter().cloned().chain([self.written.into()]));
        self.rig.reload(&one_device(self.model, &keys, &tags)).await;
    }

    /// Changes a word, and checks every good value that is reported or shown in the next moments.
    async fn tick(&mut self) {
        self.ticks += 1;
        let word = self.random.usize(..self.addresses.len());
        let marked = (word as u32 + 1) << 8 | self.ticks & 0xFF;
        let value = if self.random.u8(..4) > 0 { 0 } else { marked };
        self.rig.plc.set(&self.addresses[word], value).unwrap();
        let held = &mut self.held[word];
        held.back_mut().unwrap().until = Some(Instant::now());
        held.push_back(Held { value, until: None });
        held.retain(|held| held.until.is_none_or(|until| until.elapsed() < 2 * MAX_AGE));

        let mut changes = self.rig.plant.watch_changes();
        let began = Instant::now();
        wait(TICK_MILLIS).await;
        while let Ok(changes) = changes.try_recv() {
            for (word, reading) in &changes.readings {
                self.check(*word, reading, began);
                self.good_samples += u64::from(reading.is_ok());
            }
        }
        let device = self.rig.device();
        for word in 0..self.addresses.len() as u32 {
            // The expiry and this task may wake at the same instant.
            self.check(
                word,
                &device.sample(word).reading,
                Instant::now() - Duration::from_millis(1),
            );
        }
    }

    fn check(&mut self, word: u32, reading: &Reading, shown_at: Instant) {
        let (Ok(shown), Some(held)) = (reading, self.held.get(word as usize)) else { return };
        let is_source = |held: &Held| {
            *shown == Value::Int(held.value.into())
                && held.until.is_none_or(|until| shown_at <= until + MAX_AGE)
        };
        let Self { model, ticks, .. } = self;
        assert!(held.iter().any(is_source), "{model}: word {word} shows {shown} at tick {ticks}");
        self.checked += 1;
    }

    /// Values go on being checked while the write is under way.
    async fn write(&mut self) {
        let value = self.ticks % 60_000;
        let tag = format!("t{}", self.addresses.len());
        let write = tokio::spawn(self.rig.write(&tag, &value.to_string()));
        while !write.is_finished() {
            self.tick().await;
        }
        let has_landed = self.rig.plc.get(self.written) == Some(value);
        let model = self.model;
        match write.await.unwrap().map_err(|error| error.failure) {
            Ok(()) => {
                assert!(has_landed, "{model}: a write was confirmed that did not happen");
                let shown = self.rig.shown(&tag);
                assert!(shown == value.to_string() || shown.starts_with("bad"), "{model}: {shown}");
            }
            Err(WriteFailure::OutcomeUnknown) => {}
            Err(failure) => assert!(!has_landed, "{model}: a write happened despite {failure:?}"),
        }
        self.landed_writes += u64::from(has_landed);
    }

    /// The link flaps, the PLC is slow, the adapter is replaced, or all is as before.
    fn change_the_weather(&mut self) {
        // Without any delay, a scan would take no time on the virtual clock.
        self.rig.tell("hang-up-after none;latency 1");
        match self.random.u8(..8) {
            0 => {
                let requests = self.random.u32(6..20);
                self.rig.tell(&format!("hang-up-after {requests}"));
            }
            1 => self.rig.tell(&format!("latency {}", self.random.u32(50..950))),
            2 => self.rig.tell("fault echo;freeze"),
            3 => self.rig.tell("fault echo=0;freeze"),
            _ => {}
        }
    }
}

async fn one_run(model: &'static str, seed: u64) -> Figures {
    let mut run = Run::start(model, seed).await;
    while run.rig.count("requests") < EXCHANGES_PER_RUN {
        run.tick().await;
        match run.random.u32(..1000) {
            0..50 => run.write().await,
            50..53 => run.reload().await,
            53..55 => run.change_the_weather(),
            _ => {}
        }
    }
    let Run { rig, good_samples, landed_writes, .. } = &run;
    assert!(*good_samples > 3000 && *landed_writes > 100, "{good_samples}, {landed_writes}");
    assert_eq!(rig.count("writes"), *landed_writes, "{model}: a write was repeated");
    let figures = Figures {
        exchanges: rig.count("requests"),
        faults: rig.count("faults"),
        checked: run.checked,
        writes: *landed_writes,
    };
    assert!(figures.faults > figures.exchanges / 20, "{model}: {} faults", figures.faults);

    rig.tell("fault none;hang-up-after none;latency 1;freeze");
    wait(15_000).await;
    for (word, address) in run.addresses.iter().enumerate() {
        let held = rig.plc.get(address).unwrap().to_string();
        assert_eq!(rig.shown(&format!("t{word}")), held, "{model} has not recovered");
    }
    figures
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

fn protocol_of(model: &str) -> &'static str {
    testing::device(model, "").driver.protocol().name
}

/// A run that fails does not end the others, so that a long job shows how often it happens.
fn no_wrong_or_stale_good_value(model: &'static str) {
    let runs = setting("FAULT_EXCHANGES", EXCHANGES_PER_RUN).div_ceil(EXCHANGES_PER_RUN).max(1);
    let first_seed = setting("FAULT_SEED", 1);
    let mut sum = Figures::default();
    let mut failed_seeds = Vec::new();
    for seed in first_seed..first_seed + runs {
        let run = || {
            fastrand::seed(seed);
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_time().start_paused(true).build().unwrap().block_on(one_run(model, seed))
        };
        let Ok(figures) = std::panic::catch_unwind(run) else {
            failed_seeds.push(seed);
            continue;
        };
        sum.exchanges += figures.exchanges;
        sum.faults += figures.faults;
        sum.checked += figures.checked;
        sum.writes += figures.writes;
    }
    let Figures { exchanges, faults, checked, writes } = sum;
    println!(
        "{:<16} {exchanges:>9} exchanges {faults:>8} faults {checked:>10} good values checked \
         {writes:>7} writes {:>3} failed runs",
        protocol_of(model),
        failed_seeds.len()
    );
    assert!(failed_seeds.is_empty(), "{model} fails with the seeds {failed_seeds:?}");
}

macro_rules! runs {
    ($($test:ident: $model:literal,)*) => {
        mod runs {
            $(#[test]
            fn $test() {
                super::no_wrong_or_stale_good_value($model);
            })*
        }

        #[test]
        fn every_protocol_has_a_run() {
            let all: Vec<_> = PROTOCOLS.iter().map(|protocol| protocol.name).collect();
            assert_eq!([$($model),*].map(protocol_of)[..], all);
        }
    };
}

runs! {
    c_mode: "cpm2a",
    fins: "cp1h",
    programming_port: "fx2n",
    s7: "s7-1200",
    modbus_tcp: "modbus/modbus-tcp",
    modbus_rtu: "modbus/modbus-rtu",
    modbus_ascii: "modbus/modbus-ascii",
    fins_tcp: "cj2/fins-tcp",
    fins_udp: "cj2/fins-udp",
    mc_1e: "fx3u/mc-1e",
    mc_3e: "fx5u/mc-3e",
    computer_link: "fx2n/computer-link",
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_is_not_taken_for_the_next_block_even_after_a_retry() {
    for (model, prefix) in
        [("cpm2a", "DM"), ("fx2n", "D"), ("delta-dvp/modbus-rtu", "D"), ("fx2n/computer-link", "D")]
    {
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
            rig.stop().await;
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
    for model in ["cpm2a", "fx2n", "modbus/modbus-rtu", "modbus/modbus-ascii", "fx2n/computer-link"]
    {
        for fault in
            ["damage=0.9", "echo", "echo,damage=0.5", "noise=0.5,cut=0.3,double=0.3,unasked=0.3"]
        {
            let (plc, timeout) = (testing::simulator(model, &[], 1), Duration::from_secs(1));
            testing::plug_in(ADDRESS, Some(&plc));
            let mut wire =
                crate::transport::Wire::new(testing::open_simulated(ADDRESS).unwrap(), None, None);
            let mut session = crate::driver::new_session([&*testing::device(model, "").driver]);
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
