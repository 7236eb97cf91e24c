//! Each device's newest state reaches the broker, however many change at once.
//!
//! A change costs the same however many devices there are. Only a new connection, a reload and
//! falling behind look at them all.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::json;
use tokio::sync::broadcast::{self, error::TryRecvError};

use crate::plant::{Catalog, Device, Event, EventKind, Plant, State};

pub struct Change {
    pub device: Arc<str>,
    /// Empty for a device that was removed, which clears its retained message.
    pub payload: String,
}

pub struct DeviceStates {
    plant: Arc<Plant>,
    /// Each change of a device's state is an event, which says which device to look at.
    events: broadcast::Receiver<Arc<Event>>,
    catalog: Arc<Catalog>,
    /// The payload last sent on this connection, which is empty before the first.
    sent: HashMap<Arc<str>, String>,
    due: BTreeSet<Arc<str>>,
}

impl DeviceStates {
    /// `retained` are the devices that earlier connections have left on the broker.
    pub fn new(plant: Arc<Plant>, retained: BTreeSet<Arc<str>>) -> Self {
        Self {
            events: plant.watch_events(),
            catalog: Arc::default(),
            sent: retained.into_iter().map(|name| (name, String::new())).collect(),
            due: BTreeSet::new(),
            plant,
        }
    }

    /// The devices whose state the broker may hold.
    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.sent.keys()
    }

    pub fn are_all_sent(&self) -> bool {
        self.due.is_empty()
    }

    /// Returns whether there may be new names.
    pub fn find_changes(&mut self) -> bool {
        let has_missed_events = !self.read_events();
        let old = std::mem::replace(&mut self.catalog, self.plant.catalog());
        let is_reloaded = !Arc::ptr_eq(&old, &self.catalog);
        if is_reloaded || has_missed_events {
            for name in self.catalog.keys() {
                self.sent.entry(name.clone()).or_default();
            }
            self.due.extend(self.sent.keys().cloned());
        }
        is_reloaded
    }

    /// Returns false if some were missed.
    fn read_events(&mut self) -> bool {
        loop {
            match self.events.try_recv() {
                Ok(event) if event.kind == EventKind::Device => {
                    self.due.extend(event.device.clone());
                }
                Ok(_) => {}
                Err(TryRecvError::Empty | TryRecvError::Closed) => return true,
                Err(TryRecvError::Lagged(_)) => {
                    self.events = self.events.resubscribe();
                    return false;
                }
            }
        }
    }

    /// The caller must send it.
    pub fn next_change(&mut self) -> Option<Change> {
        while let Some(device) = self.due.pop_first() {
            let payload = match self.catalog.get(&device) {
                Some(present) => payload(present).filter(|new| {
                    self.sent.insert(device.clone(), new.clone()).as_ref() != Some(new)
                }),
                None => self.sent.remove(&device).map(|_| String::new()),
            };
            if let Some(payload) = payload {
                return Some(Change { device, payload });
            }
        }
        None
    }
}

/// None until the first attempt to connect has ended.
fn payload(device: &Device) -> Option<String> {
    device.update_status(|status| match (status.state, &status.reason) {
        (State::Connecting, _) => None,
        (state, None) => Some(json!({ "state": state }).to_string()),
        (state, Some(reason)) => {
            Some(format!("{{\"state\":{},\"reason\":{}}}", json!(state), json!(reason)))
        }
    })
}
