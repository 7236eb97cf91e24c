//! A refused change changes nothing: all that can fail is done before anything that runs is touched.
//!
//! 1. Propose: make the candidate config.
//! 2. Prepare: take its ports and load its keys. Dropping the result undoes this.
//! 3. Save: write the files of an edit. This is the last step that can fail.
//! 4. Commit: hand the result to the services and the lines.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::anyhow;

use super::services::Prepared;
use super::{Gateway, trim};
use crate::config::{Config, HttpConfig, Problem};
use crate::plant::{Event, EventKind};
use crate::reload::{Candidate, Propose, Refusal};
use crate::state::GatewayState;
use crate::supervisor::systemd::Notice;

const MAX_WARNINGS_LOGGED: usize = 20;

impl Gateway {
    pub(super) async fn reload(
        &mut self,
        cause: &str,
        propose: Propose,
        in_place: bool,
    ) -> Result<(), Refusal> {
        self.systemd.notify(Notice::Reloading);
        let outcome = self.transact(propose, in_place).await;
        crate::heap::give_back();
        if let Some(event) = describe(cause, &outcome) {
            self.state.plant.announce(event);
        }
        self.systemd.notify(Notice::Ready);
        outcome.map(drop)
    }

    /// Returns the change's summary.
    async fn transact(&mut self, propose: Propose, in_place: bool) -> Result<String, Refusal> {
        let running = self.config.borrow().clone();
        let data_dir = running.data_dir.clone();
        // A stop does not wait for this step, which may read large files, unless it changes some.
        let stop = if in_place { Default::default() } else { self.state.supervisor.stop_token() };
        let proposed = stop.run_until_cancelled(blocking(move || propose(&running))).await;
        let Candidate { config, save, summary } = proposed.ok_or(Refusal::Stopping)??;
        if config.data_dir != data_dir {
            return Err(Refusal::Unusable(anyhow!("gateway.data_dir changes only with a restart")));
        }
        let relay = self.state.relay.clone();
        let running = self.config.borrow().clone();
        let config = Arc::new(share_unchanged_devices(trim(config, self.duty), &running));
        let allowed = relay.allow_change(&running, &config).await;
        let _no_new_transfers = allowed.map_err(|held| Refusal::Held(held.to_string()))?;
        let prepare = self.preparation(&config);
        let prepared = blocking(|| {
            let prepared = prepare().map_err(Refusal::Unusable)?;
            save().map_err(Refusal::NotSaved)?;
            Ok(prepared)
        })
        .await?;

        // The lines come last, since they may wait long for a write that has begun.
        self.commit_settings(&config);
        self.services.commit(prepared, &self.state.supervisor).await;
        self.state.probes.make_way().await;
        self.lines.apply(&config).await;
        Ok(summary)
    }

    /// The step that prepares the services of `config`, to be run where it may block.
    pub(super) fn preparation(
        &self,
        config: &Arc<Config>,
    ) -> impl FnOnce() -> anyhow::Result<Prepared> + use<> {
        let config = config.clone();
        let state = self.state.clone();
        let kept = self.services.kept.clone();
        move || Prepared::new(&config, &state, &kept)
    }

    pub(super) fn commit_settings(&self, config: &Arc<Config>) {
        // The setup says by itself that there is no user, and how to make one.
        let is_needed =
            |warning: &&Problem| self.setup.is_none() || !HttpConfig::is_no_login_warning(warning);
        for warning in config.warnings.iter().filter(is_needed).take(MAX_WARNINGS_LOGGED) {
            tracing::warn!("{warning}");
        }
        let GatewayState { plant, users, relay, alarms, .. } = &self.state;
        plant.history.set_limits(config.history);
        plant.history.set_consumer(config.mqtt.is_some());
        plant.set_write_timeout(config.write_timeout);
        alarms.set_language(config.language);
        users.replace(config.users.clone());
        relay.configure(config);
        self.config.send_replace(config.clone());
    }
}

/// Their lines go on with what they have, so a second copy of their tags would stay for good.
fn share_unchanged_devices(mut config: Config, running: &Config) -> Config {
    let running: HashMap<_, _> = running.devices.iter().map(|old| (&old.name, old)).collect();
    for device in &mut config.devices {
        if let Some(&same) = running.get(&device.name).filter(|&&old| old == device) {
            *device = same.clone();
        }
    }
    config
}

/// A panic in `work` refuses the change.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(Refusal::Internal))
}

fn describe(cause: &str, outcome: &Result<String, Refusal>) -> Option<Event> {
    let message = match outcome {
        Ok(summary) if summary.is_empty() => format!("the configuration was reloaded ({cause})"),
        Ok(summary) => format!("the configuration was reloaded ({cause}): {summary}"),
        Err(Refusal::Edit(_)) => return None,
        Err(refusal) => format!(
            "the configuration was not reloaded ({cause}), and the running one stays: {}",
            refusal.to_string().replace('\n', "; ")
        ),
    };
    let state = if outcome.is_ok() { "reloaded" } else { "refused" };
    let event = Event::new(EventKind::Config, message).with("state", state);
    Some(event.with("ok", outcome.is_ok()).troubling(outcome.is_err()))
}
