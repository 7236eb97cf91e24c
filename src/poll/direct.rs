//! Reads or writes one tag now, outside any schedule.

use super::plan::Planner;
use crate::config::DeviceConfig;
use crate::driver::{
    Fault, ReadJob, Refusal, Reply, Session, Write, WriteFault, WriteLimits, WriteTerms,
};
use crate::tag::{Memory, Payload, Span, Tag, Value, WriteMethod};
use crate::transport::Wire;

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
            WriteMethod::AfterReading => {
                // What is written back must be fresh, so no earlier reply may be on its way.
                self.session
                    .greet(self.wire, self.device, terms.timeout, false)
                    .await
                    .map_err(WriteFault::NotSent)?;
                let current = self
                    .read_span(Span { len: tag.format.bytes_to_read_first(), ..tag.place.span })
                    .await;
                let current = current
                    .map_err(WriteFault::NotSent)?
                    .map_err(|no| WriteFault::Refused(no.reason))?;
                Payload::Bytes(
                    tag.format
                        .merge(payload, &current)
                        .map_err(|error| WriteFault::Refused(error.to_string()))?,
                )
            }
        };
        let frames = frames(tag, payload, self.session.write_limits(self.device));
        for (done, frame) in frames.iter().enumerate() {
            match self.session.write(self.wire, self.device, frame, terms).await {
                Ok(()) => {}
                Err(fault) if done == 0 => return Err(fault),
                Err(fault) => {
                    return Err(WriteFault::Partial {
                        done,
                        of: frames.len(),
                        cause: Box::new(fault),
                    });
                }
            }
        }
        Ok(())
    }

    async fn read_span(&mut self, span: Span) -> Result<Result<Vec<u8>, Refusal>, Fault> {
        let mut bytes = Vec::new();
        for piece in
            span.pieces(Planner::new(self.config, self.session.job_limits()).frame_bytes(span))
        {
            let reply = match self.read_piece(piece).await {
                Err(Fault::Timeout | Fault::Damaged(_)) if !self.session.needs_new_connection() => {
                    self.read_piece(piece).await
                }
                reply => reply,
            };
            match reply? {
                Ok(data) => bytes.extend(data),
                refused => return Ok(refused),
            }
        }
        Ok(Ok(bytes))
    }

    async fn read_piece(&mut self, span: Span) -> Result<Result<Vec<u8>, Refusal>, Fault> {
        let mut job = ReadJob::new(self.device, vec![span], None);
        match self
            .session
            .read(self.wire, &mut [&mut job], self.config.timeout, &|| false)
            .await
            .1?
        {
            Reply::Spans(mut spans) => Ok(spans.remove(0)),
            Reply::Refused(refusal) => Ok(Err(refusal)),
            Reply::Start(_) | Reply::LimitsLowered => {
                Err(Fault::Damaged("the reply could not be trusted".into()))
            }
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
                let bytes =
                    bytes[(piece.offset - span.offset) as usize..][..piece.len as usize].to_vec();
                Write { span: piece, first_bit: 0, payload: Payload::Bytes(bytes) }
            })
            .collect(),
        Payload::Bits(bits) => {
            let unit_bytes = if tag.format.memory == Memory::BigWords { 2 } else { 1 };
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
