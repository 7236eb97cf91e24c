//! Samples and records as bytes. Changing anything here needs a new format version.

use std::sync::Arc;

use super::SeriesId;
use crate::tag::{Bad, Cause, Reading, Value};
use crate::time::Timestamp;

/// Neighbouring series are stored together, as one part of a record.
pub const GROUP_SIZE: u32 = 128;

// The low three bits of an entry's head.
const FALSE: u64 = 0;
const TRUE: u64 = 1;
const I16: u64 = 2;
const U16: u64 = 3;
const INTEGER: u64 = 4;
const F32: u64 = 5;
const F64: u64 = 6;
const OTHER: u64 = 7;

// The byte after a head of `OTHER`.
const HUGE: u8 = 0;
const TEXT: u8 = 1;
const ARRAY: u8 = 2;
const BAD: u8 = 3;
const BAD_AS_BEFORE: u8 = 4;
/// With 0 to 3 added: a whole number divided by that power of ten, as most scaled values are.
const DECIMAL: u8 = 8;
const POWERS_OF_TEN: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_varint(out, (number << 1 ^ number >> 63) as u64);
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Reads from the front of a slice. None means that the bytes are damaged.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        let mut shift = 0;
        while shift < 64
            && let [byte, rest @ ..] = self.0
        {
            self.0 = rest;
            number |= u64::from(*byte & 0x7F) << shift;
            if *byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
        None
    }

    pub fn signed(&mut self) -> Option<i64> {
        self.varint().map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.varint()?;
        self.take(len.try_into().ok()?)
    }

    /// Groups are always stored in rising order.
    pub fn group_after(&mut self, previous: Option<u32>) -> Option<u32> {
        let group = self.varint()?.try_into().ok();
        group.filter(|&group| group < u32::MAX / GROUP_SIZE && previous < Some(group))
    }

    pub fn text(&mut self) -> Option<&'a str> {
        std::str::from_utf8(self.bytes()?).ok()
    }
}

/// One group's entries within a record.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub group: u32,
    pub entries: &'a [u8],
}

pub fn encode_record(time: Timestamp, mut samples: Vec<(SeriesId, &Reading)>) -> Vec<u8> {
    samples.sort_unstable_by_key(|&(series, _)| series);
    let mut record = Vec::with_capacity(16 + 4 * samples.len());
    put_signed(&mut record, time.0);
    let mut entries = Vec::with_capacity(4 * samples.len().min(GROUP_SIZE as usize));
    for group in samples.chunk_by(|a, b| a.0 / GROUP_SIZE == b.0 / GROUP_SIZE) {
        entries.clear();
        let (mut previous_slot, mut previous_bad) = (0, None);
        for &(series, reading) in group {
            let step = u64::from(
                series % GROUP_SIZE - std::mem::replace(&mut previous_slot, series % GROUP_SIZE),
            );
            match reading {
                // The commonest entry, written in one step.
                Ok(Value::Int(number @ (-0x8000..-64 | 64..0x8000))) if step < 16 => {
                    let [low, high] = (*number as i16).to_le_bytes();
                    entries.extend_from_slice(&[(step << 3 | I16) as u8, low, high]);
                }
                Ok(value) => put_value(&mut entries, step, value),
                Err(bad) => {
                    put_varint(&mut entries, step << 3 | OTHER);
                    if previous_bad.replace(bad) == Some(bad) {
                        entries.push(BAD_AS_BEFORE);
                    } else {
                        entries.extend([BAD, bad.cause as u8]);
                        put_bytes(&mut entries, bad.reason.as_bytes());
                    }
                }
            }
        }
        put_part(&mut record, Part { group: group[0].0 / GROUP_SIZE, entries: &entries });
    }
    record
}

pub fn put_part(record: &mut Vec<u8>, part: Part<'_>) {
    put_varint(record, part.group.into());
    put_bytes(record, part.entries);
}

