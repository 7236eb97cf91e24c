//! The services for subscriptions.

use opcua_types::{
    self as ua, CreateSubscriptionRequest, CreateSubscriptionResponse, DeleteSubscriptionsRequest,
    ModifySubscriptionRequest, ModifySubscriptionResponse, ObjectId, RepublishRequest,
    SetPublishingModeRequest, StatusCode, TransferResult, TransferSubscriptionsRequest,
};
use tokio::time::Instant;

use super::{Answer, Caller, Outcome, Request, operations, status};
use crate::opcua::encode::{Body, Reply};
use crate::opcua::refusal::Refusal;
use crate::opcua::server::Server;
use crate::opcua::subscriptions::{Millis, PublishRequest, Published, Timing};

const MAX_IDS: usize = 10_000;

pub fn create(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: CreateSubscriptionRequest = request.decode()?;
    let timing = Timing::revised(
        asked.requested_publishing_interval,
        asked.requested_max_keep_alive_count,
        asked.requested_lifetime_count,
        asked.max_notifications_per_publish,
        asked.priority,
    );
    let mut state = request.server.lock();
    let now = state.now();
    Ok(Answer::Now(request.reply.message(&CreateSubscriptionResponse {
        response_header: request.reply.header(),
        subscription_id: state.engine.create(
            caller.session,
            timing,
            asked.publishing_enabled,
            now,
        )?,
        revised_publishing_interval: timing.interval as f64,
        revised_lifetime_count: timing.lifetime_count,
        revised_max_keep_alive_count: timing.keep_alive_count,
    })))
}

pub fn modify(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: ModifySubscriptionRequest = request.decode()?;
    let timing = Timing::revised(
        asked.requested_publishing_interval,
        asked.requested_max_keep_alive_count,
        asked.requested_lifetime_count,
        asked.max_notifications_per_publish,
        asked.priority,
    );
    let mut state = request.server.lock();
    let now = state.now();
    state.engine.modify(caller.session, asked.subscription_id, timing, now)?;
    Ok(Answer::Now(request.reply.message(&ModifySubscriptionResponse {
        response_header: request.reply.header(),
        revised_publishing_interval: timing.interval as f64,
        revised_lifetime_count: timing.lifetime_count,
        revised_max_keep_alive_count: timing.keep_alive_count,
    })))
}

pub fn set_publishing(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: SetPublishingModeRequest = request.decode()?;
    let ids = operations(asked.subscription_ids, MAX_IDS)?;
    let engine = &mut request.server.lock().engine;
    let set = |id| status(engine.set_publishing(caller.session, id, asked.publishing_enabled));
    let encoding = ObjectId::SetPublishingModeResponse_Encoding_DefaultBinary;
    request.reply.list(encoding, ids.into_iter().map(set)).map(Answer::Now)
}

pub fn delete(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: DeleteSubscriptionsRequest = request.decode()?;
    let ids = operations(asked.subscription_ids, MAX_IDS)?;
    let engine = &mut request.server.lock().engine;
    let results = ids.into_iter().map(|id| status(engine.delete(caller.session, id)));
    request
        .reply
        .list(ObjectId::DeleteSubscriptionsResponse_Encoding_DefaultBinary, results)
        .map(Answer::Now)
}

pub fn transfer(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: TransferSubscriptionsRequest = request.decode()?;
    let ids = operations(asked.subscription_ids, MAX_IDS)?;
    let transfer = |id| {
        let mut state = request.server.lock();
        state.revoke();
        let available = state.engine.transfer(caller.session, id, asked.send_initial_values);
        if available == Err(StatusCode::BadUserAccessDenied) {
            let cause =
                "the subscription is another user's, or the client is anonymous and unsigned";
            let refusal = Refusal::new(StatusCode::BadUserAccessDenied, cause);
            request.server.refusals.add(request.origin.address, request.name, &refusal);
        }
        TransferResult {
            status_code: status(available.as_ref().map_err(|status| *status)),
            available_sequence_numbers: Some(available.unwrap_or_default()),
        }
    };
    let encoding = ObjectId::TransferSubscriptionsResponse_Encoding_DefaultBinary;
    request.reply.list(encoding, ids.into_iter().map(transfer)).map(Answer::Now)
}

/// It is taken even after the login has ended, so that the client can be told of that.
pub fn publish(request: &mut Request) -> Outcome {
    let asked: ua::PublishRequest = request.decode()?;
    let acknowledgements = asked.subscription_acknowledgements.unwrap_or_default();
    let mut state = request.server.lock();
    let session = request.own_session(&mut state)?;
    session.user.as_ref().ok_or(StatusCode::BadSessionNotActivated)?;
    if session.role(request.server.anonymous_role()).is_some() {
        session.last_used = Instant::now();
    }
    let reply = Reply {
        max_bytes: request.reply.max_bytes.min(session.max_response_bytes),
        ..request.reply
    };
    let session = session.id;
    let hint = Millis::from(request.header.timeout_hint);
    let deadline = (hint > 0).then(|| state.now() + hint);
    let acknowledge = |each: &ua::SubscriptionAcknowledgement| {
        state.engine.acknowledge(session, each.subscription_id, each.sequence_number)
    };
    let results = acknowledgements.iter().map(acknowledge).collect();
    state.engine.add_request(session, PublishRequest { reply, deadline, results });
    Ok(Answer::WhenPublished)
}

/// The next response to a Publish that has come over a connection.
pub fn next_published(server: &Server, connection: u32) -> Option<(Reply, Body)> {
    let mut state = server.lock();
    if let Some((reply, status)) = state.next_fault(connection) {
        return Some((reply, reply.fault(status)));
    }
    let anonymous = server.anonymous_role();
    let sessions = state.sessions.iter().filter(|session| session.connection == Some(connection));
    let has_lost_rights =
        sessions.clone().any(|it| it.user.is_some() && it.role(anonymous).is_none());
    let sessions: Vec<_> = sessions.map(|session| session.id).collect();
    if has_lost_rights {
        state.revoke();
    }
    let (request, answer) = state.with_engine(|engine, moment| {
        sessions.into_iter().find_map(|session| engine.publish(session, moment))
    })?;
    drop(state);
    let reply = request.reply;
    Some((reply, answer.map_or_else(|status| reply.fault(status), |it| response(request, it))))
}

fn response(request: PublishRequest, published: Published) -> Body {
    let mut out = request.reply.begin(ObjectId::PublishResponse_Encoding_DefaultBinary);
    out.put(&published.subscription);
    out.put(&Some(published.available));
    out.put(&published.has_more);
    out.bytes.extend_from_slice(&published.message);
    out.put(&Some(request.results));
    out.put_empty_list();
    out.bytes
}

pub fn republish(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: RepublishRequest = request.decode()?;
    let number = asked.retransmit_sequence_number;
    let id = asked.subscription_id;
    let message = request.server.lock().with_engine(|engine, moment| {
        let message = engine.republish(caller.session, id, number);
        engine.note_republish(caller.session, id, message.is_ok(), moment.now);
        message
    })?;
    let mut out = request.reply.begin(ObjectId::RepublishResponse_Encoding_DefaultBinary);
    out.bytes.extend_from_slice(&message);
    Ok(Answer::Now(out.bytes))
}
