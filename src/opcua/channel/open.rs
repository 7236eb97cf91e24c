//! Opens or renews a channel. The private key is used only for a client that is trusted, and a
//! renewal changes nothing but the keys.

use std::sync::Arc;

use opcua_core::comms::security_header::{AsymmetricSecurityHeader, SequenceHeader};
use opcua_crypto::{KeySize, SecurityPolicy};
use opcua_types::{
    MessageSecurityMode, NodeId, ObjectId, OpenSecureChannelRequest, OpenSecureChannelResponse,
    SecurityTokenRequestType, StatusCode,
};

use super::token::Token;
use super::{CHUNK_HEADER_BYTES, Channel, Security, strip_padding};
use crate::opcua::OpcUaServer;
use crate::opcua::certificates::{TrustedClient, first_certificate};
use crate::opcua::decode::decode;
use crate::opcua::encode::Reply;
use crate::opcua::refusal::Refusal;

pub const POLICIES: [SecurityPolicy; 3] = [
    SecurityPolicy::Basic256Sha256,
    SecurityPolicy::Aes128Sha256RsaOaep,
    SecurityPolicy::Aes256Sha256RsaPss,
];
/// A request and its signature need at most four. Each costs a use of the private key.
const MAX_KEY_BLOCKS: usize = 6;

impl Channel {
    /// Returns the frame to send. It reads files and uses RSA, so it is slow.
    pub fn open(&mut self, frame: &[u8], server: &OpcUaServer) -> Result<Vec<u8>, Refusal> {
        let mut rest = frame.get(CHUNK_HEADER_BYTES..).filter(|_| frame.starts_with(b"OPNF"));
        let rest = rest.as_mut().ok_or_else(|| Refusal::insecure("its OPN is not one chunk"))?;
        let header: AsymmetricSecurityHeader = decode(rest)?;
        let policy = read_policy(header.security_policy_uri.as_ref())?;
        self.check_renewal(frame, policy, header.sender_certificate.as_ref())?;

        let (client, plain) = if policy == SecurityPolicy::None {
            (None, rest.to_vec())
        } else {
            let cas = server.config.trusted_cas.as_deref();
            let client =
                server.certificates.check(header.sender_certificate.as_ref(), policy, cas)?;
            if header.receiver_certificate_thumbprint.as_ref()
                != server.own.certificate.thumbprint().value()
            {
                let cause = "it expects another server certificate; let it fetch the present one";
                return Err(Refusal::insecure(cause));
            }
            let plain = unseal(frame, frame.len() - rest.len(), policy, &client, server)?;
            (Some(client), plain)
        };

        let body = &mut &plain[..];
        let sequence: SequenceHeader = decode(body)?;
        self.check_sequence(sequence.sequence_number)?;
        if decode::<NodeId>(body)? != ObjectId::OpenSecureChannelRequest_Encoding_DefaultBinary {
            return Err(Refusal::insecure("its OPN holds another request"));
        }
        let request: OpenSecureChannelRequest = decode(body)?;
        let security = self.settle_security(policy, client, &request)?;
        self.last_token_id = self.last_token_id.checked_add(1).unwrap_or(1);
        let token = Token::new(self.id, self.last_token_id, &security, &request, &server.own);
        let handle = request.request_header.request_handle;
        let reply = Reply { request_id: sequence.request_id, handle, max_bytes: usize::MAX };
        let response = reply.message(&OpenSecureChannelResponse {
            response_header: reply.header(),
            server_protocol_version: 0,
            security_token: token.describe(),
            server_nonce: token.server_nonce(),
        });
        let sequence_number = self.sent.next();
        let sealed = token.seal_open(sequence_number, reply.request_id, &response)?;
        self.security = Some(security);
        self.client_nonce = request.client_nonce;
        self.tokens.add(token);
        Ok(sealed)
    }

    fn check_renewal(
        &self,
        frame: &[u8],
        policy: SecurityPolicy,
        chain: &[u8],
    ) -> Result<(), Refusal> {
        let Some(security) = &self.security else { return Ok(()) };
        self.check_id(frame)?;
        let is_same_client =
            |client: &TrustedClient| first_certificate(chain) == Some(&client.bytes);
        if security.policy != policy || !security.client.as_ref().is_none_or(is_same_client) {
            return Err(Refusal::insecure(
                "it renews the channel with another policy or certificate",
            ));
        }
        Ok(())
    }

    fn settle_security(
        &self,
        policy: SecurityPolicy,
        client: Option<TrustedClient>,
        request: &OpenSecureChannelRequest,
    ) -> Result<Arc<Security>, Refusal> {
        use MessageSecurityMode as Mode;
        let mode = request.security_mode;
        let is_secure = client.is_some();
        if !matches!(
            (is_secure, mode),
            (false, Mode::None) | (true, Mode::Sign | Mode::SignAndEncrypt)
        ) {
            let cause = format!("the mode {mode:?} does not go with the policy {policy}");
            return Err(Refusal::new(StatusCode::BadSecurityModeRejected, cause));
        }
        let nonce = &request.client_nonce;
        let has_right_length = nonce.as_ref().len() == policy.secure_channel_nonce_length();
        if is_secure && (!has_right_length || *nonce == self.client_nonce) {
            let cause = "its nonce has the wrong length, or was used before";
            return Err(Refusal::new(StatusCode::BadNonceInvalid, cause));
        }
        match (&self.security, request.request_type) {
            (None, SecurityTokenRequestType::Issue) => {
                Ok(Arc::new(Security { policy, mode, client }))
            }
            (Some(old), SecurityTokenRequestType::Renew) if old.mode == mode => Ok(old.clone()),
            (Some(_), SecurityTokenRequestType::Renew) => {
                Err(Refusal::insecure("it renews the channel with another mode"))
            }
            _ => Err(Refusal::new(
                StatusCode::BadRequestTypeInvalid,
                "it renews a channel that is not open, or opens one twice",
            )),
        }
    }
}

fn read_policy(uri: &str) -> Result<SecurityPolicy, Refusal> {
    let mut known = POLICIES.into_iter().chain([SecurityPolicy::None]);
    known.find(|policy| policy.to_uri() == uri).ok_or_else(|| {
        let name = uri.rsplit('#').next().unwrap_or(uri);
        let cause =
            format!("the policy {name:?} is not offered; use Basic256Sha256 or a newer one");
        Refusal::new(StatusCode::BadSecurityPolicyRejected, cause)
    })
}

/// Decrypts what follows the headers, and verifies the client's signature over all of it.
fn unseal(
    frame: &[u8],
    header_bytes: usize,
    policy: SecurityPolicy,
    client: &TrustedClient,
    server: &OpcUaServer,
) -> Result<Vec<u8>, Refusal> {
    let failed = || Refusal::insecure("its OPN cannot be decrypted, or has a wrong signature");
    let key = &server.own.key;
    let sealed = &frame[header_bytes..];
    if !sealed.len().is_multiple_of(key.size()) || sealed.len() > MAX_KEY_BLOCKS * key.size() {
        return Err(failed());
    }
    let mut plain = frame.to_vec();
    let size = policy.asymmetric_decrypt(key, sealed, &mut plain[header_bytes..]);
    let signed =
        size.ok().and_then(|size| size.checked_sub(client.key.size())).ok_or_else(failed)?;
    let (signed, signature) = plain.split_at(header_bytes + signed);
    policy
        .asymmetric_verify_signature(&client.key, signed, &signature[..client.key.size()])
        .map_err(|_| failed())?;
    let has_long_count = key.size() > 256;
    strip_padding(&signed[header_bytes..], has_long_count).map(Vec::from).ok_or_else(failed)
}
