//! What the unit tests share.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use futures_util::FutureExt;
use proptest::test_runner::{Config as ProptestConfig, RngSeed};

use crate::config::{Config, DeviceConfig};
use crate::driver::{AnyDriver, Located};
use crate::sim::{Choice, Simulator};
use crate::transport::Port;

thread_local! {
    static SIMULATED: RefCell<HashMap<String, Simulator>> = RefCell::default();
    static ATTEMPTS: Cell<u64> = const { Cell::new(0) };
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub fn hex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn config(text: &str) -> Config {
    Config::parse(Path::new("test.toml"), text, Vec::new())
        .unwrap_or_else(|problems| panic!("{problems}"))
}

/// The keys that reach `simulated:1`. Here and below, `model` may be `MODEL/PROTOCOL`.
pub fn reach(model: &str) -> String {
    let scheme = if model.ends_with("udp") { "udp" } else { "tcp" };
    let model = model.replace('/', "\"\nprotocol = \"");
    format!("model = \"{model}\"\nconnect = \"{scheme}://simulated:1\"")
}

/// One device, with further keys and tables in `rest`.
pub fn device(model: &str, rest: &str) -> Arc<DeviceConfig> {
    config(&format!("[devices.plc]\n{}\n{rest}", reach(model))).devices.remove(0)
}

pub fn simulator(model: &str, stations: &[u8], seed: u64) -> Simulator {
    let (model, choice) = match model.split_once('/') {
        Some((model, protocol)) => (model, Choice::Named(protocol)),
        None => (model, Choice::First),
    };
    Simulator::speaking(model, choice, stations, seed).unwrap()
}

/// Takes `ADDRESS` or `ADDRESS as TYPE`.
pub fn locate(driver: &AnyDriver, text: &str) -> Result<Located, String> {
    let (address, data_type) = text
        .split_once(" as ")
        .map_or((text, None), |(address, name)| (address, Some(name.parse().unwrap())));
    driver.locate(address, data_type)
}

/// Puts a simulator behind an address such as `simulated:1`, for this test's thread; None unplugs it for new connections.
pub fn plug_in(address: &str, simulator: Option<&Simulator>) {
    SIMULATED.with_borrow_mut(|all| match simulator {
        Some(simulator) => all.insert(address.into(), simulator.clone()),
        None => all.remove(address),
    });
}

pub fn attempts_to_connect() -> u64 {
    ATTEMPTS.get()
}

/// Since the last call. To the gateway, such a panic is only a closed connection.
pub fn has_a_simulator_panicked() -> bool {
    HAS_PANICKED.take()
}

pub fn open_simulated(address: &str) -> Result<Port, String> {
    ATTEMPTS.set(ATTEMPTS.get() + 1);
    let simulator =
        SIMULATED.with_borrow(|all| all.get(address).cloned()).ok_or("nothing is plugged in")?;
    let (ours, mut theirs) = tokio::io::duplex(1 << 16);
    tokio::spawn(async move {
        if AssertUnwindSafe(simulator.serve(&mut theirs, || None)).catch_unwind().await.is_err() {
            HAS_PANICKED.set(true);
        }
    });
    Ok(Port::Memory(ours))
}
