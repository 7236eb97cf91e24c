//! The operators of a where clause. Null stands for "unknown", and passes no event.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use opcua_types::{DataTypeId, FilterOperator, Variant};

use crate::opcua::space::{is_subtype, number_of};

/// None for an operator that is not for events.
pub fn operand_count(operator: FilterOperator) -> Option<RangeInclusive<usize>> {
    use FilterOperator::*;
    match operator {
        InView | RelatedTo => None,
        IsNull | Not | OfType => Some(1..=1),
        Between => Some(3..=3),
        InList => Some(2..=usize::MAX),
        _ => Some(2..=2),
    }
}

pub fn apply(operator: FilterOperator, operands: &[Variant], event_type: u32) -> Variant {
    use FilterOperator::*;
    let is = |a, b, test: fn(Ordering) -> bool| match (a, b) {
        (&Variant::Empty, _) | (_, &Variant::Empty) => None,
        _ => Some(compare(a, b).is_some_and(test)),
    };
    let truth = match (operator, operands) {
        (IsNull, [a]) => Some(*a == Variant::Empty),
        (Not, [a]) => truth(a).map(|state| !state),
        (Equals, [a, b]) => is(a, b, Ordering::is_eq),
        (GreaterThan, [a, b]) => is(a, b, Ordering::is_gt),
        (LessThan, [a, b]) => is(a, b, Ordering::is_lt),
        (GreaterThanOrEqual, [a, b]) => is(a, b, Ordering::is_ge),
        (LessThanOrEqual, [a, b]) => is(a, b, Ordering::is_le),
        (Between, [a, low, high]) => {
            both(is(a, low, Ordering::is_ge), is(a, high, Ordering::is_le))
        }
        (InList, [a, list @ ..]) => {
            list.iter().map(|b| is(a, b, Ordering::is_eq)).fold(Some(false), either)
        }
        (And, [a, b]) => both(truth(a), truth(b)),
        (Or, [a, b]) => either(truth(a), truth(b)),
        (Like, [a, b]) => text(a).zip(text(b)).map(|(text, pattern)| is_like(text, pattern)),
        (OfType, [Variant::NodeId(id)]) => {
            Some(number_of(id).is_some_and(|it| is_subtype(event_type, it)))
        }
        (BitwiseAnd, [a, b]) => return bits(a, b, |a, b| a & b),
        (BitwiseOr, [a, b]) => return bits(a, b, |a, b| a | b),
        (Cast, [a, Variant::NodeId(id)]) => {
            return id.as_data_type_id().ok().and_then(|kind| cast(a, kind)).unwrap_or_default();
        }
        _ => None,
    };
    truth.map_or(Variant::Empty, Variant::from)
}

fn both(a: Option<bool>, b: Option<bool>) -> Option<bool> {
    if a == Some(false) || b == Some(false) { Some(false) } else { a.and(b) }
}

fn either(a: Option<bool>, b: Option<bool>) -> Option<bool> {
    if a == Some(true) || b == Some(true) { Some(true) } else { a.and(b) }
}

fn truth(value: &Variant) -> Option<bool> {
    match value {
        Variant::Boolean(state) => Some(*state),
        _ => None,
    }
}

fn text(value: &Variant) -> Option<&str> {
    match value {
        Variant::String(text) => Some(text.as_ref()),
        Variant::LocalizedText(text) => Some(text.text.as_ref()),
        Variant::QualifiedName(name) => Some(name.name.as_ref()),
        _ => None,
    }
}

fn number(value: &Variant) -> Option<f64> {
    match value {
        Variant::Boolean(state) => Some(f64::from(*state)),
        Variant::StatusCode(status) => Some(status.bits().into()),
        _ => value.as_f64().or_else(|| text(value)?.trim().parse().ok()),
    }
}

fn compare(a: &Variant, b: &Variant) -> Option<Ordering> {
    match (a, b, text(a), text(b)) {
        (.., Some(a), Some(b)) => Some(a.cmp(b)),
        (Variant::DateTime(a), Variant::DateTime(b), ..) => Some(a.as_chrono().cmp(&b.as_chrono())),
        (Variant::NodeId(id), Variant::ExpandedNodeId(other), ..)
        | (Variant::ExpandedNodeId(other), Variant::NodeId(id), ..) => {
            (**id == other.node_id).then_some(Ordering::Equal)
        }
        (Variant::NodeId(id), _, _, Some(text)) | (_, Variant::NodeId(id), Some(text), _) => {
            (id.to_string() == text).then_some(Ordering::Equal)
        }
        _ if a == b => Some(Ordering::Equal),
        _ => number(a)?.partial_cmp(&number(b)?),
    }
}

