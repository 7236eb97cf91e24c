//! Tags: their types, values and quality, and how a value lies in PLC memory.

mod alarm_rule;
mod calendar;
mod data_type;
mod decimal;
mod format;
mod limits;
mod name;
mod place;
mod sample;
mod scaling;
mod text;
mod value;
mod words;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use alarm_rule::{AlarmRule, Level, Observation};
pub use data_type::{DataType, Scalar, ValueKind};
pub use format::{ByteOrder, Format, Memory, Payload};
pub use limits::Limit;
pub use name::{check_device_name, check_name, check_tag_name};
pub use place::{Area, Place, Span, WriteMethod};
pub use sample::{Bad, Cause, Reading, Sample};
pub use scaling::Scaling;
pub use value::{Value, ValueError};

/// Up to 15 bytes need no memory of their own, and the copies of a longer text share it.
pub type ShortText = ecow::EcoString;

#[derive(Clone, Debug, PartialEq)]
pub struct Tag {
    pub name: ShortText,
    /// As the user wrote it.
    pub address: ShortText,
    pub place: Place,
    pub format: Format,
    pub scan: Scan,
    pub access: Access,
    /// Shared, since most tags of a large plant leave all of it at its defaults.
    pub details: Arc<Details>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    pub scaling: Option<Scaling>,
    pub min: Option<Limit>,
    pub max: Option<Limit>,
    pub deadband: Option<f64>,
    pub unit: Option<String>,
    pub description: Option<String>,
    pub hidden_from_history: bool,
    /// OPC UA serves this date as a DateTime, not as text.
    pub is_opcua_datetime: bool,
    pub alarm: Option<AlarmRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scan {
    /// Read every n-th round.
    Class(u8),
    Every(Duration),
    /// Read after each connect.
    Once,
}

impl Scan {
    /// Zero for "as fast as the line goes"; None for once.
    pub fn period(self, cycle: Duration) -> Option<Duration> {
        match self {
            Self::Class(class) => Some(cycle * class.into()),
            Self::Every(period) => Some(period),
            Self::Once => None,
        }
    }
}

impl fmt::Display for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Class(class) => write!(f, "{class}"),
            Self::Every(period) => write!(f, "{}", humantime::format_duration(*period)),
            Self::Once => f.write_str("once"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub enum Access {
    #[serde(rename = "ro")]
    ReadOnly,
    #[serde(rename = "rw")]
    ReadWrite,
    #[serde(rename = "wo")]
    WriteOnly,
}

impl Access {
    pub fn readable(self) -> bool {
        self != Self::WriteOnly
    }

    pub fn writable(self) -> bool {
        self != Self::ReadOnly
    }
}

impl Tag {
    /// What clients see: scaling turns every number into an `f64`.
    pub fn value_kind(&self) -> ValueKind {
        match self.details.scaling {
            Some(_) => ValueKind::F64,
            None => self.format.data_type.scalar.value_kind(),
        }
    }

    pub fn has_history(&self) -> bool {
        self.access.readable() && !self.details.hidden_from_history
    }

    /// Turns the bytes at the tag's place into its value.
    pub fn decode(&self, bytes: &[u8]) -> Reading {
        let mut decoded = self.format.decode(bytes);
        if let (Some(scaling), Ok(raw)) = (&self.details.scaling, &decoded) {
            decoded = raw.try_map(&|raw| match scaling.apply(raw) {
                Some(scaled) => Ok(Value::F64(scaled)),
                None => Err(format!("{raw} is out of range once scaled")),
            });
        }
        decoded.map_err(|problem| Bad::new(Cause::BadData, format!("{}: {problem}", self.address)))
    }

    /// Like `decode`, and several times as quick for the commonest tags. None for all others.
    #[inline(always)]
    pub fn decode_plain(&self, bytes: &[u8]) -> Option<Value> {
        if self.details.scaling.is_some() { None } else { self.format.decode_plain(bytes) }
    }

    /// Checks a value that is to be written against the tag's type and limits, and encodes it.
    pub fn encode(&self, value: &Value) -> Result<Payload, ValueError> {
        self.format.encode(&value.try_map(&|element| self.to_raw(element))?)
    }

    /// What the tag reads once `payload`, which `encode` has made, is in the PLC.
    pub fn read_back(&self, payload: &Payload) -> Reading {
        let size = self.format.size() as usize;
        let mut memory = match payload {
            Payload::Bytes(bytes) => bytes.clone(),
            Payload::Bits(_) => self.format.merge(payload, &vec![0; size]).unwrap_or_default(),
        };
        memory.resize(size, 0);
        self.decode(&memory)
    }

    /// Some elements of an array as a tag of their own, so that a write touches no others.
    /// None unless the array has them all, and they can be written without the others.
    pub fn part(&self, elements: Range<usize>) -> Option<Self> {
        let (format, offset) = self.format.part(elements)?;
        let span =
            Span { offset: self.place.span.offset + offset, len: format.size(), ..self.place.span };
        Some(Self { format, place: Place { span, ..self.place }, ..self.clone() })
    }

    /// Whether `new` differs enough from the last reported reading to be reported.
    #[inline]
    pub fn is_news(&self, reported: &Reading, new: &Reading) -> bool {
        match (reported, new, self.details.deadband) {
            (Ok(Value::Int(reported)), Ok(Value::Int(new)), None) => reported != new,
            (Ok(reported), Ok(new), Some(deadband)) => {
                reported.differs_by_more_than(new, deadband)
                    || self
                        .details
                        .alarm
                        .as_ref()
                        .is_some_and(|rule| rule.tells_apart(reported, new))
            }
            _ => reported != new,
        }
    }
}

#[cfg(test)]
mod number_tests;
#[cfg(test)]
mod tests;
