//! Carries out a checked write on the line.

use super::Line;
use crate::driver::{Fault, Mode, WriteFault, WriteTerms};
use crate::plant::{Event, WriteError, WriteFailure, WriteJob};
use crate::poll::direct::Direct;

impl Line {
    pub(super) async fn write(&mut self, mut job: WriteJob) {
        let device = job.device.clone();
        let Some(index) = self.place_of(&device).filter(|_| !device.is_retired()) else {
            return job.finish(Err(WriteError::new(
                WriteFailure::Unavailable,
                "not sent: the configuration has changed",
            )));
        };
        if !self.stations[index].polling && device.unavailable_reason().is_none() {
            // The first probe, or a quiet reconnect, has not had its turn yet.
            self.probe(index).await;
        }
        let Some(wire) = self.wire.as_mut().filter(|_| self.stations[index].polling) else {
            let reason =
                device.unavailable_reason().unwrap_or("the device is not connected".into());
            return job.finish(Err(WriteError::new(
                WriteFailure::Unavailable,
                format!("not sent: {reason}"),
            )));
        };

        let tag = &device.config.tags[job.tag as usize];
        let mut terms = WriteTerms {
            timeout: device.config.timeout,
            deadline: job.deadline,
            switched_to_monitor: false,
        };
        let mut direct =
            Direct { wire, session: &mut *self.session, device: index, config: &device.config };
        job.begin();
        let outcome = direct.write(tag, &job.payload, &mut terms).await;
        // Before the caller hears of it: a frame that is stuck on its way must not arrive later.
        let is_stuck = outcome.as_ref().is_err_and(may_be_on_its_way) && !wire.discard_unsent();

        if terms.switched_to_monitor {
            let message =
                format!("switched the PLC from RUN to MONITOR mode to write {}", tag.name);
            self.plant.announce(
                Event::about(crate::plant::EventKind::Device, &device, message)
                    .with("mode", "MONITOR"),
            );
            device.update_status(|status| status.mode = Some(Mode::Monitor));
        }
        if outcome != Err(WriteFault::Expired) {
            self.writes_in_a_row = self.writes_in_a_row.saturating_add(1);
            let fault = outcome.as_ref().err().and_then(WriteFault::fault);
            self.stations[index].counters.count(&fault.cloned().map_or(Ok(()), Err));
            self.read_back(index, tag.place.span);
            match fault {
                Some(fault) if is_stuck => self.lose_link(fault),
                Some(fault) => _ = self.react_to(index, fault),
                None => self.note_success(),
            }
        }
        job.finish(outcome.map_err(WriteError::from));
    }
}

fn may_be_on_its_way(fault: &WriteFault) -> bool {
    // `NotSent` speaks of the write; a mode switch before it may still be unconfirmed.
    matches!(fault.fault(), Some(Fault::Timeout | Fault::Damaged(_)))
}
