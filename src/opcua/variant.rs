//! Values and qualities as OPC UA has them.

use opcua::types::{
    Array, DataTypeId, DataValue, DateTime, StatusCode, Variant, VariantScalarTypeId,
};

use crate::plant::WriteFailure;
use crate::tag::{Cause, Sample, Value, ValueError, ValueKind};
use crate::time::Timestamp;

pub fn data_type(kind: ValueKind) -> (DataTypeId, VariantScalarTypeId) {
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
pub fn to_variant(value: &Value, kind: ValueKind) -> Variant {
    match value.fitted_to(kind) {
        Some(fitted) => convert(&fitted, kind),
        None => convert(value, own_kind(value)),
    }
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
            let elements: Vec<_> = elements.iter().map(|element| convert(element, kind)).collect();
            Array::new(data_type(kind).1, elements).map_or(Variant::Empty, Variant::from)
        }
    }
}

/// Any type of number is taken; the write path then checks that the value fits the tag exactly.
pub fn to_value(variant: &Variant) -> Result<Value, ValueError> {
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
            Value::Array(array.values.iter().map(to_value).collect::<Result<_, _>>()?)
        }
        _ => {
            return Err(ValueError::Type(
                "a value is a number, a boolean, a string or an array of these".into(),
            ));
        }
    })
}

pub fn to_time(time: Timestamp) -> DateTime {
    time.to_chrono().into()
}

pub fn to_data_value(sample: &Sample, kind: ValueKind) -> DataValue {
    let time = Some(to_time(sample.time));
    let status =
        sample.reading.as_ref().map_or_else(|bad| bad_status(bad.cause), |_| StatusCode::Good);
    let value = sample.reading.as_ref().ok().map(|value| to_variant(value, kind));
    DataValue {
        value,
        status: Some(status),
        source_timestamp: time,
        server_timestamp: time,
        ..DataValue::null()
    }
}

pub fn status_only(status: StatusCode) -> DataValue {
    DataValue { status: Some(status), ..DataValue::null() }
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
