mod clock;
mod damage;
mod disk;
mod full_disk;
mod ledger;
mod model;
mod notes;
mod power_loss;
mod removal;
mod salvaging;
mod steady;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::disk::{Access, DataFolder, Folder};
use super::store::FILE_NAME;
use super::*;
use crate::tag::Sample;
use crate::tag::{Bad, Cause, ShortText};

const START: Timestamp = Timestamp(1_800_000_000_000);
const SMALL: Limits = Limits {
    max_size: 1 << 20,
    max_age: Duration::from_secs(3600),
    commit_interval: Duration::from_secs(1),
};

fn open(folder: &Path, limits: Limits) -> (Writer, Arc<History>) {
    let mut writer = Writer::open(folder, limits).unwrap();
    writer.flush(Duration::ZERO, START);
    let history = writer.history();
    (writer, history)
}

/// A copy of the open files is what a crash leaves.
fn crash(folder: &Path) -> tempfile::TempDir {
    let crashed = tempfile::tempdir().unwrap();
    for file in std::fs::read_dir(folder).unwrap().flatten() {
        std::fs::copy(file.path(), crashed.path().join(file.file_name())).unwrap();
    }
    crashed
}

fn register(history: &History, tags: &[&str]) -> Vec<SeriesId> {
    let (device, tags): (Arc<str>, Vec<ShortText>) =
        ("plc".into(), tags.iter().map(|&tag| tag.into()).collect());
    history.register([(&device, tags.iter().collect())].into_iter()).remove(0)
}

fn append(history: &History, millis: i64, samples: &[(SeriesId, Reading)]) -> Position {
    history.append(
        Timestamp(START.0 + millis),
        samples.iter().map(|(series, reading)| (*series, reading)),
    )
}

fn all_of(history: &History, series: SeriesId) -> Vec<Sample> {
    history
        .query_blocking(Query::new(series, Timestamp::MIN, Timestamp::MAX, 1_000_000))
        .unwrap()
        .samples
}

/// Scans of 1,000 changing words, a second apart.
fn fill(writer: &mut Writer, scans: std::ops::Range<i64>) {
    for scan in scans {
        let samples: Vec<_> = (0..1000)
            .map(|tag| {
                (
                    FIRST_TAG_SERIES + tag,
                    Ok(Value::Int((i64::from(tag) * 31 + scan * 7) % 30_000 + 100)),
                )
            })
            .collect();
        append(&writer.history(), scan * 1000, &samples);
        if scan % 5 == 4 {
            writer.flush(Duration::from_secs(scan as u64), Timestamp(START.0 + scan * 1000));
        }
    }
}

fn every_kind_of_reading() -> Vec<Reading> {
    let numbers = [0, -64, 64, -32_768, 65_535, 65_536, i64::MIN].map(Value::Int);
    let others = [
        Value::Bool(true),
        Value::Huge(u64::MAX),
        Value::F32(1.1),
        Value::F64(23.4),
        Value::F64(-0.0),
        Value::F64(1e300),
        Value::text("温度"),
    ];
    let bad = Err(Bad::new(Cause::NoReply, "no reply"));
    numbers
        .clone()
        .into_iter()
        .chain(others)
        .chain([Value::Array(numbers.into())])
        .map(Ok)
        .chain([bad.clone(), bad])
        .collect()
}

/// The file was made with this release's format, and every later release must read it the same.
#[test]
fn a_format_1_file_opens() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(FILE_NAME), include_bytes!("format-1.redb")).unwrap();
    let (_writer, history) = open(folder.path(), SMALL);
    let names: Vec<_> = (0..17).map(|index| format!("tag{index}")).collect();
    let series = register(&history, &names.iter().rev().map(String::as_str).collect::<Vec<_>>());
    for (series, reading) in series.into_iter().rev().zip(every_kind_of_reading()) {
        // The first is from a segment, the second from the journal.
        assert_eq!(
            all_of(&history, series),
            [0, 1000].map(|millis| Sample {
                time: Timestamp(START.0 + millis),
                reading: reading.clone()
            })
        );
    }
    assert_eq!(all_of(&history, EVENTS)[0].reading, Ok(Value::text("{\"kind\":\"config\"}")));
    assert_eq!(
        (history.acknowledged(), history.end(), history.note("example")),
        (1, 3, Some(vec![1, 2, 3]))
    );
}

