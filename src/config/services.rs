//! `[opcua]`, `[mqtt]`, `[http]` and `[users]`

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;
use crate::auth::{Account, Accounts, Role};
use crate::tls::TlsFiles;
use crate::transport::split_host_port;

/// A password, which no `{:?}` can put into a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

pub(super) fn read_password(section: &Section<'_>) -> Option<Secret> {
    let given = section.text("password");
    let from_file = section.path("password_file").and_then(|path| {
        let text = crate::text_file::read_unicode(&path);
        text.map_err(|problem| {
            section.error("password_file", format!("{}: {problem}", path.display()))
        })
        .ok()
    });
    if given.is_some() && from_file.is_some() {
        section.error("password_file", "give either this or password");
    }
    given.or(from_file.map(|text| text.trim_end_matches(['\r', '\n']).into())).map(Secret)
}

pub(super) fn read_password_hash(section: &Section<'_>) -> Option<String> {
    section.require("password_hash", "\"…\", made by `plcgate hash-password`");
    section.parse("password_hash", |hash| crate::auth::check_hash(hash).map(|()| hash.to_string()))
}

pub(super) fn read_users(root: &Section<'_>) -> Accounts {
    let users = root.section_or_empty("users");
    let read = |(name, value)| {
        let section = users.entry(name, value, "[users.alice]")?;
        if let Err(problem) = crate::tag::check_name(name) {
            section.error("", problem);
        } else if name.contains(':') || name.eq_ignore_ascii_case(crate::auth::ANONYMOUS) {
            section.error("", "a user's name holds no colon, and is not \"anonymous\"");
        }
        section.require("role", "\"viewer\", \"operator\" or \"engineer\"");
        let role = section.choice(
            "role",
            &[("viewer", Role::Viewer), ("operator", Role::Operator), ("engineer", Role::Engineer)],
        );
        Some((
            name.to_string(),
            Account { password_hash: read_password_hash(&section)?, role: role? },
        ))
    };
    users.entries().into_iter().filter_map(read).collect()
}

fn read_anonymous(section: &Section<'_>, users: &Accounts) -> Option<Role> {
    let role = section.choice(
        "anonymous",
        &[("none", None), ("read", Some(Role::Viewer)), ("write", Some(Role::Operator))],
    );
    if role.flatten().is_none() && users.is_empty() {
        section
            .warn("", "nobody can log in; add a user under [users], or set anonymous = \"read\"");
    }
    role.flatten()
}

