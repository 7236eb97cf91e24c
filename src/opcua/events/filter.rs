//! An event filter: checked once, then asked which events pass and which of their fields are wanted.

use opcua_types::{
    self as ua, AttributeId, BinaryEncodable, ContentFilterElement, ContentFilterElementResult,
    ContentFilterResult, ElementOperand, EventFilterResult, ExtensionObject, FilterOperator,
    LiteralOperand, NodeId, NumericRange, ObjectTypeId, SimpleAttributeOperand, StatusCode,
    Variant,
};

use super::{Event, FIELDS, operators};
use crate::opcua::datum::cut_variant;
use crate::opcua::space::{is_subtype, number_of};
use crate::opcua::{decode, limits};

const BASE_TYPE: u32 = ObjectTypeId::BaseEventType as u32;
const MAX_LITERAL_BYTES: usize = 1024;
/// 200 bytes of text, and what a Variant puts round them.
const MAX_PATTERN_BYTES: usize = 205;
const MAX_BYTES_OF_ALL_LITERALS: usize = 64 << 10;

#[derive(Debug)]
enum Wanted {
    Field(&'static str),
    ConditionId,
    /// What none of our events has.
    Nothing,
}

#[derive(Debug)]
struct Selection {
    /// Only events of this type have it.
    event_type: u32,
    wanted: Wanted,
    range: NumericRange,
}

impl Selection {
    const NOTHING: Self =
        Self { event_type: BASE_TYPE, wanted: Wanted::Nothing, range: NumericRange::None };

    fn new(operand: &SimpleAttributeOperand) -> Result<Self, StatusCode> {
        let kind = &operand.type_definition_id;
        let event_type = if kind.is_null() { Some(BASE_TYPE) } else { number_of(kind) };
        let event_type = event_type.filter(|&kind| is_subtype(kind, BASE_TYPE));
        let event_type = event_type.ok_or(StatusCode::BadTypeDefinitionInvalid)?;
        let names = operand.browse_path.as_deref().unwrap_or_default();
        let is_it = |path: &&str| {
            names.iter().all(|name| name.namespace_index == 0)
                && path.split('/').eq(names.iter().map(|name| name.name.as_ref()))
        };
        let wanted = match AttributeId::from_u32(operand.attribute_id) {
            Ok(AttributeId::NodeId) if names.is_empty() => Wanted::ConditionId,
            Ok(AttributeId::Value) => {
                let mut paths = FIELDS.iter().map(|field| field.path).chain(["Changes"]);
                paths.find(is_it).map_or(Wanted::Nothing, Wanted::Field)
            }
            Ok(_) => Wanted::Nothing,
            Err(_) => return Err(StatusCode::BadAttributeIdInvalid),
        };
        Ok(Self { event_type, wanted, range: operand.index_range.clone() })
    }

    fn of(&self, event: &Event) -> Variant {
        let value = match self.wanted {
            _ if self.event_type != BASE_TYPE
                && !is_subtype(event.kind as u32, self.event_type) =>
            {
                None
            }
            Wanted::Field(path) => Some(event.field(path)),
            Wanted::ConditionId => event.condition().map(|condition| condition.node_id().into()),
            Wanted::Nothing => None,
        };
        match value {
            Some(value) if self.range.has_range() => cut_variant(&value, &self.range),
            value => value,
        }
        .unwrap_or_default()
    }
}

#[derive(Debug)]
enum Operand {
    Literal(Variant),
    Field(Selection),
    /// The result of a later element.
    Element(usize),
}

#[derive(Debug)]
struct Element {
    operator: FilterOperator,
    operands: Vec<Operand>,
}

#[derive(Debug)]
pub struct EventFilter {
    selections: Vec<Selection>,
    elements: Vec<Element>,
}

fn status_of<T>(result: &Result<T, StatusCode>) -> StatusCode {
    result.as_ref().err().copied().unwrap_or(StatusCode::Good)
}

impl EventFilter {
    /// Also returns what is wrong with each part, if anything is.
    pub fn new(asked: &ua::EventFilter) -> (Result<Self, StatusCode>, Option<EventFilterResult>) {
        let clauses = asked.select_clauses.as_deref().unwrap_or_default();
        let elements = asked.where_clause.elements.as_deref().unwrap_or_default();
        let operands = elements.iter().flat_map(|it| &it.filter_operands).flatten();
        let literals = operands.clone().filter_map(|it| it.inner_as::<LiteralOperand>());
        let literal_bytes: usize = literals.map(|it| it.value.byte_len(&decode::context())).sum();
        if !(1..=limits::SELECT_CLAUSES).contains(&clauses.len())
            || elements.len() > limits::WHERE_CLAUSES
            || operands.count() > limits::OPERANDS
            || literal_bytes > MAX_BYTES_OF_ALL_LITERALS
        {
            return (Err(StatusCode::BadEventFilterInvalid), None);
        }
        let selections: Vec<_> = clauses.iter().map(Selection::new).collect();
        let read = |(index, element)| read_element(element, index + 1..elements.len());
        let (elements, results): (Vec<_>, Vec<_>) = elements.iter().enumerate().map(read).unzip();
        let elements: Option<Vec<_>> = elements.into_iter().collect();
        let has_faults = elements.is_none() || selections.iter().any(Result::is_err);
        let report = has_faults.then(|| EventFilterResult {
            select_clause_results: Some(selections.iter().map(status_of).collect()),
            select_clause_diagnostic_infos: None,
            where_clause_result: ContentFilterResult {
                element_results: Some(results),
                element_diagnostic_infos: None,
            },
        });
        let filter =
            elements.filter(|_| selections.iter().any(Result::is_ok)).map(|elements| Self {
                selections: selections
                    .into_iter()
                    .map(|it| it.unwrap_or(Selection::NOTHING))
                    .collect(),
                elements,
            });
        (filter.ok_or(StatusCode::BadEventFilterInvalid), report)
    }

