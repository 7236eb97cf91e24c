//! The program-transfer relay: carries a programming tool's bytes to a PLC that is otherwise polled.
//!
//! Every party is a `Link`, a pair of frame channels: a TLS or classic client, a leased line, a tunnel, a site
//! behind a hub. A transfer joins two links.

mod channels;
mod classic;
pub mod client;
pub mod dial_in;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hub;
mod link;
pub mod server;
mod target;
mod transfer;
pub mod uplink;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::auth::Users;
use crate::plant::{Device, Plant, State};
use frame::Offer;
use hub::Site;
use link::Link;
use transfer::Transfer;

pub struct Relay {
    plant: Arc<Plant>,
    users: Arc<Users>,
    idle_timeout: Mutex<Duration>,
    /// By the id that was asked for.
    transfers: Mutex<BTreeMap<String, Arc<Transfer>>>,
    sites: Mutex<BTreeMap<String, Site>>,
    /// Connections that a site has been asked to make, by their one-time token.
    awaited: Mutex<HashMap<String, oneshot::Sender<Link>>>,
}

impl Relay {
    pub fn new(plant: Arc<Plant>, users: Arc<Users>) -> Arc<Self> {
        let idle_timeout = Mutex::new(crate::config::DEFAULT_IDLE_TIMEOUT);
        Arc::new(Self {
            plant,
            users,
            idle_timeout,
            transfers: Mutex::default(),
            sites: Mutex::default(),
            awaited: Mutex::default(),
        })
    }

    /// Transfers under way, and sites whose entry is unchanged, go on.
    pub fn configure(&self, config: Option<&crate::config::RelayConfig>) {
        *self.idle_timeout.lock() =
            config.map_or(crate::config::DEFAULT_IDLE_TIMEOUT, |config| config.idle_timeout);
        self.configure_sites(config.map(|config| config.sites.clone()).unwrap_or_default());
    }

    fn local_device(&self, id: &str) -> Option<Arc<Device>> {
        self.plant
            .catalog()
            .values()
            .find(|device| device.config.relay_id.as_deref() == Some(id))
            .cloned()
    }

    fn local_offers(&self) -> Vec<Offer> {
        let (catalog, transfers) = (self.plant.catalog(), self.transfers.lock());
        let offer = |device: &Arc<Device>| {
            let holder = transfers
                .values()
                .find(|transfer| transfer.line.as_ref() == Some(&device.line.name));
            Some(Offer {
                id: device.config.relay_id.clone()?,
                device: device.name().to_string(),
                model: device.config.driver.profile().name.clone(),
                site: None,
                online: matches!(device.state(), State::Online | State::Programming),
                holder: holder.map(|transfer| transfer.holder()),
            })
        };
        catalog.values().filter_map(offer).collect()
    }

    /// Every device that can be asked for here, online or not.
    pub fn offers(&self) -> Vec<Offer> {
        let mut offers = self.local_offers();
        offers.extend(self.site_offers());
        offers.sort_by(|a, b| a.id.cmp(&b.id));
        offers
    }

    /// Returns whether there was a transfer to end.
    pub fn end(&self, id: &str, user: &str) -> bool {
        let line = self.local_device(id).map(|device| device.line.name.clone());
        let transfers = self.transfers.lock();
        let found = transfers.get(id).or_else(|| {
            transfers.values().find(|transfer| line.is_some() && transfer.line == line)
        });
        found.map(|transfer| transfer.end(format!("{user} ended the transfer"))).is_some()
    }

    /// Ends every transfer, and waits until each has been audited.
    pub async fn close(&self) {
        self.transfers
            .lock()
            .values()
            .for_each(|transfer| transfer.end("the gateway is stopping".into()));
        let emptied = async {
            while !self.transfers.lock().is_empty() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), emptied).await;
    }
}
