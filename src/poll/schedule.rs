//! Chooses which of a line's reads is most due. It is handed the time, and touches nothing.
//!
//! Periodic work runs on a clock of its own, earliest first. When the line cannot keep up, that clock slips,
//! so everything slows in proportion, nothing starves, and no backlog is left to be worked off.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Duration;

use crate::tag::Scan;

/// After this many rounds, classes 1 to 10 all repeat.
const ROUNDS: usize = 2520;
/// A round of work that has no cycle. Only the ratio between classes matters.
const FREE_ROUND: Duration = Duration::from_micros(1);
/// Work that has no cycle gets at least every fifth turn.
const PACED_TURNS_IN_A_ROW: u32 = 4;
/// In seconds. Far beyond any real period, and small enough to calculate with.
const LONGEST_PERIOD: f64 = 1e8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub scan: Scan,
    pub cycle: Duration,
    /// The line time of one turn, by which slow work is spread over the rounds.
    pub cost: Duration,
}

impl Pace {
    fn period(&self) -> Option<Duration> {
        self.scan.period(self.cycle)
    }
}

/// The three clocks, each with a queue of its own.
#[derive(Clone, Copy, PartialEq)]
enum Queue {
    /// Real time: first reads of `once` tags, demoted blocks and probes.
    Held,
    /// Real time less the slip.
    Paced,
    /// Counts rounds, and fills whatever time is left.
    Free,
}

struct Entry {
    pace: Pace,
    queue: Queue,
    due: Duration,
    /// Where in its period the entry falls, once it has had its first turn.
    phase: Option<Duration>,
    /// First turns that are due together go in the order in which they were added.
    order: u64,
    is_running: bool,
}

impl Entry {
    fn place<K>(&self, key: K) -> Place<K> {
        (self.due, self.order, self.pace.scan, key)
    }
}

/// By due time, then by order, and then faster work first.
type Place<K> = (Duration, u64, Scan, K);

/// The `order` of every turn but the first.
const LATER_TURN: u64 = u64::MAX;

/// What all entries together ask of the line, as planned.
#[derive(Default)]
struct Demand {
    /// The part of the time that periodic work takes.
    paced_load: f64,
    /// Seconds for one round of the work that has no cycle.
    free_round: f64,
    longest_turn: Duration,
}

impl Demand {
    /// `sign` is 1 for an entry that comes, and -1 for one that goes.
    fn count(&mut self, pace: &Pace, sign: f64) {
        let cost = sign * pace.cost.as_secs_f64();
        match pace.period() {
            Some(Duration::ZERO) => self.free_round += cost / f64::from(class_of(pace)),
            Some(period) => self.paced_load += cost / period.as_secs_f64(),
            None => {}
        }
        self.longest_turn = self.longest_turn.max(pace.cost);
    }
}

pub struct Schedule<K> {
    entries: HashMap<K, Entry>,
    queues: [BTreeSet<Place<K>>; 3],
    added: u64,
    demand: Demand,
    slip: Duration,
    free_clock: Duration,
    paced_in_a_row: u32,
    last_was_held: bool,
    /// For each cycle, the line time that slow classes take in each round.
    round_loads: HashMap<Duration, Vec<Duration>>,
    timed_count: u32,
}

impl<K: Copy + Ord + Hash> Schedule<K> {
    pub fn new() -> Self {
        Self {
            entries: HashMap::new(),
            queues: Default::default(),
            added: 0,
            demand: Demand::default(),
            slip: Duration::ZERO,
            free_clock: Duration::ZERO,
            paced_in_a_row: 0,
            last_was_held: false,
            round_loads: HashMap::new(),
            timed_count: 0,
        }
    }

    /// How far periodic work has fallen behind in all.
    pub fn slip(&self) -> Duration {
        self.slip
    }

    /// The period that such work gets, when every turn takes `slowness` times as long as planned.
    pub fn expected_period(&self, pace: &Pace, slowness: f64) -> Option<Duration> {
        let load = self.demand.paced_load * slowness;
        let free_share = 1.0 / f64::from(PACED_TURNS_IN_A_ROW + 1);
        let seconds = match pace.period()? {
            Duration::ZERO => {
                let round = self.demand.free_round * slowness / (1.0 - load).max(free_share);
                round * f64::from(class_of(pace))
            }
            period => period.as_secs_f64() * load.max(1.0),
        };
        Some(Duration::from_secs_f64(seconds.clamp(0.0, LONGEST_PERIOD)))
    }

