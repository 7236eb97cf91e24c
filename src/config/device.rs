//! `[devices.NAME]`

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::claims::Claims;
use super::connection::{Connection, read_endpoint};
use super::file_list::FileList;
use super::section::Section;
use super::{DAY, tags};
use crate::driver::{AnyDriver, Fault, Profile, Sharing};
use crate::tag::Tag;
use crate::transport::{Endpoint, Port, SerialSettings, Trace, Transport};

#[derive(Clone, Debug, PartialEq)]
pub struct DeviceConfig {
    pub name: Arc<str>,
    pub driver: AnyDriver,
    pub endpoint: Endpoint,
    /// None for a network protocol. Behind a serial server, it only times the frames.
    pub serial: Option<SerialSettings>,
    pub cycle: Duration,
    pub timeout: Duration,
    pub demoted_interval: Duration,
    /// Zero: never ask.
    pub status_interval: Duration,
    /// None: it follows from each block's real period, and the timeout.
    pub max_age: Option<Duration>,
    pub check_identity: bool,
    pub max_block_bytes: Option<u32>,
    pub trace: bool,
    pub relay_id: Option<String>,
    /// The PLC's port for programming software, where that is not the one that is polled.
    pub relay_port: Option<u16>,
    /// What a module that dials in sends first, where that is not its id.
    pub hello: Option<Vec<u8>>,
    pub heartbeat: Option<Vec<u8>>,
    pub offline_alarm: Option<OfflineAlarm>,
    pub tag_files: FileList,
    pub tags: Vec<Tag>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OfflineAlarm {
    pub delay: Duration,
    pub severity: u16,
}

/// Devices with the same key share a line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LineKey(pub Endpoint, Option<Arc<str>>);

impl fmt::Display for LineKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.1 {
            Some(device) => write!(f, "{} ({device})", self.0),
            None => self.0.fmt(f),
        }
    }
}

impl DeviceConfig {
    pub fn model(&self) -> &str {
        &self.driver.profile().name
    }

    pub fn line_key(&self) -> LineKey {
        let is_alone = self.driver.protocol().sharing == Sharing::OwnConnection;
        LineKey(self.endpoint.clone(), is_alone.then(|| self.name.clone()))
    }

    /// None unless the device's bytes are to be logged.
    pub fn trace_as(&self, line: impl ToString) -> Option<Trace> {
        self.trace
            .then(|| Trace { line: line.to_string(), is_text: self.driver.protocol().is_text })
    }

    /// Whether the same PLC is reached in the same way.
    pub fn connects_like(&self, other: &Self) -> bool {
        self.driver == other.driver
            && self.endpoint == other.endpoint
            && self.serial == other.serial
            && self.trace == other.trace
            && self.hello == other.hello
            && self.heartbeat == other.heartbeat
            && self.check_identity == other.check_identity
    }

    /// Whether the PLC is asked what it is before it is read or written. A profile without an
    /// `identity` is a user's own, for a PLC that we know nothing about.
    pub fn must_identify(&self) -> bool {
        self.check_identity
            && self.driver.profile().identity.is_some()
            && self.driver.depends_on_model()
    }

    /// `settings` may differ from `serial` after a transfer. The error is worded for the user.
    pub async fn open_port(&self, settings: Option<SerialSettings>) -> Result<Port, String> {
        let pause = self.driver.pause_before_connecting();
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        self.endpoint.open(settings, self.driver.source_port(), self.connect_timeout()).await
    }

    /// Where the relay's tunnel leads. None for a device whose line is lent instead.
    pub fn tunnel_address(&self) -> Option<String> {
        let address =
            self.endpoint.address().filter(|_| self.driver.protocol().relaying.is_tunnel())?;
        let (host, port) = address.rsplit_once(':')?;
        Some(format!("{host}:{}", self.relay_port.map_or(port.into(), |port| port.to_string())))
    }

    pub fn connect_timeout(&self) -> Duration {
        self.timeout.max(Duration::from_secs(2))
    }

    pub fn readable_tags(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.tags).filter(|(_, tag)| tag.access.readable()).map(|(index, _)| index)
    }

    /// A fault, in words for the technician at the cabinet.
    pub fn explain(&self, fault: &Fault) -> String {
        let who = self.driver.station().map_or("the PLC".into(), |station| station.name);
        let advice = match fault {
            Fault::Silent { garbled: true } => self.driver.noise_advice(),
            _ => self.driver.silence_advice(),
        };
        let settings = self.serial.map(|settings| format!(" ({settings})")).unwrap_or_default();
        match fault {
            Fault::Link(_) | Fault::Damaged(_) => format!("{}: {fault}", self.endpoint),
            _ => format!("{fault} from {who} on {}{settings}; {advice}", self.endpoint),
        }
    }
}

