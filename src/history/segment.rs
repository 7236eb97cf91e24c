//! A closed run, regrouped into one stream per group of series. Changing its bytes needs a new format version.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Position;
use super::codec::{self, Cursor, Part};
use super::run::Run;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub struct SegmentInfo {
    pub first: Position,
    pub end: Position,
    pub times: (Timestamp, Timestamp),
    pub samples: u64,
    /// On the store's own clock, which does not jump.
    pub closed_at: u64,
    pub body_len: usize,
    pub disk_bytes: u64,
    pub is_damaged: bool,
}

/// Where one group's stream lies in the body.
#[derive(Clone, Debug)]
pub struct Stream {
    pub group: u32,
    pub range: Range<usize>,
    checksum: u32,
}

pub struct Segment {
    pub info: SegmentInfo,
    pub header: Vec<u8>,
    pub body: Vec<u8>,
}

impl Segment {
    pub fn of(run: &Run, closed_at: u64) -> Self {
        let times = run.time_range().unwrap_or_default();
        let mut streams: BTreeMap<u32, (Vec<u8>, Position, Timestamp)> = BTreeMap::new();
        let mut samples = 0;
        for (position, time, parts) in run.parts_from(run.first) {
            for part in parts {
                let (bytes, next_position, last_time) =
                    streams.entry(part.group).or_insert((Vec::new(), run.first, times.0));
                let skipped = position - std::mem::replace(next_position, position + 1);
                codec::put_varint(bytes, (part.entries.len() as u64) << 1 | u64::from(skipped > 0));
                if skipped > 0 {
                    codec::put_varint(bytes, skipped);
                }
                codec::put_signed(bytes, time.0.wrapping_sub(std::mem::replace(last_time, time).0));
                bytes.extend_from_slice(part.entries);
                samples += part.count();
            }
        }

        let (mut header, mut body) = (Vec::new(), Vec::with_capacity(run.size()));
        [run.end() - run.first, samples, closed_at]
            .into_iter()
            .for_each(|number| codec::put_varint(&mut header, number));
        [times.0, times.1].into_iter().for_each(|time| codec::put_signed(&mut header, time.0));
        for (group, (bytes, ..)) in streams {
            for number in [group.into(), bytes.len() as u64, crc32fast::hash(&bytes).into()] {
                codec::put_varint(&mut header, number);
            }
            body.extend(bytes);
        }
        let disk_bytes = super::store::disk_bytes(header.len(), body.len());
        let info = SegmentInfo {
            first: run.first,
            end: run.end(),
            times,
            samples,
            closed_at,
            body_len: body.len(),
            disk_bytes,
            is_damaged: false,
        };
        Self { info, header, body }
    }
}

pub fn parse_header(first: Position, header: &[u8]) -> Option<(SegmentInfo, Vec<Stream>)> {
    let mut cursor = Cursor(header);
    let (records, samples, closed_at) = (cursor.varint()?, cursor.varint()?, cursor.varint()?);
    let times = (Timestamp(cursor.signed()?), Timestamp(cursor.signed()?));
    let (mut streams, mut body_len) = (Vec::new(), 0usize);
    while !cursor.is_empty() {
        let group = cursor.group_after(streams.last().map(|last: &Stream| last.group))?;
        let (len, checksum) = (cursor.varint()?, cursor.varint()?);
        let range = body_len..body_len.checked_add(u32::try_from(len).ok()? as usize)?;
        body_len = range.end;
        streams.push(Stream { group, range, checksum: checksum.try_into().ok()? });
    }
    let (end, disk_bytes) =
        (first.checked_add(records)?, super::store::disk_bytes(header.len(), body_len));
    Some((
        SegmentInfo {
            first,
            end,
            times,
            samples,
            closed_at,
            body_len,
            disk_bytes,
            is_damaged: false,
        },
        streams,
    ))
}

impl Stream {
    /// Visits the parts in `bytes`, which are this stream's. None if they are damaged.
    pub fn visit<'a>(
        &self,
        info: &SegmentInfo,
        bytes: &'a [u8],
        mut visit: impl FnMut(Position, Timestamp, Part<'a>),
    ) -> Option<()> {
        (crc32fast::hash(bytes) == self.checksum).then_some(())?;
        let (mut cursor, mut position, mut time) = (Cursor(bytes), info.first, info.times.0);
        while !cursor.is_empty() {
            let head = cursor.varint()?;
            position = position
                .checked_add(if head & 1 == 1 { cursor.varint()? } else { 0 })
                .filter(|&at| at < info.end)?;
            time.0 = time.0.wrapping_add(cursor.signed()?);
            visit(
                position,
                time,
                Part { group: self.group, entries: cursor.take((head >> 1).try_into().ok()?)? },
            );
            position += 1;
        }
        Some(())
    }
}

/// Puts a segment's records back in order.
pub fn to_run(info: &SegmentInfo, streams: &[Stream], body: &[u8]) -> Option<Run> {
    let mut parts = Vec::new();
    for stream in streams {
        stream.visit(info, body.get(stream.range.clone())?, |position, time, part| {
            parts.push((position, time, part))
        })?;
    }
    parts.sort_by_key(|&(position, ..)| position);
    let (mut run, mut record) = (Run::new(info.first), Vec::new());
    for same_record in parts.chunk_by(|a, b| a.0 == b.0) {
        let (position, time, _) = same_record[0];
        (position == run.end()).then_some(())?;
        record.clear();
        codec::put_signed(&mut record, time.0);
        same_record.iter().for_each(|&(.., part)| codec::put_part(&mut record, part));
        run.push(time, &record);
    }
    (run.end() == info.end).then_some(run)
}
