//! The engine's way out. A message is built only when a request is in hand, so it has the newest values.

use std::cmp::Reverse;
use std::sync::Arc;

use opcua_types::StatusCode;

use super::index::Timer;
use super::{Engine, Millis, Moment, Notice, SessionId, SubscriptionId, batch};
use crate::opcua::encode::Reply;
use crate::opcua::limits;

/// What a response needs beside its notifications and the results of acknowledgements.
const OVERHEAD_BYTES: usize = 200 + 4 * limits::KEPT_MESSAGES;

#[derive(Debug)]
pub struct PublishRequest {
    pub reply: Reply,
    pub deadline: Option<Millis>,
    /// The results of its acknowledgements.
    pub results: Vec<StatusCode>,
}

impl PublishRequest {
    pub(super) fn has_expired(&self, now: Millis) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= now)
    }
}

#[derive(Debug)]
pub struct Published {
    pub subscription: SubscriptionId,
    pub available: Vec<u32>,
    pub has_more: bool,
    /// An encoded NotificationMessage.
    pub message: Arc<[u8]>,
}

impl Engine {
    pub fn acknowledge(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        number: u32,
    ) -> StatusCode {
        match self.own(session, id).map(|subscription| subscription.acknowledge(number)) {
            Ok(true) => StatusCode::Good,
            Ok(false) => StatusCode::BadSequenceNumberUnknown,
            Err(status) => status,
        }
    }

    pub fn republish(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        number: u32,
    ) -> Result<Arc<[u8]>, StatusCode> {
        self.own(session, id)?.kept(number).ok_or(StatusCode::BadMessageNotAvailable)
    }

    /// For a session that is on a new channel. Common clients send Publish before Republish, and
    /// never ask for what a newer message has overtaken.
    pub fn wait_for_republish(&mut self, session: SessionId, now: Millis) {
        let Some(client) = self.clients.get(&session) else { return };
        let until = now + limits::REPUBLISH_WAIT_MS;
        for id in &client.subscriptions {
            self.subscriptions.entry(*id).and_modify(|own| own.waits_until = until);
        }
        self.timers.shift(Timer::Wake(session, until), None, Some(until));
    }

    /// A client asks for one message after the other until there is none. That ends the wait.
    pub fn note_republish(
        &mut self,
        session: SessionId,
        id: SubscriptionId,
        was_found: bool,
        now: Millis,
    ) {
        let Some(subscription) = self.own(session, id).ok().filter(|it| it.waits_until > now)
        else {
            return;
        };
        let until = if was_found { now + limits::REPUBLISH_WAIT_MS } else { now };
        subscription.waits_until = until;
        self.timers.shift(Timer::Wake(session, until), None, Some(until));
    }

    pub fn add_request(&mut self, session: SessionId, request: PublishRequest) {
        self.clients.entry(session).and_modify(|client| client.requests.push_back(request));
    }

    /// Takes out the waiting requests that `is_meant` picks, for the caller to answer or drop.
    pub fn withdraw_requests(
        &mut self,
        session: SessionId,
        is_meant: impl Fn(&Reply) -> bool,
    ) -> Vec<Reply> {
        let Some(client) = self.clients.get_mut(&session) else { return Vec::new() };
        let replies = client.requests.iter().map(|request| request.reply);
        let withdrawn = replies.filter(&is_meant).collect();
        client.requests.retain(|request| !is_meant(&request.reply));
        withdrawn
    }

    /// The answer to the session's oldest request, if it has one now.
    pub fn publish(
        &mut self,
        session: SessionId,
        moment: Moment<'_>,
    ) -> Option<(PublishRequest, Result<Published, StatusCode>)> {
        let client = self.clients.get_mut(&session)?;
        let request = client.requests.front()?;
        let answer = if client.requests.len() > limits::PUBLISH_REQUESTS {
            Err(StatusCode::BadTooManyPublishRequests)
        } else if request.has_expired(moment.now) {
            Err(StatusCode::BadTimeout)
        } else if let Some(Notice { subscription, sequence_number, status }) =
            client.notices.pop_front()
        {
            let message =
                batch::status_change(sequence_number, moment.source.clock(), status).into();
            Ok(Published { subscription, available: Vec::new(), has_more: false, message })
        } else if client.subscriptions.is_empty() {
            Err(StatusCode::BadNoSubscription)
        } else {
            let own = client.subscriptions.iter().filter_map(|id| self.subscriptions.get(id));
            let due = own.filter(|subscription| subscription.may_send(moment.now));
            let id = due.max_by_key(|due| (due.timing.priority, Reverse(due.turn)))?.id;
            let subscription = self.subscriptions.get_mut(&id)?;
            self.last_turn += 1;
            subscription.turn = self.last_turn;
            let overhead = OVERHEAD_BYTES + 4 * request.results.len();
            let room = request.reply.max_bytes.saturating_sub(overhead);
            let (message, has_more) = subscription.next_message(room, moment);
            Ok(Published {
                subscription: id,
                available: subscription.available(),
                has_more,
                message,
            })
        };
        let request = client.requests.pop_front()?;
        answer.iter().for_each(|published| self.remove_if_denied(published.subscription));
        Some((request, answer))
    }
}
