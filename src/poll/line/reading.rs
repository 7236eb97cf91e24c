//! Scans: reading a block, request by request, and acting on what comes back.

use std::ops::Range;
use std::time::Duration;

use super::{Line, Task};
use crate::driver::{Fault, ReadJob, Refusal, RefusalScope, Reply};
use crate::poll::blocks::{BlockId, PolledBlock, Standing};
use crate::poll::schedule::Turn;
use crate::tag::{Bad, Cause, Span};

/// Refused addresses are tried less often once that would take more than a twentieth of the line.
const REFUSED_SHARE: u32 = 20;
/// Beyond this many refused addresses, the log leaves the rest to the tags' own reasons.
const REFUSALS_LOGGED: usize = 20;

/// One read of a block, under way.
pub struct Scan {
    pub station: usize,
    block: BlockId,
    turn: Turn,
    /// How many of the block's requests `image` covers.
    requests_done: usize,
    image: Vec<u8>,
    refusals: Vec<(Range<usize>, Refusal)>,
    is_joined: bool,
    /// A write has made the scan start again; when reads get their turn, it runs to its end.
    was_restarted: bool,
    /// Replies in a row that brought the scan no further.
    setbacks: u32,
    job: ReadJob,
}

impl Scan {
    pub fn is_on_the_wire(&self) -> bool {
        self.job.reference.is_some()
    }

    pub fn is_due(&self) -> bool {
        self.turn == Turn::Due
    }

    fn next_job(&mut self, block: &PolledBlock) {
        let spans = match block.plan.joined.filter(|_| self.is_joined) {
            Some(span) => vec![span],
            None => block.plan.requests[self.requests_done].clone(),
        };
        let known = block
            .image
            .as_ref()
            .map(|image| image[self.image.len()..][..total_len(&spans)].to_vec());
        self.job = ReadJob::new(self.station, spans, known);
    }

    fn refuse(&mut self, len: usize, refusal: Refusal) {
        let range = self.image.len()..self.image.len() + len;
        self.image.resize(range.end, 0);
        self.refusals.push((range, refusal));
    }

    fn take(&mut self, reply: Reply, requests: &[Vec<Span>]) {
        let spans = std::mem::take(&mut self.job.spans);
        let covered = match reply {
            Reply::Spans(results) => {
                for (span, result) in spans.iter().zip(results) {
                    match result {
                        Ok(data) => self.image.extend(data),
                        Err(refusal) => self.refuse(span.len as usize, refusal),
                    }
                }
                if self.is_joined { requests.len() } else { 1 }
            }
            Reply::Refused(refusal) => {
                self.refuse(total_len(&spans), refusal);
                if self.is_joined { requests.len() } else { 1 }
            }
            // The rest is asked for frame by frame, from the last boundary between values.
            Reply::Start(data) if self.is_joined => {
                let mut rest = &data[..];
                let mut take_next = |request: &&Vec<Span>| {
                    rest.split_off(..total_len(request))
                        .map(|bytes| self.image.extend(bytes))
                        .is_some()
                };
                requests.iter().take_while(&mut take_next).count()
            }
            Reply::Start(_) | Reply::LimitsLowered => 0,
        };
        self.requests_done += covered;
        self.setbacks = if covered == 0 { self.setbacks + 1 } else { 0 };
        self.is_joined = false;
    }
}

fn total_len(spans: &[Span]) -> usize {
    spans.iter().map(|span| span.len as usize).sum()
}

impl Line {
    /// Schedules the station's blocks from `first` on.
    pub(super) fn schedule_blocks(&mut self, index: usize, first: BlockId) {
        let (now, station) = (self.now(), &self.stations[index]);
        for (&id, block) in station.blocks.by_id.range(first..) {
            self.schedule.add((index, Task::Block(id)), block.pace(station.config()), now);
            if block.problem.is_some() {
                self.schedule
                    .hold((index, Task::Block(id)), now + self.retry_interval(index, block));
            }
        }
    }

    fn retry_interval(&self, index: usize, block: &PolledBlock) -> Duration {
        let station = &self.stations[index];
        let peers = if block.standing == Standing::Refused {
            station.blocks.refused_count() as u32
        } else {
            0
        };
        station.config().demoted_interval.max(block.plan.time * peers * REFUSED_SHARE)
    }

