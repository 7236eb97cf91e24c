//! The history of alarms.

use std::sync::Arc;

use opcua_types::{ReadEventDetails, StatusCode};

use super::unavailable;
use crate::history::{EVENTS, History, Query};
use crate::opcua::encode::Encoder;
use crate::opcua::events::{Event, EventFilter, Notifier};
use crate::opcua::value;
use crate::tag::Value;
use crate::time::Timestamp;

const EVENTS_PER_QUERY: usize = 2000;

/// What is left to send of one node's answer.
#[derive(Clone, Copy)]
pub struct Remainder {
    query: Query,
    /// Where the request is open-ended, its count limits the whole answer and not each page.
    events_left: Option<usize>,
}

impl Remainder {
    /// The first time is part of the range, and the last is not.
    pub fn plan(details: &ReadEventDetails) -> Result<Self, StatusCode> {
        let count = Some(details.num_values_per_node as usize).filter(|&count| count > 0);
        let query = |from, to| Query::new(EVENTS, from, to, EVENTS_PER_QUERY);
        let times = (value::from_time(&details.start_time), value::from_time(&details.end_time));
        let (query, events_left) = match (times, count) {
            ((Some(start), Some(end)), _) if start == end => (query(start, end), None),
            ((Some(start), Some(end)), _) if start < end => {
                (query(start, Timestamp(end.0 - 1)), None)
            }
            ((Some(start), Some(end)), _) => (query(Timestamp(end.0 + 1), start).reversed(), None),
            ((Some(start), None), Some(_)) => (query(start, Timestamp::MAX), count),
            ((None, Some(end)), Some(_)) => (query(Timestamp::MIN, end).reversed(), count),
            _ => return Err(StatusCode::BadInvalidTimestampArgument),
        };
        Ok(Self { query, events_left })
    }
}

pub struct Wanted<'a> {
    pub notifier: Notifier,
    pub filter: &'a EventFilter,
    pub max_count: usize,
    pub max_bytes: usize,
}

/// Returns a list of events, its length, and what is left.
pub async fn read(
    history: &Arc<History>,
    wanted: Wanted<'_>,
    mut rest: Remainder,
) -> Result<(Encoder, usize, Option<Remainder>), StatusCode> {
    let mut out = Encoder::default();
    out.put_count(0);
    let mut count = 0;
    let next = 'pages: loop {
        let page = history.query(rest.query).await.map_err(unavailable)?;
        for (sample, mark) in page.samples.iter().zip(page.marks) {
            let Ok(Value::Text(json)) = &sample.reading else { continue };
            let is_wanted =
                |event: &Event| wanted.notifier.hears(event) && wanted.filter.passes(event);
            let Some(event) = Event::of_history(json).filter(is_wanted) else { continue };
            if count >= wanted.max_count || out.bytes.len() >= wanted.max_bytes {
                break 'pages Some(Remainder { query: rest.query.continued(mark), ..rest });
            }
            out.put(&Some(wanted.filter.select(&event)));
            count += 1;
            rest.events_left = rest.events_left.map(|left| left - 1);
            if rest.events_left == Some(0) {
                break 'pages None;
            }
        }
        let Some(next) = page.next else { break None };
        rest.query = rest.query.continued(next);
    };
    out.set_count(count);
    Ok((out, count, next))
}
