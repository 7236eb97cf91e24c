//! Write. Nothing is written that does not fit exactly, or that its client has given up on.

use std::ops::Range;
use std::time::Duration;

use opcua_types::{self as ua, NumericRange, ObjectId, StatusCode, Variant, WriteValue};

use super::read::VALUE;
use super::{Answer, Caller, Outcome, Request, operations};
use crate::auth::Role;
use crate::opcua::space::{self, Node, Space};
use crate::opcua::{datum, limits, value};
use crate::plant::{Channel, WriteError, WriteFailure, WriteRequest};
use crate::tag::{Tag, Value};

/// A reason not to write, with OPC UA's own status for it.
struct Veto(WriteFailure, &'static str, StatusCode);

/// The elements that a range means. It must fit exactly.
fn elements(tag: &Tag, range: &NumericRange, value: Option<&Value>) -> Result<Range<usize>, Veto> {
    let wrong = |message, status| Veto(WriteFailure::WrongType, message, status);
    let data_type = tag.format.data_type;
    let count = data_type.count.map_or(0, usize::from);
    let Some(elements) = datum::indexes(range).filter(|elements| elements.end <= count) else {
        return Err(match data_type.scalar.is_string() {
            true => wrong("a part of a text cannot be written", StatusCode::BadWriteNotSupported),
            false => wrong("the tag does not have those elements", StatusCode::BadIndexRangeNoData),
        });
    };
    if matches!(value, Some(Value::Array(values)) if values.len() != elements.len()) {
        return Err(wrong(
            "the range and the values differ in number",
            StatusCode::BadIndexRangeDataMismatch,
        ));
    }
    if tag.part(elements.clone()).is_none() {
        return Err(wrong(
            "those elements share a word with others",
            StatusCode::BadWriteNotSupported,
        ));
    }
    Ok(elements)
}

/// Returns the elements to write, if not all are meant.
fn check(
    node: Option<&Node>,
    asked: &WriteValue,
    value: Option<&Value>,
    role: Role,
) -> Result<Option<Range<usize>>, Veto> {
    if role < Role::Operator {
        return Err(Veto(
            WriteFailure::Denied,
            "the user may not write",
            StatusCode::BadUserAccessDenied,
        ));
    }
    let Some(node) = node else {
        return Err(Veto(
            WriteFailure::NoSuchTag,
            "there is no such tag",
            StatusCode::BadNodeIdUnknown,
        ));
    };
    let Some(tag) = node.tag().filter(|_| asked.attribute_id == VALUE) else {
        return Err(Veto(
            WriteFailure::ReadOnly,
            "only a tag's value can be written",
            StatusCode::BadNotWritable,
        ));
    };
    if !asked.value.status().is_good() {
        return Err(Veto(
            WriteFailure::WrongType,
            "a status cannot be written",
            StatusCode::BadWriteNotSupported,
        ));
    }
    let is_part = asked.index_range.has_range() && tag.access.writable();
    is_part.then(|| elements(tag, &asked.index_range, value)).transpose()
}

/// Every attempt goes through the plant, so that a refused one is in the audit trail too.
fn begin_write(
    request: &Request,
    caller: &Caller,
    space: &Space,
    asked: &WriteValue,
) -> impl Future<Output = StatusCode> + use<> {
    let node = space.find(&asked.node_id).ok();
    let variant = asked.value.value.as_ref().unwrap_or(&Variant::Empty);
    let value =
        value::to_value(variant, node.as_ref().and_then(Node::tag)).map(|value| match value {
            Value::Array(_) => value,
            one if asked.index_range.has_range() => Value::Array([one].into()),
            one => one,
        });
    let (elements, veto, status) =
        match check(node.as_ref(), asked, value.as_ref().ok(), caller.role) {
            Ok(elements) => (elements, None, None),
            Err(Veto(failure, message, status)) => {
                (None, Some(WriteError::new(failure, message)), Some(status))
            }
        };
    let text =
        space::id_text(&asked.node_id).map_or_else(|| asked.node_id.to_string(), String::from);
    let (device, tag) = text.split_once('.').unwrap_or((&text, ""));
    let user = caller.user.name();
    let write =
        WriteRequest { user, via: Channel::OpcUa, veto, device, tag, value, made: request.made };
    let outcome = space.server.plant.write_elements(write, elements);
    async move {
        let failed = |error: WriteError| status.unwrap_or(value::write_status(error.failure));
        outcome.await.map_or_else(failed, |()| StatusCode::Good)
    }
}

pub fn write(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: ua::WriteRequest = request.decode()?;
    let nodes = operations(asked.nodes_to_write, limits::NODES_PER_WRITE)?;
    let space = request.server.space();
    // A write must not begin after its client has given up on it.
    if request.header.timeout_hint > 0 {
        let patience = Duration::from_millis(request.header.timeout_hint.into());
        request.move_back(space.server.plant.write_timeout().saturating_sub(patience));
    }
    let outcomes: Vec<_> =
        nodes.iter().map(|each| begin_write(request, caller, &space, each)).collect();
    let reply = request.reply;
    Ok(Answer::Later(Box::pin(async move {
        let statuses = futures_util::future::join_all(outcomes).await;
        reply.list(ObjectId::WriteResponse_Encoding_DefaultBinary, statuses)
    })))
}