    fn replan(&mut self, index: usize) {
        self.schedule
            .remove_where(|(station, task)| station == index && matches!(task, Task::Block(_)));
        self.scans.retain(|scan| scan.station != index || scan.is_on_the_wire());
        let blocks = &mut self.stations[index].blocks;
        blocks.limits = self.session.job_limits();
        blocks.replan();
        self.schedule_blocks(index, 0);
    }

    pub(super) fn start_scan(&mut self, station: usize, id: BlockId, turn: Turn) {
        let Some(block) = self.stations[station].blocks.by_id.get(&id) else { return };
        let mut scan = Scan {
            station,
            block: id,
            turn,
            requests_done: 0,
            image: Vec::new(),
            refusals: Vec::new(),
            is_joined: block.plan.joined.is_some()
                && block.failures_in_a_row == 0
                && self.session.allows_split_replies(),
            was_restarted: false,
            setbacks: 0,
            job: ReadJob::new(station, Vec::new(), None),
        };
        scan.next_job(block);
        self.scans.push(scan);
    }

    /// Has the blocks that hold `written` read again, out of turn.
    pub(super) fn read_back(&mut self, index: usize, written: Span) {
        for (&id, block) in &self.stations[index].blocks.by_id {
            if !block.plan.spans().any(|span| span.overlaps(&written)) {
                continue;
            }
            self.schedule.add_extra_turn((index, Task::Block(id)));
            // Half of the value from before the write and half from after would be a value that never was.
            for scan in
                self.scans.iter_mut().filter(|scan| (scan.station, scan.block) == (index, id))
            {
                let (done, to_do) = block.plan.requests.split_at(scan.requests_done);
                if [done, to_do]
                    .iter()
                    .all(|requests| requests.iter().flatten().any(|span| span.overlaps(&written)))
                {
                    (scan.requests_done, scan.image, scan.refusals, scan.was_restarted) =
                        (0, Vec::new(), Vec::new(), true);
                    scan.next_job(block);
                }
            }
        }
    }

    /// Waits for one reply, and acts on it.
    pub(super) async fn advance_scans(&mut self) {
        if self.is_turn_to_read() {
            self.scans.sort_by_key(|scan| (!scan.is_on_the_wire(), !scan.is_due()));
        }
        let only_finish = self.is_wanted_elsewhere() && self.scans.iter().any(Scan::is_on_the_wire);
        let timeout = self.stations[self.scans[0].station].config().timeout;
        let Some(wire) = &mut self.wire else { return self.scans.clear() };

        let (places, mut jobs): (Vec<usize>, Vec<&mut ReadJob>) =
            (self.scans.iter_mut().enumerate())
                .filter(|(_, scan)| !only_finish || scan.is_on_the_wire())
                .map(|(place, scan)| (place, &mut scan.job))
                .unzip();
        let (commands, writes) = (&self.commands, &self.writes);
        let hurry = || !commands.is_empty() || !writes.is_empty();
        let (finished, reply) = self.session.read(wire, &mut jobs, timeout, &hurry).await;

        let scan = self.scans.remove(places[finished]);
        if !scan.was_restarted {
            self.note_turn(&scan);
        }
        let station = &mut self.stations[scan.station];
        station.counters.count(&reply);
        if let Some(block) = station.blocks.by_id.get_mut(&scan.block) {
            block.counters.count(&reply);
        }
        match reply {
            Ok(Reply::LimitsLowered) if station.blocks.limits != self.session.job_limits() => {
                self.replan(scan.station)
            }
            Ok(reply) => self.take_reply(scan, reply),
            Err(fault) => self.take_fault(scan, &fault),
        }
    }

    /// A read-back counts as the reads' turn only if nothing else is waiting.
    fn note_turn(&mut self, scan: &Scan) {
        if scan.is_due() || !self.has_due_work() {
            self.writes_in_a_row = 0;
        }
    }

    fn take_reply(&mut self, mut scan: Scan, reply: Reply) {
        self.note_success();
        let Some(block) = self.stations[scan.station].blocks.by_id.get_mut(&scan.block) else {
            return;
        };
        scan.take(reply, &block.plan.requests);
        if scan.requests_done == block.plan.requests.len() {
            return self.finish_scan(scan);
        }
        match scan.setbacks {
            0 if block.problem.is_none() => block.failures_in_a_row = 0,
            3.. => return self.demote(&scan, "the PLC's replies cannot be told apart"),
            _ => {}
        }
        scan.next_job(block);
        self.scans.push(scan);
    }

