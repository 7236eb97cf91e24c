//! No request can make decoding overflow the stack, or reserve memory out of proportion to its size.
//!
//! The library's decoders recurse without a limit and trust stated lengths. So they read through
//! `Guard`, with limits that follow from the request's size, and with a type loader of our own.

use std::io::{self, Read};
use std::sync::LazyLock;

use opcua_types::type_loader::{ByteStringBody, binary_decode_to_enc};
use opcua_types::xml::XmlStreamReader;
use opcua_types::*;

use super::limits;

/// Real requests nest a few levels deep. Frames are much larger without optimisation.
const STACK_BYTES: usize = if cfg!(debug_assertions) { 256 << 10 } else { 64 << 10 };
/// One byte can stand for a whole value in memory, so this bounds what a request grows to.
const MAX_SINGLE_BYTES: usize = 1_500_000;

static NAMESPACES: LazyLock<NamespaceMap> = LazyLock::new(NamespaceMap::new);
static LOADERS: LazyLock<TypeLoaderCollection> = LazyLock::new(loaders);

pub fn loaders() -> TypeLoaderCollection {
    let mut loaders = TypeLoaderCollection::new_empty();
    loaders.add_type_loader(Loader);
    loaders
}

/// For encoding, which has no limits of its own.
pub fn context() -> Context<'static> {
    limited_context(usize::MAX, usize::MAX)
}

fn limited_context(bytes: usize, elements: usize) -> Context<'static> {
    let options = DecodingOptions {
        max_string_length: bytes,
        max_byte_string_length: bytes,
        max_array_length: elements,
        ..DecodingOptions::default()
    };
    Context::new(&NAMESPACES, &LOADERS, options)
}

/// Decodes one value, and moves `bytes` past it. Its lists may be short only.
pub fn decode<T: BinaryDecodable>(bytes: &mut &[u8]) -> Result<T, Error> {
    decode_within(bytes, limits::ARRAY_LENGTH_BEFORE_LOGIN)
}

/// For a client that has logged in.
pub fn decode_large<T: BinaryDecodable>(bytes: &mut &[u8]) -> Result<T, Error> {
    decode_within(bytes, limits::ARRAY_LENGTH)
}

fn decode_within<T: BinaryDecodable>(bytes: &mut &[u8], elements: usize) -> Result<T, Error> {
    let size = bytes.len();
    let context = limited_context(size.min(limits::TEXT_BYTES), size.min(elements));
    T::decode(&mut Guard { bytes, stack_start: stack_position(), single_bytes: 0 }, &context)
}

struct Guard<'a, 'b> {
    bytes: &'a mut &'b [u8],
    stack_start: usize,
    single_bytes: usize,
}

#[inline(never)]
fn stack_position() -> usize {
    let marker = 0u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

impl Read for Guard<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if stack_position().abs_diff(self.stack_start) > STACK_BYTES {
            return Err(io::Error::other("values are nested too deeply"));
        }
        self.single_bytes += usize::from(buffer.len() == 1);
        if self.single_bytes > MAX_SINGLE_BYTES {
            return Err(io::Error::other("there are too many values"));
        }
        self.bytes.read(buffer)
    }
}

/// Decodes the structures that a service looks into, and leaves all others as bytes.
struct Loader;

type Loaded = EncodingResult<Box<dyn DynEncodable>>;

fn decoder_of(id: &NodeId) -> Option<fn(&mut dyn Read, &Context<'_>) -> Loaded> {
    macro_rules! known {
        ($($name:ident: $encoding:ident,)*) => {
            match id.as_object_id().ok()? {
                $(ObjectId::$encoding => Some(binary_decode_to_enc::<$name>),)*
                _ => None,
            }
        };
    }
    known! {
        AnonymousIdentityToken: AnonymousIdentityToken_Encoding_DefaultBinary,
        UserNameIdentityToken: UserNameIdentityToken_Encoding_DefaultBinary,
        DataChangeFilter: DataChangeFilter_Encoding_DefaultBinary,
        EventFilter: EventFilter_Encoding_DefaultBinary,
        AggregateFilter: AggregateFilter_Encoding_DefaultBinary,
        ElementOperand: ElementOperand_Encoding_DefaultBinary,
        LiteralOperand: LiteralOperand_Encoding_DefaultBinary,
        SimpleAttributeOperand: SimpleAttributeOperand_Encoding_DefaultBinary,
        ReadRawModifiedDetails: ReadRawModifiedDetails_Encoding_DefaultBinary,
        ReadProcessedDetails: ReadProcessedDetails_Encoding_DefaultBinary,
        ReadAtTimeDetails: ReadAtTimeDetails_Encoding_DefaultBinary,
        ReadEventDetails: ReadEventDetails_Encoding_DefaultBinary,
    }
}

fn load(id: &NodeId, body: &mut io::Take<&mut dyn Read>, context: &Context<'_>) -> Loaded {
    let known = decoder_of(id).map(|decode| decode(body, context)).transpose()?;
    let mut rest = Vec::new();
    body.read_to_end(&mut rest).map_err(Error::decoding)?;
    if body.limit() > 0 {
        return Err(Error::decoding("a structure is shorter than it says"));
    }
    Ok(known.unwrap_or_else(|| Box::new(ByteStringBody::new(rest.into(), id.clone()))))
}

impl TypeLoader for Loader {
    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        context: &Context<'_>,
        length: Option<usize>,
    ) -> Option<Loaded> {
        Some(load(id, &mut Read::take(stream, length? as u64), context))
    }

    fn load_from_xml(
        &self,
        id: &NodeId,
        _: &mut XmlStreamReader<&mut dyn Read>,
        _: &Context<'_>,
        _: &str,
    ) -> Option<Loaded> {
        Some(Ok(Box::new(ByteStringBody::new(ByteString::null(), id.clone()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deep_nesting_is_an_error() {
        let nested = |depth| [vec![0x19], vec![0x40; depth], vec![0]].concat();
        assert!(decode::<Variant>(&mut &nested(3)[..]).is_ok());
        assert!(decode::<Variant>(&mut &nested(1_000_000)[..]).is_err());
        let data_values = [0x17, 0x01].repeat(500_000);
        assert!(decode::<Variant>(&mut &data_values[..]).is_err());
    }

    #[test]
    fn a_stated_length_needs_its_bytes() {
        let huge = i32::MAX.to_le_bytes();
        for encoding in [1, 2] {
            let object = [&[0, 99, encoding][..], &huge, b"<a/>"].concat();
            assert!(decode::<ExtensionObject>(&mut &object[..]).is_err());
        }
        let array = [&[0x80 | 0x18][..], &100_000i32.to_le_bytes()].concat();
        assert!(decode::<Variant>(&mut &array[..]).is_err());
    }

    #[test]
    fn an_unknown_structure_stays_as_it_came() {
        let bytes = [0, 99, 1, 2, 0, 0, 0, 7, 8];
        let object: ExtensionObject = decode(&mut &bytes[..]).unwrap();
        assert_eq!(object.encode_to_vec(&context()), bytes);
    }
}
