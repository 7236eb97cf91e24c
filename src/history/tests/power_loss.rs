//! The power fails at seeded points, in the middle of any write, sync or rename.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::disk::{Disk, Rig, State};
use super::*;

/// Small, so that a short run has full tails, new segments and retention.
const TINY: Limits = Limits { max_size: 336 << 10, ..SMALL };
const POINTS_PER_SEED: usize = 250;
/// How often the log is also written to after the power is back.
const POINTS_PER_NEW_RECORD: usize = 9;

/// What the log held when a flush began or ended.
#[derive(Clone, Default)]
struct Moment {
    start: Position,
    end: Position,
    acknowledged: Position,
    note: Option<Vec<u8>>,
    names: usize,
}

impl Moment {
    fn of(history: &History) -> Self {
        let start = history.log.lock().start();
        let acknowledged = history.log.lock().acknowledged.unwrap_or(0);
        Self {
            start,
            end: history.end(),
            acknowledged,
            note: history.note("note"),
            names: history.series_names().iter().len(),
        }
    }
}

struct Crash {
    disk: Disk,
    /// The number of the flush that it cut short.
    flush: usize,
}

#[derive(Default)]
struct Story {
    records: Vec<Record>,
    /// After each flush, the first of them before any.
    moments: Vec<Moment>,
    lost: Vec<u64>,
    crashes: Vec<Crash>,
}

fn work(rig: &Rig, random: &mut fastrand::Rng, records: &mut Vec<Record>) {
    let history = &rig.history;
    let kinds = every_kind_of_reading();
    for _ in 0..random.usize(1..4) {
        let first = FIRST_TAG_SERIES + random.u32(..200);
        let reading = |series| (series, kinds[random.usize(..kinds.len())].clone());
        let samples: Vec<_> = (first..first + 1 + first % 7 * 10).map(reading).collect();
        let millis = records.len() as i64;
        let position = append(history, millis, &samples);
        records.push(Record { position, time: Timestamp(START.0 + millis), samples });
    }
    match random.u8(..16) {
        0 => {
            let count = history.series_names().iter().len() + 1;
            let names: Vec<_> = (0..count).map(|tag| format!("t{tag}")).collect();
            register(history, &names.iter().map(String::as_str).collect::<Vec<_>>());
        }
        1..4 => history.set_note("note", vec![random.u8(..); random.usize(..900)]),
        4 => history.acknowledge((history.acknowledged() + random.u64(..20)).min(history.end())),
        _ => {}
    }
}

fn tell(seed: u64, points: usize, never_syncs: Option<&'static str>) -> Story {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut chance = random.fork();
    let images = Arc::new(Mutex::new(Vec::new()));
    let taken = images.clone();
    let disk = Disk::default();
    disk.0.lock().never_syncs = never_syncs;
    disk.0.lock().observer = Some(Box::new(move |state: &State| {
        if chance.u8(..4) == 0 {
            taken.lock().push(state.after_power_loss(&mut chance));
        }
    }));
    let mut story = Story { moments: vec![Moment::default()], lost: vec![0], ..Story::default() };
    let mut rig = Rig::start(disk, TINY).with_broker();
    while story.crashes.len() < points {
        work(&rig, &mut random, &mut story.records);
        if random.u8(..30) == 0 {
            rig = Rig::start(rig.stop(), TINY).with_broker();
        } else {
            rig.flush();
        }
        let flush = story.moments.len();
        story.moments.push(Moment::of(&rig.history));
        story.lost.push(rig.lost());
        story.crashes.extend(images.lock().drain(..).map(|disk| Crash { disk, flush }));
    }
    story.crashes.truncate(points);
    story
}

/// The bytes that have been found to hold the right records, by their first position.
#[derive(Default)]
struct Checked(HashMap<Position, Vec<Vec<u8>>>);

impl Checked {
    /// Decodes only bytes that it has not seen before, which keeps 10,000 points quick.
    fn is_true(
        &mut self,
        story: &Story,
        first: Position,
        bytes: &[u8],
        decode: impl FnOnce() -> Run,
    ) -> bool {
        let known = self.0.entry(first).or_default();
        if known.iter().any(|known| known == bytes) {
            return true;
        }
        let run = decode();
        let records: Vec<_> = run.records_from(first).collect();
        let is_true = story.records.get(first as usize..run.end() as usize) == Some(&records);
        known.extend(is_true.then(|| bytes.to_vec()));
        is_true
    }

