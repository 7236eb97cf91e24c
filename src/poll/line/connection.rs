//! Opening the port, finding out which devices answer, and what follows when they stop.

use std::time::Duration;

use super::{Line, Task};
use crate::driver::Fault;
use crate::plant::State;
use crate::poll::schedule::Pace;
use crate::tag::{Cause, Scan};
use crate::transport::{Endpoint, Port, Wire};

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// The part of a shared line's time that probes of silent stations may take.
const PROBE_SHARE: f64 = 0.03;
const SHORTEST_PROBE: Duration = Duration::from_millis(50);
/// How long to try one of two serial settings.
const SETTINGS_TRIAL: Duration = Duration::from_millis(300);
const STATUS_FAILURES_TO_GIVE_UP: u32 = 3;

#[derive(Default)]
pub struct Record {
    /// The connection has carried data, so its loss may be a hiccup that one reconnect mends.
    pub has_worked: bool,
    /// Nobody answers on it, which is also what a half-open connection looks like.
    is_doubtful: bool,
    retry_delay: Duration,
}

impl Line {
    pub(super) fn attach(&mut self, port: Port) {
        let trace = self
            .stations
            .iter()
            .any(|station| station.config().trace)
            .then(|| self.handle.name.to_string());
        self.wire = Some(Wire::new(port, self.settings, trace));
        (self.connection.has_worked, self.connection.is_doubtful) = (false, false);
        self.session.start_over();
    }

    /// Opens the port unless it is open. On failure, every device is offline.
    pub(super) async fn open(&mut self) -> Result<(), String> {
        let config = self.stations[0].config().clone();
        if self.connection.is_doubtful && matches!(config.endpoint, Endpoint::Tcp(_)) {
            self.wire = None;
        }
        if self.wire.is_some() {
            return Ok(());
        }
        let opening = config.endpoint.open(self.settings, config.connect_timeout());
        let opened =
            self.handle.stop.run_until_cancelled(opening).await.ok_or("the gateway is stopping")?;
        opened.map(|port| self.attach(port)).inspect_err(|reason| self.all_offline(reason))
    }

    pub(super) fn probe_at(&mut self, index: usize, at: Duration) {
        let pace = Pace { scan: Scan::Once, cycle: Duration::ZERO, cost: Duration::ZERO };
        self.schedule.add((index, Task::Probe), pace, at);
    }

    pub(super) fn probe_all_now(&mut self) {
        for index in 0..self.stations.len() {
            self.stop_polling(index);
            self.probe_at(index, self.now());
        }
    }

    pub(super) async fn probe(&mut self, index: usize) {
        if self.open().await.is_err() {
            return;
        }
        let station = &self.stations[index];
        let config = station.config().clone();
        let silent_count = self.stations.iter().filter(|station| !station.polling).count() as f64;
        let others_wait = self.stations.iter().any(|station| station.polling);
        // A slow station's late answer to a brief probe is noticed, and earns it a patient one.
        let brief = others_wait
            && station.device.state() == State::Offline
            && !self.session.was_heard(index);
        let budget =
            config.demoted_interval.mul_f64(PROBE_SHARE * 0.7 / silent_count).max(SHORTEST_PROBE);
        let timeout = if brief { budget.min(config.timeout) } else { config.timeout };

        let began = self.now();
        let greeting = self.greet_at_either_settings(index, timeout, brief).await;
        self.stations[index].counters.count(&greeting);
        match greeting {
            Ok(()) => self.start_polling(index),
            Err(fault) => {
                self.lose_device(index, &fault);
                if brief && self.wire.is_some() {
                    let fair_pause = (self.now() - began).mul_f64(silent_count / PROBE_SHARE);
                    self.probe_at(index, self.now() + config.demoted_interval.max(fair_pause));
                }
            }
        }
    }

    /// GX Works can leave a PLC at a higher baud rate until its next restart.
    async fn greet_at_either_settings(
        &mut self,
        index: usize,
        timeout: Duration,
        brief: bool,
    ) -> Result<(), Fault> {
        let Some(wire) = &mut self.wire else { return Err(Fault::Silent { garbled: false }) };
        let Some(other) = self.other_settings else {
            return self.session.greet(wire, index, timeout, brief).await;
        };
        let mut greeting = self.session.greet(wire, index, timeout.min(SETTINGS_TRIAL), true).await;
        if matches!(greeting, Err(Fault::Silent { .. })) && wire.apply(other) {
            self.other_settings = self.settings.replace(other);
            greeting = self.session.greet(wire, index, timeout, brief).await;
        }
        if greeting.is_ok() && self.settings == self.stations[index].config().serial {
            self.other_settings = None;
        }
        greeting
    }

