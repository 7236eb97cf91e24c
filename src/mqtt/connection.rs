//! One connection to the broker: flow control, acknowledgements, and noticing that the link has gone dark.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use super::packets::{self, BrokerLimits, Codec, Incoming, Message, Received};
use crate::config::{MqttConfig, MqttVersion};
use crate::history::Position;
use crate::{tls, transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_IN_FLIGHT: u16 = 1000;
/// Unacknowledged bytes. The window shrinks on a slow link, where a long queue would hold up everything else.
const WINDOW_BYTES: (usize, usize) = (4 << 10, 1 << 20);
const GOOD_ROUND_TRIP: Duration = Duration::from_millis(1500);
/// A large packet gets the time that it takes at this rate, on top of the keep-alive.
const SLOWEST_BYTES_PER_SECOND: f64 = 1000.0;
const MAX_URGENT: usize = 4096;
/// A packet's bytes beside its topic and payload.
pub const PACKET_OVERHEAD: usize = 12;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Comes back once the broker has acknowledged everything that was queued before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checkpoint {
    Live(Position),
    Replay(Position),
    /// The broker has sent its retained messages again.
    Resubscribed,
}

pub enum Outgoing {
    /// The flag says whether the broker's refusal would lose data.
    Message(Message, bool),
    Subscribe(Vec<(String, u8)>),
    Unsubscribe(Vec<(String, u8)>),
    Checkpoint(Checkpoint),
}

#[derive(Default)]
pub struct Outbox {
    pub ordered: VecDeque<Outgoing>,
    urgent: VecDeque<Outgoing>,
    pub max_packet_size: usize,
}

impl Outbox {
    pub fn push(&mut self, message: Message) {
        self.ordered.push_back(Outgoing::Message(message, true));
    }

    /// For messages that can wait. Half of the room is left for those that cannot.
    pub fn has_spare_urgent_room(&self) -> bool {
        self.urgent.len() < MAX_URGENT / 2
    }

    /// Overtakes the backlog. Messages are dropped if the broker lets too many of them wait.
    pub fn push_urgent(&mut self, outgoing: Outgoing) {
        if self.urgent.len() < MAX_URGENT || !matches!(outgoing, Outgoing::Message(..)) {
            self.urgent.push_back(outgoing);
        }
    }
}

#[derive(PartialEq)]
enum Awaited {
    Ack {
        id: u16,
        is_data: bool,
    },
    Pong,
    /// A packet without an answer of its own. The answer to any later one shows that the broker has read it.
    LaterAnswer,
    Nothing,
    Checkpoint(Checkpoint),
}

struct Sent {
    awaited: Awaited,
    at: Instant,
    bytes: usize,
}

pub enum Happening {
    /// With the earliest time at which the broker can have received it.
    Message(Received, Instant),
    Reached(Checkpoint),
    TooLarge(String),
}

pub enum ConnectError {
    /// How a broker without version 5 behaves.
    MaybeTooNew(String),
    Other(String),
}

pub struct Connection {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    codec: Codec,
    input: BytesMut,
    output: BytesMut,
    needs_flush: bool,
    pub outbox: Outbox,
    limits: BrokerLimits,
    sent: VecDeque<Sent>,
    in_flight: u16,
    bytes_in_flight: usize,
    window: usize,
    last_id: u16,
    keep_alive: Duration,
    ping_interval: Duration,
    last_heard: Instant,
    /// When we sent the last packet that has been answered. The broker sends in order, so whatever arrives
    /// after that answer reached the broker later than this: a bound on a command's age that needs no shared clock.
    answered_up_to: Instant,
}

pub async fn open_stream(
    config: &MqttConfig,
    connector: Option<&TlsConnector>,
) -> Result<Box<dyn Stream>, String> {
    let stream =
        transport::connect(&transport::join_host_port(&config.host, config.port), CONNECT_TIMEOUT)
            .await?;
    let Some(connector) = connector else { return Ok(Box::new(stream)) };
    let handshake = timeout(CONNECT_TIMEOUT, tls::handshake(connector, &config.host, stream)).await;
    Ok(Box::new(handshake.unwrap_or(Err("the broker does not answer the TLS handshake".into()))?))
}

impl Connection {
    pub async fn log_in(
        stream: Box<dyn Stream>,
        config: &MqttConfig,
        version: MqttVersion,
        will: Message,
    ) -> Result<Self, ConnectError> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut codec, mut input, mut output, started) =
            (Codec::new(version), BytesMut::new(), BytesMut::new(), Instant::now());
        codec.connect(&mut output, config, will);
        let answer = async {
            // If the write fails, the read has the better explanation.
            let _ = writer.write_all_buf(&mut output).await.and(writer.flush().await);
            loop {
                if let Some(answer) = codec.decode(&mut input)? {
                    return Ok(answer);
                }
                if reader.read_buf(&mut input).await.map_err(|error| tls::explain(&error))? == 0 {
                    return Err(
                        "the broker closed the connection; check whether the port wants mqtts://"
                            .to_string(),
                    );
                }
            }
        };
        let limits = match timeout(CONNECT_TIMEOUT.min(2 * config.keep_alive), answer).await {
            Ok(Ok(Incoming::Accepted(limits))) => limits,
            Ok(Ok(Incoming::Refused(problem))) => return Err(ConnectError::Other(problem)),
            Ok(Ok(_)) => {
                return Err(ConnectError::MaybeTooNew(
                    "the broker refuses this version of MQTT".into(),
                ));
            }
            Ok(Err(problem)) => return Err(ConnectError::MaybeTooNew(problem)),
            Err(_) => return Err(ConnectError::Other("the broker does not answer".into())),
        };
        let told = limits
            .keep_alive
            .filter(|&seconds| seconds > 0)
            .map(|seconds| Duration::from_secs(seconds.into()));
        let keep_alive = told.map_or(config.keep_alive, |told| told.min(config.keep_alive));
        let max_packet_size =
            config.max_packet_size.min(limits.packet_size.map_or(usize::MAX, |size| size as usize));
        Ok(Self {
            reader,
            writer,
            codec,
            input,
            output,
            needs_flush: false,
            outbox: Outbox { max_packet_size, ..Outbox::default() },
            limits,
            sent: VecDeque::new(),
            in_flight: 0,
            bytes_in_flight: 0,
            window: 4 * WINDOW_BYTES.0,
            last_id: 0,
            keep_alive,
            ping_interval: keep_alive / 2,
            last_heard: Instant::now(),
            answered_up_to: started,
        })
    }

    pub fn ping_at_least_every(&mut self, interval: Duration) {
        self.ping_interval = interval.min(self.keep_alive / 2);
    }

    pub fn version(&self) -> MqttVersion {
        self.codec.version
    }

    pub fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.outbox.ordered.is_empty() && self.outbox.urgent.is_empty()
    }

    /// Sends what the window allows, and waits for one step of progress. Cancel-safe.
    pub async fn advance(&mut self, happenings: &mut Vec<Happening>) -> Result<(), String> {
        self.fill_output(happenings);
        self.settle(happenings);
        if !happenings.is_empty() {
            return Ok(());
        }

        let deadline = match self.sent.front() {
            Some(oldest) => {
                let transfer =
                    Duration::from_secs_f64(oldest.bytes as f64 / SLOWEST_BYTES_PER_SECOND);
                oldest.at.max(self.last_heard) + self.keep_alive + transfer
            }
            None => self.answered_up_to + self.ping_interval,
        };
        let (writer, output, has_output) = (&mut self.writer, &mut self.output, self.needs_flush);
        let write = async move {
            writer.write_all_buf(output).await?;
            writer.flush().await
        };
        self.input.reserve(4096);
        tokio::select! {
            biased;
            written = write, if has_output => {
                written.map_err(|error| tls::explain(&error))?;
                self.needs_flush = false;
            }
            read = self.reader.read_buf(&mut self.input) => {
                if read.map_err(|error| tls::explain(&error))? == 0 {
                    return Err("the broker closed the connection".into());
                }
                self.last_heard = Instant::now();
                while let Some(packet) = self.codec.decode(&mut self.input)? {
                    self.take(packet, happenings)?;
                }
                self.settle(happenings);
            }
            () = sleep_until(deadline) => match self.sent.is_empty() {
                true => self.ping(),
                false => return Err("the broker has stopped answering".into()),
            },
        }
        Ok(())
    }

    /// Says goodbye, so that the broker discards the will. `last` is sent first, whatever the window.
    pub async fn close(mut self, last: Message) {
        self.publish(
            Message { qos: u8::from(self.has_free_id()) & last.qos, ..last },
            false,
            Instant::now(),
        );
        self.output.extend_from_slice(&packets::DISCONNECT);
        let goodbye = async {
            self.writer.write_all_buf(&mut self.output).await?;
            self.writer.flush().await?;
            // Closing with answers unread would reset the connection, and the broker might lose the end.
            tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await
        };
        let _ = timeout(Duration::from_millis(500), goodbye).await;
    }

    fn has_free_id(&self) -> bool {
        self.in_flight < self.limits.in_flight.unwrap_or(MAX_IN_FLIGHT).clamp(1, MAX_IN_FLIGHT)
    }

    fn fill_output(&mut self, happenings: &mut Vec<Happening>) {
        let now = Instant::now();
        while self.has_free_id() {
            let has_room = self.bytes_in_flight < self.window;
            let Some(next) = self
                .outbox
                .urgent
                .pop_front()
                .or_else(|| self.outbox.ordered.pop_front_if(|_| has_room))
            else {
                break;
            };
            match next {
                Outgoing::Message(message, is_data) => {
                    let size = message.topic.len() + message.payload.len() + PACKET_OVERHEAD;
                    match self.limits.packet_size.is_some_and(|limit| size > limit as usize) {
                        true => happenings.push(Happening::TooLarge(message.topic)),
                        false => self.publish(message, is_data, now),
                    }
                }
                Outgoing::Unsubscribe(filters) => {
                    let id = self.next_id();
                    self.codec.unsubscribe(&mut self.output, &filters, id);
                }
                Outgoing::Subscribe(filters) => {
                    let id = self.next_id();
                    self.codec.subscribe(&mut self.output, &filters, id);
                    self.note_sent(Awaited::LaterAnswer, now, 0);
                }
                Outgoing::Checkpoint(checkpoint) => self.sent.push_back(Sent {
                    awaited: Awaited::Checkpoint(checkpoint),
                    at: now,
                    bytes: 0,
                }),
            }
        }
        let last_packet =
            self.sent.iter().rfind(|sent| !matches!(sent.awaited, Awaited::Checkpoint(_)));
        if last_packet.is_some_and(|sent| sent.awaited == Awaited::LaterAnswer) {
            self.ping();
        }
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    fn publish(&mut self, mut message: Message, is_data: bool, now: Instant) {
        message.qos = message.qos.min(self.limits.max_qos.unwrap_or(1));
        message.retain &= !self.limits.lacks_retain;
        let (id, before) = (if message.qos == 0 { 0 } else { self.next_id() }, self.output.len());
        self.codec.publish(&mut self.output, message, id);
        self.in_flight += u16::from(id != 0);
        self.note_sent(
            if id == 0 { Awaited::LaterAnswer } else { Awaited::Ack { id, is_data } },
            now,
            self.output.len() - before,
        );
    }

    fn ping(&mut self) {
        self.output.extend_from_slice(&packets::PING);
        self.note_sent(Awaited::Pong, Instant::now(), 0);
    }

    fn note_sent(&mut self, awaited: Awaited, at: Instant, bytes: usize) {
        self.needs_flush = true;
        self.bytes_in_flight += bytes;
        match self.sent.back_mut() {
            Some(last) if awaited == Awaited::LaterAnswer && last.awaited == awaited => {
                last.bytes += bytes
            }
            _ => self.sent.push_back(Sent { awaited, at, bytes }),
        }
    }

    fn take(&mut self, packet: Incoming, happenings: &mut Vec<Happening>) -> Result<(), String> {
        match packet {
            Incoming::PublishAck(acknowledged, refusal) => {
                let answered = self.mark_answered(
                    |awaited| matches!(awaited, Awaited::Ack { id, .. } if *id == acknowledged),
                );
                self.in_flight -= u16::from(answered.is_some());
                if let (Some(Awaited::Ack { is_data: true, .. }), Some(reason)) =
                    (answered, refusal)
                {
                    return Err(format!(
                        "the broker does not take our messages ({reason}); check its access rules for our topics"
                    ));
                }
            }
            Incoming::Pong => _ = self.mark_answered(|awaited| *awaited == Awaited::Pong),
            Incoming::SubscribeAck { is_refused: true } => {
                tracing::warn!("mqtt: the broker does not let us subscribe to commands")
            }
            Incoming::SubscribeAck { is_refused: false } => {}
            Incoming::Message(message, id) => {
                if id != 0 {
                    self.codec.acknowledge(&mut self.output, id);
                    self.needs_flush = true;
                }
                self.settle(happenings);
                happenings.push(Happening::Message(message, self.answered_up_to));
            }
            Incoming::Disconnect(reason) => {
                return Err(format!("the broker ended the connection{reason}"));
            }
            _ => return Err("the broker sent a packet out of turn".into()),
        }
        Ok(())
    }

    fn mark_answered(&mut self, is_match: impl Fn(&Awaited) -> bool) -> Option<Awaited> {
        let index = self.sent.iter().position(|sent| is_match(&sent.awaited))?;
        for earlier in
            self.sent.range_mut(..index).filter(|sent| sent.awaited == Awaited::LaterAnswer)
        {
            earlier.awaited = Awaited::Nothing;
        }
        self.answered_up_to = self.answered_up_to.max(self.sent[index].at);
        Some(std::mem::replace(&mut self.sent[index].awaited, Awaited::Nothing))
    }

    /// Forgets what has been answered without a gap, and reports the checkpoints in it.
    fn settle(&mut self, happenings: &mut Vec<Happening>) {
        while let Some(sent) = self
            .sent
            .pop_front_if(|sent| matches!(sent.awaited, Awaited::Nothing | Awaited::Checkpoint(_)))
        {
            self.bytes_in_flight -= sent.bytes;
            let was_quick = self.last_heard.saturating_duration_since(sent.at) < GOOD_ROUND_TRIP;
            let window = if was_quick {
                self.window + sent.bytes
            } else {
                self.window.saturating_sub(sent.bytes / 2)
            };
            self.window = window.clamp(WINDOW_BYTES.0, WINDOW_BYTES.1);
            if let Awaited::Checkpoint(checkpoint) = sent.awaited {
                happenings.push(Happening::Reached(checkpoint));
            }
        }
    }
}
