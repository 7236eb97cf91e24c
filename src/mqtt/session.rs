//! Runs one connection: feeds the link from the log and the format, and moves its bytes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::client::Memory;
use super::commands::{Commands, Results};
use super::delivery::Progress;
use super::dial::Stream;
use super::ending::Ending;
use super::feed::Feed;
use super::format::{Format, Readiness};
use super::link::{Link, News};
use super::login::{self, Connection};
use super::outbox::Mark;
use super::{Context, json, sparkplug};
use crate::config::MqttFormat;
use crate::tls;

/// How long a stopping gateway goes on sending. What is left stays in the log for the next start.
const DRAIN_TIME: Duration = Duration::from_secs(2);
const WAITING_RECHECK: Duration = Duration::from_millis(100);
/// A scan of many short reads would otherwise cost a wake-up, a write and an acknowledgement for each.
const GATHERING_TIME: Duration = Duration::from_millis(8);
const READ_SIZE: usize = 16 << 10;
/// A broker that sends but does not read must not make our acknowledgements pile up.
const MAX_UNWRITTEN: usize = 8 << 20;

pub enum Outcome {
    Stopped,
    Lost { ending: Ending, should_retry_at_once: bool },
}

struct Wire {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    input: BytesMut,
    needs_flush: bool,
    /// A write has failed. What can still be read says more about the reason.
    is_half_closed: bool,
}

impl Wire {
    /// Writes `output` until there is something new in `input`. Cancel-safe.
    async fn exchange(&mut self, output: &mut BytesMut) -> Result<(), Ending> {
        loop {
            self.input.reserve(READ_SIZE);
            let has_output = !self.is_half_closed && (self.needs_flush || !output.is_empty());
            let may_read = self.is_half_closed || output.len() < MAX_UNWRITTEN;
            tokio::select! {
                biased;
                written = write(&mut self.writer, output), if has_output => match written {
                    Ok(is_flushed) => self.needs_flush = !is_flushed,
                    Err(_) => self.is_half_closed = true,
                },
                read = self.reader.read_buf(&mut self.input), if may_read => return match read {
                    Ok(0) => Err(Ending::Broken("the broker closed the connection".into())),
                    Ok(_) => Ok(()),
                    Err(error) => Err(Ending::Broken(tls::explain(&error))),
                },
            }
        }
    }
}

/// Returns whether everything has left.
async fn write(writer: &mut WriteHalf<Box<dyn Stream>>, output: &mut BytesMut) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| true);
    }
    match writer.write_buf(output).await? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        _ => Ok(false),
    }
}

struct Session<'a> {
    context: &'a Arc<Context>,
    memory: &'a mut Memory,
    results: &'a mut Results,
    link: Link,
    feed: Feed,
    format: Box<dyn Format>,
    commands: Commands,
}

pub async fn run(
    Connection { stream, input, agreement, will }: Connection,
    context: &Arc<Context>,
    memory: &mut Memory,
    results: &mut Results,
    stop: &CancellationToken,
) -> Outcome {
    let now = Instant::now();
    let config = &context.config;
    let is_sparkplug = config.format == MqttFormat::Sparkplug;
    let filters =
        if is_sparkplug { sparkplug::subscriptions(config) } else { json::subscriptions(config) };
    let link = Link::new(config, &agreement, filters, memory.lessons.clone(), now);
    let history = context.plant.history.clone();
    let feed = Feed::new(history, memory.delivered, config.live_first && !is_sparkplug);
    let format: Box<dyn Format> = match is_sparkplug {
        true => Box::new(sparkplug::EdgeNode::new(context.clone(), &feed, now)),
        false => Box::new(json::Topics::new(context.clone(), &feed, &link.outbox, now)),
    };
    let commands = Commands::new(context.clone(), agreement.version, now);
    results.start_over();
    let (reader, writer) = tokio::io::split(stream);
    let mut wire = Wire { reader, writer, input, needs_flush: false, is_half_closed: false };
    let mut session = Session { context, memory, results, link, feed, format, commands };

    let served = session.serve(&mut wire, stop).await;
    session.take_progress(Instant::now());
    session.commands.refuse_held(session.results);
    let Session { mut link, feed, .. } = session;
    if served.as_ref().err().is_none_or(Ending::is_our_choice) {
        link.say_goodbye(will, is_sparkplug);
        login::finish(&mut wire.reader.unsplit(wire.writer), &link.output).await;
    }
    let Err(ending) = served else { return Outcome::Stopped };
    let (ending, should_retry_at_once) = link.learn_from(ending, Instant::now());
    memory.lessons = link.delivery.lessons;
    memory.delivered = feed.delivered();
    Outcome::Lost { ending, should_retry_at_once }
}

