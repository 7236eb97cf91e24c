//! Tells systemd what the gateway is doing, and feeds its watchdog only while all parts are well.

use std::time::Duration;

use tokio::sync::mpsc;

use super::{Control, Part, Running, Supervisor};

/// Only a receiver that does not read lets notices wait.
const MAX_QUEUED_NOTICES: usize = 64;
const FEEDS_PER_WATCHDOG_PERIOD: u32 = 4;
const STOP_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Notice {
    Ready,
    Reloading,
    Stopping,
    Watchdog,
}

/// Does nothing unless systemd has asked for notices.
pub struct Systemd {
    notices: mpsc::Sender<Notice>,
    part: Option<Running>,
}

impl Systemd {
    /// Sending can block, so it has a thread of its own.
    pub fn start(supervisor: &Supervisor) -> std::io::Result<Self> {
        let (notices, queue) = mpsc::channel(MAX_QUEUED_NOTICES);
        let sender = Sender { supervisor: supervisor.clone(), queue, has_warned: false };
        let part = std::env::var_os("NOTIFY_SOCKET")
            .map(|_| supervisor.part("the link to systemd").spawn_thread(sender))
            .transpose()?;
        Ok(Self { notices, part })
    }

    pub fn notify(&self, notice: Notice) {
        let _ = self.notices.try_send(notice);
    }

    /// Sends the notices that are waiting.
    pub async fn stop(&self) {
        if let Some(part) = &self.part {
            part.stop_within(STOP_TIME).await;
        }
    }
}

struct Sender {
    supervisor: Supervisor,
    queue: mpsc::Receiver<Notice>,
    has_warned: bool,
}

impl Part for Sender {
    async fn run(&mut self, control: &Control) -> anyhow::Result<()> {
        let period = watchdog_period();
        let interval = period.unwrap_or_default() / FEEDS_PER_WATCHDOG_PERIOD;
        let mut feeds = tokio::time::interval(interval.max(Duration::from_millis(1)));
        feeds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let notice = tokio::select! {
                biased;
                Some(notice) = self.queue.recv() => notice,
                () = control.stop.cancelled() => return Ok(()),
                _ = feeds.tick(), if period.is_some() => match self.supervisor.problem() {
                    None => Notice::Watchdog,
                    Some(_) => continue,
                },
            };
            if let Err(error) = send(notice)
                && !std::mem::replace(&mut self.has_warned, true)
            {
                tracing::warn!("cannot send a notice to systemd: {error}");
            }
        }
    }
}

#[cfg(unix)]
fn watchdog_period() -> Option<Duration> {
    sd_notify::watchdog_enabled()
}

#[cfg(unix)]
fn send(notice: Notice) -> std::io::Result<()> {
    use sd_notify::{NotifyState, notify};
    match notice {
        Notice::Ready => notify(&[NotifyState::Ready]),
        Notice::Reloading => notify(&[NotifyState::Reloading, NotifyState::monotonic_usec_now()?]),
        Notice::Stopping => notify(&[NotifyState::Stopping]),
        Notice::Watchdog => notify(&[NotifyState::Watchdog]),
    }
}

#[cfg(not(unix))]
fn watchdog_period() -> Option<Duration> {
    None
}

#[cfg(not(unix))]
fn send(_: Notice) -> std::io::Result<()> {
    Ok(())
}
