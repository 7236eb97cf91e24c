//! The aggregates of OPC 10000-13, each read off a `Summary`. A result that rests on bad data says so.

use opcua_types::{AggregateConfiguration, NodeId, ObjectId, StatusCode};

use crate::history::{Extreme, InForce, Summary};
use crate::opcua::datum::{Content, Datum, INFO_BITS};
use crate::opcua::value::Kind;
use crate::tag::{Sample, Tag, Value, ValueKind};
use crate::time::Timestamp;

const CALCULATED: u32 = 1;
const INTERPOLATED: u32 = 2;
const PARTIAL: u32 = 4;
const SEVERAL: u32 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Aggregate {
    Interpolative,
    Average,
    TimeAverage,
    TimeAverage2,
    Minimum,
    Maximum,
    Minimum2,
    Maximum2,
    Count,
    Start,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Calculation {
    aggregate: Aggregate,
    /// How much must be good for a good result, and how much bad makes a bad one.
    percent_good: u8,
    percent_bad: u8,
}

fn with_bits(status: StatusCode, bits: u32) -> StatusCode {
    if bits == 0 { status } else { (status.bits() | INFO_BITS | bits).into() }
}

fn no_data(time: Timestamp) -> Datum {
    Datum::bad(StatusCode::BadNoData, time)
}

/// The value that held at `time`. With simple bounds, there is none while the tag is bad.
pub fn at_time(in_force: &InForce, time: Timestamp, kind: Kind, has_simple_bounds: bool) -> Datum {
    let is_good = in_force.value().is_some();
    let Some(value) = in_force.last_good_value().filter(|_| is_good || !has_simple_bounds) else {
        return no_data(time);
    };
    let is_raw = in_force.last_good.as_ref().is_some_and(|sample| sample.time == time);
    let status = match is_good && time <= Timestamp::now() {
        true => StatusCode::Good,
        false => StatusCode::UncertainDataSubNormal,
    };
    let status = with_bits(status, if is_raw { 0 } else { INTERPOLATED });
    Datum { content: Content::Tag(value.clone(), kind), status, time }
}

impl Calculation {
    pub fn new(id: &NodeId, asked: &AggregateConfiguration, tag: &Tag) -> Result<Self, StatusCode> {
        use Aggregate::*;
        let aggregate = match id.as_object_id() {
            Ok(ObjectId::AggregateFunction_Interpolative) => Interpolative,
            Ok(ObjectId::AggregateFunction_Average) => Average,
            Ok(ObjectId::AggregateFunction_TimeAverage) => TimeAverage,
            Ok(ObjectId::AggregateFunction_TimeAverage2) => TimeAverage2,
            Ok(ObjectId::AggregateFunction_Minimum) => Minimum,
            Ok(ObjectId::AggregateFunction_Maximum) => Maximum,
            Ok(ObjectId::AggregateFunction_Minimum2) => Minimum2,
            Ok(ObjectId::AggregateFunction_Maximum2) => Maximum2,
            Ok(ObjectId::AggregateFunction_Count) => Count,
            Ok(ObjectId::AggregateFunction_Start) => Start,
            Ok(ObjectId::AggregateFunction_End) => End,
            _ => return Err(StatusCode::BadAggregateNotSupported),
        };
        let is_number = tag.value_kind() != ValueKind::Text && tag.format.data_type.count.is_none();
        if !is_number && !matches!(aggregate, Interpolative | Count | Start | End) {
            return Err(StatusCode::BadAggregateNotSupported);
        }
        let (percent_good, percent_bad) = match (asked.percent_data_good, asked.percent_data_bad) {
            _ if asked.use_server_capabilities_defaults => (100, 100),
            // Clients that do not care leave the structure empty.
            (0, 0) => (100, 100),
            (good @ ..=100, bad @ ..=100) if good + bad >= 100 => (good, bad),
            _ => return Err(StatusCode::BadAggregateConfigurationRejected),
        };
        Ok(Self { aggregate, percent_good, percent_bad })
    }

    pub fn configuration(self) -> AggregateConfiguration {
        AggregateConfiguration {
            use_server_capabilities_defaults: false,
            treat_uncertain_as_bad: true,
            percent_data_bad: self.percent_bad,
            percent_data_good: self.percent_good,
            use_sloped_extrapolation: false,
        }
    }

    fn judge(self, good: u64, all: u64) -> StatusCode {
        let reaches = |part: u64, percent: u8| {
            u128::from(part) * 100 >= u128::from(all) * u128::from(percent)
        };
        match good {
            _ if reaches(good, self.percent_good) => StatusCode::Good,
            1.. if reaches(all.saturating_sub(good), self.percent_bad) => StatusCode::Bad,
            _ => StatusCode::UncertainDataSubNormal,
        }
    }

    /// For the last interval of a request, if it is shorter than the others.
    pub fn mark_partial(self, datum: &mut Datum) {
        if !matches!(self.aggregate, Aggregate::Interpolative | Aggregate::Average)
            && !datum.status.is_bad()
        {
            datum.status = with_bits(datum.status, PARTIAL);
        }
    }

    /// Backwards, an interval starts at its last millisecond. `kind` is None for a removed tag.
    pub fn of(self, summary: &Summary, kind: Option<Kind>, is_backward: bool) -> Datum {
        let (time, at_start) = match is_backward {
            true => (Timestamp(summary.to.0 - 1), &summary.at_end),
            false => (summary.from, &summary.at_start),
        };
        let Some(kind) = kind else { return Datum::bad(StatusCode::BadNodeIdUnknown, time) };
        let raw = |sample: &Option<Sample>| sample.as_ref().map(|it| Datum::of_sample(it, kind));
        let datum = match self.aggregate {
            Aggregate::Interpolative => Some(at_time(at_start, time, kind, false)),
            Aggregate::Start => raw(&summary.first),
            Aggregate::End => raw(&summary.last),
            _ => self.calculate(summary, kind, time),
        };
        let mut datum = datum.unwrap_or_else(|| no_data(time));
        if summary.known_millis < summary.millis() {
            self.mark_partial(&mut datum);
        }
        datum
    }

    fn calculate(self, summary: &Summary, kind: Kind, time: Timestamp) -> Option<Datum> {
        use Aggregate::*;
        let by_count = self.judge(summary.good_count, summary.good_count + summary.bad_count);
        // Time before the first sample counts as bad, and the future does not count.
        let past =
            if summary.at_start.last.is_some() { summary.known_millis } else { summary.millis() };
        let by_time = self.judge(summary.while_good.millis as u64, past as u64);
        let double = |number: f64| {
            (Content::Tag(Value::F64(number), Kind::Plain(ValueKind::F64)), CALCULATED)
        };
        let extreme = |extreme: &Extreme| {
            let is_at_start =
                |first: &Sample| first.time == time && first.reading.as_ref() == Ok(&extreme.value);
            let bits = if summary.first.as_ref().is_some_and(is_at_start) { 0 } else { CALCULATED };
            (
                Content::Tag(extreme.value.clone(), kind),
                bits | if extreme.is_repeated { SEVERAL } else { 0 },
            )
        };
        let ((content, bits), status) = match self.aggregate {
            Average => (double(summary.plain_mean()?), by_count),
            TimeAverage => (double(summary.bridged.mean()?), by_time),
            TimeAverage2 => (double(summary.while_good.mean()?), by_time),
            Minimum => (extreme(summary.inside.min.as_ref()?), by_count),
            Maximum => (extreme(summary.inside.max.as_ref()?), by_count),
            Minimum2 => (extreme(summary.in_force.min.as_ref()?), by_time),
            Maximum2 => (extreme(summary.in_force.max.as_ref()?), by_time),
            Count if summary.known_millis > 0 || summary.first.is_some() => {
                let count = Value::Int(summary.good_count.min(i32::MAX as u64) as i64);
                ((Content::Tag(count, Kind::Plain(ValueKind::I32)), CALCULATED), by_count)
            }
            _ => return None,
        };
        let content = if status.is_bad() { Content::None } else { content };
        Some(Datum { content, status: with_bits(status, bits), time })
    }
}
