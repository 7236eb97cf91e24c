//! A channel's keys. After a renewal, the old ones serve until the client uses the new ones.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use opcua_core::comms::message_chunk::{MessageChunk, MessageChunkType, MessageIsFinalType};
use opcua_core::comms::secure_channel::{Role, SecureChannel};
use opcua_core::sync::RwLock;
use opcua_crypto::{AesDerivedKeys, CertificateStore, SecurityPolicy};
use opcua_types::{
    ByteString, ChannelSecurityToken, ContextOwned, DateTime, DecodingOptions, MessageSecurityMode,
    NamespaceMap, OpenSecureChannelRequest, StatusCode,
};
use tokio::time::Instant;

use super::{MESSAGE_HEADER_BYTES, Security, strip_padding};
use crate::opcua::certificates::OwnCertificate;
use crate::opcua::refusal::Refusal;
use crate::opcua::{decode, limits};

/// Room for the padding and the signature, and for what RSA adds.
const SEALING_BYTES: usize = 4096;

pub struct Token {
    /// The library's channel holds one set of sending keys, so each token has its own.
    sender: SecureChannel,
    /// None under the policy None.
    client_keys: Option<AesDerivedKeys>,
    lifetime: Duration,
    made: Instant,
}

impl Token {
    pub fn new(
        channel_id: u32,
        id: u32,
        security: &Security,
        request: &OpenSecureChannelRequest,
        own: &OwnCertificate,
    ) -> Self {
        let lifetime = match request.requested_lifetime {
            0 => limits::LONGEST_TOKEN,
            millis => Duration::from_millis(millis.into())
                .clamp(limits::SHORTEST_TOKEN, limits::LONGEST_TOKEN),
        };
        // No file can lie below this path, so the library reads none.
        let no_files = Arc::new(RwLock::new(CertificateStore::new(Path::new("\0"))));
        let context =
            ContextOwned::new(NamespaceMap::new(), decode::loaders(), DecodingOptions::default());
        let mut sender = SecureChannel::new(no_files, Role::Server, Arc::new(RwLock::new(context)));
        sender.set_secure_channel_id(channel_id);
        sender.set_token_id(id);
        sender.set_security_policy(security.policy);
        sender.set_security_mode(security.mode);
        let client_keys = security.client.as_ref().map(|client| {
            sender.set_cert(Some(own.certificate.clone()));
            sender.set_private_key(Some(own.key.clone()));
            sender.set_remote_cert(Some(client.certificate.clone()));
            sender.set_remote_nonce(request.client_nonce.as_ref());
            sender.create_random_nonce();
            sender.derive_keys();
            security.policy.make_secure_channel_keys(sender.local_nonce(), sender.remote_nonce())
        });
        Self { sender, client_keys, lifetime, made: Instant::now() }
    }

    /// A quarter later than the client is told, for its messages that are still on their way.
    fn expiry(&self) -> Instant {
        self.made + self.lifetime + self.lifetime / 4
    }

    pub fn describe(&self) -> ChannelSecurityToken {
        ChannelSecurityToken {
            channel_id: self.sender.secure_channel_id(),
            token_id: self.sender.token_id(),
            created_at: DateTime::now(),
            revised_lifetime: self.lifetime.as_millis() as u32,
        }
    }

    pub fn server_nonce(&self) -> ByteString {
        self.sender.local_nonce_as_byte_string()
    }

    /// How much of a message fits into one chunk.
    pub fn body_bytes(&self, chunk_bytes: usize) -> usize {
        MessageChunk::body_size_from_message_size(
            MessageChunkType::Message,
            &self.sender,
            chunk_bytes,
        )
        .unwrap_or(chunk_bytes / 2)
    }

    pub fn seal_open(&self, sequence: u32, request: u32, body: &[u8]) -> Result<Vec<u8>, Refusal> {
        let kind = MessageChunkType::OpenSecureChannel;
        self.seal(MessageChunk::new(
            sequence,
            request,
            kind,
            MessageIsFinalType::Final,
            &self.sender,
            body,
        )?)
    }

    pub fn seal_message(
        &self,
        sequence: u32,
        request: u32,
        is_last: bool,
        body: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        let end =
            if is_last { MessageIsFinalType::Final } else { MessageIsFinalType::Intermediate };
        self.seal(MessageChunk::new(
            sequence,
            request,
            MessageChunkType::Message,
            end,
            &self.sender,
            body,
        )?)
    }

    fn seal(&self, chunk: MessageChunk) -> Result<Vec<u8>, Refusal> {
        let mut sealed = vec![0; chunk.data.len() + SEALING_BYTES];
        let size = self.sender.apply_security(&chunk, &mut sealed)?;
        sealed.truncate(size);
        Ok(sealed)
    }

    /// What follows the chunk's headers, once its signature is found to be right.
    fn unseal<'a>(&self, frame: &'a mut [u8]) -> Option<&'a [u8]> {
        let Some(keys) = &self.client_keys else { return frame.get(MESSAGE_HEADER_BYTES..) };
        let policy: SecurityPolicy = self.sender.security_policy();
        let is_encrypted = self.sender.security_mode() == MessageSecurityMode::SignAndEncrypt;
        if is_encrypted {
            let sealed = frame.get_mut(MESSAGE_HEADER_BYTES..)?;
            if !sealed.len().is_multiple_of(policy.plain_block_size()) {
                return None;
            }
            let mut plain = vec![0; sealed.len() + policy.plain_block_size()];
            policy.symmetric_decrypt(keys, sealed, &mut plain).ok()?;
            sealed.copy_from_slice(&plain[..sealed.len()]);
        }
        let (signed, signature) =
            frame.split_at(frame.len().checked_sub(policy.symmetric_signature_size())?);
        policy.symmetric_verify_signature(keys, signed, signature).ok()?;
        let padded = signed.get(MESSAGE_HEADER_BYTES..)?;
        if is_encrypted { strip_padding(padded, false) } else { Some(padded) }
    }
}

/// The oldest first.
#[derive(Default)]
pub struct Tokens(Vec<Token>);

impl Tokens {
    /// A client that renews again and again without a message in between loses its oldest keys.
    const MAX: usize = 3;

    pub fn add(&mut self, token: Token) {
        if self.0.len() == Self::MAX {
            self.0.remove(0);
        }
        self.0.push(token);
    }

    pub fn expiry(&self) -> Option<Instant> {
        self.0.last().map(Token::expiry)
    }

    /// The oldest that is within its lifetime, since a client need not take it any longer.
    pub fn for_sending(&self) -> Result<&Token, Refusal> {
        let is_valid = |token: &&Token| token.made.elapsed() < token.lifetime;
        let token = self.0.iter().find(is_valid).or(self.0.last());
        token.ok_or_else(|| StatusCode::BadSecureChannelClosed.into())
    }

    pub fn unseal<'a>(&mut self, id: u32, frame: &'a mut [u8]) -> Result<&'a [u8], Refusal> {
        let now = Instant::now();
        let is_it = |token: &Token| token.sender.token_id() == id && token.expiry() > now;
        let index = self.0.iter().position(is_it).ok_or_else(|| {
            let cause = "it uses a token that is unknown, or has expired";
            Refusal::new(StatusCode::BadSecureChannelTokenUnknown, cause)
        })?;
        let plain = self.0[index].unseal(frame);
        let plain = plain.ok_or_else(|| Refusal::insecure("a message has a wrong signature"))?;
        self.0.drain(..index);
        Ok(plain)
    }
}
