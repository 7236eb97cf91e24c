//! Values and qualities as OPC UA has them.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};
use opcua_types::{DataTypeId, DateTime, StatusCode, Variant, VariantScalarTypeId};

use super::datum::array_of;
use crate::plant::WriteFailure;
use crate::tag::{Cause, Reading, Scalar, Tag, Value, ValueError, ValueKind};
use crate::time::Timestamp;

const TICKS_PER_MILLI: i64 = 10_000;
/// From 1601, where OPC UA's time starts, to 1970.
const EPOCH_TICKS: i64 = 116_444_736_000_000_000;

/// The type in which a tag is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain(ValueKind),
    /// An S7 date. It has no zone, so its digits are served as UTC.
    DateTime,
}

impl Kind {
    pub fn of(tag: &Tag) -> Self {
        if tag.details.is_opcua_datetime { Self::DateTime } else { Self::Plain(tag.value_kind()) }
    }

    pub fn data_type(self) -> DataTypeId {
        match self {
            Self::Plain(kind) => data_type(kind).0,
            Self::DateTime => DataTypeId::DateTime,
        }
    }
}

fn data_type(kind: ValueKind) -> (DataTypeId, VariantScalarTypeId) {
    macro_rules! both {
        ($name:ident) => {
            (DataTypeId::$name, VariantScalarTypeId::$name)
        };
    }
    match kind {
        ValueKind::Bool => both!(Boolean),
        ValueKind::I8 => both!(SByte),
        ValueKind::U8 => both!(Byte),
        ValueKind::I16 => both!(Int16),
        ValueKind::U16 => both!(UInt16),
        ValueKind::I32 => both!(Int32),
        ValueKind::U32 => both!(UInt32),
        ValueKind::I64 => both!(Int64),
        ValueKind::U64 => both!(UInt64),
        ValueKind::F32 => both!(Float),
        ValueKind::F64 => both!(Double),
        ValueKind::Text => both!(String),
    }
}

/// A stored value that `kind` cannot hold keeps a type of its own.
pub fn to_variant(value: &Value, kind: Kind) -> Variant {
    let fitted = match kind {
        Kind::Plain(kind) if is_of_kind(value, kind) => Some(convert(value, kind)),
        Kind::Plain(kind) => value.fitted_to(kind).map(|fitted| convert(&fitted, kind)),
        Kind::DateTime => to_date_time(value),
    };
    fitted.unwrap_or_else(|| convert(value, own_kind(value)))
}

/// The usual case, which needs no conversion.
fn is_of_kind(value: &Value, kind: ValueKind) -> bool {
    match (value, kind) {
        (&Value::Int(number), ValueKind::I16) => i16::try_from(number).is_ok(),
        (&Value::Int(number), ValueKind::U16) => u16::try_from(number).is_ok(),
        (&Value::Int(number), ValueKind::I32) => i32::try_from(number).is_ok(),
        (Value::Bool(_), ValueKind::Bool)
        | (Value::F32(_), ValueKind::F32)
        | (Value::F64(_), ValueKind::F64) => true,
        _ => false,
    }
}

fn to_date_time(value: &Value) -> Option<Variant> {
    match value {
        Value::Text(text) => {
            let midnight = || text.parse().map(|date: NaiveDate| date.and_time(NaiveTime::MIN));
            let moment = text.parse::<NaiveDateTime>().or_else(|_| midnight()).ok()?;
            Some(DateTime::from(moment.and_utc()).into())
        }
        Value::Array(elements) => {
            let elements = elements.iter().map(to_date_time).collect::<Option<_>>()?;
            Some(array_of(VariantScalarTypeId::DateTime, elements))
        }
        _ => None,
    }
}

/// As the tag's text. A time of day stays in it, so that a DATE refuses it instead of dropping it.
fn from_date_time(time: &DateTime, tag: &Tag) -> Value {
    let moment = time.as_chrono().naive_utc();
    let is_date = tag.format.data_type.scalar == Scalar::Date && moment.time() == NaiveTime::MIN;
    Value::text(moment.format(if is_date { "%F" } else { "%FT%T%.f" }).to_string())
}

fn own_kind(value: &Value) -> ValueKind {
    match value {
        Value::Bool(_) => ValueKind::Bool,
        Value::Int(_) => ValueKind::I64,
        Value::Huge(_) => ValueKind::U64,
        Value::F32(_) => ValueKind::F32,
        Value::F64(_) => ValueKind::F64,
        Value::Text(_) => ValueKind::Text,
        Value::Array(elements) => elements
            .iter()
            .map(own_kind)
            .max_by_key(|kind| *kind == ValueKind::U64)
            .unwrap_or(ValueKind::I64),
    }
}

