//! The attributes of nodes.

use opcua_types::{
    AttributeId, DataTypeId, EUInformation, ExtensionObject, LocalizedText, MethodId, NodeClass,
    NodeId, Range, StatusCode, Variant,
};

use super::{Item, Node, PlantNode, Space, Standard, server_object};
use crate::auth::Role;
use crate::opcua::datum::Datum;
use crate::opcua::events::Event;
use crate::opcua::limits;
use crate::opcua::subscriptions::Millis;
use crate::opcua::value::Kind;
use crate::plant::Device;
use crate::tag::Tag;
use crate::time::Timestamp;

/// Bits of an access level, and of an event notifier.
const READ: u8 = 1;
const WRITE: u8 = 2;
const READ_HISTORY: u8 = 4;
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

impl Node {
    /// How often its value can be sampled. A tag's changes are pushed.
    pub fn fastest_sampling(&self) -> Millis {
        match self {
            Self::Plant(PlantNode { item: Item::Tag(_), .. }) => 0,
            Self::Standard(_) | Self::Plant(PlantNode { item: Item::Field(..), .. }) => {
                limits::FASTEST_STATE_POLLING_MS
            }
            Self::Plant(_) => limits::FASTEST_OTHER_POLLING_MS,
        }
    }
}

impl Space {
    pub fn read(&self, node: &Node, attribute: u32, role: Role) -> Result<Datum, StatusCode> {
        let invalid = StatusCode::BadAttributeIdInvalid;
        let attribute = AttributeId::from_u32(attribute).map_err(|_| invalid)?;
        let has_value = matches!(node.class(), NodeClass::Variable | NodeClass::VariableType);
        match node {
            _ if attribute != AttributeId::Value || !has_value => {
                Ok(Datum::good(describe(node, attribute, role).ok_or(invalid)?, Timestamp::now()))
            }
            Node::Standard(node) => {
                let live = server_object::value(node.number, &self.server);
                Ok(match live.unwrap_or_else(|| Ok(node.stored(attribute).unwrap_or_default())) {
                    Ok(value) => Datum::good(value, Timestamp::now()),
                    Err(status) => Datum::bad(status, Timestamp::now()),
                })
            }
            Node::Plant(node) => Ok(self.value(node)),
        }
    }

    fn value(&self, node: &PlantNode) -> Datum {
        let details = |index| &node.device.tag(index).details;
        let value: Variant = match node.item {
            Item::Tag(index) => {
                return Datum::of_sample(
                    &node.device.sample(index),
                    Kind::of(node.device.tag(index)),
                );
            }
            Item::Field(rule, field) => {
                let id = node.alarm_id(rule);
                let listed = self.server.alarms.get(&id);
                let event = listed.and_then(|alarm| Event::of_alarm(&alarm.event(), &self.catalog));
                return event.unwrap_or_else(|| Event::at_rest(id, &self.catalog)).variable(field);
            }
            Item::Range(index) => ExtensionObject::new(Range {
                low: details(index).min.map_or(0.0, |min| min.as_f64()),
                high: details(index).max.map_or(0.0, |max| max.as_f64()),
            })
            .into(),
            Item::Unit(index) => {
                ExtensionObject::new(unit(details(index).unit.as_deref().unwrap_or_default()))
                    .into()
            }
            Item::Diagnostic(name) => diagnostic(&node.device, name),
            _ => Variant::Empty,
        };
        Datum::good(value, Timestamp::now())
    }
}

