//! A client over a stream in memory, whose messages can be changed on their way.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use opcua_core::comms::message_chunk::{MessageChunk, MessageChunkType, MessageIsFinalType};
use opcua_core::comms::secure_channel::{Role, SecureChannel};
use opcua_core::comms::tcp_types::HelloMessage;
use opcua_core::sync::RwLock;
use opcua_core::{Message, ResponseMessage};
use opcua_crypto::{CertificateStore, SecurityPolicy, create_signature_data};
use opcua_types::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, timeout};

use super::Edits;
use super::gateway::{APPLICATION_URI, Gateway};
use crate::opcua::encode::Encoder;
use crate::opcua::{OpcUaServer, connection};

const BUFFER_BYTES: usize = 65_535;

/// Sends a request with the given fields, and gives its response.
macro_rules! ask {
    ($client:expr, $name:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        #[allow(clippy::needless_update)]
        let request = $name { request_header: $client.header(), $($field: $value,)* ..Default::default() };
        $client.ask(&request).await
    }};
}
pub(in crate::opcua) use ask;

/// Why a conversation cannot go on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Closed(StatusCode),
    Fault(StatusCode),
    Silence,
}

pub struct Client {
    pub stream: DuplexStream,
    pub channel: SecureChannel,
    pub edits: Edits,
    pub patience: Duration,
    /// The token of the last response.
    pub answered_with: u32,
    pub faults: Vec<StatusCode>,
    settings: Arc<OpcUaServer>,
    sequence: u32,
    session: NodeId,
    pub nonce: ByteString,
    epoch: Instant,
}

fn context() -> ContextOwned {
    let options = DecodingOptions {
        max_string_length: usize::MAX,
        max_byte_string_length: usize::MAX,
        max_array_length: usize::MAX,
        ..DecodingOptions::default()
    };
    ContextOwned::new_default(NamespaceMap::new(), options)
}

impl Client {
    /// Runs `work` beside the server's side of its connection.
    pub async fn connect(gateway: &Gateway, work: impl AsyncFnOnce(&mut Self)) {
        let (stream, servers_end) = tokio::io::duplex(BUFFER_BYTES);
        let no_files = Arc::new(RwLock::new(CertificateStore::new(Path::new("\0"))));
        let mut client = Self {
            stream,
            channel: SecureChannel::new(no_files, Role::Client, Arc::new(RwLock::new(context()))),
            edits: Edits::default(),
            patience: Duration::from_secs(3),
            answered_with: 0,
            faults: Vec::new(),
            settings: gateway.server.settings(),
            sequence: 0,
            session: NodeId::null(),
            nonce: ByteString::null(),
            epoch: Instant::now(),
        };
        client.channel.set_security_mode(MessageSecurityMode::None);
        let address = ([127, 0, 0, 1], 1).into();
        let serving = connection::serve(gateway.server.clone(), servers_end, address);
        tokio::join!(serving, async move { work(&mut client).await });
    }

    pub fn secure(&mut self, policy: SecurityPolicy, mode: MessageSecurityMode) {
        let own = &self.settings.own;
        self.channel.set_security_policy(policy);
        self.channel.set_security_mode(mode);
        self.channel.set_cert(Some(own.certificate.clone()));
        self.channel.set_remote_cert(Some(own.certificate.clone()));
        self.channel.set_private_key(Some(own.key.clone()));
    }

    /// The client's clock is wrong by years, and runs with the virtual one.
    pub fn header(&self) -> RequestHeader {
        let ticks = 130_000_000_000_000_000 + self.epoch.elapsed().as_micros() as i64 * 10;
        RequestHeader {
            authentication_token: self.session.clone(),
            timestamp: ticks.into(),
            ..RequestHeader::default()
        }
    }

    pub async fn greet(&mut self) -> Result<(), Stop> {
        let hello = HelloMessage::new("opc.tcp://box:4840/", BUFFER_BYTES, BUFFER_BYTES, 0, 0);
        let mut frame = SimpleBinaryEncodable::encode_to_vec(&hello);
        self.edits.change_frame(&mut frame);
        let _ = self.stream.write_all(&frame).await;
        self.read_frame().await.map(drop)
    }

    /// Opens the channel, or renews it.
    pub async fn open(&mut self, lifetime: Duration) -> Result<(), Stop> {
        self.channel.create_random_nonce();
        let is_open = self.channel.secure_channel_id() != 0;
        let request = OpenSecureChannelRequest {
            request_header: self.header(),
            client_protocol_version: 0,
            request_type: match is_open {
                true => SecurityTokenRequestType::Renew,
                false => SecurityTokenRequestType::Issue,
            },
            security_mode: self.channel.security_mode(),
            client_nonce: self.channel.local_nonce_as_byte_string(),
            requested_lifetime: lifetime.as_millis() as u32,
        };
        self.send_as(MessageChunkType::OpenSecureChannel, &request).await;
        let ResponseMessage::OpenSecureChannel(response) = self.receive().await? else {
            panic!("an OPN has got another response");
        };
        self.channel.set_security_token(response.security_token);
        if self.channel.security_policy() != SecurityPolicy::None {
            self.channel.set_remote_nonce(response.server_nonce.as_ref());
            self.channel.derive_keys();
        }
        Ok(())
    }

