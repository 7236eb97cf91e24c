//! Who gets which message. It has no sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::BytesMut;
use parking_lot::Mutex;
use rumqttc::{
    ConnAck, Connect, ConnectReturnCode, Packet, PubAck, PubComp, PubRec, Publish, QoS, SubAck,
    Subscribe, SubscribeReasonCode, UnsubAck,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub const MAX_PACKET_BYTES: usize = 1 << 20;
/// A client that falls further behind is disconnected.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// Past it, a message is passed on but not retained.
const MAX_RETAINED_BYTES: usize = 4 << 20;
const MAX_FILTERS: usize = 1000;

/// What waits to be sent to one client.
#[derive(Default)]
pub struct Mailbox {
    bytes: Mutex<BytesMut>,
    filled: Notify,
    pub closed: CancellationToken,
}

impl Mailbox {
    pub fn put(&self, packet: Packet) {
        let mut bytes = self.bytes.lock();
        let room = MAX_WAITING_BYTES.saturating_sub(bytes.len());
        match packet.write(&mut bytes, room) {
            Ok(_) => self.filled.notify_one(),
            Err(_) => self.closed.cancel(),
        }
    }

    pub async fn take(&self) -> BytesMut {
        self.filled.notified().await;
        self.take_now()
    }

    pub fn take_now(&self) -> BytesMut {
        std::mem::take(&mut self.bytes.lock())
    }
}

struct Client {
    id: String,
    mailbox: Arc<Mailbox>,
    filters: BTreeMap<String, QoS>,
    will: Option<Publish>,
    last_packet_id: u16,
    /// Its messages at QoS 2 that have been passed on, and that it has not released.
    unreleased: BTreeSet<u16>,
}

impl Client {
    /// Nothing is sent twice, since no session outlives its connection.
    fn send(&mut self, message: &Publish, most: QoS, retain: bool) {
        let qos = if message.qos < most { message.qos } else { most };
        self.last_packet_id = self.last_packet_id % u16::MAX + 1;
        let pkid = if qos == QoS::AtMostOnce { 0 } else { self.last_packet_id };
        self.mailbox.put(Packet::Publish(Publish {
            qos,
            retain,
            pkid,
            dup: false,
            ..message.clone()
        }));
    }
}

#[derive(Default)]
pub struct Router {
    clients: BTreeMap<u64, Client>,
    last_number: u64,
    retained: BTreeMap<String, Publish>,
    retained_bytes: usize,
}

impl Router {
    /// Returns the client's number. An older client with its id leaves first, with its will.
    pub fn connect(&mut self, connect: Connect, mailbox: Arc<Mailbox>) -> u64 {
        let id = connect.client_id;
        let older = self.clients.iter().find(|(_, client)| !id.is_empty() && client.id == id);
        if let Some((&number, _)) = older {
            self.remove(number);
        }
        mailbox.put(Packet::ConnAck(ConnAck::new(ConnectReturnCode::Success, false)));
        let will = connect.last_will.map(|will| Publish {
            retain: will.retain,
            ..Publish::from_bytes(will.topic, will.qos, will.message)
        });
        let client = Client {
            id,
            mailbox,
            filters: BTreeMap::new(),
            will,
            last_packet_id: 0,
            unreleased: BTreeSet::new(),
        };
        self.last_number += 1;
        self.clients.insert(self.last_number, client);
        self.last_number
    }

    pub fn remove(&mut self, number: u64) {
        let Some(client) = self.clients.remove(&number) else { return };
        client.mailbox.closed.cancel();
        if let Some(will) = client.will {
            self.publish(will);
        }
    }

    /// Returns whether the connection goes on.
    pub fn receive(&mut self, number: u64, packet: Packet) -> bool {
        let Some(client) = self.clients.get_mut(&number) else { return false };
        match packet {
            Packet::Publish(message) if is_topic(&message.topic) => {
                let is_new =
                    message.qos != QoS::ExactlyOnce || client.unreleased.insert(message.pkid);
                match message.qos {
                    QoS::AtMostOnce => {}
                    QoS::AtLeastOnce => {
                        client.mailbox.put(Packet::PubAck(PubAck::new(message.pkid)))
                    }
                    QoS::ExactlyOnce => {
                        client.mailbox.put(Packet::PubRec(PubRec::new(message.pkid)))
                    }
                }
                if is_new {
                    self.publish(message);
                }
            }
            Packet::PubRel(release) => {
                client.unreleased.remove(&release.pkid);
                client.mailbox.put(Packet::PubComp(PubComp::new(release.pkid)));
            }
            Packet::Subscribe(request) => subscribe(client, request, &self.retained),
            Packet::Unsubscribe(request) => {
                request.topics.iter().for_each(|filter| _ = client.filters.remove(filter));
                client.mailbox.put(Packet::UnsubAck(UnsubAck::new(request.pkid)));
            }
            Packet::PingReq => client.mailbox.put(Packet::PingResp),
            Packet::PubAck(_) => {}
            Packet::Disconnect => {
                client.will = None;
                return false;
            }
            _ => return false,
        }
        true
    }

    fn publish(&mut self, message: Publish) {
        for client in self.clients.values_mut() {
            let filters =
                client.filters.iter().filter(|(filter, _)| matches(filter, &message.topic));
            if let Some(most) = filters.map(|(_, &qos)| qos).max_by_key(|&qos| qos as u8) {
                client.send(&message, most, false);
            }
        }
        if message.retain {
            self.retained_bytes -= self.retained.remove(&message.topic).map_or(0, |old| old.size());
            let bytes = self.retained_bytes + message.size();
            if !message.payload.is_empty() && bytes <= MAX_RETAINED_BYTES {
                self.retained_bytes = bytes;
                // A copy, so that it does not hold on to the buffer that it was read into.
                let payload = message.payload.to_vec().into();
                self.retained.insert(message.topic.clone(), Publish { payload, ..message });
            }
        }
    }
}

fn subscribe(client: &mut Client, request: Subscribe, retained: &BTreeMap<String, Publish>) {
    let mut codes = Vec::new();
    let mut granted = Vec::new();
    for filter in request.filters {
        let has_room = client.filters.len() < MAX_FILTERS && granted.len() < MAX_FILTERS;
        if !has_room || !rumqttc::valid_filter(&filter.path) {
            codes.push(SubscribeReasonCode::Failure);
            continue;
        }
        let qos = if filter.qos == QoS::AtMostOnce { filter.qos } else { QoS::AtLeastOnce };
        codes.push(SubscribeReasonCode::Success(qos));
        client.filters.insert(filter.path.clone(), qos);
        granted.push((filter.path, qos));
    }
    client.mailbox.put(Packet::SubAck(SubAck::new(request.pkid, codes)));
    for (filter, qos) in granted {
        for message in retained.values().filter(|message| matches(&filter, &message.topic)) {
            client.send(message, qos, true);
        }
    }
}

pub fn is_topic(topic: &str) -> bool {
    !topic.is_empty() && rumqttc::valid_topic(topic)
}

/// That of rumqttc panics on a topic that begins with a Chinese character.
fn matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}
