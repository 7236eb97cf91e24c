//! The console's logins, by the token in their cookie.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Login, random_token};

/// Past this, the one that has been idle for longest ends.
pub(super) const MAX_LOGINS: usize = 1000;
const IDLE_TIMEOUT: Duration = Duration::from_secs(12 * 3600);

struct Entry {
    login: Login,
    last_used: Instant,
}

impl Entry {
    fn is_valid(&self) -> bool {
        self.login.role().is_some() && self.last_used.elapsed() < IDLE_TIMEOUT
    }
}

#[derive(Default)]
pub struct ConsoleLogins(Mutex<HashMap<String, Entry>>);

impl ConsoleLogins {
    /// Returns the token for the cookie.
    pub fn add(&self, login: Login) -> String {
        let mut entries = self.0.lock();
        if entries.len() >= MAX_LOGINS {
            let oldest =
                entries.iter().min_by_key(|(_, entry)| (entry.is_valid(), entry.last_used));
            if let Some(token) = oldest.map(|(token, _)| token.clone()) {
                entries.remove(&token);
            }
        }
        let token = random_token();
        entries.insert(token.clone(), Entry { login, last_used: Instant::now() });
        token
    }

    pub fn find(&self, token: &str) -> Option<Login> {
        let mut entries = self.0.lock();
        let entry = entries.get_mut(token).filter(|entry| entry.is_valid())?;
        entry.last_used = Instant::now();
        Some(entry.login.clone())
    }

    pub fn remove(&self, token: &str) {
        self.0.lock().remove(token);
    }
}
