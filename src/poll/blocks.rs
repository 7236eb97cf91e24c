//! One device's blocks while it is polled: their last images, and the search for refused addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::plan::{Block, Planner};
use super::schedule::Pace;
use crate::config::DeviceConfig;
use crate::driver::{Limits, Refusal, RefusalScope};
use crate::plant::{BlockStatus, Counters, Group};
use crate::tag::{Bad, Cause, Reading, Scan, Span, Value};

pub type BlockId = u32;

/// Refused addresses are tried less often once that would take more than a twentieth of the line.
const REFUSED_SHARE: u32 = 20;
/// Room for so many readings is made at once.
const USUAL_CHANGES: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Normal,
    /// Half of a block that the PLC refused.
    Suspect,
    /// A single address that the PLC refuses.
    Refused,
}

pub struct PolledBlock {
    pub plan: Block,
    pub range: Arc<str>,
    pub group: Group,
    pub standing: Standing,
    /// Set only while every tag's reported value comes from it.
    pub image: Option<Vec<u8>>,
    pub counters: Counters,
    pub failures_in_a_row: u32,
    /// Why the block is demoted.
    pub problem: Option<Arc<Bad>>,
    /// When a demoted block is tried again.
    pub retry_at: Option<Duration>,
    /// When its last read failed, while it is demoted for that.
    pub failed_at: Option<Duration>,
    pub last_read: Option<Duration>,
    /// The average time between two reads.
    pub period: Option<Duration>,
    /// Set while the last read's values are shown, if they have a limit.
    max_age: Option<Duration>,
}

/// What is left of a block of which parts were refused.
pub struct Split {
    /// The tags that were not among them.
    pub read: Vec<(u32, Reading)>,
    /// The tags that have been singled out.
    pub refused: Vec<(u32, Reading)>,
    pub first_new: BlockId,
}

impl PolledBlock {
    pub fn pace(&self, config: &DeviceConfig) -> Pace {
        Pace { scan: self.plan.scan, cycle: config.cycle, cost: self.plan.time }
    }

    pub fn tags(&self) -> impl Iterator<Item = u32> {
        self.plan.members.iter().map(|member| member.tag)
    }

    pub fn is_read_once(&self) -> bool {
        self.plan.scan == Scan::Once
    }

    pub fn overlaps(&self, spans: &[Span]) -> bool {
        self.plan.spans().any(|own| spans.iter().any(|span| span.overlaps(&own)))
    }

    /// Its tags have gone bad, so the next read must report all of them again.
    pub fn forget(&mut self) {
        self.image = None;
        self.period = None;
        self.max_age = None;
    }

    pub fn demote(&mut self, problem: Arc<Bad>) {
        self.forget();
        self.problem = Some(problem);
        self.failed_at = None;
    }

    pub fn note_read(&mut self, now: Duration, max_age: Option<Duration>) {
        self.counters.scans += 1;
        let last_read = self.last_read.replace(now);
        let last_limit = std::mem::replace(&mut self.max_age, max_age);
        let Some((last_read, last_limit)) = last_read.zip(last_limit) else { return };
        let interval = now - last_read;
        self.period = Some(match self.period {
            // One long stall must not stretch the age limit of the scans after it.
            Some(period) => (period * 3 + interval.min(last_limit.max(2 * period))) / 4,
            None => interval,
        });
    }

    /// Decodes the tags whose bytes have changed, or all if the old values are no longer `in_force`.
    /// An unchanged block costs one comparison.
    pub fn take_image(
        &mut self,
        config: &DeviceConfig,
        image: Vec<u8>,
        is_in_force: bool,
    ) -> Vec<(u32, Reading)> {
        let old = self.image.take().filter(|_| is_in_force);
        let mut readings = Vec::new();
        if old.as_ref() != Some(&image) {
            readings.reserve(self.plan.members.len().min(USUAL_CHANGES));
            for member in &self.plan.members {
                let tag = &config.tags[member.tag as usize];
                let range = member.at as usize..(member.at + tag.place.span.len) as usize;
                let bytes = &image[range.clone()];
                // Most tags have too few bytes to be worth a call of `memcmp`.
                if old.as_ref().is_none_or(|old| old[range].iter().zip(bytes).any(|(a, b)| a != b))
                {
                    // Each arm builds its reading in place, which a common `push` would not.
                    match tag.decode_plain(bytes) {
                        Some(Value::Int(number)) => {
                            readings.push((member.tag, Ok(Value::Int(number))))
                        }
                        Some(value) => readings.push((member.tag, Ok(value))),
                        None => readings.push((member.tag, tag.decode(bytes))),
                    }
                }
            }
        }
        self.image = Some(image);
        self.problem = None;
        self.failed_at = None;
        self.failures_in_a_row = 0;
        readings
    }

