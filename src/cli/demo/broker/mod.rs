//! The demo's MQTT 3.1.1 broker. It has no logins and keeps no sessions, so it is for the demo alone.
//!
//! The broker libraries bring a second HTTP stack and a second TOML parser into every build.

mod router;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use rumqttc::{Codec, ConnAck, Connect, ConnectReturnCode, Packet, Protocol};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::codec::FramedRead;

use crate::supervisor::spawn_contained;
use router::{MAX_PACKET_BYTES, Mailbox, Router};

const MAX_CLIENTS: usize = 100;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(200);

pub async fn serve(listener: TcpListener) {
    let router = Arc::new(Mutex::new(Router::default()));
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let router = router.clone();
        spawn_contained("a client of the demo's broker", async move {
            serve_client(stream, &router).await;
            drop(place);
        });
    }
}

async fn serve_client(mut stream: TcpStream, router: &Mutex<Router>) {
    let _ = stream.set_nodelay(true);
    let (reader, mut writer) = stream.split();
    let codec = Codec { max_incoming_size: MAX_PACKET_BYTES, max_outgoing_size: 0 };
    let mut packets = FramedRead::new(reader, codec);
    let mailbox = Arc::new(Mailbox::default());
    let connect = match check_login(timeout(LOGIN_TIMEOUT, packets.next()).await.ok().flatten()) {
        Ok(connect) => connect,
        Err(None) => return,
        Err(Some(code)) => {
            mailbox.put(Packet::ConnAck(ConnAck::new(code, false)));
            let _ = writer.write_all(&mailbox.take_now()).await;
            return;
        }
    };
    let longest_silence = match connect.keep_alive {
        0 => Duration::MAX,
        seconds => Duration::from_millis(1500) * seconds.into(),
    };
    let client = router.lock().connect(connect, mailbox.clone());
    let receive = async {
        while let Ok(Some(Ok(packet))) = timeout(longest_silence, packets.next()).await
            && router.lock().receive(client, packet)
        {}
        tokio::task::yield_now().await;
    };
    let send = async { while writer.write_all(&mailbox.take().await).await.is_ok() {} };
    tokio::select! {
        // The answers to a client's last packets leave while `receive` yields at its end.
        biased;
        () = send => {}
        () = receive => {}
        () = mailbox.closed.cancelled() => {}
    }
    router.lock().remove(client);
}

/// The error has the code to refuse with, unless the connection is simply to be closed.
fn check_login(
    first: Option<Result<Packet, rumqttc::Error>>,
) -> Result<Connect, Option<ConnectReturnCode>> {
    // An MQTT 5 client that is told so tries 3.1.1. Its packet may not even parse as one of 3.1.1.
    let wrong_version = Some(ConnectReturnCode::RefusedProtocolVersion);
    let Packet::Connect(connect) = first.ok_or(None)?.map_err(|_| wrong_version)? else {
        return Err(None);
    };
    if connect.protocol != Protocol::V4 {
        Err(wrong_version)
    } else if connect.client_id.is_empty() && !connect.clean_session {
        Err(Some(ConnectReturnCode::BadClientId))
    } else if connect.last_will.as_ref().is_some_and(|will| !router::is_topic(&will.topic)) {
        Err(None)
    } else {
        Ok(connect)
    }
}
