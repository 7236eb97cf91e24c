//! Publishes the history log to an MQTT broker, and takes write commands from it.
//!
//! The log is the only queue: each connection starts afresh at the last position that the broker acknowledged.
//! rumqttc gives the packet codecs; its event loop is not used, since it can neither say which message an
//! acknowledgement is for, nor survive an oversized command, nor bound a command's age.

mod commands;
mod connection;
mod device_states;
mod packets;
mod session;
mod sparkplug;
mod topics;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;

use crate::config::{MqttConfig, MqttFormat, MqttVersion};
use crate::history::{Position, Record};
use crate::plant::Plant;
use crate::service::{Current, Service};
use crate::tls::{self, Trust};
use commands::WriteCommand;
use connection::{ConnectError, Connection, Outbox};
use packets::{Message, Received};

const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(10));
/// A connection that lasts this long starts the back-off anew.
const STEADY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Status {
    pub broker: String,
    pub connected: bool,
    pub problem: Option<String>,
}

/// How the plant looks on the broker, for the life of one connection.
trait Format: Send {
    fn will(&self) -> Message;
    /// Filters with their QoS.
    fn subscriptions(&self) -> Vec<(String, u8)>;
    /// Sends what is due apart from the log, and returns whether the log may be sent.
    /// Samples before `first_live` do not reach the live topics through the log on this connection.
    fn prepare(&mut self, out: &mut Outbox, first_live: Position, is_caught_up: bool) -> Readiness;
    fn devices_changed(&mut self, out: &mut Outbox);
    fn record(&mut self, out: &mut Outbox, record: &Record, is_replay: bool);
    /// An error ends the connection.
    fn receive(&mut self, message: &Received) -> Result<Vec<WriteCommand>, String>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Readiness {
    Ready,
    /// Call again as soon as the outbox is empty.
    Busy,
    Waiting,
}

pub struct Client {
    config: Arc<MqttConfig>,
    plant: Arc<Plant>,
    status: Arc<Mutex<Status>>,
    /// From the files as they were when this was prepared.
    connector: Option<TlsConnector>,
    tls_files: tls::Contents,
}

/// Shows the broker as lost when a run ends, also by a panic.
struct ShownConnection(Arc<Mutex<Status>>);

impl Drop for ShownConnection {
    fn drop(&mut self) {
        self.0.lock().connected = false;
    }
}

impl Service for Client {
    const NAME: &str = "MQTT";

    /// A renewed certificate or CA takes a new handshake. The log keeps the values meanwhile.
    fn can_become(&self, next: &Self) -> bool {
        self.config == next.config && self.tls_files == next.tls_files
    }

    fn on_commit(&self, previous: Option<&Self>) {
        if previous.is_none() {
            let broker = crate::transport::join_host_port(&self.config.host, self.config.port);
            *self.status.lock() = Status { broker, connected: false, problem: None };
        }
    }

    async fn run(current: Current<Self>, stop: CancellationToken) -> anyhow::Result<()> {
        let client = current.borrow().clone();
        let _shown = ShownConnection(client.status.clone());
        client.stay_connected(stop).await;
        Ok(())
    }
}

fn load_connector(config: &MqttConfig) -> anyhow::Result<Option<TlsConnector>> {
    let trust = Trust::from_settings(config.fingerprint, config.ca_file.as_deref())
        .unwrap_or(Trust::System);
    config.tls.then(|| tls::connector(trust, config.certificate.as_ref())).transpose()
}

impl Client {
    pub fn prepare(
        config: &MqttConfig,
        plant: &Arc<Plant>,
        status: &Arc<Mutex<Status>>,
    ) -> anyhow::Result<Self> {
        let identity = config.certificate.iter().flat_map(|own| [&own.cert_file, &own.key_file]);
        Ok(Self {
            config: Arc::new(config.clone()),
            plant: plant.clone(),
            status: status.clone(),
            tls_files: tls::Contents::of(identity.chain(&config.ca_file)),
            connector: load_connector(config)?,
        })
    }

    async fn stay_connected(&self, stop: CancellationToken) {
        let mut delay = RETRY_DELAYS.0;
        while let Some(connected) = stop.run_until_cancelled(self.connect()).await {
            let started = Instant::now();
            let ended = match connected {
                Ok((connection, format)) => {
                    self.show(true, None);
                    session::run(connection, format, self.config.clone(), self.plant.clone(), &stop)
                        .await
                }
                Err(problem) => Err(problem),
            };
            let Err(problem) = ended else { break };
            self.show(false, Some(problem));
            if started.elapsed() > STEADY_AFTER {
                delay = RETRY_DELAYS.0;
            }
            // Gateways that lost the broker together should not all return in the same instant.
            stop.run_until_cancelled(tokio::time::sleep(
                delay.mul_f64(0.75 + fastrand::f64() / 4.0),
            ))
            .await;
            delay = (delay * 2).min(RETRY_DELAYS.1);
        }
    }

    async fn connect(&self) -> Result<(Connection, Box<dyn Format>), String> {
        // Renewed files are picked up without a reload, and broken ones leave the last good in use.
        let connector = load_connector(&self.config).unwrap_or_else(|_| self.connector.clone());
        let mut version = self.config.version.unwrap_or(MqttVersion::V5);
        loop {
            let stream = connection::open_stream(&self.config, connector.as_ref()).await?;
            let format: Box<dyn Format> = match self.config.format {
                MqttFormat::Sparkplug => {
                    Box::new(sparkplug::EdgeNode::new(self.config.clone(), self.plant.clone()))
                }
                _ => Box::new(topics::Topics::new(self.config.clone(), self.plant.clone())),
            };
            match Connection::log_in(stream, &self.config, version, format.will()).await {
                Ok(connection) => return Ok((connection, format)),
                Err(ConnectError::MaybeTooNew(_))
                    if version == MqttVersion::V5 && self.config.version.is_none() =>
                {
                    version = MqttVersion::V3;
                }
                Err(ConnectError::MaybeTooNew(problem) | ConnectError::Other(problem)) => {
                    return Err(problem);
                }
            }
        }
    }

    fn show(&self, connected: bool, problem: Option<String>) {
        let mut status = self.status.lock();
        match &problem {
            None => tracing::info!("mqtt: connected to {}", status.broker),
            Some(text) if problem != status.problem => {
                tracing::warn!("mqtt: {text}; values are kept until they can be sent")
            }
            Some(_) => {}
        }
        (status.connected, status.problem) = (connected, problem);
    }
}