    /// Whether the log has every record from its start to its end, as it was appended.
    fn has_true_records(&mut self, story: &Story, history: &History) -> bool {
        let log = history.log.lock();
        let mut next = log.start();
        let segments = log.segments.clone();
        let runs: Vec<_> = log.runs().cloned().collect();
        drop(log);
        let mut follows = |first, end| std::mem::replace(&mut next, end) == first;
        segments.iter().all(|info| {
            let body = history.read_body(info, None).unwrap().unwrap();
            follows(info.first, info.end)
                && self.is_true(story, info.first, &body.bytes, || body.to_run(info))
        }) && runs.iter().all(|run| {
            follows(run.first, run.end())
                && self.is_true(story, run.first, run.bytes_from(run.first), || run.clone())
        })
    }
}

fn check(story: &Story, point: usize, checked: &mut Checked) -> Result<(), String> {
    let ensure = |holds: bool, what: &str| if holds { Ok(()) } else { Err(what.to_string()) };
    let crash = &story.crashes[point];
    // A small file is verified in full at a start, and a large one is not.
    let max_verified = if point.is_multiple_of(2) { u64::MAX } else { 0 };
    let mut rig = Rig::start_verifying(crash.disk.clone(), TINY, max_verified).with_broker();
    let found = Moment::of(&rig.history);
    // A flush is there as a whole, or not at all.
    let flush =
        if found.end == story.moments[crash.flush].end { crash.flush } else { crash.flush - 1 };
    let expected = &story.moments[flush];
    ensure(found.end == expected.end, "synced records are missing")?;
    ensure(found.start == expected.start, "the log starts elsewhere")?;
    ensure(found.acknowledged == expected.acknowledged, "the broker's position differs")?;
    ensure(found.note == expected.note && found.names == expected.names, "a note or name differs")?;
    ensure(checked.has_true_records(story, &rig.history), "the records differ")?;
    ensure(rig.lost() == story.lost[flush], "the ledger's total differs")?;
    // A write that lacks only its last byte cannot be told from damage, and is reported as such.
    let is_expected = |loss: &crate::history::ledger::LossTotal| {
        loss.reason.contains("max_size") || flush < crash.flush && loss.reason.contains("tail")
    };
    ensure(rig.history.losses().iter().all(is_expected), &rig.reasons())?;
    if !point.is_multiple_of(POINTS_PER_NEW_RECORD) {
        return Ok(());
    }

    let sample = [(FIRST_TAG_SERIES, Ok(Value::Int(-7)))];
    let position = append(&rig.history, 0, &sample);
    rig.flush();
    ensure(rig.history.usage().problem.is_none(), "it cannot be written")?;
    let again = Rig::start(rig.disk.copy(), TINY).records_from(position);
    ensure(again.len() == 1 && again[0].samples == sample, "a new record does not last")
}

/// Returns what went wrong.
fn lose_power(seeds: Range<u64>, never_syncs: Option<&'static str>) -> Vec<String> {
    let mut failures = Vec::new();
    let mut has_dropped = false;
    for seed in seeds {
        let story = tell(seed, POINTS_PER_SEED, never_syncs);
        has_dropped |= story.lost.last() > Some(&0);
        let mut checked = Checked::default();
        for point in 0..story.crashes.len() {
            let failure = check(&story, point, &mut checked).err();
            failures.extend(failure.map(|what| format!("seed {seed}, point {point}: {what}")));
            if never_syncs.is_some() && !failures.is_empty() {
                return failures;
            }
        }
    }
    assert!(has_dropped, "retention never had a turn");
    failures
}

#[test]
fn nothing_synced_is_lost_and_nothing_false_appears_at_10_000_points() {
    assert_eq!(lose_power(0..40, None), [""; 0]);
}

#[test]
fn a_missing_sync_is_noticed() {
    for file in [FILE_NAME, tail::FILE_NAME, "history.losses"] {
        assert!(!lose_power(0..4, Some(file)).is_empty(), "{file}");
    }
}
