//! Finds out what is on a port. It sends only tests and reads.
//!
//! A port that has shown its protocol gets no frame of another, even if it refuses us.

mod found;
mod in_use;
mod link;
mod runner;

use std::sync::Arc;
use std::time::Duration;

use crate::config::{DeviceConfig, LoneDevice};
use crate::driver::Protocol;
use crate::driver::probe::{self, Attempt, Hints, Probe};
use crate::transport::{Endpoint, Transport};
use link::{Link, Outcome};

pub use found::Found;
pub use in_use::users_of;
pub use runner::{NotStarted, Runner};

pub const USUAL_TIMEOUT: Duration = Duration::from_millis(120);
const NETWORK_TIMEOUT: Duration = Duration::from_secs(1);

/// Where to look, and what the user knows already.
pub struct Search {
    pub connect: String,
    pub family: Option<String>,
    pub serial: Option<String>,
    pub station: Option<u8>,
    /// For each answer.
    pub timeout: Duration,
    pub trace: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The search itself has a mistake.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("the port speaks {protocol}, but cannot be used: {reason}")]
    Refused { protocol: &'static str, reason: String },
    #[error(
        "nothing answers on {0}; it closes every connection, as a port does that another client has"
    )]
    Closed(Endpoint),
    #[error("nothing answers on {0}")]
    Silent(Endpoint),
}

/// An attempt, with the protocol that it is of.
pub struct Trial {
    pub protocol: &'static Protocol,
    probe: &'static Probe,
    pub attempt: Attempt,
    needs_new_connection: bool,
}

/// How far the search of one endpoint has come.
#[derive(Clone, Copy, Default, serde::Serialize)]
pub struct Step {
    /// Counted from 1.
    pub number: usize,
    pub of: usize,
    /// One station has answered, and the others of its line are asked.
    pub more_stations: bool,
}

pub trait Watcher: Send {
    fn trying(&mut self, endpoint: &Endpoint, trial: &Trial, step: Step);
    fn found(&mut self, found: Found);
}

/// What a trial has come to.
enum Finding {
    Found,
    /// Worded for the user.
    Refused(String),
    Nothing,
}

pub fn families() -> Vec<&'static str> {
    let mut names: Vec<_> = probe::all().map(|(_, probe)| probe.family).collect();
    names.dedup();
    names
}

impl Search {
    fn protocols(&self) -> impl Iterator<Item = (&'static Protocol, &'static Probe)> {
        probe::all()
            .filter(|(_, probe)| self.family.as_ref().is_none_or(|name| name == probe.family))
    }

    /// Several, for a host that is given without a port.
    fn endpoints(&self) -> Result<Vec<Endpoint>, Failure> {
        let transport = Transport::of(&self.connect);
        let protocols =
            self.protocols().filter(|(protocol, _)| protocol.transports.contains(&transport));
        let mut endpoints = Vec::new();
        for port in protocols.filter_map(|(protocol, _)| protocol.default_port) {
            let endpoint = Endpoint::parse(&self.connect, Some(port)).map_err(Failure::Invalid)?;
            if !endpoints.contains(&endpoint) {
                endpoints.push(endpoint);
            }
        }
        if endpoints.is_empty() {
            endpoints.push(Endpoint::parse(&self.connect, None).map_err(Failure::Invalid)?);
        }
        Ok(endpoints)
    }

    fn trials(&self, endpoint: &Endpoint) -> Vec<Trial> {
        let transport = endpoint.transport();
        let hints = Hints {
            transport,
            serial: self.serial.as_deref(),
            station: self.station,
            is_only_family: self.family.is_some(),
        };
        let mut trials = Vec::new();
        for (protocol, probe) in self.protocols() {
            if protocol.transports.contains(&transport) {
                // A station that one protocol cannot have is for the others.
                let attempts = (probe.attempts)(&hints).into_iter();
                let attempts = attempts.filter(|attempt| protocol.takes_station(attempt));
                trials.extend(attempts.map(|attempt| Trial {
                    protocol,
                    probe,
                    attempt,
                    needs_new_connection: false,
                }));
            }
        }
        trials.sort_by_key(|trial| {
            let usual_port = trial.protocol.default_port;
            let is_at_home = usual_port.is_some() && usual_port == endpoint.port();
            (!is_at_home, trial.attempt.rank)
        });
        if transport == Transport::Tcp {
            repeat_on_new_connections(&mut trials);
        }
        trials
    }

