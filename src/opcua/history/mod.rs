//! HistoryRead for one node. What is not supported says so.

mod aggregate;
mod computed;
mod events;
mod raw;

use std::sync::Arc;

use opcua_types::{
    ExtensionObject, HistoryReadValueId, NodeId, ObjectId, ReadAtTimeDetails, ReadEventDetails,
    ReadProcessedDetails, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};

use super::datum::Datum;
use super::encode::Encoder;
use super::events::EventFilter;
use super::space::{Node, Space};
use crate::history::{History, SeriesId};
use crate::tag::Tag;

pub use aggregate::Calculation;

const UNSUPPORTED: StatusCode = StatusCode::BadHistoryOperationUnsupported;
/// The most that a small value takes in a response.
const BYTES_PER_VALUE: usize = 32;

pub enum Details {
    Raw(ReadRawModifiedDetails),
    Processed(ReadProcessedDetails),
    AtTime(ReadAtTimeDetails),
    Events(ReadEventDetails, Result<EventFilter, StatusCode>),
}

impl Details {
    pub fn new(details: &ExtensionObject, node_count: usize) -> Result<Self, StatusCode> {
        if let Some(processed) = details.inner_as::<ReadProcessedDetails>() {
            return match processed.aggregate_type.as_ref().map(Vec::len) == Some(node_count) {
                true => Ok(Self::Processed(processed.clone())),
                false => Err(StatusCode::BadAggregateListMismatch),
            };
        }
        let events =
            |it: &ReadEventDetails| Self::Events(it.clone(), EventFilter::new(&it.filter).0);
        (details.inner_as().cloned().map(Self::Raw))
            .or_else(|| details.inner_as().cloned().map(Self::AtTime))
            .or_else(|| details.inner_as().map(events))
            .ok_or(if details.is_null() {
                StatusCode::BadHistoryOperationInvalid
            } else {
                UNSUPPORTED
            })
    }
}

enum Progress {
    Raw(raw::Remainder),
    Intervals(u64),
    Times(u64),
    Events(events::Remainder),
}

/// A continuation point. It is good only for the node and the kind of read that it came from.
pub struct HistoryPoint {
    node: NodeId,
    progress: Progress,
}

struct Page<T> {
    values: Vec<Datum>,
    next: Option<T>,
}

impl<T> Page<T> {
    fn map<U>(self, wrap: fn(T) -> U) -> Page<U> {
        Page { values: self.values, next: self.next.map(wrap) }
    }
}

struct Reader<'a> {
    history: &'a Arc<History>,
    tag: &'a Tag,
    series: SeriesId,
    page_len: usize,
}

fn unavailable(_: String) -> StatusCode {
    StatusCode::BadResourceUnavailable
}

pub struct Found {
    pub status: StatusCode,
    pub data: ExtensionObject,
    pub next: Option<HistoryPoint>,
}

/// What is the same for all nodes of a request.
pub struct Read {
    pub space: Space,
    pub details: Details,
    pub timestamps: TimestampsToReturn,
    /// For each node.
    pub max_values: usize,
    pub max_bytes: usize,
}

impl Read {
    /// `index` is the node's place in the request.
    pub async fn node(
        &self,
        index: usize,
        asked: &HistoryReadValueId,
        point: Option<HistoryPoint>,
    ) -> Result<Found, StatusCode> {
        if point.as_ref().is_some_and(|point| point.node != asked.node_id) {
            return Err(StatusCode::BadContinuationPointInvalid);
        }
        let progress = point.map(|point| point.progress);
        let node = self.space.find(&asked.node_id)?;
        let (data, count, next) = match &self.details {
            Details::Events(details, filter) => {
                self.events(&node, details, filter.as_ref().map_err(|status| *status)?, progress)
                    .await?
            }
            _ => {
                let page = self.values(&node, index, progress).await?;
                let mut out = Encoder::default();
                let count = page.values.len();
                out.put_count(count);
                for datum in page.values {
                    datum.cut(&asked.index_range).encode(&mut out, self.timestamps.into());
                }
                (out.into_object(ObjectId::HistoryData_Encoding_DefaultBinary), count, page.next)
            }
        };
        Ok(Found {
            status: if count == 0 { StatusCode::GoodNoData } else { StatusCode::Good },
            data,
            next: next.map(|progress| HistoryPoint { node: asked.node_id.clone(), progress }),
        })
    }

    async fn events(
        &self,
        node: &Node,
        details: &ReadEventDetails,
        filter: &EventFilter,
        progress: Option<Progress>,
    ) -> Result<(ExtensionObject, usize, Option<Progress>), StatusCode> {
        let notifier = node.notifier().ok_or(UNSUPPORTED)?;
        let rest = match progress {
            None => events::Remainder::plan(details)?,
            Some(Progress::Events(rest)) => rest,
            Some(_) => return Err(StatusCode::BadContinuationPointInvalid),
        };
        let asked = Some(details.num_values_per_node as usize).filter(|&count| count > 0);
        let max_count = asked.unwrap_or(usize::MAX).min(self.max_values);
        let wanted = events::Wanted { notifier, filter, max_count, max_bytes: self.max_bytes / 2 };
        let (out, count, next) =
            events::read(&self.space.server.plant.history, wanted, rest).await?;
        let data = out.into_object(ObjectId::HistoryEvent_Encoding_DefaultBinary);
        Ok((data, count, next.map(Progress::Events)))
    }

    async fn values(
        &self,
        node: &Node,
        index: usize,
        progress: Option<Progress>,
    ) -> Result<Page<Progress>, StatusCode> {
        let tag = node.tag().filter(|tag| tag.has_history());
        let (tag, series) = tag.zip(node.series()).ok_or(UNSUPPORTED)?;
        let length = tag.place.span.len as usize;
        let elements = tag.format.data_type.elements() as usize;
        // A scaled element takes 8 bytes, and a character up to 3.
        let bytes = BYTES_PER_VALUE + (8 * elements).max(3 * length);
        let fitting = (self.max_values * 16 / (15 + length)).min(self.max_bytes / bytes);
        let page_len = fitting.min(self.max_values).max(1);
        let reader = &Reader { history: &self.space.server.plant.history, tag, series, page_len };
        let first = match (&self.details, progress) {
            (Details::Raw(details), _) if details.is_read_modified => return Err(UNSUPPORTED),
            (Details::Raw(details), None) => {
                let rest = raw::plan(reader.history, series, details).await?;
                return Ok(raw::read(reader, details, rest).await?.map(Progress::Raw));
            }
            (Details::Raw(details), Some(Progress::Raw(rest))) => {
                return Ok(raw::read(reader, details, rest).await?.map(Progress::Raw));
            }
            (_, None) => 0,
            (Details::Processed(_), Some(Progress::Intervals(done)))
            | (Details::AtTime(_), Some(Progress::Times(done))) => done,
            _ => return Err(StatusCode::BadContinuationPointInvalid),
        };
        match &self.details {
            Details::Processed(details) => {
                let aggregate =
                    details.aggregate_type.iter().flatten().nth(index).ok_or(UNSUPPORTED)?;
                let calculation =
                    Calculation::new(aggregate, &details.aggregate_configuration, tag)?;
                let page = computed::processed(reader, details, calculation, first).await?;
                Ok(page.map(Progress::Intervals))
            }
            Details::AtTime(details) => {
                let times = details.req_times.as_deref().unwrap_or_default();
                let page =
                    computed::at_times(reader, times, details.use_simple_bounds, first).await?;
                Ok(page.map(Progress::Times))
            }
            _ => Err(UNSUPPORTED),
        }
    }
}
