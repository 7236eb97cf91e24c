//! Puts a simulated PLC on a byte stream, with the timing and the faults of a real line.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::{Core, Medium, Peer, Simulator, faults};
use crate::transport::datagrams::{self, Datagrams};

const MAX_INPUT: usize = 8192;
const MAX_WAITING_OUTPUT: usize = 4096;
const MAX_CONNECTIONS: usize = 32;
const USUAL_LATENESS: Duration = Duration::from_millis(1500);
const RESTART_TIME: Duration = Duration::from_millis(1500);

enum Output {
    Bytes(Vec<u8>),
    HangUp,
}

struct Connection {
    peer: Peer,
    generation: u64,
    /// In the order of their times.
    outputs: VecDeque<(Instant, Output)>,
    /// When the last character in each direction will have passed.
    request_end: Instant,
    reply_end: Instant,
    deaf_until: Instant,
    jobs_due: Vec<Instant>,
    requests: u32,
    has_datagrams: bool,
}

impl Connection {
    fn send_at(&mut self, time: Instant, output: Output) {
        let output = match output {
            Output::Bytes(bytes) if self.has_datagrams => {
                Output::Bytes(datagrams::with_length(&bytes))
            }
            output => output,
        };
        if self.outputs.len() < MAX_WAITING_OUTPUT {
            self.outputs
                .insert(self.outputs.partition_point(|(other, _)| *other <= time), (time, output));
        }
    }

    fn handle(&mut self, core: &mut Core, request: Vec<u8>) {
        let mut random = core.random.fork();
        let mut dice = random.fork();
        let mut fault_count = 0;
        let happens = |chance: f64| {
            let has_happened = dice.f64() < chance;
            fault_count += u64::from(has_happened);
            has_happened
        };
        self.answer(core, request, random, happens);
        core.fault_count += fault_count;
    }

    fn answer(
        &mut self,
        core: &mut Core,
        mut request: Vec<u8>,
        mut random: fastrand::Rng,
        mut happens: impl FnMut(f64) -> bool,
    ) {
        let (faults, now, is_serial) = (core.faults, Instant::now(), core.serial().is_some());
        let character = core
            .serial()
            .filter(|_| core.baud.is_some())
            .map_or(Duration::ZERO, |serial| serial.character_time());
        self.request_end = self.request_end.max(now) + character * request.len() as u32;
        if faults.echo && (is_serial || self.generation == core.generation) {
            self.send_at(self.request_end, Output::Bytes(request.clone()));
        }
        if happens(faults.freeze) {
            core.generation += 1;
        }
        if happens(faults.restart) {
            core.restart();
            self.deaf_until = now + RESTART_TIME;
            if !is_serial {
                self.send_at(now, Output::HangUp);
            }
        }
        self.requests = self.requests.saturating_add(1);
        let is_one_too_many = core.quirks.hang_up_after.is_some_and(|most| self.requests > most);
        let is_hit = |text: &mut Option<String>, request: &[u8]| {
            text.take_if(|text| faults::holds(request, text)).is_some()
        };
        if happens(faults.disconnect)
            || is_one_too_many
            || is_hit(&mut core.quirks.hang_up_before, &request)
        {
            return self.send_at(now, Output::HangUp);
        }
        if core.is_silent
            || self.generation != core.generation
            || now < self.deaf_until
            || core.quirks.ignored.iter().any(|text| faults::holds(&request, text))
            || happens(faults.drop / 2.0)
        {
            return;
        }
        if let Some((text, time)) = &core.quirks.deaf_after
            && faults::holds(&request, text)
        {
            self.deaf_until = now + *time;
        }
        if is_serial && happens(faults.damage / 2.0) {
            faults::damage(&mut request, core.plc.medium(), &mut random);
        }

        self.jobs_due.retain(|due| *due > now);
        self.peer.jobs_waiting = self.jobs_due.len();
        let mut response = core.plc.respond(&request, &mut self.peer);
        core.requests += 1;
        core.writes += u64::from(response.changed_memory);
        if let (Some((baud, _)), Some(new)) = (&mut core.baud, response.new_baud) {
            *baud = new;
        }
        if response.hang_up || is_hit(&mut core.quirks.hang_up_unanswered, &request) {
            return self.send_at(now, Output::HangUp);
        }
        let is_lost = is_hit(&mut core.quirks.reply_lost, &request);
        if response.reply.is_empty() || is_lost || happens(faults.drop / 2.0) {
            return;
        }

        let mut start = self.reply_end.max(self.request_end + core.latency);
        if !response.delay.is_zero() {
            return self.send_at(start + response.delay, Output::Bytes(response.reply));
        }
        if happens(faults.late) {
            start += faults.late_by.unwrap_or(USUAL_LATENESS);
        }
        let mut frames = Vec::new();
        frames.extend(happens(faults.unasked).then(|| core.plc.unasked_frame()));
        frames.extend(happens(faults.noise).then(|| faults::noise(&mut random)));
        let copy = happens(faults.double).then(|| response.reply.clone());
        if happens(if is_serial { faults.damage / 2.0 } else { faults.damage }) {
            faults::damage(&mut response.reply, core.plc.medium(), &mut random);
        }
        let is_cut = happens(faults.cut);
        if is_cut {
            // A damaged datagram is empty by now.
            response.reply.truncate(random.usize(..response.reply.len().max(1)));
        }
        frames.push(response.reply);
        for frame in frames {
            let step =
                if happens(faults.drip) && !self.has_datagrams { 1 } else { frame.len().max(1) };
            for piece in frame.chunks(step) {
                start += (character * piece.len() as u32)
                    .max(Duration::from_micros(if step == 1 { 200 } else { 0 }));
                self.send_at(start, Output::Bytes(piece.to_vec()));
            }
        }
        self.jobs_due.push(start);
        if is_cut && !is_serial && !self.has_datagrams {
            // TCP never goes on after a gap.
            self.send_at(start, Output::HangUp);
        } else if let Some(copy) = copy {
            // The copy may come before the next request, or well after it.
            start += character * copy.len() as u32
                + Duration::from_millis(random.u64(0..3) * random.u64(0..20));
            self.send_at(start, Output::Bytes(copy));
        }
        if !self.has_datagrams {
            self.reply_end = start;
        }
    }
}

