//! Keeps one task running for each line of the config, and the plant's catalog in step with it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::config::{Config, LineKey};
use crate::plant::{Catalog, Command, Device, LineHandle, Plant, State};
use crate::tag::Cause;

/// For the exchange under way, which may be a write whose outcome somebody waits for.
const FINISHING_TIME: Duration = Duration::from_secs(3);

pub struct Lines {
    plant: Arc<Plant>,
    running: BTreeMap<LineKey, (LineHandle, JoinHandle<()>)>,
}

impl Lines {
    pub fn new(plant: Arc<Plant>) -> Self {
        Self { plant, running: BTreeMap::new() }
    }

    /// A line whose devices are all unchanged is not touched.
    pub async fn apply(&mut self, config: &Config) {
        let (wanted, old) = (config.lines(), self.plant.catalog());
        // A port that has moved to another line must be closed before that opens it.
        finish(
            self.running
                .extract_if(.., |key, (_, task)| !wanted.contains_key(key) || task.is_finished())
                .map(|(_, line)| line)
                .collect(),
        )
        .await;
        old.values()
            .filter(|old| !config.devices.iter().any(|new| new.name == *old.name()))
            .for_each(|removed| removed.retire());

        let names = wanted
            .values()
            .flatten()
            .map(|device| (&device.name, device.tags.iter().map(|tag| &tag.name).collect()));
        let mut numbers = self.plant.history.register(names).into_iter();
        let (mut catalog, mut changed_lines) = (Catalog::new(), Vec::new());
        for (key, configs) in &wanted {
            let (line, _) = self
                .running
                .entry(key.clone())
                .or_insert_with(|| crate::poll::spawn(self.plant.clone(), key.to_string()));
            let is_on_line = |device: &Device| device.line.commands.same_channel(&line.commands);
            let mut devices = Vec::new();
            for (config, series) in configs.iter().zip(numbers.by_ref()) {
                devices.push(match old.get(&config.name) {
                    Some(old) if old.config == *config && is_on_line(old) => old.clone(),
                    old => {
                        let device = Device::new(config.clone(), series, line.clone());
                        old.inspect(|old| device.succeed(old));
                        Arc::new(device)
                    }
                });
            }
            catalog.extend(devices.iter().map(|device| (device.name().clone(), device.clone())));
            let is_kept = |device: &Arc<Device>| {
                old.get(device.name()).is_some_and(|old| Arc::ptr_eq(old, device))
            };
            if !devices.iter().all(is_kept)
                || old.values().filter(|old| is_on_line(old)).count() != devices.len()
            {
                changed_lines.push((line.clone(), devices));
            }
        }
        self.plant.set_catalog(catalog);
        for (line, devices) in changed_lines {
            let _ = line.commands.send(Command::Configure(devices)).await;
        }
    }

    pub fn crashed(&self) -> Option<String> {
        self.running
            .iter()
            .find(|(_, (_, task))| task.is_finished())
            .map(|(key, _)| format!("the line {key}"))
    }

    /// Leaves every tag bad, so that neither history nor a retained message shows an old value as current.
    pub async fn stop(&mut self) {
        finish(std::mem::take(&mut self.running).into_values().collect()).await;
        for device in self.plant.catalog().values() {
            self.plant.take_out_of_service(
                device,
                State::Offline,
                Cause::OutOfService,
                crate::plant::STOPPED,
            );
        }
    }
}

async fn finish(lines: Vec<(LineHandle, JoinHandle<()>)>) {
    lines.iter().for_each(|(line, _)| line.stop.cancel());
    let deadline = tokio::time::Instant::now() + FINISHING_TIME;
    for (_, mut task) in lines {
        if tokio::time::timeout_at(deadline, &mut task).await.is_err() {
            task.abort();
            let _ = task.await;
        }
    }
}
