//! A tag's value, whatever PLC it came from.

use std::fmt;
use std::sync::Arc;

use super::ValueKind;
use super::decimal::Decimal;

#[derive(Clone, Debug, PartialEq)]
// With whole words for the kind and the content, a copy needs no odd loads.
#[repr(u64)]
pub enum Value {
    Bool(bool),
    Int(i64),
    /// Only above `i64::MAX`, so that each integer has one form.
    Huge(u64),
    F32(f32),
    F64(f64),
    Text(Arc<str>),
    Array(Arc<[Value]>),
}

/// Why a value cannot be written to a tag.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("{0}")]
    Type(String),
    #[error("{0}")]
    Range(String),
}

impl Value {
    pub fn unsigned(number: u64) -> Self {
        i64::try_from(number).map_or(Self::Huge(number), Self::Int)
    }

    /// Takes a number that `i64` or `u64` holds.
    pub(super) fn integer(number: i128) -> Self {
        i64::try_from(number).map_or(Self::Huge(number as u64), Self::Int)
    }

    pub fn text(text: impl AsRef<str>) -> Self {
        Self::Text(text.as_ref().into())
    }

    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number as f64),
            Self::Huge(number) => Some(number as f64),
            Self::F32(number) => Some(number.into()),
            Self::F64(number) => Some(number),
            _ => None,
        }
    }

    /// A number, or a bit as 0 or 1.
    pub fn as_level(&self) -> Option<f64> {
        match self {
            Self::Bool(state) => Some(f64::from(*state)),
            // As it is shown: widened, the REAL 40.2 would lie above a limit of 40.2.
            Self::F32(number) => Some(as_shown(*number)),
            _ => self.as_f64(),
        }
    }

    /// A finite number, as it is shown.
    pub(super) fn as_decimal(&self) -> Option<Decimal> {
        match *self {
            Self::F32(number) => Decimal::shown(number),
            Self::F64(number) => Decimal::shown(number),
            _ => self.as_integer().map(Decimal::from),
        }
    }

    /// The value if it is a whole number, however it is held.
    pub fn as_integer(&self) -> Option<i128> {
        match *self {
            Self::Int(number) => Some(number.into()),
            Self::Huge(number) => Some(number.into()),
            _ => self.as_f64().filter(|number| number.fract() == 0.0).map(|number| number as i128),
        }
    }

    /// Converts a scalar, or each element of an array.
    pub fn try_map<E>(&self, convert: &impl Fn(&Value) -> Result<Value, E>) -> Result<Value, E> {
        match self {
            Self::Array(elements) => {
                elements.iter().map(convert).collect::<Result<_, _>>().map(Self::Array)
            }
            scalar => convert(scalar),
        }
    }

    /// The same value as `kind` holds it, if it can. History keeps values from before a tag was retyped.
    pub fn fitted_to(&self, kind: ValueKind) -> Option<Value> {
        let fit = |value: &Value| match (kind, value) {
            (ValueKind::Bool, Self::Bool(_)) | (ValueKind::Text, Self::Text(_)) => {
                Some(value.clone())
            }
            (ValueKind::F64, &Self::F32(number)) => Some(Self::F64(as_shown(number))),
            (ValueKind::F64, _) => value.as_f64().map(Self::F64),
            (ValueKind::F32, _) => value
                .as_f64()
                .filter(|&number| f64::from(number as f32) == number)
                .map(|number| Self::F32(number as f32)),
            _ => {
                let number = value
                    .as_integer()
                    .filter(|number| kind.integers().is_some_and(|range| range.contains(number)))?;
                Some(Self::integer(number))
            }
        };
        self.try_map(&|value| fit(value).ok_or(())).ok()
    }

    pub fn differs_by_more_than(&self, other: &Value, deadband: f64) -> bool {
        match (self, other, self.as_f64(), other.as_f64()) {
            (Self::Array(old), Self::Array(new), ..) if old.len() == new.len() => {
                old.iter().zip(new.iter()).any(|(old, new)| old.differs_by_more_than(new, deadband))
            }
            (Self::Int(_) | Self::Huge(_), Self::Int(_) | Self::Huge(_), ..) => {
                let both = self.as_integer().zip(other.as_integer());
                both.is_some_and(|(old, new)| old.abs_diff(new) as f64 > deadband)
            }
            (.., Some(old), Some(new)) => (old - new).abs() > deadband,
            _ => self != other,
        }
    }

    pub fn from_json(json: &serde_json::Value) -> Result<Self, ValueError> {
        use serde_json::Value as Json;
        let scalar = |json: &Json| {
            match json {
                Json::Bool(state) => Some(Self::Bool(*state)),
                Json::String(text) => Some(Self::text(text)),
                Json::Number(n) => n
                    .as_i64()
                    .map(Self::Int)
                    .or(n.as_u64().map(Self::Huge))
                    .or(n.as_f64().map(Self::F64)),
                _ => None,
            }
            .ok_or_else(|| {
                ValueError::Type(
                    "a value is a number, true, false, a text or a list of these".into(),
                )
            })
        };
        match json {
            Json::Array(elements) => {
                elements.iter().map(scalar).collect::<Result<_, _>>().map(Self::Array)
            }
            _ => scalar(json),
        }
    }

    /// The value for a message: as JSON, and cut short if it is long.
    pub fn brief(&self) -> String {
        let json = self.to_string();
        match json.char_indices().nth(60) {
            Some((cut, _)) => format!("{}…", &json[..cut]),
            None => json,
        }
    }
}

/// The `f64` that is written with the same digits.
fn as_shown(number: f32) -> f64 {
    let widened = f64::from(number);
    Decimal::shown(number).map_or(widened, |decimal| decimal.to_f64().copysign(widened))
}

impl serde::Serialize for Value {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bool(state) => serializer.serialize_bool(*state),
            Self::Int(number) => serializer.serialize_i64(*number),
            Self::Huge(number) => serializer.serialize_u64(*number),
            // Inside a `serde_json::Value`, as in an event, an `f32` would be widened to 23.399999618530273.
            Self::F32(number) => serializer.serialize_f64(as_shown(*number)),
            Self::F64(number) => serializer.serialize_f64(*number),
            Self::Text(text) => serializer.serialize_str(text),
            Self::Array(elements) => serializer.collect_seq(elements.iter()),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}
