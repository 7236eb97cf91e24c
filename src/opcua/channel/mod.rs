//! The secure channel: nothing in a chunk is believed before its signature is verified, and no chunk
//! is taken twice or out of order. It does no input or output.

pub mod frame;
mod open;
mod token;

use std::sync::Arc;

use opcua_core::comms::security_header::SequenceHeader;
use opcua_crypto::SecurityPolicy;
use opcua_types::{ByteString, MessageSecurityMode, StatusCode};
use tokio::time::Instant;

use super::certificates::TrustedClient;
use super::decode::decode;
use super::limits;
use super::refusal::Refusal;
use frame::Terms;
use token::Tokens;

pub use open::POLICIES;

/// The frame's header, and the channel's id.
const CHUNK_HEADER_BYTES: usize = frame::HEADER_BYTES + 4;
/// And the token's id.
const MESSAGE_HEADER_BYTES: usize = CHUNK_HEADER_BYTES + 4;
/// Sequence numbers may wrap only above this, and then only to below 1024.
const LAST_BEFORE_WRAP: u32 = u32::MAX - 1024;

/// Fixed when the channel opens.
pub struct Security {
    pub policy: SecurityPolicy,
    pub mode: MessageSecurityMode,
    /// None under the policy None.
    pub client: Option<TrustedClient>,
}

/// A whole request.
pub struct Message {
    pub request_id: u32,
    pub body: Vec<u8>,
    /// Of its first chunk.
    pub arrived: Instant,
}

pub enum Received {
    Nothing,
    Message(Message),
    Close,
}

#[derive(Default)]
struct SentNumbers(u32);

impl SentNumbers {
    fn next(&mut self) -> u32 {
        self.0 = if self.0 > LAST_BEFORE_WRAP { 1 } else { self.0 + 1 };
        self.0
    }
}

pub struct Channel {
    pub id: u32,
    pub terms: Terms,
    pub security: Option<Arc<Security>>,
    /// A session on it has been activated, so its requests may be large.
    pub has_logged_in: bool,
    tokens: Tokens,
    last_token_id: u32,
    client_nonce: ByteString,
    last_received: Option<u32>,
    sent: SentNumbers,
    unfinished: Option<Message>,
}

impl Channel {
    pub fn new(id: u32, terms: Terms) -> Self {
        Self {
            id,
            terms,
            security: None,
            has_logged_in: false,
            tokens: Tokens::default(),
            last_token_id: 0,
            client_nonce: ByteString::null(),
            last_received: None,
            sent: SentNumbers::default(),
            unfinished: None,
        }
    }

    /// When it ends, unless it is renewed. None until it is open.
    pub fn expiry(&self) -> Option<Instant> {
        self.tokens.expiry()
    }

    fn check_id(&self, frame: &[u8]) -> Result<(), Refusal> {
        if self.security.is_none() || number_at(frame, frame::HEADER_BYTES) != Some(self.id) {
            let cause = "it names a channel that is not open on this connection";
            return Err(Refusal::new(StatusCode::BadTcpSecureChannelUnknown, cause));
        }
        Ok(())
    }

    fn check_sequence(&mut self, number: u32) -> Result<(), Refusal> {
        match self.last_received.replace(number) {
            Some(last) if !follows(last, number) => Err(Refusal::new(
                StatusCode::BadSequenceNumberInvalid,
                format!("the sequence number {number} comes after {last}"),
            )),
            _ => Ok(()),
        }
    }

