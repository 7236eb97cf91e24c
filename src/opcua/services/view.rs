//! Browse, and the translation of browse paths.

use std::iter::Peekable;

use opcua_types::{
    BinaryEncodable, BrowseDescription, BrowseDirection, BrowseNextRequest, BrowsePath,
    BrowsePathResult, BrowsePathTarget, BrowseRequest, BrowseResult, BrowseResultMask, ByteString,
    NodeClass, NodeId, ObjectId, ReferenceDescription, ReferenceTypeId, RegisterNodesRequest,
    RegisterNodesResponse, StatusCode, TranslateBrowsePathsToNodeIdsRequest,
    UnregisterNodesRequest, UnregisterNodesResponse,
};

use super::{Answer, Caller, Outcome, Request, operations};
use crate::opcua::space::{Node, Reference, References, Space, Standard, is_subtype, number_of};
use crate::opcua::{decode, limits};

/// References that one request may look at. Past it, a node gets at most one and a continuation point.
const REFERENCES_PER_REQUEST: usize = 200_000;
/// Past that limit, so many can still be passed over, so that a small node needs no continuation point.
const SKIPPED_PAST_THE_LIMIT: usize = 50;
const MAX_PATH_STEPS: usize = 100;
const MAX_PATH_TARGETS: usize = 100;

/// Which types of references are wanted.
#[derive(Clone, Copy)]
struct Kinds {
    /// None for all.
    kind: Option<u32>,
    with_subtypes: bool,
}

impl Kinds {
    fn new(id: &NodeId, with_subtypes: bool) -> Result<Self, StatusCode> {
        let found = number_of(id).and_then(Standard::find);
        let kind =
            found.filter(|node| node.class() == NodeClass::ReferenceType).map(|it| it.number);
        match kind.is_some() || id.is_null() {
            true => Ok(Self { kind, with_subtypes }),
            false => Err(StatusCode::BadReferenceTypeIdInvalid),
        }
    }

    /// The references of the event hierarchy are hierarchical too. In a client's tree they would
    /// show each device, and each tag with an alarm, a second time.
    fn show_in_browse(self, kind: u32) -> bool {
        use ReferenceTypeId::{HasEventSource, HasNotifier, HierarchicalReferences};
        let is_for_events = kind == HasEventSource as u32 || kind == HasNotifier as u32;
        self.include(kind) && !(is_for_events && self.kind == Some(HierarchicalReferences as u32))
    }

    fn include(self, kind: u32) -> bool {
        self.kind
            .is_none_or(|wanted| kind == wanted || self.with_subtypes && is_subtype(kind, wanted))
    }
}

/// A browse of one node, and how far it has got.
pub struct BrowsePoint {
    rest: Peekable<References>,
    kinds: Kinds,
    direction: BrowseDirection,
    class_mask: u32,
    result_mask: u32,
    page_len: usize,
}

/// What a request may still spend.
struct Allowance {
    references: usize,
    bytes: usize,
    added_points: usize,
}

impl BrowsePoint {
    fn new(space: &Space, asked: &BrowseDescription, page_len: usize) -> Result<Self, StatusCode> {
        let node = space.find(&asked.node_id)?;
        if asked.browse_direction == BrowseDirection::Invalid {
            return Err(StatusCode::BadBrowseDirectionInvalid);
        }
        Ok(Self {
            kinds: Kinds::new(&asked.reference_type_id, asked.include_subtypes)?,
            rest: space.references(&node).peekable(),
            direction: asked.browse_direction,
            class_mask: asked.node_class_mask,
            result_mask: asked.result_mask,
            page_len,
        })
    }