impl TlsFiles {
    pub(super) fn read(section: &Section<'_>) -> Option<Self> {
        let (cert_file, key_file) =
            (section.existing_file("cert_file"), section.existing_file("key_file"));
        if cert_file.is_some() != key_file.is_some() {
            section.error(
                if key_file.is_none() { "cert_file" } else { "key_file" },
                "cert_file and key_file go together",
            );
        }
        Some(Self { cert_file: cert_file?, key_file: key_file? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpcUaConfig {
    pub listen: SocketAddr,
    pub advertise: Option<(String, u16)>,
    pub allow_insecure: bool,
    pub anonymous: Option<Role>,
    /// A folder of CA certificates and revocation lists.
    pub trusted_cas: Option<PathBuf>,
    /// The `host:port` of each client that waits for the gateway to connect.
    pub reverse_connect: Vec<String>,
}

const MAX_REVERSE_CLIENTS: usize = 20;

fn parse_client_url(url: &str) -> Result<String, String> {
    let rest = url.strip_prefix("opc.tcp://").ok_or("must be like \"opc.tcp://scada:4843\"")?;
    let (host, port) = split_host_port(rest.split('/').next().unwrap_or(rest), None)?;
    Ok(crate::transport::join_host_port(&host, port))
}

impl OpcUaConfig {
    pub(super) fn read(section: &Section<'_>, users: &Accounts) -> Self {
        let listen =
            section.listen_address("listen").unwrap_or((Ipv4Addr::UNSPECIFIED, 4840).into());
        let parse_advertised = |text: &str| {
            split_host_port(
                text.trim_start_matches("opc.tcp://").trim_end_matches('/'),
                Some(listen.port()),
            )
        };
        let trusted_cas = section.path("trusted_cas");
        if let Some(folder) = trusted_cas.as_ref().filter(|folder| !folder.is_dir()) {
            section.error("trusted_cas", format!("there is no folder {}", folder.display()));
        }
        let reverse_connect = section.list("reverse_connect", parse_client_url).unwrap_or_default();
        if reverse_connect.len() > MAX_REVERSE_CLIENTS {
            section
                .error("reverse_connect", format!("takes at most {MAX_REVERSE_CLIENTS} clients"));
        }
        Self {
            listen,
            trusted_cas,
            reverse_connect,
            advertise: section.parse("advertise", parse_advertised),
            allow_insecure: section.flag("allow_insecure").unwrap_or(false),
            anonymous: read_anonymous(section, users),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    pub anonymous: Option<Role>,
    pub tls: bool,
    pub certificate: Option<TlsFiles>,
    /// Names, beside addresses and `localhost`, under which the console may be used without a login.
    pub hosts: Vec<String>,
}

impl HttpConfig {
    pub(super) fn read(section: &Section<'_>, users: &Accounts) -> Self {
        let certificate = TlsFiles::read(section);
        Self {
            listen: section.listen_address("listen").unwrap_or((Ipv4Addr::LOCALHOST, 8080).into()),
            anonymous: read_anonymous(section, users),
            tls: section.flag("tls").unwrap_or(certificate.is_some()),
            certificate,
            hosts: section.list("hosts", |host| Ok(host.to_ascii_lowercase())).unwrap_or_default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MqttFormat {
    Tags,
    Batch,
    Sparkplug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MqttVersion {
    V3,
    V5,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MqttConfig {
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub fingerprint: Option<crate::tls::Fingerprint>,
    pub certificate: Option<TlsFiles>,
    /// None: version 5 where the broker has it.
    pub version: Option<MqttVersion>,
    pub client_id: String,
    pub prefix: String,
    pub format: MqttFormat,
    pub qos: u8,
    pub allow_writes: bool,
    pub live_first: bool,
    /// For a 3.1.1 broker that sends retained messages only to a new subscription.
    pub resubscribe_afresh: bool,
    pub keep_alive: Duration,
    pub max_packet_size: usize,
    pub sparkplug_group: String,
    pub sparkplug_node: String,
    pub primary_host: Option<String>,
}

impl MqttConfig {
    pub(super) fn read(section: &Section<'_>, gateway_name: &str) -> Self {
        section.require("url", "\"mqtt://127.0.0.1:1883\"");
        let (tls, (host, port)) = section.parse("url", parse_broker_url).unwrap_or_default();
        let name = |key| {
            section.parse(key, |name| crate::tag::check_name(name).map(|()| name.to_string()))
        };
        let prefix = section.parse("prefix", |prefix| {
            let prefix = prefix.trim_end_matches('/');
            if prefix.starts_with('$') || prefix.len() > 1024 {
                return Err("a prefix does not start with $, and takes at most 1024 bytes".into());
            }
            prefix.split('/').try_for_each(crate::tag::check_name).map(|()| prefix.to_string())
        });
        let group = name("sparkplug_group");
        // Gateways whose topics differ must not push each other off the broker.
        let distinction = [&prefix, &group]
            .into_iter()
            .flatten()
            .map(|text| format!("-{:08x}", crc32fast::hash(text.as_bytes())));
        let formats = [
            ("tags", MqttFormat::Tags),
            ("batch", MqttFormat::Batch),
            ("sparkplug", MqttFormat::Sparkplug),
        ];
        let config = Self {
            host,
            port,
            tls,
            username: section.text("username"),
            password: read_password(section),
            ca_file: section.existing_file("ca_file"),
            fingerprint: section.parse("fingerprint", str::parse),
            certificate: TlsFiles::read(section),
            version: section
                .choice(
                    "version",
                    &[
                        ("auto", None),
                        ("3.1.1", Some(MqttVersion::V3)),
                        ("5", Some(MqttVersion::V5)),
                    ],
                )
                .flatten(),
            client_id: name("client_id")
                .unwrap_or(format!("plcgate-{gateway_name}{}", distinction.collect::<String>())),
            prefix: prefix.unwrap_or(format!("plcgate/{gateway_name}")),
            format: section.choice("format", &formats).unwrap_or(MqttFormat::Tags),
            qos: section.integer("qos", 0..=1).unwrap_or(1),
            allow_writes: section.flag("allow_writes").unwrap_or(false),
            resubscribe_afresh: section.flag("resubscribe_afresh").unwrap_or(false),
            live_first: section.flag("live_first").unwrap_or(false),
            keep_alive: section
                .duration("keep_alive", Duration::from_secs(1)..=Duration::from_secs(3600))
                .unwrap_or(Duration::from_secs(20)),
            max_packet_size: section
                .size("max_packet_size", 1 << 10..=64 << 20)
                .unwrap_or(128 << 10) as usize,
            sparkplug_group: group.unwrap_or("plcgate".into()),
            sparkplug_node: gateway_name.into(),
            primary_host: name("sparkplug_primary_host"),
        };
        for key in ["ca_file", "cert_file", "fingerprint"]
            .into_iter()
            .filter(|key| !tls && port != 0 && section.has(key))
        {
            section.error(key, "has no effect without TLS; start the url with mqtts://");
        }
        if config.password.is_some() && config.username.is_none() {
            section.error("username", "is needed with a password");
        }
        config
    }
}

fn parse_broker_url(url: &str) -> Result<(bool, (String, u16)), String> {
    if url.contains('@') {
        return Err("must not hold the login; use the keys username and password_file".into());
    }
    match url.trim().trim_end_matches('/').split_once("://") {
        Some(("mqtt", address)) => Ok((false, split_host_port(address, Some(1883))?)),
        Some(("mqtts", address)) => Ok((true, split_host_port(address, Some(8883))?)),
        _ => Err(format!("{url:?} must start with mqtt:// or mqtts://")),
    }
}
