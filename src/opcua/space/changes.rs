//! What a reload has changed in the address space.

use std::sync::Arc;

use opcua_types::{
    ModelChangeStructureDataType, ModelChangeStructureVerbMask as Verb, NodeId, ObjectId,
    ObjectTypeId,
};

use super::{Item, PlantNode};
use crate::opcua::value::Kind;
use crate::plant::{Catalog, Device};

/// Past it, clients are told to browse everything again.
const MAX_LISTED: usize = 1000;
const REFERENCES_CHANGED: u8 = Verb::ReferenceAdded as u8 | Verb::ReferenceDeleted as u8;

type Change = ModelChangeStructureDataType;

fn change(node: &PlantNode, verb: u8) -> Change {
    Change { affected: node.id(), affected_type: NodeId::new(0, node.type_definition()), verb }
}

pub fn model_changes(old: &Catalog, new: &Catalog) -> Vec<Change> {
    let gone = old.iter().filter(|(name, _)| !new.contains_key(*name));
    let gone =
        gone.map(|(_, device)| change(&PlantNode::of_device(device), Verb::NodeDeleted as u8));
    let others = new.iter().flat_map(|(name, device)| match old.get(name) {
        None => vec![change(&PlantNode::of_device(device), Verb::NodeAdded as u8)],
        Some(before) if Arc::ptr_eq(before, device) => Vec::new(),
        Some(before) => device_changes(before, device),
    });
    let changes: Vec<_> = gone.chain(others).take(MAX_LISTED + 1).collect();
    if changes.len() <= MAX_LISTED {
        return changes;
    }
    vec![Change {
        affected: ObjectId::ObjectsFolder.into(),
        affected_type: ObjectTypeId::FolderType.into(),
        verb: REFERENCES_CHANGED,
    }]
}

fn device_changes(old: &Arc<Device>, new: &Arc<Device>) -> Vec<Change> {
    let [old, new] = [old, new].map(PlantNode::of_device);
    let tags = |of: &PlantNode| {
        let of = of.clone();
        (0..of.device.config.tags.len() as u32).map(move |index| of.with(Item::Tag(index)))
    };
    let same_in = |other: &PlantNode, tag: &PlantNode| {
        Some(other.with(Item::Tag(other.device.find(&tag.tag()?.name)?)))
    };
    let gone = tags(&old).filter(|tag| same_in(&new, tag).is_none());
    let gone = gone.map(|tag| change(&tag, Verb::NodeDeleted as u8));
    let others = tags(&new).map(|tag| match same_in(&old, &tag) {
        None => change(&tag, Verb::NodeAdded as u8),
        Some(before) => change(&tag, verbs(&before, &tag)),
    });
    let all = gone.chain(others).chain([change(&new, verbs(&old, &new))]);
    all.filter(|change| change.verb != 0).take(MAX_LISTED + 1).collect()
}

fn verbs(old: &PlantNode, new: &PlantNode) -> u8 {
    let data_type =
        |node: &PlantNode| node.tag().map(|tag| (Kind::of(tag), tag.format.data_type.count));
    let children = |node: &PlantNode| {
        let properties: Vec<_> = node.properties().map(|it| std::mem::discriminant(&it)).collect();
        (properties, node.rules().map(|rule| rule.level).collect::<Vec<_>>())
    };
    let retyped = if data_type(old) == data_type(new) { 0 } else { Verb::DataTypeChanged as u8 };
    retyped | if children(old) == children(new) { 0 } else { REFERENCES_CHANGED }
}
