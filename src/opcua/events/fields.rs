//! The fields of a condition. They are in its events, and are nodes below it.

use opcua_types::{DataTypeId, ObjectTypeId, VariableTypeId};

use crate::tag::Level;

/// Which conditions have a field.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Holder {
    All,
    Limits,
    OffNormal,
    Only(Level),
}

#[derive(Debug, PartialEq)]
pub struct Field {
    /// Browse names, joined by slashes.
    pub path: &'static str,
    /// None for an object.
    pub data_type: Option<DataTypeId>,
    pub type_definition: u32,
    holder: Holder,
}

impl Field {
    const fn new(path: &'static str, data_type: DataTypeId, kind: VariableTypeId) -> Self {
        Self { path, data_type: Some(data_type), type_definition: kind as u32, holder: Holder::All }
    }

    const fn of(self, holder: Holder) -> Self {
        Self { holder, ..self }
    }

    pub fn name(&self) -> &'static str {
        self.path.rsplit('/').next().unwrap_or(self.path)
    }

    pub fn parent(&self) -> Option<&'static Self> {
        let (parent, _) = self.path.rsplit_once('/')?;
        FIELDS.iter().find(|field| field.path == parent)
    }

    pub fn belongs_to(&self, level: Level) -> bool {
        let is_off_normal = matches!(level, Level::Bit | Level::Offline);
        match self.holder {
            Holder::All => true,
            Holder::Limits => !is_off_normal,
            Holder::OffNormal => is_off_normal,
            Holder::Only(only) => only == level,
        }
    }
}

const fn property(path: &'static str, data_type: DataTypeId) -> Field {
    Field::new(path, data_type, VariableTypeId::PropertyType)
}

const fn state(path: &'static str) -> Field {
    Field::new(path, DataTypeId::LocalizedText, VariableTypeId::TwoStateVariableType)
}

const fn variable(path: &'static str, data_type: DataTypeId) -> Field {
    Field::new(path, data_type, VariableTypeId::ConditionVariableType)
}

pub const FIELDS: &[Field] = &[
    property("EventId", DataTypeId::ByteString),
    property("EventType", DataTypeId::NodeId),
    property("SourceNode", DataTypeId::NodeId),
    property("SourceName", DataTypeId::String),
    property("Time", DataTypeId::UtcTime),
    property("ReceiveTime", DataTypeId::UtcTime),
    property("Message", DataTypeId::LocalizedText),
    property("Severity", DataTypeId::UInt16),
    property("ConditionClassId", DataTypeId::NodeId),
    property("ConditionClassName", DataTypeId::LocalizedText),
    property("ConditionName", DataTypeId::String),
    property("BranchId", DataTypeId::NodeId),
    property("Retain", DataTypeId::Boolean),
    property("ClientUserId", DataTypeId::String),
    property("InputNode", DataTypeId::NodeId),
    property("SuppressedOrShelved", DataTypeId::Boolean),
    variable("Quality", DataTypeId::StatusCode),
    property("Quality/SourceTimestamp", DataTypeId::UtcTime),
    variable("LastSeverity", DataTypeId::UInt16),
    property("LastSeverity/SourceTimestamp", DataTypeId::UtcTime),
    variable("Comment", DataTypeId::LocalizedText),
    property("Comment/SourceTimestamp", DataTypeId::UtcTime),
    state("EnabledState"),
    property("EnabledState/Id", DataTypeId::Boolean),
    state("AckedState"),
    property("AckedState/Id", DataTypeId::Boolean),
    state("ActiveState"),
    property("ActiveState/Id", DataTypeId::Boolean),
    property("NormalState", DataTypeId::NodeId).of(Holder::OffNormal),
    property("LowLowLimit", DataTypeId::Double).of(Holder::Only(Level::LowLow)),
    property("LowLimit", DataTypeId::Double).of(Holder::Only(Level::Low)),
    property("HighLimit", DataTypeId::Double).of(Holder::Only(Level::High)),
    property("HighHighLimit", DataTypeId::Double).of(Holder::Only(Level::HighHigh)),
    Field {
        path: "LimitState",
        data_type: None,
        type_definition: ObjectTypeId::ExclusiveLimitStateMachineType as u32,
        holder: Holder::Limits,
    },
    Field::new(
        "LimitState/CurrentState",
        DataTypeId::LocalizedText,
        VariableTypeId::FiniteStateVariableType,
    )
    .of(Holder::Limits),
    property("LimitState/CurrentState/Id", DataTypeId::NodeId).of(Holder::Limits),
];
