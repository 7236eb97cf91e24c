//! A server in memory, over a plant whose values change without a PLC.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::alarm::Alarms;
use crate::auth::{Users, random_bytes};
use crate::config::Config;
use crate::new_files::NewFiles;
use crate::opcua::certificates::{Certificates, OwnCertificate};
use crate::opcua::server::Server;
use crate::opcua::{OpcUaServer, feed};
use crate::plant::{Device, Group, LineHandle, LineInbox, Plant, Read};
use crate::service::{Listener, Ports};
use crate::tag::{Reading, Tag};
use crate::time::Moment;

pub const APPLICATION_URI: &str = "urn:plcgate:test";

const CONFIG: &str = r#"
[opcua]
listen = "127.0.0.1:0"
allow_insecure = true
anonymous = "write"
[devices.plc]
model = "cp1h"
connect = "tcp://nowhere:1"
[devices.plc.tags]
speed = { address = "D0", access = "rw", min = 0, max = 2000, unit = "rpm", alarm = { high = 150 } }
list = { address = "D2", type = "f32[3]", access = "rw" }
"a.text" = { address = "D10", type = "string[8]", access = "rw" }
"a.bit" = { address = "W0.01", access = "rw" }
"#;

/// What is slow to make, and so is made once. The server trusts its own certificate as a client's.
struct Lasting {
    config: Config,
    listener: Listener,
    folder: PathBuf,
    own: OwnCertificate,
}

thread_local!(static LASTING: Lasting = Lasting::new());

impl Lasting {
    fn new() -> Self {
        let name = format!("plcgate-{:x}", u64::from_le_bytes(random_bytes()));
        let folder = std::env::temp_dir().join(name);
        let config = Config::parse(&folder.join("plcgate.toml"), CONFIG, Vec::new()).unwrap();
        let address = config.opcua.as_ref().unwrap().listen;
        let listener = Ports::default().take("OPC UA", address, &Ports::default()).unwrap();
        let certificates = Certificates::new(&folder);
        let mut files = NewFiles::default();
        let own = OwnCertificate::load(&certificates, APPLICATION_URI, "box", &mut files).unwrap();
        files.keep();
        certificates.add(&own.path, true).unwrap();
        Self { config, listener, folder, own }
    }
}

impl Drop for Lasting {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}

pub struct Gateway {
    pub server: Arc<Server>,
    /// Those that the line has carried out.
    pub writes: AtomicU32,
    device: Arc<Device>,
}

impl Gateway {
    /// Runs the gateway beside `work` in one task, so that a panic in either ends both.
    pub async fn run(work: impl AsyncFnOnce(&Self)) {
        let (line, inbox) = LineHandle::new("line".into());
        let gateway = LASTING.with(|lasting| Self::new(lasting, line));
        let alarms = gateway.server.settings().alarms.clone();
        tokio::select! {
            biased;
            () = feed::run(&gateway.server) => {}
            _ = alarms.run() => {}
            () = gateway.change_values() => {}
            () = gateway.take_writes(inbox) => {}
            () = work(&gateway) => return,
        }
        panic!("a part of the gateway has ended");
    }

    fn new(lasting: &Lasting, line: LineHandle) -> Self {
        let Lasting { config, listener, folder, own } = lasting;
        let plant = Plant::new(Arc::default(), config.write_timeout);
        let device = plant.set_only_device(&config.devices[0], line);
        let settings = OpcUaServer {
            config: config.opcua.clone().unwrap(),
            listener: listener.clone(),
            gateway_name: config.name.clone(),
            application_uri: APPLICATION_URI.into(),
            host: "box".into(),
            advertised_port: 4840,
            view: Arc::default(),
            certificates: Certificates::new(folder),
            own: own.clone(),
            users: Arc::new(Users::new(config.users.clone())),
            alarms: Arc::new(Alarms::new(plant.clone())),
            started: Moment::now(),
            plant,
        };
        let server = Server::new(watch::channel(Arc::new(settings)).1);
        Self { server, writes: AtomicU32::new(0), device }
    }

    async fn change_values(&self) {
        let plant = self.server.settings().plant.clone();
        let group = Group::new();
        for fill in [b'A', 0, b'B', 1].into_iter().cycle() {
            let reading = |tag: &Tag| -> Reading {
                let memory = vec![fill; tag.place.span.len as usize];
                Ok(tag.format.decode(&memory).unwrap())
            };
            let readings = (0..).zip(self.device.config.tags.iter().map(reading)).collect();
            let read = Read { group, began: Instant::now(), max_age: None };
            plant.report_read(&self.device, read, |_| readings);
            sleep(Duration::from_millis(200)).await;
        }
    }

    async fn take_writes(&self, mut inbox: LineInbox) {
        loop {
            inbox.arrival().await;
            if let Some(job) = inbox.take_write().filter(|job| Instant::now() < job.deadline) {
                self.writes.fetch_add(1, Relaxed);
                job.finish(Ok(()));
            }
        }
    }
}
