//! The attributes of our nodes.

use opcua::nodes::AccessLevel;
use opcua::types::{
    AttributeId, DataTypeId, DataValue, DateTime, EUInformation, ExtensionObject, LocalizedText,
    NodeId, NumericRange, Range, StatusCode, TimestampsToReturn, Variant,
};

use super::nodes::{DIAGNOSTIC_NAMES, Item, Node};
use super::variant;
use crate::auth::Role;
use crate::plant::Device;
use crate::tag::Tag;

const SUBSCRIBE_TO_EVENTS: u8 = 1;
/// UNECE codes of the usual units. Any other goes out by its name alone.
const UNIT_CODES: &[(&str, &str)] = &[
    ("°C", "CEL"),
    ("°F", "FAH"),
    ("K", "KEL"),
    ("%", "P1"),
    ("bar", "BAR"),
    ("mbar", "MBR"),
    ("Pa", "PAL"),
    ("kPa", "KPA"),
    ("m", "MTR"),
    ("mm", "MMT"),
    ("kg", "KGM"),
    ("g", "GRM"),
    ("l", "LTR"),
    ("s", "SEC"),
    ("min", "MIN"),
    ("h", "HUR"),
    ("V", "VLT"),
    ("A", "AMP"),
    ("W", "WTT"),
    ("kW", "KWT"),
    ("kWh", "KWH"),
    ("Hz", "HTZ"),
];

pub fn read(node: &Node, attribute: AttributeId, role: Role) -> Result<DataValue, StatusCode> {
    let tag = if let Item::Tag(index) = node.item { Some(node.device.tag(index)) } else { None };
    let count = tag.and_then(|tag| tag.format.data_type.count);
    let value: Variant = match attribute {
        AttributeId::NodeId => node.id().into(),
        AttributeId::NodeClass => (node.metadata().node_class as i32).into(),
        AttributeId::BrowseName => node.metadata().browse_name.into(),
        AttributeId::DisplayName => node.metadata().display_name.into(),
        AttributeId::Description => description(node, tag).into(),
        AttributeId::WriteMask | AttributeId::UserWriteMask => 0u32.into(),
        AttributeId::EventNotifier if !node.is_variable() => {
            if node.item == Item::Device { SUBSCRIBE_TO_EVENTS } else { 0 }.into()
        }
        _ if !node.is_variable() => return Err(StatusCode::BadAttributeIdInvalid),
        AttributeId::Value => return Ok(value(node)),
        AttributeId::DataType => NodeId::from(data_type(node)).into(),
        AttributeId::ValueRank => if count.is_some() { 1i32 } else { -1 }.into(),
        AttributeId::ArrayDimensions => {
            count.map_or(Variant::Empty, |count| vec![u32::from(count)].into())
        }
        AttributeId::AccessLevel => access_level(tag, true).bits().into(),
        AttributeId::UserAccessLevel => access_level(tag, role >= Role::Operator).bits().into(),
        AttributeId::MinimumSamplingInterval => 0f64.into(),
        AttributeId::Historizing => {
            access_level(tag, false).contains(AccessLevel::HISTORY_READ).into()
        }
        _ => return Err(StatusCode::BadAttributeIdInvalid),
    };
    Ok(DataValue { value: Some(value), status: Some(StatusCode::Good), ..DataValue::null() })
}

/// Cuts a value down to the elements and timestamps that the client asked for.
pub fn trim(
    mut data: DataValue,
    range: &NumericRange,
    timestamps: TimestampsToReturn,
) -> Result<DataValue, StatusCode> {
    if let Some(value) = data.value.as_ref().filter(|_| *range != NumericRange::None) {
        data.value = Some(value.range_of(range)?);
    }
    let wants = |one| timestamps == one || timestamps == TimestampsToReturn::Both;
    data.source_timestamp = data.source_timestamp.filter(|_| wants(TimestampsToReturn::Source));
    data.server_timestamp = data.server_timestamp.filter(|_| wants(TimestampsToReturn::Server));
    Ok(data)
}

fn description(node: &Node, tag: Option<&Tag>) -> LocalizedText {
    match node.item {
        Item::Device => node.device.config.driver.profile().title.as_str().into(),
        _ => tag
            .and_then(|tag| tag.details.description.as_deref())
            .map_or_else(LocalizedText::null, LocalizedText::from),
    }
}

pub fn access_level(tag: Option<&Tag>, may_write: bool) -> AccessLevel {
    let Some(tag) = tag else { return AccessLevel::CURRENT_READ };
    let mut level = AccessLevel::empty();
    level.set(AccessLevel::CURRENT_READ, tag.access.readable());
    level.set(AccessLevel::CURRENT_WRITE, tag.access.writable() && may_write);
    level.set(AccessLevel::HISTORY_READ, tag.has_history());
    level
}

fn data_type(node: &Node) -> DataTypeId {
    match node.item {
        Item::Tag(index) => variant::data_type(node.device.tag(index).value_kind()).0,
        Item::Range(_) => DataTypeId::Range,
        Item::Unit(_) => DataTypeId::EUInformation,
        _ => match value(node).value {
            Some(Variant::Double(_)) => DataTypeId::Double,
            Some(Variant::UInt64(_)) => DataTypeId::UInt64,
            _ => DataTypeId::String,
        },
    }
}

pub fn value(node: &Node) -> DataValue {
    let details = |index| &node.device.tag(index).details;
    let value: Variant = match node.item {
        Item::Tag(index) => {
            return variant::to_data_value(
                &node.device.sample(index),
                node.device.tag(index).value_kind(),
            );
        }
        Item::Range(index) => ExtensionObject::from_message(Range {
            low: details(index).min.map_or(0.0, |min| min.as_f64()),
            high: details(index).max.map_or(0.0, |max| max.as_f64()),
        })
        .into(),
        Item::Unit(index) => {
            ExtensionObject::from_message(unit(details(index).unit.as_deref().unwrap_or_default()))
                .into()
        }
        Item::Diagnostic(index) => diagnostic(&node.device, DIAGNOSTIC_NAMES[index]),
        _ => Variant::Empty,
    };
    DataValue {
        value: Some(value),
        status: Some(StatusCode::Good),
        server_timestamp: Some(DateTime::now()),
        ..DataValue::null()
    }
}

fn unit(name: &str) -> EUInformation {
    let code = UNIT_CODES.iter().find(|(known, _)| *known == name).map(|(_, code)| code);
    EUInformation {
        namespace_uri: "http://www.opcfoundation.org/UA/units/un/cefact".into(),
        unit_id: code
            .map_or(-1, |code| code.bytes().fold(0, |id, letter| id << 8 | i32::from(letter))),
        display_name: name.into(),
        description: name.into(),
    }
}

fn diagnostic(device: &Device, name: &str) -> Variant {
    if name == "LineLoad" {
        return device.line.status.lock().load.into();
    }
    device.update_status(|status| match name {
        "State" => status.state.name().into(),
        "Reason" => status.reason.as_deref().unwrap_or_default().into(),
        "Mode" => status.mode.map(|mode| mode.to_string()).unwrap_or_default().into(),
        "Identity" => status.identity.as_deref().unwrap_or_default().into(),
        "Warning" => status.warning.unwrap_or_default().into(),
        _ => {
            let counter = status
                .counters
                .named()
                .into_iter()
                .find(|(counter, _)| counter.replace('_', "").eq_ignore_ascii_case(name));
            counter.map_or(Variant::Empty, |(_, count)| count.into())
        }
    })
}
