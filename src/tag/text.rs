//! Strings in PLC memory: NUL-ended on Omron and FX and in arrays of characters, counted in S7 strings.

use encoding_rs::Encoding;

use super::format::swap_pairs;
use super::{Format, Memory, Scalar, Value, ValueError};

pub fn header_len(format: &Format) -> usize {
    match (format.data_type.scalar, format.memory) {
        (Scalar::Chars(_) | Scalar::WChars(_), _) => 0,
        (Scalar::WString(_), _) => 4,
        (_, Memory::Bytes) => 2,
        (_, Memory::BytesShortStrings) => 1,
        _ => 0,
    }
}

fn declared_len(format: &Format) -> usize {
    format.data_type.scalar.string_len().map_or(1, usize::from)
}

fn is_utf16(format: &Format) -> bool {
    format.data_type.scalar.width() == 2
}

/// The capacity, where the header has one, and the length.
fn read_header(header: &[u8]) -> (Option<usize>, usize) {
    match *header {
        [length] => (None, length.into()),
        [capacity, length] => (Some(capacity.into()), length.into()),
        [a, b, c, d] => {
            (Some(u16::from_be_bytes([a, b]).into()), u16::from_be_bytes([c, d]).into())
        }
        _ => (None, 0),
    }
}

pub fn decode(format: &Format, bytes: &[u8]) -> Result<Value, String> {
    let declared = declared_len(format);
    let (header, body) = bytes.split_at(header_len(format));
    if header.is_empty() && is_utf16(format) {
        let length = body.chunks(2).position(|unit| unit == [0, 0]).unwrap_or(declared);
        return from_utf16(&body[..2 * length]);
    }
    if header.is_empty() {
        let mut body = body.to_vec();
        if format.order.swaps_bytes() {
            swap_pairs(&mut body);
        }
        let end = body.iter().position(|&byte| byte == 0).unwrap_or(declared).min(declared);
        return from_code_page(format.encoding, &body[..end]);
    }
    match read_header(header) {
        (Some(capacity), length) if length > capacity => Err(format!(
            "no string starts here: its length, {length}, is above its capacity, {capacity}"
        )),
        (_, length) if length > declared => {
            Err(format!("the string has {length} characters, but the tag's type holds {declared}"))
        }
        (_, length) if is_utf16(format) => from_utf16(&body[..2 * length]),
        (_, length) => from_code_page(format.encoding, &body[..length]),
    }
}

pub fn from_code_page(encoding: &'static Encoding, bytes: &[u8]) -> Result<Value, String> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).map(Value::text).ok_or_else(|| {
        format!("the text is not {}; set the tag's encoding, such as windows-1252, gbk or shift_jis", encoding.name())
    })
}

pub fn from_utf16(bytes: &[u8]) -> Result<Value, String> {
    from_code_page(encoding_rs::UTF_16BE, bytes).map_err(|_| "the text is not valid UTF-16".into())
}

/// The text's bytes, and its length as the PLC counts it.
fn to_memory(format: &Format, text: &str) -> Result<(Vec<u8>, usize), ValueError> {
    let (bytes, length) = if is_utf16(format) {
        (text.encode_utf16().flat_map(u16::to_be_bytes).collect(), text.encode_utf16().count())
    } else {
        let (bytes, _, unmappable) = format.encoding.encode(text);
        if unmappable {
            return Err(ValueError::Range(format!(
                "the text has characters that {} lacks",
                format.encoding.name()
            )));
        }
        (bytes.to_vec(), bytes.len())
    };
    check_length(length, declared_len(format), "the tag")?;
    Ok((bytes, length))
}

fn check_length(length: usize, capacity: usize, holder: &str) -> Result<(), ValueError> {
    if length > capacity {
        return Err(ValueError::Range(format!(
            "the text takes {length} characters; {holder} holds {capacity}"
        )));
    }
    Ok(())
}

pub fn encode(format: &Format, text: &str) -> Result<Vec<u8>, ValueError> {
    let (mut body, length) = to_memory(format, text)?;
    let declared = declared_len(format);
    let header = match header_len(format) {
        0 if text.contains('\0') => {
            return Err(ValueError::Range("a NUL character would end the text early".into()));
        }
        0 => {
            body.resize(format.size() as usize, 0);
            if format.order.swaps_bytes() && !is_utf16(format) {
                swap_pairs(&mut body);
            }
            vec![]
        }
        1 => vec![length as u8],
        2 => vec![declared as u8, length as u8],
        _ => [(declared as u16).to_be_bytes(), (length as u16).to_be_bytes()].concat(),
    };
    Ok([header, body].concat())
}

pub fn encode_character(format: &Format, text: &str) -> Result<u16, ValueError> {
    match to_memory(format, text)? {
        (bytes, 1) => Ok(bytes.iter().fold(0, |code, &byte| code << 8 | u16::from(byte))),
        _ => Err(ValueError::Range("the tag takes one character".into())),
    }
}

/// The PLC's own capacity decides: past it lies another variable, whatever the tag's type says.
pub fn keep_capacity(encoded: &[u8], current_header: &[u8]) -> Result<Vec<u8>, ValueError> {
    let mut merged = encoded.to_vec();
    if let (Some(capacity), _) = read_header(current_header) {
        let (_, length) = read_header(&encoded[..current_header.len()]);
        check_length(length, capacity, "the string in the PLC")?;
        let capacity_len = current_header.len() / 2;
        merged[..capacity_len].copy_from_slice(&current_header[..capacity_len]);
    }
    Ok(merged)
}
