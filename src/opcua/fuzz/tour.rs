//! A valid request for every service. A fault ends only its own request.

use std::time::Duration;

use opcua_core::ResponseMessage as Response;
use opcua_types::*;

use super::client::{Client, Stop, ask};

const MINUTE: Duration = Duration::from_secs(60);
const VALUE: u32 = AttributeId::Value as u32;
const TAGS: [&str; 4] = ["plc.speed", "plc.list", "plc.a.text", "plc.a.bit"];
const ALARM: &str = "plc.speed/Alarms/high";

/// Like `ask`, but gives None for a fault, and returns if the connection has ended.
macro_rules! attempt {
    ($($request:tt)*) => {
        past_fault(ask!($($request)*))?
    };
}

fn past_fault<T>(result: Result<T, Stop>) -> Result<Option<T>, Stop> {
    match result {
        Err(Stop::Fault(_) | Stop::Silence) => Ok(None),
        other => other.map(Some),
    }
}

fn list<T>(items: impl IntoIterator<Item = T>) -> Option<Vec<T>> {
    Some(items.into_iter().collect())
}

fn node(name: &str) -> NodeId {
    NodeId::new(2, name.to_string())
}

fn attribute(node_id: NodeId, attribute_id: u32, range: &str) -> ReadValueId {
    let index_range = range.parse().unwrap();
    ReadValueId { node_id, attribute_id, index_range, ..Default::default() }
}

fn seconds_from_now(seconds: i64) -> DateTime {
    (DateTime::now().ticks() + seconds * 10_000_000).into()
}

pub async fn run(client: &mut Client) -> Result<(), Stop> {
    client.greet().await?;
    client.open(MINUTE).await?;
    let url = || UAString::from("opc.tcp://box:4840/path");
    attempt!(client, GetEndpointsRequest { endpoint_url: url(), locale_ids: list(["en".into()]) });
    attempt!(client, FindServersRequest { endpoint_url: url(), server_uris: list([url()]) });
    client.create_session(MINUTE).await?;
    let password = UserNameIdentityToken {
        policy_id: "userpass_rsa_oaep".into(),
        user_name: "operator".into(),
        password: vec![1; 256].into(),
        encryption_algorithm: "http://www.w3.org/2001/04/xmlenc#rsa-oaep".into(),
    };
    past_fault(client.activate(ExtensionObject::new(password)).await)?;
    client.faults.retain(|&status| status != StatusCode::BadIdentityTokenInvalid);
    client.activate(ExtensionObject::new(AnonymousIdentityToken::default())).await?;
    client.open(MINUTE).await?;
    view(client).await?;
    read_and_write(client).await?;
    subscribe(client).await?;
    history(client).await?;
    attempt!(client, CancelRequest { request_handle: 1 });
    attempt!(client, CloseSessionRequest { delete_subscriptions: true });
    Ok(())
}

async fn view(client: &mut Client) -> Result<(), Stop> {
    let nodes = || [ObjectId::Server.into(), node("plc"), node(TAGS[0]), node(ALARM)];
    let browse = |node_id| BrowseDescription {
        node_id,
        browse_direction: BrowseDirection::Both,
        reference_type_id: ReferenceTypeId::References.into(),
        include_subtypes: true,
        node_class_mask: 0,
        result_mask: 63,
    };
    let first = attempt!(
        client,
        BrowseRequest {
            requested_max_references_per_node: 2,
            nodes_to_browse: list(nodes().map(browse)),
        }
    );
    let points = match first {
        Some(Response::Browse(first)) => first.results.unwrap_or_default(),
        _ => Vec::new(),
    };
    let points = points.into_iter().map(|result| result.continuation_point);
    attempt!(client, BrowseNextRequest { continuation_points: list(points) });
    let step = |name| RelativePathElement {
        target_name: QualifiedName::new(2, name),
        include_subtypes: true,
        ..Default::default()
    };
    let path = BrowsePath {
        starting_node: ObjectId::ObjectsFolder.into(),
        relative_path: RelativePath { elements: list(["plc", "a", "text"].map(step)) },
    };
    attempt!(client, TranslateBrowsePathsToNodeIdsRequest { browse_paths: list([path]) });
    attempt!(client, RegisterNodesRequest { nodes_to_register: list(nodes()) });
    attempt!(client, UnregisterNodesRequest { nodes_to_unregister: list(nodes()) });
    Ok(())
}

