//! Sparkplug B 3.0: the gateway is an edge node, each PLC a device, and each tag a metric.

mod payload;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use tokio::time::Instant;

use super::commands::WriteCommand;
use super::connection::{Outbox, PACKET_OVERHEAD};
use super::packets::{Message, Received};
use super::{Format, Readiness, topics};
use crate::config::MqttConfig;
use crate::history::{Position, Record, SeriesId};
use crate::plant::{Device, Plant, State};
use crate::tag::ValueError;
use crate::time::Timestamp;
use payload::{Content, Metric, Payload};

const NAMESPACE: &str = "spBv1.0";
const REBIRTH: &str = "Node Control/Rebirth";
const BIRTH_NUMBER_NOTE: &str = "sparkplug-bdseq";
/// After a start, births wait this long at most for the first values.
const FIRST_VALUES_WAIT: Duration = Duration::from_secs(2);

struct Born {
    device: Arc<Device>,
    /// Records before this are older than the birth's values.
    position: Position,
}

pub struct EdgeNode {
    config: Arc<MqttConfig>,
    plant: Arc<Plant>,
    birth_number: u8,
    seq: u8,
    connected: Instant,
    /// The primary host's last STATE: whether it is online, and since when.
    host: Option<(bool, u64)>,
    is_birth_due: bool,
    are_states_settled: bool,
    born: HashMap<Arc<str>, Born>,
}

fn millis(time: Timestamp) -> Option<u64> {
    time.0.try_into().ok()
}

impl EdgeNode {
    pub fn new(config: Arc<MqttConfig>, plant: Arc<Plant>) -> Self {
        let last = plant.history.note(BIRTH_NUMBER_NOTE).and_then(|note| note.first().copied());
        let birth_number = last.map_or(0, |last| last.wrapping_add(1));
        plant.history.set_note(BIRTH_NUMBER_NOTE, vec![birth_number]);
        let connected = Instant::now();
        Self {
            config,
            plant,
            birth_number,
            seq: 0,
            connected,
            host: None,
            is_birth_due: true,
            are_states_settled: false,
            born: HashMap::new(),
        }
    }

    fn topic(&self, kind: &str, device: Option<&str>) -> String {
        let device = device.map(|name| format!("/{name}")).unwrap_or_default();
        format!(
            "{NAMESPACE}/{}/{kind}/{}{device}",
            self.config.sparkplug_group, self.config.sparkplug_node
        )
    }

    fn state_topic(&self) -> Option<String> {
        self.config.primary_host.as_ref().map(|host| format!("{NAMESPACE}/STATE/{host}"))
    }

    fn node_metric(name: &str, datatype: u32, content: Content) -> Metric {
        let timestamp = millis(Timestamp::now());
        Metric {
            name: Some(name.into()),
            timestamp,
            datatype: Some(datatype),
            content: Some(content),
            ..Metric::default()
        }
    }

    fn birth_number_metric(&self) -> Metric {
        Self::node_metric("bdSeq", payload::INT64, Content::Long(self.birth_number.into()))
    }

    fn send(&mut self, out: &mut Outbox, kind: &str, device: Option<&str>, metrics: Vec<Metric>) {
        let payload =
            Payload { timestamp: millis(Timestamp::now()), metrics, seq: Some(self.seq.into()) };
        self.seq = self.seq.wrapping_add(1);
        out.push(Message {
            topic: self.topic(kind, device),
            payload: payload.encode_to_vec(),
            qos: 0,
            retain: false,
        });
    }

    fn give_birth(&mut self, out: &mut Outbox, device: &Arc<Device>) {
        let position = self.plant.history.end();
        let metric = |index: u32| {
            let (tag, sample) = (device.tag(index), device.sample(index));
            let (name, alias) =
                (Some(tag.name.to_string()), Some(device.series[index as usize].into()));
            // The value holds now, however long ago it last changed.
            let mut metric = Metric {
                name,
                alias,
                timestamp: millis(Timestamp::now()),
                ..Metric::of(tag, &sample.reading)
            };
            metric.describe("engUnit", tag.details.unit.as_ref());
            metric.describe("documentation", tag.details.description.as_ref());
            metric
        };
        self.send(
            out,
            "DBIRTH",
            Some(device.name()),
            (0..device.config.tags.len() as u32).map(metric).collect(),
        );
        self.born.insert(device.name().clone(), Born { device: device.clone(), position });
    }

