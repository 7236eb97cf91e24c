//! One device's blocks while it is polled: their last images, and the search for refused addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::plan::{Block, Planner};
use super::schedule::Pace;
use crate::config::DeviceConfig;
use crate::driver::{JobLimits, Refusal, RefusalScope};
use crate::plant::{BlockStatus, Counters};
use crate::tag::{Bad, Cause, Reading, Span};

pub type BlockId = u32;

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
    pub standing: Standing,
    /// Set only while every tag's reported value comes from it.
    pub image: Option<Vec<u8>>,
    pub counters: Counters,
    pub failures_in_a_row: u32,
    /// Why the block is demoted.
    pub problem: Option<Arc<Bad>>,
    last_read: Option<Duration>,
    period: Option<Duration>,
}

impl PolledBlock {
    pub fn pace(&self, config: &DeviceConfig) -> Pace {
        Pace { scan: self.plan.scan, cycle: config.cycle, cost: self.plan.time }
    }

    /// Its tags have gone bad, so the next read must report all of them again.
    pub fn forget(&mut self) {
        (self.image, self.last_read, self.period) = (None, None, None);
    }

    pub fn demote(&mut self, problem: Arc<Bad>) -> Vec<(u32, Reading)> {
        self.forget();
        let readings =
            self.plan.members.iter().map(|member| (member.tag, Err(problem.clone()))).collect();
        self.problem = Some(problem);
        readings
    }

    pub fn note_read(&mut self, now: Duration) {
        if let Some(interval) = self.last_read.replace(now).map(|last| now - last) {
            self.period = Some(self.period.map_or(interval, |period| (period * 3 + interval) / 4));
        }
    }

    /// Decodes the tags whose bytes have changed. An unchanged block costs one comparison.
    pub fn take_image(&mut self, config: &DeviceConfig, image: Vec<u8>) -> Vec<(u32, Reading)> {
        let mut readings = Vec::new();
        if self.image.as_ref() != Some(&image) {
            for member in &self.plan.members {
                let tag = &config.tags[member.tag as usize];
                let range = member.at as usize..(member.at + tag.place.span.len) as usize;
                if self.image.as_ref().is_none_or(|old| old[range.clone()] != image[range.clone()])
                {
                    readings.push((member.tag, tag.decode(&image[range])));
                }
            }
        }
        (self.image, self.problem, self.failures_in_a_row) = (Some(image), None, 0);
        readings
    }

    fn status(&self) -> BlockStatus {
        BlockStatus {
            range: self.range.clone(),
            scan: self.plan.scan.to_string(),
            tags: self.plan.members.len(),
            demoted: self.problem.as_ref().map(|problem| problem.reason.clone()),
            period_ms: self.period.map(|period| period.as_secs_f64() * 1000.0),
            counters: self.counters,
        }
    }
}

pub struct Blocks {
    config: Arc<DeviceConfig>,
    pub by_id: BTreeMap<BlockId, PolledBlock>,
    pub limits: Option<JobLimits>,
    refused: BTreeMap<u32, Arc<Bad>>,
    refused_changed: bool,
    next_id: BlockId,
}

impl Blocks {
    pub fn new(config: Arc<DeviceConfig>) -> Self {
        let limits = config.driver.job_limits();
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
    pub fn pardon_all(&mut self) {
        self.refused.clear();
        self.refused_changed = true;
    }

    /// Replaces a block of which parts were refused. Returns the readings to report and the new blocks.
    pub fn split(
        &mut self,
        id: BlockId,
        image: &[u8],
        refusals: &[(Range<usize>, Refusal)],
    ) -> (Vec<(u32, Reading)>, Range<BlockId>) {
        let first_new = self.next_id;
        let (mut readings, mut good) = (Vec::new(), Vec::new());
        let mut refused_tags = vec![Vec::new(); refusals.len()];
        for member in self.by_id.remove(&id).map(|block| block.plan.members).unwrap_or_default() {
            let tag = &self.config.tags[member.tag as usize];
            let bytes = member.at as usize..(member.at + tag.place.span.len) as usize;
            match refusals
                .iter()
                .position(|(range, _)| range.start < bytes.end && bytes.start < range.end)
            {
                Some(index) => refused_tags[index].push(member.tag),
                None => {
                    readings.push((member.tag, tag.decode(&image[bytes])));
                    good.push(member.tag);
                }
            }
        }
        let holes: BTreeSet<Span> =
            refused_tags.iter().flatten().map(|&tag| self.span_of(tag)).collect();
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
            let problem = self.explain(refusal, &tags);
            readings.extend(tags.iter().map(|&tag| (tag, Err(problem.clone()))));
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
        (readings, first_new..self.next_id)
    }

    pub fn explain(&self, refusal: &Refusal, tags: &[u32]) -> Arc<Bad> {
        let address = &self.config.tags[tags[0] as usize].address;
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
                standing,
                image: None,
                counters: Counters::default(),
                failures_in_a_row: 0,
                problem: problem.clone(),
                last_read: None,
                period: None,
            };
            self.by_id.insert(self.next_id, block);
            self.next_id += 1;
        }
    }
}
