//! Siemens S7comm over ISO-on-TCP.

mod address;
#[cfg(test)]
pub mod captures;
mod iso;
mod pdu;
mod session;
mod status_list;

use std::sync::Arc;

use super::{JobLimits, Profile, parse_number};

pub(super) use address::ends;
pub use pdu::{READ_REPLY_HEADER, READ_REPLY_PER_ITEM};
pub use session::S7Session;

pub const PORT: u16 = 102;
/// Unlike a PG connection, this type does not take the slot that the engineer's laptop needs.
pub const BASIC_CONNECTION: u8 = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct Cpu {
    pub profile: Arc<Profile>,
    pub local_tsap: u16,
    pub remote_tsap: u16,
    pub max_items: Option<u32>,
    pub max_jobs: u16,
}

impl Cpu {
    pub fn new(profile: Arc<Profile>) -> Self {
        let given = |tsap: &Option<String>| tsap.as_deref().and_then(parse_tsap);
        let by_slot = slot_tsap(BASIC_CONNECTION, 0, profile.slot.unwrap_or(1));
        Self {
            local_tsap: given(&profile.local_tsap).unwrap_or(0x0100),
            remote_tsap: given(&profile.remote_tsap).unwrap_or(by_slot),
            max_items: None,
            max_jobs: 8,
            profile,
        }
    }

    pub(super) fn limits_at(&self, pdu: u16) -> JobLimits {
        let fitting = (u32::from(pdu) - 12) / 12;
        JobLimits {
            pdu: pdu.into(),
            max_items: self.max_items.map_or(fitting, |wanted| wanted.min(fitting)),
        }
    }
}

pub fn slot_tsap(connection_type: u8, rack: u8, slot: u8) -> u16 {
    u16::from_be_bytes([connection_type, rack << 5 | slot & 0x1F])
}

/// Hex, written `03.02`, `0302` or `0x0302`.
pub fn parse_tsap(text: &str) -> Option<u16> {
    let digits = text.trim_start_matches("0x").replacen('.', "", 1);
    parse_number(&digits, 16).filter(|_| digits.len() == 4).map(|tsap| tsap as u16)
}

#[cfg(test)]
mod tests;
