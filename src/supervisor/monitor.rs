//! Finds stuck parts, and ends a process whose stop after a failure hangs.

use std::time::Duration;

use super::{Control, Part, Running, Supervisor};

pub(super) const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Checks are counted instead of time, so that a process that was suspended is not taken for stuck.
pub(super) const LATE_CHECKS_UNTIL_EXIT: u32 = 15;
/// Longer than a PLC write that has begun, which a stop waits for.
pub(super) const CHECKS_FOR_A_STOP: u32 = 90;
const BEAT_LIMIT: Duration = Duration::from_secs(30);

pub(super) struct Monitor<F> {
    pub supervisor: Supervisor,
    /// Ends the process.
    pub exit: F,
}

impl Supervisor {
    /// On a thread of its own, so that it works while the runtime's threads are stuck.
    pub fn start_monitor(&self, exit: impl FnMut() + Send + 'static) -> std::io::Result<Running> {
        self.part("the monitor").vital().spawn_thread(Monitor { supervisor: self.clone(), exit })
    }

    fn check_heartbeats(&self) {
        let parts: Vec<_> = self.0.parts.lock().values().cloned().collect();
        for part in parts {
            match part.check_heartbeat() {
                1 => tracing::warn!("{} does not respond", part.name),
                LATE_CHECKS_UNTIL_EXIT => {
                    self.give_up(format!("{} is stuck", part.name));
                    part.abort.cancel();
                }
                _ => {}
            }
        }
    }
}

impl<F: FnMut() + Send> Part for Monitor<F> {
    async fn run(&mut self, control: &Control) -> anyhow::Result<()> {
        let mut checks_since_failure = 0;
        while control.stop.run_until_cancelled(tokio::time::sleep(CHECK_INTERVAL)).await.is_some() {
            control.beat(BEAT_LIMIT);
            self.supervisor.check_heartbeats();
            checks_since_failure += u32::from(self.supervisor.outcome().is_err());
            if checks_since_failure == CHECKS_FOR_A_STOP {
                tracing::error!("the stop does not finish, so the gateway exits now");
                (self.exit)();
            }
        }
        Ok(())
    }
}
