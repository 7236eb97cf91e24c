//! A value with its status and time, as it waits in a queue and as it is sent.

use std::ops::Range;
use std::sync::Arc;

use opcua_types::{
    Array, ByteString, NumericRange, StatusCode, TimestampsToReturn, Variant, VariantScalarTypeId,
};

use super::encode::Encoder;
use super::value::{self, Kind};
use crate::tag::{Reading, Sample, Value};
use crate::time::Timestamp;

/// The status has bits that describe a data value.
pub const INFO_BITS: u32 = 0x400;
const OVERFLOW: u32 = 0x80;

/// Cloning copies no array and no text.
#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    None,
    Tag(Value, Kind),
    Other(Arc<Variant>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Datum {
    pub content: Content,
    pub status: StatusCode,
    pub time: Timestamp,
}

#[derive(Clone, Copy)]
pub struct Stamps {
    pub wanted: TimestampsToReturn,
    /// The server's timestamp, if it is not the value's own time.
    pub server_time: Option<Timestamp>,
}

impl From<TimestampsToReturn> for Stamps {
    fn from(wanted: TimestampsToReturn) -> Self {
        Self { wanted, server_time: None }
    }
}

impl Datum {
    pub fn of_reading(reading: &Reading, time: Timestamp, kind: Kind) -> Self {
        let content = match reading {
            Ok(value) => Content::Tag(value.clone(), kind),
            Err(_) => Content::None,
        };
        Self { content, status: value::status(reading), time }
    }

    pub fn of_sample(sample: &Sample, kind: Kind) -> Self {
        Self::of_reading(&sample.reading, sample.time, kind)
    }

    pub fn good(variant: impl Into<Variant>, time: Timestamp) -> Self {
        Self { content: Content::Other(Arc::new(variant.into())), status: StatusCode::Good, time }
    }

    pub fn bad(status: StatusCode, time: Timestamp) -> Self {
        Self { content: Content::None, status, time }
    }

    pub fn mark_overflow(&mut self) {
        self.status = (self.status.bits() | INFO_BITS | OVERFLOW).into();
    }

    /// Roughly what it takes in memory.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Tag(Value::Text(text), _) => text.len(),
                Content::Tag(Value::Array(elements), _) => size_of_val(&**elements),
                Content::Other(_) => 256,
                _ => 0,
            }
    }

    /// Only the elements in `range`. Text is counted in characters.
    pub fn cut(self, range: &NumericRange) -> Self {
        let content = match &self.content {
            _ if range.is_none() => return self,
            Content::None => return self,
            Content::Tag(value, kind) => {
                cut_value(value, dimensions(range)).map(|part| Content::Tag(part, *kind))
            }
            Content::Other(variant) => {
                cut_variant(variant, range).map(|part| Content::Other(part.into()))
            }
        };
        match content {
            Some(content) => Self { content, ..self },
            None => Self::bad(StatusCode::BadIndexRangeNoData, self.time),
        }
    }

    /// As a DataValue. The library's type for it would convert each time twice.
    pub fn encode(&self, out: &mut Encoder, stamps: Stamps) {
        use TimestampsToReturn::{Both, Server, Source};
        let has_value = !matches!(self.content, Content::None);
        let has_status = self.status != StatusCode::Good;
        let source_time = matches!(stamps.wanted, Source | Both).then_some(self.time);
        let server_time = matches!(stamps.wanted, Server | Both)
            .then_some(stamps.server_time.unwrap_or(self.time));
        let parts = [has_value, has_status, source_time.is_some(), server_time.is_some()];
        out.bytes
            .push(parts.iter().rev().fold(0, |mask, &is_there| mask << 1 | u8::from(is_there)));
        match &self.content {
            Content::None => {}
            Content::Tag(value, kind) => out.put(&value::to_variant(value, *kind)),
            Content::Other(variant) => out.put(&**variant),
        }
        if has_status {
            out.bytes.extend(self.status.bits().to_le_bytes());
        }
        for time in [source_time, server_time].into_iter().flatten() {
            out.bytes.extend(value::ticks(time).to_le_bytes());
        }
    }
}

fn dimensions(range: &NumericRange) -> &[NumericRange] {
    match range {
        NumericRange::None => &[],
        NumericRange::MultipleRanges(ranges) => ranges,
        one => std::slice::from_ref(one),
    }
}

