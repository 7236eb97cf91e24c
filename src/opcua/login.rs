//! Who may connect, and with which role.
//!
//! The library cannot close a session from outside. So a session whose login has ended stays open,
//! but each of its requests is refused, its monitored items are bad, and it gets no events.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use opcua::nodes::{DefaultTypeTree, Event};
use opcua::server::authenticator::{
    AuthManager, Password, UserToken, user_pass_security_policy_id,
};
use opcua::server::node_manager::RequestContext;
use opcua::server::{ServerEndpoint, SubscriptionCache};
use opcua::types::{
    AttributeId, Error, NodeId, ObjectId, StatusCode, UserTokenPolicy, UserTokenType,
};
use parking_lot::{Mutex, RwLock};

use crate::auth::{ANONYMOUS, Login, Role, Users};

/// The role of anonymous clients in the config that is in force.
type AnonymousRole = Box<dyn Fn() -> Option<Role> + Send + Sync>;

#[derive(Clone)]
struct Session {
    id: u32,
    token: UserToken,
    types: Arc<RwLock<DefaultTypeTree>>,
    /// The library's session, which lives for as long as it or one of its subscriptions does.
    alive: Weak<dyn Send + Sync>,
}

pub struct Logins {
    users: Arc<Users>,
    anonymous: AnonymousRole,
    /// By their user token, which is `name:id`.
    logins: Mutex<HashMap<String, Login>>,
    sessions: Mutex<Vec<Session>>,
}

impl Logins {
    pub fn new(users: Arc<Users>, anonymous: AnonymousRole) -> Self {
        Self { users, anonymous, logins: Mutex::default(), sessions: Mutex::default() }
    }

    /// Looked up for each request, so that a reload changes the rights of open sessions.
    pub fn role(&self, token: &UserToken) -> Option<Role> {
        if token.is_anonymous() {
            (self.anonymous)()
        } else {
            self.logins.lock().get(&token.0)?.role()
        }
    }

    pub fn name(token: &UserToken) -> &str {
        token.0.rsplit_once(':').map_or(ANONYMOUS, |(name, _)| name)
    }

    /// Remembers whose session this is. Called at each activation, which may change the user.
    pub fn note_session(&self, context: &RequestContext) {
        let id = context.session_id();
        let alive = Arc::downgrade(&context.session);
        let mut sessions = self.sessions.lock();
        sessions.retain(|session| session.id != id && session.alive.strong_count() > 0);
        let token = context.user_token().clone();
        sessions.push(Session { id, token, types: context.type_tree.clone(), alive });
    }

    fn sessions(&self, has_ended: bool) -> Vec<Session> {
        let is_wanted = |session: &&Session| self.role(&session.token).is_none() == has_ended;
        self.sessions.lock().iter().filter(is_wanted).cloned().collect()
    }

    /// The subscriptions of the sessions whose login has ended.
    pub fn denied_subscriptions(&self, cache: &SubscriptionCache) -> HashSet<u32> {
        let ended = self.sessions(true);
        let held = ended.iter().filter_map(|session| cache.get_session_subscriptions(session.id));
        held.flat_map(|subscriptions| subscriptions.lock().subscription_ids()).collect()
    }

    /// Sends an event to the subscribers of `source` and of the Server object who may still read.
    pub fn notify_event(&self, cache: &SubscriptionCache, event: &dyn Event, source: &NodeId) {
        if self.denied_subscriptions(cache).is_empty() {
            return cache.notify_events([(event, source)].into_iter());
        }
        // The library's index of subscribers cannot leave one out, so they are searched for.
        for session in self.sessions(false) {
            let Some(subscriptions) = cache.get_session_subscriptions(session.id) else { continue };
            let mut subscriptions = subscriptions.lock();
            for id in subscriptions.subscription_ids() {
                let Some(subscription) = subscriptions.get_mut(id) else { continue };
                let listeners = subscription.items().filter(|item| {
                    let watched = item.item_to_monitor();
                    watched.attribute_id == AttributeId::EventNotifier
                        && (watched.node_id == *source || watched.node_id == ObjectId::Server)
                });
                for item in listeners.map(|item| item.id()).collect::<Vec<_>>() {
                    subscription.notify_event(&item, event, &*session.types.read());
                }
            }
        }
    }
}

#[async_trait]
impl AuthManager for Logins {
    async fn authenticate_anonymous_token(&self, _: &ServerEndpoint) -> Result<(), Error> {
        (self.anonymous)().map(|_| ()).ok_or_else(|| {
            Error::new(StatusCode::BadIdentityTokenRejected, "anonymous access is off")
        })
    }

    async fn authenticate_username_identity_token(
        &self,
        _: &ServerEndpoint,
        name: &str,
        password: &Password,
    ) -> Result<UserToken, Error> {
        let login = (self.users.log_in(name, password.get(), None).await)
            .map_err(|error| Error::new(StatusCode::BadUserAccessDenied, error.to_string()))?;
        let token = format!("{}:{}", login.name(), login.id());
        let mut logins = self.logins.lock();
        logins.retain(|_, login| login.role().is_some());
        logins.insert(token.clone(), login);
        Ok(UserToken(token))
    }

    fn user_token_policies(&self, endpoint: &ServerEndpoint) -> Vec<UserTokenPolicy> {
        let anonymous = UserTokenPolicy {
            policy_id: "anonymous".into(),
            token_type: UserTokenType::Anonymous,
            ..UserTokenPolicy::default()
        };
        let by_password = UserTokenPolicy {
            policy_id: user_pass_security_policy_id(endpoint),
            token_type: UserTokenType::UserName,
            security_policy_uri: endpoint.password_security_policy().to_uri().into(),
            ..UserTokenPolicy::default()
        };
        (self.anonymous)().map(|_| anonymous).into_iter().chain([by_password]).collect()
    }
}
