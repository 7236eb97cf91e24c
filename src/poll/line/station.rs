//! One device on a line, as the line's task sees it.

use std::sync::Arc;

use crate::config::DeviceConfig;
use crate::plant::{Counters, Device};
use crate::poll::blocks::Blocks;
use crate::poll::identify::Identification;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Nothing but a probe is scheduled for it.
    Stopped,
    /// The connection is new. Its scans keep their places, and wait for a probe to succeed.
    Reconnecting,
    /// It has answered on this connection, and has not named a wrong model.
    /// Only in this phase is it read or written.
    Ready,
}

pub struct Station {
    pub device: Arc<Device>,
    pub blocks: Blocks,
    pub phase: Phase,
    pub identification: Identification,
    /// The next status request also asks what the PLC is.
    pub wants_identity: bool,
    pub status_failures: u32,
    /// Blocks that were demoted since a read was last answered.
    pub blocks_failed_in_a_row: u32,
    pub counters: Counters,
}

impl Station {
    pub fn new(device: Arc<Device>) -> Self {
        Self {
            blocks: Blocks::new(device.config.clone()),
            phase: Phase::Stopped,
            identification: Identification::default(),
            wants_identity: true,
            status_failures: 0,
            blocks_failed_in_a_row: 0,
            counters: device.update_status(|status| status.counters),
            device,
        }
    }

    pub fn config(&self) -> &Arc<DeviceConfig> {
        &self.device.config
    }

    pub fn is_polled(&self) -> bool {
        self.phase != Phase::Stopped
    }

    /// What the PLC has said that it is, where the console shows it.
    pub fn show_identity(&self) {
        if let Some(text) = &self.identification.text {
            self.device.update_status(|status| status.identity = Some(text.clone()));
        }
    }
}