    /// Passes over the references that are not wanted, and says whether it has reached a wanted one.
    fn reach_next(&mut self, allowance: &mut Allowance) -> bool {
        let Self { kinds, direction, class_mask, .. } = *self;
        let unwanted = if direction == BrowseDirection::Both {
            None
        } else {
            Some(direction != BrowseDirection::Forward)
        };
        let is_unwanted = |reference: &Reference| {
            Some(reference.is_forward) == unwanted
                || class_mask != 0 && class_mask & reference.target.class() as u32 == 0
                || !kinds.show_in_browse(reference.kind)
        };
        for _ in 0..allowance.references + SKIPPED_PAST_THE_LIMIT {
            if self.rest.next_if(is_unwanted).is_none() {
                return self.rest.peek().is_some();
            }
            allowance.references = allowance.references.saturating_sub(1);
        }
        false
    }

    fn describe(&self, reference: &Reference) -> ReferenceDescription {
        use BrowseResultMask as Mask;
        let wants = |part: Mask| self.result_mask & part as u32 != 0;
        let target = &reference.target;
        let name = target.browse_name();
        let standard = |number: Option<u32>| NodeId::new(0, number.unwrap_or(0));
        ReferenceDescription {
            reference_type_id: standard(wants(Mask::ReferenceTypeId).then_some(reference.kind)),
            is_forward: wants(Mask::IsForward) && reference.is_forward,
            node_id: target.id().into(),
            display_name: if wants(Mask::DisplayName) {
                name.name.as_ref().into()
            } else {
                Default::default()
            },
            browse_name: if wants(Mask::BrowseName) { name } else { Default::default() },
            node_class: if wants(Mask::NodeClass) {
                target.class()
            } else {
                NodeClass::Unspecified
            },
            type_definition: standard(
                target.type_definition().filter(|_| wants(Mask::TypeDefinition)),
            )
            .into(),
        }
    }

    fn page(&mut self, allowance: &mut Allowance) -> Vec<ReferenceDescription> {
        let context = decode::context();
        let mut page = Vec::new();
        while page.len() < self.page_len
            && (page.is_empty() || allowance.references > 0 && allowance.bytes > 0)
            && self.reach_next(allowance)
            && let Some(reference) = self.rest.next()
        {
            let description = self.describe(&reference);
            allowance.references = allowance.references.saturating_sub(1);
            allowance.bytes = allowance.bytes.saturating_sub(description.byte_len(&context));
            page.push(description);
        }
        page
    }
}

fn respond(
    request: &Request,
    caller: &Caller,
    encoding: ObjectId,
    points: impl ExactSizeIterator<Item = Result<Option<BrowsePoint>, StatusCode>>,
) -> Outcome {
    let bytes = request.reply.max_bytes / 2;
    let mut allowance = Allowance { references: REFERENCES_PER_REQUEST, bytes, added_points: 0 };
    let mut browse = |point: Option<BrowsePoint>| {
        let Some(mut point) = point else { return Ok(BrowseResult::default()) };
        let references = Some(point.page(&mut allowance));
        let mut continuation_point = ByteString::null();
        if point.reach_next(&mut allowance) || point.rest.peek().is_some() {
            let mut state = request.server.lock();
            let session = state.session(caller.session).ok_or(StatusCode::BadSessionClosed)?;
            continuation_point = session.browse_points.add(point, &mut allowance.added_points)?;
        }
        Ok(BrowseResult { status_code: StatusCode::Good, continuation_point, references })
    };
    let failed = |status_code| BrowseResult { status_code, ..BrowseResult::default() };
    let results = points.map(|point| point.and_then(&mut browse).unwrap_or_else(failed));
    request.reply.list(encoding, results).map(Answer::Now)
}

pub fn browse(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: BrowseRequest = request.decode()?;
    if !asked.view.view_id.is_null() {
        return Err(StatusCode::BadViewIdUnknown.into());
    }
    let nodes = operations(asked.nodes_to_browse, limits::NODES_PER_BROWSE)?;
    let page_len = match asked.requested_max_references_per_node as usize {
        0 => limits::REFERENCES_PER_PAGE,
        count => count.min(limits::REFERENCES_PER_PAGE),
    };
    let space = request.server.space();
    let points = nodes.iter().map(|node| BrowsePoint::new(&space, node, page_len).map(Some));
    respond(request, caller, ObjectId::BrowseResponse_Encoding_DefaultBinary, points)
}

