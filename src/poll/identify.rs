//! We talk to the machine that was meant: a PLC says what it is before it is read or written.

use crate::config::DeviceConfig;
use crate::driver::{Fault, Identity, Profile, Session};
use crate::transport::Wire;

/// After this many questions without an answer, from a PLC that answers tests, it cannot tell.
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
    pub async fn check(
        &mut self,
        session: &mut dyn Session,
        wire: &mut Wire,
        device: usize,
        config: &DeviceConfig,
    ) -> Result<(), NotIdentified> {
        self.text = None;
        if !config.must_identify() {
            return Ok(());
        }
        // Each question that is not answered holds the line for a whole timeout.
        let questions = if self.silent_connections > 0 { 1 } else { QUESTIONS };
        let mut identity = None;
        for _ in 0..questions {
            match session.identity(wire, device, config.timeout).await {
                Ok(answer) => {
                    identity = answer;
                    break;
                }
                Err(fault @ (Fault::Link(_) | Fault::Silent { .. })) => return Err(fault.into()),
                // Only a PLC that is still there can be one that does not know the question.
                Err(_) => session.greet(wire, device, config.timeout, false).await?,
            }
        }
        if identity.is_none() {
            self.silent_connections = self.silent_connections.saturating_add(1);
            self.mismatch.take_if(|_| self.silent_connections >= SILENT_CONNECTIONS_AFTER_MISMATCH);
        }
        self.take(identity, config)
    }

    /// Also for an identity that is asked for later, with the status.
    pub fn take(
        &mut self,
        identity: Option<Identity>,
        config: &DeviceConfig,
    ) -> Result<(), NotIdentified> {
        if let Some(identity) = identity {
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
