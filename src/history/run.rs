//! Consecutive records in memory, encoded.

use super::codec::{self, Cursor, Part};
use super::{Position, Record};
use crate::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Run {
    pub first: Position,
    /// Each record behind its length, which is also the journal's form.
    bytes: Vec<u8>,
    starts: Vec<u32>,
    times: Option<(Timestamp, Timestamp)>,
}

impl Run {
    pub fn new(first: Position) -> Self {
        Self { first, ..Self::default() }
    }

    pub fn end(&self) -> Position {
        self.first + self.starts.len() as Position
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The earliest and latest time, which need not be those of the first and last record.
    pub fn time_range(&self) -> Option<(Timestamp, Timestamp)> {
        self.times
    }

    pub fn push(&mut self, time: Timestamp, record: &[u8]) {
        self.starts.push(self.bytes.len() as u32);
        codec::put_bytes(&mut self.bytes, record);
        self.times =
            Some(self.times.map_or((time, time), |(min, max)| (min.min(time), max.max(time))));
    }

    /// Adds what `bytes_from` gave.
    pub fn extend(&mut self, bytes: &[u8]) -> Option<()> {
        let mut cursor = Cursor(bytes);
        while !cursor.is_empty() {
            let record = cursor.bytes()?;
            self.push(codec::split_record(record)?.0, record);
        }
        Some(())
    }

    pub fn bytes_from(&self, position: Position) -> &[u8] {
        let start = self.starts.get(position.saturating_sub(self.first) as usize);
        start.map_or(&[], |&start| &self.bytes[start as usize..])
    }

    pub fn parts_from(
        &self,
        position: Position,
    ) -> impl Iterator<Item = (Position, Timestamp, Vec<Part<'_>>)> {
        let mut cursor = Cursor(self.bytes_from(position));
        (position.max(self.first)..).map_while(move |position| {
            let (time, parts) = codec::split_record(cursor.bytes()?)?;
            Some((position, time, parts))
        })
    }

    pub fn records_from(&self, position: Position) -> impl Iterator<Item = Record> {
        self.parts_from(position).map(|(position, time, parts)| {
            let mut samples =
                Vec::with_capacity(parts.iter().map(|part| part.entries.len() / 3 + 1).sum());
            // The bytes were written by this program and have passed their checksum.
            parts.iter().for_each(|part| _ = part.decode_into(&mut samples));
            Record { position, time, samples }
        })
    }

    pub fn samples_from(&self, position: Position) -> u64 {
        self.parts_from(position).flat_map(|(.., parts)| parts).map(Part::count).sum()
    }
}