async fn read_and_write(client: &mut Client) -> Result<(), Stop> {
    let own = [TAGS[0], "plc.speed/EURange", "plc/Diagnostics/State", ALARM];
    attempt!(
        client,
        ReadRequest { nodes_to_read: list(own.map(|it| attribute(node(it), VALUE, ""))) }
    );
    let parts = [
        attribute(node(TAGS[1]), VALUE, "1:2"),
        attribute(node(TAGS[2]), VALUE, "0:3"),
        attribute(VariableId::Server_NamespaceArray.into(), VALUE, "0:1,2:5"),
        attribute(VariableId::Server_ServerStatus.into(), VALUE, ""),
        attribute(DataTypeId::Range.into(), AttributeId::DataTypeDefinition as u32, ""),
    ];
    attempt!(client, ReadRequest { nodes_to_read: list(parts) });
    let write = |name, range: &str, value: Variant| WriteValue {
        node_id: node(name),
        attribute_id: VALUE,
        index_range: range.parse().unwrap(),
        value: DataValue::new_now(value),
    };
    let good = [
        write(TAGS[0], "", 12.0.into()),
        write(TAGS[1], "1:2", vec![1f32, 2.0].into()),
        write(TAGS[2], "", "温度".into()),
        write(TAGS[3], "", true.into()),
    ];
    attempt!(client, WriteRequest { nodes_to_write: list(good) });
    let odd = odd_values().map(|value| write(TAGS[1], "", value));
    attempt!(client, WriteRequest { nodes_to_write: list(odd) });
    Ok(())
}

/// Of the types that no tag has, for the library's decoders.
fn odd_values() -> [Variant; 9] {
    let matrix = Array::new_multi(VariantScalarTypeId::Byte, vec![1u8.into(); 4], vec![2, 2]);
    let inner = Some(Box::new(DiagnosticInfo::default()));
    [
        matrix.unwrap().into(),
        DateTime::now().into(),
        Guid::null().into(),
        ExpandedNodeId::new(node("a")).into(),
        LocalizedText::new("zh", "温").into(),
        ExtensionObject::new(Range { low: 0.0, high: 1.0 }).into(),
        Variant::DataValue(Box::new(DataValue::new_now(1))),
        Variant::Variant(Box::new(ByteString::from(vec![1]).into())),
        DiagnosticInfo { inner_diagnostic_info: inner, ..Default::default() }.into(),
    ]
}

fn event_filter() -> EventFilter {
    use FilterOperator::*;
    let field = |path: &str| SimpleAttributeOperand {
        type_definition_id: ObjectTypeId::BaseEventType.into(),
        browse_path: list(path.split('/').map(QualifiedName::from)),
        attribute_id: VALUE,
        index_range: NumericRange::None,
    };
    let named = |path| ExtensionObject::new(field(path));
    let literal = |value: Variant| ExtensionObject::new(LiteralOperand { value });
    let element = |index| ExtensionObject::new(ElementOperand { index });
    let clauses = [
        (Or, vec![element(1), element(4)]),
        (And, vec![element(2), element(3)]),
        (Like, vec![named("Message"), literal("%[a-z]_[^0]%".into())]),
        (Between, vec![named("Severity"), literal(1u16.into()), literal(1e3.into())]),
        (Or, vec![element(5), element(6)]),
        (InList, vec![named("Time"), literal("1".into()), literal(DateTime::now().into())]),
        (OfType, vec![literal(NodeId::from(ObjectTypeId::BaseEventType).into())]),
    ];
    let clause = |(filter_operator, all)| ContentFilterElement {
        filter_operator,
        filter_operands: Some(all),
    };
    EventFilter {
        select_clauses: list(["EventId", "Message", "ActiveState/Id"].map(field)),
        where_clause: ContentFilter { elements: list(clauses.map(clause)) },
    }
}