pub fn split_record(record: &[u8]) -> Option<(Timestamp, Vec<Part<'_>>)> {
    let mut cursor = Cursor(record);
    let (time, mut parts) = (Timestamp(cursor.signed()?), Vec::new());
    while !cursor.is_empty() {
        let group = cursor.group_after(parts.last().map(|last: &Part<'_>| last.group))?;
        parts.push(Part { group, entries: cursor.bytes()? });
    }
    Some((time, parts))
}

fn put_value(out: &mut Vec<u8>, step: u64, value: &Value) {
    let mut put = |kind: u64, bytes: &[u8]| {
        put_varint(out, step << 3 | kind);
        out.extend_from_slice(bytes);
    };
    match *value {
        Value::Bool(state) => put(if state { TRUE } else { FALSE }, &[]),
        Value::Int(number @ (-0x8000..-64 | 64..0x8000)) => {
            put(I16, &(number as i16).to_le_bytes())
        }
        Value::Int(number @ 0x8000..0x1_0000) => put(U16, &(number as u16).to_le_bytes()),
        Value::Int(number) => {
            put(INTEGER, &[]);
            put_signed(out, number);
        }
        Value::F32(number) => put(F32, &number.to_le_bytes()),
        Value::F64(number) => match as_decimal(number) {
            Some((places, digits)) => {
                put(OTHER, &[DECIMAL + places]);
                put_signed(out, digits);
            }
            None => put(F64, &number.to_le_bytes()),
        },
        Value::Huge(number) => {
            put(OTHER, &[HUGE]);
            put_varint(out, number);
        }
        Value::Text(ref text) => {
            put(OTHER, &[TEXT]);
            put_bytes(out, text.as_bytes());
        }
        Value::Array(ref elements) => {
            put(OTHER, &[ARRAY]);
            let mut inner = Vec::new();
            elements.iter().for_each(|element| put_value(&mut inner, 0, element));
            put_bytes(out, &inner);
        }
    }
}

fn as_decimal(number: f64) -> Option<(u8, i64)> {
    (0..).zip(POWERS_OF_TEN).find_map(|(places, power)| {
        let digits = i64::from((number * power).round() as i32);
        ((digits as f64 / power).to_bits() == number.to_bits()).then_some((places, digits))
    })
}

/// An entry that has been measured but not yet turned into a value, so that passing over it is cheap.
#[derive(Clone, Copy)]
enum Raw<'a> {
    Bool(bool),
    Int(i64),
    Huge(u64),
    F32(f32),
    F64(f64),
    Text(&'a [u8]),
    Array(&'a [u8]),
    Bad(u8, &'a [u8]),
}

struct Entries<'a> {
    cursor: Cursor<'a>,
    slot: u64,
    last_bad: Option<Raw<'a>>,
}

impl<'a> Entries<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { cursor: Cursor(bytes), slot: 0, last_bad: None }
    }

    #[inline(always)]
    fn next(&mut self) -> Option<(u32, Raw<'a>)> {
        // The commonest entry: a 16-bit number of the next series.
        if let [head, low, high, rest @ ..] = self.cursor.0
            && u64::from(*head) == 1 << 3 | I16
            && self.slot + 1 < GROUP_SIZE.into()
        {
            self.cursor.0 = rest;
            self.slot += 1;
            return Some((self.slot as u32, Raw::Int(i16::from_le_bytes([*low, *high]).into())));
        }
        let cursor = &mut self.cursor;
        let head = cursor.varint()?;
        self.slot = Some(self.slot + (head >> 3)).filter(|&slot| slot < GROUP_SIZE.into())?;
        let raw = match head & 7 {
            FALSE => Raw::Bool(false),
            TRUE => Raw::Bool(true),
            I16 => Raw::Int(i16::from_le_bytes(cursor.array()?).into()),
            U16 => Raw::Int(u16::from_le_bytes(cursor.array()?).into()),
            INTEGER => Raw::Int(cursor.signed()?),
            F32 => Raw::F32(f32::from_le_bytes(cursor.array()?)),
            F64 => Raw::F64(f64::from_le_bytes(cursor.array()?)),
            _ => match cursor.take(1)?[0] {
                HUGE => Raw::Huge(cursor.varint()?),
                TEXT => Raw::Text(cursor.bytes()?),
                ARRAY => Raw::Array(cursor.bytes()?),
                BAD => *self.last_bad.insert(Raw::Bad(cursor.take(1)?[0], cursor.bytes()?)),
                BAD_AS_BEFORE => self.last_bad?,
                other => Raw::F64(
                    cursor.signed()? as f64
                        / POWERS_OF_TEN.get(usize::from(other.checked_sub(DECIMAL)?))?,
                ),
            },
        };
        Some((self.slot as u32, raw))
    }
}

impl Raw<'_> {
    #[inline]
    fn scalar(self) -> Option<Value> {
        Some(match self {
            Self::Bool(state) => Value::Bool(state),
            Self::Int(number) => Value::Int(number),
            Self::Huge(number) => Value::Huge(number),
            Self::F32(number) => Value::F32(number),
            Self::F64(number) => Value::F64(number),
            Self::Text(bytes) => Value::text(std::str::from_utf8(bytes).ok()?),
            Self::Array(_) | Self::Bad(..) => return None,
        })
    }

    /// `recent_bad` saves a copy of the reason for each tag of a lost device.
    #[inline(always)]
    fn reading(self, recent_bad: Option<&Arc<Bad>>) -> Option<Reading> {
        Some(match self {
            Self::Bad(cause, reason) => Err(match recent_bad {
                Some(bad) if bad.cause as u8 == cause && bad.reason.as_bytes() == reason => {
                    bad.clone()
                }
                _ => Bad::new(Cause::from_stored(cause)?, std::str::from_utf8(reason).ok()?),
            }),
            Self::Array(bytes) => {
                let (mut entries, mut elements) = (Entries::new(bytes), Vec::new());
                while !entries.cursor.is_empty() {
                    elements.push(entries.next()?.1.scalar()?);
                }
                Ok(Value::Array(elements.into()))
            }
            scalar => Ok(scalar.scalar()?),
        })
    }
}