/// Any attribute but the value. None if the node's class does not have it.
fn describe(node: &Node, attribute: AttributeId, role: Role) -> Option<Variant> {
    use AttributeId as Id;
    let class = node.class();
    let is_variable = class == NodeClass::Variable;
    let tag = node.tag();
    Some(match (attribute, node) {
        (Id::NodeId, _) => node.id().into(),
        (Id::NodeClass, _) => (class as i32).into(),
        (Id::BrowseName, _) => node.browse_name().into(),
        (Id::DisplayName, _) => LocalizedText::from(node.browse_name().name.as_ref()).into(),
        (Id::WriteMask | Id::UserWriteMask, _) => 0u32.into(),
        (Id::EventNotifier, _) if class == NodeClass::Object => {
            node.notifier().map_or(0, |_| READ | READ_HISTORY).into()
        }
        (Id::AccessLevel, _) if is_variable => access_level(tag, true).into(),
        (Id::UserAccessLevel, _) if is_variable => access_level(tag, role >= Role::Operator).into(),
        (Id::MinimumSamplingInterval, _) if is_variable => (node.fastest_sampling() as f64).into(),
        (Id::Historizing, _) if is_variable => tag.is_some_and(Tag::has_history).into(),
        (Id::Executable, Node::Standard(method)) if class == NodeClass::Method => {
            role_to_call(*method).is_some().into()
        }
        (Id::UserExecutable, Node::Standard(method)) if class == NodeClass::Method => {
            role_to_call(*method).is_some_and(|needed| role >= needed).into()
        }
        (_, Node::Standard(node)) => node.stored(attribute).or_else(|| match attribute {
            Id::Description => Some(LocalizedText::null().into()),
            Id::ArrayDimensions if is_variable => Some(Variant::Empty),
            _ => None,
        })?,
        (_, Node::Plant(node)) => describe_plant_node(node, attribute)?,
    })
}

fn describe_plant_node(node: &PlantNode, attribute: AttributeId) -> Option<Variant> {
    let count = node.tag().and_then(|tag| tag.format.data_type.count);
    Some(match attribute {
        AttributeId::Description => description(node).into(),
        _ if !node.is_variable() => return None,
        AttributeId::DataType => NodeId::from(data_type(node)).into(),
        AttributeId::ValueRank => if count.is_some() { 1i32 } else { -1 }.into(),
        AttributeId::ArrayDimensions => {
            count.map_or(Variant::Empty, |count| vec![u32::from(count)].into())
        }
        _ => return None,
    })
}

/// None for a method that cannot be called.
pub fn role_to_call(method: Standard) -> Option<Role> {
    use MethodId::*;
    match MethodId::try_from(method.number).ok()? {
        Server_GetMonitoredItems
        | Server_ResendData
        | ConditionType_ConditionRefresh
        | ConditionType_ConditionRefresh2 => Some(Role::Viewer),
        AcknowledgeableConditionType_Acknowledge
        | ConditionType_AddComment
        | ConditionType_Enable => Some(Role::Operator),
        _ => None,
    }
}

fn description(node: &PlantNode) -> LocalizedText {
    match node.item {
        Item::Device => node.device.config.driver.profile().title.as_str().into(),
        _ => (node.tag().and_then(|tag| tag.details.description.as_deref()))
            .map_or_else(LocalizedText::null, LocalizedText::from),
    }
}

fn access_level(tag: Option<&Tag>, may_write: bool) -> u8 {
    let Some(tag) = tag else { return READ };
    let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    bit(tag.access.readable(), READ)
        | bit(tag.access.writable() && may_write, WRITE)
        | bit(tag.has_history(), READ_HISTORY)
}

fn data_type(node: &PlantNode) -> DataTypeId {
    match node.item {
        Item::Tag(index) => Kind::of(node.device.tag(index)).data_type(),
        Item::Range(_) => DataTypeId::Range,
        Item::Unit(_) => DataTypeId::EUInformation,
        Item::Field(_, field) => field.data_type.unwrap_or(DataTypeId::BaseDataType),
        Item::Diagnostic(name) => match diagnostic(&node.device, name) {
            Variant::Double(_) => DataTypeId::Double,
            Variant::UInt64(_) => DataTypeId::UInt64,
            _ => DataTypeId::String,
        },
        _ => DataTypeId::BaseDataType,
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
