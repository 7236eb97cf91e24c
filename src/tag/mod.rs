//! Tags: their types, values and quality, and how a value lies in PLC memory.

mod alarm_rule;
mod calendar;
mod data_type;
mod format;
mod name;
mod place;
mod sample;
mod text;
mod value;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use alarm_rule::{AlarmRule, Level, Observation};
pub use data_type::{DataType, Scalar, ValueKind};
pub use format::{ByteOrder, Format, Memory, Payload};
pub use name::{check_device_name, check_name, check_tag_name};
pub use place::{Area, Place, Span, WriteMethod};
pub use sample::{Bad, Cause, Reading, Sample};
pub use value::{Value, ValueError};

#[derive(Clone, Debug, PartialEq)]
pub struct Tag {
    pub name: Arc<str>,
    /// As the user wrote it.
    pub address: Box<str>,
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
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub deadband: Option<f64>,
    pub unit: Option<String>,
    pub description: Option<String>,
    pub hidden_from_history: bool,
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scaling {
    pub scale: f64,
    pub offset: f64,
}

impl Scaling {
    fn apply(self, raw: f64) -> f64 {
        // Dividing by ten gives 23.4 where multiplying by 0.1 gives 23.400000000000002.
        let divisor = (1.0 / self.scale).round();
        let scaled = if divisor != 0.0 && 1.0 / divisor == self.scale {
            raw / divisor
        } else {
            raw * self.scale
        };
        scaled + self.offset
    }

    fn invert(self, value: f64) -> f64 {
        (value - self.offset) / self.scale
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
        if let (Some(scaling), Ok(raw)) = (self.details.scaling, &decoded) {
            decoded = raw.try_map(&|raw| match raw.as_f64().map(|raw| scaling.apply(raw)) {
                Some(scaled) if scaled.is_finite() => Ok(Value::F64(scaled)),
                _ => Err(format!("{raw} is out of range once scaled")),
            });
        }
        decoded.map_err(|problem| Bad::new(Cause::BadData, format!("{}: {problem}", self.address)))
    }

    /// Checks a value that is to be written against the tag's type and limits, and encodes it.
    pub fn encode(&self, value: &Value) -> Result<Payload, ValueError> {
        self.format.encode(&value.try_map(&|element| self.to_raw(element))?)
    }

    fn to_raw(&self, value: &Value) -> Result<Value, ValueError> {
        let Some(number) = value.as_f64() else { return Ok(value.clone()) };
        self.check_limits(number, 0.0)?;
        let Some(scaling) = self.details.scaling else { return Ok(value.clone()) };
        let mut raw = scaling.invert(number);
        if !matches!(self.format.data_type.scalar, Scalar::F32 | Scalar::F64) {
            raw = raw.round();
            // Rounding must not carry the value past a limit.
            self.check_limits(scaling.apply(raw), scaling.scale.abs() * 1e-6).map_err(|error| {
                ValueError::Range(format!("the PLC can only hold {number} rounded, and {error}"))
            })?;
        }
        Ok(Value::F64(raw))
    }

    fn check_limits(&self, number: f64, tolerance: f64) -> Result<(), ValueError> {
        match (self.details.min, self.details.max) {
            (Some(min), _) if number < min - tolerance => {
                Err(ValueError::Range(format!("{number} is below the tag's minimum of {min}")))
            }
            (_, Some(max)) if number > max + tolerance => {
                Err(ValueError::Range(format!("{number} is above the tag's maximum of {max}")))
            }
            _ => Ok(()),
        }
    }

    /// Whether `new` differs enough from the last reported reading to be reported.
    pub fn is_news(&self, reported: &Reading, new: &Reading) -> bool {
        match (reported, new, self.details.deadband) {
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
mod tests;
