//! How long a session waits for a device to answer a test.

use std::time::Duration;

/// For the jitter of an operating system and a network.
const MARGIN: Duration = Duration::from_millis(100);

/// The first try gets the whole timeout, so that every PLC that answers within it works. The second
/// gets what this PLC has been seen to need, so that a dead one holds the line only briefly.
#[derive(Default)]
pub struct Patience {
    last_delay: Option<Duration>,
}

impl Patience {
    pub fn for_try(&self, number: u32, timeout: Duration) -> Duration {
        match self.last_delay {
            Some(delay) if number > 0 => timeout.min(2 * delay + MARGIN),
            _ => timeout,
        }
    }

    pub fn note_answer(&mut self, delay: Duration) {
        self.last_delay = Some(delay);
    }
}