    fn take_fault(&mut self, mut scan: Scan, fault: &Fault) {
        let index = scan.station;
        let needs_new_link = matches!(fault, Fault::Link(_)) || self.session.needs_new_connection();
        let station = &mut self.stations[index];
        if !matches!(fault, Fault::Silent { .. })
            && let Some(block) = station.blocks.by_id.get_mut(&scan.block)
        {
            // The count outlives the connection, so that one request that always breaks it cannot stop the others.
            block.failures_in_a_row += 1;
            if block.failures_in_a_row > 1 {
                let reason = format!("{}: {fault}", block.range);
                self.demote(&scan, &reason);
            } else {
                block.counters.retried += 1;
                station.counters.retried += 1;
                if !needs_new_link {
                    scan.is_joined = false;
                    scan.next_job(block);
                    self.scans.push(scan);
                }
            }
        }
        self.react_to(index, fault);
    }

    fn demote(&mut self, scan: &Scan, reason: &str) {
        let station = &mut self.stations[scan.station];
        station.counters.scans_failed += 1;
        let Some(block) = station.blocks.by_id.get_mut(&scan.block) else { return };
        if block.problem.is_none() {
            tracing::warn!("{}: {reason}", station.device.name());
        }
        block.counters.scans_failed += 1;
        self.plant.report(&station.device, block.demote(Bad::new(Cause::NoReply, reason)));
        self.hold(scan);
    }

    fn hold(&mut self, scan: &Scan) {
        if let Some(block) = self.stations[scan.station].blocks.by_id.get(&scan.block) {
            let until = self.now() + self.retry_interval(scan.station, block);
            self.schedule.hold((scan.station, Task::Block(scan.block)), until);
        }
        self.writes_in_a_row = 0;
    }

    fn finish_scan(&mut self, mut scan: Scan) {
        let (index, now) = (scan.station, self.now());
        self.note_turn(&scan);
        let station = &mut self.stations[index];
        let Some(block) = station.blocks.by_id.get_mut(&scan.block) else { return };
        if scan.refusals.is_empty() {
            if block.problem.is_some() {
                tracing::info!("{}: {} is read again", station.device.name(), block.range);
            }
            let readings =
                block.take_image(&station.device.config, std::mem::take(&mut scan.image));
            block.counters.scans += 1;
            station.counters.scans += 1;
            if scan.is_due() {
                block.note_read(now);
            }
            if std::mem::replace(&mut block.standing, Standing::Normal) == Standing::Refused {
                station.blocks.pardon_all();
            }
            self.plant.report(&station.device, readings);
            self.schedule.done((index, Task::Block(scan.block)), now);
        } else {
            self.take_refusals(&scan);
        }
        if self.stations[index].blocks.wants_replan() {
            self.replan(index);
        }
    }

    fn take_refusals(&mut self, scan: &Scan) {
        let station = &mut self.stations[scan.station];
        let Some(block) = station.blocks.by_id.get(&scan.block) else { return };
        let (_, first) = &scan.refusals[0];
        let refused_alike: usize =
            scan.refusals.iter().filter(|(_, no)| no == first).map(|(range, _)| range.len()).sum();
        let has_culprit_to_find =
            first.scope == RefusalScope::Address && block.standing != Standing::Refused;
        if refused_alike == scan.image.len() && !has_culprit_to_find {
            let problem = station.blocks.explain(first, &[block.plan.members[0].tag]);
            let Some(block) = station.blocks.by_id.get_mut(&scan.block) else { return };
            if block.problem.as_ref() != Some(&problem) {
                tracing::warn!("{}: {}: {}", station.device.name(), block.range, problem.reason);
            }
            block.failures_in_a_row = 0;
            if block.standing == Standing::Suspect {
                block.standing = Standing::Normal;
            }
            self.plant.report(&station.device, block.demote(problem));
            return self.hold(scan);
        }

        self.schedule.remove((scan.station, Task::Block(scan.block)));
        let (readings, new_blocks) = station.blocks.split(scan.block, &scan.image, &scan.refusals);
        for block in station.blocks.by_id.range(new_blocks.clone()).map(|(_, block)| block) {
            if let Some(problem) =
                block.problem.as_ref().filter(|_| station.blocks.refused_count() <= REFUSALS_LOGGED)
            {
                let tag = &station.config().tags[block.plan.members[0].tag as usize].name;
                tracing::warn!("{}: cannot read {tag}: {}", station.device.name(), problem.reason);
            }
        }
        self.plant.report(&station.device, readings);
        self.schedule_blocks(scan.station, new_blocks.start);
    }
}