    /// For how long other work may keep a turn waiting, as planned.
    pub fn longest_turn(&self) -> Duration {
        self.demand.longest_turn
    }

    /// The first turn is due at once.
    pub fn add(&mut self, key: K, pace: Pace, now: Duration) {
        self.remove(key);
        let (queue, due) = self.clock_for(&pace, now);
        self.added += 1;
        let order = self.added;
        self.entries.insert(key, Entry { pace, queue, due, phase: None, order, is_running: false });
        self.demand.count(&pace, 1.0);
        self.enqueue(key);
    }

    /// Gives one turn at `until`; when that is `done`, the usual pace resumes.
    pub fn hold(&mut self, key: K, until: Duration) {
        self.dequeue(key);
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.queue = Queue::Held;
            entry.due = until;
            entry.is_running = false;
            self.enqueue(key);
        }
    }

    /// Gives one turn now, unless the entry is having one or is in line for one.
    pub fn hasten(&mut self, key: K, now: Duration) {
        let is_waiting = |entry: &Entry| entry.queue == Queue::Held && entry.due <= now;
        if self.entries.get(&key).is_some_and(|entry| !entry.is_running && !is_waiting(entry)) {
            self.hold(key, now);
        }
    }

    /// Gives no turn before `until`, unless the entry is having one.
    pub fn postpone(&mut self, key: K, until: Duration) {
        let comes_sooner = |entry: &Entry| match entry.queue {
            Queue::Held => entry.due < until,
            Queue::Paced => entry.due + self.slip < until,
            Queue::Free => true,
        };
        if self.entries.get(&key).is_some_and(|entry| !entry.is_running && comes_sooner(entry)) {
            self.hold(key, until);
        }
    }

    pub fn remove(&mut self, key: K) {
        self.dequeue(key);
        let Some(Entry { pace, phase, .. }) = self.entries.remove(&key) else { return };
        self.demand.count(&pace, -1.0);
        if let Some(phase) = phase {
            self.for_each_round(&pace, phase, |load| *load = load.saturating_sub(pace.cost));
        }
    }

    pub fn remove_where(&mut self, matches: impl Fn(K) -> bool) {
        let keys: Vec<K> = self.entries.keys().copied().filter(|&key| matches(key)).collect();
        keys.into_iter().for_each(|key| self.remove(key));
    }

    /// When the next turn is due.
    pub fn next_due(&self) -> Option<Duration> {
        let first = |queue: Queue| self.queues[queue as usize].first().map(|(due, ..)| *due);
        let free = first(Queue::Free).map(|_| Duration::ZERO);
        [first(Queue::Held), first(Queue::Paced).map(|due| due + self.slip), free]
            .into_iter()
            .flatten()
            .min()
    }

    /// Takes the turn that is most due. It runs until `done`, `hold` or `remove`.
    pub fn take_due(&mut self, now: Duration) -> Option<K> {
        let due = |queue: Queue, clock: Duration| {
            self.queues[queue as usize].first().filter(|(due, ..)| *due <= clock).copied()
        };
        let held = due(Queue::Held, now);
        let paced = due(Queue::Paced, now.saturating_sub(self.slip));
        let free = due(Queue::Free, Duration::MAX);
        let take_held = held.is_some() && !(self.last_was_held && paced.or(free).is_some());
        let (.., key) = if take_held {
            held?
        } else if let Some(turn @ (due, .., key)) =
            paced.filter(|_| free.is_none() || self.paced_in_a_row < PACED_TURNS_IN_A_ROW)
        {
            let period = self.entries[&key].pace.period().unwrap_or_default();
            self.slip += (now - self.slip - due).saturating_sub(period);
            self.paced_in_a_row += 1;
            turn
        } else {
            self.free_clock = free?.0;
            self.paced_in_a_row = 0;
            free?
        };
        self.last_was_held = take_held;
        self.dequeue(key);
        self.entries.entry(key).and_modify(|entry| entry.is_running = true);
        Some(key)
    }

    pub fn done(&mut self, key: K, now: Duration) {
        let Some(entry) = self.entries.get(&key).filter(|entry| entry.is_running) else { return };
        let Entry { pace, phase, queue: old_queue, due: old_due, .. } = *entry;
        let (queue, clock) = self.clock_for(&pace, now);
        let period = match queue {
            Queue::Free => Some(FREE_ROUND * class_of(&pace)),
            _ => pace.period(),
        };
        let due = match (period, phase) {
            (None, _) => Duration::MAX,
            (Some(period), Some(_)) if queue == old_queue => old_due + period,
            (Some(period), _) => {
                let phase = phase.unwrap_or_else(|| self.choose_phase(key, &pace));
                next_in_phase(clock, period, phase)
            }
        };
        if let Some(entry) = self.entries.get_mut(&key) {
            *entry = Entry { queue, due, order: LATER_TURN, is_running: false, ..*entry };
        }
        self.enqueue(key);
    }

    fn clock_for(&self, pace: &Pace, now: Duration) -> (Queue, Duration) {
        match pace.period() {
            None => (Queue::Held, now),
            Some(Duration::ZERO) => (Queue::Free, self.free_clock),
            Some(_) => (Queue::Paced, now.saturating_sub(self.slip)),
        }
    }

    /// Puts slow work into the rounds that have the least of it, so that class 1 keeps its rhythm.
    fn choose_phase(&mut self, key: K, pace: &Pace) -> Duration {
        let round = pace.cycle.max(FREE_ROUND);
        let phase = match pace.scan {
            Scan::Class(class @ 2..) => {
                let loads = self
                    .round_loads
                    .entry(pace.cycle)
                    .or_insert_with(|| vec![Duration::ZERO; ROUNDS]);
                let weight = |&first: &usize| {
                    let rounds = || loads.iter().skip(first).step_by(class.into());
                    (rounds().max().copied(), rounds().sum::<Duration>())
                };
                round * (0..class.into()).min_by_key(weight).unwrap_or(0) as u32
            }
            Scan::Every(period) => {
                // Steps of the golden ratio stay evenly spread, however many follow.
                self.timed_count = self.timed_count.wrapping_add(1);
                let rounds = period.div_duration_f64(round).floor();
                round.mul_f64(
                    (rounds * (f64::from(self.timed_count) * 0.618_033_988_75).fract()).floor(),
                )
            }
            _ => Duration::ZERO,
        };
        self.for_each_round(pace, phase, |load| *load += pace.cost);
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.phase = Some(phase);
        }
        phase
    }

    fn for_each_round(&mut self, pace: &Pace, phase: Duration, change: impl Fn(&mut Duration)) {
        if let (Scan::Class(class @ 2..), Some(loads)) =
            (pace.scan, self.round_loads.get_mut(&pace.cycle))
        {
            let first = phase.as_nanos() / pace.cycle.max(FREE_ROUND).as_nanos();
            loads.iter_mut().skip(first as usize).step_by(class.into()).for_each(change);
        }
    }

    fn enqueue(&mut self, key: K) {
        if let Some(entry) = self.entries.get(&key).filter(|entry| entry.due != Duration::MAX) {
            self.queues[entry.queue as usize].insert(entry.place(key));
        }
    }

    fn dequeue(&mut self, key: K) {
        if let Some(entry) = self.entries.get(&key) {
            self.queues[entry.queue as usize].remove(&entry.place(key));
        }
    }
}

