//! Users, roles and logins, shared by OPC UA, HTTP and the relay.
//!
//! Rights end when they are taken away: a service keeps a `Login`, never a name or a role, and a
//! new user list ends or changes every login at once.

mod console;
mod failure_log;
mod login;
mod password;
mod throttle;
mod verifier;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use ring::rand::SecureRandom;

use console::ConsoleLogins;
use verifier::Verifier;

pub use login::Login;
pub use password::{check_hash, hash_password};

pub const ANONYMOUS: &str = "anonymous";

/// Each role may do all that the one before may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Operator,
    Engineer,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Account {
    pub password_hash: String,
    pub role: Role,
}

impl std::fmt::Debug for Account {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.role.fmt(f)
    }
}

pub type Accounts = BTreeMap<String, Account>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    #[error("wrong user name or password")]
    Wrong,
    #[error("too many login attempts; wait a few seconds")]
    TooMany,
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SystemRandom::new()
        .fill(&mut bytes)
        .expect("the operating system gives random numbers");
    bytes
}

pub fn random_token() -> String {
    random_bytes::<16>().iter().map(|byte| format!("{byte:02x}")).collect()
}

struct User {
    password_hash: String,
    /// Every login of this user is a clone of this one.
    login: Login,
}

pub struct Users {
    by_name: RwLock<HashMap<String, User>>,
    verifier: Arc<Verifier>,
    /// Kept here, so that they outlive a restart of the HTTP service.
    pub console: ConsoleLogins,
}

impl Users {
    pub fn new(accounts: Accounts) -> Self {
        let users = Self {
            by_name: RwLock::default(),
            verifier: Arc::new(Verifier::new()),
            console: ConsoleLogins::default(),
        };
        users.replace(accounts);
        users
    }

    /// Ends, for good, the logins of each user who is gone or has another password hash.
    pub fn replace(&self, accounts: Accounts) {
        let mut by_name = self.by_name.write();
        let is_revoked = |name: &String, user: &mut User| {
            accounts.get(name).is_none_or(|account| account.password_hash != user.password_hash)
        };
        for (_, user) in by_name.extract_if(is_revoked) {
            user.login.end();
        }
        for (name, Account { password_hash, role }) in accounts {
            let new_user = |name: &String| User { password_hash, login: Login::new(name, role) };
            by_name.entry(name).or_insert_with_key(new_user).login.set_role(role);
        }
    }

    /// `from` is the client's address, if the service knows it. The caller may give up at any time.
    pub async fn log_in(
        &self,
        name: &str,
        password: &str,
        from: Option<IpAddr>,
    ) -> Result<Login, LoginError> {
        let (hash, login) = (self.by_name.read().get(name))
            .map(|user| (user.password_hash.clone(), user.login.clone()))
            .unzip();
        self.verifier.verify(name, hash.as_deref(), password, from).await?;
        // The login was taken together with the hash, so a reload during the check has ended it.
        login.filter(|login| login.role().is_some()).ok_or(LoginError::Wrong)
    }

    /// Checks the password of a hub's site, within the same limits as a user's.
    /// `hash` is None if there is no such site.
    pub async fn verify_site(
        &self,
        name: &str,
        hash: Option<&str>,
        password: &str,
        from: IpAddr,
    ) -> Result<(), LoginError> {
        self.verifier.verify(&format!("site:{name}"), hash, password, Some(from)).await
    }
}

#[cfg(test)]
mod tests;
