//! Users, roles and logins, shared by OPC UA, HTTP and the relay.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use parking_lot::{Mutex, RwLock};
use ring::hmac;
use ring::rand::SecureRandom;
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub const ANONYMOUS: &str = "anonymous";

const MAX_LOGINS_WAITING: usize = 32;
const MAX_PASSWORD_BYTES: usize = 1024;
/// A hash that asks for more would let one login exhaust an edge box.
const MAX_HASH_MEMORY_KIB: u32 = 256 * 1024;
const FIRST_PENALTY: Duration = Duration::from_millis(500);
const LONGEST_PENALTY: Duration = Duration::from_secs(8);
const FAILURES_REMEMBERED_FOR: Duration = Duration::from_secs(300);
/// Past this many failures under any names, an address is slowed down as a whole.
const FAILURES_PER_ADDRESS: u32 = 20;
const MAX_TRACKED: usize = 4096;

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

pub fn hash_password(password: &str) -> Result<String, String> {
    if password.is_empty() || password.len() > MAX_PASSWORD_BYTES {
        return Err(format!("a password takes 1 to {MAX_PASSWORD_BYTES} bytes"));
    }
    let salt = SaltString::encode_b64(&random_bytes::<16>()).map_err(|error| error.to_string())?;
    Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map(|hash| hash.to_string())
        .map_err(|error| error.to_string())
}

pub fn check_hash(hash: &str) -> Result<(), String> {
    let parsed = PasswordHash::new(hash)
        .ok()
        .filter(|hash| hash.algorithm.as_str().starts_with("argon2") && hash.hash.is_some());
    match parsed.and_then(|hash| argon2::Params::try_from(&hash).ok()) {
        Some(params) if params.m_cost() <= MAX_HASH_MEMORY_KIB => Ok(()),
        _ => Err("is not a usable Argon2 hash; make one with `plcgate hash-password`".into()),
    }
}

struct Failures {
    count: u32,
    blocked_until: Instant,
}

/// Who is trying: an address (OPC UA does not tell it), and a name or all names.
type Attempter = (Option<IpAddr>, Option<String>);

pub struct Users {
    accounts: RwLock<Accounts>,
    failures: Mutex<HashMap<Attempter, Failures>>,
    /// Keyed digests of the passwords that were right, by hash, so that each HTTP request does not cost an Argon2 run.
    known_good: Mutex<HashMap<String, hmac::Tag>>,
    digest_key: hmac::Key,
    waiting: Semaphore,
    /// One Argon2 run at a time bounds the memory.
    hashing: Semaphore,
}

impl Users {
    pub fn new(accounts: Accounts) -> Self {
        Self {
            accounts: RwLock::new(accounts),
            failures: Mutex::default(),
            known_good: Mutex::default(),
            digest_key: hmac::Key::new(hmac::HMAC_SHA256, &random_bytes::<32>()),
            waiting: Semaphore::new(MAX_LOGINS_WAITING),
            hashing: Semaphore::new(1),
        }
    }

    pub fn replace(&self, accounts: Accounts) {
        *self.accounts.write() = accounts;
    }

    pub fn account(&self, name: &str) -> Option<Account> {
        self.accounts.read().get(name).cloned()
    }

    pub async fn log_in(
        &self,
        name: &str,
        password: &str,
        from: Option<IpAddr>,
    ) -> Result<Account, LoginError> {
        let account = self.account(name);
        self.verify(
            name,
            account.as_ref().map(|account| account.password_hash.as_str()),
            password,
            from,
        )
        .await?;
        account.ok_or(LoginError::Wrong)
    }

