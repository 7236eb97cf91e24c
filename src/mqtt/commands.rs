//! Write commands from the broker: which may be carried out, and their results.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::connection::{Checkpoint, Outbox, Outgoing};
use super::packets::{Message, Received};
use crate::config::{MqttConfig, MqttVersion};
use crate::history::Position;
use crate::plant::{Channel, Plant, WriteError, WriteFailure, WriteRequest};
use crate::tag::{Value, ValueError};

const MAX_HELD: usize = 1000;
const MAX_ECHOED_BYTES: usize = 600;
/// A result waits this long for the new value to reach the broker, which a backlog can hold up.
const WAIT_FOR_VALUE: Duration = Duration::from_secs(2);

pub struct WriteCommand {
    pub device: String,
    pub tag: String,
    pub value: Result<Value, ValueError>,
    pub id: Option<serde_json::Value>,
}

struct Held {
    message: Received,
    commands: Vec<WriteCommand>,
    made: Instant,
}

pub struct Commands {
    config: Arc<MqttConfig>,
    plant: Arc<Plant>,
    /// MQTT 3.1.1 hides the retain flag from a subscriber that is listening. There, a command is held while we
    /// subscribe again: if the broker then sends it as retained, it was.
    filters_to_recheck: Option<Vec<(String, u8)>>,
    held: VecDeque<Held>,
    results: FuturesUnordered<BoxFuture<'static, Message>>,
    /// The broker has the live values up to here.
    delivered: watch::Sender<Position>,
}

impl Commands {
    pub fn new(
        config: Arc<MqttConfig>,
        plant: Arc<Plant>,
        version: MqttVersion,
        filters: Vec<(String, u8)>,
    ) -> Self {
        let filters_to_recheck =
            (version == MqttVersion::V3 && config.allow_writes).then_some(filters);
        Self {
            config,
            plant,
            filters_to_recheck,
            held: VecDeque::new(),
            results: FuturesUnordered::new(),
            delivered: watch::Sender::default(),
        }
    }

    pub fn take(
        &mut self,
        message: Received,
        commands: Vec<WriteCommand>,
        made: Instant,
        out: &mut Outbox,
    ) {
        match &self.filters_to_recheck {
            _ if commands.is_empty() => {}
            Some(_) if message.is_retained && !self.held.is_empty() => {
                let is_same = |held: &&mut Held| {
                    (&held.message.topic, &held.message.payload)
                        == (&message.topic, &message.payload)
                };
                self.held
                    .iter_mut()
                    .filter(is_same)
                    .for_each(|held| held.message.is_retained = true);
            }
            Some(_) if self.held.len() >= MAX_HELD => {
                self.submit(
                    commands,
                    made,
                    Some(WriteError::new(
                        WriteFailure::Busy,
                        "not sent: too many commands at once",
                    )),
                );
            }
            Some(filters) if !message.is_retained => {
                if self.config.resubscribe_afresh {
                    out.push_urgent(Outgoing::Unsubscribe(filters.clone()));
                }
                out.push_urgent(Outgoing::Subscribe(filters.clone()));
                out.push_urgent(Outgoing::Checkpoint(Checkpoint::Resubscribed));
                self.held.push_back(Held { message, commands, made });
            }
            _ => self.submit(commands, made, self.veto(&message)),
        }
    }

    pub fn release_checked(&mut self) {
        if let Some(Held { message, commands, made }) = self.held.pop_front() {
            self.submit(commands, made, self.veto(&message));
        }
    }

    pub fn note_delivered(&self, position: Position) {
        self.delivered.send_replace(position);
    }

    pub fn owes_results(&self) -> bool {
        !self.results.is_empty()
    }

    /// Cancel-safe, and pending while no write is under way.
    pub async fn next_result(&mut self) -> Message {
        match self.results.next().await {
            Some(result) => result,
            None => std::future::pending().await,
        }
    }

