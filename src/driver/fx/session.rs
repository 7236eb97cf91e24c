//! Reads, writes and status requests on an FX programming port.

use std::collections::VecDeque;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::frame::{self, Input};
use super::map::Kind;
use super::{CLASSIC_MAX_BYTES, Cpu};
use crate::driver::lockstep::Lockstep;
use crate::driver::{
    Fault, Mode, ReadJob, Refusal, RefusalScope, Reply, Session, Write, WriteFault, WriteLimits,
    WriteTerms,
};
use crate::tag::{Area, Span};
use crate::transport::Wire;

/// Classic addresses that every model answers.
const D8000: u32 = 0x0E00;
const D8001: u32 = 0x0E02;
const D8101: u32 = 0x0ECA;
const REMEMBERED_LENGTHS: usize = 32;
/// NAK means damage or an unknown address; noise does not strike this often in a row.
const NAKS_FOR_REFUSAL: u32 = 3;

pub struct FxSession {
    cpu: Cpu,
    step: Lockstep,
    /// Lengths of the replies that may still arrive, newest last.
    owed_lengths: VecDeque<u32>,
}

impl FxSession {
    pub fn new(cpu: Cpu) -> Self {
        Self { cpu, step: Lockstep::default(), owed_lengths: VecDeque::new() }
    }

    async fn prepare(&mut self, wire: &mut Wire, timeout: Duration) -> Result<(), Fault> {
        wire.receive_waiting()?;
        if self.step.in_step() && wire.received.is_empty() {
            Ok(())
        } else {
            self.resynchronise(wire, timeout, 2).await
        }
    }

    /// ENQ and ACK show that the PLC is there, but one ACK looks like another. So a read follows, of a length that
    /// no outstanding reply has: whatever the PLC still owed us comes before that.
    async fn resynchronise(
        &mut self,
        wire: &mut Wire,
        timeout: Duration,
        tries: u32,
    ) -> Result<(), Fault> {
        self.step.lose();
        let mut garbled = false;
        let mut deadline = Instant::now();
        for _ in 0..tries {
            wire.send(&[frame::ENQ]).await?;
            deadline = deadline.max(wire.deadline(2, timeout / tries));
            let (mut marker, mut marker_reply_len) = (Vec::new(), 0);
            while let Some(input) = next_input(wire, &marker, deadline).await? {
                match input {
                    Input::Ack if marker.is_empty() => {
                        (marker, marker_reply_len) = self.new_marker();
                        wire.send(&marker).await?;
                        deadline = wire.deadline(marker.len() + marker_reply_len, timeout);
                    }
                    Input::Frame(reply) if reply.len() == marker_reply_len => {
                        self.take_marker(&reply);
                        return Ok(());
                    }
                    Input::Nak if !marker.is_empty() => break,
                    Input::Ack | Input::Frame(_) => {}
                    _ => garbled = true,
                }
            }
            // A frame that was cut short would swallow the next ACK.
            garbled |= !wire.received.is_empty();
            wire.received.clear();
        }
        Err(Fault::Silent { garbled })
    }

    /// A request whose reply cannot be mistaken, and that reply's length.
    fn new_marker(&mut self) -> (Vec<u8>, usize) {
        let len = (1..).find(|len| !self.owed_lengths.contains(len)).unwrap_or(1);
        self.owe(len);
        (frame::classic_read(D8000, len), reply_len(len))
    }

    fn take_marker(&mut self, reply: &[u8]) {
        self.owed_lengths.drain(..self.owed_lengths.len() - 1);
        self.step.regain(reply);
    }

