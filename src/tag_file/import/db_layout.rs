//! Works out the offsets in a DB without optimised access, which its source does not give.

use super::super::{Row, Rows};
use super::db_source::{DataBlock, MAX_NESTING, Member, Type};
use crate::tag::{DataType, Format, Memory, Scalar};

/// Bounds the work that a few nested arrays can ask for.
const MAX_VARIABLES: usize = 200_000;
const MAX_DB_BITS: u64 = 8 << 21;

struct Layout<'a> {
    block: &'a DataBlock,
    number: u16,
    /// The next free bit.
    bit: u64,
    after_odd_string: bool,
    visited: usize,
    rows: Rows,
    notes: &'a mut Vec<String>,
}

pub fn lay_out(block: &DataBlock, number: u16, notes: &mut Vec<String>) -> Result<Rows, String> {
    let mut layout = Layout {
        block,
        number,
        bit: 0,
        after_odd_string: false,
        visited: 0,
        rows: Rows::default(),
        notes,
    };
    let root = Member {
        name: String::new(),
        line: 1,
        data_type: Type::Named(String::new()),
        comment: String::new(),
    };
    layout.place("", &block.body, &root, 0)?;
    Ok(layout.rows)
}

impl Layout<'_> {
    fn align_to_word(&mut self) {
        (self.bit, self.after_odd_string) = (self.bit.next_multiple_of(16), false);
    }

    fn elementary(&self, data_type: &Type) -> Option<Scalar> {
        let Type::Named(name) = data_type else { return None };
        let parsed = name
            .parse::<DataType>()
            .ok()
            .filter(|_| !self.block.user_types.contains_key(&name.to_lowercase()));
        parsed.filter(|data_type| data_type.count.is_none()).map(|data_type| data_type.scalar)
    }

    fn place(
        &mut self,
        name: &str,
        data_type: &Type,
        member: &Member,
        depth: usize,
    ) -> Result<(), String> {
        self.visited += 1;
        if depth > 2 * MAX_NESTING || self.visited > MAX_VARIABLES || self.bit > MAX_DB_BITS {
            return Err(format!("line {}: the DB is too large or too deeply nested", member.line));
        }
        if let Some(scalar) = self.elementary(data_type) {
            self.add(name, scalar.into(), member);
            return Ok(());
        }
        self.align_to_word();
        match data_type {
            // Without its size, every later offset would be wrong.
            Type::Named(type_name) => {
                let missing = || {
                    format!(
                        "line {}: the type {type_name:?} is not in the file; export the DB with its dependent blocks",
                        member.line
                    )
                };
                self.place(
                    name,
                    self.block.user_types.get(&type_name.to_lowercase()).ok_or_else(missing)?,
                    member,
                    depth + 1,
                )?;
            }
            Type::Struct(members) => {
                for member in members.iter() {
                    let name = if name.is_empty() {
                        member.name.clone()
                    } else {
                        format!("{name}.{}", member.name)
                    };
                    self.place(&name, &member.data_type, member, depth + 1)?;
                }
            }
            Type::Array(bounds, element) => {
                self.place_array(name, bounds, element, member, depth + 1)?
            }
        }
        self.align_to_word();
        Ok(())
    }

    /// The last dimension of an array of numbers or bits becomes one tag; anything else gets a tag per element.
    fn place_array(
        &mut self,
        name: &str,
        bounds: &[(i32, i32)],
        element: &Type,
        member: &Member,
        depth: usize,
    ) -> Result<(), String> {
        let Some((&(lower, upper), inner_bounds)) = bounds.split_first() else {
            if let Some(Scalar::String(len)) =
                self.elementary(element).filter(|_| self.after_odd_string)
            {
                self.note(
                    member,
                    &format!("whether strings of {len} characters are padded in an array"),
                );
            }
            return self.place(name, element, member, depth);
        };
        let count = u16::try_from(i64::from(upper) - i64::from(lower) + 1)
            .ok()
            .filter(|count| (1..=16_384).contains(count));
        if let (Some(scalar), Some(_), []) =
            (self.elementary(element).filter(|scalar| !scalar.is_string()), count, inner_bounds)
        {
            self.add(name, DataType { scalar, count }, member);
            if let (Scalar::Char | Scalar::WChar, Some(len @ 2..=4096)) = (scalar, count) {
                self.notes.push(format!(
                    "line {}: {name} is a list of characters; to read it as one text, change its type to {scalar}s[{len}]",
                    member.line
                ));
            }
            self.bit = self.bit.next_multiple_of(8);
            return Ok(());
        }
        self.visited += 1;
        if upper < lower || bounds.len() > 6 || self.visited > MAX_VARIABLES {
            return Err(format!("line {}: the array's bounds are not usable", member.line));
        }
        (lower..=upper).try_for_each(|index| {
            self.visited += 1;
            if self.visited > MAX_VARIABLES {
                return Err(format!("line {}: the DB is too large", member.line));
            }
            self.place_array(&format!("{name}[{index}]"), inner_bounds, element, member, depth)
        })
    }

    fn note(&mut self, member: &Member, doubt: &str) {
        let note = format!(
            "line {}: it is unconfirmed {doubt}; compare the offsets from {} on with TIA's Offset column",
            member.line, member.name
        );
        if self.notes.last() != Some(&note) {
            self.notes.push(note);
        }
    }

    fn add(&mut self, name: &str, data_type: DataType, member: &Member) {
        let scalar = data_type.scalar;
        let is_small = scalar.width() == 1 && !scalar.is_string();
        if is_small && self.after_odd_string {
            self.note(
                member,
                "whether a bit or byte takes the spare byte after a string of odd size",
            );
        }
        if !is_small || self.after_odd_string {
            self.align_to_word();
        } else if scalar != Scalar::Bool {
            self.bit = self.bit.next_multiple_of(8);
        }
        let (byte, size) =
            (self.bit / 8, u64::from(Format::new(data_type, Memory::Bytes, 0).size()));
        let address = match (scalar, scalar.width()) {
            (Scalar::Bool, _) => format!("X{byte}.{}", self.bit % 8),
            (_, 2) if scalar.is_number() => format!("W{byte}"),
            (_, 4) => format!("D{byte}"),
            _ => format!("B{byte}"),
        };
        self.bit += if scalar == Scalar::Bool { data_type.elements().into() } else { 8 * size };
        self.after_odd_string = scalar.is_string() && size % 2 == 1;

        let mut row = Row { line: member.line, cells: Vec::new() };
        row.set("name", name);
        row.set("address", format!("DB{}.DB{address}", self.number));
        row.set("type", data_type.to_string());
        row.set("description", &member.comment);
        self.rows.rows.push(row);
    }
}
