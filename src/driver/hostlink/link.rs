//! Keeps the frames of up to 32 stations on one line apart, and each station's replies in step.

use std::time::Duration;

use tokio::time::Instant;

use super::frame::{self, Frame};
use crate::driver::Fault;
use crate::driver::lockstep::Lockstep;
use crate::transport::Wire;

/// A shorter line cannot have been a frame.
const SHORTEST_FRAME: usize = 8;

/// A line of input that concerns the station we are talking to.
pub enum Input {
    Frame(Frame),
    /// A later frame of a split reply, or damage.
    Other(Vec<u8>),
}

pub struct Link {
    steps: Vec<Lockstep>,
    /// Stations that have spoken out of turn.
    heard: u64,
    /// Whether the adapter plays our own frames back to us.
    echoes: bool,
    reset_pending: bool,
    last_token: u16,
}

impl Link {
    pub fn new() -> Self {
        let steps = std::iter::repeat_with(Lockstep::default).take(40).collect();
        Self { steps, heard: 0, echoes: false, reset_pending: true, last_token: fastrand::u16(..) }
    }

    pub fn step(&mut self, unit: u8) -> &mut Lockstep {
        &mut self.steps[usize::from(unit)]
    }

    pub fn was_heard(&self, unit: u8) -> bool {
        self.heard & 1 << unit != 0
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

    /// Has the station echo a text that it has never seen. Whatever it still owed us comes before that.
    pub async fn resynchronise(
        &mut self,
        wire: &mut Wire,
        unit: u8,
        timeout: Duration,
        tries: u32,
    ) -> Result<(), Fault> {
        self.step(unit).lose();
        self.heard &= !(1 << unit);
        let mut garbled = false;
        // A reply to TS equals the request, so an adapter's echo has to be counted out.
        let mut copies_seen: Vec<(Vec<u8>, u8)> = Vec::new();
        // Each test that fails without an echo ends the belief in one, since the adapter may have been replaced.
        let was_echoing = std::mem::take(&mut self.echoes);
        for _ in 0..tries {
            self.last_token = self.last_token.wrapping_add(1);
            let token = format!("{:04X}", self.last_token);
            let reset =
                if std::mem::take(&mut self.reset_pending) { frame::RESET_ALL } else { &[] };
            let test = frame::encode(unit, &format!("TS{token}"));
            let request = [reset, &frame::encode(unit, "XZ"), &test].concat();
            copies_seen.push((token.into_bytes(), 0));
            wire.send(&request).await?;

            let deadline = wire.deadline(request.len() + test.len(), timeout / tries);
            loop {
                let reply = match self.next_line(wire, unit, b"", deadline).await {
                    Ok(Input::Frame(reply)) if reply.header == *b"TS" => reply,
                    Ok(_) => {
                        garbled = true;
                        continue;
                    }
                    Err(Fault::Timeout) => break,
                    Err(fault) => return Err(fault),
                };
                if let Some((_, copies)) =
                    copies_seen.iter_mut().find(|(token, _)| *token == reply.text)
                {
                    *copies += 1;
                    if *copies > u8::from(self.echoes || was_echoing) {
                        self.echoes |= was_echoing;
                        self.step(unit).regain(b"");
                        return Ok(());
                    }
                }
            }
        }
        Err(Fault::Silent { garbled: garbled || !wire.received.is_empty() })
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
                self.heard |= 1 << frame.unit;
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