fn bits(a: &Variant, b: &Variant, combine: fn(i64, i64) -> i64) -> Variant {
    let whole = |value| number(value).filter(|number| number.fract() == 0.0).map(|it| it as i64);
    whole(a).zip(whole(b)).map_or(Variant::Empty, |(a, b)| combine(a, b).into())
}

/// Operators compare numbers of any types alike, so a cast need only round.
fn cast(value: &Variant, to: DataTypeId) -> Option<Variant> {
    use DataTypeId::*;
    let finite = number(value).filter(|number| number.is_finite());
    Some(match (to, value) {
        (Boolean, _) => (finite? != 0.0).into(),
        (SByte | Byte | Int16 | UInt16 | Int32 | UInt32 | Int64 | UInt64, _) => {
            finite?.round().into()
        }
        (Float | Double, _) => finite?.into(),
        (String | LocalizedText, Variant::NodeId(id)) => id.to_string().into(),
        (String | LocalizedText, _) => {
            text(value).map(Into::into).or(finite.map(|it| it.to_string()))?.into()
        }
        (NodeId, Variant::NodeId(_)) | (DateTime, Variant::DateTime(_)) => value.clone(),
        _ => return None,
    })
}

/// Whether the start of a pattern takes a character, and how long that start is.
fn takes(pattern: &[char], letter: char) -> Option<(bool, usize)> {
    Some(match pattern {
        ['\\', plain, ..] => (*plain == letter, 2),
        ['_', ..] => (true, 1),
        ['[', rest @ ..] if rest.contains(&']') => {
            let list = rest.split(|&each| each == ']').next()?;
            let (is_negated, mut members) =
                list.strip_prefix(&['^']).map_or((false, list), |it| (true, it));
            let mut is_member = false;
            while let [first, rest @ ..] = members {
                let last;
                (last, members) = match rest {
                    ['-', last, rest @ ..] => (last, rest),
                    _ => (first, rest),
                };
                is_member |= (*first..=*last).contains(&letter);
            }
            (is_member != is_negated, list.len() + 2)
        }
        _ => (*pattern.first()? == letter, 1),
    })
}

/// After a mismatch only the last `%` takes more, which keeps the work small for any pattern.
fn is_like(text: &str, pattern: &str) -> bool {
    let text: Vec<_> = text.chars().collect();
    let pattern: Vec<_> = pattern.chars().collect();
    let mut at = 0;
    let mut rest = &pattern[..];
    let mut last_wildcard = None;
    while let Some(&letter) = text.get(at) {
        if let ['%', after @ ..] = rest {
            rest = after;
            last_wildcard = Some((after, at));
        } else if let Some((true, length)) = takes(rest, letter) {
            rest = &rest[length..];
            at += 1;
        } else if let Some((after, start)) = &mut last_wildcard {
            *start += 1;
            (rest, at) = (*after, *start);
        } else {
            return false;
        }
    }
    rest.iter().all(|&each| each == '%')
}

#[cfg(test)]
mod tests {
    use FilterOperator::*;

    use super::*;

    /// The patterns are the examples of OPC 10000-4, 7.7.3.
    #[test]
    fn like_follows_the_specification() {
        let cases = [
            ("main%", "mainly", true),
            ("%en%", "green", true),
            ("%en%", "grey", false),
            ("_ould", "would", true),
            ("_ould", "should", false),
            ("5[%]", "5%", true),
            ("5\\_", "5a", false),
            ("abc[13-68]", "abc4", true),
            ("abc[13-68]", "abc7", false),
            ("ABC[^13-5]", "ABC2", true),
            ("ABC[^13-5]", "ABC3", false),
            ("%温度%", "炉温度过高", true),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(is_like(text, pattern), expected, "{text} like {pattern}");
        }
        assert!(!is_like(&"a".repeat(500), &("%a".repeat(300) + "b")));
    }

    #[test]
    fn numbers_of_any_type_compare_and_null_is_unknown() {
        let apply = |operator, operands: &[Variant]| apply(operator, operands, 0);
        let yes = Variant::from(true);
        assert_eq!(apply(GreaterThan, &[800u16.into(), 500.5f64.into()]), yes);
        assert_eq!(apply(Between, &[500u16.into(), 500i32.into(), "600".into()]), yes);
        assert_eq!(apply(InList, &["b".into(), "a".into(), "b".into()]), yes);
        assert_eq!(apply(Equals, &[Variant::Empty, 1i32.into()]), Variant::Empty);
        assert_eq!(apply(Not, &[Variant::Empty]), Variant::Empty);
        assert_eq!(apply(Or, &[Variant::Empty, yes.clone()]), yes);
        assert_eq!(apply(And, &[Variant::Empty, false.into()]), false.into());
        assert_eq!(apply(BitwiseAnd, &[6u8.into(), 3u32.into()]), 2i64.into());
    }
}
