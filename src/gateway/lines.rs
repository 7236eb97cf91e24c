//! Keeps one task running for each line of the config, and the plant's catalog in step with it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::future::join_all;

use crate::config::{Config, DeviceConfig, LineKey};
use crate::plant::{Catalog, Command, Device, LineHandle, Plant, State};
use crate::poll::Line;
use crate::supervisor::{Running, Supervisor};
use crate::tag::Cause;

struct RunningLine {
    handle: LineHandle,
    part: Running,
    devices: Vec<Arc<Device>>,
}

impl RunningLine {
    fn has(&self, configs: &[Arc<DeviceConfig>]) -> bool {
        self.devices.len() == configs.len()
            && self.devices.iter().zip(configs).all(|(old, new)| is_same(&old.config, new))
    }
}

pub struct Lines {
    plant: Arc<Plant>,
    supervisor: Supervisor,
    running: BTreeMap<LineKey, RunningLine>,
}

impl Lines {
    pub fn new(plant: Arc<Plant>, supervisor: Supervisor) -> Self {
        Self { plant, supervisor, running: BTreeMap::new() }
    }

    /// A line whose devices are all unchanged is not touched. The others first finish their writes.
    pub async fn apply(&mut self, config: &Config) {
        let wanted = config.lines();
        // A port that has moved to another line must be closed before that opens it.
        let unwanted = self.running.extract_if(.., |key, _| !wanted.contains_key(key));
        finish(unwanted.map(|(_, line)| line).collect()).await;
        for key in wanted.keys() {
            if !self.running.contains_key(key) {
                self.running.insert(key.clone(), self.start(key));
            }
        }

        let changed: Vec<&LineKey> =
            wanted.keys().filter(|key| !self.running[key].has(&wanted[key])).collect();
        // A write's read-back must reach the old device before the new one takes over its values.
        let held = join_all(changed.iter().map(|key| self.running[key].handle.hold_writes())).await;
        self.replace_devices(&wanted);
        drop(held);
        for key in changed {
            let line = &self.running[key];
            let _ = line.handle.commands.send(Command::Configure(line.devices.clone())).await;
        }
    }

    fn start(&self, key: &LineKey) -> RunningLine {
        let (handle, line) = Line::new(self.plant.clone(), key.to_string());
        let part = self.supervisor.part(format!("the line {key}")).stopped_by(handle.stop.clone());
        RunningLine { handle, part: part.spawn(line), devices: Vec::new() }
    }

    fn replace_devices(&mut self, wanted: &BTreeMap<LineKey, Vec<Arc<DeviceConfig>>>) {
        let old = self.plant.catalog();
        let names: HashSet<_> = wanted.values().flatten().map(|new| &new.name).collect();
        old.values().filter(|old| !names.contains(old.name())).for_each(|old| old.retire());

        let tag_names = wanted
            .values()
            .flatten()
            .map(|device| (&device.name, device.tags.iter().map(|tag| &tag.name).collect()));
        let mut numbers = self.plant.history.register(tag_names).into_iter();
        let mut catalog = Catalog::new();
        for (line, configs) in self.running.values_mut().zip(wanted.values()) {
            let device_for = |(config, series): (&Arc<DeviceConfig>, _)| {
                let old = old.get(&config.name);
                if let Some(same) = old.filter(|old| is_same(&old.config, config)) {
                    return same.clone();
                }
                let device = Device::new(config.clone(), series, line.handle.clone());
                old.inspect(|old| device.succeed(old));
                Arc::new(device)
            };
            line.devices = configs.iter().zip(numbers.by_ref()).map(device_for).collect();
            catalog
                .extend(line.devices.iter().map(|device| (device.name().clone(), device.clone())));
        }
        self.plant.set_catalog(catalog);
    }

    /// Leaves every tag bad, so that neither history nor a retained message shows an old value as current.
    pub async fn stop(&mut self) {
        finish(std::mem::take(&mut self.running).into_values().collect()).await;
        for device in self.plant.catalog().values() {
            let reason = crate::plant::STOPPED;
            self.plant.take_out_of_service(device, State::Offline, Cause::OutOfService, reason);
        }
    }
}

fn is_same(old: &Arc<DeviceConfig>, new: &Arc<DeviceConfig>) -> bool {
    Arc::ptr_eq(old, new) || old == new
}

/// Each line ends by itself within seconds, or once the write that it has begun is finished.
async fn finish(lines: Vec<RunningLine>) {
    join_all(lines.iter().map(|line| line.part.stop())).await;
}
