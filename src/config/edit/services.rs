//! `[mqtt]` and `[opcua]` from the console. A secret is never shown, and goes only to the brokers
//! that it was entered for.
//!
//! An edit names the keys that it changes; null removes a key, and all others stay.

use std::path::Path;
use std::sync::LazyLock;

use serde_json::Value as Json;

use super::super::source::Source;
use super::super::tree::Value;
use super::super::{Broker, MqttConfig, OpcUaConfig, environment};
use super::{Change, Draft, EditError, Fields, Snapshot, TagFiles, Version, fields, parse};
use crate::tls::{self, Trust};

/// Stands for a part of a URL that is not shown.
const HIDDEN: &str = "(secret)";
const PASSWORD: &str = "password";
const PASSWORD_FILE: &str = "password_file";
const ENABLED: &str = "enabled";
const URL: &str = "url";
const TLS_FILES: [&str; 3] = ["ca_file", "cert_file", "key_file"];

/// An ETag must not let anyone try out guesses of a secret.
static SALT: LazyLock<[u8; 16]> = LazyLock::new(crate::auth::random_bytes);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Mqtt,
    OpcUa,
}

impl Service {
    fn table(self) -> &'static str {
        match self {
            Self::Mqtt => "mqtt",
            Self::OpcUa => "opcua",
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Mqtt => "MQTT",
            Self::OpcUa => "OPC UA",
        }
    }

    /// `password_file` is not among them, since it would send any file of the box to a broker.
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Mqtt => &[
                ENABLED,
                URL,
                "username",
                PASSWORD,
                "client_id",
                "prefix",
                "format",
                "version",
                "qos",
                "retain",
                "allow_writes",
                "home_assistant",
                "sparkplug_group",
                "sparkplug_primary_host",
                "ca_file",
                "fingerprint",
                "cert_file",
                "key_file",
                "alpn",
            ],
            Self::OpcUa => {
                &[ENABLED, "listen", "advertise", "anonymous", "allow_insecure", "reverse_connect"]
            }
        }
    }
}

/// A service's keys as they may be shown.
#[derive(serde::Serialize)]
pub struct ServiceSettings {
    pub settings: Fields,
    pub has_password: bool,
    /// The keys that environment variables set, which outrank the file.
    pub from_environment: Vec<String>,
    #[serde(skip)]
    pub version: Version,
}

impl Snapshot {
    /// With its secrets. None if the file has no such table.
    fn service_keys(&self, service: Service) -> Option<Fields> {
        let table = self.written.table(service.table())?;
        let mut keys = fields::from_table(table, &[]);
        for entry in table.entries() {
            if let Some(list) = as_list(&entry.key, &entry.value) {
                keys.insert(entry.key.to_string(), list.into());
            }
        }
        Some(keys)
    }

    pub fn service(&self, service: Service) -> ServiceSettings {
        let written = self.service_keys(service);
        let from_environment = set_by_environment(service);
        let is_there = written.is_some() || !from_environment.is_empty();
        let written = written.unwrap_or_default();
        let mut settings = without_url_secrets(&written);
        settings.retain(|key, _| key != PASSWORD && service.keys().contains(&key.as_str()));
        let has_more = settings != written;
        settings.entry(ENABLED).or_insert(is_there.into());
        let text = |keys: &Fields| serde_json::to_vec(keys).unwrap_or_default();
        let secrets = if has_more { [&SALT[..], &text(&written)].concat() } else { Vec::new() };
        let mut all_keys = written.keys().chain(&from_environment);
        ServiceSettings {
            has_password: all_keys.any(|key| key == PASSWORD || key == PASSWORD_FILE),
            version: Version::of([&text(&settings)[..], &secrets]),
            settings,
            from_environment,
        }
    }
}