    fn is_born(&self, device: &Arc<Device>) -> bool {
        self.born.get(device.name()).is_some_and(|born| Arc::ptr_eq(&born.device, device))
    }

    /// Only with the log caught up, since no data may follow a device's death.
    fn settle_states(&mut self, out: &mut Outbox) {
        let catalog = self.plant.catalog();
        let is_alive = |name: &str| {
            catalog
                .get(name)
                .is_some_and(|device| matches!(device.state(), State::Online | State::Connecting))
        };
        for (name, _) in self.born.extract_if(|name, _| !is_alive(name)).collect::<Vec<_>>() {
            self.send(out, "DDEATH", Some(&name), Vec::new());
        }
        for device in catalog.values().filter(|device| device.state() == State::Online) {
            if !self.is_born(device) && !lacks_values(device) {
                self.give_birth(out, device);
            }
        }
        self.are_states_settled = true;
    }

    fn take_host_state(&mut self, payload: &[u8]) -> Result<(), String> {
        let state: serde_json::Value = serde_json::from_slice(payload).unwrap_or_default();
        let (Some(is_online), Some(since)) =
            (state["online"].as_bool(), state["timestamp"].as_u64())
        else {
            return Ok(());
        };
        // An older time is the will of a connection that the host has replaced.
        if self.host.is_some_and(|(_, known_since)| since < known_since) {
            return Ok(());
        }
        match self.host.replace((is_online, since)) {
            Some((true, _)) if !is_online => {
                Err("the Sparkplug primary host has gone offline".into())
            }
            _ => Ok(()),
        }
    }

    fn to_command(&self, device_name: &str, metric: &Metric) -> WriteCommand {
        let names = self.plant.history.series_names();
        let by_alias = metric
            .alias
            .and_then(|alias| names.get(SeriesId::try_from(alias).ok()?))
            .filter(|name| *name.device == *device_name);
        let given = metric.name.clone().filter(|name| !name.is_empty());
        let name = given
            .or(by_alias.map(|name| name.tag.to_string()))
            .unwrap_or_else(|| format!("(alias {})", metric.alias.unwrap_or(0)));
        let device = self.plant.catalog().get(device_name).cloned();
        let value = match by_alias {
            Some(aliased) if *aliased.tag != *name => {
                Err(ValueError::Type("the metric's name and alias are of different tags".into()))
            }
            _ => metric
                .value(device.as_ref().and_then(|device| Some(device.tag(device.find(&name)?)))),
        };
        WriteCommand { device: device_name.into(), tag: name, value, id: None }
    }
}

fn lacks_values(device: &Device) -> bool {
    device.config.readable_tags().any(|index| device.sample(index).is_waiting())
}

impl Format for EdgeNode {
    fn will(&self) -> Message {
        let payload = Payload {
            timestamp: millis(Timestamp::now()),
            metrics: vec![self.birth_number_metric()],
            seq: None,
        };
        Message {
            topic: self.topic("NDEATH", None),
            payload: payload.encode_to_vec(),
            qos: 1,
            retain: false,
        }
    }

    fn subscriptions(&self) -> Vec<(String, u8)> {
        let filters = [
            Some(self.topic("NCMD", None)),
            Some(self.topic("DCMD", Some("+"))),
            self.state_topic(),
        ];
        filters.into_iter().flatten().map(|filter| (filter, 1)).collect()
    }

