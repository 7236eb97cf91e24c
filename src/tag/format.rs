//! Bytes of PLC memory to values, and back.

use std::ops::{Range, RangeInclusive};

use encoding_rs::Encoding;

use super::{DataType, Scalar, Value, ValueError, calendar, text};

/// The order of a value's bytes, A being the most significant, with each word as the vendor's software shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Abcd,
    Cdab,
    Badc,
    Dcba,
}

impl ByteOrder {
    pub const NAMES: [&str; 4] = ["abcd", "cdab", "badc", "dcba"];

    pub fn named(name: &str) -> Option<Self> {
        let place = Self::NAMES.iter().position(|known| *known == name)?;
        Some([Self::Abcd, Self::Cdab, Self::Badc, Self::Dcba][place])
    }

    pub(super) fn swaps_bytes(self) -> bool {
        matches!(self, Self::Badc | Self::Dcba)
    }

    fn swaps_words(self) -> bool {
        matches!(self, Self::Cdab | Self::Dcba)
    }
}

/// How a PLC's memory arrives from its driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// Words, high byte first.
    BigWords,
    /// Words, low byte first.
    LittleWords,
    /// Bits, eight to a byte.
    PackedBits,
    /// Bits, one byte each.
    Flags,
    /// S7: bytes; a string starts with its capacity and its length.
    Bytes,
    /// S7-200 family: bytes; a string starts with its length alone.
    BytesShortStrings,
}

impl Memory {
    pub fn usual_order(self) -> ByteOrder {
        if self.has_bytes() { ByteOrder::Abcd } else { ByteOrder::Cdab }
    }

    pub fn has_bytes(self) -> bool {
        matches!(self, Self::Bytes | Self::BytesShortStrings)
    }

    /// The byte that holds a bit, and the bit's mask in it.
    pub fn bit_position(self, bit: usize) -> (usize, u8) {
        match self {
            Self::Flags => (bit, 1),
            Self::BigWords => ((bit / 8) ^ 1, 1 << (bit % 8)),
            _ => (bit / 8, 1 << (bit % 8)),
        }
    }

    fn has_words(self) -> bool {
        matches!(self, Self::BigWords | Self::LittleWords)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub data_type: DataType,
    pub memory: Memory,
    pub order: ByteOrder,
    pub encoding: &'static Encoding,
    /// For bits: the first one's number within its word or byte.
    pub first_bit: u8,
}

/// An encoded value, ready for the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    Bytes(Vec<u8>),
    Bits(Vec<bool>),
}

impl Format {
    pub fn new(data_type: DataType, memory: Memory, first_bit: u8) -> Self {
        Self {
            data_type,
            memory,
            order: memory.usual_order(),
            encoding: encoding_rs::UTF_8,
            first_bit,
        }
    }

    /// Bytes of memory that hold the value: whole words, where the PLC has words.
    pub fn size(&self) -> u32 {
        let elements = self.data_type.elements();
        let bytes = match self.data_type.scalar {
            Scalar::Bool if self.memory == Memory::Flags => elements,
            Scalar::Bool => (u32::from(self.first_bit) + elements).div_ceil(8),
            scalar => match scalar.string_len() {
                Some(len) => scalar.width() * u32::from(len) + text::header_len(self) as u32,
                None => scalar.width() * elements,
            },
        };
        if self.memory.has_words() { bytes.next_multiple_of(2) } else { bytes }
    }

    /// Whether the value leaves part of a word to other data.
    pub fn shares_a_word(&self) -> bool {
        self.memory.has_words()
            && match self.data_type.scalar {
                Scalar::Bool => true,
                Scalar::I8 | Scalar::U8 => self.data_type.elements() % 2 == 1,
                _ => false,
            }
    }

    /// The format of some elements of an array, and the byte at which they start.
    /// None if the array lacks some, or if single bytes would split a word.
    pub(super) fn part(&self, elements: Range<usize>) -> Option<(Self, u32)> {
        let count = u16::try_from(elements.len()).ok().filter(|&count| count > 0)?;
        let start = elements.start as u32;
        if elements.end > self.data_type.count?.into() {
            return None;
        }
        let mut part =
            Self { data_type: DataType { count: Some(count), ..self.data_type }, ..*self };
        let unit_bytes = if self.memory.has_words() { 2 } else { 1 };
        if self.data_type.scalar == Scalar::Bool && self.memory != Memory::Flags {
            let bit = u32::from(self.first_bit) + start;
            part.first_bit = (bit % (8 * unit_bytes)) as u8;
            return Some((part, bit / (8 * unit_bytes) * unit_bytes));
        }
        let offset = start * self.data_type.scalar.width();
        let splits_a_word =
            !offset.is_multiple_of(unit_bytes) || part.shares_a_word() && !self.shares_a_word();
        (!splits_a_word).then_some((part, offset))
    }

