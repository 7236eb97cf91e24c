//! `[relay]`, `[sites]`, `[uplink]` and `[dial_in]`

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::connection::{Connection, check_transport};
use super::section::Section;
use super::services::{Secret, read_password, read_password_hash};
use super::{DAY, DeviceConfig, tags};
use crate::driver::Profile;
use crate::tls::TlsFiles;
use crate::transport::{Endpoint, Transport, join_host_port, split_host_port};

const RELAY_PORT: u16 = 7700;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelayTimes {
    pub idle_timeout: Duration,
    /// Zero: a transfer ends with its connection.
    pub resume_within: Duration,
}

impl Default for RelayTimes {
    fn default() -> Self {
        Self { idle_timeout: Duration::from_secs(600), resume_within: Duration::from_secs(30) }
    }
}

impl RelayTimes {
    fn read(section: &Section<'_>) -> Self {
        let usual = Self::default();
        let idle_timeout = section.duration("idle_timeout", Duration::from_secs(1)..=DAY);
        let resume_within =
            section.duration("resume_within", Duration::ZERO..=Duration::from_secs(3600));
        Self {
            idle_timeout: idle_timeout.unwrap_or(usual.idle_timeout),
            resume_within: resume_within.unwrap_or(usual.resume_within),
        }
    }
}

/// A module's own bytes, as in `hello_hex = "00 00 03 E9"`.
pub(super) fn read_module_bytes(
    section: &Section<'_>,
    key: &'static str,
    endpoint: Option<&Endpoint>,
) -> Option<Vec<u8>> {
    section.parse(key, |text| {
        if !matches!(endpoint, Some(Endpoint::DialIn(_)) | None) {
            return Err("is only for a module that dials in".into());
        }
        let digits: Option<Vec<_>> =
            text.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_digit(16)).collect();
        let digits =
            digits.filter(|digits| digits.len() % 2 == 0 && (2..=256).contains(&digits.len()));
        let digits =
            digits.ok_or(String::from("must be 1 to 128 bytes in hex, like \"00 00 03 E9\""))?;
        Ok(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect())
    })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AllowList(Vec<IpNet>);

