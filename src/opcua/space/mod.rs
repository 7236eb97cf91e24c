//! The address space: the standard nodes and the plant's, and the references between them.

mod attributes;
mod changes;
mod plant;
mod server_object;
mod standard;
mod view;

use std::sync::Arc;

use opcua_types::{
    MethodId, NodeClass, NodeId, ObjectId, QualifiedName, ReferenceTypeId, StatusCode,
};

use super::OpcUaServer;
use crate::plant::Catalog;

pub use attributes::role_to_call;
pub use changes::model_changes;
pub use plant::{Item, NAMESPACE, PlantNode, id_text};
pub use server_object::PRODUCT_URI;
pub use standard::{Standard, is_subtype, number_of};
pub use view::TagIndex;

const NAMESPACE_URI: &str = "urn:plcgate:tags";
const OBJECTS: u32 = ObjectId::ObjectsFolder as u32;
pub const SERVER: u32 = ObjectId::Server as u32;
/// A condition has no methods of its own; it refers to those of its types.
const CONDITION_METHODS: [MethodId; 4] = [
    MethodId::ConditionType_Enable,
    MethodId::ConditionType_Disable,
    MethodId::ConditionType_AddComment,
    MethodId::AcknowledgeableConditionType_Acknowledge,
];

#[derive(Clone)]
pub enum Node {
    Standard(Standard),
    Plant(PlantNode),
}

pub struct Reference {
    pub kind: u32,
    pub is_forward: bool,
    pub target: Node,
}

/// It borrows nothing, so a continuation point can keep it.
pub type References = Box<dyn Iterator<Item = Reference> + Send>;

impl Reference {
    fn plant(kind: ReferenceTypeId, is_forward: bool, target: PlantNode) -> Self {
        Self { kind: kind as u32, is_forward, target: Node::Plant(target) }
    }

    fn standard(kind: u32, is_forward: bool, target: u32) -> Option<Self> {
        Some(Self { kind, is_forward, target: Node::Standard(Standard::find(target)?) })
    }

    fn to_child(parent: &PlantNode, child: PlantNode) -> Self {
        Self::plant(parent.reference_to(&child), true, child)
    }
}

impl Node {
    pub fn id(&self) -> NodeId {
        match self {
            Self::Standard(node) => NodeId::new(0, node.number),
            Self::Plant(node) => node.id(),
        }
    }

    pub fn class(&self) -> NodeClass {
        match self {
            Self::Standard(node) => node.class(),
            Self::Plant(node) if node.is_variable() => NodeClass::Variable,
            Self::Plant(_) => NodeClass::Object,
        }
    }

    pub fn browse_name(&self) -> QualifiedName {
        match self {
            Self::Standard(node) => node.browse_name(),
            Self::Plant(node) => node.browse_name(),
        }
    }

    pub fn type_definition(&self) -> Option<u32> {
        match self {
            Self::Standard(node) => node.related(ReferenceTypeId::HasTypeDefinition, true),
            Self::Plant(node) => Some(node.type_definition()),
        }
    }

    pub fn tag(&self) -> Option<&crate::tag::Tag> {
        match self {
            Self::Standard(_) => None,
            Self::Plant(node) => node.tag(),
        }
    }

    /// The tag's number in the history log.
    pub fn series(&self) -> Option<crate::history::SeriesId> {
        match self {
            Self::Plant(PlantNode { device, item: Item::Tag(index) }) => {
                Some(device.series[*index as usize])
            }
            _ => None,
        }
    }

    /// Which events can be had from it.
    pub fn notifier(&self) -> Option<super::events::Notifier> {
        use super::events::Notifier;
        match self {
            Self::Standard(node) if node.number == SERVER => Some(Notifier::Server),
            Self::Plant(PlantNode { device, item: Item::Device }) => {
                Some(Notifier::Device(device.name().clone()))
            }
            _ => None,
        }
    }
}

/// The nodes under one config.
pub struct Space {
    pub server: Arc<OpcUaServer>,
    pub catalog: Arc<Catalog>,
}

impl Space {
    pub fn new(server: Arc<OpcUaServer>) -> Self {
        Self { catalog: server.plant.catalog(), server }
    }

