//! Keeps the frames of up to 32 stations on one line apart, and each station's replies in step.

use std::time::Duration;

use tokio::time::Instant;

use super::frame::{self, Frame};
use crate::driver::Fault;
use crate::driver::lockstep::Lockstep;
use crate::driver::patience::Patience;
use crate::transport::Wire;

/// A shorter line cannot have been a frame.
const SHORTEST_FRAME: usize = 8;

/// Omron asks for about 100 ms after XZ on other Host Link devices; its PLC manuals name no pause.
const PAUSE_AFTER_ABORT: Duration = Duration::from_millis(120);
/// Every unit number that a frame can hold.
const UNITS: usize = 40;

/// A line of input that concerns the station we are talking to.
pub enum Input {
    Frame(Frame),
    /// A later frame of a split reply, or damage.
    Other(Vec<u8>),
}

#[derive(Default)]
struct Unit {
    step: Lockstep,
    patience: Patience,
    /// It has spoken out of turn.
    was_heard: bool,
    /// Each unanswered test switches this, so it stays at whatever the station answers to.
    pauses_after_abort: bool,
}

pub struct Link {
    units: Vec<Unit>,
    /// Whether the adapter plays our own frames back to us.
    echoes: bool,
    reset_pending: bool,
    last_token: u16,
}

/// An echo test that is on the wire.
struct Test {
    token: Vec<u8>,
    /// A reply to TS equals the request, so an adapter's echo has to be counted out.
    copies_seen: u8,
    sent: Instant,
}

#[derive(Default)]
struct Tests {
    sent: Vec<Test>,
    /// The adapter echoed before these tests began.
    was_echoing: bool,
    saw_garbage: bool,
}

impl Link {
    pub fn new() -> Self {
        Self {
            units: std::iter::repeat_with(Unit::default).take(UNITS).collect(),
            echoes: false,
            reset_pending: true,
            last_token: fastrand::u16(..),
        }
    }

    /// Keeps only what has been learned about the stations themselves.
    pub fn start_over(&mut self) {
        self.echoes = false;
        self.reset_pending = true;
        for unit in &mut self.units {
            *unit = Unit { pauses_after_abort: unit.pauses_after_abort, ..Unit::default() };
        }
    }

    fn unit(&mut self, unit: u8) -> &mut Unit {
        &mut self.units[usize::from(unit)]
    }

    pub fn step(&mut self, unit: u8) -> &mut Lockstep {
        &mut self.unit(unit).step
    }

    pub fn was_heard(&self, unit: u8) -> bool {
        self.units[usize::from(unit)].was_heard
    }

    /// Makes sure that the next frame from `unit` answers our next request.
    pub async fn prepare(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        timeout: Duration,
    ) -> Result<(), Fault> {
        wire.receive_waiting()?;
        while let Some(line) = frame::take_line(&mut wire.received) {
            if self.sort(line, unit, b"").is_some() {
                self.step(unit).lose();
            }
        }
        if !matches!(wire.received[..], [] | [b'\n']) {
            self.step(unit).lose();
        }
        if self.step(unit).in_step() {
            Ok(())
        } else {
            self.resynchronise(wire, unit, timeout, 2).await
        }
    }

    /// Cancels whatever the station is in the middle of, and has it echo a text that it has never
    /// seen. Whatever it still owed us comes before that.
    pub async fn resynchronise(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        timeout: Duration,
        tries: u32,
    ) -> Result<(), Fault> {
        self.step(unit).lose();
        self.unit(unit).was_heard = false;
        // Tests that fail without an echo end the belief in one, since the adapter may have been replaced.
        let mut tests = Tests { was_echoing: std::mem::take(&mut self.echoes), ..Tests::default() };
        for number in 0..tries {
            if std::mem::take(&mut self.reset_pending) {
                wire.send(frame::RESET_ALL).await?;
            }
            self.abort(wire, unit).await?;
            let wait = self.unit(unit).patience.for_try(number, timeout);
            if self.test(wire, unit, &mut tests, wait, timeout).await? {
                return Ok(());
            }
            self.unit(unit).pauses_after_abort ^= true;
        }
        Err(Fault::Silent { garbled: tests.saw_garbage || !wire.received.is_empty() })
    }

    /// The shortest exchange that brings out a copy of the last reply, on a line that is in step.
    pub async fn separate(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        timeout: Duration,
    ) -> Result<(), Fault> {
        self.step(unit).lose();
        let mut tests = Tests { was_echoing: self.echoes, ..Tests::default() };
        if self.test(wire, unit, &mut tests, timeout, timeout).await? {
            return Ok(());
        }
        self.resynchronise(wire, unit, timeout, 2).await
    }

    /// Breaks off a split reply.
    pub async fn abort(&mut self, wire: &mut Wire, unit: u8) -> Result<(), Fault> {
        let abort = frame::encode(unit, "XZ");
        wire.send(&abort).await?;
        if self.unit(unit).pauses_after_abort {
            tokio::time::sleep(wire.time_for(abort.len()) + PAUSE_AFTER_ABORT).await;
        }
        Ok(())
    }