    fn veto(&self, message: &Received) -> Option<WriteError> {
        let reason = match (self.config.allow_writes, message.is_retained) {
            (false, _) => "writes over MQTT are off; set mqtt.allow_writes = true",
            (_, true) => {
                "a retained command is never carried out; publish it without the retain flag"
            }
            _ => return None,
        };
        Some(WriteError::new(WriteFailure::Denied, reason))
    }

    fn submit(&mut self, commands: Vec<WriteCommand>, made: Instant, veto: Option<WriteError>) {
        for WriteCommand { device, tag, value, id } in commands {
            let request = WriteRequest {
                user: "mqtt",
                via: Channel::Mqtt,
                veto: veto.clone(),
                device: &device,
                tag: &tag,
                value,
                made,
            };
            let outcome = self.plant.write(request);
            // A name from a Sparkplug payload could be one that makes the broker drop the connection.
            let name = format!("{device}/{tag}");
            let is_usable = name.len() <= MAX_ECHOED_BYTES
                && name.split('/').all(|part| crate::tag::check_name(part).is_ok());
            let (topic, qos) = (format!("{}/result/{name}", self.config.prefix), self.config.qos);
            let history = self.plant.history.clone();
            let mut delivered = self.delivered.subscribe();
            let result = async move {
                let outcome = outcome.await;
                if outcome.is_ok() {
                    // Whoever sees the result must not find the old value retained.
                    let end = history.end();
                    let _ = timeout(WAIT_FOR_VALUE, delivered.wait_for(|&done| done >= end)).await;
                }
                let payload = crate::plant::result_json(&outcome, id).into();
                Message { topic, payload, qos, retain: false }
            };
            if is_usable {
                self.results.push(result.boxed());
            }
        }
    }
}

impl Drop for Commands {
    fn drop(&mut self) {
        for Held { commands, made, .. } in std::mem::take(&mut self.held) {
            self.submit(
                commands,
                made,
                Some(WriteError::new(
                    WriteFailure::Unavailable,
                    "not sent: the connection to the broker was lost",
                )),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::lines::Lines;
    use crate::history::History;
    use crate::sim::Simulator;
    use crate::supervisor::Supervisor;
    use crate::testing;

    const CONFIG: &str = r#"
        gateway.name = "test"
        mqtt = { url = "mqtt://simulated", allow_writes = true }
        [devices.plc]
        model = "cpm2a"
        connect = "tcp://simulated:1"
        tags.t = { address = "DM0", access = "rw" }
    "#;

    #[tokio::test(start_paused = true)]
    async fn a_result_waits_for_the_new_value_but_at_most_2_seconds() {
        testing::plug_in("simulated:1", Some(&Simulator::new("cpm2a", &[], 1).unwrap()));
        let plant = Plant::new(Arc::new(History::default()), Duration::from_secs(5));
        let config = testing::config(CONFIG);
        let mut lines = Lines::new(plant.clone(), Supervisor::default());
        lines.apply(&config).await;
        let mqtt = Arc::new(config.mqtt.unwrap());
        let mut commands = Commands::new(mqtt, plant.clone(), MqttVersion::V5, Vec::new());

        for (is_delivered, seconds) in [(false, 2), (true, 1)] {
            let value = Ok(Value::Int(seconds as i64));
            let command = WriteCommand { device: "plc".into(), tag: "t".into(), value, id: None };
            let began = Instant::now();
            commands.submit(vec![command], began, None);
            assert!(timeout(Duration::from_secs(1), commands.next_result()).await.is_err());
            if is_delivered {
                commands.note_delivered(plant.history.end());
            }
            let result = timeout(Duration::from_secs(60), commands.next_result()).await.unwrap();
            let result: serde_json::Value = serde_json::from_slice(&result.payload).unwrap();
            assert_eq!((&result["ok"], began.elapsed().as_secs()), (&true.into(), seconds));
        }
    }
}