fn parameters(filter: ExtensionObject) -> MonitoringParameters {
    MonitoringParameters { filter, queue_size: 2, sampling_interval: 100.0, ..Default::default() }
}

/// Returns the items' ids.
async fn monitor(client: &mut Client, subscription: u32) -> Result<Vec<u32>, Stop> {
    let trigger = DataChangeTrigger::StatusValue;
    let deadband = |deadband_type| {
        ExtensionObject::new(DataChangeFilter { trigger, deadband_type, deadband_value: 1.0 })
    };
    let aggregate = ExtensionObject::new(AggregateFilter {
        start_time: DateTime::now(),
        aggregate_type: ObjectId::AggregateFunction_TimeAverage.into(),
        processing_interval: 200.0,
        ..Default::default()
    });
    let notifier = attribute(ObjectId::Server.into(), AttributeId::EventNotifier as u32, "");
    let clock = attribute(VariableId::Server_ServerStatus_CurrentTime.into(), VALUE, "");
    let batches = [
        vec![
            (attribute(node(TAGS[0]), VALUE, ""), deadband(2)),
            (attribute(node(TAGS[1]), VALUE, "0:1"), deadband(1)),
            (clock, ExtensionObject::null()),
        ],
        vec![(attribute(node(TAGS[0]), VALUE, ""), aggregate)],
        vec![(notifier, ExtensionObject::new(event_filter()))],
    ];
    let mut ids = Vec::new();
    for batch in batches {
        let items = batch.into_iter().map(|(item, filter)| {
            MonitoredItemCreateRequest::new(item, MonitoringMode::Reporting, parameters(filter))
        });
        let made = attempt!(
            client,
            CreateMonitoredItemsRequest {
                subscription_id: subscription,
                items_to_create: list(items),
            }
        );
        if let Some(Response::CreateMonitoredItems(made)) = made {
            for result in made.results.into_iter().flatten() {
                client.faults.extend(Some(result.status_code).filter(|status| status.is_bad()));
                ids.push(result.monitored_item_id);
            }
        }
    }
    Ok(ids)
}

async fn subscribe(client: &mut Client) -> Result<(), Stop> {
    let made = attempt!(
        client,
        CreateSubscriptionRequest {
            requested_publishing_interval: 300.0,
            requested_lifetime_count: 100,
            requested_max_keep_alive_count: 2,
            publishing_enabled: true,
        }
    );
    let Some(Response::CreateSubscription(made)) = made else { return Ok(()) };
    let id = made.subscription_id;
    let items = monitor(client, id).await?;
    let first = items.first().copied().unwrap_or(0);
    attempt!(
        client,
        SetTriggeringRequest {
            subscription_id: id,
            triggering_item_id: first,
            links_to_add: Some(items.clone()),
            links_to_remove: list([first]),
        }
    );
    attempt!(client, PublishRequest {});
    attempt!(client, RepublishRequest { subscription_id: id, retransmit_sequence_number: 1 });
    let modified = MonitoredItemModifyRequest {
        monitored_item_id: first,
        requested_parameters: parameters(ExtensionObject::null()),
    };
    attempt!(
        client,
        ModifyMonitoredItemsRequest { subscription_id: id, items_to_modify: list([modified]) }
    );
    attempt!(
        client,
        SetMonitoringModeRequest {
            subscription_id: id,
            monitoring_mode: MonitoringMode::Sampling,
            monitored_item_ids: list(items.get(1).copied()),
        }
    );
    attempt!(
        client,
        ModifySubscriptionRequest {
            subscription_id: id,
            requested_publishing_interval: 500.0,
            requested_lifetime_count: 100,
            max_notifications_per_publish: 20,
        }
    );
    attempt!(
        client,
        SetPublishingModeRequest { publishing_enabled: true, subscription_ids: list([id]) }
    );
    call(client, id, items.last().copied().unwrap_or(0)).await?;
    attempt!(
        client,
        TransferSubscriptionsRequest { subscription_ids: list([id]), send_initial_values: true }
    );
    for sequence_number in 1..=2 {
        let done = SubscriptionAcknowledgement { subscription_id: id, sequence_number };
        attempt!(client, PublishRequest { subscription_acknowledgements: list([done]) });
    }
    attempt!(
        client,
        DeleteMonitoredItemsRequest { subscription_id: id, monitored_item_ids: list([first]) }
    );
    attempt!(client, DeleteSubscriptionsRequest { subscription_ids: list([id]) });
    Ok(())
}

