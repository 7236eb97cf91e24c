//! The numbers of the series. A number belongs to one device and tag name for good.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{FIRST_TAG_SERIES, History, REMOVED_TAG, SeriesId};
use crate::tag::{Bad, Cause, ShortText};
use crate::time::Timestamp;

/// A bit for each series of the running config.
const ACTIVE_SERIES_NOTE: &str = "active-series";

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SeriesName {
    pub device: Arc<str>,
    pub tag: ShortText,
}

#[derive(Clone, Debug, Default)]
pub struct SeriesNames(pub(super) Arc<Vec<SeriesName>>);

impl SeriesNames {
    pub fn iter(&self) -> std::slice::Iter<'_, SeriesName> {
        self.0.iter()
    }

    pub fn get(&self, series: SeriesId) -> Option<&SeriesName> {
        let name = self.0.get(series.checked_sub(FIRST_TAG_SERIES)? as usize);
        // A name that damage has taken is empty, and keeps its number from being used again.
        name.filter(|name| !name.device.is_empty())
    }

    /// Each device's indexes, rising.
    fn by_device(&self) -> HashMap<&str, Vec<u32>> {
        let mut by_device: HashMap<&str, Vec<u32>> = HashMap::new();
        let mut start = 0;
        for names in self.0.chunk_by(|a, b| a.device == b.device) {
            let end = start + names.len() as u32;
            by_device.entry(&names[0].device).or_default().extend(start..end);
            start = end;
        }
        by_device
    }

    /// `own` are the indexes of the tags' device. New names get theirs from `next` on.
    fn number(&self, own: &[u32], tags: &[&ShortText], next: &mut u32) -> Vec<SeriesId> {
        let name_of = |index: u32| &self.0[index as usize].tag;
        // This is the usual case, and a million tags take a moment to hash.
        if own.iter().map(|&index| name_of(index)).eq(tags.iter().copied()) {
            return own.iter().map(|index| FIRST_TAG_SERIES + index).collect();
        }
        let known: HashMap<_, _> = own.iter().map(|&index| (name_of(index), index)).collect();
        let mut new = || std::mem::replace(next, *next + 1);
        let index_of = |tag| known.get(tag).copied().unwrap_or_else(&mut new);
        tags.iter().copied().map(index_of).map(|index| FIRST_TAG_SERIES + index).collect()
    }
}

fn index_of(series: SeriesId) -> usize {
    (series - FIRST_TAG_SERIES) as usize
}

impl History {
    /// Numbers the tags of each device, and ends the series of tags that are no longer there with a bad sample.
    pub fn register<'a>(
        &self,
        devices: impl Iterator<Item = (&'a Arc<str>, Vec<&'a ShortText>)> + Clone,
    ) -> Vec<Vec<SeriesId>> {
        let known = self.series_names();
        let by_device = known.by_device();
        let mut count = known.0.len() as u32;
        let mut is_up_to_date = true;
        let mut numbers = Vec::new();
        for (device, tags) in devices.clone() {
            let own = by_device.get(&**device).map_or(&[][..], Vec::as_slice);
            let series = known.number(own, &tags, &mut count);
            let is_shared = |(&series, tag): (&SeriesId, &&ShortText)| {
                let is_short = tag.len() <= ShortText::INLINE_LIMIT;
                known.get(series).is_some_and(|name| is_short || name.tag.as_ptr() == tag.as_ptr())
            };
            is_up_to_date &= series.iter().zip(&tags).all(is_shared);
            numbers.push(series);
        }
        // Unless a reader holds the list just now, it is changed in place.
        drop(by_device);
        drop(known);
        if !is_up_to_date {
            self.put_names(devices, &numbers, count as usize);
        }
        self.end_unused_series(&numbers);
        numbers
    }

    /// Known names are replaced too, so that they share their text with the config.
    fn put_names<'a>(
        &self,
        devices: impl Iterator<Item = (&'a Arc<str>, Vec<&'a ShortText>)>,
        numbers: &[Vec<SeriesId>],
        count: usize,
    ) {
        let mut log = self.log.lock();
        let names = Arc::make_mut(&mut log.series.0);
        names.reserve_exact(count - names.len());
        for ((device, tags), series) in devices.zip(numbers) {
            for (tag, &series) in tags.into_iter().zip(series) {
                match names.get_mut(index_of(series)) {
                    Some(known) => known.tag = tag.clone(),
                    None => names.push(SeriesName { device: device.clone(), tag: tag.clone() }),
                }
            }
        }
    }

    fn end_unused_series(&self, numbers: &[Vec<SeriesId>]) {
        let mut active = Vec::new();
        for index in numbers.iter().flatten().map(|&series| index_of(series)) {
            active.resize(active.len().max(index / 8 + 1), 0u8);
            active[index / 8] |= 1 << (index % 8);
        }
        let was_active = self.note(ACTIVE_SERIES_NOTE).unwrap_or_default();
        let is_set = |bits: &[u8], index: usize| {
            bits.get(index / 8).is_some_and(|byte| byte & 1 << (index % 8) != 0)
        };
        let names = self.series_names();
        let mut removed: BTreeMap<&str, Vec<SeriesId>> = BTreeMap::new();
        for (index, name) in names.iter().enumerate() {
            if is_set(&was_active, index) && !is_set(&active, index) {
                removed.entry(&name.device).or_default().push(FIRST_TAG_SERIES + index as SeriesId);
            }
        }
        self.set_note(ACTIVE_SERIES_NOTE, active);
        let ended = Err(Bad::new(Cause::OutOfService, REMOVED_TAG));
        for series in removed.into_values() {
            self.append(Timestamp::now(), series.into_iter().map(|series| (series, &ended)));
        }
    }

    pub fn series_names(&self) -> SeriesNames {
        self.log.lock().series.clone()
    }
}