    /// A short way for the commonest types. None where `decode` must decide.
    #[inline(always)]
    pub(super) fn decode_plain(&self, bytes: &[u8]) -> Option<Value> {
        if self.data_type.count.is_some() {
            return None;
        }
        let low_byte_first = matches!(self.memory, Memory::LittleWords | Memory::PackedBits);
        let word = |pair: [u8; 2]| match low_byte_first ^ self.order.swaps_bytes() {
            true => u16::from_le_bytes(pair),
            false => u16::from_be_bytes(pair),
        };
        let double_word = |[a, b, c, d]: [u8; 4]| {
            let in_order = u32::from(word([a, b])) << 16 | u32::from(word([c, d]));
            if self.order.swaps_words() { in_order.rotate_left(16) } else { in_order }
        };
        Some(match self.data_type.scalar {
            Scalar::I16 => Value::Int((word(bytes.try_into().ok()?) as i16).into()),
            Scalar::U16 => Value::Int(word(bytes.try_into().ok()?).into()),
            Scalar::I32 => Value::Int((double_word(bytes.try_into().ok()?) as i32).into()),
            Scalar::U32 => Value::Int(double_word(bytes.try_into().ok()?).into()),
            Scalar::F32 => {
                let number = f32::from_bits(double_word(bytes.try_into().ok()?));
                number.is_finite().then_some(Value::F32(number))?
            }
            _ => return None,
        })
    }

    pub fn decode(&self, bytes: &[u8]) -> Result<Value, String> {
        if bytes.len() != self.size() as usize {
            return Err(format!(
                "{} bytes were read where {} were expected",
                bytes.len(),
                self.size()
            ));
        }
        let scalar = self.data_type.scalar;
        if scalar.is_string() {
            return text::decode(self, bytes);
        }
        let element = |index: usize| {
            if scalar == Scalar::Bool {
                let (byte, mask) = self.bit_position(index);
                return Ok(Value::Bool(bytes[byte] & mask != 0));
            }
            let width = scalar.width() as usize;
            let mut buffer = [0; 12];
            let big_endian = &mut buffer[..width];
            big_endian.copy_from_slice(&bytes[self.element_offset(index)..][..width]);
            self.reorder(big_endian);
            self.decode_element(big_endian)
        };
        match self.data_type.count {
            None => element(0),
            Some(count) => {
                (0..count.into()).map(element).collect::<Result<_, _>>().map(Value::Array)
            }
        }
    }

    pub fn encode(&self, value: &Value) -> Result<Payload, ValueError> {
        let elements = match (value, self.data_type.count) {
            (Value::Array(elements), Some(count)) if elements.len() == usize::from(count) => {
                &elements[..]
            }
            (_, Some(count)) => {
                return Err(ValueError::Type(format!("the tag takes a list of {count} values")));
            }
            (scalar, None) => std::slice::from_ref(scalar),
        };
        let scalar = self.data_type.scalar;
        if scalar == Scalar::Bool {
            let bit = |value: &Value| match value {
                Value::Bool(state) => Ok(*state),
                other => Err(wrong_type(other, "true or false")),
            };
            return elements.iter().map(bit).collect::<Result<_, _>>().map(Payload::Bits);
        }
        if scalar.is_string() {
            return text::encode(self, as_text(value)?).map(Payload::Bytes);
        }
        let mut bytes = vec![0; self.size() as usize];
        for (index, element) in elements.iter().enumerate() {
            let target = &mut bytes[self.element_offset(index)..][..scalar.width() as usize];
            self.encode_element(element, target)?;
            self.reorder(target);
        }
        Ok(Payload::Bytes(bytes))
    }

    /// Bytes from the start of the value that `merge` needs to see.
    pub fn bytes_to_read_first(&self) -> u32 {
        if self.data_type.scalar.is_string() { text::header_len(self) as u32 } else { self.size() }
    }

    /// Fits a payload into what memory holds now, and returns the bytes to write.
    pub fn merge(&self, payload: &Payload, current: &[u8]) -> Result<Vec<u8>, ValueError> {
        if current.len() != self.bytes_to_read_first() as usize {
            return Err(ValueError::Type(
                "the PLC's memory could not be read before the write".into(),
            ));
        }
        let mut merged = current.to_vec();
        match payload {
            Payload::Bytes(bytes) if self.data_type.scalar.is_string() => {
                return text::keep_capacity(bytes, current);
            }
            Payload::Bytes(bytes) => {
                for index in 0..self.data_type.elements() as usize {
                    merged[self.element_offset(index)] = bytes[self.element_offset(index)];
                }
            }
            Payload::Bits(bits) => {
                for (index, &state) in bits.iter().enumerate() {
                    let (byte, mask) = self.bit_position(index);
                    merged[byte] = if state { merged[byte] | mask } else { merged[byte] & !mask };
                }
            }
        }
        Ok(merged)
    }

    fn bit_position(&self, index: usize) -> (usize, u8) {
        self.memory.bit_position(usize::from(self.first_bit) + index)
    }

    fn element_offset(&self, index: usize) -> usize {
        match self.data_type.scalar.width() as usize {
            // Single bytes fill a word from its low half.
            1 if self.memory.has_words() => {
                index ^ usize::from((self.memory == Memory::BigWords) != self.order.swaps_bytes())
            }
            width => index * width,
        }
    }