impl Draft {
    pub fn set_service(mut self, service: Service, changes: &Fields) -> Result<Change, EditError> {
        let version = self.snapshot.service(service).version;
        self.check_precondition(&format!("{} setting", service.title()), Some(version))?;
        let summary = self.write_service(service, changes)?;
        let names_file = |key: &&str| changes.get(*key).is_some_and(|name| !name.is_null());
        let with_new_files = (TLS_FILES.iter().any(names_file))
            .then(|| read_mqtt(&self.snapshot.file.path, self.text.as_str()));
        let change = self.finish(summary)?;
        with_new_files.flatten().as_ref().map_or(Ok(()), check_tls_files)?;
        Ok(change)
    }

    /// As it would be with these changes, and switched on.
    pub fn try_mqtt(self, changes: &Fields) -> Result<MqttConfig, EditError> {
        self.try_service(Service::Mqtt, changes)?.mqtt.ok_or_else(|| overridden(ENABLED))
    }

    pub fn try_opcua(self, changes: &Fields) -> Result<OpcUaConfig, EditError> {
        self.try_service(Service::OpcUa, changes)?.opcua.ok_or_else(|| overridden(ENABLED))
    }

    fn try_service(
        mut self,
        service: Service,
        changes: &Fields,
    ) -> Result<super::Config, EditError> {
        self.write_service(service, changes)?;
        self.text.set(&[service.table(), ENABLED], "true");
        Ok(parse(&self.snapshot.file.path, &self.text, TagFiles::Skipped)?)
    }

    /// Returns the summary for the log.
    fn write_service(&mut self, service: Service, changes: &Fields) -> Result<String, EditError> {
        let old = self.snapshot.service_keys(service);
        let is_new = old.is_none();
        let old = old.unwrap_or_default();
        let mut new = merge(service, &old, changes)?;
        // Switching off what is not there needs no table, which would lack its required keys.
        let is_off = new.get(ENABLED) == Some(&Json::Bool(false));
        if is_new && is_off && new.len() == 1 && set_by_environment(service).is_empty() {
            new.clear();
        }
        for key in service.keys().iter().chain([&PASSWORD_FILE]) {
            let path = [service.table(), key];
            match new.get(*key) {
                value if value == old.get(*key) => {}
                _ if set_by_environment(service).iter().any(|name| name == key) => {
                    return Err(overridden(key));
                }
                Some(value) => self.text.set(&path, &to_toml(value)?),
                None => self.text.remove(&path),
            }
        }
        if service == Service::Mqtt {
            self.check_password_stays(changes.get(PASSWORD).and_then(Json::as_str))?;
        }
        Ok(summarize(&old, &new))
    }

    /// It compares the settings in force, so a password from a file or the environment counts too.
    fn check_password_stays(&self, entered: Option<&str>) -> Result<(), EditError> {
        let path = &self.snapshot.file.path;
        let Some(new) = read_mqtt(path, self.text.as_str()) else { return Ok(()) };
        if new.password.is_none_or(|password| Some(password.0.as_str()) == entered) {
            return Ok(());
        }
        let known = read_mqtt(path, self.snapshot.text()).map(|old| old.brokers);
        let known = known.unwrap_or_default();
        let is_known = |new: &&Broker| {
            known.iter().any(|old| old.address() == new.address() && (new.tls || !old.tls))
        };
        match new.brokers.iter().find(|broker| !is_known(broker)) {
            None => Ok(()),
            Some(broker) => Err(EditError::Refused(format!(
                "the saved password is not sent to a new broker address ({}); enter the password \
                 again, or remove it",
                broker.address()
            ))),
        }
    }
}

fn merge(service: Service, old: &Fields, changes: &Fields) -> Result<Fields, EditError> {
    let mut new = old.clone();
    for (key, value) in changes {
        if !service.keys().contains(&key.as_str()) {
            let keys = service.keys().join(", ");
            return Err(EditError::Refused(format!("only these keys can be set here: {keys}")));
        }
        match (key.as_str(), value) {
            (_, Json::Null) => new.remove(key),
            (URL, _) => new.insert(key.clone(), restore_urls(value, old.get(URL))?),
            (PASSWORD, _) if !value.is_string() => return Err(wrong_kind(key)),
            (_, Json::Object(_)) => return Err(wrong_kind(key)),
            _ => new.insert(key.clone(), value.clone()),
        };
    }
    if changes.contains_key(PASSWORD) {
        new.remove(PASSWORD_FILE);
    }
    Ok(new)
}