#[test]
fn a_newer_file_is_refused_and_left_untouched_even_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path(), SMALL));
    let file = DataFolder::take(folder.path()).unwrap().open(FILE_NAME, Access::Write).unwrap();
    let store = store::Store::open(file).unwrap();
    store.set_version(store::FORMAT_VERSION + 1);
    let crashed = crash(folder.path());
    drop(store);
    for folder in [folder.path(), crashed.path()] {
        let before = std::fs::read(folder.join(FILE_NAME)).unwrap();
        assert!(Writer::open(folder, SMALL).err().unwrap().to_string().contains("newer plcgate"));
        assert!(std::fs::read(folder.join(FILE_NAME)).unwrap() == before);
    }
}

#[test]
fn a_second_gateway_cannot_take_the_folder() {
    let folder = tempfile::tempdir().unwrap();
    let _first = open(folder.path(), SMALL);
    assert!(
        Writer::open(folder.path(), SMALL).err().unwrap().to_string().contains("another plcgate")
    );
}

#[test]
fn damage_anywhere_is_reported_and_gives_no_wrong_sample() {
    let original = tempfile::tempdir().unwrap();
    let (mut writer, history) = open(original.path(), SMALL);
    fill(&mut writer, 0..60);
    history.log.lock().stopping = true;
    writer.flush(Duration::from_secs(60), START);
    let probes = [0, 300, 600, 999].map(|tag| FIRST_TAG_SERIES + tag);
    let expected = probes.map(|series| all_of(&history, series));
    drop(writer);
    let whole = std::fs::read(original.path().join(FILE_NAME)).unwrap();
    let used: Vec<_> = whole
        .chunks(4096)
        .enumerate()
        .filter(|(_, page)| page.iter().any(|&byte| byte != 0))
        .map(|(index, _)| index * 4096)
        .collect();

    let mut noticed = 0;
    for at in used.into_iter().step_by(3) {
        let (folder, mut bytes) = (tempfile::tempdir().unwrap(), whole.clone());
        bytes[at..at + 4096].iter_mut().for_each(|byte| *byte ^= 0x5A);
        std::fs::write(folder.path().join(FILE_NAME), &bytes).unwrap();
        let (mut writer, history) = open(folder.path(), SMALL);
        let found = probes.map(|series| {
            history
                .query_blocking(Query::new(series, Timestamp::MIN, Timestamp::MAX, 1000))
                .map(|page| page.samples)
                .unwrap_or_default()
        });
        assert!(
            found
                .iter()
                .zip(&expected)
                .all(|(found, expected)| found.iter().all(|sample| expected.contains(sample)))
        );
        let is_reported = !history.take_losses().is_empty();
        assert!(found == expected || is_reported, "damage at {at} went unreported");
        noticed += u32::from(is_reported);

        fill(&mut writer, 60..75);
        assert_eq!(
            (all_of(&history, probes[0]).last().unwrap().time.0 - START.0, history.usage().problem),
            (74_000, None)
        );
        let set_aside = std::fs::read_dir(folder.path())
            .unwrap()
            .flatten()
            .find(|entry| entry.file_name().to_string_lossy().contains("damaged"));
        assert!(at != 0 || std::fs::read(set_aside.unwrap().path()).unwrap() == bytes);
    }
    assert!(noticed > 5);
}

#[test]
fn samples_stay_with_their_tag_and_a_removed_tag_ends_as_bad() {
    let folder = tempfile::tempdir().unwrap();
    let (mut writer, history) = open(folder.path(), SMALL);
    let old = register(&history, &["a", "b", "c"]);
    append(
        &history,
        0,
        &[(old[0], Ok(Value::Int(1))), (old[1], Ok(Value::Int(2))), (old[2], Ok(Value::Int(3)))],
    );
    writer.flush(Duration::ZERO, START);
    drop(writer);

    let (_writer, history) = open(folder.path(), SMALL);
    let new = register(&history, &["new", "c", "a"]);
    append(&history, 1, &[(new[1], Ok(Value::text("retyped")))]);
    let readings = |series| {
        all_of(&history, series).into_iter().map(|sample| sample.reading.ok()).collect::<Vec<_>>()
    };
    assert_eq!(
        [new[0], new[1], new[2]].map(readings),
        [
            vec![],
            vec![Some(Value::Int(3)), Some(Value::text("retyped"))],
            vec![Some(Value::Int(1))]
        ]
    );
    assert!(readings(old[1]).contains(&None));
}