    /// Takes any frame but OPN.
    pub fn receive(&mut self, frame: &mut [u8]) -> Result<Received, Refusal> {
        let kind = frame.first_chunk::<4>().copied().unwrap_or_default();
        if ![b"MSGF", b"MSGC", b"MSGA", b"CLOF"].contains(&&kind) {
            let cause = "it sent a frame that does not belong on an open channel";
            return Err(Refusal::new(StatusCode::BadTcpMessageTypeInvalid, cause));
        }
        self.check_id(frame)?;
        let token = number_at(frame, CHUNK_HEADER_BYTES).unwrap_or_default();
        let mut body = self.tokens.unseal(token, frame)?;
        let SequenceHeader { sequence_number, request_id } = decode(&mut body)?;
        self.check_sequence(sequence_number)?;
        let begun = self.unfinished.take();
        match &kind {
            b"CLOF" => return Ok(Received::Close),
            b"MSGA" => return Ok(Received::Nothing),
            _ => {}
        }
        let mut message =
            begun.unwrap_or(Message { request_id, body: Vec::new(), arrived: Instant::now() });
        if message.request_id != request_id {
            return Err(Refusal::insecure("it mixes the chunks of two requests"));
        }
        let limit = match self.has_logged_in {
            true => limits::MESSAGE_BYTES,
            false => limits::MESSAGE_BYTES_BEFORE_LOGIN,
        };
        if message.body.len() + body.len() > limit {
            let cause = format!("a request has more than {limit} bytes");
            return Err(Refusal::new(StatusCode::BadRequestTooLarge, cause));
        }
        message.body.extend_from_slice(body);
        if kind == *b"MSGF" {
            return Ok(Received::Message(message));
        }
        self.unfinished = Some(message);
        Ok(Received::Nothing)
    }

    /// The largest response that the client takes.
    pub fn max_response_bytes(&self) -> usize {
        let Terms { send_chunk, max_send_bytes, max_send_chunks, .. } = self.terms;
        let each = self.tokens.for_sending().map_or(0, |token| token.body_bytes(send_chunk));
        max_send_bytes.min(each.saturating_mul(max_send_chunks))
    }

    /// The next frame of a response. Moves `rest` past what it holds.
    pub fn next_frame(&mut self, request_id: u32, rest: &mut &[u8]) -> Result<Vec<u8>, Refusal> {
        let token = self.tokens.for_sending()?;
        let part;
        (part, *rest) = rest.split_at(rest.len().min(token.body_bytes(self.terms.send_chunk)));
        token.seal_message(self.sent.next(), request_id, rest.is_empty(), part)
    }
}

fn number_at(frame: &[u8], offset: usize) -> Option<u32> {
    frame.get(offset..)?.first_chunk().copied().map(u32::from_le_bytes)
}

fn follows(last: u32, number: u32) -> bool {
    last.checked_add(1) == Some(number) || last >= LAST_BEFORE_WRAP && number < 1024
}

/// Padding is a count, and that many bytes which repeat it. With a key of more than 2048 bits, the
/// count's high byte comes last.
fn strip_padding(padded: &[u8], has_long_count: bool) -> Option<&[u8]> {
    let (high, padded) = if has_long_count { padded.split_last()? } else { (&0, padded) };
    let low = *padded.last()?;
    let count = usize::from(u16::from_le_bytes([low, *high]));
    let (body, padding) = padded.split_at(padded.len().checked_sub(count + 1)?);
    padding.iter().all(|&byte| byte == low).then_some(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_rise_by_one_and_wrap_only_at_the_end() {
        assert!(follows(7, 8) && follows(u32::MAX, 0) && follows(u32::MAX - 1000, 1));
        assert!(!follows(7, 7) && !follows(7, 9) && !follows(5000, 1));
        assert!(!follows(u32::MAX, 1024));
        let mut sent = SentNumbers(LAST_BEFORE_WRAP);
        assert_eq!([sent.next(), sent.next()], [LAST_BEFORE_WRAP + 1, 1]);
    }

    #[test]
    fn padding_must_be_whole() {
        assert_eq!(strip_padding(&[9, 2, 2, 2], false), Some(&[9][..]));
        assert_eq!(strip_padding(&[9, 0, 0], true), Some(&[9][..]));
        for wrong in [&[][..], &[2, 2], &[9, 1, 2, 2], &[255]] {
            assert_eq!(strip_padding(wrong, false), None);
        }
    }
}
