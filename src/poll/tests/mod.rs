//! Lines against the simulators, on a virtual clock.

mod age;
mod computer_link;
mod faults;
mod figures;
mod fins_ethernet;
mod fresh_samples;
mod identity;
mod languages;
mod long_writes;
mod mc;
mod modbus;
mod modbus_neighbours;
mod pulses;
mod reading;
mod resending;
mod resting;
mod same_plc;
mod starving;
mod writing;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::gateway::lines::Lines;
use crate::history::History;
use crate::plant::{Channel, Device, Plant, WriteError, WriteRequest};
use crate::sim::Simulator;
use crate::supervisor::{Running, Supervisor};
use crate::tag::Value;
use crate::testing;

const ADDRESS: &str = "simulated:1";

struct Rig {
    plant: Arc<Plant>,
    plc: Simulator,
    lines: tokio::sync::Mutex<Lines>,
    supervisor: Supervisor,
    _expiry: Running,
    _demand: crate::plant::Demand,
    messages: languages::Messages,
}

/// A line that panics is restarted, which must not let a test pass. Nor may a simulator that
/// panics, or a message that the catalogue lacks.
impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!((self.supervisor.restarts(), self.supervisor.problem()), (0, None));
            assert!(!testing::has_a_simulator_panicked());
            self.messages.assert_translated();
        }
    }
}

async fn wait(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

/// One device `plc`; `rest` holds its further keys, and `tags` its table of tags.
fn one_device(model: &str, rest: &str, tags: &str) -> String {
    format!("[devices.plc]\n{}\n{rest}\n[devices.plc.tags]\n{tags}", testing::reach(model))
}

/// Devices `s0`, `s1`, … on one line, each with a tag `t`.
fn stations(units: &[u8], rest: &str) -> String {
    let station = |unit| {
        format!(
            "[devices.s{unit}]\nmodel = \"cpm2a\"\nconnect = \"tcp://{ADDRESS}\"\nstation = {unit}\n{rest}\n\
             tags.t = {{ address = \"DM0\" }}\n"
        )
    };
    units.iter().map(station).collect()
}

impl Rig {
    async fn new(model: &str, commands: &str, rest: &str, tags: &str) -> Self {
        Self::with_stations(model, &[], commands, &one_device(model, rest, tags)).await
    }

    async fn with_stations(model: &str, stations: &[u8], commands: &str, config: &str) -> Self {
        Self::with_plc(testing::simulator(model, stations, 7), commands, config).await
    }

    async fn with_plc(plc: Simulator, commands: &str, config: &str) -> Self {
        testing::plug_in(ADDRESS, Some(&plc));
        let plant = Plant::new(Arc::new(History::default()), Duration::from_secs(5));
        let supervisor = Supervisor::default();
        let rig = Self {
            _expiry: supervisor.part("the expiry").spawn(plant.expiry()),
            _demand: plant.demand_all_changes(),
            messages: languages::Messages::of(&plant),
            lines: Lines::new(plant.clone(), supervisor.clone()).into(),
            supervisor,
            plant,
            plc,
        };
        rig.tell(commands);
        rig.reload(config).await;
        rig
    }

    async fn reload(&self, config: &str) {
        self.lines.lock().await.apply(&testing::config(config)).await;
    }

    async fn stop(&self) {
        self.lines.lock().await.stop().await;
    }

    fn tell(&self, commands: &str) {
        commands.split_terminator(';').for_each(|command| _ = self.plc.command(command).unwrap());
    }

    fn count(&self, what: &str) -> u64 {
        self.plc.command(what).unwrap().parse().unwrap()
    }

    fn device(&self) -> Arc<Device> {
        self.plant.catalog().values().next().unwrap().clone()
    }

    /// The value as JSON, or `bad: ` and the reason.
    fn shown(&self, tag: &str) -> String {
        let device = self.device();
        device
            .sample(device.find(tag).unwrap())
            .reading
            .map_or_else(|bad| format!("bad: {}", bad.reason), |value| value.to_string())
    }

    fn write(&self, tag: &str, json: &str) -> impl Future<Output = Result<(), WriteError>> + use<> {
        let (device, value) =
            (self.device(), Value::from_json(&serde_json::from_str(json).unwrap()));
        self.plant.write(WriteRequest {
            user: "test",
            via: Channel::Http,
            veto: None,
            device: device.name(),
            tag,
            value,
            made: Instant::now(),
        })
    }
}

/// Writable tags `t0`, `t1`, … at the given addresses.
fn numbered(addresses: impl IntoIterator<Item = String>) -> String {
    addresses
        .into_iter()
        .enumerate()
        .map(|(index, address)| {
            format!("t{index} = {{ address = \"{address}\", type = \"u16\", access = \"rw\" }}\n")
        })
        .collect()
}
