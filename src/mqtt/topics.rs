//! The JSON formats: a topic for each tag, or a batch for each scan.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::commands::WriteCommand;
use super::connection::{Outbox, Outgoing, PACKET_OVERHEAD};
use super::device_states::DeviceStates;
use super::packets::{MAX_INCOMING_BYTES, Message, Received};
use super::{Format, Readiness};
use crate::config::{MqttConfig, MqttFormat};
use crate::history::{EVENTS, Position, Record, SeriesNames};
use crate::plant::{Device, Plant};
use crate::tag::{Reading, Value, ValueError};

const RESTORED_AT_ONCE: u32 = 1000;

const RETAINED_NOTE: &str = "mqtt-retained";

/// What we have left retained on the broker. It is stored, so that a later config can take it back.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Retained {
    prefix: String,
    devices: BTreeSet<Arc<str>>,
    has_tags: bool,
}

pub struct Topics {
    config: Arc<MqttConfig>,
    plant: Arc<Plant>,
    has_greeted: bool,
    states: DeviceStates,
    /// Devices, and the tag to go on from, whose current values the broker may have lost.
    to_restore: Vec<(Arc<Device>, u32)>,
    /// While values of the format `tags` are left over: the next series to clear.
    to_clear: Option<usize>,
    is_note_due: bool,
}

/// The message for an event record, if it is one.
pub fn event_message(config: &MqttConfig, record: &Record, is_replay: bool) -> Option<Message> {
    let [(EVENTS, Ok(Value::Text(json)))] = &record.samples[..] else { return None };
    let topic = format!("{}{}/events", config.prefix, if is_replay { "/replay" } else { "" });
    Some(Message { topic, payload: json.as_bytes().into(), qos: config.qos, retain: false })
}

pub fn too_large() -> ValueError {
    ValueError::Range(format!("the command is larger than {} KiB", MAX_INCOMING_BYTES / 1024))
}

fn put_json(out: &mut Vec<u8>, value: &(impl serde::Serialize + ?Sized)) {
    // Writing to memory cannot fail, and no value here holds a map.
    let _ = serde_json::to_writer(out, value);
}

impl Topics {
    pub fn new(config: Arc<MqttConfig>, plant: Arc<Plant>) -> Self {
        let to_restore = plant
            .catalog()
            .values()
            .filter(|_| config.format == MqttFormat::Tags)
            .map(|device| (device.clone(), 0))
            .collect();
        let note = plant
            .history
            .note(RETAINED_NOTE)
            .and_then(|note| serde_json::from_slice::<Retained>(&note).ok());
        // Another prefix may be another gateway's by now; its `status` says offline otherwise.
        let old = note.filter(|old| old.prefix == config.prefix).unwrap_or_default();
        let states = DeviceStates::new(plant.clone(), old.devices);
        let to_clear = (old.has_tags && config.format != MqttFormat::Tags).then_some(0);
        Self { config, plant, has_greeted: false, states, to_restore, to_clear, is_note_due: true }
    }

    fn clear_old_values(&mut self, out: &mut Outbox, first: usize) {
        let names = self.plant.history.series_names();
        let some = names.iter().skip(first).take(RESTORED_AT_ONCE as usize);
        some.for_each(|name| {
            out.push(self.retained(&format!("tags/{}/{}", name.device, name.tag), ""))
        });
        self.to_clear =
            Some(first + RESTORED_AT_ONCE as usize).filter(|&next| next < names.iter().len());
    }

    /// Those that find no room stay due.
    fn send_states(&mut self, out: &mut Outbox) {
        while out.has_spare_urgent_room()
            && let Some(change) = self.states.next_change()
        {
            self.is_note_due |= change.payload.is_empty();
            let message = self.retained(&format!("devices/{}", change.device), change.payload);
            out.push_urgent(Outgoing::Message(message, false));
        }
    }

    fn note_retained(&self) {
        let devices = self.states.names().cloned().collect();
        let retained = Retained {
            prefix: self.config.prefix.clone(),
            devices,
            has_tags: self.config.format == MqttFormat::Tags,
        };
        self.plant
            .history
            .set_note(RETAINED_NOTE, serde_json::to_vec(&retained).unwrap_or_default());
    }

    fn retained(&self, suffix: &str, payload: impl Into<Vec<u8>>) -> Message {
        Message {
            topic: format!("{}/{suffix}", self.config.prefix),
            payload: payload.into(),
            qos: self.config.qos,
            retain: true,
        }
    }

    /// The same JSON as a serialised `Sample`, with the time formatted once for the whole scan.
    fn tag_message(
        &self,
        device: &str,
        tag: &str,
        time: &str,
        reading: &Reading,
        is_replay: bool,
    ) -> Message {
        let mut payload = Vec::with_capacity(80);
        payload.extend_from_slice(b"{\"value\":");
        put_json(&mut payload, &reading.as_ref().ok());
        payload.extend_from_slice(if reading.is_ok() {
            b",\"quality\":\"good\",\"ts\":\""
        } else {
            b",\"quality\":\"bad\",\"ts\":\""
        });
        payload.extend_from_slice(time.as_bytes());
        payload.push(b'"');
        if let Err(bad) = reading {
            payload.extend_from_slice(b",\"reason\":");
            put_json(&mut payload, &bad.reason);
        }
        payload.push(b'}');
        let topic = [
            self.config.prefix.as_str(),
            if is_replay { "/replay/tags/" } else { "/tags/" },
            device,
            "/",
            tag,
        ]
        .concat();
        Message { topic, payload, qos: self.config.qos, retain: !is_replay }
    }

