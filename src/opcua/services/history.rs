//! HistoryRead: a request's nodes and their continuation points.

use opcua_types::{
    ByteString, HistoryReadRequest, HistoryReadResult, HistoryReadValueId, ObjectId, StatusCode,
};

use super::{Answer, Caller, Outcome, Request, check_timestamps, operations};
use crate::opcua::history::{Details, Found, Read};
use crate::opcua::limits;
use crate::opcua::server::Server;
use crate::opcua::subscriptions::SessionId;

const ENCODING: ObjectId = ObjectId::HistoryReadResponse_Encoding_DefaultBinary;

fn only(status_code: StatusCode) -> HistoryReadResult {
    HistoryReadResult { status_code, ..HistoryReadResult::default() }
}

pub fn read(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: HistoryReadRequest = request.decode()?;
    check_timestamps(asked.timestamps_to_return)?;
    let nodes = operations(asked.nodes_to_read, limits::NODES_PER_HISTORY_READ)?;
    let points: Vec<_> = {
        let mut state = request.server.lock();
        let session = state.session(caller.session).ok_or(StatusCode::BadSessionClosed)?;
        let take = |node: &HistoryReadValueId| {
            let id = &node.continuation_point;
            (!id.is_null_or_empty()).then(|| session.history_points.take(id)).transpose()
        };
        nodes.iter().map(take).collect()
    };
    if asked.release_continuation_points {
        let results = points.into_iter().map(|point| only(super::status(point)));
        return request.reply.list(ENCODING, results).map(Answer::Now);
    }
    let read = Read {
        space: request.server.space(),
        details: Details::new(&asked.history_read_details, nodes.len())?,
        timestamps: asked.timestamps_to_return,
        max_values: (limits::HISTORY_VALUES_PER_RESPONSE / nodes.len())
            .min(limits::HISTORY_VALUES_PER_PAGE),
        max_bytes: request.reply.max_bytes / nodes.len() / 10 * 9,
    };
    let server = request.server.clone();
    let turn = request.origin.history_turn.clone();
    let (reply, session) = (request.reply, caller.session);
    Ok(Answer::Later(Box::pin(async move {
        let _turn = turn.acquire().await;
        let mut out = reply.begin(ENCODING);
        out.put_count(nodes.len());
        let mut added_points = 0;
        for (index, (node, point)) in nodes.iter().zip(points).enumerate() {
            let found = async { read.node(index, node, point?).await }.await;
            let result =
                found.and_then(|found| keep_point(&server, session, found, &mut added_points));
            out.put(&result.unwrap_or_else(only));
            reply.check_size(out.bytes.len())?;
        }
        out.put_empty_list();
        Ok(out.bytes)
    })))
}

fn keep_point(
    server: &Server,
    session: SessionId,
    found: Found,
    added_points: &mut usize,
) -> Result<HistoryReadResult, StatusCode> {
    let mut state = server.lock();
    let session = state.session(session).ok_or(StatusCode::BadSessionClosed)?;
    let point =
        found.next.map(|next| session.history_points.add(next, added_points)).transpose()?;
    Ok(HistoryReadResult {
        status_code: found.status,
        continuation_point: point.unwrap_or_else(ByteString::null),
        history_data: found.data,
    })
}
