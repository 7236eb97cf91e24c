//! `plcgate run`, and the signals that steer a long-running command.

use tokio::sync::mpsc;

use super::{ConfigFile, Usage};
use crate::gateway::{Duty, Gateway};

pub async fn run(file: &ConfigFile, duty: Duty) -> anyhow::Result<()> {
    // Before anything slow, or an early signal would kill the process.
    let (hangups, stop) = (hangups()?, stop_signal()?);
    let config = file.load()?;
    if duty == Duty::RelayOnly && config.relay.is_none() && config.uplink.is_none() {
        return Err(
            Usage(format!("{} has neither [relay] nor [uplink]", config.path.display())).into()
        );
    }
    allow_many_connections();
    Gateway::start(config, duty).await?.run(hangups, stop).await;
    Ok(())
}

#[cfg(unix)]
pub fn hangups() -> std::io::Result<mpsc::Receiver<()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut signals, (sender, receiver)) = (signal(SignalKind::hangup())?, mpsc::channel(1));
    tokio::spawn(async move {
        while signals.recv().await.is_some() && sender.send(()).await.is_ok() {}
    });
    Ok(receiver)
}

#[cfg(unix)]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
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

#[cfg(not(unix))]
pub fn hangups() -> std::io::Result<mpsc::Receiver<()>> {
    Ok(mpsc::channel(1).1)
}

#[cfg(not(unix))]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

#[cfg(not(unix))]
fn allow_many_connections() {}
