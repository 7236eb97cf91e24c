//! The fuzzer's way into the stored bytes.

use super::codec::{self, Cursor};
use super::run::Run;
use super::segment::{self, Body, Segment};

/// Takes the input as a journal row, as the tail, as a segment's header, and as a stream with a right checksum.
pub fn history(input: &[u8]) -> bool {
    let mut run = Run::new(7);
    run.extend(input);
    let mut is_decoded = false;
    for record in run.records_from(run.first) {
        is_decoded |= !record.samples.is_empty();
        let mut again = Run::new(record.position);
        let samples = record.samples.iter().map(|(series, reading)| (*series, reading)).collect();
        again.push(record.time, &codec::encode_record(record.time, samples));
        assert_eq!(again.samples_from(0), record.samples.len() as u64);
    }
    let made = Segment::of(&run, 0);
    assert_eq!(
        segment::parse_header(run.first, &made.header).map(|(info, _)| info),
        Some(made.info)
    );

    super::tail::replay(input, input);
    super::last_samples::parts(input).for_each(drop);
    super::progress::Entry::decode(input);

    let mut cursor = Cursor(input);
    let (start, body) = (cursor.bytes().unwrap_or_default(), cursor.0);
    let mut sealed = start.to_vec();
    for number in [body.len() as u64, crc32fast::hash(body).into()] {
        codec::put_varint(&mut sealed, number);
    }
    for (info, streams) in
        [input, &sealed].into_iter().filter_map(|header| segment::parse_header(7, header))
    {
        let run = Body::check(&info, streams, body.to_vec()).to_run(&info);
        assert_eq!(run.records_from(0).count() as u64, info.end - info.first);
        is_decoded = true;
    }
    is_decoded
}