fn class_of(pace: &Pace) -> u32 {
    match pace.scan {
        Scan::Class(class) => class.into(),
        _ => 1,
    }
}

/// The first time after `clock` that lies `phase` into a period.
fn next_in_phase(clock: Duration, period: Duration, phase: Duration) -> Duration {
    let into_period = (clock + period - phase).as_nanos() % period.as_nanos();
    clock + period - Duration::from_nanos(into_period as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// Runs a line on a virtual clock, and returns when each entry's turns began.
    fn run(paces: &[Pace], length: Duration) -> (Vec<Vec<Duration>>, Duration) {
        let (mut schedule, mut now) = (Schedule::new(), Duration::ZERO);
        paces.iter().enumerate().for_each(|(key, &pace)| schedule.add(key, pace, now));
        let mut turns = vec![Vec::new(); paces.len()];
        while now < length {
            match schedule.take_due(now) {
                Some(key) => {
                    turns[key].push(now);
                    now += paces[key].cost;
                    schedule.done(key, now);
                }
                None => now = schedule.next_due().unwrap_or(length),
            }
        }
        (turns, schedule.slip())
    }

    fn pace(scan: Scan, cycle: u64, cost: u64) -> Pace {
        Pace { scan, cycle: ms(cycle), cost: ms(cost) }
    }

    #[test]
    fn each_kind_of_scan_keeps_its_rate_for_an_hour() {
        let scans =
            [Scan::Class(1), Scan::Class(3), Scan::Class(10), Scan::Every(ms(750)), Scan::Once];
        let (turns, slip) = run(&scans.map(|scan| pace(scan, 100, 10)), ms(3_600_000));
        for (turns, expected) in turns.iter().zip([36_000, 12_000, 3600, 4800]) {
            assert!(turns.len().abs_diff(expected) <= 1, "{} turns for {expected}", turns.len());
        }
        assert_eq!((turns[4].len(), slip), (1, Duration::ZERO));
    }

    #[test]
    fn overload_slows_everything_in_proportion() {
        for cycle in [100, 0] {
            let (turns, _) = run(
                &[1, 2, 5, 10].map(|class| pace(Scan::Class(class), cycle, 170)),
                ms(3_600_000),
            );
            for (index, class) in [(1, 2.0), (2, 5.0), (3, 10.0)] {
                let ratio = turns[0].len() as f64 / turns[index].len() as f64;
                assert!((ratio / class - 1.0).abs() < 0.01, "class {class}: {ratio}");
            }
        }
        let (turns, slip) = run(
            &[pace(Scan::Class(1), 100, 170), pace(Scan::Every(ms(1000)), 100, 170)],
            ms(600_000),
        );
        assert!(turns[0].len().abs_diff(10 * turns[1].len()) <= 20);
        assert!(slip > ms(270_000));
    }

    #[test]
    fn slow_classes_do_not_disturb_the_rhythm_of_class_1() {
        let mut paces = vec![pace(Scan::Class(10), 100, 50); 10];
        paces.push(pace(Scan::Class(1), 100, 40));
        let (turns, _) = run(&paces, ms(60_000));
        assert!(turns[10][50..].windows(2).all(|pair| pair[1] - pair[0] == ms(100)));
    }

    #[test]
    fn timed_work_keeps_time_beside_work_without_a_cycle() {
        let (turns, _) =
            run(&[pace(Scan::Class(1), 0, 30), pace(Scan::Every(ms(500)), 0, 30)], ms(100_000));
        assert!(turns[1].len().abs_diff(200) <= 1);
        assert!(turns[0].len() > 3100);
    }

    #[test]
    fn the_expected_period_is_the_one_that_comes_about() {
        for cycle in [1000, 100, 0] {
            let paces = [1, 1, 2, 10].map(|class| pace(Scan::Class(class), cycle, 170));
            let mut schedule = Schedule::new();
            paces.iter().enumerate().for_each(|(key, &pace)| schedule.add(key, pace, ms(0)));
            let (turns, _) = run(&paces, ms(3_600_000));
            for (pace, turns) in paces.iter().zip(turns) {
                let expected = schedule.expected_period(pace, 1.0).unwrap().as_secs_f64();
                let error = expected * turns.len() as f64 / 3600.0 - 1.0;
                assert!(error.abs() < 0.02, "{pace:?}: {error}");
            }
        }
    }

    #[test]
    fn a_held_or_hastened_entry_returns_to_its_rhythm() {
        let mut schedule = Schedule::new();
        schedule.add(0, pace(Scan::Class(1), 100, 1), ms(0));
        assert_eq!(schedule.take_due(ms(0)), Some(0));
        schedule.hold(0, ms(5000));
        assert_eq!((schedule.take_due(ms(4999)), schedule.take_due(ms(5000))), (None, Some(0)));
        schedule.done(0, ms(5010));
        assert_eq!(schedule.next_due(), Some(ms(5100)));

        schedule.hasten(0, ms(5040));
        assert_eq!(schedule.take_due(ms(5040)), Some(0));
        schedule.done(0, ms(5050));
        assert_eq!(schedule.next_due(), Some(ms(5100)));
    }
}