    fn status(&self) -> BlockStatus {
        BlockStatus {
            range: self.range.clone(),
            scan: self.plan.scan.to_string(),
            tags: self.plan.members.len(),
            demoted: self.problem.as_ref().map(|problem| problem.reason.clone()),
            period_ms: self.period.map(|period| period.as_secs_f64() * 1000.0),
            max_age_ms: self.max_age.map(|max_age| max_age.as_secs_f64() * 1000.0),
            counters: self.counters,
        }
    }
}

pub struct Blocks {
    config: Arc<DeviceConfig>,
    pub by_id: BTreeMap<BlockId, PolledBlock>,
    pub limits: Option<Limits>,
    refused: BTreeMap<u32, Arc<Bad>>,
    refused_changed: bool,
    next_id: BlockId,
}

impl Blocks {
    pub fn new(config: Arc<DeviceConfig>) -> Self {
        let limits = config.driver.job_limits().map(Limits::Jobs);
        let mut blocks = Self {
            config,
            by_id: BTreeMap::new(),
            limits,
            refused: BTreeMap::new(),
            refused_changed: false,
            next_id: 0,
        };
        blocks.replan();
        blocks
    }

    /// Plans around the addresses known to be refused, each of which gets a block of its own.
    pub fn replan(&mut self) {
        self.by_id.clear();
        self.refused_changed = false;
        let mut refused: BTreeMap<Span, Vec<u32>> = BTreeMap::new();
        for &tag in self.refused.keys() {
            refused.entry(self.span_of(tag)).or_default().push(tag);
        }
        let holes: Vec<Span> = refused.keys().copied().collect();
        let others =
            self.config.readable_tags().filter(|tag| !self.refused.contains_key(tag)).collect();
        self.add(others, &holes, Standing::Normal, None);
        for tags in refused.into_values() {
            let problem = self.refused.get(&tags[0]).cloned();
            self.add(tags, &[], Standing::Refused, problem);
        }
    }

    /// Whether the search is over and has found something that the plan should be rebuilt around.
    pub fn wants_replan(&self) -> bool {
        self.refused_changed && self.by_id.values().all(|block| block.standing != Standing::Suspect)
    }

    pub fn refused_count(&self) -> usize {
        self.refused.len()
    }

    /// One refused address works again, so the PLC's program has changed: all get a new chance.
    pub fn retry_refused(&mut self) {
        self.refused.clear();
        self.refused_changed = true;
    }

    pub fn retry_interval(&self, block: &PolledBlock) -> Duration {
        let peers = if block.standing == Standing::Refused { self.refused.len() as u32 } else { 0 };
        self.config.demoted_interval.max(block.plan.time * peers * REFUSED_SHARE)
    }

    /// What the last scan read in `span`, if that lies within one tag and is still shown.
    pub fn last_read(&self, span: Span) -> Option<Vec<u8>> {
        let mut blocks = self.by_id.values().filter(|block| block.overlaps(&[span]));
        blocks.find_map(|block| {
            let image = block.image.as_ref()?;
            block.plan.members.iter().find_map(|member| {
                let own = self.span_of(member.tag);
                let skipped = span.offset.checked_sub(own.offset)?;
                let is_within = own.area == span.area && span.end() <= own.end();
                let start = is_within.then(|| (member.at + skipped) as usize)?;
                Some(image.get(start..start + span.len as usize)?.to_vec())
            })
        })
    }

