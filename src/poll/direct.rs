//! Reads or writes now, outside any schedule.

use super::plan::Planner;
use crate::config::DeviceConfig;
use crate::driver::{
    Fault, ReadJob, Refusal, RefusalScope, Reply, Session, Write, WriteFault, WriteLimits,
    WriteTerms,
};
use crate::tag::{Memory, Payload, Span, Tag, Value, WriteMethod};
use crate::transport::Wire;

/// A read gets its retry, and room for the session to prepare the line before each.
const READ_ATTEMPTS: u32 = 5;
/// For a later frame of a value, while it is certain that the frame has not been sent.
const SEND_ATTEMPTS: u32 = 3;

pub struct Direct<'a> {
    pub wire: &'a mut Wire,
    pub session: &'a mut dyn Session,
    /// The device's place on its line.
    pub device: usize,
    pub config: &'a DeviceConfig,
}

impl Direct<'_> {
    /// The inner error is the PLC's refusal, or says why the bytes are no value.
    pub async fn read(&mut self, tag: &Tag) -> Result<Result<Value, String>, Fault> {
        Ok(match self.read_span(tag.place.span).await? {
            Ok(bytes) => tag.decode(&bytes).map_err(|bad| bad.reason.clone()),
            Err(refusal) => Err(format!("{}: {}", tag.address, refusal.reason)),
        })
    }

    /// Asks for the mode, or else for the start of a tag. The data is not used.
    pub async fn check_cpu_answers(&mut self) -> Result<(), Fault> {
        match self.session.mode(self.wire, self.device, self.config.timeout).await {
            Ok(Some(_)) => return Ok(()),
            Err(fault @ (Fault::Link(_) | Fault::Silent { .. })) => return Err(fault),
            Ok(None) | Err(_) => {}
        }
        let Some(tag) = self.config.tags.first() else { return Ok(()) };
        let span = tag.place.span;
        let frame_bytes = Planner::new(self.config, self.session.job_limits()).frame_bytes(span);
        match self.read_request(&[Span { len: span.len.min(frame_bytes), ..span }]).await? {
            Err(Refusal { scope: RefusalScope::Other, reason }) => Err(Fault::Damaged(reason)),
            _ => Ok(()),
        }
    }

    /// The deadline decides only whether the write begins. After that, only a fault stops it.
    pub async fn write(
        &mut self,
        tag: &Tag,
        payload: &Payload,
        terms: &mut WriteTerms,
    ) -> Result<(), WriteFault> {
        terms.check_deadline()?;
        let payload = match tag.place.write {
            WriteMethod::Never(reason) => return Err(WriteFault::Refused(reason.into())),
            WriteMethod::Direct => payload.clone(),
            WriteMethod::AfterReading => self.merge_with_memory(tag, payload, terms).await?,
        };
        let frames = frames(tag, payload, self.session.write_limits(self.device));
        if let [frame] = &frames[..] {
            return self.session.write(self.wire, self.device, frame, terms).await;
        }
        for (done, frame) in frames.iter().enumerate() {
            match self.write_part(tag, frame, done > 0, terms).await {
                Ok(()) => terms.mark_begun(),
                Err(fault) if done == 0 => return Err(fault),
                Err(fault) => {
                    let cause = Box::new(fault);
                    return Err(WriteFault::Partial { done, of: frames.len(), cause });
                }
            }
        }
        Ok(())
    }

    async fn merge_with_memory(
        &mut self,
        tag: &Tag,
        payload: &Payload,
        terms: &WriteTerms,
    ) -> Result<Payload, WriteFault> {
        // What is written back must be fresh, so no earlier reply may be on its way.
        let greeting = self.session.greet(self.wire, self.device, terms.timeout, false).await;
        greeting.map_err(WriteFault::NotSent)?;
        let span = Span { len: tag.format.bytes_to_read_first(), ..tag.place.span };
        let current = self.read_span(span).await.map_err(WriteFault::NotSent)?;
        let current = current.map_err(|refusal| WriteFault::Refused(refusal.reason))?;
        let merged = tag.format.merge(payload, &current);
        merged.map(Payload::Bytes).map_err(|error| WriteFault::Refused(error.to_string()))
    }

    /// Writes one of several frames. Stopping would leave half a value, so a lost confirmation is
    /// made up for by a read. A frame that may have been carried out is still never sent again.
    async fn write_part(
        &mut self,
        tag: &Tag,
        frame: &Write,
        has_begun: bool,
        terms: &mut WriteTerms,
    ) -> Result<(), WriteFault> {
        let mut attempts_left = if has_begun { SEND_ATTEMPTS } else { 1 };
        loop {
            attempts_left -= 1;
            let Err(fault) = self.session.write(self.wire, self.device, frame, terms).await else {
                return Ok(());
            };
            match &fault {
                WriteFault::NotSent(cause) if attempts_left > 0 && self.can_go_on(cause) => {}
                WriteFault::Unknown(cause) if self.can_go_on(cause) => {
                    let memory = self.read_request(&[frame.span]).await;
                    let has_landed = memory
                        .is_ok_and(|memory| memory.is_ok_and(|bytes| holds(tag, frame, &bytes)));
                    return if has_landed { Ok(()) } else { Err(fault) };
                }
                _ => return Err(fault),
            }
        }
    }

    fn can_go_on(&self, fault: &Fault) -> bool {
        !matches!(fault, Fault::Link(_)) && !self.session.needs_new_connection()
    }

    async fn read_span(&mut self, span: Span) -> Result<Result<Vec<u8>, Refusal>, Fault> {
        let frame_bytes = Planner::new(self.config, self.session.job_limits()).frame_bytes(span);
        let requests: Vec<_> = span.pieces(frame_bytes).map(|piece| vec![piece]).collect();
        self.read_all(&requests).await
    }

    /// The data of all the requests' spans, end to end.
    pub async fn read_all(
        &mut self,
        requests: &[Vec<Span>],
    ) -> Result<Result<Vec<u8>, Refusal>, Fault> {
        let mut image = Vec::new();
        for request in requests {
            match self.read_request(request).await? {
                Ok(data) => image.extend(data),
                refused => return Ok(refused),
            }
        }
        Ok(Ok(image))
    }

    async fn read_request(&mut self, spans: &[Span]) -> Result<Result<Vec<u8>, Refusal>, Fault> {
        let mut has_failed = false;
        for _ in 0..READ_ATTEMPTS {
            let mut job = ReadJob::new(self.device, spans.to_vec());
            let timeout = self.config.timeout;
            match self.session.read(self.wire, &mut [&mut job], timeout, &|| false).await.1 {
                Ok(Reply::Spans(spans)) => {
                    let data: Result<Vec<_>, _> = spans.into_iter().collect();
                    return Ok(data.map(|data| data.concat()));
                }
                Ok(Reply::Refused(refusal)) => return Ok(Err(refusal)),
                Ok(Reply::LimitsLowered) => break,
                Ok(Reply::Start(_) | Reply::NotAskedYet) => {}
                Err(fault @ Fault::Silent { .. }) => return Err(fault),
                Err(fault) if has_failed || !self.can_go_on(&fault) => return Err(fault),
                Err(_) => has_failed = true,
            }
        }
        Err(Fault::Damaged("the reply could not be trusted".into()))
    }
}

