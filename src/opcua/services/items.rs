//! The services for monitored items: what a client asks for, put into the engine's terms.

use std::sync::Arc;

use opcua_types::{
    self as ua, AggregateFilterResult, AttributeId, CreateMonitoredItemsRequest, DataChangeFilter,
    DataChangeTrigger, DeadbandType, DeleteMonitoredItemsRequest, ExtensionObject,
    ModifyMonitoredItemsRequest, MonitoredItemCreateRequest, MonitoredItemCreateResult,
    MonitoredItemModifyRequest, MonitoredItemModifyResult, MonitoringParameters, NodeId, ObjectId,
    SetMonitoringModeRequest, SetTriggeringRequest, SetTriggeringResponse, StatusCode,
    TimestampsToReturn,
};

use super::read::{VALUE, read_one, timestamps_for};
use super::{Answer, Caller, Outcome, Request, check_timestamps, operations};
use crate::opcua::events::EventFilter;
use crate::opcua::history::Calculation;
use crate::opcua::space::{Item, NAMESPACE, Node, PlantNode, Space};
use crate::opcua::subscriptions::{
    AggregateFilter, Attribute, ChangeFilter, Filter, Millis, NewItem, Parameters, Revised, Target,
};
use crate::opcua::{limits, value};
use crate::tag::Tag;
use crate::time::Timestamp;

const NOT_ALLOWED: StatusCode = StatusCode::BadFilterNotAllowed;

/// Reads an item's parameters, and keeps what the client is to be told about its filter.
struct Reading<'a> {
    target: &'a Target,
    /// For a tag's value, unless the tag has been removed.
    tag: Option<&'a Tag>,
    report: &'a mut ExtensionObject,
}

impl Reading<'_> {
    fn parameters(
        mut self,
        asked: &MonitoringParameters,
        timestamps: TimestampsToReturn,
    ) -> Result<Parameters, StatusCode> {
        Ok(Parameters {
            handle: asked.client_handle,
            sampling_interval: asked.sampling_interval,
            queue_size: asked.queue_size,
            discards_oldest: asked.discard_oldest,
            timestamps: timestamps_for(self.attribute(), timestamps),
            filter: self.filter(&asked.filter)?,
        })
    }

    fn attribute(&self) -> u32 {
        match self.target {
            Target::Tag(_) => VALUE,
            Target::Polled(attribute) => attribute.id,
            Target::Events(_) => AttributeId::EventNotifier as u32,
        }
    }

    fn filter(&mut self, asked: &ExtensionObject) -> Result<Filter, StatusCode> {
        let is_for_events = matches!(self.target, Target::Events(_));
        match asked.inner_as::<ua::EventFilter>() {
            Some(filter) if is_for_events => {
                let (filter, report) = EventFilter::new(filter);
                *self.report = report.map(ExtensionObject::new).unwrap_or_default();
                filter.map(|filter| Filter::Events(Arc::new(filter)))
            }
            None if asked.is_null() && is_for_events => {
                Err(StatusCode::BadMonitoredItemFilterInvalid)
            }
            None if asked.is_null() => Ok(Filter::Change(ChangeFilter::USUAL)),
            None if self.attribute() == VALUE => match (asked.inner_as(), asked.inner_as()) {
                (Some(change), _) => self.change_filter(change).map(Filter::Change),
                (_, Some(aggregate)) => self.aggregate_filter(aggregate).map(Filter::Aggregate),
                _ => Err(StatusCode::BadMonitoredItemFilterUnsupported),
            },
            _ => Err(NOT_ALLOWED),
        }
    }

    fn change_filter(&self, asked: &DataChangeFilter) -> Result<ChangeFilter, StatusCode> {
        let invalid = StatusCode::BadDeadbandFilterInvalid;
        let amount = asked.deadband_value;
        let number =
            || self.tag.filter(|tag| tag.format.data_type.scalar.is_number()).ok_or(invalid);
        let deadband =
            match DeadbandType::try_from(asked.deadband_type as i32).map_err(|_| invalid)? {
                DeadbandType::None => None,
                // Clients give a whole group one deadband. What is no number passes at each change.
                DeadbandType::Absolute if amount >= 0.0 => Some(amount),
                DeadbandType::Percent if (0.0..=100.0).contains(&amount) => {
                    let details = &number()?.details;
                    let (min, max) = details.min.zip(details.max).ok_or(invalid)?;
                    Some((max.as_f64() - min.as_f64()) * amount / 100.0)
                }
                _ => return Err(invalid),
            };
        // What is polled has a new timestamp each time.
        let trigger = match (asked.trigger, self.target) {
            (DataChangeTrigger::StatusValueTimestamp, Target::Polled(_)) => {
                DataChangeTrigger::StatusValue
            }
            (trigger, _) => trigger,
        };
        Ok(ChangeFilter { trigger, deadband })
    }

    fn aggregate_filter(
        &mut self,
        asked: &ua::AggregateFilter,
    ) -> Result<AggregateFilter, StatusCode> {
        let tag = self.tag.ok_or(NOT_ALLOWED)?;
        let now = Timestamp::now();
        let filter = AggregateFilter {
            calculation: Calculation::new(
                &asked.aggregate_type,
                &asked.aggregate_configuration,
                tag,
            )?,
            origin: value::from_time(&asked.start_time).unwrap_or_default(),
            interval: (asked.processing_interval.ceil() as Millis)
                .clamp(limits::SHORTEST_AGGREGATE_MS, limits::LONGEST_AGGREGATE_MS),
        };
        *self.report = ExtensionObject::new(AggregateFilterResult {
            revised_start_time: value::to_time(filter.first_start(now)),
            revised_processing_interval: filter.interval as f64,
            revised_aggregate_configuration: filter.calculation.configuration(),
        });
        Ok(filter)
    }
}

