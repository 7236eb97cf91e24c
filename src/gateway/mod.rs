//! The wiring: starts the lines and services of a config, applies a new one, and stops.

mod clock;
pub mod health;
pub mod lines;
mod losses;
mod services;
mod setup;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::alarm::Alarms;
use crate::auth::Users;
use crate::config::Config;
use crate::history::{Writer, WriterThread};
use crate::plant::{Event, EventKind, Plant};
use crate::probe::Runner;
use crate::relay::Relay;
use crate::reload::{self, Reloads, Request};
use crate::state::GatewayState;
use crate::supervisor::systemd::{Notice, Systemd};
use crate::supervisor::{Control, Running, Supervisor, endless};
use crate::words::counted;
use clock::ClockWatch;
use lines::Lines;
use services::Services;
use setup::SetupOffer;

pub use services::Addresses;

/// The loop's heartbeat needs the runtime's timers, so it also shows that the runtime works.
const BEAT_INTERVAL: Duration = Duration::from_secs(1);
const GIVE_BACK_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_BEAT_LIMIT: Duration = Duration::from_secs(30);
/// A reload may read large files, make a key, and wait for a PLC write.
const RELOAD_BEAT_LIMIT: Duration = Duration::from_secs(600);

/// What `plcgate run --setup` adds, and `plcgate relay serve` leaves out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    Everything,
    /// While there is no user, the gateway prints a link that makes the first one.
    EverythingAndSetup,
    RelayOnly,
}

pub struct Gateway {
    duty: Duty,
    config: watch::Sender<Arc<Config>>,
    state: GatewayState,
    clock: Arc<ClockWatch>,
    lines: Lines,
    services: Services,
    setup: Option<SetupOffer>,
    requests: mpsc::Receiver<Request>,
    /// Parts that stop before the lines do, so that a stop raises no alarm.
    watchers: Vec<Running>,
    /// Parts that run until all else has stopped.
    background: Vec<Running>,
    systemd: Systemd,
    writer: WriterThread,
}

