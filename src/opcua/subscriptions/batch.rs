//! One notification message while it is being filled.

use opcua_types::{
    ExtensionObject, NotificationMessage, ObjectId, StatusChangeNotification, StatusCode,
    TimestampsToReturn, Variant,
};

use crate::opcua::datum::Datum;
use crate::opcua::encode::Encoder;
use crate::opcua::{limits, value};
use crate::time::Timestamp;

struct List {
    out: Encoder,
    count: usize,
}

impl Default for List {
    fn default() -> Self {
        let mut out = Encoder::default();
        out.put_count(0);
        Self { out, count: 0 }
    }
}

pub struct Batch {
    values: List,
    events: List,
    max_count: usize,
    max_bytes: usize,
}

impl Batch {
    pub fn new(max_count: usize, max_bytes: usize) -> Self {
        Self { values: List::default(), events: List::default(), max_count, max_bytes }
    }

    pub fn count(&self) -> usize {
        self.values.count + self.events.count
    }

    fn bytes(&self) -> usize {
        self.values.out.bytes.len() + self.events.out.bytes.len()
    }

    /// Returns whether there was room. What would not fit into any message is replaced by a status,
    /// which `put` is then given, so that it cannot hold up the rest.
    fn add(
        &mut self,
        list: fn(&mut Self) -> &mut List,
        put: impl Fn(&mut Encoder, Option<StatusCode>),
    ) -> bool {
        let count = self.count();
        if count >= self.max_count || self.bytes() >= limits::BYTES_PER_PUBLISH {
            return false;
        }
        let before = list(self).out.bytes.len();
        put(&mut list(self).out, None);
        if self.bytes() > self.max_bytes {
            list(self).out.bytes.truncate(before);
            if count > 0 {
                return false;
            }
            put(&mut list(self).out, Some(StatusCode::BadEncodingLimitsExceeded));
        }
        list(self).count += 1;
        true
    }

    pub fn add_value(&mut self, handle: u32, datum: &Datum, stamps: TimestampsToReturn) -> bool {
        let put = |out: &mut Encoder, instead: Option<StatusCode>| {
            out.bytes.extend(handle.to_le_bytes());
            match instead {
                None => datum.encode(out, stamps.into()),
                Some(status) => Datum::bad(status, datum.time).encode(out, stamps.into()),
            }
        };
        self.add(|batch| &mut batch.values, put)
    }

    pub fn add_event(&mut self, handle: u32, fields: &[Variant]) -> bool {
        let put = |out: &mut Encoder, instead: Option<StatusCode>| {
            out.bytes.extend(handle.to_le_bytes());
            out.put_count(fields.len());
            fields
                .iter()
                .for_each(|field| out.put(instead.map(Variant::from).as_ref().unwrap_or(field)));
        };
        self.add(|batch| &mut batch.events, put)
    }

    /// An empty batch gives a keep-alive.
    pub fn finish(self, sequence_number: u32, time: Timestamp) -> Vec<u8> {
        let Self { mut values, events, .. } = self;
        values.out.put_empty_list();
        let lists = [
            (values, ObjectId::DataChangeNotification_Encoding_DefaultBinary),
            (events, ObjectId::EventNotificationList_Encoding_DefaultBinary),
        ];
        let finish = |(mut list, encoding): (List, ObjectId)| {
            list.out.set_count(list.count);
            (list.count > 0).then(|| list.out.into_object(encoding))
        };
        message(sequence_number, time, lists.into_iter().filter_map(finish).collect())
    }
}

pub fn status_change(sequence_number: u32, time: Timestamp, status: StatusCode) -> Vec<u8> {
    let change = StatusChangeNotification { status, ..StatusChangeNotification::default() };
    message(sequence_number, time, vec![ExtensionObject::new(change)])
}

fn message(sequence_number: u32, time: Timestamp, data: Vec<ExtensionObject>) -> Vec<u8> {
    let mut out = Encoder::default();
    let publish_time = value::to_time(time);
    out.put(&NotificationMessage { sequence_number, publish_time, notification_data: Some(data) });
    out.bytes
}