fn target(
    space: &Space,
    node: &Node,
    item: &MonitoredItemCreateRequest,
    caller: &Caller,
) -> Result<Target, StatusCode> {
    let asked = &item.item_to_monitor;
    // Without a filter, it is the attribute itself that is watched.
    let has_filter = !item.requested_parameters.filter.is_null();
    let present = read_one(space, node, asked, caller.role)?;
    let is_costly = matches!(node, Node::Plant(PlantNode { item: Item::Field(..), .. }));
    let polled = |fastest| {
        Target::Polled(
            Attribute { node: asked.node_id.clone(), id: asked.attribute_id, fastest, is_costly }
                .into(),
        )
    };
    match asked.attribute_id {
        VALUE if present.status == StatusCode::BadNotReadable => Err(present.status),
        VALUE => Ok(node.series().map_or_else(|| polled(node.fastest_sampling()), Target::Tag)),
        id if id == AttributeId::EventNotifier as u32 && has_filter => node
            .notifier()
            .map(|notifier| Target::Events(notifier.into()))
            .ok_or(StatusCode::BadNotReadable),
        _ => Ok(polled(limits::FASTEST_OTHER_POLLING_MS)),
    }
}

pub fn create(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: CreateMonitoredItemsRequest = request.decode()?;
    let id = asked.subscription_id;
    request.server.lock().engine.check_own(caller.session, id)?;
    check_timestamps(asked.timestamps_to_return)?;
    let items = operations(asked.items_to_create, limits::ITEMS_PER_SUBSCRIPTION)?;
    let space = request.server.space();
    let create = |item: MonitoredItemCreateRequest, report: &mut ExtensionObject| {
        let node = space.find(&item.item_to_monitor.node_id)?;
        let target = target(&space, &node, &item, caller)?;
        let tag = node.tag().filter(|_| matches!(target, Target::Tag(_)));
        let reading = Reading { target: &target, tag, report };
        let parameters =
            reading.parameters(&item.requested_parameters, asked.timestamps_to_return)?;
        let range = item.item_to_monitor.index_range;
        let new = NewItem { target, range, mode: item.monitoring_mode, parameters };
        // The lock is taken for each item, so that a large request holds up no other client.
        request
            .server
            .lock()
            .with_engine(|engine, moment| engine.create_item(caller.session, id, new, moment))
    };
    let results = items.into_iter().map(|item| {
        let mut result = MonitoredItemCreateResult::default();
        match create(item, &mut result.filter_result) {
            Ok((id, Revised { sampling_interval, queue_size })) => {
                result.monitored_item_id = id;
                result.revised_sampling_interval = sampling_interval as f64;
                result.revised_queue_size = queue_size as u32;
            }
            Err(status) => result.status_code = status,
        }
        result
    });
    request
        .reply
        .list(ObjectId::CreateMonitoredItemsResponse_Encoding_DefaultBinary, results)
        .map(Answer::Now)
}

