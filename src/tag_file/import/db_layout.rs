//! Works out the offsets in a DB without optimised access, which its source does not give.

use std::collections::BTreeSet;

use super::super::{Row, RowProblem};
use super::db_source::{DataBlock, MAX_NESTING, MAX_VARIABLES, Member, Type};
use crate::tag::{DataType, Format, Memory, Scalar};

const MAX_DB_BITS: u64 = 8 << 21;
/// Each element of an array repeats its name and comment.
const MAX_TEXT_BYTES: usize = 32 << 20;

type TakeRow<'a> = &'a mut dyn FnMut(Row) -> Result<(), String>;

struct Layout<'a> {
    block: &'a DataBlock<'a>,
    number: u16,
    /// The next free bit.
    bit: u64,
    after_odd_string: bool,
    visited: usize,
    text_bytes: usize,
    take: TakeRow<'a>,
    /// A set, since each element of an array would repeat its note.
    notes: BTreeSet<RowProblem>,
}

/// Hands over a row for each variable, and returns the notes.
pub fn lay_out<'a>(
    block: &'a DataBlock<'a>,
    number: u16,
    take: TakeRow<'a>,
) -> Result<BTreeSet<RowProblem>, String> {
    let mut layout = Layout {
        block,
        number,
        bit: 0,
        after_odd_string: false,
        visited: 0,
        text_bytes: 0,
        take,
        notes: BTreeSet::new(),
    };
    let root = Member { name: "", line: 1, data_type: Type::Named(String::new()), comment: "" };
    layout.place("", &block.body, &root, 0)?;
    Ok(layout.notes)
}

impl Layout<'_> {
    /// Bounds the work that a few nested arrays can ask for.
    fn count_variable(&mut self, member: &Member<'_>) -> Result<(), String> {
        self.visited += 1;
        if self.visited > MAX_VARIABLES {
            return Err(format!(
                "line {}: the DB is too large; it may have {MAX_VARIABLES} variables, structs and array elements",
                member.line
            ));
        }
        Ok(())
    }

    fn align_to_word(&mut self) {
        (self.bit, self.after_odd_string) = (self.bit.next_multiple_of(16), false);
    }

    fn elementary(&self, data_type: &Type<'_>) -> Option<Scalar> {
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
        data_type: &Type<'_>,
        member: &Member<'_>,
        depth: usize,
    ) -> Result<(), String> {
        self.count_variable(member)?;
        if depth > 2 * MAX_NESTING || self.bit > MAX_DB_BITS {
            return Err(format!("line {}: the DB is too large or too deeply nested", member.line));
        }
        if let Some(scalar) = self.elementary(data_type) {
            return self.add(name, scalar.into(), member);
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
                        member.name.to_string()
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
        element: &Type<'_>,
        member: &Member<'_>,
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
            self.add(name, DataType { scalar, count }, member)?;
            if let (Scalar::Char | Scalar::WChar, Some(len @ 2..=4096)) = (scalar, count) {
                let note = format!(
                    "{} is a list of characters; to read it as one text, change its type to {scalar}s[{len}]",
                    member.name
                );
                self.notes.insert(RowProblem::new(member.line, note));
            }
            self.bit = self.bit.next_multiple_of(8);
            return Ok(());
        }
        if upper < lower {
            return Err(format!("line {}: the array's bounds are not usable", member.line));
        }
        (lower..=upper).try_for_each(|index| {
            // An element is counted when it is placed.
            if !inner_bounds.is_empty() {
                self.count_variable(member)?;
            }
            self.place_array(&format!("{name}[{index}]"), inner_bounds, element, member, depth)
        })
    }

    fn note(&mut self, member: &Member<'_>, doubt: &str) {
        let note = format!(
            "it is unconfirmed {doubt}; compare the offsets from {} on with TIA's Offset column",
            member.name
        );
        self.notes.insert(RowProblem::new(member.line, note));
    }

    fn add(&mut self, name: &str, data_type: DataType, member: &Member<'_>) -> Result<(), String> {
        self.text_bytes += name.len() + member.comment.len();
        if self.text_bytes > MAX_TEXT_BYTES {
            return Err(format!(
                "line {}: the DB is too large; its tags' names and comments may take {} MiB",
                member.line,
                MAX_TEXT_BYTES >> 20
            ));
        }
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
        row.set("description", member.comment);
        (self.take)(row)
    }
}