fn convert(value: &Value, kind: ValueKind) -> Variant {
    match (value, kind) {
        (&Value::Bool(state), _) => state.into(),
        (&Value::Int(number), ValueKind::I8) => (number as i8).into(),
        (&Value::Int(number), ValueKind::U8) => (number as u8).into(),
        (&Value::Int(number), ValueKind::I16) => (number as i16).into(),
        (&Value::Int(number), ValueKind::U16) => (number as u16).into(),
        (&Value::Int(number), ValueKind::I32) => (number as i32).into(),
        (&Value::Int(number), ValueKind::U32) => (number as u32).into(),
        (&Value::Int(number), ValueKind::U64) => (number as u64).into(),
        (&Value::Int(number), _) => number.into(),
        (&Value::Huge(number), _) => number.into(),
        (&Value::F32(number), _) => number.into(),
        (&Value::F64(number), _) => number.into(),
        (Value::Text(text), _) => (**text).into(),
        (Value::Array(elements), _) => {
            let elements = elements.iter().map(|element| convert(element, kind)).collect();
            array_of(data_type(kind).1, elements)
        }
    }
}

/// Any type of number is taken; the write path then checks that the value fits the tag exactly.
pub fn to_value(variant: &Variant, tag: Option<&Tag>) -> Result<Value, ValueError> {
    if let (Variant::DateTime(time), Some(tag)) = (variant, tag)
        && Kind::of(tag) == Kind::DateTime
    {
        return Ok(from_date_time(time, tag));
    }
    Ok(match *variant {
        Variant::Boolean(state) => Value::Bool(state),
        Variant::SByte(number) => Value::Int(number.into()),
        Variant::Byte(number) => Value::Int(number.into()),
        Variant::Int16(number) => Value::Int(number.into()),
        Variant::UInt16(number) => Value::Int(number.into()),
        Variant::Int32(number) => Value::Int(number.into()),
        Variant::UInt32(number) => Value::Int(number.into()),
        Variant::Int64(number) => Value::Int(number),
        Variant::UInt64(number) => Value::unsigned(number),
        Variant::Float(number) => Value::F32(number),
        Variant::Double(number) => Value::F64(number),
        Variant::String(ref text) => Value::text(text),
        Variant::ByteString(ref bytes) => {
            Value::Array(bytes.as_ref().iter().map(|&byte| Value::Int(byte.into())).collect())
        }
        Variant::Array(ref array) => {
            let elements = array.values.iter().map(|element| to_value(element, tag));
            Value::Array(elements.collect::<Result<_, _>>()?)
        }
        _ => {
            return Err(ValueError::Type(
                "a value is a number, a boolean, a string or an array of these".into(),
            ));
        }
    })
}

pub fn ticks(time: Timestamp) -> i64 {
    time.0.saturating_mul(TICKS_PER_MILLI).saturating_add(EPOCH_TICKS).max(0)
}

pub fn to_time(time: Timestamp) -> DateTime {
    time.to_chrono().into()
}

/// None for OPC UA's null time. Parts of a millisecond are dropped.
pub fn from_time(time: &DateTime) -> Option<Timestamp> {
    (!time.is_null()).then(|| Timestamp(time.as_chrono().timestamp_millis()))
}

pub fn status(reading: &Reading) -> StatusCode {
    reading.as_ref().map_or_else(|bad| bad_status(bad.cause), |_| StatusCode::Good)
}

fn bad_status(cause: Cause) -> StatusCode {
    match cause {
        Cause::Waiting => StatusCode::BadWaitingForInitialData,
        Cause::NotConnected => StatusCode::BadNotConnected,
        Cause::NoReply => StatusCode::BadNoCommunication,
        Cause::NoSuchAddress => StatusCode::BadConfigurationError,
        Cause::Refused => StatusCode::BadDeviceFailure,
        Cause::BadData => StatusCode::BadDataEncodingInvalid,
        Cause::OutOfService => StatusCode::BadOutOfService,
        Cause::WriteOnly => StatusCode::BadNotReadable,
    }
}

pub fn write_status(failure: WriteFailure) -> StatusCode {
    match failure {
        WriteFailure::Denied => StatusCode::BadUserAccessDenied,
        WriteFailure::NoSuchTag => StatusCode::BadNodeIdUnknown,
        WriteFailure::ReadOnly => StatusCode::BadNotWritable,
        WriteFailure::WrongType => StatusCode::BadTypeMismatch,
        WriteFailure::OutOfRange => StatusCode::BadOutOfRange,
        WriteFailure::Unavailable => StatusCode::BadNoCommunication,
        WriteFailure::Busy => StatusCode::BadTooManyOperations,
        WriteFailure::Expired => StatusCode::BadRequestTimeout,
        WriteFailure::RefusedByPlc => StatusCode::BadDeviceFailure,
        WriteFailure::OutcomeUnknown => StatusCode::BadTimeout,
    }
}
