//! No dead part goes unnoticed: every lasting task and thread of the gateway runs under this.
//!
//! - A part that panics, fails or returns without being stopped is run again after a delay. If it
//!   keeps failing, or is vital, the gateway stops and exits with 1.
//! - A part may promise heartbeats. One that is late is stuck, and soon ends the gateway too.
//! - `problem` is the one answer for `/healthz`, `plcgate health` and systemd's watchdog.
//! - A task that serves one connection is no part. Its panic is logged, and ends only that task.

#[cfg(debug_assertions)]
mod faults;
mod monitor;
mod part;
pub mod systemd;

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use part::Record;

pub use part::{Control, Launcher, Part, Running, endless};

#[derive(Clone, Default)]
pub struct Supervisor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    parts: Mutex<BTreeMap<u64, Arc<Record>>>,
    next_id: AtomicU64,
    restarts: AtomicU64,
    stop: CancellationToken,
    /// The first reason to exit with 1.
    failure: OnceLock<String>,
}

impl Supervisor {
    /// Begins to start a part. Its name begins sentences, as in "the line COM3 is stuck".
    pub fn part(&self, name: impl Into<String>) -> Launcher {
        Launcher::new(self.clone(), name.into())
    }

    /// What is wrong with the gateway itself, if anything is.
    pub fn problem(&self) -> Option<String> {
        let of_a_part = || self.0.parts.lock().values().find_map(|part| part.problem());
        self.0.failure.get().cloned().or_else(of_a_part)
    }

    /// How often parts were run again since the start.
    pub fn restarts(&self) -> u64 {
        self.0.restarts.load(Ordering::Relaxed)
    }

    /// Is cancelled once the gateway must stop, by a signal or by a failure.
    pub fn stop_token(&self) -> CancellationToken {
        self.0.stop.clone()
    }

    /// An error if the process must exit with 1.
    pub fn outcome(&self) -> anyhow::Result<()> {
        self.0.failure.get().map_or(Ok(()), |failure| Err(anyhow::anyhow!("{failure}")))
    }

    fn give_up(&self, failure: String) {
        tracing::error!("{failure}; the gateway stops");
        let _ = self.0.failure.set(failure);
        self.0.stop.cancel();
    }
}

/// Runs one connection's work in a task of its own.
pub fn spawn_contained(name: &'static str, work: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(contained(name, work));
}

/// Logs a panic in `work` under `name`, and goes on without it.
pub async fn contained(name: &'static str, work: impl Future<Output = ()>) {
    #[cfg(debug_assertions)]
    let work = faults::inject(name, None, Box::pin(work));
    if AssertUnwindSafe(work).catch_unwind().await.is_err() {
        tracing::error!("an internal error ended {name}; please report this");
    }
}

#[cfg(test)]
mod tests;
