//! Reverse connect: the gateway dials a client, for plants that let no connection in.

use std::sync::Arc;
use std::time::Duration;

use opcua_core::comms::tcp_types::ReverseHelloMessage;
use opcua_types::{SimpleBinaryEncodable, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::channel::frame::HEADER_BYTES;
use super::server::Server;

const CONNECT_TIME: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Keeps one unused connection waiting at the client, and hands over each that it begins to use.
pub async fn offer(server: Arc<Server>, address: String, used: mpsc::Sender<TcpStream>) {
    let mut pause = FIRST_PAUSE;
    let mut last_problem = None;
    loop {
        match wait_until_used(&server, &address).await {
            Ok(stream) => {
                pause = FIRST_PAUSE;
                if last_problem.take().is_some() {
                    tracing::info!("opcua: reverse connect: {address} answers again");
                }
                let _ = used.send(stream).await;
            }
            Err(problem) => {
                if problem.is_some() && problem != last_problem {
                    tracing::warn!("opcua: reverse connect: {}", problem.as_deref().unwrap_or(""));
                    last_problem = problem;
                }
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
        tokio::time::sleep(pause).await;
    }
}

/// The error is None if the client only hung up, as one does that needs no further connection.
async fn wait_until_used(server: &Server, address: &str) -> Result<TcpStream, Option<String>> {
    let mut stream = crate::transport::connect(address, CONNECT_TIME).await?;
    let settings = server.settings();
    let hello = ReverseHelloMessage::new(&settings.application_uri, &settings.endpoint_url(&[]));
    stream.write_all(&hello.encode_to_vec()).await.map_err(|_| None)?;
    let mut first = [0];
    match stream.peek(&mut first).await {
        Ok(1) if first != *b"E" => Ok(stream),
        Ok(1) => {
            let status = read_refusal(&mut stream).await;
            Err(status.map(|status| format!("{address} refuses the connection ({status})")))
        }
        _ => Err(None),
    }
}

/// The status of an ERR. None if it only says that the client needs no further connection.
async fn read_refusal(stream: &mut TcpStream) -> Option<StatusCode> {
    let mut start = [0; HEADER_BYTES + 4];
    tokio::time::timeout(CONNECT_TIME, stream.read_exact(&mut start)).await.ok()?.ok()?;
    let status = StatusCode::from(u32::from_le_bytes(*start.last_chunk()?));
    (status != StatusCode::BadTcpServerTooBusy).then_some(status)
}