/// The indexes of a range of one dimension.
pub fn indexes(range: &NumericRange) -> Option<Range<usize>> {
    match *range {
        NumericRange::Index(index) => Some(index as usize..(index as usize).saturating_add(1)),
        NumericRange::Range(first, last) => Some(first as usize..(last as usize).saturating_add(1)),
        _ => None,
    }
}

/// The end may lie beyond the elements, and the start may not.
fn part<'a, T>(elements: &'a [T], range: &NumericRange) -> Option<&'a [T]> {
    let Range { start, end } = indexes(range)?;
    elements.get(start..end.min(elements.len())).filter(|part| !part.is_empty())
}

fn part_of_text(text: &str, range: &NumericRange) -> Option<String> {
    let Range { start, end } = indexes(range)?;
    let part: String = text.chars().take(end).skip(start).collect();
    Some(part).filter(|part| !part.is_empty())
}

fn cut_value(value: &Value, ranges: &[NumericRange]) -> Option<Value> {
    match (value, ranges) {
        (_, []) => Some(value.clone()),
        (Value::Text(text), [range]) => part_of_text(text, range).map(Value::text),
        (Value::Array(elements), [range, inner @ ..]) => {
            let cut = part(elements, range)?.iter().map(|element| cut_value(element, inner));
            cut.collect::<Option<_>>().map(Value::Array)
        }
        _ => None,
    }
}

pub fn cut_variant(variant: &Variant, range: &NumericRange) -> Option<Variant> {
    fn cut(variant: &Variant, ranges: &[NumericRange]) -> Option<Variant> {
        match (variant, ranges) {
            (_, []) => Some(variant.clone()),
            (Variant::String(text), [range]) => part_of_text(text.as_ref(), range).map(Into::into),
            (Variant::ByteString(bytes), [range]) => {
                part(bytes.as_ref(), range).map(|part| ByteString::from(part).into())
            }
            (Variant::Array(array), [range, inner @ ..]) => {
                let parts = part(&array.values, range)?.iter().map(|element| cut(element, inner));
                Some(array_of(array.value_type, parts.collect::<Option<_>>()?))
            }
            _ => None,
        }
    }
    cut(variant, dimensions(range))
}

pub fn array_of(kind: VariantScalarTypeId, elements: Vec<Variant>) -> Variant {
    Array::new(kind, elements).map_or(Variant::Empty, Variant::from)
}

#[cfg(test)]
mod tests {
    use opcua_types::DataValue;

    use super::*;
    use crate::opcua::decode::decode;
    use crate::tag::ValueKind;

    fn cut(value: Value, range: &str) -> Result<Value, StatusCode> {
        let datum = Datum::of_reading(&Ok(value), Timestamp(0), Kind::Plain(ValueKind::I16));
        match datum.cut(&range.parse().unwrap()) {
            Datum { content: Content::Tag(value, _), .. } => Ok(value),
            other => Err(other.status),
        }
    }

    #[test]
    fn a_range_clips_its_end_and_never_splits_a_character() {
        let numbers = |range: Range<i64>| Value::Array(range.map(Value::Int).collect());
        assert_eq!(cut(numbers(0..5), "3:9"), Ok(numbers(3..5)));
        assert_eq!(cut(numbers(0..5), "2"), Ok(numbers(2..3)));
        assert_eq!(cut(Value::text("Müsli"), "0:1"), Ok(Value::text("Mü")));
        let misfits = [(numbers(0..5), "5"), (numbers(0..5), "0,2"), (Value::Int(1), "0")];
        for (value, range) in misfits {
            assert_eq!(cut(value, range), Err(StatusCode::BadIndexRangeNoData));
        }
    }

    #[test]
    fn the_library_reads_what_is_encoded_here() {
        let time = Timestamp(1_700_000_000_123);
        let mut datum = Datum::of_reading(&Ok(Value::Int(-7)), time, Kind::Plain(ValueKind::I16));
        datum.mark_overflow();
        let mut out = Encoder::default();
        datum.encode(&mut out, TimestampsToReturn::Source.into());
        let read: DataValue = decode(&mut &out.bytes[..]).unwrap();
        assert_eq!((read.status().bits(), read.value), (0x480, Some(Variant::Int16(-7))));
        assert_eq!(read.source_timestamp.unwrap().as_chrono(), time.to_chrono());
        assert_eq!(read.server_timestamp, None);
    }
}
