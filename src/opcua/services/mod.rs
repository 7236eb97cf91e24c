//! The services. Only discovery and the session services answer a client that has not logged in.

mod discovery;
mod history;
mod identity;
mod items;
mod method;
mod read;
mod session;
mod subscription;
mod view;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use opcua_types::{BinaryDecodable, NodeId, ObjectId, RequestHeader, StatusCode};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::channel::{Message, Security};
use super::decode::{decode, decode_large};
use super::encode::{Body, Reply};
use super::lag::Lag;
use super::refusal::Refusal;
use super::server::{Locked, Server};
use super::session::{Session, User};
use super::subscriptions::SessionId;
use super::value;
use crate::auth::Role;

pub use subscription::next_published;
pub use view::BrowsePoint;

/// The connection that a request has come over.
#[derive(Clone)]
pub struct Origin {
    pub connection: u32,
    pub address: SocketAddr,
    pub security: Arc<Security>,
    /// From its Hello.
    pub url: String,
    /// Its history reads run one after another, since each takes much memory.
    pub history_turn: Arc<Semaphore>,
}

pub enum Answer {
    Now(Body),
    /// The connection takes no other request meanwhile.
    BeforeOthers(BoxFuture<'static, Result<Body, Refusal>>),
    Later(BoxFuture<'static, Result<Body, Refusal>>),
    WhenPublished,
}

type Outcome = Result<Answer, Refusal>;

/// Who is asking, and with which rights at this moment.
struct Caller {
    session: SessionId,
    user: User,
    role: Role,
}

#[derive(Clone, Copy)]
enum Handler {
    Open(fn(&mut Request) -> Outcome),
    LoggedIn(fn(&mut Request, &Caller) -> Outcome),
    /// After its login has ended, a client gets here as a viewer, so that the attempt is audited.
    Write,
    Unsupported,
}

fn service(kind: &NodeId) -> (&'static str, Handler) {
    use Handler::{LoggedIn, Open};
    macro_rules! services {
        ($($id:ident => $name:literal, $handler:expr;)*) => {
            match kind.as_object_id() {
                $(Ok(ObjectId::$id) => ($name, $handler),)*
                _ => ("a service that is not offered", Handler::Unsupported),
            }
        };
    }
    services! {
        GetEndpointsRequest_Encoding_DefaultBinary => "GetEndpoints", Open(discovery::get_endpoints);
        FindServersRequest_Encoding_DefaultBinary => "FindServers", Open(discovery::find_servers);
        CreateSessionRequest_Encoding_DefaultBinary => "CreateSession", Open(session::create);
        ActivateSessionRequest_Encoding_DefaultBinary => "ActivateSession", Open(session::activate);
        CloseSessionRequest_Encoding_DefaultBinary => "CloseSession", Open(session::close);
        CancelRequest_Encoding_DefaultBinary => "Cancel", LoggedIn(session::cancel);
        BrowseRequest_Encoding_DefaultBinary => "Browse", LoggedIn(view::browse);
        BrowseNextRequest_Encoding_DefaultBinary => "BrowseNext", LoggedIn(view::browse_next);
        TranslateBrowsePathsToNodeIdsRequest_Encoding_DefaultBinary => "TranslateBrowsePaths", LoggedIn(view::translate);
        RegisterNodesRequest_Encoding_DefaultBinary => "RegisterNodes", LoggedIn(view::register);
        UnregisterNodesRequest_Encoding_DefaultBinary => "UnregisterNodes", LoggedIn(view::unregister);
        ReadRequest_Encoding_DefaultBinary => "Read", LoggedIn(read::read);
        WriteRequest_Encoding_DefaultBinary => "Write", Handler::Write;
        HistoryReadRequest_Encoding_DefaultBinary => "HistoryRead", LoggedIn(history::read);
        CallRequest_Encoding_DefaultBinary => "Call", LoggedIn(method::call);
        CreateMonitoredItemsRequest_Encoding_DefaultBinary => "CreateMonitoredItems", LoggedIn(items::create);
        ModifyMonitoredItemsRequest_Encoding_DefaultBinary => "ModifyMonitoredItems", LoggedIn(items::modify);
        SetMonitoringModeRequest_Encoding_DefaultBinary => "SetMonitoringMode", LoggedIn(items::set_mode);
        SetTriggeringRequest_Encoding_DefaultBinary => "SetTriggering", LoggedIn(items::set_triggering);
        DeleteMonitoredItemsRequest_Encoding_DefaultBinary => "DeleteMonitoredItems", LoggedIn(items::delete);
        CreateSubscriptionRequest_Encoding_DefaultBinary => "CreateSubscription", LoggedIn(subscription::create);
        ModifySubscriptionRequest_Encoding_DefaultBinary => "ModifySubscription", LoggedIn(subscription::modify);
        SetPublishingModeRequest_Encoding_DefaultBinary => "SetPublishingMode", LoggedIn(subscription::set_publishing);
        PublishRequest_Encoding_DefaultBinary => "Publish", Open(subscription::publish);
        RepublishRequest_Encoding_DefaultBinary => "Republish", LoggedIn(subscription::republish);
        TransferSubscriptionsRequest_Encoding_DefaultBinary => "TransferSubscriptions", LoggedIn(subscription::transfer);
        DeleteSubscriptionsRequest_Encoding_DefaultBinary => "DeleteSubscriptions", LoggedIn(subscription::delete);
    }
}

/// A request of which only the header is decoded, so that any fault in the rest can be answered.
pub struct Request {
    server: Arc<Server>,
    origin: Origin,
    name: &'static str,
    handler: Handler,
    header: RequestHeader,
    body: Vec<u8>,
    /// Where the header starts in `body`.
    start: usize,
    /// The earliest moment at which it may have been sent.
    made: Instant,
    pub reply: Reply,
}

impl Request {
    pub fn new(
        server: Arc<Server>,
        origin: Origin,
        message: Message,
        max_bytes: usize,
    ) -> Result<Self, Refusal> {
        let Message { request_id, body, arrived } = message;
        let mut rest = &body[..];
        let (name, handler) = service(&decode(&mut rest)?);
        let start = body.len() - rest.len();
        let header: RequestHeader = decode(&mut rest)?;
        let reply = Reply { request_id, handle: header.request_handle, max_bytes };
        Ok(Self { server, origin, name, handler, header, body, start, made: arrived, reply })
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// A few bytes of these can name very many references, items or alarms.
    pub fn can_take_long(&self) -> bool {
        matches!(
            self.name,
            "Browse" | "BrowseNext" | "TranslateBrowsePaths" | "Call" | "TransferSubscriptions"
        )
    }

    pub fn count_delay(&mut self, lag: &mut Lag) {
        if let Some(sent) = value::from_time(&self.header.timestamp) {
            self.move_back(lag.delay(sent.0, self.server.millis(self.made) as i64));
        }
    }

    fn move_back(&mut self, time: Duration) {
        self.made = self.made.checked_sub(time).unwrap_or(self.made);
    }

    /// Frees the request's bytes.
    fn decode<T: BinaryDecodable>(&mut self) -> Result<T, Refusal> {
        let body = std::mem::take(&mut self.body);
        let bytes = &mut body.get(self.start..).unwrap_or_default();
        let is_logged_in = matches!(self.handler, Handler::LoggedIn(_) | Handler::Write);
        Ok(if is_logged_in { decode_large(bytes)? } else { decode(bytes)? })
    }

    /// The session that it names, on whichever channel.
    fn named_session<'a>(&self, state: &'a mut Locked<'_>) -> Result<&'a mut Session, Refusal> {
        let token = &self.header.authentication_token;
        state.sessions.iter_mut().find(|session| session.has_token(token)).ok_or_else(|| {
            let cause = "its session is unknown: it has timed out, or the gateway was restarted";
            Refusal::new(StatusCode::BadSessionIdInvalid, cause)
        })
    }

    fn own_session<'a>(&self, state: &'a mut Locked<'_>) -> Result<&'a mut Session, Refusal> {
        let session = self.named_session(state)?;
        if session.connection != Some(self.origin.connection) {
            let cause = "its session belongs to another channel";
            return Err(Refusal::new(StatusCode::BadSecureChannelIdInvalid, cause));
        }
        Ok(session)
    }

    fn caller(&mut self) -> Result<Caller, Refusal> {
        let server = self.server.clone();
        let mut state = server.lock();
        let session = self.own_session(&mut state)?;
        let user = session.user.clone().ok_or(StatusCode::BadSessionNotActivated)?;
        let role = user.role(server.anonymous_role());
        if role.is_some() {
            session.last_used = Instant::now();
        }
        let role = role.or(matches!(self.handler, Handler::Write).then_some(Role::Viewer));
        let role = role.ok_or_else(|| {
            let cause = format!("the login of {:?} has ended", user.name());
            Refusal::new(StatusCode::BadUserAccessDenied, cause)
        })?;
        self.reply.max_bytes = self.reply.max_bytes.min(session.max_response_bytes);
        Ok(Caller { session: session.id, user, role })
    }
}

pub fn begin(request: &mut Request) -> Outcome {
    match request.handler {
        Handler::Open(handle) => handle(request),
        Handler::LoggedIn(handle) => request.caller().and_then(|caller| handle(request, &caller)),
        Handler::Write => request.caller().and_then(|caller| write::write(request, &caller)),
        Handler::Unsupported => Err(StatusCode::BadServiceUnsupported.into()),
    }
}

/// The operations of a request: at least one, and at most `limit`.
fn operations<T>(list: Option<Vec<T>>, limit: usize) -> Result<Vec<T>, Refusal> {
    match list.unwrap_or_default() {
        list if list.is_empty() => Err(StatusCode::BadNothingToDo.into()),
        list if list.len() > limit => {
            let cause = format!("it has {} operations, and may have {limit}", list.len());
            Err(Refusal::new(StatusCode::BadTooManyOperations, cause))
        }
        list => Ok(list),
    }
}

fn check_timestamps(timestamps: opcua_types::TimestampsToReturn) -> Result<(), Refusal> {
    match timestamps {
        opcua_types::TimestampsToReturn::Invalid => {
            Err(StatusCode::BadTimestampsToReturnInvalid.into())
        }
        _ => Ok(()),
    }
}

fn status<T>(result: Result<T, StatusCode>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}
