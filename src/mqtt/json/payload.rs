//! Samples as JSON. This is the busiest code of MQTT, so it writes bytes instead of building values.

use bytes::Bytes;

use crate::tag::{Reading, Value};
use crate::time::Timestamp;

/// Of the values of one scan.
const USUAL_BYTES: usize = 4096;
/// Room for a name of usual length with a whole number.
const SHORT_MEMBER: usize = 64;

pub fn put_json(out: &mut Vec<u8>, value: &(impl serde::Serialize + ?Sized)) {
    // Writing to memory cannot fail, and every map here has text keys.
    let _ = serde_json::to_writer(out, value);
}

/// The `ts` and `read` members, formatted once for a whole scan.
pub struct Times(String);

impl Times {
    pub fn new(changed: Timestamp, read: Option<Timestamp>) -> Self {
        let read = read.map(|read| format!(",\"read\":\"{read}\"")).unwrap_or_default();
        Self(format!("\"ts\":\"{changed}\"{read}"))
    }
}

/// The same JSON as a serialised `Sample`.
pub fn sample(times: &Times, reading: &Reading) -> Bytes {
    let mut payload = Vec::with_capacity(80);
    payload.extend_from_slice(b"{\"value\":");
    put_json(&mut payload, &reading.as_ref().ok());
    payload.extend_from_slice(match reading {
        Ok(_) => b",\"quality\":\"good\",",
        Err(_) => b",\"quality\":\"bad\",",
    });
    payload.extend_from_slice(times.0.as_bytes());
    if let Err(bad) = reading {
        payload.extend_from_slice(b",\"reason\":");
        put_json(&mut payload, &bad.reason);
    }
    payload.push(b'}');
    payload.into()
}

/// Hands `take` each payload of a batch, with its number of samples. Only a single sample can be
/// larger than `room`.
pub fn batches<'a>(
    times: &Times,
    samples: impl Iterator<Item = (&'a str, &'a Reading)>,
    room: usize,
    mut take: impl FnMut(Bytes, u32),
) {
    let mut batch =
        Batch { times, values: Vec::with_capacity(USUAL_BYTES), bad: Vec::new(), count: 0 };
    let frame = batch.pieces().iter().map(|piece| piece.len()).sum::<usize>();
    for (tag, reading) in samples {
        let before = batch.list_for(reading).len();
        put_member(batch.list_for(reading), tag, reading);
        // A list's last comma is not sent.
        let commas = 1 + usize::from(batch.has_both_lists());
        if frame + batch.values.len() + batch.bad.len() - commas > room && batch.count > 0 {
            let member = batch.list_for(reading).split_off(before);
            batch.flush(&mut take);
            batch.list_for(reading).extend(member);
        }
        batch.count += 1;
    }
    batch.flush(&mut take);
}

#[inline(always)]
fn put_member(out: &mut Vec<u8>, tag: &str, reading: &Reading) {
    if let Ok(Value::Int(number)) = reading {
        let start = out.len();
        out.extend_from_slice(&[0; SHORT_MEMBER]);
        let len = write_short_member(&mut out[start..], tag.as_bytes(), *number);
        out.truncate(start + len.unwrap_or(0));
        if len.is_some() {
            return;
        }
    }
    put_json(out, tag);
    out.push(b':');
    match reading {
        Ok(value) => put_json(out, value),
        Err(bad) => put_json(out, &bad.reason),
    }
    out.push(b',');
}

/// Returns the length. None if it does not fit, or if the name needs an escape.
/// It goes byte by byte, since a call of `memcpy` for each piece takes twice as long.
#[inline(always)]
fn write_short_member(room: &mut [u8], name: &[u8], number: i64) -> Option<usize> {
    let mut rest = u32::try_from(number.unsigned_abs()).ok()?;
    let digits = rest.checked_ilog10().unwrap_or(0) as usize + 1;
    let digits_at = name.len() + 3 + usize::from(number < 0);
    let member = room.get_mut(..digits_at + digits + 1)?;
    member[0] = b'"';
    for (place, &byte) in member[1..].iter_mut().zip(name) {
        *place = (byte >= b' ' && byte != b'"' && byte != b'\\').then_some(byte)?;
    }
    // The first digit overwrites the sign of a number that has none.
    member[name.len() + 1..][..3].copy_from_slice(b"\":-");
    for place in member[digits_at..digits_at + digits].iter_mut().rev() {
        *place = b'0' + (rest % 10) as u8;
        rest /= 10;
    }
    member[digits_at + digits] = b',';
    Some(member.len())
}

struct Batch<'a> {
    times: &'a Times,
    /// Members, each with a comma after it.
    values: Vec<u8>,
    bad: Vec<u8>,
    count: u32,
}

impl Batch<'_> {
    fn pieces(&self) -> [&[u8]; 7] {
        [
            b"{",
            self.times.0.as_bytes(),
            b",\"values\":{",
            self.values.strip_suffix(b",").unwrap_or_default(),
            b"},\"bad\":{",
            self.bad.strip_suffix(b",").unwrap_or_default(),
            b"}}",
        ]
    }

    fn list_for(&mut self, reading: &Reading) -> &mut Vec<u8> {
        if reading.is_ok() { &mut self.values } else { &mut self.bad }
    }

    fn has_both_lists(&self) -> bool {
        !self.values.is_empty() && !self.bad.is_empty()
    }

    fn flush(&mut self, take: &mut impl FnMut(Bytes, u32)) {
        if self.count > 0 {
            take(self.pieces().concat().into(), std::mem::take(&mut self.count));
            self.values.clear();
            self.bad.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Map, Value as Json, json};

    use super::*;
    use crate::tag::{Bad, Cause};

    fn whole(times: &Times, samples: &[(String, Reading)], room: usize) -> Vec<(Bytes, u32)> {
        let mut payloads = Vec::new();
        let samples = samples.iter().map(|(tag, reading)| (tag.as_str(), reading));
        batches(times, samples, room, |payload, count| payloads.push((payload, count)));
        payloads
    }

    fn number() -> impl Strategy<Value = i64> {
        (any::<i64>(), 0..64).prop_map(|(number, shift)| number >> shift)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn a_batch_is_as_full_as_its_room_allows(
            values in prop::collection::btree_map("[a炉\"\\\\\n]{1,4}|[a炉]{1,30}", prop::option::of(number()), 1..12),
            room in 40..200usize,
        ) {
            let times = Times::new(Timestamp(0), None);
            let reading = |value: Option<i64>| value.map(Value::Int).ok_or_else(|| Bad::new(Cause::NoReply, "no"));
            let samples: Vec<_> = values.iter().map(|(tag, value)| (tag.clone(), reading(*value))).collect();
            let mut received = Map::new();
            for (payload, count) in whole(&times, &samples, room) {
                prop_assert!(payload.len() <= room || count == 1);
                if let Some(with_next) = samples.get(received.len()..=received.len() + count as usize) {
                    prop_assert!(whole(&times, with_next, usize::MAX)[0].0.len() > room);
                }
                let batch: Json = serde_json::from_slice(&payload).unwrap();
                received.extend(batch["values"].as_object().unwrap().clone());
                received.extend(batch["bad"].as_object().unwrap().keys().map(|tag| (tag.clone(), Json::Null)));
            }
            prop_assert_eq!(Json::from(received), json!(values));
        }
    }
}
