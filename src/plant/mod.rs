//! The plant as the gateway knows it: live values, device states and events.
//! Lines report into it; OPC UA, MQTT, HTTP, alarms and the relay read from it and write through it.

mod age;
mod device;
mod event;
mod line;
mod payload;
mod values;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};

use crate::driver::Mode;
use crate::history::{History, Position};
use crate::tag::{Bad, Cause, Reading};
use crate::time::Timestamp;

use age::ExpiryTimer;

pub use age::{Group, Read};
pub use device::{BlockStatus, Catalog, Counters, Device, State, Status};
pub use event::{Event, EventKind};
pub use line::{
    Command, Lease, LeaseRefusal, LineHandle, LineInbox, LineStatus, MAX_QUEUED_WRITES, Returned,
};
pub use payload::{parse_write, result_json};
pub use values::Live;
pub use write::{Channel, WriteError, WriteFailure, WriteJob, WriteRequest};

/// The one reason for being offline that is no trouble.
pub const STOPPED: &str = "the gateway was stopped";
/// A listener that falls further behind is told so, and reads the live values instead.
const CHANGES_KEPT: usize = 1024;
const EVENTS_KEPT: usize = 4096;

/// What one scan changed.
pub struct Changes {
    pub device: Arc<Device>,
    pub time: Timestamp,
    /// In the history log.
    pub position: Position,
    pub readings: Vec<(u32, Reading)>,
}

/// While one exists, the listeners get the changes of all devices, not only of those with alarm rules.
/// Otherwise each read would wake them for nothing.
#[derive(Clone, Default)]
pub struct Demand(Arc<()>);

