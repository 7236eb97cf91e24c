//! Failed logins never flood the log: a client's first is logged at once, and the rest as a count
//! each minute.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::throttle::Client;

const SUMMARY_INTERVAL: Duration = Duration::from_secs(60);
/// Further clients are counted together.
const MAX_CLIENTS: usize = 20;
const OTHER_CLIENTS: &str = "by other clients";

/// The failures that are not in the log yet, by the words that name their client.
#[derive(Clone, Default)]
pub struct FailureLog(Arc<Mutex<HashMap<String, u64>>>);

impl FailureLog {
    pub fn add(&self, client: &Client, is_known_name: bool, reason: &str) {
        // A login that is dropped while the process stops has no runtime to count on.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        // An unknown name may be a password typed into the wrong field.
        let name =
            if is_known_name { format!("{:?}", client.name) } else { "an unknown user".into() };
        let from = client.address.map(|address| format!(", from {address}")).unwrap_or_default();
        let mut who = format!("as {name}{from}");

        let mut counts = self.0.lock();
        if counts.len() >= MAX_CLIENTS && !counts.contains_key(&who) {
            who = OTHER_CLIENTS.into();
        }
        if let Some(count) = counts.get_mut(&who) {
            *count += 1;
            return;
        }
        counts.insert(who.clone(), 0);
        drop(counts);
        tracing::warn!("a login as {name} has failed{from}: {reason}");
        runtime.spawn(self.clone().summarize(who));
    }

    /// Ends after a minute without a failure.
    async fn summarize(self, who: String) {
        loop {
            tokio::time::sleep(SUMMARY_INTERVAL).await;
            let mut counts = self.0.lock();
            let Some(count @ 1..) = counts.remove(&who) else { return };
            counts.insert(who.clone(), 0);
            drop(counts);
            tracing::warn!("more failed logins in the last minute {who}: {count}");
        }
    }
}
