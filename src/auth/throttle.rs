//! Guessing stays slow: says when a client's next password may be looked at. It is handed the time.
//!
//! Each new wrong password puts three scopes into debt, and time pays the debt off. A scope is open
//! while its debt is within its credit. A password that is still being hashed counts as wrong.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use tokio::time::Instant;

pub const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// So many get the shortest pause, so that a few panels with old passwords hold nobody up.
const FAILURES_BEFORE_DOUBLING: u32 = 5;
const FAILURES_REMEMBERED_FOR: Duration = Duration::from_secs(300);
const ADDRESS_COST: Duration = Duration::from_secs(4);
const ADDRESS_CREDIT: Duration = Duration::from_secs(20 * 4);
const GATEWAY_COST: Duration = Duration::from_secs(1);
const GATEWAY_CREDIT: Duration = Duration::from_secs(30);
const MAX_KNOWN_CLIENTS: usize = 4096;
const MAX_NAME_BYTES: usize = 255;

/// A name, tried from an address. All unknown addresses count as one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Client {
    pub address: Option<IpAddr>,
    pub name: String,
}

impl Client {
    pub fn new(name: &str, address: Option<IpAddr>) -> Self {
        Self {
            address: address.map(|address| address.to_canonical()),
            name: name[..name.floor_char_boundary(MAX_NAME_BYTES)].into(),
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Scope {
    Client(Client),
    Address(Option<IpAddr>),
    Gateway,
}

impl Scope {
    /// What a wrong password costs after so many others.
    fn cost(&self, failures: u32) -> Duration {
        match self {
            Self::Client(_) => {
                let doublings = failures.saturating_sub(FAILURES_BEFORE_DOUBLING - 1);
                (SHORTEST_PAUSE * (1 << doublings.min(8))).min(LONGEST_PAUSE)
            }
            Self::Address(_) => ADDRESS_COST,
            Self::Gateway => GATEWAY_COST,
        }
    }

    fn credit(&self) -> Duration {
        match self {
            Self::Client(_) => Duration::ZERO,
            Self::Address(_) => ADDRESS_CREDIT,
            Self::Gateway => GATEWAY_CREDIT,
        }
    }
}

struct Debt {
    paid_at: Instant,
    failures: u32,
    /// Passwords that are being hashed.
    open_checks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    Now,
    /// When a running check has ended, or at this time at the latest, it is worth asking again.
    AfterCheck(Instant),
    NotBefore(Instant),
}

/// A password that is being hashed, and the scopes that pay if it is wrong.
pub struct Check(Vec<Scope>);

#[derive(Default)]
pub struct Throttle {
    /// Only a check adds entries, so the gateway's rate also bounds their number.
    debts: HashMap<Scope, Debt>,
    /// Clients that have logged in, and when they last did.
    known_clients: HashMap<Client, Instant>,
}

impl Throttle {
    /// A client that has logged in before is not held up by guesses at other names or addresses.
    fn scopes(&self, client: &Client) -> Vec<Scope> {
        let mut scopes = vec![Scope::Client(client.clone())];
        if !self.known_clients.contains_key(client) {
            scopes.extend([Scope::Address(client.address), Scope::Gateway]);
        }
        scopes
    }

    pub fn turn(&self, client: &Client, now: Instant) -> Turn {
        let turn_in = |scope: &Scope| {
            let Some(debt) = self.debts.get(scope) else { return Turn::Now };
            let owed = debt.paid_at.saturating_duration_since(now);
            let at_worst = owed + scope.cost(debt.failures) * debt.open_checks;
            if owed > scope.credit() {
                Turn::NotBefore(now + (owed - scope.credit()))
            } else if at_worst > scope.credit() {
                Turn::AfterCheck(now + (at_worst - scope.credit()))
            } else {
                Turn::Now
            }
        };
        self.scopes(client).iter().map(turn_in).max().unwrap_or(Turn::Now)
    }

    pub fn begin_check(&mut self, client: &Client, now: Instant) -> Check {
        self.debts.retain(|_, debt| {
            debt.open_checks > 0
                || (debt.failures > 0 && now < debt.paid_at + FAILURES_REMEMBERED_FOR)
        });
        let scopes = self.scopes(client);
        for scope in &scopes {
            let no_debt = Debt { paid_at: now, failures: 0, open_checks: 0 };
            self.debts.entry(scope.clone()).or_insert(no_debt).open_checks += 1;
        }
        Check(scopes)
    }

    /// A right password pays nothing off, or a guesser would gain from a neighbour's logins.
    pub fn end_check(&mut self, check: Check, is_right: bool, now: Instant) {
        for scope in check.0 {
            let Some(debt) = self.debts.get_mut(&scope) else { continue };
            debt.open_checks -= 1;
            if !is_right {
                debt.paid_at = debt.paid_at.max(now) + scope.cost(debt.failures);
                debt.failures = debt.failures.saturating_add(1);
            }
        }
    }

    pub fn note_login(&mut self, client: &Client, now: Instant) {
        self.known_clients.insert(client.clone(), now);
        if self.known_clients.len() > MAX_KNOWN_CLIENTS {
            let oldest = self.known_clients.iter().min_by_key(|(_, last_login)| **last_login);
            if let Some(client) = oldest.map(|(client, _)| client.clone()) {
                self.known_clients.remove(&client);
            }
        }
    }
}
