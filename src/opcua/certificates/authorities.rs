//! The CAs and revocation lists in the folder `trusted_cas`.
//!
//! `webpki` builds and verifies the chain. It looks neither at a root's dates nor at whether it is a
//! CA, and refuses the simplest revocation lists, so those are checked here.

use std::path::Path;

use rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::pem::Pem;
use x509_parser::prelude::{CertificateRevocationList, FromDer, X509Certificate};
use x509_parser::time::ASN1Time;

use super::files_in;

#[derive(Default)]
pub struct Authorities {
    /// Certificates and revocation lists, each in DER.
    items: Vec<Vec<u8>>,
    /// A file that should hold a revocation list or a certificate, and does not.
    damaged: Option<String>,
}

pub enum Verdict {
    Trusted,
    /// No CA of the folder has issued it.
    Unknown,
    /// The rest of a sentence about the certificate.
    Refused(String),
}

fn parse_certificate(der: &[u8]) -> Option<X509Certificate<'_>> {
    X509Certificate::from_der(der).ok().map(|(_, certificate)| certificate)
}

fn parse_list(der: &[u8]) -> Option<CertificateRevocationList<'_>> {
    CertificateRevocationList::from_der(der).ok().map(|(_, list)| list)
}

fn read_items(path: &Path) -> Option<Vec<Vec<u8>>> {
    let is_item = |der: &[u8]| parse_certificate(der).is_some() || parse_list(der).is_some();
    let bytes = crate::text_file::read(path).ok()?;
    if is_item(&bytes) {
        return Some(vec![bytes]);
    }
    let blocks = Pem::iter_from_buffer(&bytes).map(|block| Some(block.ok()?.contents));
    let blocks: Vec<_> = blocks.collect::<Option<_>>()?;
    (!blocks.is_empty() && blocks.iter().all(|block| is_item(block))).then_some(blocks)
}

impl Authorities {
    pub fn read(folder: &Path) -> Self {
        let mut found = Self::default();
        for path in files_in(folder).into_iter().filter(|path| path.is_file()) {
            let is_list = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("crl"));
            match read_items(&path) {
                Some(items) => found.items.extend(items),
                None if is_list => found.damaged = Some(path.display().to_string()),
                None => {}
            }
        }
        found
    }

    /// The lists are not verified: whoever can write to the folder can also remove the CA.
    fn lists_of(&self, issuer: &[u8]) -> impl Iterator<Item = CertificateRevocationList<'_>> {
        let lists = self.items.iter().filter_map(|der| parse_list(der));
        lists.filter(move |list| list.issuer().as_raw() == issuer)
    }

    pub fn has_revoked(&self, certificate: &X509Certificate<'_>) -> bool {
        self.lists_of(certificate.issuer().as_raw()).any(|list| {
            list.iter_revoked_certificates().any(|entry| *entry.serial() == certificate.serial)
        })
    }

    /// What speaks against one link of a chain.
    fn objection(&self, link: &X509Certificate<'_>) -> Option<String> {
        let issuer = link.issuer();
        let is_stale = |list: CertificateRevocationList<'_>| {
            list.next_update().is_some_and(|due| due < ASN1Time::now())
        };
        let staleness: Vec<_> = self.lists_of(issuer.as_raw()).map(is_stale).collect();
        if self.has_revoked(link) {
            Some(format!("comes from the CA \"{}\", which is revoked", link.subject()))
        } else if !staleness.is_empty() && !staleness.contains(&false) {
            Some(format!("cannot be checked: the revocation list of \"{issuer}\" is out of date"))
        } else {
            None
        }
    }

    /// `issuers` are the certificates that the client sent after its own.
    pub fn judge(&self, client: &[u8], issuers: &[&[u8]]) -> Verdict {
        let is_ca = |der: &&Vec<u8>| parse_certificate(der).is_some_and(|it| it.is_ca());
        let cas: Vec<_> = self.items.iter().filter(is_ca).map(|der| der[..].into()).collect();
        let issuers: Vec<_> = issuers.iter().map(|&der| CertificateDer::from(der)).collect();
        let client = CertificateDer::from(client);
        let mut verdict = Verdict::Unknown;
        for ca in &cas {
            match self.judge_by(ca, &cas, &client, &issuers) {
                Verdict::Trusted => return Verdict::Trusted,
                Verdict::Unknown => {}
                refused => verdict = refused,
            }
        }
        verdict
    }

    fn judge_by(
        &self,
        ca: &CertificateDer<'_>,
        cas: &[CertificateDer<'_>],
        client: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
    ) -> Verdict {
        let (Ok(anchor), Ok(leaf)) =
            (webpki::anchor_from_trusted_cert(ca), EndEntityCert::try_from(client))
        else {
            return Verdict::Unknown;
        };
        let anchors = [anchor];
        let algorithms = webpki::ALL_VERIFICATION_ALGS;
        let usage = KeyUsage::client_auth();
        let path = leaf.verify_for_usage(
            algorithms,
            &anchors,
            issuers,
            UnixTime::now(),
            usage,
            None,
            None,
        );
        let Ok(path) = path else { return Verdict::Unknown };
        if let Some(file) = &self.damaged {
            return Verdict::Refused(format!("cannot be checked: {file} is no revocation list"));
        }
        let between: Vec<_> = path.intermediate_certificates().map(|link| link.der()).collect();
        let above = lineage(ca, cas);
        if let Some(expired) = above.iter().find(|ca| !ca.validity().is_valid()) {
            let name = expired.subject();
            return Verdict::Refused(format!("comes from the CA \"{name}\", which is out of date"));
        }
        let below = [client].into_iter().chain(&between).filter_map(|der| parse_certificate(der));
        below
            .chain(above)
            .find_map(|link| self.objection(&link))
            .map_or(Verdict::Trusted, Verdict::Refused)
    }
}

/// A CA and those of the folder that stand above it, so that revoking one ends all below it.
fn lineage<'a>(ca: &'a [u8], cas: &'a [CertificateDer<'_>]) -> Vec<X509Certificate<'a>> {
    let parent = |child: &X509Certificate<'a>| {
        let candidates = cas.iter().filter_map(|der| parse_certificate(der));
        let parents = candidates.filter(|parent| parent.subject() == child.issuer());
        let newest = parents.max_by_key(|parent| parent.validity().not_after);
        newest.filter(|_| child.subject() != child.issuer())
    };
    std::iter::successors(parse_certificate(ca), parent).take(cas.len()).collect()
}