    pub(super) fn start_polling(&mut self, index: usize) {
        self.stop_polling(index);
        let station = &mut self.stations[index];
        (station.polling, station.identified) = (true, false);
        station.counters.connects += 1;
        self.connection.is_doubtful = false;
        self.plant.set_state(&station.device, State::Online, None);
        let limits = self.session.job_limits();
        if station.blocks.limits != limits {
            station.blocks.limits = limits;
            station.blocks.replan();
        }
        let config = station.config().clone();
        self.schedule_blocks(index, 0);
        if !config.status_interval.is_zero() {
            let pace = Pace {
                scan: Scan::Every(config.status_interval),
                cycle: config.cycle,
                cost: Duration::ZERO,
            };
            self.schedule.add((index, Task::Status), pace, self.now());
        }
    }

    pub(super) async fn ask_status(&mut self, index: usize) {
        let Some(wire) = &mut self.wire else { return };
        let station = &mut self.stations[index];
        let (device, timeout) = (station.device.clone(), station.config().timeout);
        let asked = async {
            if station.status_failures >= STATUS_FAILURES_TO_GIVE_UP {
                return self.session.greet(wire, index, timeout, false).await.map(|()| None);
            }
            let mode = self.session.mode(wire, index, timeout).await?;
            if !std::mem::replace(&mut station.identified, true) {
                let identity = self.session.identity(wire, index, timeout).await?;
                device.update_status(|status| status.identity = identity);
            }
            Ok(mode)
        };
        let asked = asked.await;
        self.stations[index].counters.count(&asked);
        self.schedule.done((index, Task::Status), self.now());
        let station = &mut self.stations[index];
        match asked {
            Ok(mode) => {
                if station.status_failures < STATUS_FAILURES_TO_GIVE_UP {
                    station.status_failures = 0;
                }
                self.plant.set_mode(&device, mode);
            }
            Err(fault) => {
                self.plant.set_mode(&device, None);
                if !matches!(fault, Fault::Silent { .. }) {
                    station.status_failures += 1;
                    // Some CPUs drop the connection when asked, which must not take them offline.
                    self.connection.has_worked = true;
                }
                self.react_to(index, &fault);
            }
        }
    }

    /// Deals with a fault that concerns more than the one exchange. Returns whether it was one.
    pub(super) fn react_to(&mut self, index: usize, fault: &Fault) -> bool {
        if matches!(fault, Fault::Link(_)) || self.session.needs_new_connection() {
            self.lose_link(fault);
        } else if matches!(fault, Fault::Silent { .. }) {
            self.lose_device(index, fault);
        } else {
            return false;
        }
        true
    }

    /// The connection is no good. One that has worked gets one new try before anybody is told.
    pub(super) fn lose_link(&mut self, fault: &Fault) {
        self.wire = None;
        let config = self.stations[0].config().clone();
        if std::mem::take(&mut self.connection.has_worked)
            && matches!(config.endpoint, Endpoint::Tcp(_))
        {
            tracing::debug!("{}: reconnecting: {fault}", self.handle.name);
            self.probe_all_now();
        } else {
            self.all_offline(&config.explain(fault));
        }
    }

    fn lose_device(&mut self, index: usize, fault: &Fault) {
        if matches!(fault, Fault::Link(_)) || self.session.needs_new_connection() {
            return self.lose_link(fault);
        }
        let config = self.stations[index].config().clone();
        self.set_offline(index, Cause::NoReply, &config.explain(fault), config.demoted_interval);
        self.connection.is_doubtful = !self.stations.iter().any(|station| station.polling);
    }

    pub(super) fn all_offline(&mut self, reason: &str) {
        self.wire = None;
        self.connection.retry_delay =
            self.connection.retry_delay.saturating_mul(2).max(FIRST_RETRY);
        for index in 0..self.stations.len() {
            let delay =
                self.connection.retry_delay.min(self.stations[index].config().demoted_interval);
            self.set_offline(index, Cause::NotConnected, reason, delay);
        }
    }

    fn set_offline(&mut self, index: usize, cause: Cause, reason: &str, next_probe_in: Duration) {
        self.stop_polling(index);
        let station = &mut self.stations[index];
        // A failed status request was not to blame, if the device is gone altogether.
        station.status_failures = station.status_failures.min(STATUS_FAILURES_TO_GIVE_UP - 1);
        self.plant.take_out_of_service(&station.device, State::Offline, cause, reason);
        self.probe_at(index, self.now() + next_probe_in);
    }

    pub(super) fn note_success(&mut self) {
        (self.connection.has_worked, self.connection.retry_delay) = (true, Duration::ZERO);
    }
}
