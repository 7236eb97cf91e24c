//! We talk to the machine that was meant: a PLC says what it is before it is read or written.

use super::direct::Direct;
use crate::config::DeviceConfig;
use crate::driver::{Fault, Identity, Profile};

/// After this many questions without an answer, from a CPU that answers others, it cannot tell.
const QUESTIONS: u32 = 3;
/// A PLC that named another model is believed to be replaced by one that cannot tell only after this
/// many connections in a row, since noise alone must never let a write through to it.
const SILENT_CONNECTIONS_AFTER_MISMATCH: u32 = 10;

/// What is remembered about a PLC from one connection to the next.
#[derive(Default)]
pub struct Identification {
    /// The PLC's own name for itself, if it has given one on this connection.
    pub text: Option<String>,
    /// Why the PLC must not be used.
    mismatch: Option<String>,
    /// Each such question costs a whole timeout, so a new connection does not begin the count again.
    unanswered: u32,
    silent_connections: u32,
}

pub enum NotIdentified {
    Fault(Fault),
    /// Worded for the user.
    WrongModel(String),
}

impl From<Fault> for NotIdentified {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl Identification {
    /// Call this after a greeting. It sends nothing where the model cannot matter.
    pub async fn check(&mut self, mut direct: Direct<'_>) -> Result<(), NotIdentified> {
        let config = direct.config;
        self.text = None;
        if !config.must_identify() {
            return Ok(());
        }
        let identity = self.ask(&mut direct).await?;
        if identity.is_none() {
            self.silent_connections = self.silent_connections.saturating_add(1);
            self.mismatch.take_if(|_| self.silent_connections >= SILENT_CONNECTIONS_AFTER_MISMATCH);
        }
        self.take(identity, config)
    }

    /// None if the PLC cannot tell. That is believed only of a CPU that answers other requests, since
    /// a port may answer tests while its CPU is starting or has an error.
    async fn ask(&mut self, direct: &mut Direct<'_>) -> Result<Option<Identity>, Fault> {
        let timeout = direct.config.timeout;
        loop {
            let is_last = self.unanswered + 1 >= QUESTIONS;
            if is_last {
                let answered = direct.check_cpu_answers().await;
                if matches!(answered, Err(Fault::Timeout | Fault::Damaged(_))) {
                    // The earlier questions went to a CPU that was not listening.
                    self.unanswered = 0;
                }
                answered?;
            }
            match direct.session.identity(direct.wire, direct.device, timeout).await {
                Ok(None) if !is_last => return direct.check_cpu_answers().await.map(|()| None),
                Ok(answer) => return Ok(answer),
                Err(fault @ (Fault::Link(_) | Fault::Silent { .. })) => return Err(fault),
                Err(_) => direct.session.greet(direct.wire, direct.device, timeout, false).await?,
            }
            if is_last {
                return Ok(None);
            }
            self.unanswered += 1;
        }
    }

    /// Also for an identity that is asked for later, with the status.
    pub fn take(
        &mut self,
        identity: Option<Identity>,
        config: &DeviceConfig,
    ) -> Result<(), NotIdentified> {
        if let Some(identity) = identity {
            self.unanswered = 0;
            self.silent_connections = 0;
            self.mismatch = mismatch(&identity, config);
            self.text = Some(identity.text);
        }
        self.mismatch.clone().map(NotIdentified::WrongModel).map_or(Ok(()), Err)
    }
}

fn mismatch(identity: &Identity, config: &DeviceConfig) -> Option<String> {
    let profile = config.driver.profile();
    if !identity.has_other_map || !config.must_identify() || profile.is_named_by(&identity.text) {
        return None;
    }
    let quoted: Vec<String> =
        Profile::named_by(&identity.text).iter().map(|model| format!("\"{model}\"")).collect();
    let advice = match quoted.is_empty() {
        true => "set `model` to the type on the PLC's label".into(),
        false => format!("set model = {}", quoted.join(" or ")),
    };
    Some(format!(
        "the PLC on {} is a {}, in which the addresses of a {} mean other memory; {advice}, or \
         check_identity = false for a clone",
        config.endpoint, identity.text, profile.name
    ))
}
