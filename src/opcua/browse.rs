//! Browse, and the translation of browse paths.

use opcua::nodes::{ReferenceDirection, TypeTree};
use opcua::server::node_manager::{
    AddReferenceResult, BrowseNode, BrowsePathItem, ExternalReference,
};
use opcua::types::{NodeId, ObjectId, ReferenceTypeId, RelativePathElement, StatusCode};

use super::nodes::{Item, NAMESPACE, Node};
use crate::plant::Catalog;

/// How many references the earlier pages have dealt with.
struct Done(usize);

pub fn browse(catalog: &Catalog, types: &dyn TypeTree, request: &mut BrowseNode) {
    if *request.node_id() == ObjectId::ObjectsFolder {
        let devices = catalog.values().map(|device| {
            (ReferenceTypeId::Organizes, true, Node { device: device.clone(), item: Item::Device })
        });
        return add_page(types, request, devices);
    }
    let Some(node) = Node::find(catalog, request.node_id()) else { return };
    request.set_status(StatusCode::Good);
    let parent = node.parent();
    if request.continuation_point::<Done>().is_none() {
        let mut link = |target: NodeId, kind: ReferenceTypeId, is_forward: bool| {
            let direction =
                if is_forward { ReferenceDirection::Forward } else { ReferenceDirection::Inverse };
            if allows(request, is_forward) && request.allows_reference_type(&kind.into(), types) {
                request.push_external_reference(ExternalReference::new(
                    target.into(),
                    kind.into(),
                    direction,
                ));
            }
        };
        link(node.type_definition(), ReferenceTypeId::HasTypeDefinition, true);
        if parent.is_none() {
            link(ObjectId::ObjectsFolder.into(), ReferenceTypeId::Organizes, false);
        }
    }
    let up = parent.map(|parent| (parent.reference_to(&node), false, parent));
    add_page(
        types,
        request,
        up.into_iter().chain(node.children().map(|child| (node.reference_to(&child), true, child))),
    );
}

fn allows(request: &BrowseNode, is_forward: bool) -> bool {
    if is_forward { request.allows_forward() } else { request.allows_inverse() }
}

fn add_page(
    types: &dyn TypeTree,
    request: &mut BrowseNode,
    references: impl Iterator<Item = (ReferenceTypeId, bool, Node)>,
) {
    let done = request.take_continuation_point::<Done>().map_or(0, |done| done.0);
    for (index, (kind, is_forward, target)) in references.enumerate().skip(done) {
        if allows(request, is_forward)
            && request.allows_reference_type(&kind.into(), types)
            && let AddReferenceResult::Full(_) =
                request.add(types, target.metadata().into_ref_desc(is_forward, kind))
        {
            return request.set_next_continuation_point(Box::new(Done(index)));
        }
    }
}

/// The library's own helper mixes up paths that start at the same node.
pub fn translate(
    catalog: &Catalog,
    types: &dyn TypeTree,
    request: &mut BrowsePathItem<'_>,
) -> Option<()> {
    let follows = |step: &RelativePathElement, kind: ReferenceTypeId| {
        let (kind, wanted) = (NodeId::from(kind), &step.reference_type_id);
        wanted.is_null()
            || *wanted == kind
            || step.include_subtypes && types.is_subtype_of(&kind, wanted)
    };
    let mut steps = request.path().iter();
    let mut node = if *request.node_id() == ObjectId::ObjectsFolder {
        let step = steps
            .next()
            .filter(|step| !step.is_inverse && step.target_name.namespace_index == NAMESPACE)?;
        let device = catalog
            .get(step.target_name.name.as_ref())
            .filter(|_| follows(step, ReferenceTypeId::Organizes))?;
        Node { device: device.clone(), item: Item::Device }
    } else {
        Node::find(catalog, request.node_id()).filter(|_| !request.path().is_empty())?
    };
    for step in steps {
        node = match step.is_inverse {
            true => node.parent().filter(|parent| {
                parent.metadata().browse_name == step.target_name
                    && follows(step, parent.reference_to(&node))
            }),
            false => node
                .child(step.target_name.name.as_ref(), step.target_name.namespace_index)
                .filter(|child| follows(step, node.reference_to(child))),
        }?;
    }
    request.add_element(node.id(), request.path().len(), None);
    Some(())
}
