//! Publishes a line's counters, load and overload.

use std::time::Duration;

use super::Line;
use crate::plant::Counters;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const LOAD_WINDOW: Duration = Duration::from_secs(5);
/// Overload is reported from the first, and taken back below the second.
const SLOWDOWN_THRESHOLDS: (f64, f64) = (1.1, 1.02);

#[derive(Default)]
pub struct Meter {
    /// Time without work since the window began.
    pub idle: Duration,
    window_start: Duration,
    slip_at_start: Duration,
    last_report: Duration,
    was_slow: bool,
}

impl Meter {
    pub fn next_report(&self) -> Duration {
        self.last_report + REPORT_INTERVAL
    }

    pub fn restart_slip(&mut self) {
        self.slip_at_start = Duration::ZERO;
    }
}

impl Line {
    pub(super) fn publish_statistics(&mut self) {
        let now = self.now();
        if now < self.meter.next_report() {
            return;
        }
        self.meter.last_report = now;
        let mut total = Counters::default();
        for (index, station) in self.stations.iter().enumerate() {
            total += station.counters;
            self.plant.set_warning(
                &station.device,
                self.session.warning(index).filter(|_| station.polling),
            );
            station.device.update_status(|status| {
                (status.counters, status.blocks) = (station.counters, station.blocks.statuses())
            });
        }
        let mut status = self.handle.status.lock();
        status.counters = total;

        let window = now - self.meter.window_start;
        status.load = 1.0 - self.meter.idle.div_duration_f64(window).min(1.0);
        if window < LOAD_WINDOW {
            return;
        }
        let slipped = self.schedule.slip() - self.meter.slip_at_start;
        let slowdown = 1.0 / (1.0 - slipped.div_duration_f64(window)).max(0.01);
        let is_slow = slowdown
            > if status.slowdown.is_some() { SLOWDOWN_THRESHOLDS.1 } else { SLOWDOWN_THRESHOLDS.0 };
        // One slow window may be a time-out; two in a row are overload.
        let is_overloaded = is_slow && self.meter.was_slow;
        match (status.slowdown, is_overloaded) {
            (None, true) => tracing::warn!(
                "{}: the line is overloaded, and every scan takes {slowdown:.1} times as long as configured; \
                 raise `cycle`, move tags to slower scan classes, or raise the baud rate",
                self.handle.name
            ),
            (Some(_), false) => {
                tracing::info!("{}: the line keeps its scan rates again", self.handle.name)
            }
            _ => {}
        }
        status.slowdown = is_overloaded.then_some(slowdown);
        self.meter = Meter {
            idle: Duration::ZERO,
            window_start: now,
            slip_at_start: self.schedule.slip(),
            last_report: now,
            was_slow: is_slow,
        };
    }
}
