//! One S7 connection: set-up, pipelined reads, writes and status lists.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::iso::{self, Packet};
use super::pdu::{self, Pdu};
use super::{Cpu, status_list};
use crate::driver::{
    BitWrites, Fault, Identity, Limits, Mode, ReadJob, Reply, Session, Write, WriteFault,
    WriteLimits, WriteTerms,
};
use crate::tag::Span;
use crate::transport::{LinkError, Wire};

const SMALLEST_PDU: u16 = 112;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    New,
    Ready,
    /// A job may still be pending in the CPU, or the byte stream has lost its framing.
    Spoiled,
}

pub struct S7Session {
    cpu: Cpu,
    state: State,
    pdu: u16,
    jobs: u16,
    last_reference: u16,
}

impl S7Session {
    pub(super) fn new(cpu: Cpu) -> Self {
        Self { pdu: cpu.planned_pdu(), cpu, state: State::New, jobs: 1, last_reference: 0 }
    }

    fn next_reference(&mut self) -> u16 {
        self.last_reference = self.last_reference.wrapping_add(1);
        self.last_reference
    }

    fn spoil_on_fault<T>(&mut self, result: Result<T, Fault>) -> Result<T, Fault> {
        result.inspect_err(|_| self.state = State::Spoiled)
    }

    async fn set_up(&mut self, wire: &mut Wire, timeout: Duration) -> Result<(), Fault> {
        wire.send(&iso::connection_request(self.cpu.local_tsap, self.cpu.remote_tsap)).await?;
        match next_packet(wire, Instant::now() + timeout).await {
            Ok(Packet::Confirm) => {}
            Ok(_) | Err(Fault::Link(_)) => {
                let [kind, place] = self.cpu.remote_tsap.to_be_bytes();
                return Err(Fault::Link(LinkError(format!(
                    "the PLC refuses the connection to TSAP {kind:02X}.{place:02X} (rack {}, slot {}); check these, \
                     and that it has a free connection",
                    place >> 5,
                    place & 0x1F
                ))));
            }
            Err(fault) => return Err(fault),
        }
        let max_jobs = self.cpu.max_jobs;
        let reply = self
            .exchange(wire, |reference| pdu::setup(reference, max_jobs, pdu::LARGEST_PDU), timeout)
            .await?;
        if let Some(refusal) = reply.refusal() {
            return Err(Fault::Link(LinkError(refusal.reason)));
        }
        let (jobs, pdu) =
            reply.granted().filter(|&(_, pdu)| pdu >= SMALLEST_PDU).ok_or_else(malformed)?;
        (self.jobs, self.pdu) = (jobs.clamp(1, max_jobs), pdu.min(pdu::LARGEST_PDU));
        self.state = State::Ready;
        Ok(())
    }

    async fn exchange(
        &mut self,
        wire: &mut Wire,
        job: impl FnOnce(u16) -> Vec<u8>,
        timeout: Duration,
    ) -> Result<Pdu, Fault> {
        let reference = self.next_reference();
        let reply = async {
            wire.send(&iso::data(&job(reference))).await?;
            let deadline = Instant::now() + timeout;
            loop {
                let reply = next_pdu(wire, deadline).await?;
                if reply.reference == reference {
                    return Ok(reply);
                }
            }
        };
        let reply = reply.await;
        self.spoil_on_fault(reply)
    }

    async fn send_waiting(
        &mut self,
        wire: &mut Wire,
        jobs: &mut [&mut ReadJob],
    ) -> Result<(), Fault> {
        let mut requests = Vec::new();
        for job in jobs.iter_mut().filter(|job| job.reference.is_none()) {
            let reference = *job.reference.insert(self.next_reference());
            requests.extend(iso::data(&pdu::read(reference, &job.spans)));
        }
        if !requests.is_empty() {
            wire.send(&requests).await?;
        }
        Ok(())
    }

    /// Sends the jobs that are not on the wire yet, and waits for the reply to any of them.
    async fn next_reply(
        &mut self,
        wire: &mut Wire,
        jobs: &mut [&mut ReadJob],
        timeout: Duration,
    ) -> Result<(usize, Pdu), Fault> {
        let mut deadline = None;
        loop {
            // Replies that have arrived go first, so that their successors leave in one write.
            let owes_reply = jobs.iter().any(|job| job.reference.is_some());
            if !(owes_reply && iso::has_packet(&wire.received)) {
                self.send_waiting(wire, jobs).await?;
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + timeout);
            let reply = next_pdu(wire, deadline).await?;
            if let Some(index) = jobs.iter().position(|job| job.reference == Some(reply.reference))
            {
                // Later jobs being answered must not keep a lost one waiting for ever.
                let oldest = jobs
                    .iter()
                    .filter_map(|job| job.reference)
                    .map(|sent| reply.reference.wrapping_sub(sent) as i16);
                return if oldest.max() > Some(4 * self.jobs as i16) {
                    Err(Fault::Timeout)
                } else {
                    Ok((index, reply))
                };
            }
        }
    }

