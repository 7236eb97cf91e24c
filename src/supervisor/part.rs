//! One part: how it is started, run again after a failure, and stopped.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Supervisor;

/// It doubles with each further failure.
const FIRST_RESTART_DELAY: Duration = Duration::from_millis(250);
pub(super) const MAX_RESTARTS: u32 = 5;
/// A run of this length clears the count of failures.
pub(super) const STEADY_AFTER: Duration = Duration::from_secs(60);
/// A part that blocks its thread cannot be aborted, and is left behind after this.
const ABORT_TIME: Duration = Duration::from_secs(1);

/// Work that lasts until it is stopped. What is in `self` outlives a panic in `run`.
pub trait Part: Send {
    /// Returns soon after `control.stop` is cancelled, also if that was before the call.
    fn run(&mut self, control: &Control) -> impl Future<Output = anyhow::Result<()>> + Send;

    /// Is called at once after a failed run, to withdraw what the part had reported as good.
    fn failed(&mut self) {}
}

/// A part from work that never returns, and that a stop may interrupt anywhere.
pub fn endless<F: Future<Output: Send> + Send>(start: impl FnMut() -> F + Send) -> impl Part {
    Endless(start)
}

struct Endless<S>(S);

impl<S: FnMut() -> F + Send, F: Future<Output: Send> + Send> Part for Endless<S> {
    async fn run(&mut self, control: &Control) -> anyhow::Result<()> {
        control.stop.run_until_cancelled(self.0()).await;
        Ok(())
    }
}

/// A running part's link to the supervisor.
#[derive(Clone)]
pub struct Control {
    pub stop: CancellationToken,
    record: Arc<Record>,
}

impl Control {
    /// Promises the next beat within `limit`. Before a run's first beat, nothing is promised.
    pub fn beat(&self, limit: Duration) {
        let mut state = self.record.state.lock();
        state.next_beat = Instant::now().checked_add(limit);
        state.late_checks = 0;
    }
}

/// What the supervisor knows of a part.
pub(super) struct Record {
    pub name: String,
    state: Mutex<State>,
    pub abort: CancellationToken,
    ended: CancellationToken,
}

#[derive(Default)]
struct State {
    is_down: bool,
    next_beat: Option<Instant>,
    late_checks: u32,
}

impl State {
    fn is_late(&self) -> bool {
        self.next_beat.is_some_and(|due| Instant::now() > due)
    }
}

impl Record {
    pub fn problem(&self) -> Option<String> {
        let state = self.state.lock();
        if state.is_down {
            Some(format!("{} has stopped unexpectedly", self.name))
        } else {
            state.is_late().then(|| format!("{} is stuck", self.name))
        }
    }

    /// Returns in how many checks in a row the heartbeat was late, with this one.
    pub fn check_heartbeat(&self) -> u32 {
        let mut state = self.state.lock();
        state.late_checks = if state.is_late() { state.late_checks.saturating_add(1) } else { 0 };
        state.late_checks
    }
}

/// The owner's hold on a part. Dropping it tells the part to stop.
#[must_use = "dropping this stops the part"]
pub struct Running(Control);

impl Running {
    /// Tells the part to stop at once. The future waits until it has ended, or is given up as stuck.
    pub fn stop(&self) -> impl Future<Output = ()> + use<> {
        self.0.stop.cancel();
        let record = self.0.record.clone();
        async move {
            if record.abort.run_until_cancelled(record.ended.cancelled()).await.is_none() {
                let _ = timeout(ABORT_TIME, record.ended.cancelled()).await;
            }
        }
    }

    /// Like `stop`, but aborts a part that takes longer than `limit`.
    pub async fn stop_within(&self, limit: Duration) {
        if timeout(limit, self.stop()).await.is_err() {
            tracing::error!("{} did not stop in time, and was aborted", self.0.record.name);
            self.0.record.abort.cancel();
            self.stop().await;
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop.cancel();
    }
}

/// A part that is about to start. The supervisor lists it for as long as this exists.
pub struct Launcher {
    supervisor: Supervisor,
    id: u64,
    control: Control,
    is_vital: bool,
}

impl Launcher {
    pub(super) fn new(supervisor: Supervisor, name: String) -> Self {
        let record = Arc::new(Record {
            name,
            state: Mutex::default(),
            abort: CancellationToken::new(),
            ended: CancellationToken::new(),
        });
        let id = supervisor.0.next_id.fetch_add(1, Ordering::Relaxed);
        supervisor.0.parts.lock().insert(id, record.clone());
        let control = Control { stop: CancellationToken::new(), record };
        Self { supervisor, id, control, is_vital: false }
    }