impl Simulator {
    /// Returns when either side hangs up. `peer_baud` is the rate that the other end has set, where that is known.
    pub async fn serve(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        peer_baud: impl Fn() -> Option<u32>,
    ) {
        let now = Instant::now();
        let has_datagrams = self.takes_datagrams();
        let mut connection = Connection {
            peer: Peer::default(),
            generation: self.0.lock().generation,
            outputs: VecDeque::new(),
            request_end: now,
            reply_end: now,
            deaf_until: now,
            jobs_due: Vec::new(),
            requests: 0,
            has_datagrams,
        };
        let mut input = Vec::with_capacity(MAX_INPUT);
        loop {
            while let Some((_, output)) =
                connection.outputs.pop_front_if(|(time, _)| *time <= Instant::now())
            {
                let Output::Bytes(bytes) = output else { return };
                if stream.write_all(&bytes).await.is_err() {
                    return;
                }
            }
            let next_output = connection.outputs.front().map(|(time, _)| *time);
            let idle_until = self.0.lock().quirks.idle_limit.map(|limit| Instant::now() + limit);
            tokio::select! {
                biased;
                () = sleep_until(next_output.unwrap_or(now)), if next_output.is_some() => continue,
                () = sleep_until(idle_until.unwrap_or(now)), if idle_until.is_some() => return,
                read = stream.read_buf(&mut input) => if !read.is_ok_and(|count| count > 0) { return },
            }
            let core = &mut *self.0.lock();
            // At another baud rate, every character has a framing error.
            if core.baud.zip(peer_baud()).is_some_and(|((own, _), other)| own != other)
                || input.len() >= MAX_INPUT
            {
                input.clear();
            }
            while let Some(request) = match core.plc.medium() {
                Medium::Datagrams => datagrams::take(&mut input),
                _ => core.plc.request_len(&input).map(|len| input.drain(..len).collect()),
            } {
                connection.handle(core, request);
            }
        }
    }

    pub async fn listen(self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let (mut stream, _) = crate::transport::accept(&listener).await;
            while connections.try_join_next().is_some() {}
            if connections.len() < MAX_CONNECTIONS {
                let simulator = self.clone();
                connections.spawn(async move { simulator.serve(&mut stream, || None).await });
            }
        }
    }

    pub async fn serve_datagrams(self, socket: UdpSocket) {
        let mut datagrams = Datagrams::serving(socket);
        loop {
            self.serve(&mut datagrams, || None).await;
        }
    }

    #[cfg(unix)]
    pub async fn serve_pty(self, mut pty: crate::transport::pty::Pty) -> std::io::Result<()> {
        let observer = pty.observer()?;
        loop {
            self.serve(&mut pty, || observer.baud_and_stop_bits().map(|(baud, _)| baud)).await;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