impl Demand {
    fn has_copies(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// The status of each line, by its name.
pub fn lines(catalog: &Catalog) -> std::collections::BTreeMap<Arc<str>, LineStatus> {
    catalog.values().map(|device| (device.line.name.clone(), *device.line.status.lock())).collect()
}

pub struct Plant {
    pub history: Arc<History>,
    /// Also signals when a device's state changes.
    catalog: watch::Sender<Arc<Catalog>>,
    changes: broadcast::Sender<Arc<Changes>>,
    demand: Demand,
    events: broadcast::Sender<Arc<Event>>,
    write_timeout: Mutex<Duration>,
    expiry: ExpiryTimer,
    /// The devices and sites that several callers claim to be, each with what to tell the user.
    rivalries: Mutex<BTreeMap<Arc<str>, String>>,
}

impl Plant {
    pub fn new(history: Arc<History>, write_timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            history,
            catalog: watch::Sender::default(),
            changes: broadcast::Sender::new(CHANGES_KEPT),
            demand: Demand::default(),
            events: broadcast::Sender::new(EVENTS_KEPT),
            write_timeout: Mutex::new(write_timeout),
            expiry: ExpiryTimer::default(),
            rivalries: Mutex::default(),
        })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub fn find(&self, device: &str, tag: &str) -> Option<(Arc<Device>, u32)> {
        self.catalog
            .borrow()
            .get(device)
            .and_then(|device| Some((device.clone(), device.find(tag)?)))
    }

    pub fn set_catalog(&self, catalog: Catalog) {
        self.catalog.send_replace(Arc::new(catalog));
        self.expiry.look_again();
    }

    /// For a fuzz target, which has no line to do this.
    #[cfg(any(test, fuzzing))]
    pub fn set_only_device(
        &self,
        config: &Arc<crate::config::DeviceConfig>,
        line: LineHandle,
    ) -> Arc<Device> {
        let tags = config.tags.iter().map(|tag| &tag.name).collect();
        let series = self.history.register([(&config.name, tags)].into_iter()).remove(0);
        let device = Arc::new(Device::new(config.clone(), series, line));
        self.set_catalog([(device.name().clone(), device.clone())].into());
        self.set_state(&device, State::Online, None);
        device
    }

    /// Wakes when devices come or go, or one changes its state.
    pub fn watch_devices(&self) -> watch::Receiver<Arc<Catalog>> {
        self.catalog.subscribe()
    }

    /// Take it before reading the values that the changes are to follow.
    pub fn demand_all_changes(&self) -> Demand {
        self.demand.clone()
    }

    /// See `Demand` for which they are.
    pub fn watch_changes(&self) -> broadcast::Receiver<Arc<Changes>> {
        self.changes.subscribe()
    }

    pub fn watch_events(&self) -> broadcast::Receiver<Arc<Event>> {
        self.events.subscribe()
    }

    pub fn write_timeout(&self) -> Duration {
        *self.write_timeout.lock()
    }

    pub fn set_write_timeout(&self, timeout: Duration) {
        *self.write_timeout.lock() = timeout;
    }

    /// Takes a read's values, and passes on those that are news. `decode` is told whether the group's
    /// earlier values are still in force; if they are not, it must give all of them.
    pub fn report_read(
        &self,
        device: &Arc<Device>,
        read: Read,
        decode: impl FnOnce(bool) -> Vec<(u32, Reading)>,
    ) {
        device.lock_values(self).take_read(read, decode);
        if let Some(deadline) = read.deadline() {
            self.expiry.note(deadline);
        }
    }

    /// Replaces values after a write. Their deadlines stay, and tags that were not shown stay bad.
    pub fn report_read_back(&self, device: &Arc<Device>, readings: Vec<(u32, Reading)>) {
        device.lock_values(self).take_read_back(readings);
    }

    pub fn report_failure(
        &self,
        device: &Arc<Device>,
        tags: impl Iterator<Item = u32>,
        bad: &Arc<Bad>,
    ) {
        device.lock_values(self).make_bad(tags, bad);
    }

    pub fn announce(&self, event: Event) {
        self.announce_and_locate(event);
    }

    /// Returns the event's position in the history log.
    pub fn announce_and_locate(&self, event: Event) -> Position {
        event.log();
        let json = serde_json::to_string(&event).unwrap_or_default();
        let position = self.history.append_event(event.ts, &json);
        let _ = self.events.send(Arc::new(event));
        position
    }

    pub fn rivalries(&self) -> BTreeMap<Arc<str>, String> {
        self.rivalries.lock().clone()
    }

    pub fn rivalry(&self, name: &str) -> Option<String> {
        self.rivalries.lock().get(name).cloned()
    }

    /// Each change is an event, by which the alarm is raised and cleared.
    pub fn set_rivalry(&self, name: Arc<str>, problem: Option<String>) {
        let old = match &problem {
            Some(problem) => self.rivalries.lock().insert(name.clone(), problem.clone()),
            None => self.rivalries.lock().remove(&name),
        };
        if old != problem {
            let is_contested = problem.is_some();
            let event =
                Event::new(EventKind::Relay, problem.unwrap_or("it no longer has a rival".into()));
            let event = event.with("state", if is_contested { "contested" } else { "uncontested" });
            self.announce(event.on(name, None).troubling(is_contested));
        }
    }

    /// Gives every tag a new sample, changed or not. A value gets it only from a new read.
    pub fn sample_again(&self) {
        self.catalog().values().for_each(|device| device.lock_values(self).sample_again());
    }

    /// Makes every tag of the device bad, for the same reason as its new state.
    pub fn take_out_of_service(
        &self,
        device: &Arc<Device>,
        state: State,
        cause: Cause,
        reason: &str,
    ) {
        device.lock_values(self).make_all_bad(&Bad::new(cause, reason));
        device.update_status(|status| status.mode = None);
        self.set_state(device, state, Some(reason));
    }

    pub fn set_state(&self, device: &Arc<Device>, state: State, reason: Option<&str>) {
        let changed = device.update_status(|status| {
            let changed = (status.state, status.reason.as_deref()) != (state, reason);
            (status.state, status.reason) = (state, reason.map(String::from));
            changed
        });
        if changed && !device.is_retired() {
            let message = reason
                .map_or_else(|| format!("online on {}", device.config.endpoint), String::from);
            let event = Event::about(EventKind::Device, device, message)
                .with("state", state)
                .with("reason", reason);
            self.announce(event.troubling(state == State::Offline && reason != Some(STOPPED)));
            self.catalog.send_modify(|_| {});
        }
    }

    pub fn set_mode(&self, device: &Arc<Device>, mode: Option<Mode>) {
        let old = device.update_status(|status| std::mem::replace(&mut status.mode, mode));
        if let (Some(old), Some(new)) = (old, mode)
            && old != new
        {
            let message = format!("the PLC went from {old} to {new}");
            self.announce(
                Event::about(EventKind::Device, device, message).with("mode", new.to_string()),
            );
        }
        if old != mode {
            self.catalog.send_modify(|_| {});
        }
    }

    pub fn set_warning(&self, device: &Arc<Device>, warning: Option<&'static str>) {
        if device.update_status(|status| std::mem::replace(&mut status.warning, warning)) != warning
        {
            if let Some(warning) = warning {
                self.announce(
                    Event::about(EventKind::Device, device, warning)
                        .with("warning", warning)
                        .troubling(true),
                );
            }
            self.catalog.send_modify(|_| {});
        }
    }
}