    /// True for ACK, and false for NAK. Either is one byte without a checksum, which noise can imitate,
    /// so a marker follows to bring out whatever else the PLC has said.
    async fn send_write(
        &mut self,
        wire: &mut Wire,
        request: &[u8],
        timeout: Duration,
    ) -> Result<bool, Fault> {
        self.step.lose();
        wire.send(request).await?;
        let deadline = wire.deadline(request.len() + 1, timeout);
        let is_ack = loop {
            match next_input(wire, request, deadline).await?.ok_or(Fault::Timeout)? {
                answer @ (Input::Ack | Input::Nak) => break answer == Input::Ack,
                Input::Frame(_) => {}
                Input::Damaged | Input::Noise => return Err(damaged()),
            }
        };
        let (marker, marker_reply_len) = self.new_marker();
        wire.send(&marker).await?;
        let deadline = wire.deadline(marker.len() + marker_reply_len, timeout);
        loop {
            match (next_input(wire, &marker, deadline).await?, is_ack) {
                (Some(Input::Frame(reply)), _) if reply.len() == marker_reply_len => {
                    self.take_marker(&reply);
                    return Ok(is_ack);
                }
                (Some(Input::Nak), _) | (_, false) => return Err(damaged()),
                (None | Some(Input::Damaged), true) => return Ok(true),
                (Some(_), true) => {}
            }
        }
    }

    fn owe(&mut self, len: u32) {
        if self.owed_lengths.len() == REMEMBERED_LENGTHS {
            self.owed_lengths.pop_front();
        }
        self.owed_lengths.push_back(len);
    }

    async fn read_bytes(
        &mut self,
        wire: &mut Wire,
        request: &[u8],
        len: u32,
        known: Option<&[u8]>,
        timeout: Duration,
    ) -> Result<Reply, Fault> {
        for _ in 0..NAKS_FOR_REFUSAL {
            self.prepare(wire, timeout).await?;
            self.owe(len);
            let reply = exchange(wire, request, len, timeout).await;
            if !matches!(reply, Ok(Some(_))) {
                self.step.lose();
            }
            if let Some((frame, data)) = reply? {
                return Ok(if self.step.accepts(request, &frame, known == Some(&data)) {
                    // The reply itself may yet be doubled.
                    self.owed_lengths.drain(..self.owed_lengths.len() - 1);
                    Reply::Spans(vec![Ok(data)])
                } else {
                    Reply::Start(Vec::new())
                });
            }
        }
        let reason = "the PLC refuses the address (NAK); check the model and the map".into();
        Ok(Reply::Refused(Refusal { scope: RefusalScope::Address, reason }))
    }

    /// For status: a word or byte as a number, or None if the PLC refuses it.
    async fn read_number(
        &mut self,
        wire: &mut Wire,
        request: &[u8],
        len: u32,
        timeout: Duration,
    ) -> Result<Option<u32>, Fault> {
        for _ in 0..2 {
            match self.read_bytes(wire, request, len, None, timeout).await? {
                Reply::Spans(spans) => {
                    let bytes = spans.into_iter().flatten().flatten().rev();
                    return Ok(Some(bytes.fold(0, |number, byte| number << 8 | u32::from(byte))));
                }
                Reply::Refused(_) => return Ok(None),
                _ => {}
            }
        }
        Err(out_of_turn())
    }
}

fn reply_len(bytes: u32) -> usize {
    4 + 2 * bytes as usize
}

fn out_of_turn() -> Fault {
    Fault::damaged("the reply did not fit the request")
}

fn damaged() -> Fault {
    Fault::damaged("the reply was damaged; check the cable, its shield and the serial settings")
}

/// None at the deadline. An adapter's echo of `sent` is dropped.
async fn next_input(
    wire: &mut Wire,
    sent: &[u8],
    deadline: Instant,
) -> Result<Option<Input>, Fault> {
    loop {
        match frame::take_input(&mut wire.received) {
            Some(Input::Frame(frame)) if frame == sent => {}
            Some(input) => return Ok(Some(input)),
            None if wire.receive_until(deadline).await? => {}
            None => return Ok(None),
        }
    }
}