/// Bits are written by the word or by the byte that holds them.
fn unit_bytes(tag: &Tag) -> u32 {
    if tag.format.memory == Memory::BigWords { 2 } else { 1 }
}

/// Whether `memory`, read from the frame's span, is what the frame would leave there.
fn holds(tag: &Tag, frame: &Write, memory: &[u8]) -> bool {
    match &frame.payload {
        Payload::Bytes(bytes) => bytes == memory,
        Payload::Bits(bits) => {
            let unit = memory.iter().take(unit_bytes(tag) as usize);
            let unit = unit.fold(0u32, |unit, &byte| unit << 8 | u32::from(byte));
            (frame.first_bit..).zip(bits).all(|(bit, &state)| (unit >> bit & 1 == 1) == state)
        }
    }
}

/// Cuts a write into what fits one frame.
fn frames(tag: &Tag, payload: Payload, limits: WriteLimits) -> Vec<Write> {
    let span = tag.place.span;
    match payload {
        Payload::Bytes(bytes) => Span { len: bytes.len() as u32, ..span }
            .pieces(limits.max_bytes)
            .map(|piece| {
                let start = (piece.offset - span.offset) as usize;
                let bytes = bytes[start..][..piece.len as usize].to_vec();
                Write { span: piece, first_bit: 0, payload: Payload::Bytes(bytes) }
            })
            .collect(),
        Payload::Bits(bits) => {
            let unit_bytes = unit_bytes(tag);
            let numbered: Vec<(u32, bool)> =
                (u32::from(tag.format.first_bit)..).zip(bits).collect();
            numbered
                .chunk_by(|(a, _), (b, _)| limits.bits_by_word && a / 16 == b / 16)
                .map(|chunk| Write {
                    span: Span {
                        offset: span.offset + chunk[0].0 / (8 * unit_bytes) * unit_bytes,
                        len: unit_bytes,
                        ..span
                    },
                    first_bit: (chunk[0].0 % (8 * unit_bytes)) as u8,
                    payload: Payload::Bits(chunk.iter().map(|&(_, state)| state).collect()),
                })
                .collect()
        }
    }
}