impl Session<'_> {
    /// Returns Ok once stopped.
    async fn serve(&mut self, wire: &mut Wire, stop: &CancellationToken) -> Result<(), Ending> {
        let plant = self.context.plant.clone();
        let mut devices = plant.watch_devices();
        let mut stop_at = None;
        let mut gathers_until = Instant::now();
        self.receive(&mut wire.input)?;
        loop {
            let readiness = self.fill().await?;
            let now = Instant::now();
            self.link.send(now)?;
            let has_progress = self.take_progress(now);
            let is_busy = readiness == Readiness::Busy;
            let is_done = !is_busy && self.link.is_idle() && !self.owes_results();
            if stop_at.is_some_and(|time| is_done || now >= time) {
                return Ok(());
            }
            let recheck = (readiness == Readiness::Waiting).then(|| now + WAITING_RECHECK);
            let times = [recheck, stop_at, self.format.deadline(), self.results.deadline()];
            let future_times = times.into_iter().flatten().filter(|&time| time > now);
            let deadline = future_times.fold(self.link.deadline(now), Instant::min);
            let can_go_on = has_progress || is_busy && self.link.outbox.wants_more();
            tokio::select! {
                biased;
                () = stop.cancelled(), if stop_at.is_none() => stop_at = Some(now + DRAIN_TIME),
                exchanged = wire.exchange(&mut self.link.output) => {
                    exchanged?;
                    self.receive(&mut wire.input)?;
                }
                () = self.results.next_outcome(&plant.history) => {}
                Ok(()) = devices.changed() => {}
                () = tokio::task::yield_now(), if can_go_on => {}
                () = plant.history.appended(), if readiness == Readiness::Ready => {}
                () = sleep_until(deadline) => {}
            }
            if readiness == Readiness::Ready && !can_go_on && self.feed.is_live_due() {
                if Instant::now() < gathers_until {
                    sleep_until(gathers_until).await;
                }
                gathers_until = Instant::now() + GATHERING_TIME;
            }
        }
    }

    fn owes_results(&self) -> bool {
        self.commands.holds_any() || self.format.may_send_results() && !self.results.is_empty()
    }

    /// Puts the next stretch of work into the outbox. `Ready` means that there is none.
    async fn fill(&mut self) -> Result<Readiness, Ending> {
        let now = Instant::now();
        if self.context.config.allow_writes {
            // A command's age is known only to within one ping.
            self.link.ping_at_least_every(self.context.plant.write_timeout().mul_f64(0.4));
        }
        let out = &mut self.link.outbox;
        self.format.update(out, &mut self.feed, now)?;
        if self.format.may_send_results() {
            self.results.send(out, self.feed.live_delivered(), now);
        }
        if !out.wants_more() {
            return Ok(Readiness::Busy);
        }
        let readiness = self.format.prepare(out, &mut self.feed, now);
        if readiness != Readiness::Ready || !self.feed.is_live_due() && !self.feed.is_replay_due() {
            return Ok(readiness);
        }
        let Some(batch) = self.feed.read().await else { return Ok(Readiness::Waiting) };
        self.format.begin_records();
        for (place, record) in &batch.records {
            out.begin_record(batch.lane, *place);
            self.format.record(out, batch.lane, record);
            out.end_record(batch.lane, record.position + 1);
        }
        out.end_record(batch.lane, batch.end);
        Ok(if batch.records.is_empty() { Readiness::Waiting } else { Readiness::Busy })
    }

    fn receive(&mut self, input: &mut BytesMut) -> Result<(), Ending> {
        let now = Instant::now();
        let mut news = Vec::new();
        // Commands that came before the end still get their results.
        let received = self.link.receive(input, now, &mut news);
        for news in news {
            match news {
                News::Message(arrival) => {
                    let writes = self.format.receive(&arrival.message)?;
                    self.commands.take(arrival, writes, self.results, now);
                }
                News::Resubscribed => self.commands.release_checked(self.results),
            }
        }
        if self.commands.begin_check() {
            self.link.resubscribe(self.context.config.resubscribe_afresh);
        }
        self.take_progress(now);
        received
    }

    /// Returns whether there was any.
    fn take_progress(&mut self, now: Instant) -> bool {
        let progress = self.link.delivery.take_progress();
        let has_progress = !progress.is_empty();
        let mut left_out = 0;
        for step in progress {
            match step {
                Progress::Reached(mark) => {
                    if let Mark::Log(lane, place) = mark {
                        self.feed.note_delivered(lane, place);
                    }
                    self.format.note_reached(mark, now);
                }
                Progress::Lost(loss) => {
                    left_out += 1;
                    self.memory.losses.record(&self.context.plant.history, loss);
                }
                Progress::ResultSettled(number) => self.results.forget(number),
            }
        }
        let mut status = self.context.shared.status.lock();
        status.left_out += left_out;
        status.slowed_to = self.link.delivery.lessons.pace.slowed_to().map(f64::round);
        has_progress
    }
}