    pub fn find(&self, id: &NodeId) -> Result<Node, StatusCode> {
        let node = match number_of(id) {
            Some(number) => Standard::find(number).map(Node::Standard),
            None => PlantNode::find(&self.catalog, id).map(Node::Plant),
        };
        node.ok_or(StatusCode::BadNodeIdUnknown)
    }

    /// Always in the same order.
    pub fn references(&self, node: &Node) -> References {
        match node {
            Node::Standard(standard) => {
                let devices = device_link(standard.number).map(|kind| {
                    let devices: Vec<_> = self.catalog.values().map(PlantNode::of_device).collect();
                    devices.into_iter().map(move |device| Reference::plant(kind, true, device))
                });
                Box::new(standard_references(*standard).chain(devices.into_iter().flatten()))
            }
            Node::Plant(node) => {
                let parent = node.clone();
                let named =
                    node.named_children().map(move |child| Reference::to_child(&parent, child));
                Box::new(named.chain(added_references(node)).chain(event_sources(node)))
            }
        }
    }

    /// The references to nodes of one name. It looks tags up, instead of going through them all.
    pub fn references_to(&self, node: &Node, name: &QualifiedName) -> Vec<Reference> {
        let is_named = |reference: &Reference| reference.target.browse_name() == *name;
        match node {
            Node::Standard(standard) => {
                let device = self.catalog.get(name.name.as_ref()).map(PlantNode::of_device);
                let device = device_link(standard.number).zip(device);
                let device = device.map(|(kind, device)| Reference::plant(kind, true, device));
                standard_references(*standard).chain(device).filter(is_named).collect()
            }
            Node::Plant(node) => {
                let child = node.named_child(name);
                let is_source =
                    |child: &PlantNode| node.item == Item::Device && child.rules().next().is_some();
                let source = child.clone().filter(is_source);
                let source =
                    source.map(|tag| Reference::plant(ReferenceTypeId::HasEventSource, true, tag));
                let child = child.map(|child| Reference::to_child(node, child));
                child
                    .into_iter()
                    .chain(source)
                    .chain(added_references(node).filter(is_named))
                    .collect()
            }
        }
    }
}

/// How a standard node refers to each device, if it does.
fn device_link(number: u32) -> Option<ReferenceTypeId> {
    match number {
        OBJECTS => Some(ReferenceTypeId::Organizes),
        SERVER => Some(ReferenceTypeId::HasNotifier),
        _ => None,
    }
}

fn standard_references(node: Standard) -> impl Iterator<Item = Reference> {
    node.links().filter_map(|link| Reference::standard(link.kind, link.is_forward, link.target))
}

fn event_sources(node: &PlantNode) -> impl Iterator<Item = Reference> + use<> {
    let tags = (node.item == Item::Device).then(|| node.tags_with_alarms());
    tags.into_iter()
        .flatten()
        .map(|tag| Reference::plant(ReferenceTypeId::HasEventSource, true, tag))
}

/// All but those that lead down to tags and their folders.
fn added_references(node: &PlantNode) -> impl Iterator<Item = Reference> + use<> {
    use ReferenceTypeId::*;
    let mut found = Vec::new();
    found.extend(Reference::standard(HasTypeDefinition as u32, true, node.type_definition()));
    found.extend(
        node.parent().map(|parent| Reference::plant(parent.reference_to(node), false, parent)),
    );
    match node.item {
        Item::Device => {
            found.extend(Reference::standard(Organizes as u32, false, OBJECTS));
            found.extend(Reference::standard(HasNotifier as u32, false, SERVER));
        }
        Item::Tag(_) if node.rules().next().is_some() => {
            found.push(Reference::plant(HasEventSource, false, node.with(Item::Device)));
        }
        Item::Condition(rule) => {
            let source = node.with(rule.tag.map_or(Item::Device, Item::Tag));
            found.push(Reference::plant(HasCondition, false, source));
            let method = |id: MethodId| Reference::standard(HasComponent as u32, true, id as u32);
            found.extend(CONDITION_METHODS.into_iter().filter_map(method));
        }
        _ => {}
    }
    let condition = |rule| Reference::plant(HasCondition, true, node.with(Item::Condition(rule)));
    found.extend(node.rules().map(condition));
    let parent = node.clone();
    found
        .into_iter()
        .chain(node.added_children().map(move |child| Reference::to_child(&parent, child)))
}