    fn prepare(&mut self, out: &mut Outbox, _: Position, is_caught_up: bool) -> Readiness {
        if self.is_birth_due {
            let catalog = self.plant.catalog();
            let lacks_host = self.config.primary_host.is_some()
                && self.host.is_none_or(|(is_online, _)| !is_online);
            if lacks_host
                || self.connected.elapsed() < FIRST_VALUES_WAIT
                    && catalog.values().any(|device| lacks_values(device))
            {
                return Readiness::Waiting;
            }
            (self.seq, self.is_birth_due, self.are_states_settled) = (0, false, false);
            self.born.clear();
            let metrics = vec![
                self.birth_number_metric(),
                Self::node_metric(REBIRTH, payload::BOOLEAN, Content::Boolean(false)),
            ];
            self.send(out, "NBIRTH", None, metrics);
            catalog.values().for_each(|device| self.give_birth(out, device));
        } else if is_caught_up && !self.are_states_settled {
            self.settle_states(out);
        }
        if out.ordered.is_empty() { Readiness::Ready } else { Readiness::Busy }
    }

    fn devices_changed(&mut self, _: &mut Outbox) {
        self.are_states_settled = false;
    }

    fn record(&mut self, out: &mut Outbox, record: &Record, _: bool) {
        if let Some(event) = topics::event_message(&self.config, record, false) {
            return out.push(event);
        }
        let (names, catalog) = (self.plant.history.series_names(), self.plant.catalog());
        let Some(device) =
            record.samples.first().and_then(|(series, _)| catalog.get(&names.get(*series)?.device))
        else {
            return;
        };
        if !self.is_born(device) {
            if !self.born.contains_key(device.name())
                && device.state() != State::Online
                && record.samples.iter().all(|(_, reading)| reading.is_err())
            {
                return;
            }
            self.give_birth(out, device);
            self.are_states_settled = false;
        }
        let is_historical = self
            .born
            .get(device.name())
            .is_some_and(|born| record.position < born.position)
            .then_some(true);
        let room = out
            .max_packet_size
            .saturating_sub(PACKET_OVERHEAD + self.topic("DDATA", Some(device.name())).len() + 16);
        let (mut metrics, mut size) = (Vec::new(), 0);
        for (series, reading) in &record.samples {
            let Some(index) = names.get(*series).and_then(|name| device.find(&name.tag)) else {
                continue;
            };
            let metric = Metric {
                alias: Some((*series).into()),
                timestamp: millis(record.time),
                is_historical,
                ..Metric::of(device.tag(index), reading)
            };
            let len = metric.encoded_len() + 4;
            if size > 0 && size + len > room {
                self.send(out, "DDATA", Some(device.name()), std::mem::take(&mut metrics));
                size = 0;
            }
            size += len;
            metrics.push(metric);
        }
        if size > 0 {
            self.send(out, "DDATA", Some(device.name()), metrics);
        }
    }

    fn receive(&mut self, message: &Received) -> Result<Vec<WriteCommand>, String> {
        if self.state_topic().as_ref() == Some(&message.topic) {
            return self
                .take_host_state(message.payload.as_deref().unwrap_or_default())
                .map(|()| Vec::new());
        }
        let payload = message.payload.as_deref().ok_or_else(topics::too_large).and_then(|bytes| {
            Payload::decode(bytes)
                .map_err(|_| ValueError::Type("the payload is not Sparkplug B".into()))
        });
        let Some(device) = message.topic.strip_prefix(&self.topic("DCMD", Some(""))) else {
            let asks_rebirth = |metric: &Metric| {
                metric.name.as_deref() == Some(REBIRTH)
                    && metric.content == Some(Content::Boolean(true))
            };
            self.is_birth_due |= !message.is_retained
                && payload.is_ok_and(|payload| payload.metrics.iter().any(asks_rebirth));
            return Ok(Vec::new());
        };
        Ok(match payload {
            Ok(payload) => payload
                .metrics
                .iter()
                .take(crate::plant::MAX_QUEUED_WRITES + 1)
                .map(|metric| self.to_command(device, metric))
                .collect(),
            Err(error) => {
                vec![WriteCommand {
                    device: device.into(),
                    tag: "(unknown)".into(),
                    value: Err(error),
                    id: None,
                }]
            }
        })
    }
}
