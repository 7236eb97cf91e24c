//! Responses, encoded piece by piece, so that one that is too large is refused before it is in memory.

use opcua_types::type_loader::ByteStringBody;
use opcua_types::{
    BinaryEncodable, Context, ExtensionObject, MessageInfo, NodeId, ObjectId, ResponseHeader,
    ServiceFault, StatusCode,
};

use super::decode::context;
use super::refusal::Refusal;

/// An encoded response.
pub type Body = Vec<u8>;

pub struct Encoder {
    pub bytes: Vec<u8>,
    context: Context<'static>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self { bytes: Vec::new(), context: context() }
    }
}

impl Encoder {
    pub fn put(&mut self, value: &impl BinaryEncodable) {
        // Writing to memory fails only for a type of an unknown namespace, and we have none.
        let _ = value.encode(&mut self.bytes, &self.context);
    }

    pub fn put_count(&mut self, count: usize) {
        self.bytes.extend((count as i32).to_le_bytes());
    }

    pub fn put_empty_list(&mut self) {
        self.put_count(0);
    }

    /// Replaces the count at the start, for a list whose length is known only at its end.
    pub fn set_count(&mut self, count: usize) {
        self.bytes[..4].copy_from_slice(&(count as i32).to_le_bytes());
    }

    /// The bytes as the body of a structure.
    pub fn into_object(self, encoding: ObjectId) -> ExtensionObject {
        ExtensionObject::new(ByteStringBody::new(self.bytes.into(), encoding.into()))
    }
}

/// What a response needs to know of its request.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub request_id: u32,
    pub handle: u32,
    pub max_bytes: usize,
}

impl Reply {
    pub fn header(&self) -> ResponseHeader {
        ResponseHeader::new_good(self.handle)
    }

    pub fn message(&self, response: &(impl BinaryEncodable + MessageInfo)) -> Body {
        let mut out = Encoder::default();
        out.put(&NodeId::from(response.type_id()));
        out.put(response);
        out.bytes
    }

    pub fn fault(&self, status: StatusCode) -> Body {
        self.message(&ServiceFault::new(self.handle, status))
    }

    /// A response up to the end of its header.
    pub fn begin(&self, encoding: ObjectId) -> Encoder {
        let mut out = Encoder::default();
        out.put(&NodeId::from(encoding));
        out.put(&self.header());
        out
    }

    /// The usual response: a result for each operation, and no diagnostics.
    pub fn results<T>(
        &self,
        encoding: ObjectId,
        results: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        mut put: impl FnMut(&mut Encoder, T),
    ) -> Result<Body, Refusal> {
        let results = results.into_iter();
        let mut out = self.begin(encoding);
        out.put_count(results.len());
        for result in results {
            put(&mut out, result);
            self.check_size(out.bytes.len())?;
        }
        out.put_empty_list();
        Ok(out.bytes)
    }

    pub fn list<T: BinaryEncodable>(
        &self,
        encoding: ObjectId,
        results: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) -> Result<Body, Refusal> {
        self.results(encoding, results, |out, result| out.put(&result))
    }

    pub fn check_size(&self, bytes: usize) -> Result<(), Refusal> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        let cause = format!("the response needs more than {} bytes; ask for less", self.max_bytes);
        Err(Refusal::new(StatusCode::BadResponseTooLarge, cause))
    }
}