    fn read_reply(&mut self, job: &ReadJob, reply: &Pdu) -> Result<Reply, Fault> {
        if let Some(refusal) = reply.refusal() {
            return Ok(Reply::Refused(refusal));
        }
        let items = reply
            .read_items()
            .filter(|items| (1..=job.spans.len()).contains(&items.len()))
            .ok_or_else(malformed)?;
        if items
            .iter()
            .zip(&job.spans)
            .any(|(item, span)| item.as_ref().is_ok_and(|data| data.len() != span.len as usize))
        {
            return Err(malformed());
        }
        if items.len() < job.spans.len() {
            self.cpu.max_items = Some(items.len() as u32);
            return Ok(Reply::LimitsLowered);
        }
        Ok(Reply::Spans(items))
    }

    async fn status_list(
        &mut self,
        wire: &mut Wire,
        list: u16,
        timeout: Duration,
    ) -> Result<Option<Pdu>, Fault> {
        if self.cpu.model.status_lists == Some(false) {
            return Ok(None);
        }
        self.exchange(wire, |reference| status_list::request(reference, list), timeout)
            .await
            .map(Some)
    }
}

fn malformed() -> Fault {
    Fault::damaged("the reply is not valid S7; check that the address is that of an S7 CPU")
}

async fn next_packet(wire: &mut Wire, deadline: Instant) -> Result<Packet, Fault> {
    loop {
        match iso::take_packet(&mut wire.received).map_err(|_| malformed())? {
            Some(packet) => return Ok(packet),
            None if wire.receive_until(deadline).await? => {}
            None => return Err(Fault::Timeout),
        }
    }
}

async fn next_pdu(wire: &mut Wire, deadline: Instant) -> Result<Pdu, Fault> {
    let mut whole = Vec::new();
    loop {
        let Packet::Data { payload, is_last } = next_packet(wire, deadline).await? else {
            return Err(Fault::Link(LinkError("the PLC ended the connection".into())));
        };
        whole.extend(payload);
        if whole.len() > 2 * usize::from(pdu::LARGEST_PDU) {
            return Err(malformed());
        }
        if is_last && !whole.is_empty() {
            return Pdu::parse(&whole).ok_or_else(malformed);
        }
    }
}

#[async_trait]
impl Session for S7Session {
    fn start_over(&mut self) {
        self.state = State::New;
    }

    async fn greet(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
        _: bool,
    ) -> Result<(), Fault> {
        if self.state == State::Ready {
            return Ok(());
        }
        let set_up = self.set_up(wire, timeout).await;
        self.spoil_on_fault(set_up)
    }

    async fn read(
        &mut self,
        wire: &mut Wire,
        jobs: &mut [&mut ReadJob],
        timeout: Duration,
        _: &(dyn Fn() -> bool + Sync),
    ) -> (usize, Result<Reply, Fault>) {
        let (index, reply) = match self.next_reply(wire, jobs, timeout).await {
            Ok((index, reply)) => (index, self.read_reply(jobs[index], &reply)),
            Err(fault) => (0, Err(fault)),
        };
        (index, self.spoil_on_fault(reply))
    }

    fn write_limits(&self, _: usize, _: Span) -> WriteLimits {
        WriteLimits {
            max_bytes: u32::from(self.pdu) - pdu::WRITE_OVERHEAD,
            bits: BitWrites::Single,
        }
    }

    async fn write(
        &mut self,
        wire: &mut Wire,
        _: usize,
        write: &Write,
        terms: &mut WriteTerms,
    ) -> Result<(), WriteFault> {
        terms.check_deadline()?;
        let reply =
            self.exchange(wire, |reference| pdu::write(reference, write), terms.timeout).await;
        let reply = reply.map_err(WriteFault::Unknown)?;
        let result = match (reply.refusal(), reply.write_results().as_deref()) {
            (Some(refusal), _) => Err(refusal),
            (None, Some([result])) => result.clone(),
            _ => return self.spoil_on_fault(Err(malformed())).map_err(WriteFault::Unknown),
        };
        result.map_err(|refusal| WriteFault::Refused(refusal.reason))
    }

    async fn identity(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
    ) -> Result<Option<Identity>, Fault> {
        let list = self.status_list(wire, status_list::MODULE_IDENTITY, timeout).await?;
        let text = list.as_ref().and_then(status_list::identity);
        Ok(text.map(|text| Identity { text, has_other_map: false }))
    }

    async fn mode(
        &mut self,
        wire: &mut Wire,
        _: usize,
        timeout: Duration,
    ) -> Result<Option<Mode>, Fault> {
        Ok(self
            .status_list(wire, status_list::OPERATING_MODE, timeout)
            .await?
            .as_ref()
            .and_then(status_list::mode))
    }

    fn jobs_in_flight(&self) -> usize {
        self.jobs.into()
    }

    fn limits(&self, _: usize) -> Option<Limits> {
        Some(Limits::Jobs(self.cpu.limits_at(self.pdu)))
    }

    fn needs_new_connection(&self) -> bool {
        self.state == State::Spoiled
    }
}
