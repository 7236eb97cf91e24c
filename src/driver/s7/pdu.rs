//! S7 jobs and their replies.

use super::address::{ANALOG_INPUTS, ANALOG_OUTPUTS, COUNTERS, TIMERS};
use crate::driver::{Refusal, RefusalScope, Write};
use crate::tag::{Payload, Span};

pub const READ_REPLY_HEADER: u32 = 14;
pub const READ_REPLY_PER_ITEM: u32 = 4;
/// What a write job with one item takes beside its data.
pub const WRITE_OVERHEAD: u32 = 28;
pub const LARGEST_PDU: u16 = 960;

const PROTOCOL: u8 = 0x32;
const JOB: u8 = 1;
pub const USER_DATA: u8 = 7;
const READ: u8 = 0x04;
const WRITE: u8 = 0x05;
const SETUP: u8 = 0xF0;
const SUCCESS: u8 = 0xFF;
const BIT_ITEM: u8 = 1;
const BYTE_ITEM: u8 = 2;
const WORD_ITEM: u8 = 4;

#[derive(Debug, PartialEq, Eq)]
pub struct Pdu {
    pub reference: u16,
    error: u16,
    pub parameters: Vec<u8>,
    pub data: Vec<u8>,
}

pub fn encode(kind: u8, reference: u16, parameters: &[u8], data: &[u8]) -> Vec<u8> {
    let lengths = [reference, parameters.len() as u16, data.len() as u16].map(u16::to_be_bytes);
    [&[PROTOCOL, kind, 0, 0][..], lengths.as_flattened(), parameters, data].concat()
}

pub fn setup(reference: u16, jobs: u16, pdu: u16) -> Vec<u8> {
    encode(
        JOB,
        reference,
        &[&[SETUP, 0][..], [jobs, jobs, pdu].map(u16::to_be_bytes).as_flattened()].concat(),
        &[],
    )
}

/// Memory is asked for as bytes and decoded here, except where the CPU knows only its own unit.
fn item(span: Span, bit: Option<u8>) -> [u8; 12] {
    let code = span.area.kind;
    let (item_type, count, address) = match bit {
        _ if matches!(code, TIMERS | COUNTERS) => (code, span.len / 2, span.offset / 2),
        _ if matches!(code, ANALOG_INPUTS | ANALOG_OUTPUTS) => {
            (WORD_ITEM, span.len / 2, span.offset * 8)
        }
        Some(bit) => (BIT_ITEM, 1, span.offset * 8 + u32::from(bit)),
        None => (BYTE_ITEM, span.len, span.offset * 8),
    };
    let ([.., count_high, count_low], [_, a, b, c]) = (count.to_be_bytes(), address.to_be_bytes());
    let [block_high, block_low] = span.area.number.to_be_bytes();
    [0x12, 0x0A, 0x10, item_type, count_high, count_low, block_high, block_low, code, a, b, c]
}

pub fn read(reference: u16, spans: &[Span]) -> Vec<u8> {
    let parameters: Vec<u8> = [READ, spans.len() as u8]
        .into_iter()
        .chain(spans.iter().flat_map(|&span| item(span, None)))
        .collect();
    encode(JOB, reference, &parameters, &[])
}

pub fn write(reference: u16, write: &Write) -> Vec<u8> {
    let (bit, transport, length, bytes) = match &write.payload {
        Payload::Bits(bits) => {
            (Some(write.first_bit), 0x03, 1, vec![u8::from(bits.first() == Some(&true))])
        }
        Payload::Bytes(bytes) if matches!(write.span.area.kind, TIMERS | COUNTERS) => {
            (None, 0x09, bytes.len(), bytes.clone())
        }
        Payload::Bytes(bytes) => (None, 0x04, 8 * bytes.len(), bytes.clone()),
    };
    let parameters = [&[WRITE, 1][..], &item(write.span, bit)].concat();
    encode(
        JOB,
        reference,
        &parameters,
        &[&[0, transport][..], &(length as u16).to_be_bytes(), &bytes].concat(),
    )
}