impl Gateway {
    /// A start that fails has contacted no PLC, broker or hub.
    pub async fn start(
        config: Config,
        duty: Duty,
        supervisor: &Supervisor,
    ) -> anyhow::Result<Self> {
        let config = Arc::new(trim(config, duty));
        let mut gateway = Self::open(&config, duty, supervisor)?;
        if let Err(error) = gateway.start_parts(&config).await {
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
        let event = Event::new(EventKind::Config, message).with("state", "started");
        gateway.state.plant.announce(event);
        gateway.systemd.notify(Notice::Ready);
        Ok(gateway)
    }

    /// Takes the data folder. There are no lines or services yet.
    fn open(config: &Arc<Config>, duty: Duty, supervisor: &Supervisor) -> anyhow::Result<Self> {
        let writer = Writer::open(&config.data_dir, config.history)?;
        let plant = Plant::new(writer.history(), config.write_timeout);
        // The first commit may drop unsent data that has grown too old, and must count it as lost.
        plant.history.set_consumer(config.mqtt.is_some());
        let clock = Arc::new(ClockWatch::start(&plant));
        let users = Arc::new(Users::new(config.users.clone()));
        let config = watch::Sender::new(config.clone());
        let (reloads, requests) = Reloads::channel();
        let state = GatewayState {
            alarms: Arc::new(Alarms::new(plant.clone())),
            relay: Relay::new(plant.clone(), users.clone()),
            mqtt: Arc::default(),
            opcua: Arc::default(),
            probes: Runner::new(plant.clone(), config.subscribe(), supervisor.stop_token()),
            config: config.subscribe(),
            reloads,
            started: clock.started(),
            supervisor: supervisor.clone(),
            plant,
            users,
        };
        Ok(Self {
            duty,
            config,
            clock,
            lines: Lines::new(state.plant.clone(), supervisor.clone()),
            services: Services::default(),
            setup: (duty == Duty::EverythingAndSetup).then(SetupOffer::default),
            state,
            requests,
            watchers: Vec::new(),
            background: Vec::new(),
            systemd: Systemd::start(supervisor).context("cannot start a thread")?,
            writer: writer.spawn(supervisor).context("cannot start the history thread")?,
        })
    }

    async fn start_parts(&mut self, config: &Arc<Config>) -> anyhow::Result<()> {
        let prepared = tokio::task::spawn_blocking(self.preparation(config)).await??;
        let GatewayState { supervisor, plant, alarms, .. } = self.state.clone();
        self.commit_settings(config);
        let expiry = supervisor.part("the expiry of old values").vital();
        let expiry = expiry.spawn_thread(plant.expiry()).context("cannot start a thread")?;
        self.background.push(expiry);
        // The lines come first, so that alarms and clients never see a plant without its tags.
        self.lines.apply(config).await;
        self.watchers.push(supervisor.part("the alarm task").spawn(endless(move || {
            let alarms = alarms.clone();
            async move { alarms.run().await }
        })));
        let clock = self.clock.clone();
        let watched = plant.clone();
        let clock = endless(move || clock.clone().watch(watched.clone()));
        self.watchers.push(supervisor.part("the clock watch").spawn(clock));
        let losses = endless(move || losses::watch(plant.clone()));
        self.background.push(supervisor.part("the loss report").spawn(losses));
        self.background.extend(health::start(&config.data_dir, &self.state));
        self.services.commit(prepared, &supervisor).await;
        Ok(())
    }

    #[cfg_attr(not(feature = "demo"), expect(dead_code))]
    pub fn addresses(&self) -> Addresses {
        self.services.addresses
    }

    fn renew_setup_link(&mut self) {
        let Some(offer) = &mut self.setup else { return };
        let config = self.config.borrow().clone();
        let link = &self.state.users.setup_link;
        for line in offer.renew(&config, self.services.addresses.http, link) {
            setup::print(&line);
        }
    }

    /// Reloads for `hangups` and for the console, until the supervisor says to stop.
    /// Returns an error if a failed part was the reason.
    pub async fn run(mut self, hangups: &Notify) -> anyhow::Result<()> {
        let supervisor = self.state.supervisor.clone();
        let part = supervisor.part("the gateway's loop").stopped_by(supervisor.stop_token());
        part.run_here(async |control| self.serve(hangups, control).await).await;
        self.stop().await;
        supervisor.outcome()
    }

    async fn serve(&mut self, hangups: &Notify, control: &Control) -> anyhow::Result<()> {
        let mut give_back_at = Instant::now();
        while !control.stop.is_cancelled() {
            control.beat(IDLE_BEAT_LIMIT);
            if give_back_at <= Instant::now() {
                crate::heap::give_back();
                give_back_at = Instant::now() + GIVE_BACK_INTERVAL;
            }
            self.renew_setup_link();
            tokio::select! {
                () = control.stop.cancelled() => {}
                () = tokio::time::sleep(BEAT_INTERVAL) => {}
                () = hangups.notified() => {
                    control.beat(RELOAD_BEAT_LIMIT);
                    let _ = self.reload("SIGHUP", Box::new(reload::load_files), false).await;
                }
                Some(Request { cause, propose, in_place, reply }) = self.requests.recv() => {
                    control.beat(RELOAD_BEAT_LIMIT);
                    let _ = reply.send(self.reload(&cause, propose, in_place).await);
                }
            }
        }
        Ok(())
    }

    /// Polling ends first, and the last samples still reach the broker and the disk.
    async fn stop(mut self) {
        self.systemd.notify(Notice::Stopping);
        drop(self.requests);
        let supervisor = &self.state.supervisor;
        // All else still runs while a download gets its time.
        stop_step(supervisor, "the stop of the relay", self.state.relay.close()).await;
        for part in &self.watchers {
            part.stop().await;
        }
        stop_step(supervisor, "the stop of the lines", self.lines.stop()).await;
        losses::announce(&self.state.plant, true);
        stop_step(supervisor, "the stop of the services", self.services.stop(supervisor)).await;
        losses::announce(&self.state.plant, true);
        self.writer.stop().await;
        self.systemd.stop().await;
        tracing::info!("stopped");
    }
}

/// A panic in one step makes the exit code 1, and does not skip the other steps.
async fn stop_step(supervisor: &Supervisor, name: &str, step: impl Future<Output = ()>) {
    let stopped = CancellationToken::new();
    stopped.cancel();
    let work = async |_: &Control| {
        step.await;
        Ok(())
    };
    supervisor.part(name).stopped_by(stopped).run_here(work).await;
}

fn trim(mut config: Config, duty: Duty) -> Config {
    if duty == Duty::RelayOnly {
        config.opcua = None;
        config.devices.iter_mut().for_each(|device| Arc::make_mut(device).tags = Vec::new());
    }
    config
}

#[cfg(test)]
mod tests;
