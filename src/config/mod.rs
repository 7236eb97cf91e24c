//! The configuration: a TOML file, overrides from the environment, and tag files.

mod claims;
mod connection;
mod device;
pub mod edit;
pub mod export;
mod file_list;
pub mod first;
mod lone_device;
mod mqtt;
mod problem;
mod relay;
mod section;
mod services;
mod size;
mod source;
mod tags;
mod tree;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::auth::Accounts;
use crate::catalogue::Language;
use crate::history::Limits;
use section::Section;
use source::Source;

pub use device::{DeviceConfig, LineKey};
pub use lone_device::LoneDevice;
pub use mqtt::{Broker, MqttConfig, MqttFormat, MqttVersion, SparkplugIntegers};
pub use problem::{Problem, Problems};
pub use relay::{
    AllowList, DialInConfig, Identify, RelayConfig, RelayTimes, SiteConfig, UplinkConfig,
};
pub use services::{HttpConfig, OpcUaConfig};
pub use source::environment;
pub use tags::read_row;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub name: String,
    pub data_dir: PathBuf,
    pub certs_dir: PathBuf,
    pub profiles_dir: PathBuf,
    pub write_timeout: Duration,
    /// Of the default alarm texts.
    pub language: Language,
    pub history: Limits,
    pub opcua: Option<OpcUaConfig>,
    pub mqtt: Option<MqttConfig>,
    pub http: Option<HttpConfig>,
    pub relay: Option<RelayConfig>,
    pub dial_in: Option<DialInConfig>,
    pub uplink: Option<UplinkConfig>,
    pub users: Accounts,
    pub devices: Vec<Arc<DeviceConfig>>,
    pub warnings: Vec<Problem>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Problems> {
        let (text, _) = crate::text_file::read_at_most(path, size::MAX_BYTES)
            .and_then(|bytes| crate::text_file::decode_unicode(&bytes))
            .map_err(|message| Problem::in_file(path, None, message))?;
        let mut config = Self::parse(path, &text, source::environment())?;
        config.warnings.splice(..0, edit::secrets::warning(path, &text));
        config.warnings.splice(..0, edit::backup::warning(path));
        Ok(config)
    }

    /// `path` names the file in messages, and its folder is where relative paths start.
    pub fn parse(
        path: &Path,
        text: &str,
        overrides: Vec<(String, String)>,
    ) -> Result<Self, Problems> {
        Self::from_source(Source::parse(path, text, overrides)?, path)
    }

    fn from_source(source: Source, path: &Path) -> Result<Self, Problems> {
        let mut config = Self::read(&source.root(), path);
        config.warnings = source.finish()?;
        Ok(config)
    }

    fn read(root: &Section<'_>, path: &Path) -> Self {
        let gateway = root.section_or_empty("gateway");
        let name =
            gateway.parse("name", |name| crate::tag::check_name(name).map(|()| name.to_string()));
        if !gateway.has("name") && root.has("mqtt") {
            gateway.warn("name", "is not set; gateways that share a broker need different names");
        }
        let name = name.unwrap_or("plcgate".into());
        let folder =
            |key, default: &str| gateway.path(key).unwrap_or_else(|| gateway.resolve(default));
        let profiles_dir = folder("profiles_dir", "profiles");
        let users = services::read_users(root);
        let devices = device::read_all(root, &profiles_dir);
        let relay =
            root.section("relay").map(|section| RelayConfig::read(&section, root, &devices));
        if relay.is_none() && root.section("sites").inspect(Section::ignore_rest).is_some() {
            root.error("sites", "sites dial in to the relay's port, so [relay] is needed too");
        }
        Self {
            path: path.into(),
            data_dir: folder("data_dir", "data"),
            certs_dir: folder("certs_dir", "certs"),
            write_timeout: gateway
                .duration("write_timeout", Duration::from_millis(100)..=Duration::from_secs(60))
                .unwrap_or(Duration::from_secs(5)),
            language: gateway
                .choice("language", &Language::ALL.map(|language| (language.code(), language)))
                .unwrap_or_default(),
            history: read_history(&root.section_or_empty("history")),
            opcua: switchable(root, "opcua", |section| OpcUaConfig::read(section, &users)),
            mqtt: switchable(root, "mqtt", |section| MqttConfig::read(section, &name)),
            http: root.section("http").map(|section| HttpConfig::read(&section, &users, &devices)),
            dial_in: root
                .section("dial_in")
                .map(|section| DialInConfig::read(&section, &profiles_dir)),
            uplink: root.section("uplink").map(|section| UplinkConfig::read(&section, &name)),
            relay,
            profiles_dir,
            name,
            users,
            devices,
            warnings: Vec::new(),
        }
    }

    pub fn device(&self, name: &str) -> Option<&DeviceConfig> {
        self.devices.iter().find(|device| *device.name == *name).map(Arc::as_ref)
    }

    pub fn lines(&self) -> BTreeMap<LineKey, Vec<Arc<DeviceConfig>>> {
        let mut lines: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for device in &self.devices {
            lines.entry(device.line_key()).or_default().push(device.clone());
        }
        lines
    }
}

/// With `enabled = false`, the table's keys are still checked, so that it can be switched on again.
fn switchable<T>(
    root: &Section<'_>,
    table: &'static str,
    read: impl FnOnce(&Section<'_>) -> T,
) -> Option<T> {
    let section = root.section(table)?;
    let config = read(&section);
    section.flag("enabled").unwrap_or(true).then_some(config)
}

fn read_history(section: &Section<'_>) -> Limits {
    let defaults = Limits::default();
    let commit_intervals = Duration::from_millis(100)..=Duration::from_secs(3600);
    Limits {
        max_size: section.size("max_size", 1 << 20..=1 << 40).unwrap_or(defaults.max_size),
        max_age: section
            .duration("max_age", Duration::from_secs(1)..=DAY * 36_500)
            .unwrap_or(defaults.max_age),
        commit_interval: section
            .duration("commit_interval", commit_intervals)
            .unwrap_or(defaults.commit_interval),
    }
}

#[cfg(test)]
mod export_tests;
#[cfg(test)]
mod limit_tests;
#[cfg(test)]
mod tests;