    /// A failure is answered late, and until then further attempts are refused unheard.
    pub async fn verify(
        &self,
        name: &str,
        hash: Option<&str>,
        password: &str,
        from: Option<IpAddr>,
    ) -> Result<(), LoginError> {
        let name = &name[..name.floor_char_boundary(255)];
        let (by_name, by_address): (Attempter, Attempter) =
            ((from, Some(name.into())), (from, None));
        let is_blocked = |who: &Attempter| {
            self.failures
                .lock()
                .get(who)
                .is_some_and(|failures| Instant::now() < failures.blocked_until)
        };
        let was_good = |hash: &str| {
            let known = self.known_good.lock().get(hash).copied();
            known.is_some_and(|digest| {
                hmac::verify(&self.digest_key, password.as_bytes(), digest.as_ref()).is_ok()
            })
        };
        if is_blocked(&by_name) || is_blocked(&by_address) {
            return Err(LoginError::TooMany);
        }
        if hash.is_some_and(was_good) {
            return Ok(());
        }

        let place = self.waiting.try_acquire().map_err(|_| LoginError::TooMany)?;
        let turn = self.hashing.acquire().await;
        if is_blocked(&by_name) || is_blocked(&by_address) {
            return Err(LoginError::TooMany);
        }
        let (owned_hash, owned_password) = (hash.map(String::from), password.to_string());
        let is_right = hash.is_some_and(was_good)
            || tokio::task::spawn_blocking(move || {
                is_right(owned_hash.as_deref(), &owned_password)
            })
            .await
            .unwrap_or(false);
        if let (true, Some(hash)) = (is_right, hash) {
            self.known_good
                .lock()
                .insert(hash.into(), hmac::sign(&self.digest_key, password.as_bytes()));
            self.failures.lock().remove(&by_name);
            return Ok(());
        }
        let answer_at = self.punish(by_name, 0);
        if from.is_some() {
            self.punish(by_address, FAILURES_PER_ADDRESS);
        }
        drop((turn, place));
        // An unknown name may be a password typed into the wrong field.
        let who = if hash.is_some() { format!("{name:?}") } else { "an unknown user".into() };
        tracing::warn!(
            "a login as {who} has failed{}",
            from.map(|address| format!(", from {address}")).unwrap_or_default()
        );
        tokio::time::sleep_until(answer_at).await;
        Err(LoginError::Wrong)
    }

    fn punish(&self, who: Attempter, free_failures: u32) -> Instant {
        let (mut failures, now) = (self.failures.lock(), Instant::now());
        let is_crowded = failures.len() >= MAX_TRACKED;
        failures.retain(|_, failures| {
            now < failures.blocked_until
                + if is_crowded { Duration::ZERO } else { FAILURES_REMEMBERED_FOR }
        });
        let entry = failures.entry(who).or_insert(Failures { count: 0, blocked_until: now });
        let doublings = entry.count.checked_sub(free_failures);
        entry.count = entry.count.saturating_add(1);
        entry.blocked_until = now
            + doublings.map_or(Duration::ZERO, |count| {
                (FIRST_PENALTY * (1 << count.min(8))).min(LONGEST_PENALTY)
            });
        entry.blocked_until
    }
}

/// An unknown name takes as long as a known one.
fn is_right(hash: Option<&str>, password: &str) -> bool {
    static DECOY: LazyLock<String> =
        LazyLock::new(|| hash_password(&random_token()).unwrap_or_default());
    let parsed = PasswordHash::new(hash.unwrap_or_else(|| &DECOY));
    password.len() <= MAX_PASSWORD_BYTES
        && parsed
            .is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn users() -> Users {
        Users::new(
            [(
                "alice".into(),
                Account { password_hash: hash_password("right").unwrap(), role: Role::Operator },
            )]
            .into(),
        )
    }

    #[tokio::test(start_paused = true)]
    async fn failures_are_answered_ever_later_and_the_right_password_still_works() {
        let users = users();
        for expected in [500, 1000, 2000, 4000, 8000, 8000] {
            let start = Instant::now();
            assert_eq!(users.log_in("alice", "wrong", None).await, Err(LoginError::Wrong));
            assert_eq!(start.elapsed().as_millis(), expected);
        }
        assert_eq!(users.log_in("alice", "right", None).await.unwrap().role, Role::Operator);
        assert_eq!(users.log_in("bob", "right", None).await, Err(LoginError::Wrong));
    }

    #[tokio::test(start_paused = true)]
    async fn guesses_in_parallel_are_not_heard() {
        let users = users();
        let (first, second) = tokio::join!(
            users.log_in("alice", "wrong", None),
            users.log_in("alice", "right", None)
        );
        assert_eq!((first, second), (Err(LoginError::Wrong), Err(LoginError::TooMany)));
    }
}
