//! The port or connection over which `probe` makes its attempts.
//!
//! Many serial servers take one client, and need a pause before the next. So one connection serves
//! as many attempts as it can, and a server that has been there is waited for.

use std::time::Duration;

use anyhow::anyhow;
use tokio::time::{Instant, sleep};

use crate::config::DeviceConfig;
use crate::driver::Fault;
use crate::poll::Visit;
use crate::transport::{Endpoint, Port};

const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub enum Outcome<'a> {
    Answered(Box<Visit<'a>>),
    /// The port speaks the protocol but does not serve us. Worded for the user.
    Refused(String),
    Nothing,
}

#[derive(Default)]
pub struct Link {
    kept: Option<Port>,
    has_connected: bool,
    /// It has listened to serial frames without hanging up, which a PLC's network port would not.
    is_serial_server: bool,
    /// It has kept a connection open until an attempt was over.
    pub has_listened: bool,
}

impl Link {
    pub async fn visit<'a>(
        &mut self,
        config: &'a DeviceConfig,
        brief: bool,
    ) -> anyhow::Result<Outcome<'a>> {
        let give_up = Instant::now() + LONGEST_PAUSE;
        loop {
            let mut visit = Visit::new(config, self.open(config, give_up).await?);
            match visit.greet(brief).await {
                Ok(()) => return Ok(Outcome::Answered(Box::new(visit))),
                Err(fault) if visit.is_understood() => {
                    return Ok(Outcome::Refused(config.explain(&fault)));
                }
                Err(Fault::Link(_)) if self.is_serial_server && config.serial.is_some() => {
                    if Instant::now() >= give_up {
                        return Err(anyhow!("{} closes every connection", config.endpoint));
                    }
                    sleep(RETRY_INTERVAL).await;
                }
                Err(Fault::Link(_)) => return Ok(Outcome::Nothing),
                Err(_) => {
                    self.keep(config, visit);
                    return Ok(Outcome::Nothing);
                }
            }
        }
    }

    pub fn hang_up(&mut self) {
        self.kept = None;
    }

    /// For the next attempt of a serial protocol. A serial port is opened again with each attempt's
    /// settings, and a network protocol needs a clean start.
    pub fn keep(&mut self, config: &DeviceConfig, visit: Visit<'_>) {
        self.has_listened = true;
        if matches!(config.endpoint, Endpoint::Tcp(_)) {
            self.kept = Some(visit.into_port());
            self.is_serial_server |= config.serial.is_some();
        }
    }

    async fn open(&mut self, config: &DeviceConfig, give_up: Instant) -> anyhow::Result<Port> {
        if let Some(port) = self.kept.take().filter(|_| config.serial.is_some()) {
            return Ok(port);
        }
        loop {
            match config.open_port(config.serial).await {
                Ok(port) => {
                    self.has_connected = true;
                    return Ok(port);
                }
                Err(_) if self.has_connected && Instant::now() < give_up => {
                    sleep(RETRY_INTERVAL).await;
                }
                Err(problem) => return Err(anyhow!(problem)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::Simulator;
    use crate::testing;

    #[tokio::test(start_paused = true)]
    async fn a_server_that_does_not_come_back_is_given_up_after_15_seconds() {
        for (is_listening, problem) in [(true, "closes every connection"), (false, "plugged in")] {
            let plc = Simulator::new("cpm2a", &[], 1).unwrap();
            testing::plug_in("simulated:1", Some(&plc));
            let config = testing::device("cpm2a", "");
            let mut link = Link::default();
            let Ok(Outcome::Answered(visit)) = link.visit(&config, false).await else {
                panic!("the PLC did not answer");
            };
            link.keep(&config, *visit);

            plc.command("hang-up-after 0").unwrap();
            testing::plug_in("simulated:1", is_listening.then_some(&plc));
            let began = Instant::now();
            let outcome = tokio::time::timeout(Duration::from_secs(60), link.visit(&config, false));
            let error = outcome.await.unwrap().err().unwrap().to_string();
            assert!(error.contains(problem), "{error}");
            assert_eq!(began.elapsed().as_secs(), 15);
        }
    }
}