    /// Requests for just the tags that lie in the written memory, and that the PLC does not refuse.
    pub fn plan_read_back(&self, written: &[Span]) -> Vec<Block> {
        let blocks =
            self.by_id.values().filter(|block| block.problem.is_none() && block.overlaps(written));
        let is_written = |&tag: &u32| written.iter().any(|span| span.overlaps(&self.span_of(tag)));
        let holes: BTreeSet<Span> = self.refused.keys().map(|&tag| self.span_of(tag)).collect();
        let holes = Vec::from_iter(holes);
        let planner = Planner::new(&self.config, self.limits);
        if let Some(Limits::Jobs(_)) = self.limits {
            return planner
                .plan(blocks.flat_map(PolledBlock::tags).filter(is_written).collect(), &holes);
        }
        // A range across two blocks may be one that the PLC has refused.
        blocks
            .flat_map(|block| planner.plan(block.tags().filter(is_written).collect(), &holes))
            .collect()
    }

    /// Replaces a block of which parts were refused.
    pub fn split(
        &mut self,
        id: BlockId,
        image: &[u8],
        refusals: &[(Range<usize>, Refusal)],
    ) -> Split {
        let mut split = Split { read: Vec::new(), refused: Vec::new(), first_new: self.next_id };
        let mut refused_tags = vec![Vec::new(); refusals.len()];
        for member in self.by_id.remove(&id).map(|block| block.plan.members).unwrap_or_default() {
            let tag = &self.config.tags[member.tag as usize];
            let bytes = member.at as usize..(member.at + tag.place.span.len) as usize;
            match refusals
                .iter()
                .position(|(range, _)| range.start < bytes.end && bytes.start < range.end)
            {
                Some(index) => refused_tags[index].push(member.tag),
                None => split.read.push((member.tag, tag.decode(&image[bytes]))),
            }
        }
        let holes: BTreeSet<Span> =
            refused_tags.iter().flatten().map(|&tag| self.span_of(tag)).collect();
        let good = split.read.iter().map(|&(tag, _)| tag).collect();
        self.add(good, &Vec::from_iter(holes), Standing::Normal, None);

        for (mut tags, (_, refusal)) in
            refused_tags.into_iter().zip(refusals).filter(|(tags, _)| !tags.is_empty())
        {
            tags.sort_by_key(|&tag| self.span_of(tag));
            let mut spans: Vec<Span> = tags.iter().map(|&tag| self.span_of(tag)).collect();
            spans.dedup();
            if refusal.scope == RefusalScope::Address && spans.len() > 1 {
                let upper = tags.split_off(
                    tags.partition_point(|&tag| self.span_of(tag) < spans[spans.len() / 2]),
                );
                self.add(tags, &[], Standing::Suspect, None);
                self.add(upper, &[], Standing::Suspect, None);
                continue;
            }
            let problem = self.explain(refusal, tags[0]);
            split.refused.extend(tags.iter().map(|&tag| (tag, Err(problem.clone()))));
            let standing = if refusal.scope == RefusalScope::Address {
                Standing::Refused
            } else {
                Standing::Normal
            };
            if standing == Standing::Refused {
                self.refused.extend(tags.iter().map(|&tag| (tag, problem.clone())));
                self.refused_changed = true;
            }
            self.add(tags, &[], standing, Some(problem));
        }
        split
    }

    pub fn explain(&self, refusal: &Refusal, tag: u32) -> Arc<Bad> {
        let address = &self.config.tags[tag as usize].address;
        match refusal.scope {
            RefusalScope::Address => {
                Bad::new(Cause::NoSuchAddress, format!("{address}: {}", refusal.reason))
            }
            RefusalScope::Area => Bad::new(Cause::NoSuchAddress, &refusal.reason),
            RefusalScope::Other => Bad::new(Cause::Refused, &refusal.reason),
        }
    }

    pub fn statuses(&self) -> Vec<BlockStatus> {
        self.by_id.values().map(PolledBlock::status).collect()
    }

    fn span_of(&self, tag: u32) -> Span {
        self.config.tags[tag as usize].place.span
    }

    fn add(
        &mut self,
        tags: Vec<u32>,
        holes: &[Span],
        standing: Standing,
        problem: Option<Arc<Bad>>,
    ) {
        for plan in Planner::new(&self.config, self.limits).plan(tags, holes) {
            let block = PolledBlock {
                range: plan.describe(&self.config).into(),
                plan,
                group: Group::new(),
                standing,
                image: None,
                counters: Counters::default(),
                failures_in_a_row: 0,
                problem: problem.clone(),
                last_read: None,
                period: None,
                retry_at: None,
                failed_at: None,
                max_age: None,
            };
            self.by_id.insert(self.next_id, block);
            self.next_id += 1;
        }
    }
}
