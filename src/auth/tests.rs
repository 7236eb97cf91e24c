//! Logins on the virtual clock.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Algorithm, Argon2, Params, PasswordHasher, PasswordVerifier, Version};
use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::*;

const HERE: Option<IpAddr> = address(1);

const fn address(number: u32) -> Option<IpAddr> {
    Some(IpAddr::V4(std::net::Ipv4Addr::from_bits(0x0A00_0000 + number)))
}

fn library_hash(algorithm: Algorithm, version: Version, password: &str) -> String {
    let argon2 = Argon2::new(algorithm, version, Params::new(16, 1, 2, Some(24)).unwrap());
    let salt = SaltString::encode_b64(b"a fixed salt").unwrap();
    argon2.hash_password(password.as_bytes(), &salt).unwrap().to_string()
}

/// With a hash that is quick to check.
fn account(name: &str, password: &str, role: Role) -> (String, Account) {
    let password_hash = library_hash(Algorithm::Argon2id, Version::V0x13, password);
    (name.into(), Account { password_hash, role })
}

fn alice_and_bob() -> Accounts {
    [account("alice", "right", Role::Engineer), account("bob", "his", Role::Viewer)].into()
}

fn users() -> Arc<Users> {
    Arc::new(Users::new(alice_and_bob()))
}

/// Collects this thread's log.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Log {
    fn collect(&self) -> impl Sized + use<> {
        // With one subscriber only, tracing lets another test's thread switch a log line off.
        let second = tracing::Dispatch::new(tracing_subscriber::registry());
        let log = self.clone();
        let subscriber = tracing_subscriber::fmt().with_writer(move || log.clone()).finish();
        (second, tracing::subscriber::set_default(subscriber))
    }

    fn lines(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.0.lock()).lines().map(String::from).collect()
    }
}