impl Pdu {
    /// Takes replies only.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u16::from_be_bytes([*bytes.get(at)?, *bytes.get(at + 1)?]));
        let (header_len, error) = match bytes.get(..2)? {
            [PROTOCOL, 2 | 3] => (12, word(10)?),
            [PROTOCOL, USER_DATA] => (10, 0),
            _ => return None,
        };
        let (parameters, data) = bytes.get(header_len..)?.split_at_checked(word(6)?.into())?;
        (data.len() == usize::from(word(8)?)).then_some(())?;
        Some(Self {
            reference: word(4)?,
            error,
            parameters: parameters.to_vec(),
            data: data.to_vec(),
        })
    }

    /// An error in the header fails the whole job.
    pub fn refusal(&self) -> Option<Refusal> {
        let meaning = match self.error {
            0 => return None,
            0x8104 => {
                "the CPU does not permit this access; in TIA Portal, tick \"Permit access with PUT/GET\" under \
                 Protection, check the access level, and download the hardware configuration"
            }
            0x8500 => "the job is too large for the CPU; lower max_items or max_block_bytes",
            0x8001 => "not possible in the CPU's present state",
            _ => "the CPU refuses the job",
        };
        Some(Refusal {
            scope: RefusalScope::Other,
            reason: format!("{meaning} (error {:04X})", self.error),
        })
    }

    /// The jobs in flight and the PDU size that the CPU grants.
    pub fn granted(&self) -> Option<(u16, u16)> {
        let &[SETUP, _, a, b, c, d, e, f] = &self.parameters[..] else { return None };
        Some((
            u16::from_be_bytes([a, b]).min(u16::from_be_bytes([c, d])),
            u16::from_be_bytes([e, f]),
        ))
    }

    pub fn read_items(&self) -> Option<Vec<Result<Vec<u8>, Refusal>>> {
        let &[READ, count] = &self.parameters[..] else { return None };
        let mut rest = &self.data[..];
        let mut items = Vec::with_capacity(count.into());
        for _ in 0..count {
            let (&[code, transport, high, low], after_header) = rest.split_first_chunk()?;
            rest = after_header;
            // A failed item has no data, whatever its length field says.
            if code != SUCCESS {
                items.push(Err(item_refusal(code)));
                continue;
            }
            let length = usize::from(u16::from_be_bytes([high, low]));
            let length = if matches!(transport, 0x03..=0x05) { length.div_ceil(8) } else { length };
            let (bytes, after_data) = rest.split_at_checked(length)?;
            items.push(Ok(bytes.to_vec()));
            rest = after_data.get(length % 2..).unwrap_or_default();
        }
        rest.is_empty().then_some(items)
    }

    pub fn write_results(&self) -> Option<Vec<Result<(), Refusal>>> {
        let &[WRITE, count] = &self.parameters[..] else { return None };
        let result = |&code: &u8| if code == SUCCESS { Ok(()) } else { Err(item_refusal(code)) };
        (self.data.len() == usize::from(count)).then(|| self.data.iter().map(result).collect())
    }
}

fn item_refusal(code: u8) -> Refusal {
    let (scope, meaning) = match code {
        0x05 => (
            RefusalScope::Address,
            "address out of range: the DB or area is too short, or the DB has optimised block access",
        ),
        0x0A => (
            RefusalScope::Area,
            "the CPU has no such DB or area; check the number, and that the DB is downloaded",
        ),
        0x03 => (RefusalScope::Other, "the CPU does not allow this access"),
        0x06 | 0x07 => (RefusalScope::Other, "the CPU does not take this data type here"),
        0x01 => (RefusalScope::Other, "hardware fault"),
        _ => (RefusalScope::Other, "the CPU refuses the item"),
    };
    Refusal { scope, reason: format!("{meaning} (item code {code:02X})") }
}
