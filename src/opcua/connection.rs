//! One client's connection: frames in, responses out.
//!
//! It asks for a publish response only when it can send one, so nothing piles up for a slow client.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use opcua_types::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::channel::frame::{self, Frames, Terms};
use super::channel::{Channel, Message, Received};
use super::encode::{Body, Reply};
use super::lag::Lag;
use super::limits;
use super::refusal::Refusal;
use super::server::{Seat, Server};
use super::services::{self, Answer, Origin, Request};

/// A request above this size takes long enough to hold up other tasks.
const LARGE_REQUEST: usize = 16 << 10;
const FAREWELL_TIME: std::time::Duration = std::time::Duration::from_secs(1);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

enum End {
    /// The client has closed the connection, or is gone.
    Closed,
    Refused(Refusal),
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

struct Finished {
    service: &'static str,
    reply: Reply,
    result: Result<Body, Refusal>,
}

/// With the size of its request.
type Work = BoxFuture<'static, (Finished, usize)>;

struct Connection<'a, S> {
    server: &'a Arc<Server>,
    seat: &'a Seat,
    stream: &'a mut S,
    address: SocketAddr,
    frames: Frames,
    lag: Lag,
    under_way: FuturesUnordered<Work>,
    bytes_under_way: usize,
    history_turn: Arc<Semaphore>,
}

/// Serves a client until it leaves.
pub async fn serve(server: Arc<Server>, mut stream: impl Stream, address: SocketAddr) {
    let end = match server.take_seat() {
        Err(refusal) => End::Refused(refusal),
        Ok(seat) => {
            let mut connection = Connection {
                server: &server,
                seat: &seat,
                stream: &mut stream,
                address,
                frames: Frames::default(),
                lag: Lag::default(),
                under_way: FuturesUnordered::new(),
                bytes_under_way: 0,
                history_turn: Arc::new(Semaphore::new(1)),
            };
            tokio::select! {
                Err(end) = connection.run() => end,
                () = seat.signals.evicted.cancelled() => End::Refused(Refusal::new(
                    StatusCode::BadTcpNotEnoughResources,
                    "it has no session, and must make way for another client",
                )),
            }
        }
    };
    if let End::Refused(refusal) = end {
        server.refusals.add(address, "the connection", &refusal);
        let _ = timeout(FAREWELL_TIME, stream.write_all(&frame::error(refusal.status))).await;
    }
}