impl Part<'_> {
    pub fn decode_into(self, samples: &mut Vec<(SeriesId, Reading)>) -> Option<()> {
        self.decode_some(samples, |_| true)
    }

    pub fn decode_some(
        self,
        samples: &mut Vec<(SeriesId, Reading)>,
        mut is_wanted: impl FnMut(SeriesId) -> bool,
    ) -> Option<()> {
        let mut entries = Entries::new(self.entries);
        while !entries.cursor.is_empty() {
            let (slot, raw) = entries.next()?;
            let series = self.group * GROUP_SIZE + slot;
            if !is_wanted(series) {
                continue;
            }
            if let Raw::Int(number) = raw {
                samples.push((series, Ok(Value::Int(number))));
            } else {
                let recent_bad = samples.last().and_then(|(_, reading)| reading.as_ref().err());
                let reading = raw.reading(recent_bad)?;
                samples.push((series, reading));
            }
        }
        Some(())
    }

    pub fn is_valid(self) -> bool {
        !self.entries.is_empty() && self.decode_into(&mut Vec::new()).is_some()
    }

    pub fn find(self, series: SeriesId) -> Option<Reading> {
        let mut entries = Entries::new(self.entries);
        let (slot, raw) =
            std::iter::from_fn(|| entries.next()).find(|&(slot, _)| slot >= series % GROUP_SIZE)?;
        (self.group * GROUP_SIZE + slot == series).then(|| raw.reading(None))?
    }

    pub fn count(self) -> u64 {
        let mut entries = Entries::new(self.entries);
        std::iter::from_fn(|| entries.next()).count() as u64
    }
}