pub fn read_all(root: &Section<'_>, profiles_dir: &Path) -> Vec<Arc<DeviceConfig>> {
    let section = root.section_or_empty("devices");
    let mut profiles: HashMap<String, Arc<Profile>> = HashMap::new();
    let mut devices: Vec<Arc<DeviceConfig>> = Vec::new();
    let mut claims = Claims::default();
    for (name, value) in section.entries() {
        if root.source().lack_of_memory.get().is_some() {
            break;
        }
        let Some(section) = section.entry(name, value, "[devices.oven]") else { continue };
        if let Err(problem) = crate::tag::check_device_name(name) {
            section.error("", problem);
        }
        section.require("model", "\"cpm2a\"");
        section.require("connect", "\"/dev/ttyUSB0\"");
        let profile = section.parse("model", |model| match profiles.get(model) {
            Some(profile) => Ok(profile.clone()),
            None => Ok(profiles
                .entry(model.into())
                .or_insert(Arc::new(Profile::load(model, Some(profiles_dir))?))
                .clone()),
        });
        let Some(profile) = profile else {
            section.ignore_rest();
            continue;
        };
        if let Some(device) = read(&section, name, profile, devices.last()).map(Arc::new) {
            claims.check_and_add(&section, &device);
            if matches!(device.endpoint, Endpoint::DialIn(_)) && !root.has("dial_in") {
                section
                    .error("connect", "modules dial in to the port of [dial_in], which is missing");
            }
            devices.push(device);
        }
    }
    devices
}

fn read(
    section: &Section<'_>,
    name: &str,
    profile: Arc<Profile>,
    previous: Option<&Arc<DeviceConfig>>,
) -> Option<DeviceConfig> {
    let transport = Transport::of(section.peek("connect").unwrap_or_default());
    let Connection { driver, serial } = Connection::read(section, profile, transport);
    let endpoint = read_endpoint(section, driver.protocol());
    let millis = Duration::from_millis;
    let relay_id =
        section.parse("relay_id", |id| crate::tag::check_name(id).map(|()| id.to_string()));
    let tag_files = FileList::read(section);
    let twin = previous.filter(|twin| twin.driver == driver && twin.tag_files == tag_files);
    let device = DeviceConfig {
        name: name.into(),
        serial,
        cycle: section.duration("cycle", millis(0)..=DAY).unwrap_or(millis(100)),
        timeout: section.duration("timeout", millis(10)..=millis(60_000)).unwrap_or(millis(1000)),
        demoted_interval: section
            .duration("demoted_interval", millis(10)..=DAY)
            .unwrap_or(millis(5000)),
        status_interval: section
            .duration("status_interval", millis(0)..=DAY)
            .unwrap_or(millis(10_000)),
        max_age: section.duration("max_age", millis(100)..=DAY * 30),
        check_identity: section.flag("check_identity").unwrap_or(true),
        max_block_bytes: section.integer("max_block_bytes", 12..=65_535),
        trace: section.flag("trace").unwrap_or(false),
        relay_port: driver
            .protocol()
            .relaying
            .is_tunnel()
            .then(|| section.integer("relay_port", 1..=u16::MAX))
            .flatten(),
        hello: super::relay::read_module_bytes(section, "hello_hex", endpoint.as_ref()),
        heartbeat: super::relay::read_module_bytes(section, "heartbeat_hex", endpoint.as_ref()),
        offline_alarm: read_offline_alarm(section),
        tags: tags::read_all(section, &*driver, &tag_files, twin.map(|twin| &twin.tags[..])),
        tag_files,
        driver,
        relay_id: relay_id.or(match &endpoint {
            Some(Endpoint::DialIn(id)) => Some(id.clone()),
            _ => None,
        }),
        endpoint: endpoint?,
    };
    check_max_age(section, &device);
    Some(device)
}

fn check_max_age(section: &Section<'_>, device: &DeviceConfig) {
    let Some(max_age) = device.max_age else { return };
    let is_too_slow = |tag: &&Tag| {
        tag.access.readable()
            && tag.scan.period(device.cycle).is_some_and(|period| period >= max_age)
    };
    if let Some(tag) = device.tags.iter().find(is_too_slow) {
        let message = format!(
            "is not above the scan period of {}, which will be bad between its reads",
            tag.name
        );
        section.warn("max_age", message);
    }
}

fn read_offline_alarm(device: &Section<'_>) -> Option<OfflineAlarm> {
    let section = device.section_or_empty("offline_alarm");
    let alarm = OfflineAlarm {
        delay: section.duration("delay", Duration::ZERO..=DAY).unwrap_or(Duration::from_secs(5)),
        severity: section.integer("severity", 1..=1000).unwrap_or(700),
    };
    section.flag("enabled").unwrap_or(true).then_some(alarm)
}
