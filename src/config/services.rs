//! `[opcua]`, `[http]` and `[users]`

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use super::section::Section;
use super::{DeviceConfig, Problem};
use crate::auth::{Account, Accounts, Role};
use crate::tls::TlsFiles;
use crate::transport::split_host_port;

const NO_LOGIN: &str = "nobody can log in; add a user under [users], or set anonymous = \"read\"";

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

pub(super) fn check_user_name(name: &str) -> Result<(), String> {
    crate::tag::check_name(name)?;
    if name.contains(':') || name.eq_ignore_ascii_case(crate::auth::ANONYMOUS) {
        return Err("a user's name holds no colon, and is not \"anonymous\"".into());
    }
    Ok(())
}

pub(super) fn read_users(root: &Section<'_>) -> Accounts {
    let users = root.section_or_empty("users");
    let read = |(name, value)| {
        let section = users.entry(name, value, "[users.alice]")?;
        if let Err(problem) = check_user_name(name) {
            section.error("", problem);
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
    users.entries().filter_map(read).collect()
}

fn read_anonymous(section: &Section<'_>, users: &Accounts) -> Option<Role> {
    let role = section.choice(
        "anonymous",
        &[("none", None), ("read", Some(Role::Viewer)), ("write", Some(Role::Operator))],
    );
    if role.flatten().is_none() && users.is_empty() {
        section.warn("", NO_LOGIN);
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
    /// The device on whose page the console opens.
    pub start_page: Option<String>,
}

impl HttpConfig {
    pub fn is_no_login_warning(warning: &Problem) -> bool {
        warning.key.as_deref() == Some("http") && warning.message == NO_LOGIN
    }

    pub(super) fn read(
        section: &Section<'_>,
        users: &Accounts,
        devices: &[Arc<DeviceConfig>],
    ) -> Self {
        let start_page = section.text("start_page");
        // Only a warning, so that the device can still be removed in the console.
        if start_page.as_ref().is_some_and(|name| devices.iter().all(|it| *it.name != **name)) {
            section.warn("start_page", "there is no such device, so the overview is shown");
        }
        let certificate = TlsFiles::read(section);
        Self {
            listen: section.listen_address("listen").unwrap_or((Ipv4Addr::LOCALHOST, 8080).into()),
            anonymous: read_anonymous(section, users),
            tls: section.flag("tls").unwrap_or(certificate.is_some()),
            certificate,
            hosts: section.list("hosts", |host| Ok(host.to_ascii_lowercase())).unwrap_or_default(),
            start_page,
        }
    }
}
