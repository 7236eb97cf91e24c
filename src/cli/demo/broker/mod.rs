//! The demo's MQTT 3.1.1 broker. It has no logins and keeps no sessions, so it is for the demo alone.
//!
//! The broker libraries bring a second HTTP stack and a second TOML parser into every build.

mod router;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use rumqttc::{Codec, ConnAck, ConnectReturnCode, Packet, Protocol};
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
    let connect = match timeout(LOGIN_TIMEOUT, packets.next()).await {
        Ok(Some(Ok(Packet::Connect(connect)))) if connect.protocol == Protocol::V4 => connect,
        // Most likely it is MQTT 5, and a client that is told so tries 3.1.1.
        Ok(Some(_)) => {
            let refusal = ConnAck::new(ConnectReturnCode::RefusedProtocolVersion, false);
            mailbox.put(Packet::ConnAck(refusal));
            let _ = writer.write_all(&mailbox.take().await).await;
            return;
        }
        _ => return,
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
    };
    let send = async { while writer.write_all(&mailbox.take().await).await.is_ok() {} };
    tokio::select! {
        () = receive => {}
        () = send => {}
        () = mailbox.closed.cancelled() => {}
    }
    router.lock().remove(client);
}
