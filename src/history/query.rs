//! One series over a stretch of time.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::codec::{GROUP_SIZE, Part};
use super::reader::Unavailable;
use super::run::Run;
use super::segment::{SegmentInfo, Stream};
use super::{History, Position, SeriesId};
use crate::tag::Sample;
use crate::time::Timestamp;

/// A sample's place in a result: by time, and then in the order of logging. It is also the token for the next page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub Timestamp, pub Position);

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}", self.0.0, self.1)
    }
}

impl FromStr for Mark {
    type Err = String;

    /// Takes a plain time too.
    fn from_str(text: &str) -> Result<Self, String> {
        match text
            .split_once('_')
            .and_then(|(time, position)| Some((time.parse().ok()?, position.parse().ok()?)))
        {
            Some((time, position)) => Ok(Self(Timestamp(time), position)),
            None => text.parse().map(|time| Self(time, 0)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub series: SeriesId,
    /// Both ends are included.
    pub from: Mark,
    pub to: Mark,
    pub newest_first: bool,
    pub limit: usize,
}

impl Query {
    pub fn new(series: SeriesId, from: Timestamp, to: Timestamp, limit: usize) -> Self {
        Self {
            series,
            from: Mark(from, 0),
            to: Mark(to, Position::MAX),
            newest_first: false,
            limit,
        }
    }

    pub fn reversed(self) -> Self {
        Self { newest_first: true, ..self }
    }

    /// The query for the page that starts at `next`.
    pub fn continued(self, next: Mark) -> Self {
        if self.newest_first { Self { to: next, ..self } } else { Self { from: next, ..self } }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Page {
    pub samples: Vec<Sample>,
    /// One for each sample.
    pub marks: Vec<Mark>,
    pub next: Option<Mark>,
}

enum Source {
    Disk(SegmentInfo),
    Memory(Arc<Run>),
}

impl History {
    pub async fn query(self: &Arc<Self>, query: Query) -> Result<Page, String> {
        let history = self.clone();
        let page = tokio::task::spawn_blocking(move || history.query_blocking(query)).await;
        page.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }

    pub fn query_blocking(&self, query: Query) -> Result<Page, Unavailable> {
        let mut sources = self.sources(query.from.0, query.to.0);
        // The clock may have jumped, so sources can overlap in time and lie in any order.
        sources.sort_by_key(|&((earliest, latest), _)| {
            if query.newest_first { -i128::from(latest.0) } else { earliest.0.into() }
        });

        let group = query.series / GROUP_SIZE;
        let mut found: Vec<(Mark, Sample)> = Vec::new();
        let put_in_order = |found: &mut Vec<(Mark, Sample)>| {
            found.sort_by(|(a, _), (b, _)| if query.newest_first { b.cmp(a) } else { a.cmp(b) });
            found.truncate(query.limit.saturating_add(1));
        };
        for ((earliest, latest), source) in sources {
            if found.len() > query.limit {
                put_in_order(&mut found);
                let Mark(last, _) = found[query.limit].0;
                if if query.newest_first { latest < last } else { earliest > last } {
                    break;
                }
            }
            let mut visit = |position: Position, time: Timestamp, part: Part<'_>| {
                let mark = Mark(time, position);
                if part.group == group && (query.from..=query.to).contains(&mark) {
                    found.extend(
                        part.find(query.series).map(|reading| (mark, Sample { time, reading })),
                    );
                }
            };
            match source {
                Source::Memory(run) => {
                    for (position, time, parts) in run.parts_from(run.first) {
                        parts.into_iter().for_each(|part| visit(position, time, part));
                    }
                }
                Source::Disk(info) => {
                    let stream = |streams: &[Stream]| {
                        streams.iter().find(|stream| stream.group == group).cloned()
                    };
                    self.with_segment(
                        &info,
                        |_, streams| stream(streams).map_or(0..0, |stream| stream.range),
                        |streams, bytes| {
                            stream(streams)
                                .map_or(Some(()), |stream| stream.visit(&info, bytes, visit))
                        },
                    )?;
                }
            }
        }
        put_in_order(&mut found);
        let next = found.get(query.limit).map(|(mark, _)| *mark);
        let (marks, samples) = found.into_iter().take(query.limit).unzip();
        Ok(Page { samples, marks, next })
    }

    fn sources(&self, from: Timestamp, to: Timestamp) -> Vec<((Timestamp, Timestamp), Source)> {
        let overlaps =
            |&(earliest, latest): &(Timestamp, Timestamp)| earliest <= to && from <= latest;
        let log = self.log.lock();
        let on_disk = log.segments.iter().filter(|info| !info.is_damaged && overlaps(&info.times));
        let open = log.open.time_range().filter(overlaps).map(|_| Arc::new(log.open.clone()));
        let in_memory = log.closed.iter().cloned().chain(open);
        on_disk
            .map(|info| (info.times, Source::Disk(info.clone())))
            .chain(
                in_memory.filter_map(|run| {
                    Some((run.time_range().filter(overlaps)?, Source::Memory(run)))
                }),
            )
            .collect()
    }
}
