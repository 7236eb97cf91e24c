//! Seeded runs against a model that keeps a plain list for each item.

use std::collections::BTreeMap;

use MonitoringMode::{Disabled, Reporting, Sampling};

use super::*;

const TAGS: SeriesId = 4;

struct ModelItem {
    series: SeriesId,
    handle: u32,
    size: usize,
    discards_oldest: bool,
    mode: MonitoringMode,
    queue: Vec<Seen>,
}

impl ModelItem {
    fn push(&mut self, number: i32) {
        if self.mode == Disabled {
            return;
        }
        self.queue.push(good(self.handle, number));
        if self.queue.len() > self.size {
            let lost = if self.discards_oldest { 0 } else { self.size - 1 };
            self.queue.remove(lost);
            self.queue[lost].status = if self.size > 1 { OVERFLOW } else { 0 };
        }
    }
}

fn by_handle(values: impl IntoIterator<Item = Seen>) -> BTreeMap<u32, Vec<Seen>> {
    let mut all: BTreeMap<_, Vec<_>> = BTreeMap::new();
    values.into_iter().for_each(|seen| all.entry(seen.handle).or_default().push(seen));
    all
}

#[test]
fn without_a_sampling_interval_a_client_gets_exactly_what_the_model_says() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::with(Timing::revised(100.0, 3, 10_000, random.u32(0..6), 0));
        let mut items: BTreeMap<ItemId, ModelItem> = BTreeMap::new();
        let mut present = [0; TAGS as usize];
        (0..TAGS).for_each(|series| bench.set(series, 0));
        let mut next_number = 1;
        for step in 1..300 {
            let series = random.u32(..TAGS);
            let chosen = random.choice(items.keys().copied());
            match (random.u8(..12), chosen) {
                (0, _) => {
                    let (size, discards_oldest) = (random.usize(1..5), random.bool());
                    let asked =
                        Parameters { discards_oldest, ..parameters(step, 0.0, size as u32) };
                    let (handle, mode, queue) = (step, Reporting, Vec::new());
                    let mut item = ModelItem { series, handle, size, discards_oldest, mode, queue };
                    item.push(present[series as usize]);
                    items.insert(bench.monitor(series, asked), item);
                }
                (1, Some(id)) if random.bool() => {
                    items.remove(&id);
                    bench.engine.delete_items(SESSION, bench.id, &[id]).unwrap();
                }
                (2 | 3, Some(id)) => {
                    let mode = random.choice([Disabled, Sampling, Reporting, Reporting]).unwrap();
                    bench.set_mode(id, mode);
                    let item = items.get_mut(&id).unwrap();
                    if std::mem::replace(&mut item.mode, mode) == Disabled || mode == Disabled {
                        item.queue.clear();
                        item.push(present[item.series as usize]);
                    }
                }
                (4, _) => bench.pass(random.u64(..300)),
                (5, _) => {
                    let messages = bench.messages();
                    for message in messages.iter().filter(|message| !message.values.is_empty()) {
                        assert_eq!(message.number, next_number, "seed {seed}");
                        next_number += 1;
                    }
                    let reporting = items.values_mut().filter(|item| item.mode == Reporting);
                    let expected =
                        by_handle(reporting.flat_map(|item| std::mem::take(&mut item.queue)));
                    let seen = by_handle(messages.into_iter().flat_map(|message| message.values));
                    assert_eq!(seen, expected, "seed {seed}, step {step}");
                }
                _ => {
                    present[series as usize] = step as i32;
                    bench.set(series, step as i32);
                    let watching = items.values_mut().filter(|item| item.series == series);
                    watching.for_each(|item| item.push(step as i32));
                }
            }
        }
        bench.engine.end_session(SESSION, true, 0);
        bench.assert_holds_nothing();
    }
}

#[test]
fn whatever_is_done_to_an_item_it_never_goes_back_and_ends_on_the_present_value() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::new();
        bench.set(1, 0);
        let any = |random: &mut fastrand::Rng| {
            let interval = random.choice([-1.0, 0.0, 30.0, 250.0, 1000.0]).unwrap();
            Parameters {
                discards_oldest: random.bool(),
                ..parameters(1, interval, random.u32(0..3))
            }
        };
        let (id, item) = (bench.id, bench.monitor(1, any(&mut random)));
        let mut seen = Vec::new();
        let mut present = 0;
        for step in 1..60 {
            match random.u8(..10) {
                0 => bench.set_mode(item, random.choice([Disabled, Sampling, Reporting]).unwrap()),
                1 => {
                    let asked = any(&mut random);
                    bench
                        .act(|engine, moment| engine.modify_item(SESSION, id, item, asked, moment))
                        .unwrap();
                }
                2 => bench.pass(random.u64(..400)),
                // The timers are late, as on a busy machine.
                3 => bench.world.now += random.u64(..400),
                4 => seen.extend(bench.values()),
                5 => bench.engine.resend(SESSION, id).unwrap(),
                6 => {
                    present = step;
                    bench.store(1, Ok(Value::Int(step.into())));
                    bench.act(Engine::take_loss_of_changes);
                }
                _ => {
                    present = step;
                    bench.set(1, step);
                }
            }
        }
        bench.set_mode(item, Reporting);
        (0..25).for_each(|_| seen.extend(bench.values()));
        let numbers: Vec<_> = seen.iter().map(|seen| seen.value.as_f64().unwrap() as i32).collect();
        assert!(numbers.is_sorted(), "seed {seed}: {numbers:?}");
        assert_eq!(numbers.last(), Some(&present), "seed {seed}");
        bench.engine.end_session(SESSION, true, 0);
        bench.assert_holds_nothing();
    }
}