    pub fn select(&self, event: &Event) -> Vec<Variant> {
        self.selections.iter().map(|selection| selection.of(event)).collect()
    }

    /// Elements refer only to later ones, so going backwards needs no recursion.
    pub fn passes(&self, event: &Event) -> bool {
        let mut results = vec![Variant::Empty; self.elements.len()];
        for (index, element) in self.elements.iter().enumerate().rev() {
            let value = |operand: &Operand| match operand {
                Operand::Literal(value) => value.clone(),
                Operand::Field(selection) => selection.of(event),
                Operand::Element(later) => results[*later].clone(),
            };
            let values: Vec<_> = element.operands.iter().map(value).collect();
            results[index] = match element.asks_for_base_type() && event.condition().is_some() {
                true => true.into(),
                false => operators::apply(element.operator, &values, event.kind as u32),
            };
        }
        results.first().is_none_or(|result| *result == Variant::Boolean(true))
    }
}

impl Element {
    /// Version 0.1.0 sent alarms as BaseEventType, and a filter for just that type still gets them.
    fn asks_for_base_type(&self) -> bool {
        let base = Variant::from(NodeId::new(0, BASE_TYPE));
        let is_type = |it: &Operand| {
            matches!(it, Operand::Field(Selection { wanted: Wanted::Field("EventType"), .. }))
        };
        let is_base = |it: &Operand| matches!(it, Operand::Literal(value) if *value == base);
        matches!(self.operator, FilterOperator::Equals | FilterOperator::InList)
            && self.operands.iter().any(is_type)
            && self.operands.iter().any(is_base)
    }
}

/// No operator looks into lists or structures, and in memory they are far larger than on the wire.
fn is_small(literal: &Variant) -> bool {
    let is_nested = matches!(
        literal,
        Variant::Array(_)
            | Variant::ExtensionObject(_)
            | Variant::Variant(_)
            | Variant::DataValue(_)
            | Variant::DiagnosticInfo(_)
    );
    !is_nested && literal.byte_len(&decode::context()) <= MAX_LITERAL_BYTES
}

fn read_operand(
    operand: &ExtensionObject,
    later: &std::ops::Range<usize>,
) -> Result<Operand, StatusCode> {
    if let Some(field) = operand.inner_as::<SimpleAttributeOperand>() {
        return Selection::new(field).map(Operand::Field);
    }
    let element = operand.inner_as::<ElementOperand>().map(|element| element.index as usize);
    let element = element.filter(|index| later.contains(index)).map(Operand::Element);
    let literal = operand.inner_as::<LiteralOperand>().map(|literal| &literal.value);
    let literal = literal.filter(|value| is_small(value));
    element.or(literal.cloned().map(Operand::Literal)).ok_or(StatusCode::BadFilterOperandInvalid)
}

/// The work of a match grows with both texts, so the client may supply only one, and a short one.
fn is_cheap_like(operands: &[Result<Operand, StatusCode>]) -> bool {
    let is_short = |pattern: &Variant| pattern.byte_len(&decode::context()) <= MAX_PATTERN_BYTES;
    matches!(operands, [Ok(Operand::Field(_)), Ok(Operand::Literal(pattern))] if is_short(pattern))
}

fn read_element(
    element: &ContentFilterElement,
    later: std::ops::Range<usize>,
) -> (Option<Element>, ContentFilterElementResult) {
    let operator = element.filter_operator;
    let operands = element.filter_operands.iter().flatten();
    let operands: Vec<_> = operands.map(|operand| read_operand(operand, &later)).collect();
    let status_code = match operators::operand_count(operator) {
        None => StatusCode::BadFilterOperatorUnsupported,
        Some(count) if !count.contains(&operands.len()) => {
            StatusCode::BadFilterOperandCountMismatch
        }
        Some(_) if operands.iter().any(Result::is_err) => StatusCode::BadFilterOperandInvalid,
        Some(_) if operator == FilterOperator::Like && !is_cheap_like(&operands) => {
            StatusCode::BadFilterOperandInvalid
        }
        Some(_) => StatusCode::Good,
    };
    let result = ContentFilterElementResult {
        status_code,
        operand_status_codes: Some(operands.iter().map(status_of).collect()),
        operand_diagnostic_infos: None,
    };
    let operands = operands.into_iter().flatten().collect();
    (status_code.is_good().then_some(Element { operator, operands }), result)
}