pub fn browse_next(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: BrowseNextRequest = request.decode()?;
    let ids = operations(asked.continuation_points, limits::NODES_PER_BROWSE)?;
    // All are taken out first, so that a new point cannot push out one of this request.
    let points: Vec<_> = {
        let mut state = request.server.lock();
        let session = state.session(caller.session).ok_or(StatusCode::BadSessionClosed)?;
        let keep = |point| Some(point).filter(|_| !asked.release_continuation_points);
        ids.iter().map(|id| session.browse_points.take(id).map(keep)).collect()
    };
    respond(
        request,
        caller,
        ObjectId::BrowseNextResponse_Encoding_DefaultBinary,
        points.into_iter(),
    )
}

fn follow(space: &Space, path: &BrowsePath) -> Result<Vec<Node>, StatusCode> {
    let mut nodes = vec![space.find(&path.starting_node)?];
    let steps = path.relative_path.elements.as_deref().unwrap_or_default();
    match steps.len() {
        0 => return Err(StatusCode::BadNothingToDo),
        count if count > MAX_PATH_STEPS => return Err(StatusCode::BadQueryTooComplex),
        _ if steps.iter().any(|step| step.target_name.name.is_empty()) => {
            return Err(StatusCode::BadBrowseNameInvalid);
        }
        _ => {}
    }
    for step in steps {
        let kinds = Kinds::new(&step.reference_type_id, step.include_subtypes);
        let kinds = kinds.map_err(|_| StatusCode::BadNoMatch)?;
        let named = nodes.iter().flat_map(|node| space.references_to(node, &step.target_name));
        let mut targets: Vec<Node> = Vec::new();
        for reference in
            named.filter(|it| it.is_forward != step.is_inverse && kinds.include(it.kind))
        {
            if targets.len() == MAX_PATH_TARGETS {
                return Err(StatusCode::BadTooManyMatches);
            }
            if targets.iter().all(|known| known.id() != reference.target.id()) {
                targets.push(reference.target);
            }
        }
        nodes = targets;
    }
    Some(nodes).filter(|nodes| !nodes.is_empty()).ok_or(StatusCode::BadNoMatch)
}

pub fn translate(request: &mut Request, _: &Caller) -> Outcome {
    let asked: TranslateBrowsePathsToNodeIdsRequest = request.decode()?;
    let paths = operations(asked.browse_paths, limits::NODES_PER_BROWSE)?;
    let space = request.server.space();
    let target = |node: &Node| BrowsePathTarget {
        target_id: node.id().into(),
        remaining_path_index: u32::MAX,
    };
    let results = paths.iter().map(|path| match follow(&space, path) {
        Ok(nodes) => BrowsePathResult {
            status_code: StatusCode::Good,
            targets: Some(nodes.iter().map(target).collect()),
        },
        Err(status_code) => BrowsePathResult { status_code, targets: Some(Vec::new()) },
    });
    let encoding = ObjectId::TranslateBrowsePathsToNodeIdsResponse_Encoding_DefaultBinary;
    request.reply.list(encoding, results).map(Answer::Now)
}

/// Ids are as quick as any alias would be, so they are given back as they are.
pub fn register(request: &mut Request, _: &Caller) -> Outcome {
    let asked: RegisterNodesRequest = request.decode()?;
    let registered_node_ids = Some(operations(asked.nodes_to_register, limits::NODES_PER_READ)?);
    let response_header = request.reply.header();
    Ok(Answer::Now(
        request.reply.message(&RegisterNodesResponse { response_header, registered_node_ids }),
    ))
}

pub fn unregister(request: &mut Request, _: &Caller) -> Outcome {
    let asked: UnregisterNodesRequest = request.decode()?;
    operations(asked.nodes_to_unregister, limits::NODES_PER_READ)?;
    let response_header = request.reply.header();
    Ok(Answer::Now(request.reply.message(&UnregisterNodesResponse { response_header })))
}