    fn config(&self, endpoint: &Endpoint, trial: &Trial) -> Result<Arc<DeviceConfig>, Failure> {
        let connect = endpoint.to_string();
        let is_quick = trial.protocol.serial.is_some() || trial.attempt.is_brief;
        let timeout = if is_quick { self.timeout } else { self.timeout.max(NETWORK_TIMEOUT) };
        let timeout = humantime::format_duration(timeout).to_string();
        let mut keys = vec![
            ("model", trial.probe.model),
            ("protocol", trial.protocol.name),
            ("connect", &connect),
            ("trace", if self.trace { "true" } else { "false" }),
            ("timeout", &timeout),
        ];
        keys.extend(trial.attempt.keys.iter().map(|(key, value)| (*key, value.as_str())));
        LoneDevice::parse(&keys, &[]).map(|device| device.config).map_err(Failure::Invalid)
    }

    /// Ends at the first endpoint where something answers. Else each endpoint has its failure.
    pub async fn run(&self, watcher: &mut dyn Watcher) -> Result<(), Vec<Failure>> {
        let mut failures = Vec::new();
        for endpoint in self.endpoints().map_err(|failure| vec![failure])? {
            let link = Link::default();
            let mut sweep = Sweep { search: self, endpoint, link, watcher: &mut *watcher };
            match sweep.run().await {
                Ok(()) => return Ok(()),
                Err(failure @ Failure::Invalid(_)) => return Err(vec![failure]),
                Err(failure) => failures.push(failure),
            }
        }
        Err(failures)
    }
}

/// One protocol's bytes can leave the far side of a connection in the middle of a frame. So before
/// the long sweep over the stations, each serial protocol that followed another gets one more attempt.
/// The shared connection comes first, since a serial server may ignore a new one for a while.
fn repeat_on_new_connections(trials: &mut Vec<Trial>) {
    let is_serial = |trial: &Trial| trial.protocol.serial.is_some();
    let sweep = trials.iter().position(|trial| is_serial(trial) && trial.attempt.is_brief);
    let sweep = sweep.unwrap_or(trials.len());
    let mut seen = Vec::new();
    let mut repeats = Vec::new();
    for trial in &trials[..sweep] {
        if seen.contains(&trial.protocol.name) {
            continue;
        }
        if is_serial(trial) && !seen.is_empty() {
            let attempt = trial.attempt.clone();
            repeats.push(Trial { attempt, needs_new_connection: true, ..*trial });
        }
        seen.push(trial.protocol.name);
    }
    trials.splice(sweep..sweep, repeats);
}

/// The search of one endpoint.
struct Sweep<'a> {
    search: &'a Search,
    endpoint: Endpoint,
    link: Link,
    watcher: &'a mut dyn Watcher,
}

impl Sweep<'_> {
    /// Fails unless something has answered.
    async fn run(&mut self) -> Result<(), Failure> {
        let trials = self.search.trials(&self.endpoint);
        for (index, trial) in trials.iter().enumerate() {
            let step = Step { number: index + 1, of: trials.len(), more_stations: false };
            let rest = &trials[index + 1..];
            match self.try_out(trial, step).await? {
                Finding::Nothing => {}
                Finding::Found => return self.find_more_stations(trial, rest).await,
                Finding::Refused(reason) => {
                    let protocol = trial.protocol.name;
                    for other in rest.iter().filter(|other| other.protocol.name == protocol) {
                        if let Ok(Finding::Found) = self.try_out(other, step).await {
                            return Ok(());
                        }
                    }
                    return Err(Failure::Refused { protocol, reason });
                }
            }
        }
        Err(match self.endpoint.clone() {
            tcp @ Endpoint::Tcp(_) if !self.link.has_listened && !trials.is_empty() => {
                Failure::Closed(tcp)
            }
            endpoint => Failure::Silent(endpoint),
        })
    }

    async fn find_more_stations(&mut self, first: &Trial, rest: &[Trial]) -> Result<(), Failure> {
        let line = &first.attempt.line;
        let others: Vec<_> = rest
            .iter()
            .filter(|other| {
                line.is_some() && other.attempt.line == *line && !other.needs_new_connection
            })
            .collect();
        for (index, other) in others.iter().enumerate() {
            let step = Step { number: index + 1, of: others.len(), more_stations: true };
            self.try_out(other, step).await?;
        }
        Ok(())
    }

    async fn try_out(&mut self, trial: &Trial, step: Step) -> Result<Finding, Failure> {
        self.watcher.trying(&self.endpoint, trial, step);
        let config = self.search.config(&self.endpoint, trial)?;
        if trial.needs_new_connection {
            self.link.hang_up();
        }
        let outcome = self.link.visit(&config, trial.attempt.is_brief).await;
        let mut visit = match outcome.map_err(|error| Failure::Unreachable(error.to_string()))? {
            Outcome::Answered(visit) => *visit,
            Outcome::Refused(reason) => return Ok(Finding::Refused(reason)),
            Outcome::Nothing => return Ok(Finding::Nothing),
        };
        let (identity, mode) = visit.status().await;
        self.link.keep(&config, visit);
        self.watcher.found(Found::new(&self.endpoint, trial, identity, mode));
        Ok(Finding::Found)
    }
}
