//! A connection to one device for a few exchanges, outside any line: for commissioning and identification.

use tokio::time::Instant;

use super::direct::Direct;
use crate::config::DeviceConfig;
use crate::driver::{self, Mode, Session, WriteTerms};
use crate::tag::{Payload, Tag, Value};
use crate::transport::{Port, Wire};

/// Errors are worded for the user.
pub struct Visit<'a> {
    config: &'a DeviceConfig,
    wire: Wire,
    session: Box<dyn Session>,
}

impl<'a> Visit<'a> {
    pub async fn open(config: &'a DeviceConfig) -> Result<Self, String> {
        Self::over(config, config.endpoint.open(config.serial, config.connect_timeout()).await?)
            .await
    }

    pub async fn over(config: &'a DeviceConfig, port: Port) -> Result<Self, String> {
        let mut wire =
            Wire::new(port, config.serial, config.trace.then(|| config.endpoint.to_string()));
        let mut session = driver::new_session([&config.driver]);
        session
            .greet(&mut wire, 0, config.timeout, false)
            .await
            .map_err(|fault| config.explain(&fault))?;
        Ok(Self { config, wire, session })
    }

    pub fn into_port(self) -> Port {
        self.wire.into_port()
    }

    fn direct(&mut self) -> Direct<'_> {
        Direct { wire: &mut self.wire, session: &mut *self.session, device: 0, config: self.config }
    }

    pub async fn read(&mut self, tag: &Tag) -> Result<Value, String> {
        self.direct().read(tag).await.map_err(|fault| self.config.explain(&fault))?
    }

    pub async fn write(&mut self, tag: &Tag, payload: &Payload) -> Result<(), String> {
        let deadline = Instant::now() + 10 * self.config.connect_timeout();
        let mut terms =
            WriteTerms { timeout: self.config.timeout, deadline, switched_to_monitor: false };
        let outcome = self.direct().write(tag, payload, &mut terms).await;
        if terms.switched_to_monitor {
            tracing::warn!("the PLC was switched from RUN to MONITOR mode, and stays there");
        }
        outcome.map_err(|fault| fault.to_string())
    }

    /// What the PLC will not tell is None.
    pub async fn status(&mut self) -> (Option<String>, Option<Mode>) {
        let identity =
            self.session.identity(&mut self.wire, 0, self.config.timeout).await.ok().flatten();
        (identity, self.session.mode(&mut self.wire, 0, self.config.timeout).await.ok().flatten())
    }
}
