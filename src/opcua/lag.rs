//! Finds out how long a request was held up on its way, so that a write is never carried out late.
//!
//! The client's clock may be set to anything. But the difference between a request's timestamp and
//! its arrival is steady on a working link, and what exceeds the least difference is delay.

use std::time::Duration;

/// Some clients stamp whole seconds only.
const TOLERANCE_MS: i64 = 1000;
/// A larger difference that stays for this long is no hold-up: the client's clock was set, or drifts.
const RELEARN_MS: i64 = 10_000;
/// It must also be seen in this many different seconds, since two stalls can be equally long.
const RELEARN_SIGHTINGS: u32 = 5;

#[derive(Clone, Copy)]
struct Steady {
    difference: i64,
    since: i64,
    last_seen: i64,
    sightings: u32,
}

impl Steady {
    fn new(difference: i64, arrived: i64) -> Self {
        Self { difference, since: arrived, last_seen: arrived, sightings: 1 }
    }

    fn see(&mut self, difference: i64, arrived: i64) {
        if self.difference.abs_diff(difference) > TOLERANCE_MS as u64 {
            *self = Self::new(difference, arrived);
        } else if arrived - self.last_seen >= 1000 {
            self.last_seen = arrived;
            self.sightings = self.sightings.saturating_add(1);
        }
    }

    fn has_lasted(&self) -> bool {
        self.last_seen - self.since >= RELEARN_MS && self.sightings >= RELEARN_SIGHTINGS
    }
}

#[derive(Default)]
pub struct Lag {
    least: Option<i64>,
    steady: Option<Steady>,
    first_sent: Option<i64>,
    has_clock_moved: bool,
}

impl Lag {
    /// Takes each request of a connection. Both times are in milliseconds, on clocks of their own.
    pub fn delay(&mut self, sent: i64, arrived: i64) -> Duration {
        self.has_clock_moved |= *self.first_sent.get_or_insert(sent) != sent;
        let difference = arrived.saturating_sub(sent);
        let steady = self.steady.get_or_insert(Steady::new(difference, arrived));
        steady.see(difference, arrived);
        let least = match self.least {
            Some(least) if !steady.has_lasted() => least.min(difference),
            _ => difference,
        };
        self.least = Some(least);
        let delay = difference.saturating_sub(least).saturating_sub(TOLERANCE_MS);
        // A client without a clock gives every request the same stamp, which says nothing.
        Duration::from_millis(if self.has_clock_moved { delay.max(0) as u64 } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(requests: impl IntoIterator<Item = (i64, i64)>) -> Vec<u64> {
        let mut lag = Lag::default();
        requests.into_iter().map(|(sent, arrived)| lag.delay(sent, arrived).as_secs()).collect()
    }

    #[test]
    fn a_stalled_link_shows_whatever_the_clients_clock_says() {
        for offset in [-86_400_000, 0, 3_600_000] {
            let requests =
                [(1, 21), (1000, 1030), (2000, 62_020), (30_000, 62_021), (63_000, 63_020)];
            let requests = requests.map(|(sent, arrived)| (sent + offset, arrived));
            assert_eq!(delays(requests), [0, 0, 59, 31, 0]);
        }
    }

    #[test]
    fn a_clock_that_is_set_back_or_stands_still_is_no_lasting_delay() {
        let set_back = (1..15).map(|second| (second * 1000 - 60_000, second * 1000));
        let seen = delays([(5, 5)].into_iter().chain(set_back));
        assert_eq!((seen[1], seen[14]), (59, 0));
        assert_eq!(delays([(5, 0), (5, 60_000)]), [0, 0]);
    }
}
