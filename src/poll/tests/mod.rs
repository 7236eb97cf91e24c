//! Lines against the simulators, on a virtual clock.

mod faults;
mod reading;
mod writing;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::history::History;
use crate::plant::{Catalog, Channel, Command, Device, Plant, WriteError, WriteRequest};
use crate::sim::Simulator;
use crate::tag::Value;
use crate::testing;

const ADDRESS: &str = "simulated:1";

struct Rig {
    plant: Arc<Plant>,
    plc: Simulator,
}

async fn wait(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

impl Rig {
    /// One device `plc`; `rest` holds its further keys, and `tags` its table of tags.
    async fn new(model: &str, commands: &str, rest: &str, tags: &str) -> Self {
        let text = format!(
            "[devices.plc]\nmodel = \"{model}\"\nconnect = \"tcp://{ADDRESS}\"\n{rest}\n[devices.plc.tags]\n{tags}"
        );
        Self::with_stations(model, &[], commands, &text).await
    }

    async fn with_stations(model: &str, stations: &[u8], commands: &str, config: &str) -> Self {
        let plc = Simulator::new(model, stations, 7).unwrap();
        testing::plug_in(ADDRESS, Some(&plc));
        let rig =
            Self { plant: Plant::new(Arc::new(History::default()), Duration::from_secs(5)), plc };
        rig.tell(commands);

        let configs = testing::config(config).devices;
        let numbers = rig.plant.history.register(
            configs
                .iter()
                .map(|device| (&device.name, device.tags.iter().map(|tag| &tag.name).collect())),
        );
        let (line, _) = super::spawn(rig.plant.clone(), "line".into());
        let devices: Vec<_> = configs
            .into_iter()
            .zip(numbers)
            .map(|(config, series)| Arc::new(Device::new(config, series, line.clone())))
            .collect();
        rig.plant.set_catalog(
            devices
                .iter()
                .map(|device| (device.name().clone(), device.clone()))
                .collect::<Catalog>(),
        );
        line.commands.send(Command::Configure(devices)).await.unwrap();
        rig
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
