//! One party to a transfer, as a pair of frame channels.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use super::frame::{Frame, MAX_FRAME_BYTES};
use crate::supervisor::spawn_contained;

const QUEUED_FRAMES: usize = 16;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);
/// Long enough for a mobile link to recover from a handover.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(15);
const CLOSING_TIME: Duration = Duration::from_secs(5);

pub struct Link {
    pub sender: mpsc::Sender<Frame>,
    pub receiver: mpsc::Receiver<Frame>,
}

pub type Framing<S> = Framed<S, LengthDelimitedCodec>;

pub fn framed<S: AsyncRead + AsyncWrite>(stream: S, max_frame_bytes: usize) -> Framing<S> {
    LengthDelimitedCodec::builder().max_frame_length(max_frame_bytes).new_framed(stream)
}

impl Link {
    /// Runs `party` in a task of its own with the other end, so that a fault in it stays there.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(party: impl FnOnce(Link) -> F) -> Self {
        let ((to_party, from_us), (to_us, from_party)) =
            (mpsc::channel(QUEUED_FRAMES), mpsc::channel(QUEUED_FRAMES));
        spawn_contained("a relay link", party(Self { sender: to_us, receiver: from_us }));
        Self { sender: to_party, receiver: from_party }
    }

    /// A network peer. Heartbeats stay inside; when the peer is lost, an `End` that names it comes out.
    pub fn over<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
        mut framing: Framing<S>,
        peer: &'static str,
    ) -> Self {
        framing.codec_mut().set_max_frame_length(MAX_FRAME_BYTES);
        Self::spawn(async move |Link { sender, mut receiver }| {
            let (mut sink, mut stream) = framing.split();
            let read = async {
                let reason = loop {
                    match timeout(SILENCE_LIMIT, stream.next())
                        .await
                        .map(|frame| frame.map(|bytes| Frame::decode(bytes.ok()?.freeze())))
                    {
                        Ok(Some(Some(Frame::Heartbeat | Frame::Unknown))) => {}
                        // Reading on after our side has gone keeps the close from resetting what we sent last.
                        Ok(Some(Some(frame))) => _ = sender.send(frame).await,
                        Ok(_) => break format!("the connection to {peer} was closed"),
                        Err(_) => {
                            break format!(
                                "{peer} has been silent for {} s",
                                SILENCE_LIMIT.as_secs()
                            );
                        }
                    }
                };
                let _ = sender.send(Frame::End { reason }).await;
            };
            let write = async {
                while let Some(frame) = timeout(HEARTBEAT_INTERVAL, receiver.recv())
                    .await
                    .unwrap_or(Some(Frame::Heartbeat))
                {
                    if sink.send(frame.encode()).await.is_err() {
                        break;
                    }
                }
                let _ = sink.close().await;
                std::future::pending().await
            };
            let given_up = async {
                sender.closed().await;
                tokio::time::sleep(CLOSING_TIME).await;
            };
            tokio::select! {
                () = read => {}
                () = write => {}
                () = given_up => {}
            }
        })
    }

    pub async fn send(&self, frame: Frame) {
        let _ = self.sender.send(frame).await;
    }

    /// A party that has gone without a word has ended too.
    pub async fn receive(&mut self) -> Frame {
        self.receiver.recv().await.unwrap_or_else(|| Frame::end("the other side has gone"))
    }
}

/// Passes frames on until an `End`, which it returns the reason of. `inspect` may hold a frame back.
pub async fn forward(
    from: &mut mpsc::Receiver<Frame>,
    to: &mpsc::Sender<Frame>,
    mut inspect: impl FnMut(&Frame) -> bool,
) -> String {
    loop {
        match from.recv().await {
            Some(Frame::End { reason }) => return reason,
            Some(frame) if inspect(&frame) => _ = to.send(frame).await,
            Some(_) => {}
            None => return "the other side has gone".into(),
        }
    }
}

/// Sends what a port gives as data on a channel, until the port ends.
pub async fn send_data(
    port: &mut (impl AsyncRead + Unpin),
    channel: u16,
    to: &mpsc::Sender<Frame>,
) {
    let mut buffer = vec![0; super::frame::MAX_DATA_BYTES];
    while let Ok(count @ 1..) = tokio::io::AsyncReadExt::read(port, &mut buffer).await {
        let _ = to.send(Frame::data(channel, buffer[..count].to_vec())).await;
    }
}
