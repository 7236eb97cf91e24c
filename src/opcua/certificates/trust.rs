//! A client is let in only if a person, or a trusted CA, has vouched for its certificate.

use std::path::{Path, PathBuf};

use opcua_crypto::{KeySize, PublicKey, SecurityPolicy, X509};
use opcua_types::StatusCode;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};
use x509_parser::time::ASN1Time;

use super::authorities::{Authorities, Verdict};
use super::{Certificates, ClientCertificate, describe, files_in, read_certificate};
use crate::opcua::refusal::Refusal;

const MAX_CHAIN: usize = 8;

pub struct TrustedClient {
    pub certificate: X509,
    /// Without the chain that followed it.
    pub bytes: Vec<u8>,
    pub key: PublicKey,
    pub application_uris: Vec<String>,
    /// It was trusted while URIs were not checked, and must not be locked out by an upgrade.
    pub may_use_any_uri: bool,
}

impl TrustedClient {
    /// Which application it is, by its certificate alone.
    pub fn application(&self) -> String {
        let uri = self.application_uris.first().cloned();
        uri.unwrap_or_else(|| self.certificate.thumbprint().as_hex_string())
    }
}

/// A certificate field may hold a chain, with the client's own certificate first.
pub fn first_certificate(chain: &[u8]) -> Option<&[u8]> {
    let (rest, _) = X509Certificate::from_der(chain).ok()?;
    Some(&chain[..chain.len() - rest.len()])
}

fn split_chain(mut rest: &[u8]) -> Vec<&[u8]> {
    let next = || {
        let first = first_certificate(rest)?;
        rest = &rest[first.len()..];
        Some(first)
    };
    std::iter::from_fn(next).take(MAX_CHAIN).collect()
}

impl Certificates {
    /// Reads the folders each time, so that a change needs no reload.
    pub(in crate::opcua) fn check(
        &self,
        chain: &[u8],
        policy: SecurityPolicy,
        trusted_cas: Option<&Path>,
    ) -> Result<TrustedClient, Refusal> {
        let invalid = || {
            Refusal::insecure(
                "its certificate cannot be read, or has no RSA key of up to 4096 bits",
            )
        };
        let chain = split_chain(chain);
        let (&bytes, issuers) = chain.split_first().ok_or_else(invalid)?;
        let (_, parsed) = X509Certificate::from_der(bytes).map_err(|_| invalid())?;
        let certificate = X509::from_der(bytes).map_err(|_| invalid())?;
        let key = certificate.public_key().map_err(|_| invalid())?;
        let client = describe(&certificate, self.path_of(&certificate, false), false);
        let refuse = |status, problem: &str| {
            Refusal::new(status, format!("the certificate of {:?} {problem}", client.subject))
        };
        let insecure = |problem: &str| refuse(StatusCode::BadSecurityChecksFailed, problem);

        let bits = key.bit_length();
        if !policy.is_valid_keylength(bits) {
            return Err(insecure(&format!("has a key of {bits} bits; it needs 2048 to 4096")));
        }
        let authorities = trusted_cas.map(Authorities::read).unwrap_or_default();
        if authorities.has_revoked(&parsed) {
            return Err(insecure("is revoked"));
        }
        let dates = check_dates(&parsed);
        let is_trusted = self.trusts(&certificate);
        let is_decided = self.decision_marker(&client.thumbprint).exists();
        if !is_trusted {
            match authorities.judge(bytes, issuers) {
                _ if is_decided => return Err(self.reject(&certificate, &client, "was rejected")),
                Verdict::Trusted => {
                    self.rejected_files(&client).for_each(|path| _ = std::fs::remove_file(path));
                }
                Verdict::Unknown => {
                    let also = dates.err().map(|problem| format!("it {problem}"));
                    let also = also.or_else(|| authorities.hint(&parsed));
                    let also = also.map(|reason| format!(", and {reason}"));
                    let problem = format!("is not trusted{}", also.unwrap_or_default());
                    return Err(self.reject(&certificate, &client, &problem));
                }
                Verdict::Refused(problem) => return Err(insecure(&problem)),
            }
        }
        dates.map_err(|problem| refuse(StatusCode::BadCertificateTimeInvalid, &problem))?;
        let application_uris = uris(&parsed);
        let may_use_any_uri = is_trusted && !is_decided;
        Ok(TrustedClient {
            certificate,
            bytes: bytes.to_vec(),
            key,
            application_uris,
            may_use_any_uri,
        })
    }

    fn trusts(&self, certificate: &X509) -> bool {
        let wanted = certificate.as_byte_string();
        let is_it =
            |path: &PathBuf| read_certificate(path).is_some_and(|it| it.as_byte_string() == wanted);
        is_it(&self.path_of(certificate, true)) || files_in(&self.clients(true)).iter().any(is_it)
    }

    /// Found by the thumbprint in their names, since version 0.1.0 spelled the rest differently.
    fn rejected_files(&self, client: &ClientCertificate) -> impl Iterator<Item = PathBuf> {
        let files = files_in(&self.clients(false)).into_iter();
        files.filter(|path| {
            path.file_name().is_some_and(|name| name.to_string_lossy().contains(&client.thumbprint))
        })
    }

    fn reject(&self, certificate: &X509, client: &ClientCertificate, problem: &str) -> Refusal {
        let ClientCertificate { subject, thumbprint, .. } = client;
        let is_known = self.rejected_files(client).next().is_some();
        if !is_known && let Err(error) = self.keep_rejected(certificate) {
            return Refusal::insecure(format!(
                "the certificate of {subject:?} {problem}; {error:#}"
            ));
        }
        let subject = &subject[..subject.floor_char_boundary(200)];
        let cause = format!(
            "the certificate of {subject:?} {problem}; to let it in, use the console or run \
             `plcgate certs -c FILE trust {thumbprint}`"
        );
        match is_known {
            true => Refusal::insecure(cause),
            false => Refusal::new(StatusCode::BadCertificateUntrusted, cause),
        }
    }
}

fn check_dates(certificate: &X509Certificate<'_>) -> Result<(), String> {
    let dates = certificate.validity();
    let now = ASN1Time::now();
    match now {
        _ if now < dates.not_before => {
            Err(format!("is valid only from {}; check the gateway's clock", dates.not_before))
        }
        _ if now > dates.not_after => Err(format!("has expired on {}", dates.not_after)),
        _ => Ok(()),
    }
}

fn uris(certificate: &X509Certificate<'_>) -> Vec<String> {
    let names = certificate.subject_alternative_name().ok().flatten();
    let uri = |name: &GeneralName<'_>| match name {
        GeneralName::URI(uri) => Some(uri.to_string()),
        _ => None,
    };
    names.iter().flat_map(|names| &names.value.general_names).filter_map(uri).collect()
}
