//! FX device names. Offsets count bytes from the first device of their kind.

use super::Cpu;
use super::map::Kind;
use crate::driver::located::timer_ambiguity;
use crate::driver::{Located, parse_number, split_prefix};
use crate::tag::{Area, DataType, Format, Memory, Place, Scalar, Span, WriteMethod};

impl Cpu {
    pub(in crate::driver) fn locate(
        &self,
        address: &str,
        declared: Option<DataType>,
    ) -> Result<Located, String> {
        let wants_bool = declared.is_some_and(|data_type| data_type.scalar == Scalar::Bool);
        let (kind, number, bit) = parse(address, wants_bool)?;
        let (letter, first_number, device_bits) = kind.layout();
        let data_type = declared.unwrap_or_else(|| match device_bits {
            _ if bit.is_some() => Scalar::Bool.into(),
            1 => Scalar::Bool.into(),
            16 => Scalar::I16.into(),
            _ => Scalar::I32.into(),
        });
        let is_bool = data_type.scalar == Scalar::Bool;
        let start_bit = (number - first_number) * device_bits + u32::from(bit.unwrap_or(0));
        match device_bits {
            1 if !is_bool && (start_bit % 8 != 0 || !data_type.scalar.is_number()) => {
                return Err("only a number can be made of bit devices, and it must start at a multiple of 8".into());
            }
            16 if is_bool != bit.is_some() => {
                return Err(format!(
                    "{data_type} does not fit this address; a bit of a word is written like D100.5"
                ));
            }
            32 if data_type.scalar.width() != 4 => {
                return Err("this is a 32-bit counter; use i32".into());
            }
            _ => {}
        }

        let (memory, unit_bits) =
            if device_bits == 1 { (Memory::PackedBits, 8) } else { (Memory::LittleWords, 16) };
        let format = Format::new(data_type, memory, (start_bit % unit_bits) as u8);
        let bits_used = if is_bool { data_type.elements() } else { 8 * format.size() };
        let last = first_number + (start_bit + bits_used - 1) / device_bits;
        let stretch = self.profile.stretch(letter, &(number..=last))?;
        if last - first_number >= self.map.region(kind).devices {
            return Err(
                "the value reaches devices that have no confirmed address in this map, or are of another size".into()
            );
        }

        let write = if matches!(kind, Kind::SpecialM | Kind::SpecialD) && !self.allow_special_writes
        {
            WriteMethod::Never(
                "special devices control the PLC itself (M8037 stops it); to write one, set allow_special_writes = true \
                 for the device",
            )
        } else if self.profile.is_read_only(letter, &(number..=last)) {
            WriteMethod::Never("this memory is read-only in the PLC")
        } else if !format.shares_a_word() {
            WriteMethod::Direct
        } else if self.read_modify_write {
            WriteMethod::AfterReading
        } else {
            WriteMethod::Never(crate::driver::WHOLE_WORD_ONLY)
        };
        let area = Area { kind: kind as u8, number: 0, stretch };
        let span =
            Span { area, offset: start_bit / unit_bits * (unit_bits / 8), len: format.size() };
        let ambiguity =
            timer_ambiguity(&format).filter(|_| matches!(kind, Kind::Timer | Kind::Counter));
        Ok(Located::new(Place { span, write }, format, ambiguity))
    }
}

fn parse(address: &str, wants_bool: bool) -> Result<(Kind, u32, Option<u8>), String> {
    let (prefix, rest) = split_prefix(address);
    let (number, bit) =
        rest.split_once('.').map_or((rest, None), |(number, bit)| (number, Some(bit)));
    let number = match prefix {
        "X" | "Y" => {
            parse_number(number, 8).ok_or("X and Y are numbered in octal: X7 is followed by X10")?
        }
        _ => parse_number(number, 10)
            .ok_or("write a device like D100, M10, X17, Y0, S5, T10 or C200")?,
    };
    let kind = match prefix {
        "X" => Kind::X,
        "Y" => Kind::Y,
        "M" if number >= 8000 => Kind::SpecialM,
        "M" => Kind::M,
        "S" => Kind::S,
        "D" if number >= 8000 => Kind::SpecialD,
        "D" => Kind::D,
        "TS" => Kind::TimerContact,
        "CS" => Kind::CounterContact,
        "T" if wants_bool => Kind::TimerContact,
        "C" if wants_bool => Kind::CounterContact,
        "T" | "TN" => Kind::Timer,
        "C" | "CN" if number >= 200 => Kind::LongCounter,
        "C" | "CN" => Kind::Counter,
        "R" => {
            return Err(
                "no address for R registers is known on the programming port; copy them to D"
                    .into(),
            );
        }
        _ => return Err("unknown device; use X, Y, M, S, T, C or D".into()),
    };
    let bit = match bit {
        None => None,
        Some(_) if !matches!(kind, Kind::D | Kind::SpecialD) => {
            return Err("only D registers have bits".into());
        }
        // GX Works writes the bit as one hex digit.
        Some(bit) => Some(
            parse_number(bit, if bit.len() == 1 { 16 } else { 10 })
                .filter(|&bit| bit < 16)
                .ok_or("the bit must be from 0 to 15, or 0 to F")? as u8,
        ),
    };
    Ok((kind, number, bit))
}

pub fn ends(span: Span) -> (String, String) {
    let kind = Kind::of(span.area);
    let (letter, first_number, device_bits) = kind.layout();
    let name = |bit: u32| match (kind, first_number + bit / device_bits) {
        (Kind::X | Kind::Y, number) => format!("{letter}{number:o}"),
        (Kind::TimerContact | Kind::CounterContact, number) => format!("{letter}S{number}"),
        (_, number) => format!("{letter}{number}"),
    };
    (name(8 * span.offset), name(8 * span.end() - 1))
}
