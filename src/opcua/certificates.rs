//! The server's own certificate, and which clients' certificates are trusted.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use opcua::crypto::{CertificateStore, KeySize, X509, X509Data};

use crate::new_files::NewFiles;
use crate::tls::Contents;

const OWN_CERTIFICATE: &str = "own/cert.der";
const OWN_KEY: &str = "private/private.pem";
const VALID_DAYS: u32 = 30 * 365;
/// Anybody who can reach the port can add a file there.
const MAX_REJECTED: usize = 200;
const REJECTED_CHECK_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, serde::Serialize)]
pub struct ClientCertificate {
    pub thumbprint: String,
    pub subject: String,
    pub expires: Option<String>,
    pub trusted: bool,
    #[serde(skip)]
    path: PathBuf,
}

/// The server's certificate, loaded and found to belong to its key.
pub(super) struct OwnCertificate {
    pub path: PathBuf,
    pub certificate: X509,
    pub files: Contents,
    pub is_new: bool,
}

#[derive(Clone)]
pub struct Certificates(PathBuf);

impl Certificates {
    pub fn new(certs_dir: &Path) -> Self {
        Self(certs_dir.join("opcua"))
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    fn clients(&self, trusted: bool) -> PathBuf {
        self.0.join(if trusted { "trusted" } else { "rejected" })
    }

    /// Makes the certificate at first start. An existing one is never replaced, since clients trust it.
    pub(super) fn load_own(
        &self,
        application_uri: &str,
        host: &str,
        new_files: &mut NewFiles,
    ) -> anyhow::Result<OwnCertificate> {
        let path = self.0.join(OWN_CERTIFICATE);
        let key_path = self.0.join(OWN_KEY);
        for folder in ["own", "private", "trusted", "rejected"].map(|name| self.0.join(name)) {
            new_files.make_folder(&folder).with_context(|| {
                format!("cannot make the certificate folder {}", folder.display())
            })?;
        }
        let is_new = !path.exists();
        if is_new {
            self.make_own(application_uri, host, new_files)?;
        }
        let files = Contents::of([&path, &key_path]);
        let certificate = read_identity(&path, &key_path).with_context(|| {
            format!("OPC UA cannot use its certificate and key in {}", self.0.display())
        })?;
        Ok(OwnCertificate { path, certificate, files, is_new })
    }

    fn make_own(
        &self,
        application_uri: &str,
        host: &str,
        new_files: &mut NewFiles,
    ) -> anyhow::Result<()> {
        let data = X509Data {
            key_size: 2048,
            common_name: application_uri
                .trim_start_matches("urn:")
                .replace(':', " ")
                .chars()
                .take(64)
                .collect(),
            organization: "plcgate".into(),
            organizational_unit: String::new(),
            country: String::new(),
            state: String::new(),
            alt_host_names: X509Data::alt_host_names(
                application_uri,
                Some(vec![host.into()]),
                true,
                true,
                false,
            ),
            certificate_duration_days: VALID_DAYS,
        };
        let (certificate, key) = X509::cert_and_pkey(&data)
            .map_err(|error| anyhow!("cannot make a certificate: {error}"))?;
        let key = key.to_der()?.to_pem("PRIVATE KEY", Default::default())?;
        // The library would write the key readable for all.
        let certificate = certificate.as_byte_string();
        new_files
            .write(&self.0.join(OWN_KEY), key.as_bytes(), true)
            .and_then(|()| {
                new_files.write(&self.0.join(OWN_CERTIFICATE), certificate.as_ref(), false)
            })
            .with_context(|| format!("cannot store a certificate in {}", self.0.display()))
    }

    fn files(&self, trusted: bool) -> Vec<PathBuf> {
        std::fs::read_dir(self.clients(trusted))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .collect()
    }

    pub fn list(&self) -> Vec<ClientCertificate> {
        let read = |trusted| {
            self.files(trusted).into_iter().filter_map(move |path| describe(path, trusted))
        };
        let mut all: Vec<_> = read(false).chain(read(true)).collect();
        all.sort_by(|a, b| {
            (a.trusted, &a.subject, &a.thumbprint).cmp(&(b.trusted, &b.subject, &b.thumbprint))
        });
        all
    }

    /// `thumbprint` may be cut short, as long as it names one certificate.
    pub fn set_trust(&self, thumbprint: &str, trusted: bool) -> anyhow::Result<ClientCertificate> {
        let wanted = thumbprint.replace(':', "").to_ascii_lowercase();
        let matches: Vec<_> = self
            .list()
            .into_iter()
            .filter(|known| wanted.len() >= 4 && known.thumbprint.starts_with(&wanted))
            .collect();
        let Some(first) = matches.first() else {
            bail!(
                "no certificate has a thumbprint that starts with {thumbprint:?}; give at least 4 digits"
            )
        };
        if matches.iter().any(|other| other.thumbprint != first.thumbprint) {
            bail!("several thumbprints start with {thumbprint:?}; give more digits");
        }
        self.add(&first.path, trusted)
    }

    /// Files a certificate under the one name by which the library looks for it, and nowhere else.
    pub fn add(&self, file: &Path, trusted: bool) -> anyhow::Result<ClientCertificate> {
        let certificate = read_certificate(file)
            .with_context(|| format!("{} is no certificate in DER or PEM form", file.display()))?;
        let target = self.clients(trusted).join(CertificateStore::cert_file_name(&certificate));
        std::fs::create_dir_all(self.clients(trusted))
            .and_then(|()| {
                crate::text_file::write_atomically(
                    &target,
                    certificate.as_byte_string().as_ref(),
                    false,
                )
            })
            .with_context(|| format!("cannot write to {}", self.clients(trusted).display()))?;
        let filed = describe(target, trusted).context("the certificate cannot be read back")?;
        for other in self
            .list()
            .iter()
            .filter(|other| other.thumbprint == filed.thumbprint && other.path != filed.path)
        {
            std::fs::remove_file(&other.path)
                .with_context(|| format!("cannot remove {}", other.path.display()))?;
        }
        Ok(filed)
    }

    /// Tells the operator about each client that has been turned away, and how to let it in.
    pub(super) async fn watch_rejected(&self) {
        let mut seen: HashSet<PathBuf> = HashSet::new();
        loop {
            let mut files = self.files(false);
            if files.len() > MAX_REJECTED {
                files.sort_by_cached_key(|path| {
                    std::cmp::Reverse(path.metadata().and_then(|meta| meta.modified()).ok())
                });
                files.drain(MAX_REJECTED..).for_each(|path| _ = std::fs::remove_file(path));
            }
            for new in files
                .iter()
                .filter(|path| !seen.contains(*path))
                .filter_map(|path| describe(path.clone(), false))
            {
                tracing::warn!(
                    "opcua: the client {:?} is refused, since its certificate is not trusted; to let it in, use the console or run \
                     `plcgate certs -c FILE trust {}`",
                    new.subject,
                    new.thumbprint
                );
            }
            seen = files.into_iter().collect();
            tokio::time::sleep(REJECTED_CHECK_INTERVAL).await;
        }
    }
}

/// The library would start with any key, and then fail each secure connection.
fn read_identity(path: &Path, key_path: &Path) -> anyhow::Result<X509> {
    let certificate = CertificateStore::read_cert(path).map_err(|error| anyhow!(error))?;
    let key = CertificateStore::read_pkey(key_path).map_err(|error| anyhow!(error))?;
    let mut signature = vec![0; key.size()];
    key.sign_sha256(b"trial", &mut signature)?;
    let is_pair = certificate.public_key()?.verify_sha256(b"trial", &signature).unwrap_or(false);
    ensure!(is_pair, "the key does not belong to the certificate");
    Ok(certificate)
}

fn read_certificate(path: &Path) -> Option<X509> {
    let bytes = crate::text_file::read(path).ok()?;
    X509::from_der(&bytes).or_else(|_| X509::from_pem(&bytes)).ok()
}

fn describe(path: PathBuf, trusted: bool) -> Option<ClientCertificate> {
    let certificate = read_certificate(&path)?;
    Some(ClientCertificate {
        thumbprint: certificate.thumbprint().as_hex_string().to_ascii_lowercase(),
        subject: certificate.subject_name().replace(char::is_control, " "),
        expires: certificate.not_after().ok().map(|time| time.date_naive().to_string()),
        trusted,
        path,
    })
}