impl AllowList {
    fn read(section: &Section<'_>, key: &'static str) -> Self {
        let parse = |text: &str| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| {
                format!("{text:?} is not an address or a network; write it like \"192.168.1.0/24\"")
            })
        };
        Self(section.list(key, parse).unwrap_or(vec![IpAddr::from(Ipv4Addr::LOCALHOST).into()]))
    }

    pub fn allows(&self, peer: SocketAddr) -> bool {
        self.0.iter().any(|network| network.contains(&peer.ip().to_canonical()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SiteConfig {
    pub password_hash: String,
    /// The relay ids that this site, and no other, may offer.
    pub ids: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelayConfig {
    pub listen: SocketAddr,
    pub certificate: Option<TlsFiles>,
    pub classic_listen: Option<SocketAddr>,
    pub classic_allow: AllowList,
    pub times: RelayTimes,
    pub sites: BTreeMap<String, SiteConfig>,
}

impl RelayConfig {
    pub(super) fn read(
        section: &Section<'_>,
        root: &Section<'_>,
        devices: &[Arc<DeviceConfig>],
    ) -> Self {
        Self {
            listen: section
                .listen_address("listen")
                .unwrap_or((Ipv4Addr::UNSPECIFIED, RELAY_PORT).into()),
            certificate: TlsFiles::read(section),
            classic_listen: section.listen_address("classic_listen"),
            classic_allow: AllowList::read(section, "classic_allow"),
            times: RelayTimes::read(section),
            sites: read_sites(&root.section_or_empty("sites"), devices),
        }
    }
}

fn read_sites(table: &Section<'_>, devices: &[Arc<DeviceConfig>]) -> BTreeMap<String, SiteConfig> {
    let mut owners: BTreeMap<String, &str> = devices
        .iter()
        .filter_map(|device| Some((device.relay_id.clone()?, &*device.name)))
        .collect();
    let read = |(name, value)| {
        let section = table.entry(name, value, "[sites.plant1]")?;
        section.require("ids", "[\"1001\"]");
        let ids = section
            .list("ids", |id| crate::tag::check_name(id).map(|()| id.to_string()))
            .unwrap_or_default();
        for id in &ids {
            if let Some(owner) = owners.insert(id.clone(), name) {
                section.error("ids", format!("{id} belongs to {owner} already"));
            }
        }
        Some((name.to_string(), SiteConfig { password_hash: read_password_hash(&section)?, ids }))
    };
    table.entries().filter_map(read).collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UplinkConfig {
    /// `host:port`
    pub hub: String,
    pub site: String,
    pub password: Secret,
    pub ca_file: Option<PathBuf>,
    pub fingerprint: Option<crate::tls::Fingerprint>,
}

impl UplinkConfig {
    pub(super) fn read(section: &Section<'_>, gateway_name: &str) -> Self {
        section.require("hub", "\"hub.example:7700\"");
        if !section.has("password") {
            section.require("password_file", "\"uplink.password\"");
        }
        if !section.has("ca_file") {
            section.require(
                "fingerprint",
                "\"…\", which the hub logs when it starts; or give ca_file",
            );
        }
        let hub = section.parse("hub", |text| split_host_port(text, Some(RELAY_PORT)));
        Self {
            hub: hub.map(|(host, port)| join_host_port(&host, port)).unwrap_or_default(),
            site: section.text("site").unwrap_or(gateway_name.into()),
            password: read_password(section).unwrap_or(Secret(String::new())),
            ca_file: section.existing_file("ca_file"),
            fingerprint: section.parse("fingerprint", str::parse),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Identify {
    /// The module first sends its id, or its device's `hello_hex`.
    Hello,
    /// The id is the value of this device's only tag.
    Ask(Arc<DeviceConfig>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct DialInConfig {
    pub listen: SocketAddr,
    pub allow: AllowList,
    pub identify: Identify,
}

impl DialInConfig {
    pub(super) fn read(section: &Section<'_>, profiles_dir: &Path) -> Self {
        section.require(
            "identify",
            "\"hello\" or { model = \"cp1h\", address = \"D1000\", type = \"u16\" }",
        );
        let is_hello = section.get("identify", |value| match (value.as_str(), value.as_table()) {
            (Some("hello"), _) | (_, Some(_)) => Ok(value.as_str().is_some()),
            _ => Err("must be \"hello\", or a table with model, address and type".into()),
        });
        let question = is_hello
            .filter(|is_hello| !is_hello)
            .and_then(|_| read_question(&section.section("identify")?, profiles_dir));
        Self {
            listen: section
                .listen_address("listen")
                .unwrap_or((Ipv4Addr::UNSPECIFIED, 7702).into()),
            allow: AllowList::read(section, "allow"),
            identify: question.map_or(Identify::Hello, |device| Identify::Ask(device.into())),
        }
    }
}

fn read_question(section: &Section<'_>, profiles_dir: &Path) -> Option<DeviceConfig> {
    section.require("model", "\"cp1h\"");
    let profile = section.parse("model", |model| Profile::load(model, Some(profiles_dir)));
    let Some(profile) = profile else {
        section.ignore_rest();
        return None;
    };
    let Connection { driver, serial } =
        Connection::read(section, profile.into(), Transport::DialIn);
    if check_transport(driver.protocol(), Transport::DialIn).is_err() {
        section.error(
            "model",
            format!("{} has no serial line to dial in with", driver.protocol().title),
        );
    }
    let timeout = section
        .duration("timeout", Duration::from_millis(10)..=Duration::from_secs(10))
        .unwrap_or(Duration::from_secs(3));
    Some(DeviceConfig {
        name: "dial-in".into(),
        tags: vec![tags::read(section, "id".into(), &*driver, &mut Default::default())?],
        driver,
        endpoint: Endpoint::DialIn("?".into()),
        serial,
        cycle: Duration::ZERO,
        timeout,
        demoted_interval: Duration::ZERO,
        status_interval: Duration::ZERO,
        max_age: None,
        check_identity: false,
        max_block_bytes: None,
        trace: false,
        relay_id: None,
        relay_port: None,
        hello: None,
        heartbeat: None,
        offline_alarm: None,
        tag_files: Default::default(),
    })
}
