//! Asks a station for its mode, and for its identity if it has not given one.

use super::{Key, Line, Station, Task};
use crate::driver::{Fault, Mode};
use crate::poll::direct::Direct;
use crate::poll::identify::NotIdentified;

/// After this many failures in a row, a greeting takes the place of the status request.
const FAILURES_TO_GIVE_UP: u32 = 3;

impl Station {
    /// A failed status request was not to blame, if the device is gone altogether.
    pub(super) fn forgive_status_failure(&mut self) {
        self.status_failures = self.status_failures.min(FAILURES_TO_GIVE_UP - 1);
    }

    async fn ask_status(&mut self, direct: Direct<'_>) -> Result<Option<Mode>, NotIdentified> {
        let Direct { wire, session, device, config } = direct;
        if self.status_failures >= FAILURES_TO_GIVE_UP {
            session.greet(wire, device, config.timeout, false).await?;
            return Ok(None);
        }
        let mode = session.mode(wire, device, config.timeout).await?;
        self.status_failures = 0;
        if std::mem::take(&mut self.wants_identity) {
            match session.identity(wire, device, config.timeout).await {
                Ok(identity) => {
                    let verdict = self.identification.take(identity, config);
                    self.show_identity();
                    verdict?;
                }
                Err(fault @ (Fault::Link(_) | Fault::Silent { .. })) => return Err(fault.into()),
                Err(fault) if session.needs_new_connection() => return Err(fault.into()),
                Err(_) => {}
            }
        }
        Ok(mode)
    }
}

impl Line {
    pub(super) async fn ask_status(&mut self, index: usize) {
        self.after_scans = None;
        self.writes_in_a_row = 0;
        let device = self.stations[index].device.clone();
        let Some(direct) = self.connection.direct(index, &device.config) else { return };
        let failures_before = self.stations[index].status_failures;
        let answer = self.stations[index].ask_status(direct).await;
        self.schedule.done(Key { station: index, task: Task::Status }, self.now());
        let answer = match answer {
            Ok(mode) => Ok(mode),
            Err(NotIdentified::Fault(fault)) => Err(fault),
            Err(NotIdentified::WrongModel(reason)) => return self.reject_model(index, &reason),
        };
        let station = &mut self.stations[index];
        station.counters.count(&answer);
        self.plant.set_mode(&device, answer.clone().unwrap_or(None));
        if let Err(fault) = answer {
            if !matches!(fault, Fault::Silent { .. }) {
                station.status_failures = failures_before + 1;
                // Some CPUs drop the connection when asked, which must not take them offline.
                self.connection.has_worked = true;
            }
            self.react_to(index, &fault);
        }
    }
}
