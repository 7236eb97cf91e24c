//! The frames of OPC UA over TCP, and the greeting that fixes their sizes.

use bytes::BytesMut;
use opcua_core::comms::tcp_types::{
    AcknowledgeMessage, ErrorMessage, HelloMessage, MIN_CHUNK_SIZE,
};
use opcua_types::{SimpleBinaryEncodable, StatusCode};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::opcua::decode::decode;
use crate::opcua::limits;
use crate::opcua::refusal::Refusal;

pub const HEADER_BYTES: usize = 8;
const MAX_URL_BYTES: usize = 4096;

pub struct Frames {
    buffer: BytesMut,
    pub max_bytes: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self { buffer: BytesMut::new(), max_bytes: MIN_CHUNK_SIZE }
    }
}

impl Frames {
    /// None when the connection has ended. Nothing is lost if the future is dropped.
    pub async fn next(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Option<BytesMut>, Refusal> {
        loop {
            let size = self.next_size()?;
            if self.buffer.len() >= size {
                return Ok(Some(self.buffer.split_to(size)));
            }
            self.buffer.reserve((size - self.buffer.len()).max(1024));
            if !matches!(stream.read_buf(&mut self.buffer).await, Ok(1..)) {
                return Ok(None);
            }
        }
    }

    fn next_size(&self) -> Result<usize, Refusal> {
        let Some(&[a, b, c, _, size @ ..]) = self.buffer.first_chunk::<HEADER_BYTES>() else {
            return Ok(HEADER_BYTES);
        };
        let size = u32::from_le_bytes(size) as usize;
        if ![b"HEL", b"OPN", b"MSG", b"CLO", b"ERR"].contains(&&[a, b, c]) || size < HEADER_BYTES {
            return Err(Refusal::new(
                StatusCode::BadTcpMessageTypeInvalid,
                "it does not speak OPC UA",
            ));
        }
        if size > self.max_bytes {
            let cause = format!("a frame has {size} bytes, and may have {}", self.max_bytes);
            return Err(Refusal::new(StatusCode::BadTcpMessageTooLarge, cause));
        }
        Ok(size)
    }
}

/// What both sides have agreed on.
#[derive(Clone, Debug)]
pub struct Terms {
    pub url: String,
    pub receive_chunk: usize,
    pub send_chunk: usize,
    pub max_send_bytes: usize,
    pub max_send_chunks: usize,
}

impl Terms {
    pub fn from_hello(mut frame: &[u8]) -> Result<Self, Refusal> {
        if !frame.starts_with(b"HELF") {
            return Err(Refusal::new(StatusCode::BadTcpMessageTypeInvalid, "it sent no Hello"));
        }
        let hello: HelloMessage = decode(&mut frame)?;
        if hello.endpoint_url.as_ref().len() > MAX_URL_BYTES {
            return Err(Refusal::new(StatusCode::BadTcpEndpointUrlInvalid, "its URL is too long"));
        }
        if (hello.send_buffer_size.min(hello.receive_buffer_size) as usize) < MIN_CHUNK_SIZE {
            let cause = format!("its buffers are smaller than {MIN_CHUNK_SIZE} bytes");
            return Err(Refusal::new(StatusCode::BadCommunicationError, cause));
        }
        let limit = |stated: u32| if stated == 0 { usize::MAX } else { stated as usize };
        Ok(Self {
            url: hello.endpoint_url.as_ref().into(),
            receive_chunk: limits::CHUNK_BYTES.min(hello.send_buffer_size as usize),
            send_chunk: limits::CHUNK_BYTES.min(hello.receive_buffer_size as usize),
            max_send_bytes: limits::MESSAGE_BYTES.min(limit(hello.max_message_size)),
            max_send_chunks: limit(hello.max_chunk_count),
        })
    }

    pub fn acknowledge(&self) -> Vec<u8> {
        let [receive, send, message] =
            [self.receive_chunk, self.send_chunk, limits::MESSAGE_BYTES].map(|size| size as u32);
        AcknowledgeMessage::new(0, receive, send, message, 0).encode_to_vec()
    }
}

/// The cause stays in our log, since it could help an attacker.
pub fn error(status: StatusCode) -> Vec<u8> {
    ErrorMessage::from_status_code(status).encode_to_vec()
}