    pub async fn create_session(&mut self, timeout: Duration) -> Result<(), Stop> {
        let application_uri = APPLICATION_URI.into();
        let response = ask!(
            self,
            CreateSessionRequest {
                client_description: ApplicationDescription {
                    application_uri,
                    ..Default::default()
                },
                endpoint_url: "opc.tcp://[::1]:4840".into(),
                client_nonce: vec![7; 32].into(),
                client_certificate: self.settings.own.bytes.clone(),
                requested_session_timeout: timeout.as_millis() as f64,
            }
        );
        if let ResponseMessage::CreateSession(response) = response? {
            self.session = response.authentication_token;
            self.nonce = response.server_nonce;
        }
        Ok(())
    }

    pub async fn activate(&mut self, identity: ExtensionObject) -> Result<(), Stop> {
        let own = &self.settings.own;
        let policy = self.channel.security_policy();
        let signature = create_signature_data(&own.key, policy, &own.bytes, &self.nonce);
        let response = ask!(
            self,
            ActivateSessionRequest {
                client_signature: signature.unwrap_or_default(),
                locale_ids: Some(vec!["zh-CN".into()]),
                user_identity_token: identity,
            }
        );
        if let ResponseMessage::ActivateSession(response) = response? {
            self.nonce = response.server_nonce;
        }
        Ok(())
    }

    pub async fn ask(
        &mut self,
        request: &(impl BinaryEncodable + MessageInfo),
    ) -> Result<ResponseMessage, Stop> {
        self.send(request).await;
        self.receive().await
    }

    pub async fn send(&mut self, request: &(impl BinaryEncodable + MessageInfo)) {
        self.send_as(MessageChunkType::Message, request).await;
    }

    async fn send_as(
        &mut self,
        kind: MessageChunkType,
        request: &(impl BinaryEncodable + MessageInfo),
    ) {
        let mut body = Encoder::default();
        body.put(&NodeId::from(request.type_id()));
        body.put(request);
        self.send_body(kind, body.bytes).await;
    }

    async fn send_body(&mut self, kind: MessageChunkType, mut body: Vec<u8>) {
        self.edits.change_body(&mut body);
        self.sequence += 1;
        let end = MessageIsFinalType::Final;
        let chunk =
            MessageChunk::new(self.sequence, self.sequence, kind, end, &self.channel, &body);
        let mut frame = vec![0; body.len() + 8192];
        let size = self.channel.apply_security(&chunk.unwrap(), &mut frame).unwrap();
        frame.truncate(size);
        self.edits.change_frame(&mut frame);
        let _ = self.stream.write_all(&frame).await;
    }

    async fn read_frame(&mut self) -> Result<Vec<u8>, Stop> {
        let mut frame = vec![0; 8];
        let start = timeout(self.patience, self.stream.read_exact(&mut frame)).await;
        start.map_err(|_| Stop::Silence)?.map_err(|_| Stop::Closed(StatusCode::Good))?;
        frame.resize(number_at(&frame, 4) as usize, 0);
        self.stream.read_exact(&mut frame[8..]).await.unwrap();
        if frame.starts_with(b"ERR") {
            return Err(Stop::Closed(no_panic(number_at(&frame, 8).into())));
        }
        Ok(frame)
    }

    /// Whatever was asked, the response must be well formed.
    pub async fn receive(&mut self) -> Result<ResponseMessage, Stop> {
        let mut body = Vec::new();
        loop {
            let frame = self.read_frame().await?;
            let is_last = frame[3] == b'F';
            self.answered_with = number_at(&frame, 12);
            // An edit may have left the two sides with different keys.
            let chunk = self.channel.verify_and_remove_security(frame.into());
            let chunk = chunk.map_err(|error| Stop::Closed(error.status()))?;
            let info = chunk.chunk_info(&self.channel).unwrap();
            body.extend(&chunk.data[info.body_offset..]);
            if is_last {
                break;
            }
        }
        let context = context();
        let rest = &mut &body[..];
        let kind = NodeId::decode(rest, &context.context()).unwrap().as_object_id().unwrap();
        match ResponseMessage::decode_by_object_id(rest, kind, &context.context()).unwrap() {
            ResponseMessage::ServiceFault(fault) => {
                let status = no_panic(fault.response_header.service_result);
                self.faults.push(status);
                Err(Stop::Fault(status))
            }
            response => Ok(response),
        }
    }
}

fn number_at(frame: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(*frame[offset..].first_chunk().unwrap())
}

/// A panic on another thread shows only as this status.
fn no_panic(status: StatusCode) -> StatusCode {
    assert_ne!(status, StatusCode::BadInternalError);
    status
}