#[test]
fn hashes_agree_with_the_library_both_ways() {
    for algorithm in [Algorithm::Argon2d, Algorithm::Argon2i, Algorithm::Argon2id] {
        for version in [Version::V0x10, Version::V0x13] {
            let hash = library_hash(algorithm, version, "密码");
            assert_eq!(check_hash(&hash), Ok(()));
            assert_eq!(password::is_right(Some(&hash), "密码"), Ok(true));
            assert_eq!(password::is_right(Some(&hash), "other"), Ok(false));
        }
    }
    let own = hash_password("right").unwrap();
    assert!(own.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
    let parsed = argon2::PasswordHash::new(&own).unwrap();
    assert_eq!(Argon2::default().verify_password(b"right", &parsed), Ok(()));
    assert!(check_hash(&own.replace("m=19456", "m=300000")).is_err());
}

#[tokio::test(start_paused = true)]
async fn a_removed_user_or_a_changed_password_ends_the_logins_for_good() {
    for alice in [None, Some(account("alice", "new", Role::Engineer))] {
        let users = users();
        let login = users.log_in("alice", "right", HERE).await.unwrap();
        let cookie = users.console.add(login.clone());
        let other = users.log_in("bob", "his", HERE).await.unwrap();
        let mut end = std::pin::pin!(login.loses(Role::Viewer));
        assert_eq!((&mut end).now_or_never(), None);

        users.replace(alice.into_iter().chain([account("bob", "his", Role::Viewer)]).collect());
        assert_eq!(end.now_or_never(), Some(()));
        assert_eq!(users.log_in("alice", "right", HERE).await.err(), Some(LoginError::Wrong));

        users.replace(alice_and_bob());
        assert_eq!(login.role(), None);
        assert!(users.console.find(&cookie).is_none());
        assert_eq!(other.role(), Some(Role::Viewer));
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_role_applies_to_open_logins() {
    let users = users();
    let login = users.log_in("alice", "right", HERE).await.unwrap();
    users.replace([account("alice", "right", Role::Operator)].into());
    assert_eq!(login.role(), Some(Role::Operator));
    assert_eq!(login.loses(Role::Engineer).now_or_never(), Some(()));
    assert_eq!(login.loses(Role::Operator).now_or_never(), None);
}

#[tokio::test(start_paused = true)]
async fn a_login_that_is_being_checked_during_a_reload_is_refused() {
    let users = users();
    let mut attempt = std::pin::pin!(users.log_in("alice", "right", HERE));
    assert!((&mut attempt).now_or_never().is_none());
    users.replace([account("alice", "new", Role::Engineer)].into());
    assert_eq!(attempt.await.err(), Some(LoginError::Wrong));
}

#[tokio::test(start_paused = true)]
async fn a_password_that_was_tried_before_the_reload_works_after_it() {
    let users = users();
    assert!(users.log_in("alice", "new", HERE).await.is_err());
    users.replace([account("alice", "new", Role::Engineer)].into());
    assert!(users.log_in("alice", "new", HERE).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn console_logins_end_when_idle_and_are_limited_in_number() {
    let users = users();
    let login = users.log_in("alice", "right", HERE).await.unwrap();
    let [used, idle] = [(); 2].map(|()| users.console.add(login.clone()));
    for _ in 0..2 {
        sleep(Duration::from_secs(7 * 3600)).await;
        assert!(users.console.find(&used).is_some());
    }
    assert!(users.console.find(&idle).is_none());
    sleep(Duration::from_secs(1)).await;
    let newer: Vec<_> =
        (0..console::MAX_LOGINS).map(|_| users.console.add(login.clone())).collect();
    assert!(users.console.find(&used).is_none());
    assert!(newer.iter().all(|token| users.console.find(token).is_some()));
}

#[tokio::test(start_paused = true)]
async fn new_wrong_passwords_are_answered_ever_later_and_the_right_one_still_works() {
    let users = users();
    for (guess, pause) in [500, 500, 500, 500, 500, 1000, 2000, 4000, 8000, 8000].iter().enumerate()
    {
        let start = Instant::now();
        let refusal = users.log_in("alice", &guess.to_string(), HERE).await.err();
        assert_eq!((refusal, start.elapsed().as_millis()), (Some(LoginError::Wrong), *pause));
    }
    assert!(users.log_in("alice", "right", HERE).await.is_ok());
    assert_eq!(users.log_in("nobody", "right", HERE).await.err(), Some(LoginError::Wrong));
}

#[tokio::test(start_paused = true)]
async fn panels_that_retry_old_passwords_never_lock_out_the_right_one() {
    for from in [HERE, None] {
        for patience in [Duration::from_millis(20), Duration::from_secs(60)] {
            let users = users();
            let mut panels = tokio::task::JoinSet::new();
            for panel in 0..20 {
                let users = users.clone();
                panels.spawn(async move {
                    let old = format!("old {}", panel % 5);
                    loop {
                        let _ = timeout(patience, users.log_in("alice", &old, from)).await;
                    }
                });
            }
            for second in 0..30 {
                sleep(Duration::from_secs(1)).await;
                let start = Instant::now();
                assert!(users.log_in("alice", "right", from).await.is_ok());
                let limit = Duration::from_secs(if second < 3 { 3 } else { 0 });
                assert!(start.elapsed() <= limit);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_right_password_gets_in_between_the_guesses_of_one_client() {
    let users = users();
    let guesser = users.clone();
    tokio::spawn(async move {
        for guess in 0.. {
            let _ = guesser.log_in("alice", &format!("guess {guess}"), None).await;
            sleep(Duration::from_millis(2)).await;
        }
    });
    for _ in 0..20 {
        sleep(Duration::from_millis(3100)).await;
        assert!(users.log_in("alice", "right", None).await.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn many_right_logins_at_once_all_work() {
    let accounts = (0..200).map(|user| account(&user.to_string(), "right", Role::Viewer));
    let users = Users::new(accounts.collect());
    let start = Instant::now();
    let log_in = async |index: u32| users.log_in(&(index / 3).to_string(), "right", HERE).await;
    assert!(join_all((0..600).map(log_in)).await.iter().all(Result::is_ok));
    assert_eq!(start.elapsed(), Duration::ZERO);
}

/// Lets 50 guessers work for 200 s, and returns how many guesses were answered as wrong.
async fn guesses_answered(users: &Users, client: fn(u32) -> (String, Option<IpAddr>)) -> u32 {
    let next = AtomicU32::new(0);
    let answered = AtomicU32::new(0);
    let guesser = async |_| {
        loop {
            let guess = next.fetch_add(1, Ordering::Relaxed);
            let (name, from) = client(guess);
            if users.log_in(&name, &guess.to_string(), from).await.err() == Some(LoginError::Wrong)
            {
                answered.fetch_add(1, Ordering::Relaxed);
            }
            sleep(Duration::from_millis(300)).await;
        }
    };
    let _ = timeout(Duration::from_secs(200), join_all((0..50).map(guesser))).await;
    answered.into_inner()
}

#[tokio::test(start_paused = true)]
async fn guessing_in_parallel_keeps_to_the_stated_rates() {
    let one_name = guesses_answered(&users(), |_| ("alice".into(), HERE)).await;
    assert!((25..=8 + 200 / 8).contains(&one_name), "{one_name}");

    let accounts = (0..100).map(|user| account(&user.to_string(), "right", Role::Viewer));
    let users = Users::new(accounts.collect());
    let many_names = guesses_answered(&users, |guess| ((guess % 100).to_string(), None)).await;
    assert!((50..=21 + 200 / 4).contains(&many_names), "{many_names}");

    let many_addresses = guesses_answered(&users, |guess| ("1".into(), address(guess))).await;
    assert!((200..=31 + 200).contains(&many_addresses), "{many_addresses}");
}

#[tokio::test(start_paused = true)]
async fn guesses_from_elsewhere_do_not_hold_up_a_client_that_has_logged_in() {
    let users = users();
    users.log_in("alice", "right", HERE).await.unwrap();
    let polling = async {
        for _ in 0..100 {
            sleep(Duration::from_millis(1234)).await;
            assert!(matches!(users.log_in("alice", "right", HERE).now_or_never(), Some(Ok(_))));
        }
    };
    tokio::join!(polling, guesses_answered(&users, |guess| ("alice".into(), address(2 + guess))));
}

/// The guesser takes any answer that is not immediate for a no, and hangs up.
#[tokio::test(start_paused = true)]
async fn a_remembered_right_password_is_no_fast_way_to_guess() {
    for spread in [0, 1] {
        let users = users();
        users.log_in("alice", "right", HERE).await.unwrap();
        let from = |guess: u32| address(1 + spread * (1 + guess));
        for guess in 0..100 {
            assert!(
                users.log_in("alice", &guess.to_string(), from(guess)).now_or_never().is_none()
            );
        }
        // First while the guesses are being hashed, then after that.
        for _ in 0..2 {
            assert!(users.log_in("alice", "right", from(100)).now_or_never().is_none());
            sleep(Duration::from_millis(100)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_attempt_counts_and_is_logged() {
    let log = Log::default();
    let _collecting = log.collect();
    let users = users();
    for guess in ["first", "second", "third"] {
        assert!(users.log_in("alice", guess, HERE).now_or_never().is_none());
    }
    let start = Instant::now();
    users.log_in("alice", "right", HERE).await.unwrap();
    assert_eq!(start.elapsed(), Duration::from_millis(500));
    sleep(Duration::from_secs(200)).await;
    let lines = log.lines();
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("a login as \"alice\" has failed, from 10.0.0.1"));
    assert!(lines[1].ends_with("in the last minute as \"alice\", from 10.0.0.1: 2"));
}

#[tokio::test(start_paused = true)]
async fn failures_do_not_flood_the_log_or_put_a_password_into_it() {
    let log = Log::default();
    let _collecting = log.collect();
    let users = users();
    let _ = users.log_in("secret in the name field", "", HERE).await;
    guesses_answered(&users, |guess| ("alice".into(), address(guess))).await;
    let lines = log.lines();
    assert!((21..=4 * 2 * 21).contains(&lines.len()), "{}", lines.len());
    assert!(lines[0].contains("an unknown user") && !lines.concat().contains("secret"));
}
