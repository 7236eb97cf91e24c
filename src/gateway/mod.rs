//! The wiring: starts the lines and services of a config, applies a new one, and stops.

pub mod health;
mod lines;
mod services;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::alarm::Alarms;
use crate::auth::Users;
use crate::config::Config;
use crate::history::{Writer, WriterThread};
use crate::plant::{Event, EventKind, Plant};
use crate::relay::Relay;
use crate::reload::{self, Candidate, Propose, Refusal, Reloads, Request};
use crate::state::GatewayState;
use crate::time::Timestamp;
use crate::words::counted;
use lines::Lines;
use services::Services;

pub use services::Addresses;

const LOSS_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What `plcgate relay serve` leaves out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    Everything,
    RelayOnly,
}

pub struct Gateway {
    duty: Duty,
    config: watch::Sender<Arc<Config>>,
    shared: GatewayState,
    lines: Lines,
    services: Services,
    reload_requests: mpsc::Receiver<Request>,
    background: JoinSet<()>,
    writer: WriterThread,
}

impl Gateway {
    pub async fn start(config: Config, duty: Duty) -> anyhow::Result<Self> {
        let config = Arc::new(trim(config, duty));
        let writer = Writer::open(&config.data_dir, config.history, Timestamp::now())?;
        let plant = Plant::new(writer.history(), config.write_timeout);
        let users = Arc::new(Users::new(config.users.clone()));
        let config_sender = watch::Sender::new(config.clone());
        let (reloads, reload_requests) = Reloads::channel();
        let shared = GatewayState {
            alarms: Arc::new(Alarms::new(plant.clone())),
            relay: Relay::new(plant.clone(), users.clone()),
            mqtt: Arc::default(),
            config: config_sender.subscribe(),
            reloads,
            started: Timestamp::now(),
            plant,
            users,
        };
        let mut gateway = Self {
            duty,
            config: config_sender,
            lines: Lines::new(shared.plant.clone()),
            services: Services::default(),
            shared,
            reload_requests,
            background: JoinSet::new(),
            writer: writer.spawn().context("cannot start the history thread")?,
        };
        gateway.apply_to_plant(&config).await;
        let (alarms, plant) = (gateway.shared.alarms.clone(), gateway.shared.plant.clone());
        gateway.background.spawn(async move { alarms.run().await });
        gateway.background.spawn(report_losses(plant));
        if let Err(error) = gateway.services.apply(&config, &gateway.shared).await {
            gateway.stop().await;
            return Err(error);
        }
        let tags: usize = config.devices.iter().map(|device| device.tags.len()).sum();
        let message = format!(
            "plcgate {} has started as {}, with {} and {}",
            env!("CARGO_PKG_VERSION"),
            config.name,
            counted(config.devices.len(), "device"),
            counted(tags, "tag")
        );
        gateway
            .shared
            .plant
            .announce(Event::new(EventKind::Config, message).with("state", "started"));
        Ok(gateway)
    }

    #[cfg_attr(not(feature = "demo"), expect(dead_code))]
    pub fn addresses(&self) -> Addresses {
        self.services.addresses
    }

    /// Reloads for each item of `hangups` and for the console, until `stop`.
    pub async fn run(mut self, mut hangups: mpsc::Receiver<()>, stop: impl Future<Output = ()>) {
        let health = health::Socket::bind(&self.config.borrow().data_dir);
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => break,
                Some(()) = hangups.recv() => drop(self.reload("SIGHUP", Box::new(reload::load_files)).await),
                Some(Request { cause, propose, reply }) = self.reload_requests.recv() => drop(reply.send(self.reload(&cause, propose).await)),
                () = health.answer(|| problem(&self.services, &self.lines)) => {}
            }
        }
        self.stop().await;
    }

    async fn reload(&mut self, cause: &str, propose: Propose) -> Result<(), Refusal> {
        let outcome = self.try_reload(propose).await;
        let message = match &outcome {
            Ok(summary) if summary.is_empty() => {
                format!("the configuration was reloaded ({cause})")
            }
            Ok(summary) => format!("the configuration was reloaded ({cause}): {summary}"),
            Err(Refusal::Edit(_)) => return outcome.map(drop),
            Err(refusal) => format!(
                "the configuration was not reloaded ({cause}), and the running one stays: {}",
                refusal.to_string().replace('\n', "; ")
            ),
        };
        let event = Event::new(EventKind::Config, message)
            .with("state", if outcome.is_ok() { "reloaded" } else { "refused" });
        self.shared.plant.announce(event.with("ok", outcome.is_ok()).troubling(outcome.is_err()));
        outcome.map(drop)
    }

    async fn try_reload(&mut self, propose: Propose) -> Result<String, Refusal> {
        let old = self.config.borrow().clone();
        let running = old.clone();
        let Candidate { config, save, summary } = blocking(move || propose(&running)).await?;
        let new = Arc::new(trim(config, self.duty));
        if new.data_dir != old.data_dir {
            return Err(Refusal::Unusable(anyhow!("gateway.data_dir changes only with a restart")));
        }
        let applied = match self.services.apply(&new, &self.shared).await {
            Ok(()) => blocking(|| save().map_err(Refusal::NotSaved)).await,
            Err(error) => Err(Refusal::Unusable(error)),
        };
        if let Err(refusal) = applied {
            if let Err(second) = self.services.apply(&old, &self.shared).await {
                tracing::error!("cannot go back to the running configuration: {second:#}");
            }
            return Err(refusal);
        }
        self.apply_to_plant(&new).await;
        self.config.send_replace(new);
        Ok(summary)
    }

    async fn apply_to_plant(&mut self, config: &Config) {
        config.warnings.iter().take(20).for_each(|warning| tracing::warn!("{warning}"));
        let GatewayState { plant, users, relay, .. } = &self.shared;
        plant.history.set_limits(config.history);
        plant.history.set_consumer(config.mqtt.is_some());
        plant.set_write_timeout(config.write_timeout);
        users.replace(config.users.clone());
        relay.configure(config.relay.as_ref());
        self.lines.apply(config).await;
    }

    /// Polling ends first, and the last samples still reach the broker and the disk.
    async fn stop(mut self) {
        self.background.abort_all();
        self.shared.relay.close().await;
        self.lines.stop().await;
        self.services.stop().await;
        let _ = tokio::task::spawn_blocking(|| self.writer.stop()).await;
        tracing::info!("stopped");
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(Refusal::Internal))
}

/// What only a reload or a restart can mend.
fn problem(services: &Services, lines: &Lines) -> Option<String> {
    services
        .crashed()
        .map(String::from)
        .or(lines.crashed())
        .map(|part| format!("{part} has stopped unexpectedly"))
}

fn trim(mut config: Config, duty: Duty) -> Config {
    if duty == Duty::RelayOnly {
        config.opcua = None;
        config.devices.iter_mut().for_each(|device| Arc::make_mut(device).tags = Vec::new());
    }
    config
}

async fn report_losses(plant: Arc<Plant>) {
    loop {
        for loss in plant.history.take_losses() {
            let count = loss
                .samples
                .filter(|&count| count > 0)
                .map(|count| format!(": {count} samples are lost"))
                .unwrap_or_default();
            let event = Event::new(EventKind::DataLoss, format!("{}{count}", loss.reason));
            plant.announce(
                event.with("samples", loss.samples).with("reason", loss.reason).troubling(true),
            );
        }
        tokio::time::sleep(LOSS_CHECK_INTERVAL).await;
    }
}