fn node_of(space: &Space, target: &Target) -> Option<Node> {
    let Target::Tag(series) = target else { return None };
    let names = space.server.plant.history.series_names();
    let name = names.get(*series)?;
    space.find(&NodeId::new(NAMESPACE, format!("{}.{}", name.device, name.tag))).ok()
}

pub fn modify(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: ModifyMonitoredItemsRequest = request.decode()?;
    let id = asked.subscription_id;
    request.server.lock().engine.check_own(caller.session, id)?;
    check_timestamps(asked.timestamps_to_return)?;
    let items = operations(asked.items_to_modify, limits::ITEMS_PER_SUBSCRIPTION)?;
    let space = request.server.space();
    let modify = |item: &MonitoredItemModifyRequest, report: &mut ExtensionObject| {
        let item_id = item.monitored_item_id;
        let target = request.server.lock().engine.target(id, item_id)?.clone();
        let node = node_of(&space, &target);
        let reading = Reading { target: &target, tag: node.as_ref().and_then(Node::tag), report };
        let parameters =
            reading.parameters(&item.requested_parameters, asked.timestamps_to_return)?;
        let mut state = request.server.lock();
        state.with_engine(|engine, moment| {
            engine.modify_item(caller.session, id, item_id, parameters, moment)
        })
    };
    let results = items.iter().map(|item| {
        let mut result = MonitoredItemModifyResult::default();
        match modify(item, &mut result.filter_result) {
            Ok(Revised { sampling_interval, queue_size }) => {
                result.revised_sampling_interval = sampling_interval as f64;
                result.revised_queue_size = queue_size as u32;
            }
            Err(status) => result.status_code = status,
        }
        result
    });
    request
        .reply
        .list(ObjectId::ModifyMonitoredItemsResponse_Encoding_DefaultBinary, results)
        .map(Answer::Now)
}

pub fn set_mode(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: SetMonitoringModeRequest = request.decode()?;
    let items = operations(asked.monitored_item_ids, limits::ITEMS_PER_SUBSCRIPTION)?;
    let results = request.server.lock().with_engine(|engine, moment| {
        engine.set_mode(
            caller.session,
            asked.subscription_id,
            &items,
            asked.monitoring_mode,
            moment,
        )
    })?;
    request
        .reply
        .list(ObjectId::SetMonitoringModeResponse_Encoding_DefaultBinary, results)
        .map(Answer::Now)
}

pub fn set_triggering(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: SetTriggeringRequest = request.decode()?;
    let [to_add, to_remove] =
        [asked.links_to_add, asked.links_to_remove].map(Option::unwrap_or_default);
    if to_add.is_empty() && to_remove.is_empty() {
        return Err(StatusCode::BadNothingToDo.into());
    }
    let (id, trigger) = (asked.subscription_id, asked.triggering_item_id);
    let [added, removed] = request.server.lock().engine.set_triggering(
        caller.session,
        id,
        trigger,
        &to_add,
        &to_remove,
    )?;
    Ok(Answer::Now(request.reply.message(&SetTriggeringResponse {
        response_header: request.reply.header(),
        add_results: Some(added),
        remove_results: Some(removed),
        ..SetTriggeringResponse::default()
    })))
}

pub fn delete(request: &mut Request, caller: &Caller) -> Outcome {
    let asked: DeleteMonitoredItemsRequest = request.decode()?;
    let items = operations(asked.monitored_item_ids, limits::ITEMS_PER_SUBSCRIPTION)?;
    let results =
        request.server.lock().engine.delete_items(caller.session, asked.subscription_id, &items)?;
    request
        .reply
        .list(ObjectId::DeleteMonitoredItemsResponse_Encoding_DefaultBinary, results)
        .map(Answer::Now)
}