    /// Its first failure ends the gateway.
    pub fn vital(mut self) -> Self {
        self.is_vital = true;
        self
    }

    /// Uses `stop` in place of a token of its own.
    pub fn stopped_by(mut self, stop: CancellationToken) -> Self {
        self.control.stop = stop;
        self
    }

    pub fn spawn(self, part: impl Part + 'static) -> Running {
        let running = Running(self.control.clone());
        tokio::spawn(self.run(part));
        running
    }

    /// With a runtime of its own that has only timers, so that the part may block and is not held up.
    pub fn spawn_thread(self, part: impl Part + 'static) -> std::io::Result<Running> {
        let running = Running(self.control.clone());
        let (sender, started) = std::sync::mpsc::channel();
        let name = self.control.record.name.trim_start_matches("the ").to_string();
        // The runtime is made on its thread, since an async caller may not drop one.
        std::thread::Builder::new().name(name).spawn(move || {
            match tokio::runtime::Builder::new_current_thread().enable_time().build() {
                Ok(runtime) => {
                    let _ = sender.send(Ok(()));
                    runtime.block_on(self.run(part));
                }
                Err(error) => _ = sender.send(Err(error)),
            }
        })?;
        started.recv().map_err(std::io::Error::other)??;
        Ok(running)
    }

    /// Runs `work` as a vital part in the caller's task, so that it can borrow.
    pub async fn run_here(self, work: impl AsyncFnOnce(&Control) -> anyhow::Result<()>) {
        let run = self.run_once(work(&self.control));
        if let Some(Some(failure)) = self.control.record.abort.run_until_cancelled(run).await {
            self.supervisor.give_up(failure);
        }
    }

    /// The part is dropped before anybody learns that it has ended.
    async fn run(self, mut part: impl Part) {
        self.control.record.abort.run_until_cancelled(self.keep_running(&mut part)).await;
        drop(part);
    }

    async fn keep_running(&self, part: &mut impl Part) {
        let Control { stop, record } = &self.control;
        let mut restarts = 0;
        loop {
            let started = Instant::now();
            let is_last_run = stop.is_cancelled();
            *record.state.lock() = State::default();
            let run = async { part.run(&self.control).await };
            let Some(failure) = self.run_once(run).await else { return };
            *record.state.lock() = State { is_down: true, ..State::default() };
            let is_broken = std::panic::catch_unwind(AssertUnwindSafe(|| part.failed())).is_err();
            if started.elapsed() >= STEADY_AFTER {
                restarts = 0;
            }
            if self.is_vital || is_broken || is_last_run {
                return self.supervisor.give_up(failure);
            }
            if restarts == MAX_RESTARTS {
                return self
                    .supervisor
                    .give_up(format!("{failure}, also after {restarts} restarts"));
            }
            tracing::error!("{failure}, and is restarted; please report this");
            // A part that is stopped meanwhile runs once more, so that it can finish its work.
            stop.run_until_cancelled(sleep(FIRST_RESTART_DELAY * 2u32.pow(restarts))).await;
            restarts += 1;
            self.supervisor.0.restarts.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Returns the words for the failure, if the run has failed.
    async fn run_once(&self, run: impl Future<Output = anyhow::Result<()>>) -> Option<String> {
        let Control { stop, record } = &self.control;
        #[cfg(debug_assertions)]
        let run = super::faults::inject(&record.name, Some(&self.control), Box::pin(run));
        let reason = match AssertUnwindSafe(run).catch_unwind().await {
            Ok(Ok(())) if stop.is_cancelled() => return None,
            Ok(Ok(())) => "it ended without being stopped".into(),
            Ok(Err(error)) => format!("{error:#}"),
            Err(_) => "an internal error".into(),
        };
        Some(format!("{} has stopped unexpectedly ({reason})", record.name))
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        self.supervisor.0.parts.lock().remove(&self.id);
        self.control.record.ended.cancel();
    }
}