/// The reply's frame and data, or None for NAK.
async fn exchange(
    wire: &mut Wire,
    request: &[u8],
    len: u32,
    timeout: Duration,
) -> Result<Option<(Vec<u8>, Vec<u8>)>, Fault> {
    wire.send(request).await?;
    let deadline = wire.deadline(request.len() + reply_len(len), timeout);
    let mut noise = 0;
    loop {
        match next_input(wire, request, deadline).await?.ok_or(Fault::Timeout)? {
            Input::Frame(frame) => {
                let data = frame::data(&frame)
                    .filter(|data| data.len() == len as usize)
                    .ok_or_else(out_of_turn)?;
                return Ok(Some((frame, data)));
            }
            Input::Nak => return Ok(None),
            Input::Damaged => return Err(damaged()),
            Input::Noise | Input::Ack => noise += 1,
        }
        // As much noise as the reply is long was probably the reply, with its STX damaged.
        if noise >= reply_len(len).max(16) {
            return Err(damaged());
        }
    }
}

/// Names the model from D8001 and D8101, which hold type and version as TTVVV.
pub fn model(d8001: u32, d8101: Option<u32>) -> String {
    let newer_type = d8101.map(|word| word / 1000);
    let (name, word) = match (d8001 / 1000, newer_type) {
        (24, Some(16)) => ("FX3U".into(), d8101.unwrap_or(d8001)),
        (24, _) => ("FX2N".into(), d8001),
        (26, Some(26)) => ("FX3G".into(), d8001),
        (26, _) => ("FX1N".into(), d8001),
        (22, _) => ("FX1S".into(), d8001),
        (other, _) => (format!("FX of type {other}"), d8001),
    };
    format!("{name} version {}.{:02}", word % 1000 / 100, word % 100)
}

#[async_trait]
impl Session for FxSession {
    fn start_over(&mut self) {
        self.step.lose();
    }

    async fn greet(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
        brief: bool,
    ) -> Result<(), Fault> {
        self.resynchronise(wire, timeout, if brief { 1 } else { 2 }).await
    }

    async fn read(
        &mut self,
        wire: &mut Wire,
        jobs: &mut [&mut ReadJob],
        timeout: Duration,
        _: &(dyn Fn() -> bool + Sync),
    ) -> (usize, Result<Reply, Fault>) {
        let span = jobs[0].spans[0];
        let request = frame::read_request(self.cpu.map, span);
        (0, self.read_bytes(wire, &request, span.len, jobs[0].known.as_deref(), timeout).await)
    }

    fn write_limits(&self, _: usize) -> WriteLimits {
        WriteLimits { max_bytes: CLASSIC_MAX_BYTES, bits_by_word: false }
    }

    async fn write(
        &mut self,
        wire: &mut Wire,
        _: usize,
        write: &Write,
        terms: &mut WriteTerms,
    ) -> Result<(), WriteFault> {
        let request = frame::write_request(self.cpu.map, write);
        for _ in 0..2 {
            self.prepare(wire, terms.timeout).await.map_err(WriteFault::NotSent)?;
            terms.check_deadline()?;
            if self.send_write(wire, &request, terms.timeout).await.map_err(WriteFault::Unknown)? {
                return Ok(());
            }
        }
        Err(WriteFault::Refused(
            "the PLC refuses the write (NAK); check the model, the map and the cable".into(),
        ))
    }

    async fn identity(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
    ) -> Result<Option<String>, Fault> {
        let Some(d8001) =
            self.read_number(wire, &frame::classic_read(D8001, 2), 2, timeout).await?
        else {
            return Ok(None);
        };
        let d8101 = self.read_number(wire, &frame::classic_read(D8101, 2), 2, timeout).await?;
        Ok(Some(model(d8001, d8101)))
    }

    async fn mode(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
    ) -> Result<Option<Mode>, Fault> {
        let m8000 = Span {
            area: Area { kind: Kind::SpecialM as u8, number: 0, stretch: 0 },
            offset: 0,
            len: 1,
        };
        let bits =
            self.read_number(wire, &frame::read_request(self.cpu.map, m8000), 1, timeout).await?;
        Ok(bits.map(|bits| if bits & 1 == 1 { Mode::Run } else { Mode::Stop }))
    }
}