    fn batches(&self, out: &mut Outbox, record: &Record, names: &SeriesNames, is_replay: bool) {
        let Some(first) = record.samples.first().and_then(|(series, _)| names.get(*series)) else {
            return;
        };
        let topic = format!(
            "{}{}/batch/{}",
            self.config.prefix,
            if is_replay { "/replay" } else { "" },
            first.device
        );
        let head = format!("{{\"ts\":\"{}\",\"values\":{{", record.time);
        let (middle, tail) = (b"},\"bad\":{", b"}}");
        let room = out
            .max_packet_size
            .saturating_sub(PACKET_OVERHEAD + topic.len() + head.len() + middle.len() + tail.len());
        let mut flush = |lists: &mut [Vec<u8>; 2]| {
            let [values, bad] =
                lists.each_ref().map(|list| list.strip_suffix(b",").unwrap_or_default());
            let payload = [head.as_bytes(), values, middle, bad, tail].concat();
            out.push(Message {
                topic: topic.clone(),
                payload,
                qos: self.config.qos,
                retain: false,
            });
            lists.iter_mut().for_each(Vec::clear);
        };
        let (mut lists, mut entry) =
            ([Vec::with_capacity(16 * record.samples.len()), Vec::new()], Vec::new());
        for (series, reading) in &record.samples {
            let Some(name) = names.get(*series) else { continue };
            entry.clear();
            put_json(&mut entry, &*name.tag);
            entry.push(b':');
            match reading {
                Ok(value) => put_json(&mut entry, value),
                Err(bad) => put_json(&mut entry, &bad.reason),
            }
            entry.push(b',');
            let used = lists[0].len() + lists[1].len();
            if used > 0 && used + entry.len() > room {
                flush(&mut lists);
            }
            lists[usize::from(reading.is_err())].extend_from_slice(&entry);
        }
        flush(&mut lists);
    }
}

impl Format for Topics {
    fn will(&self) -> Message {
        self.retained("status", "offline")
    }

    /// At QoS 1, a broker may hold commands back behind its answers to our pings, which would hide their age.
    fn subscriptions(&self) -> Vec<(String, u8)> {
        vec![(format!("{}/set/#", self.config.prefix), 0)]
    }

    fn prepare(&mut self, out: &mut Outbox, first_live: Position, _: bool) -> Readiness {
        if !std::mem::replace(&mut self.has_greeted, true) {
            out.push_urgent(Outgoing::Message(self.retained("status", "online"), false));
        }
        self.send_states(out);
        if let Some(first) = self.to_clear {
            self.clear_old_values(out, first);
            return Readiness::Busy;
        }
        if self.states.are_all_sent() && std::mem::take(&mut self.is_note_due) {
            self.note_retained();
        }
        let Some((old, first)) = self.to_restore.pop() else { return Readiness::Ready };
        // After a reload, only the device's successor has current values.
        let Some(device) = self.plant.catalog().get(old.name()).cloned() else {
            return Readiness::Busy;
        };
        let first = if Arc::ptr_eq(&device, &old) { first } else { 0 };
        let end = (first + RESTORED_AT_ONCE).min(device.config.tags.len() as u32);
        for index in (first..end).filter(|&index| device.tag(index).access.readable()) {
            let live = device.live(index);
            if live.position < first_live && !live.sample.is_waiting() {
                let time = live.sample.time.to_string();
                out.push(self.tag_message(
                    device.name(),
                    &device.tag(index).name,
                    &time,
                    &live.sample.reading,
                    false,
                ));
            }
        }
        if (end as usize) < device.config.tags.len() {
            self.to_restore.push((device, end));
        }
        Readiness::Busy
    }

    fn devices_changed(&mut self, out: &mut Outbox) {
        self.is_note_due |= self.states.find_changes();
        self.send_states(out);
    }

    fn record(&mut self, out: &mut Outbox, record: &Record, is_replay: bool) {
        if let Some(event) = event_message(&self.config, record, is_replay) {
            return out.push(event);
        }
        let names = self.plant.history.series_names();
        if self.config.format == MqttFormat::Batch {
            return self.batches(out, record, &names, is_replay);
        }
        let time = record.time.to_string();
        for (series, reading) in &record.samples {
            if let Some(name) = names.get(*series) {
                out.push(self.tag_message(&name.device, &name.tag, &time, reading, is_replay));
            }
        }
    }

    fn receive(&mut self, message: &Received) -> Result<Vec<WriteCommand>, String> {
        let name = message
            .topic
            .strip_prefix(&self.config.prefix)
            .and_then(|rest| rest.strip_prefix("/set/")?.split_once('/'));
        let Some((device, tag)) = name else { return Ok(Vec::new()) };
        let (value, id) = match message.payload.as_deref() {
            None => (Err(too_large()), None),
            // This is how a retained command is deleted.
            Some([]) if message.is_retained => return Ok(Vec::new()),
            Some(payload) => crate::plant::parse_write(payload),
        };
        Ok(vec![WriteCommand { device: device.into(), tag: tag.into(), value, id }])
    }
}