async fn call(client: &mut Client, subscription: u32, event_item: u32) -> Result<(), Stop> {
    use MethodId::*;
    let event_id = attribute(node(&format!("{ALARM}/EventId")), VALUE, "");
    let event_id = match attempt!(client, ReadRequest { nodes_to_read: list([event_id]) }) {
        Some(Response::Read(read)) => read.results.and_then(|mut all| all.pop()?.value),
        _ => None,
    };
    let comment = vec![event_id.unwrap_or_default(), LocalizedText::new("zh", "好").into()];
    let server = || NodeId::from(ObjectId::Server);
    let calls = [
        (server(), Server_GetMonitoredItems, vec![subscription.into()]),
        (server(), Server_ResendData, vec![subscription.into()]),
        (server(), ConditionType_ConditionRefresh, vec![subscription.into()]),
        (server(), ConditionType_ConditionRefresh2, vec![subscription.into(), event_item.into()]),
        (node(ALARM), ConditionType_AddComment, comment.clone()),
        (node(ALARM), AcknowledgeableConditionType_Acknowledge, comment),
    ];
    let calls = calls.map(|(object_id, method, arguments)| CallMethodRequest {
        object_id,
        method_id: method.into(),
        input_arguments: Some(arguments),
    });
    attempt!(client, CallRequest { methods_to_call: list(calls) });
    Ok(())
}

async fn history(client: &mut Client) -> Result<(), Stop> {
    let start_time = seconds_from_now(-10);
    let end_time = seconds_from_now(10);
    let raw = ExtensionObject::new(ReadRawModifiedDetails {
        start_time,
        end_time,
        num_values_per_node: 2,
        return_bounds: true,
        is_read_modified: false,
    });
    let processed = ExtensionObject::new(ReadProcessedDetails {
        start_time,
        end_time,
        processing_interval: 5000.0,
        aggregate_type: list([ObjectId::AggregateFunction_TimeAverage.into()]),
        ..Default::default()
    });
    let req_times = list([start_time, DateTime::now(), end_time]);
    let at_times = ExtensionObject::new(ReadAtTimeDetails { req_times, use_simple_bounds: true });
    let events =
        ReadEventDetails { start_time, end_time, num_values_per_node: 1, filter: event_filter() };
    let events = ExtensionObject::new(events);
    for (name, details, pages) in
        [(TAGS[1], raw, 2), (TAGS[0], processed, 1), (TAGS[0], at_times, 1), ("plc", events, 2)]
    {
        let mut asked = HistoryReadValueId { node_id: node(name), ..Default::default() };
        for _ in 0..pages {
            let page = attempt!(
                client,
                HistoryReadRequest {
                    history_read_details: details.clone(),
                    nodes_to_read: list([asked.clone()]),
                }
            );
            let Some(Response::HistoryRead(page)) = page else { continue };
            for result in page.results.into_iter().flatten() {
                client.faults.extend(Some(result.status_code).filter(|status| status.is_bad()));
                asked.continuation_point = result.continuation_point;
            }
        }
    }
    Ok(())
}
