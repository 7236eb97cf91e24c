//! What a line does next. It is handed the situation, and touches nothing.
//!
//! These rules hold in every situation, and the test below goes through all of them:
//!
//! 1. While replies are owed, the line only waits for them. Nothing interleaves with an exchange.
//! 2. A line that is told to stop begins nothing new.
//! 3. A command goes before any write or read, so no write is made under an old configuration.
//! 4. A write goes before a read, but after `WRITES_IN_A_ROW` of them, due reads get a turn.
//! 5. The line is idle only when there is nothing to do.

pub const WRITES_IN_A_ROW: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub replies_are_owed: bool,
    pub is_stopping: bool,
    pub command_waits: bool,
    pub write_waits: bool,
    /// A scan is under way, or the schedule has something due.
    pub poll_is_due: bool,
    pub writes_in_a_row: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Wait for a reply, and send no further request.
    Collect,
    Stop,
    Command,
    Write,
    /// Make the next exchange of a scan, a status request or a probe.
    Poll,
    Idle,
}

impl Situation {
    pub fn next_step(self) -> Step {
        match self.wanted_step() {
            // Requests that are sent ahead keep a fast line busy.
            Step::Poll => Step::Poll,
            _ if self.replies_are_owed => Step::Collect,
            step => step,
        }
    }

    fn wanted_step(self) -> Step {
        let is_turn_to_poll = self.poll_is_due && self.writes_in_a_row >= WRITES_IN_A_ROW;
        if self.is_stopping {
            Step::Stop
        } else if self.command_waits {
            Step::Command
        } else if self.write_waits && !is_turn_to_poll {
            Step::Write
        } else if self.poll_is_due {
            Step::Poll
        } else {
            Step::Idle
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rules_hold_in_every_situation() {
        for bits in 0..32 {
            for writes_in_a_row in 0..=WRITES_IN_A_ROW + 1 {
                let flag = |bit: u32| bits >> bit & 1 == 1;
                let now = Situation {
                    replies_are_owed: flag(0),
                    is_stopping: flag(1),
                    command_waits: flag(2),
                    write_waits: flag(3),
                    poll_is_due: flag(4),
                    writes_in_a_row,
                };
                let step = now.next_step();
                let reads_are_starved = now.poll_is_due && writes_in_a_row >= WRITES_IN_A_ROW;
                let holds = match step {
                    Step::Collect => now.replies_are_owed,
                    Step::Stop => now.is_stopping,
                    Step::Command => now.command_waits && !now.is_stopping,
                    Step::Write => now.write_waits && !reads_are_starved,
                    Step::Poll => now.poll_is_due && (!now.write_waits || reads_are_starved),
                    Step::Idle => bits == 0,
                };
                assert!(holds, "{step:?} in {now:?}");
                if now.replies_are_owed {
                    assert!(matches!(step, Step::Collect | Step::Poll), "{step:?} in {now:?}");
                }
                if now.is_stopping || now.command_waits {
                    assert!(!matches!(step, Step::Write | Step::Poll), "{step:?} in {now:?}");
                }
            }
        }
    }
}
