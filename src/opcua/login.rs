//! Who may connect, and with which role.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::server::ServerEndpoint;
use opcua::server::authenticator::{
    AuthManager, Password, UserToken, user_pass_security_policy_id,
};
use opcua::types::{Error, StatusCode, UserTokenPolicy, UserTokenType};

use crate::auth::{ANONYMOUS, Role, Users};

pub struct Logins {
    pub users: Arc<Users>,
    /// The role of anonymous clients in the config that is in force.
    pub anonymous: Box<dyn Fn() -> Option<Role> + Send + Sync>,
}

impl Logins {
    /// Looked up for each request, so that a reload changes the rights of open sessions.
    pub fn role(&self, token: &UserToken) -> Option<Role> {
        if token.is_anonymous() {
            (self.anonymous)()
        } else {
            self.users.account(&token.0).map(|account| account.role)
        }
    }

    pub fn name(token: &UserToken) -> &str {
        if token.is_anonymous() { ANONYMOUS } else { &token.0 }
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
        match self.users.log_in(name, password.get(), None).await {
            Ok(_) => Ok(UserToken(name.into())),
            Err(error) => Err(Error::new(StatusCode::BadUserAccessDenied, error.to_string())),
        }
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