    /// Sends one more test, and returns whether the station has answered.
    async fn test(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        tests: &mut Tests,
        wait: Duration,
        timeout: Duration,
    ) -> Result<bool, Fault> {
        self.last_token = self.last_token.wrapping_add(1);
        let token = format!("{:04X}", self.last_token);
        let request = frame::encode(unit, &format!("TS{token}"));
        tests.sent.push(Test { token: token.into_bytes(), copies_seen: 0, sent: Instant::now() });
        wire.send(&request).await?;

        // An abort may still be on the wire ahead of it.
        let characters = 3 * request.len();
        let mut deadline = wire.deadline(characters, wait);
        let mut is_answered = false;
        // A station that is still busy with earlier requests gets to the test only after them.
        let mut extensions_left = 2;
        loop {
            let reply = match self.next_line(wire, unit, b"", deadline).await {
                Ok(Input::Frame(reply)) => reply,
                Ok(Input::Other(_)) => {
                    tests.saw_garbage = true;
                    continue;
                }
                Err(Fault::Timeout) => break,
                Err(fault) => return Err(fault),
            };
            let newest = tests.sent.len() - 1;
            let is_this = |test: &Test| reply.header == *b"TS" && test.token == reply.text;
            match tests.sent.iter().position(is_this) {
                Some(index) => {
                    let test = &mut tests.sent[index];
                    test.copies_seen += 1;
                    if test.copies_seen <= u8::from(self.echoes || tests.was_echoing) {
                        continue;
                    }
                    is_answered = true;
                    self.unit(unit).patience.note_answer(test.sent.elapsed());
                    if index == newest {
                        break;
                    }
                }
                // With an end code, the station has received this very test damaged.
                None if reply.header == *b"TS" && reply.text.len() == 2 => {
                    tests.saw_garbage = true;
                    continue;
                }
                None => tests.saw_garbage = true,
            }
            if extensions_left > 0 {
                extensions_left -= 1;
                deadline = wire.deadline(characters, timeout);
            }
        }
        if is_answered {
            self.echoes |= tests.was_echoing;
            self.step(unit).regain();
        }
        Ok(is_answered)
    }

    /// The next input that could be the first frame of the reply to `sent`.
    pub async fn first_frame(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        sent: &[u8],
        deadline: Instant,
    ) -> Result<Frame, Fault> {
        loop {
            match self.next_line(wire, unit, sent, deadline).await? {
                // The second answer to a repeated test.
                Input::Frame(reply) if reply.header == *b"TS" => {}
                Input::Frame(reply) => return Ok(reply),
                Input::Other(line) if line.len() < SHORTEST_FRAME => {}
                Input::Other(_) => return Err(damaged()),
            }
        }
    }

    /// Prompts for the next frame of a split reply, and returns its text and whether it is the last.
    pub async fn later_frame(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        timeout: Duration,
    ) -> Result<(Vec<u8>, bool), Fault> {
        wire.send(frame::PROMPT).await?;
        match self.next_line(wire, unit, b"", wire.deadline(129, timeout)).await? {
            Input::Other(line) => frame::checked(&line)
                .map(|(text, is_last)| (text.to_vec(), is_last))
                .ok_or_else(damaged),
            Input::Frame(_) => Err(out_of_turn()),
        }
    }

    async fn next_line(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        sent: &[u8],
        deadline: Instant,
    ) -> Result<Input, Fault> {
        loop {
            while let Some(line) = frame::take_line(&mut wire.received) {
                if let Some(input) = self.sort(line, unit, sent) {
                    return Ok(input);
                }
            }
            if !wire.receive_until(deadline).await? {
                return Err(Fault::Timeout);
            }
        }
    }

    /// Takes note of echoes, unasked frames and other stations' frames, and passes on the rest.
    fn sort(&mut self, line: Vec<u8>, unit: u8, sent: &[u8]) -> Option<Input> {
        let is_copy_of =
            |frame: &[u8]| frame.strip_suffix(b"\r").is_some_and(|frame| line.ends_with(frame));
        match Frame::find(&line) {
            _ if line.is_empty() => {}
            _ if is_copy_of(sent) || is_copy_of(frame::RESET_ALL) => self.echoes = true,
            // With an end code, it is a station's answer to a damaged XZ.
            Some(frame) if frame.header == *b"XZ" && frame.text.is_empty() => self.echoes = true,
            Some(frame) if frame.is_unasked() => {}
            Some(frame) if frame.unit == unit => return Some(Input::Frame(frame)),
            Some(frame) => {
                self.unit(frame.unit).was_heard = true;
                self.step(frame.unit).lose();
            }
            None => return Some(Input::Other(line)),
        }
        None
    }
}

pub fn damaged() -> Fault {
    Fault::damaged("the reply was damaged; check the cable, its shield and the serial settings")
}

pub fn out_of_turn() -> Fault {
    Fault::damaged("the reply did not fit the request")
}