impl<S: Stream> Connection<'_, S> {
    async fn run(&mut self) -> Result<std::convert::Infallible, End> {
        let opening = timeout_at(Instant::now() + limits::OPENING_TIME, self.open()).await;
        let mut channel = opening.map_err(|_| {
            Refusal::new(StatusCode::BadTimeout, "it has not opened a channel in time")
        })??;
        loop {
            let has_room = self.under_way.len() < limits::REQUESTS_UNDER_WAY
                && self.bytes_under_way < limits::BYTES_UNDER_WAY;
            tokio::select! {
                frame = self.frames.next(self.stream), if has_room => {
                    channel = self.take_frame(channel, frame?.ok_or(End::Closed)?).await?;
                }
                Some((finished, bytes)) = self.under_way.next() => {
                    self.bytes_under_way -= bytes;
                    self.finish(&mut channel, finished).await?;
                }
                () = self.seat.signals.publish.notified() => self.publish(&mut channel).await?,
                () = sleep_until(channel.expiry().unwrap_or_else(Instant::now)) => {
                    let cause = "it has not renewed the channel in time";
                    return Err(Refusal::new(StatusCode::BadSecureChannelClosed, cause).into());
                }
            }
        }
    }

    async fn open(&mut self) -> Result<Channel, End> {
        let hello = self.frames.next(self.stream).await?.ok_or(End::Closed)?;
        let terms = Terms::from_hello(&hello)?;
        self.frames.max_bytes = terms.receive_chunk;
        self.write(&terms.acknowledge()).await?;
        let frame = self.frames.next(self.stream).await?.ok_or(End::Closed)?;
        // Any frame but OPN is refused, since the channel is not open yet.
        self.take_frame(Channel::new(self.seat.id, terms), frame).await
    }

    async fn take_frame(
        &mut self,
        mut channel: Channel,
        mut frame: bytes::BytesMut,
    ) -> Result<Channel, End> {
        if frame.starts_with(b"ERR") {
            return Err(End::Closed);
        }
        if frame.starts_with(b"OPN") {
            let settings = self.server.settings();
            let open = move || channel.open(&frame, &settings).map(|response| (channel, response));
            let (channel, response) = self.server.with_private_key(open).await?;
            self.write(&response).await?;
            return Ok(channel);
        }
        match channel.receive(&mut frame)? {
            Received::Nothing => {}
            Received::Message(message) => self.take_request(&mut channel, message).await?,
            Received::Close => return Err(End::Closed),
        }
        Ok(channel)
    }

    /// Requests are begun in the order of their arrival, which keeps writes in order.
    async fn take_request(&mut self, channel: &mut Channel, message: Message) -> Result<(), End> {
        let origin = Origin {
            connection: channel.id,
            address: self.address,
            security: channel.security.clone().ok_or(End::Closed)?,
            url: channel.terms.url.clone(),
            history_turn: self.history_turn.clone(),
        };
        let request_id = message.request_id;
        let max_bytes = channel.max_response_bytes();
        let bytes = message.body.len();
        let mut request = match Request::new(self.server.clone(), origin, message, max_bytes) {
            Ok(request) => request,
            Err(refusal) => {
                let reply = Reply { request_id, handle: 0, max_bytes };
                let failed = Finished { service: "a request", reply, result: Err(refusal) };
                return self.finish(channel, failed).await;
            }
        };
        request.count_delay(&mut self.lag);
        let service = request.name();
        let mut reply = request.reply;
        let can_take_long = bytes > LARGE_REQUEST || request.can_take_long();
        let mut begin = move || (services::begin(&mut request), request.reply);
        let answer;
        (answer, reply) = if can_take_long {
            let failed = (Err(StatusCode::BadInternalError.into()), reply);
            tokio::task::spawn_blocking(begin).await.unwrap_or(failed)
        } else {
            begin()
        };
        let result = match answer {
            Ok(Answer::Now(body)) => Ok(body),
            Ok(Answer::BeforeOthers(work)) => work.await,
            Ok(Answer::Later(work)) => {
                let work = async move { (Finished { service, reply, result: work.await }, bytes) };
                self.under_way.push(Box::pin(work));
                self.bytes_under_way += bytes;
                return Ok(());
            }
            Ok(Answer::WhenPublished) => return self.publish(channel).await,
            Err(refusal) => Err(refusal),
        };
        self.finish(channel, Finished { service, reply, result }).await
    }

    async fn finish(&mut self, channel: &mut Channel, finished: Finished) -> Result<(), End> {
        let Finished { service, reply, result } = finished;
        let checked = result.and_then(|body| reply.check_size(body.len()).map(|()| body));
        let body = checked.unwrap_or_else(|refusal| {
            self.server.refusals.add(self.address, service, &refusal);
            reply.fault(refusal.status)
        });
        channel.has_logged_in = self.seat.signals.has_logged_in();
        let mut rest = &body[..];
        while !rest.is_empty() {
            let frame = channel.next_frame(reply.request_id, &mut rest)?;
            self.write(&frame).await?;
        }
        Ok(())
    }

    /// Sends one response, so that requests are read in between.
    async fn publish(&mut self, channel: &mut Channel) -> Result<(), End> {
        let Some((reply, body)) = services::next_published(self.server, self.seat.id) else {
            return Ok(());
        };
        self.seat.signals.publish.notify_one();
        self.finish(channel, Finished { service: "Publish", reply, result: Ok(body) }).await
    }

    async fn write(&mut self, mut bytes: &[u8]) -> Result<(), End> {
        while !bytes.is_empty() {
            match timeout(limits::SEND_TIME, self.stream.write(bytes)).await {
                Ok(Ok(count @ 1..)) => bytes = &bytes[count..],
                Ok(_) => return Err(End::Closed),
                Err(_) => {
                    return Err(Refusal::new(StatusCode::BadTimeout, "it takes no data").into());
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
