//! Publishes the history log to an MQTT broker, and takes write commands from it.
//!
//! The log is the only queue: each connection starts at the last message that the broker took.
//! rumqttc gives the packet codecs. Its event loop is not used, since it can neither say which
//! message an acknowledgement is for, nor survive an oversized command, nor bound a command's age.
//!
//! | Module | Job |
//! |---|---|
//! | `client`, `dial`, `websocket`, `login` | Get a connection, to any broker of the list. |
//! | `trial` | Tests settings that are not saved yet. |
//! | `session` | Runs one connection, and does its I/O. |
//! | `feed`, `format`, `json`, `sparkplug` | Turn the log and the plant into messages, in the `outbox`. |
//! | `link`, `delivery`, `subscription`, `packets` | Turn those into bytes, and see them through. They are pure. |
//! | `commands` | Decides which commands are carried out, and keeps their results. |

mod changed_devices;
mod client;
mod commands;
mod delivery;
mod dial;
mod ending;
mod feed;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod json;
mod link;
mod login;
mod losses;
mod outbox;
mod packets;
mod session;
mod sparkplug;
mod subscription;
mod trial;
mod websocket;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::alarm::Alarms;
use crate::config::{Broker, MqttConfig};
use crate::plant::Plant;
use crate::service::{Current, Service};
use crate::tls;
use commands::Results;
use dial::Network;

pub use trial::Trial;

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Status {
    pub broker: String,
    pub connected: bool,
    pub problem: Option<String>,
    /// Publishes a second, while the broker forces a lower rate.
    pub slowed_to: Option<f64>,
    /// Messages that were given up since the start.
    pub left_out: u64,
}

/// What outlives a change of `[mqtt]`.
#[derive(Default)]
pub struct Shared {
    status: Mutex<Status>,
    /// Held by the client that is running.
    results: tokio::sync::Mutex<Results>,
}

impl Shared {
    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }
}

/// What all parts of the client work with.
struct Context {
    config: MqttConfig,
    plant: Arc<Plant>,
    alarms: Arc<Alarms>,
    shared: Arc<Shared>,
}

pub struct Client {
    context: Arc<Context>,
    network: Network,
    tls_files: tls::Contents,
}

impl Client {
    pub fn prepare(
        config: &MqttConfig,
        plant: &Arc<Plant>,
        alarms: &Arc<Alarms>,
        shared: &Arc<Shared>,
    ) -> anyhow::Result<Self> {
        let identity = config.certificate.iter().flat_map(|own| [&own.cert_file, &own.key_file]);
        let context = Context {
            config: config.clone(),
            plant: plant.clone(),
            alarms: alarms.clone(),
            shared: shared.clone(),
        };
        Ok(Self {
            context: Arc::new(context),
            tls_files: tls::Contents::of(identity.chain(&config.ca_file)),
            network: Network::new(config.clone())?,
        })
    }
}

/// Shows the broker as lost when a run ends, also by a panic.
struct ShownConnection(Arc<Shared>);

impl Drop for ShownConnection {
    fn drop(&mut self) {
        self.0.status.lock().connected = false;
    }
}

impl Service for Client {
    const NAME: &str = "MQTT";

    /// A renewed certificate or CA takes a new handshake. The log keeps the values meanwhile.
    fn can_become(&self, next: &Self) -> bool {
        self.context.config == next.context.config && self.tls_files == next.tls_files
    }

    fn on_commit(&self, previous: Option<&Self>) {
        if previous.is_none() {
            let broker = self.context.config.brokers.first().map(Broker::address);
            let status = &mut *self.context.shared.status.lock();
            let left_out = status.left_out;
            *status = Status { broker: broker.unwrap_or_default(), left_out, ..Status::default() };
        }
    }

    async fn run(current: Current<Self>, stop: CancellationToken) -> anyhow::Result<()> {
        let client = current.borrow().clone();
        let _shown = ShownConnection(client.context.shared.clone());
        client::stay_connected(&client.context, &client.network, &stop).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
