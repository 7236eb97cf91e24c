//! The fuzzer's way into the client: the input is what a broker sends, with commands for a plant in memory.
//!
//! The first byte picks the format, the version and the transport. Each further piece is a packet
//! without its length, or raw bytes if it begins with 0.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::dial::{Dial, Stream};
use super::{Context, client, websocket};
use crate::alarm::Alarms;
use crate::config::{Broker, Config};
use crate::plant::{Group, LineHandle, LineInbox, Plant, Read};
use crate::tag::Tag;

const BETWEEN_PIECES: &[u8] = b"\n--\n";
const MAX_PIECES: usize = 64;
const PAUSE: Duration = Duration::from_millis(50);
const FORMATS: [&str; 4] = [
    "format = 'tags'",
    "format = 'batch'",
    "format = 'sparkplug'",
    "format = 'sparkplug'\nsparkplug_primary_host = 'h'",
];
const VERSIONS: [&str; 2] = ["5", "3.1.1"];
const OVER_WEBSOCKET: u8 = 8;
const DEVICE: &str = r#"
[devices.d]
model = "s7-1500"
connect = "tcp://nowhere:102"
[devices.d.tags]
n = { address = "MW0", access = "rw", min = -5, max = 2000 }
bit = { address = "M2.1", access = "rw" }
bits = { address = "M4.0", type = "bool[16]", access = "rw" }
list = { address = "MD8", type = "f32[2]", access = "rw" }
long = { address = "MB16", type = "u64", access = "rw" }
text = { address = "MB24", type = "string[8]", access = "rw" }
scaled = { address = "MW40", scale = 0.1, access = "rw" }
"#;

fn config(choice: usize) -> Config {
    let text = format!(
        "gateway.name = 'g'\n[mqtt]\nurl = 'mqtt://a'\nprefix = 'p'\nallow_writes = true\n{}\n\
         version = '{}'\n{DEVICE}",
        FORMATS[choice % 4],
        VERSIONS[choice / 4]
    );
    Config::parse(Path::new("fuzz.toml"), &text, Vec::new()).unwrap()
}

/// Takes one connection.
struct Socket {
    stream: Mutex<Option<DuplexStream>>,
    is_websocket: bool,
}

#[async_trait]
impl Dial for Socket {
    async fn dial(&self, _: &Broker) -> Result<Box<dyn Stream>, String> {
        let stream = Box::new(self.stream.lock().take().ok_or("the broker is gone")?);
        if !self.is_websocket {
            return Ok(stream);
        }
        Ok(Box::new(websocket::open(stream, "ws://a/mqtt").await?))
    }
}

fn packet(piece: &[u8], is_websocket: bool) -> Vec<u8> {
    let Some((&head @ 1.., body)) = piece.split_first() else {
        return piece.get(1..).unwrap_or_default().into();
    };
    let mut packet = vec![head];
    prost::encoding::encode_varint(body.len() as u64, &mut packet);
    packet.extend(body);
    let frame = |bytes: &[u8]| [&[0x82, bytes.len() as u8], bytes].concat();
    if is_websocket { packet.chunks(125).flat_map(frame).collect() } else { packet }
}

async fn accept_websocket(stream: &mut DuplexStream) {
    use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
    let agree = |_: &Request, mut response: Response| {
        response.headers_mut().insert("sec-websocket-protocol", "mqtt".parse().unwrap());
        Ok(response)
    };
    tokio_tungstenite::accept_hdr_async(stream, agree).await.unwrap();
}

async fn play_broker(mut stream: DuplexStream, mut script: &[u8], is_websocket: bool) {
    if is_websocket {
        accept_websocket(&mut stream).await;
    }
    for _ in 0..MAX_PIECES {
        let end = script.windows(BETWEEN_PIECES.len()).position(|it| it == BETWEEN_PIECES);
        let piece = &script[..end.unwrap_or(script.len())];
        sleep(PAUSE).await;
        let _ = stream.write_all(&packet(piece, is_websocket)).await;
        let Some(end) = end else { break };
        script = &script[end + BETWEEN_PIECES.len()..];
    }
    // A result waits up to 2 s for its value.
    sleep(Duration::from_secs(3)).await;
}

fn plant(config: &Config, line: LineHandle) -> Arc<Plant> {
    let plant = Plant::new(Arc::default(), config.write_timeout);
    plant.history.set_consumer(true);
    let device = plant.set_only_device(&config.devices[0], line);
    let zero = |tag: &Tag| Ok(tag.format.decode(&vec![0; tag.place.span.len as usize]).unwrap());
    let readings = (0..).zip(device.config.tags.iter().map(zero)).collect();
    let read = Read { group: Group::new(), began: Instant::now(), max_age: None };
    plant.report_read(&device, read, |_| readings);
    plant
}

async fn take_writes(mut inbox: LineInbox, has_written: &mut bool) {
    loop {
        inbox.arrival().await;
        if let Some(job) = inbox.take_write() {
            *has_written = true;
            job.finish(Ok(()));
        }
    }
}

/// Returns whether a command reached the line.
pub fn mqtt(input: &[u8]) -> bool {
    thread_local!(static CONFIGS: [Arc<Config>; 8] = std::array::from_fn(|n| Arc::new(config(n))));
    let Some((&choice, script)) = input.split_first() else { return false };
    let config = CONFIGS.with(|configs| configs[usize::from(choice % 8)].clone());
    let is_websocket = choice & OVER_WEBSOCKET != 0;
    let mut has_written = false;
    crate::fuzz::on_virtual_clock(async {
        let (line, inbox) = LineHandle::new("line".into());
        let plant = plant(&config, line);
        let context = Arc::new(Context {
            config: config.mqtt.clone().unwrap(),
            alarms: Arc::new(Alarms::new(plant.clone())),
            shared: Arc::default(),
            plant,
        });
        let (ours, theirs) = tokio::io::duplex(1 << 20);
        let socket = Socket { stream: Mutex::new(Some(ours)), is_websocket };
        let stop = CancellationToken::new();
        tokio::select! {
            biased;
            () = client::stay_connected(&context, &socket, &stop) => panic!("the client has ended"),
            () = take_writes(inbox, &mut has_written) => {}
            () = play_broker(theirs, script, is_websocket) => {}
        }
    });
    has_written
}
