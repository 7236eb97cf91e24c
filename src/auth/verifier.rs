//! A client that retries an old password never locks out the right one, and guessing stays slow.
//!
//! - The result for each password is remembered. Only a wrong password that is new counts as a
//!   guess, so an old one counts once, however often it is sent.
//! - Every attempt waits for its turn before anything is looked up, and a miss starts a check in
//!   the same step. So the remembered results answer no faster than the throttle allows.
//! - A check is a task of its own. It keeps the one Argon2 permit, counts and is logged, whether
//!   or not its caller still waits.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ring::hmac;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::failure_log::FailureLog;
use super::throttle::{Check, Client, SHORTEST_PAUSE, Throttle, Turn};
use super::{LoginError, password, random_bytes};

/// Longer than the throttle's longest pause, so that one pause refuses nobody.
const LONGEST_WAIT: Duration = Duration::from_secs(9);
const MAX_WAITING: usize = 1024;
/// Past this, the one that was not used for longest is forgotten.
const MAX_RESULTS: usize = 4096;
const WRONG: &str = "wrong user name or password";

/// Stands for a name, its hash and a password, under a key that only this process has.
type Digest = Vec<u8>;

struct Remembered {
    is_right: bool,
    last_used: Instant,
}

#[derive(Default)]
struct State {
    throttle: Throttle,
    results: HashMap<Digest, Remembered>,
}

impl State {
    fn remember(&mut self, digest: Digest, is_right: bool, now: Instant) {
        if self.results.len() >= MAX_RESULTS {
            let oldest = self.results.iter().min_by_key(|(_, result)| result.last_used);
            if let Some(digest) = oldest.map(|(digest, _)| digest.clone()) {
                self.results.remove(&digest);
            }
        }
        self.results.insert(digest, Remembered { is_right, last_used: now });
    }
}

#[derive(Clone)]
struct Attempt {
    client: Client,
    /// None if there is no such name.
    hash: Option<String>,
    password: String,
    digest: Digest,
}

enum Admission {
    Right,
    WrongAgain,
    Checking(JoinHandle<Result<(), LoginError>>),
}

/// Logs an attempt that never got its turn, also if its caller hangs up.
struct Unchecked<'a> {
    log: &'a FailureLog,
    attempt: Option<&'a Attempt>,
}

impl Drop for Unchecked<'_> {
    fn drop(&mut self) {
        if let Some(Attempt { client, hash, .. }) = self.attempt {
            self.log.add(client, hash.is_some(), "too many attempts, so it was not checked");
        }
    }
}

pub struct Verifier {
    state: Mutex<State>,
    digest_key: hmac::Key,
    check_ended: Notify,
    waiting: Semaphore,
    /// One Argon2 run at a time bounds the memory.
    hashing: Semaphore,
    log: FailureLog,
}

impl Verifier {
    pub fn new() -> Self {
        Self {
            state: Mutex::default(),
            digest_key: hmac::Key::new(hmac::HMAC_SHA256, &random_bytes::<32>()),
            check_ended: Notify::new(),
            waiting: Semaphore::new(MAX_WAITING),
            hashing: Semaphore::new(1),
            log: FailureLog::default(),
        }
    }

    pub async fn verify(
        self: &Arc<Self>,
        name: &str,
        hash: Option<&str>,
        password: &str,
        from: Option<IpAddr>,
    ) -> Result<(), LoginError> {
        let deadline = Instant::now() + LONGEST_WAIT;
        let attempt = Attempt {
            client: Client::new(name, from),
            hash: hash.map(String::from),
            password: password.into(),
            digest: self.digest([name, hash.unwrap_or_default(), password]),
        };
        let result = match self.wait_for_turn(&attempt, deadline).await? {
            Admission::Right => Ok(()),
            Admission::WrongAgain => {
                self.log.add(&attempt.client, hash.is_some(), WRONG);
                Err(LoginError::Wrong)
            }
            Admission::Checking(check) => check.await.unwrap_or(Err(LoginError::TooMany)),
        };
        if result.is_err() {
            self.pause(&attempt.client, deadline).await;
        }
        result
    }

    fn digest(&self, parts: [&str; 3]) -> Digest {
        let mut context = hmac::Context::with_key(&self.digest_key);
        for part in parts {
            context.update(&part.len().to_le_bytes());
            context.update(part.as_bytes());
        }
        context.sign().as_ref().into()
    }

    async fn wait_for_turn(
        self: &Arc<Self>,
        attempt: &Attempt,
        deadline: Instant,
    ) -> Result<Admission, LoginError> {
        let mut unchecked = Unchecked { log: &self.log, attempt: Some(attempt) };
        loop {
            let check_ended = self.check_ended.notified();
            let ask_again_at = match self.admit(attempt) {
                Ok(admission) => {
                    unchecked.attempt = None;
                    return Ok(admission);
                }
                Err(Turn::NotBefore(time)) if time <= deadline => time,
                Err(Turn::AfterCheck(time)) if Instant::now() < deadline => time.min(deadline),
                Err(_) => return Err(LoginError::TooMany),
            };
            let _place = self.waiting.try_acquire().map_err(|_| LoginError::TooMany)?;
            let _ = timeout_at(ask_again_at, check_ended).await;
        }
    }

    fn admit(self: &Arc<Self>, attempt: &Attempt) -> Result<Admission, Turn> {
        let State { throttle, results } = &mut *self.state.lock();
        let now = Instant::now();
        let turn = throttle.turn(&attempt.client, now);
        if turn != Turn::Now {
            return Err(turn);
        }
        let Some(result) = results.get_mut(&attempt.digest) else {
            let check = throttle.begin_check(&attempt.client, now);
            let task = tokio::spawn(self.clone().check(attempt.clone(), check));
            return Ok(Admission::Checking(task));
        };
        result.last_used = now;
        if !result.is_right {
            return Ok(Admission::WrongAgain);
        }
        throttle.note_login(&attempt.client, now);
        Ok(Admission::Right)
    }

    async fn check(self: Arc<Self>, attempt: Attempt, check: Check) -> Result<(), LoginError> {
        let Attempt { client, hash, password, digest } = attempt;
        let is_known_name = hash.is_some();
        let permit = self.hashing.acquire().await;
        let run = move || password::is_right(hash.as_deref(), &password);
        let is_right = tokio::task::spawn_blocking(run).await.ok().and_then(Result::ok);
        drop(permit);

        let now = Instant::now();
        let mut state = self.state.lock();
        state.throttle.end_check(check, is_right == Some(true), now);
        if let Some(is_right) = is_right {
            state.remember(digest, is_right, now);
        }
        if is_right == Some(true) {
            state.throttle.note_login(&client, now);
        }
        drop(state);
        self.check_ended.notify_waiters();

        let (error, reason) = match is_right {
            Some(true) => return Ok(()),
            Some(false) => (LoginError::Wrong, WRONG),
            None => (LoginError::TooMany, "there is not enough memory to check the password"),
        };
        self.log.add(&client, is_known_name, reason);
        Err(error)
    }

    /// A failure is answered late. That slows a retry loop, and lets those who wait go first.
    async fn pause(&self, client: &Client, deadline: Instant) {
        let now = Instant::now();
        let next_turn = match self.state.lock().throttle.turn(client, now) {
            Turn::NotBefore(time) => time.min(deadline),
            Turn::Now | Turn::AfterCheck(_) => now,
        };
        sleep_until(next_turn.max(now + SHORTEST_PAUSE)).await;
    }
}