#[cfg(unix)]
#[test]
fn the_file_stays_within_max_size_and_a_changing_word_takes_under_six_bytes() {
    use std::os::unix::fs::MetadataExt;
    for max_size in [1 << 20, 4 << 20] {
        let folder = tempfile::tempdir().unwrap();
        let (mut writer, history) = open(folder.path(), Limits { max_size, ..SMALL });
        history.set_consumer(true);
        let (scans, mut largest) = (max_size as i64 / 1400 / 10 * 10, 0);
        for first in (0..scans).step_by(10) {
            fill(&mut writer, first..first + 10);
            largest = largest.max(folder.path().join(FILE_NAME).metadata().unwrap().blocks() * 512);
        }
        // The oldest sample is that of a dropped scan.
        let kept = 1000 * (all_of(&history, FIRST_TAG_SERIES).len() as u64 - 1);
        assert!(largest <= max_size, "{largest} of {max_size}");
        assert!(max_size < 4 << 20 || largest <= 6 * kept, "{largest} bytes for {kept} samples");
        assert_eq!(history.usage().lost_samples, 1000 * scans as u64 - kept);
    }
}

#[test]
fn nothing_new_means_no_write() {
    let folder = tempfile::tempdir().unwrap();
    let (mut writer, _) = open(folder.path(), Limits::default());
    fill(&mut writer, 0..5);
    let files = || {
        [FILE_NAME, tail::FILE_NAME].map(|name| std::fs::read(folder.path().join(name)).unwrap())
    };
    let before = files();
    (5..100).for_each(|second| writer.flush(Duration::from_secs(second), START));
    assert!(files() == before);
}

#[test]
fn routine_flushes_go_to_the_tail_and_a_cut_one_loses_only_its_end() {
    let folder = tempfile::tempdir().unwrap();
    let (mut writer, history) = open(folder.path(), SMALL);
    let before = std::fs::read(folder.path().join(FILE_NAME)).unwrap();
    let mut lengths = Vec::new();
    for second in 0..3 {
        append(&history, second, &[(FIRST_TAG_SERIES, Ok(Value::Int(second)))]);
        writer.flush(Duration::ZERO, START);
        lengths.push(folder.path().join(tail::FILE_NAME).metadata().unwrap().len() as usize);
    }
    assert!(std::fs::read(folder.path().join(FILE_NAME)).unwrap() == before);
    let whole = std::fs::read(folder.path().join(tail::FILE_NAME)).unwrap();
    for cut in 0..=whole.len() {
        let crashed = crash(folder.path());
        std::fs::write(crashed.path().join(tail::FILE_NAME), &whole[..cut]).unwrap();
        // The second time, the tail is that of an older commit.
        for _ in 0..2 {
            let (_writer, history) = open(crashed.path(), SMALL);
            assert_eq!(
                all_of(&history, FIRST_TAG_SERIES).len(),
                lengths.partition_point(|&end| end <= cut)
            );
        }
    }
}

#[test]
fn a_format_1_tail_opens() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(FILE_NAME), include_bytes!("format-1.redb")).unwrap();
    std::fs::write(folder.path().join(tail::FILE_NAME), include_bytes!("format-1.tail")).unwrap();
    let (_writer, history) = open(folder.path(), SMALL);
    let last = Sample { time: Timestamp(START.0 + 2000), reading: Ok(Value::Int(77)) };
    assert_eq!((all_of(&history, FIRST_TAG_SERIES).pop(), history.acknowledged()), (Some(last), 2));
}

proptest! {
    #![proptest_config(crate::testing::seeded(1000))]

    #[test]
    fn a_changed_record_decodes_to_no_more_than_its_bytes(changes in prop::collection::vec((0usize..200, any::<u8>()), 0..4)) {
        let samples: Vec<_> = (120..).zip(every_kind_of_reading()).collect();
        let mut bytes = codec::encode_record(START, samples.iter().map(|(series, reading)| (*series, reading)).collect());
        let len = bytes.len();
        changes.iter().for_each(|&(at, byte)| bytes[at % len] = byte);
        let mut decoded = Vec::new();
        codec::split_record(&bytes).into_iter().flat_map(|(_, parts)| parts).for_each(|part| _ = part.decode_into(&mut decoded));
        prop_assert!(decoded.len() <= len && (!changes.is_empty() || decoded == samples));
    }
}
