//! `plcgate run`, and the signals that steer a long-running command.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::{ConfigFile, Usage};
use crate::gateway::{Duty, Gateway};
use crate::log;
use crate::supervisor::{Control, Part, Running, Supervisor};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Make the config if it is missing; while there is no user, print a link that makes the first
    #[arg(long)]
    setup: bool,
}

impl Options {
    pub async fn run(self) -> anyhow::Result<()> {
        let process = Process::start()?;
        if self.setup {
            create_config(&self.file.config)?;
        }
        let duty = if self.setup { Duty::EverythingAndSetup } else { Duty::Everything };
        start(&self.file, duty, &process).await?.run(&process.hangups).await
    }
}

fn create_config(path: &std::path::Path) -> Result<(), Usage> {
    let shown = path.display();
    let failed = |error| Usage(format!("there is no {shown}, and it cannot be made: {error}"));
    if crate::config::first::create_if_missing(path).map_err(failed)? {
        tracing::info!("setup: made the config {shown}");
    }
    Ok(())
}

pub async fn run(file: &ConfigFile, duty: Duty) -> anyhow::Result<()> {
    let process = Process::start()?;
    start(file, duty, &process).await?.run(&process.hangups).await
}

async fn start(file: &ConfigFile, duty: Duty, process: &Process) -> anyhow::Result<Gateway> {
    let config = file.load()?;
    if duty == Duty::RelayOnly && config.relay.is_none() && config.uplink.is_none() {
        return Err(
            Usage(format!("{} has neither [relay] nor [uplink]", config.path.display())).into()
        );
    }
    allow_many_connections();
    Gateway::start(config, duty, &process.supervisor).await
}

/// The supervisor, with the parts that a process needs around its gateway.
pub struct Process {
    pub supervisor: Supervisor,
    /// Signals that come during a reload ask for one more.
    pub hangups: Arc<Notify>,
    _parts: [Running; 3],
}

impl Process {
    /// Call this before anything slow, or an early signal would kill the process.
    pub fn start() -> std::io::Result<Self> {
        let supervisor = Supervisor::default();
        let hangups = Arc::new(Notify::new());
        let signals = Signals::new(hangups.clone(), supervisor.stop_token())?;
        let exit = || {
            log::finish("");
            std::process::exit(1)
        };
        let parts = [
            log::start_thread(&supervisor)?,
            supervisor.start_monitor(exit)?,
            supervisor.part("the signal handler").spawn(signals),
        ];
        Ok(Self { supervisor, hangups, _parts: parts })
    }
}

/// The streams outlive a restart of the part, so no signal is missed.
struct Signals {
    #[cfg(unix)]
    streams: [tokio::signal::unix::Signal; 3],
    hangups: Arc<Notify>,
    stop: CancellationToken,
}

enum Signal {
    #[cfg_attr(not(unix), expect(dead_code))]
    Reload,
    Stop,
}

impl Part for Signals {
    async fn run(&mut self, control: &Control) -> anyhow::Result<()> {
        while let Some(signal) = control.stop.run_until_cancelled(self.next()).await {
            match signal {
                Signal::Reload => self.hangups.notify_one(),
                Signal::Stop => self.stop.cancel(),
            }
        }
        Ok(())
    }
}

#[cfg(unix)]
impl Signals {
    fn new(hangups: Arc<Notify>, stop: CancellationToken) -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let streams = [
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ];
        Ok(Self { streams, hangups, stop })
    }

    async fn next(&mut self) -> Signal {
        let [hangup, interrupt, terminate] = &mut self.streams;
        tokio::select! {
            _ = hangup.recv() => Signal::Reload,
            _ = interrupt.recv() => Signal::Stop,
            _ = terminate.recv() => Signal::Stop,
        }
    }
}

#[cfg(not(unix))]
impl Signals {
    fn new(hangups: Arc<Notify>, stop: CancellationToken) -> std::io::Result<Self> {
        Ok(Self { hangups, stop })
    }

    async fn next(&mut self) -> Signal {
        let _ = tokio::signal::ctrl_c().await;
        Signal::Stop
    }
}

/// Each call waits for the next request to stop.
#[cfg(unix)]
pub fn stop_signals() -> std::io::Result<impl AsyncFnMut()> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut stop = stop_signals()?;
    Ok(async move { stop().await })
}

/// The usual soft limit of 1,024 files is too low for a hub.
#[cfg(unix)]
fn allow_many_connections() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: limit.maximum.map(|most| most.min(65_536)).max(limit.current), ..limit },
    );
}

#[cfg(windows)]
pub fn stop_signals() -> std::io::Result<impl AsyncFnMut()> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    let mut close = tokio::signal::windows::ctrl_close()?;
    Ok(async move || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = close.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn allow_many_connections() {}
