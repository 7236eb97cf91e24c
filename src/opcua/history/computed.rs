//! History that is computed: aggregates over intervals, and values at given times.

use opcua_types::{DateTime, ReadProcessedDetails, StatusCode};

use super::aggregate::{Calculation, at_time};
use super::{Page, Reader, unavailable};
use crate::opcua::datum::Datum;
use crate::opcua::value::{self, Kind};
use crate::time::Timestamp;

/// `first` counts the intervals that earlier pages have dealt with.
pub async fn processed(
    reader: &Reader<'_>,
    details: &ReadProcessedDetails,
    calculation: Calculation,
    first: u64,
) -> Result<Page<u64>, StatusCode> {
    let times = value::from_time(&details.start_time).zip(value::from_time(&details.end_time));
    let (start, end) = times.ok_or(StatusCode::BadInvalidTimestampArgument)?;
    let span = start.0.abs_diff(end.0) as f64;
    let interval = match details.processing_interval {
        _ if start == end => return Err(StatusCode::BadInvalidArgument),
        0.0 => span,
        interval if interval >= 1.0 => interval.min(span),
        _ => return Err(StatusCode::BadInvalidArgument),
    };
    let count = (span / interval).ceil() as u64;
    let after_last = count.min(first.saturating_add(reader.page_len as u64));
    let is_backward = end < start;
    let edge = |index: u64| {
        let offset = (index as f64 * interval).min(span).round() as i64;
        // Backwards, an interval includes its later end, so all edges lie a millisecond later.
        Timestamp(if is_backward { start.0 - offset + 1 } else { start.0 + offset })
    };
    let mut edges: Vec<_> = (first..=after_last).map(edge).collect();
    edges.sort_unstable();
    let mut summaries =
        reader.history.summarize(reader.series, &edges).await.map_err(unavailable)?;
    if is_backward {
        summaries.reverse();
    }
    let kind = Kind::of(reader.tag);
    let calculate = |summary| {
        let mut datum = calculation.of(summary, Some(kind), is_backward);
        if (summary.millis() as f64) < interval.floor() {
            calculation.mark_partial(&mut datum);
        }
        datum
    };
    let values = summaries.iter().map(calculate).collect();
    Ok(Page { values, next: (after_last < count).then_some(after_last) })
}

/// `first` counts the times that earlier pages have dealt with.
pub async fn at_times(
    reader: &Reader<'_>,
    times: &[DateTime],
    has_simple_bounds: bool,
    first: u64,
) -> Result<Page<u64>, StatusCode> {
    let kind = Kind::of(reader.tag);
    let mut values = Vec::new();
    for time in times.iter().skip(first as usize).take(reader.page_len) {
        let time = Timestamp(time.as_chrono().timestamp_millis());
        let in_force = reader.history.in_force(reader.series, time).await.map_err(unavailable)?;
        values.push(match &in_force.last {
            Some(sample) if sample.time == time => Datum::of_sample(sample, kind),
            _ => at_time(&in_force, time, kind, has_simple_bounds),
        });
    }
    let done = first + values.len() as u64;
    Ok(Page { values, next: (done < times.len() as u64).then_some(done) })
}
