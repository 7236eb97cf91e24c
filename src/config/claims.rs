//! No two devices claim the same port, station or relay id. Each device is checked with a few
//! look-ups, however many came before it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;

use super::section::Section;
use super::{DeviceConfig, LineKey};
use crate::driver::Driver;
use crate::transport::{Endpoint, SerialSettings};

/// What the devices that were read so far have claimed.
#[derive(Default)]
pub struct Claims {
    lines: HashMap<LineKey, Line>,
    /// By the port's path with all links followed.
    ports: HashMap<PathBuf, Arc<str>>,
    relay_ids: HashMap<String, RelayIdOwner>,
}

struct Line {
    first_device: Arc<str>,
    serial: Option<SerialSettings>,
    /// The devices by their station; empty if the first device cannot share a line.
    stations: HashMap<u8, Arc<str>>,
}

struct RelayIdOwner {
    device: Arc<str>,
    line: LineKey,
}

impl Claims {
    pub fn check_and_add(&mut self, section: &Section<'_>, device: &DeviceConfig) {
        self.claim_relay_id(section, device);
        match self.lines.entry(device.line_key()) {
            Entry::Occupied(mut line) => line.get_mut().join(section, device),
            Entry::Vacant(place) => {
                place.insert(Line::new(device));
                self.claim_port(section, device);
            }
        }
    }

    fn claim_port(&mut self, section: &Section<'_>, device: &DeviceConfig) {
        let Endpoint::Serial(path) = &device.endpoint else { return };
        let Ok(port) = std::fs::canonicalize(path) else { return };
        let owner = self.ports.entry(port).or_insert_with(|| device.name.clone());
        if *owner != device.name {
            let warning = format!(
                "is the port of {owner} under another name, and only one of them can open it"
            );
            section.warn("connect", warning);
        }
    }

    /// The stations of one line may share an id, since the id stands for the line.
    fn claim_relay_id(&mut self, section: &Section<'_>, device: &DeviceConfig) {
        let Some(id) = &device.relay_id else { return };
        let line = device.line_key();
        let owner = self
            .relay_ids
            .entry(id.clone())
            .or_insert_with(|| RelayIdOwner { device: device.name.clone(), line: line.clone() });
        if owner.line != line {
            section.error("relay_id", format!("{} has this id already", owner.device));
        }
    }
}

impl Line {
    fn new(device: &DeviceConfig) -> Self {
        let stations = station(device).map(|unit| (unit, device.name.clone()));
        Self {
            first_device: device.name.clone(),
            serial: device.serial,
            stations: stations.into_iter().collect(),
        }
    }

    fn join(&mut self, section: &Section<'_>, device: &DeviceConfig) {
        let first = &self.first_device;
        let Some(unit) = station(device).filter(|_| !self.stations.is_empty()) else {
            let problem =
                format!("{first} uses this line, and only Host Link stations can share one");
            return section.error("connect", problem);
        };
        let owner = self.stations.entry(unit).or_insert_with(|| device.name.clone());
        if *owner != device.name {
            section.error("station", format!("{owner} is station {unit} on this line already"));
        } else if device.serial != self.serial {
            section.error("serial", format!("differs from that of {first}, which shares the line"));
        }
    }
}

/// None for a device that needs a line to itself.
fn station(device: &DeviceConfig) -> Option<u8> {
    match &device.driver {
        Driver::HostLink(station) => Some(station.unit),
        Driver::Fx(_) | Driver::S7(_) => None,
    }
}
