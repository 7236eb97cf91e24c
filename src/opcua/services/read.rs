//! Read.

use std::time::Duration;

use opcua_types::{
    self as ua, AttributeId, ObjectId, ReadRequest, ReadValueId, StatusCode, TimestampsToReturn,
};
use tokio::time::Instant;

use super::{Answer, Caller, Outcome, Request, check_timestamps, operations};
use crate::auth::Role;
use crate::opcua::datum::{Content, Datum, Stamps};
use crate::opcua::encode::{Body, Reply};
use crate::opcua::limits;
use crate::opcua::refusal::Refusal;
use crate::opcua::space::{Item, Node, PlantNode, Space};
use crate::time::Timestamp;

pub const VALUE: u32 = AttributeId::Value as u32;
const FIRST_POLL_TIME: Duration = Duration::from_millis(1500);

/// Only a value has a source timestamp.
pub fn timestamps_for(attribute: u32, asked: TimestampsToReturn) -> TimestampsToReturn {
    match asked {
        _ if attribute == VALUE => asked,
        TimestampsToReturn::Both | TimestampsToReturn::Server => TimestampsToReturn::Server,
        _ => TimestampsToReturn::Neither,
    }
}

pub fn read_one(
    space: &Space,
    node: &Node,
    asked: &ReadValueId,
    role: Role,
) -> Result<Datum, StatusCode> {
    let datum = space.read(node, asked.attribute_id, role)?;
    let is_structure = match &datum.content {
        Content::Other(value) => {
            value.scalar_type_id() == Some(ua::VariantScalarTypeId::ExtensionObject)
        }
        _ => false,
    };
    match asked.data_encoding.name.as_ref() {
        "" => Ok(datum),
        // Some clients name the usual encoding with every node.
        "Default Binary" if asked.attribute_id == VALUE => Ok(datum),
        _ if is_structure => Err(StatusCode::BadDataEncodingUnsupported),
        _ => Err(StatusCode::BadDataEncodingInvalid),
    }
}

/// Any `maxAge` is served from the last poll, since a good value has an age limit of its own.
/// Only right after a start or a reload does a Read wait a moment, for the first poll.
pub fn read(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: ReadRequest = request.decode()?;
    if asked.max_age < 0.0 {
        return Err(StatusCode::BadMaxAgeInvalid.into());
    }
    check_timestamps(asked.timestamps_to_return)?;
    let read = Read {
        nodes: operations(asked.nodes_to_read, limits::NODES_PER_READ)?,
        timestamps: asked.timestamps_to_return,
        role: caller.role,
        reply: request.reply,
    };
    let mut unread = Vec::new();
    let body = read.respond(&request.server.space(), &mut unread)?;
    if unread.is_empty() || asked.max_age >= f64::from(i32::MAX) {
        return Ok(Answer::Now(body));
    }
    let server = request.server.clone();
    Ok(Answer::Later(Box::pin(async move {
        let deadline = Instant::now() + FIRST_POLL_TIME;
        for node in unread {
            while Instant::now() < deadline && is_about_to_be_read(&node) {
                tokio::time::sleep(FIRST_POLL_TIME / 100).await;
            }
        }
        read.respond(&server.space(), &mut Vec::new())
    })))
}

fn is_about_to_be_read(node: &Node) -> bool {
    let Node::Plant(PlantNode { device, item: Item::Tag(index) }) = node else { return false };
    let sample = device.sample(*index);
    sample.is_waiting() && Timestamp::now().0 - sample.time.0 < FIRST_POLL_TIME.as_millis() as i64
}

struct Read {
    nodes: Vec<ReadValueId>,
    timestamps: TimestampsToReturn,
    role: Role,
    reply: Reply,
}

impl Read {
    fn respond(&self, space: &Space, unread: &mut Vec<Node>) -> Result<Body, Refusal> {
        let now = Timestamp::now();
        let mut read = |asked: &ReadValueId| {
            let node = space.find(&asked.node_id)?;
            let datum = read_one(space, &node, asked, self.role)?;
            if datum.status == StatusCode::BadWaitingForInitialData {
                unread.extend(Some(node).filter(is_about_to_be_read));
            }
            Ok(datum.cut(&asked.index_range))
        };
        let encoding = ObjectId::ReadResponse_Encoding_DefaultBinary;
        self.reply.results(encoding, &self.nodes, |out, asked| match read(asked) {
            Ok(datum) => {
                let wanted = timestamps_for(asked.attribute_id, self.timestamps);
                datum.encode(out, Stamps { wanted, server_time: Some(now.max(datum.time)) });
            }
            Err(status) => Datum::bad(status, now).encode(out, TimestampsToReturn::Neither.into()),
        })
    }
}