/// Also while they are not in use, since a backup gives away every file that the config names.
fn check_tls_files(mqtt: &MqttConfig) -> Result<(), EditError> {
    let trust = mqtt.ca_file.as_deref().map_or(Trust::Undecided, Trust::Authority);
    let loaded = tls::connector(trust, mqtt.certificate.as_ref());
    loaded.map(drop).map_err(|error| EditError::Refused(format!("{error:#}")))
}

fn wrong_kind(key: &str) -> EditError {
    EditError::Refused(format!("{key} has the wrong kind of value"))
}

fn overridden(key: &str) -> EditError {
    EditError::Refused(format!("{key} is set by an environment variable, and cannot be set here"))
}

fn set_by_environment(service: Service) -> Vec<String> {
    let prefix = format!("{}.", service.table());
    let keys = environment().into_iter().map(|(key, _)| key);
    keys.filter_map(|key| key.strip_prefix(&prefix).map(String::from)).collect()
}

/// Also when it is switched off or has mistakes.
fn read_mqtt(path: &Path, text: &str) -> Option<MqttConfig> {
    let source = Source::parse(path, text, environment()).ok()?;
    let root = source.root();
    root.section("mqtt").map(|section| MqttConfig::read(&section, ""))
}

/// `url` is always a list here, since the config also takes one as a text with commas.
fn as_list(key: &str, value: &Value) -> Option<Vec<String>> {
    match value.as_str() {
        // A comma in a login would cut the URL into parts that do not look secret.
        Some(text) if key == URL && text.contains('@') => Some(vec![text.into()]),
        Some(text) if key == URL => Some(text.split(',').map(|url| url.trim().into()).collect()),
        _ => {
            Some(value.as_list()?.iter().filter_map(|it| Some(it.value.as_str()?.into())).collect())
        }
    }
}

fn to_toml(value: &Json) -> Result<String, EditError> {
    let Json::Array(list) = value else { return fields::to_toml(value) };
    match &list.iter().map(fields::to_toml).collect::<Result<Vec<_>, _>>()?[..] {
        [only] if !only.contains(',') => Ok(only.clone()),
        entries => Ok(format!("[{}]", entries.join(", "))),
    }
}

/// Without its login and its query, which may hold a token.
fn shown_url(url: &str) -> String {
    match url.split_once('?') {
        _ if url.contains('@') || !url.contains("://") => HIDDEN.into(),
        Some((start, _)) => format!("{start}?{HIDDEN}"),
        None => url.into(),
    }
}

fn urls(list: Option<&Json>) -> impl Iterator<Item = &str> {
    list.and_then(Json::as_array).into_iter().flatten().filter_map(Json::as_str)
}

fn without_url_secrets(keys: &Fields) -> Fields {
    let mut shown = keys.clone();
    if let Some(list) = shown.get_mut(URL) {
        *list = urls(keys.get(URL)).map(shown_url).collect();
    }
    shown
}

/// A URL that comes back as it was shown stands for the saved one.
fn restore_urls(given: &Json, saved: Option<&Json>) -> Result<Json, EditError> {
    let restore = |url: &Json| {
        let url = url.as_str().ok_or_else(|| wrong_kind(URL))?.trim();
        if !url.contains(HIDDEN) {
            return Ok(Json::from(url));
        }
        urls(saved).find(|saved| shown_url(saved) == url).map(Json::from).ok_or_else(|| {
            let advice =
                "the hidden part of a URL is not sent to a new address; enter the whole URL";
            EditError::Refused(advice.into())
        })
    };
    given
        .as_array()
        .map_or(std::slice::from_ref(given), Vec::as_slice)
        .iter()
        .map(restore)
        .collect()
}

fn summarize(old: &Fields, new: &Fields) -> String {
    let shown = without_url_secrets(new);
    let shown_before = without_url_secrets(old);
    if old != new && shown == shown_before {
        return format!("{URL}: {HIDDEN} -> {HIDDEN}");
    }
    fields::describe_change(&shown_before, &shown)
}