    /// Between memory order and big-endian; the same steps lead both ways.
    fn reorder(&self, bytes: &mut [u8]) {
        let low_byte_first = matches!(self.memory, Memory::LittleWords | Memory::PackedBits);
        if self.order.swaps_words() {
            bytes.reverse();
        }
        if low_byte_first ^ self.order.swaps_bytes() ^ self.order.swaps_words() {
            swap_pairs(bytes);
        }
    }

    fn decode_element(&self, bytes: &[u8]) -> Result<Value, String> {
        use Scalar::*;
        let unsigned = bytes.iter().fold(0u64, |sum, &byte| sum << 8 | u64::from(byte));
        let spare_bits = 64u32.saturating_sub(8 * bytes.len() as u32);
        let value = match self.data_type.scalar {
            I8 | I16 | I32 | I64 | Time | LTime => {
                Value::Int((unsigned << spare_bits) as i64 >> spare_bits)
            }
            U8 | U16 | U32 | U64 => Value::unsigned(unsigned),
            F32 => Value::F32(f32::from_bits(unsigned as u32)),
            F64 => Value::F64(f64::from_bits(unsigned)),
            Bcd16 | Bcd32 => Value::unsigned(from_bcd(unsigned)?),
            S5Time => Value::unsigned(
                from_bcd(unsigned & 0xFFF)? * 10u64.pow(1 + (unsigned as u32 >> 12 & 3)),
            ),
            Char => text::from_code_page(self.encoding, bytes)?,
            WChar => text::from_utf16(bytes)?,
            scalar => Value::text(calendar::decode(scalar, bytes, unsigned)?),
        };
        match value.as_f64() {
            Some(number) if !number.is_finite() => {
                Err(format!("the PLC holds {number}, which is not a number"))
            }
            _ => Ok(value),
        }
    }

    fn encode_element(&self, value: &Value, target: &mut [u8]) -> Result<(), ValueError> {
        use Scalar::*;
        let scalar = self.data_type.scalar;
        let raw: u128 = match (scalar, scalar.integers()) {
            (Bcd16 | Bcd32, Some(range)) => to_bcd(as_integer(value, range, scalar)? as u64).into(),
            (S5Time, Some(range)) => to_s5time(as_integer(value, range, scalar)? as u64)?.into(),
            (_, Some(range)) => as_integer(value, range, scalar)? as u128,
            (F32, _) => (as_float(value, f32::MAX.into())? as f32).to_bits().into(),
            (F64, _) => as_float(value, f64::MAX)?.to_bits().into(),
            (Char | WChar, _) => text::encode_character(self, as_text(value)?)?.into(),
            _ => calendar::encode(scalar, as_text(value)?)?,
        };
        target.copy_from_slice(&raw.to_be_bytes()[16 - target.len()..]);
        Ok(())
    }
}

pub(super) fn swap_pairs(bytes: &mut [u8]) {
    bytes.chunks_exact_mut(2).for_each(<[u8]>::reverse);
}

pub(super) fn from_bcd(digits: u64) -> Result<u64, String> {
    let shown = format!("{digits:04X}");
    shown
        .parse()
        .map_err(|_| format!("the PLC holds {shown} hex, which is not BCD; check the tag's type"))
}

pub(super) fn to_bcd(number: u64) -> u64 {
    number.to_string().bytes().fold(0, |digits, digit| digits << 4 | u64::from(digit - b'0'))
}

fn to_s5time(millis: u64) -> Result<u64, ValueError> {
    (0..4)
        .map(|base| (u64::from(base), 10u64.pow(base + 1)))
        .find(|(_, step)| millis.is_multiple_of(*step) && millis / step <= 999)
        .map(|(base, step)| base << 12 | to_bcd(millis / step))
        .ok_or_else(|| {
            ValueError::Range(format!(
                "S5TIME cannot hold {millis} ms: it has three digits, in steps of 10 ms or more"
            ))
        })
}

fn wrong_type(value: &Value, wanted: &str) -> ValueError {
    ValueError::Type(format!("the tag takes {wanted}, not {}", value.brief()))
}

fn as_text(value: &Value) -> Result<&str, ValueError> {
    match value {
        Value::Text(text) => Ok(text),
        other => Err(wrong_type(other, "a text")),
    }
}

fn as_integer(
    value: &Value,
    range: RangeInclusive<i128>,
    scalar: Scalar,
) -> Result<i128, ValueError> {
    let number = value.as_integer().ok_or_else(|| wrong_type(value, "a whole number"))?;
    if !range.contains(&number) {
        let (min, max) = range.into_inner();
        return Err(ValueError::Range(format!(
            "{number} does not fit {scalar}, which holds {min} to {max}"
        )));
    }
    Ok(number)
}

fn as_float(value: &Value, max: f64) -> Result<f64, ValueError> {
    match value.as_f64() {
        Some(number) if number.abs() <= max => Ok(number),
        Some(number) => Err(ValueError::Range(format!("{number:e} does not fit the tag's type"))),
        None => Err(wrong_type(value, "a number")),
    }
}
