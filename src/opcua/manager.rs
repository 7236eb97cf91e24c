//! Answers the OPC UA services for our namespace. The library checks no rights here, so every service does.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::nodes::DefaultTypeTree;
use opcua::server::CreateMonitoredItem;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::{
    BrowseNode, BrowsePathItem, ExternalReferenceRequest, HistoryNode, MonitoredItemRef,
    MonitoredItemUpdateRef, NodeManager, ParsedWriteValue, ReadNode, RequestContext, ServerContext,
    WriteNode,
};
use opcua::types::{
    AttributeId, DateTime, MonitoringMode, NodeId, NumericRange, ReadRawModifiedDetails,
    StatusCode, TimestampsToReturn, Variant,
};
use tokio::time::Instant;

use super::login::Logins;
use super::nodes::{self, Item, NAMESPACE, Node};
use super::subscriptions::Watchers;
use super::{NAMESPACE_URI, attributes, browse, history, variant};
use crate::auth::Role;
use crate::plant::{Channel, Plant, WriteError, WriteFailure, WriteRequest};

/// History values in one response, over all of its nodes, and for one node.
const HISTORY_PAGE: (usize, usize) = (200_000, 10_000);

pub struct PlantManager {
    pub plant: Arc<Plant>,
    pub logins: Arc<Logins>,
    pub watchers: Arc<Watchers>,
}

impl PlantManager {
    fn role(&self, context: &RequestContext) -> Result<Role, StatusCode> {
        self.logins.role(context.user_token()).ok_or(StatusCode::BadUserAccessDenied)
    }

    fn find(&self, id: &NodeId) -> Result<Node, StatusCode> {
        Node::find(&self.plant.catalog(), id).ok_or(StatusCode::BadNodeIdUnknown)
    }

    fn start_write(
        &self,
        context: &RequestContext,
        write: &ParsedWriteValue,
        made: Instant,
    ) -> impl Future<Output = StatusCode> + use<> {
        let text = nodes::id_text(&write.node_id).unwrap_or_default();
        let (device, tag) = text.split_once('.').unwrap_or((text, ""));
        let is_plain_value =
            write.index_range == NumericRange::None && write.value.status().is_good();
        let is_tag_or_unknown =
            self.find(&write.node_id).map_or(true, |node| matches!(node.item, Item::Tag(_)));
        let (veto, status) = if !self.role(context).is_ok_and(|role| role >= Role::Operator) {
            (Some(WriteError::new(WriteFailure::Denied, "the user may not write")), None)
        } else if write.attribute_id != AttributeId::Value || !is_tag_or_unknown {
            (
                Some(WriteError::new(WriteFailure::ReadOnly, "only a tag's value can be written")),
                None,
            )
        } else if !is_plain_value {
            let veto = WriteError::new(
                WriteFailure::WrongType,
                "a part of an array, or a status, cannot be written",
            );
            (Some(veto), Some(StatusCode::BadWriteNotSupported))
        } else {
            (None, None)
        };
        let value = variant::to_value(write.value.value.as_ref().unwrap_or(&Variant::Empty));
        let user = Logins::name(context.user_token());
        let outcome = self.plant.write(WriteRequest {
            user,
            via: Channel::OpcUa,
            veto,
            device,
            tag,
            value,
            made,
        });
        async move {
            outcome.await.map_or_else(
                |error| status.unwrap_or(variant::write_status(error.failure)),
                |()| StatusCode::Good,
            )
        }
    }
}

#[async_trait]
impl NodeManager for PlantManager {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace == NAMESPACE
    }

    fn name(&self) -> &str {
        "plcgate"
    }

    fn namespaces_for_user(&self, context: &RequestContext) -> Vec<NamespaceMetadata> {
        // This is the one call that the library makes when a session is activated.
        self.logins.note_session(context);
        vec![NamespaceMetadata {
            namespace_uri: NAMESPACE_URI.into(),
            namespace_index: NAMESPACE,
            ..NamespaceMetadata::default()
        }]
    }

    async fn init(&self, _: &mut DefaultTypeTree, _: ServerContext) {}

    async fn resolve_external_references(
        &self,
        _: &RequestContext,
        requests: &mut [&mut ExternalReferenceRequest],
    ) {
        for request in requests {
            if let Ok(node) = self.find(request.node_id()) {
                request.set(node.metadata());
            }
        }
    }

    async fn read(
        &self,
        context: &RequestContext,
        _: f64,
        timestamps: TimestampsToReturn,
        requests: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        let (role, now) = (self.role(context)?, DateTime::now());
        for request in requests {
            let asked = request.node();
            let result = self
                .find(&asked.node_id)
                .and_then(|node| attributes::read(&node, asked.attribute_id, role))
                .and_then(|mut value| {
                    value.server_timestamp = Some(now);
                    attributes::trim(value, &asked.index_range, timestamps)
                });
            request.set_result(result.unwrap_or_else(variant::status_only));
        }
        Ok(())
    }

    async fn write(
        &self,
        context: &RequestContext,
        requests: &mut [&mut WriteNode],
    ) -> Result<(), StatusCode> {
        let made = Instant::now();
        let outcomes: Vec<_> = requests
            .iter()
            .map(|request| self.start_write(context, request.value(), made))
            .collect();
        for (request, outcome) in requests.iter_mut().zip(outcomes) {
            request.set_status(outcome.await);
        }
        Ok(())
    }

    async fn browse(
        &self,
        context: &RequestContext,
        requests: &mut [BrowseNode],
    ) -> Result<(), StatusCode> {
        self.role(context)?;
        let (catalog, types) = (self.plant.catalog(), context.type_tree().read());
        requests.iter_mut().for_each(|request| browse::browse(&catalog, &*types, request));
        Ok(())
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        requests: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        self.role(context)?;
        let (catalog, types) = (self.plant.catalog(), context.type_tree().read());
        requests.iter_mut().for_each(|request| _ = browse::translate(&catalog, &*types, request));
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        context: &RequestContext,
        details: &ReadRawModifiedDetails,
        requests: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        self.role(context)?;
        let largest_page = (HISTORY_PAGE.0 / requests.len().max(1)).clamp(1, HISTORY_PAGE.1);
        for request in requests {
            let status = match self.find(request.node_id()) {
                Ok(node) => {
                    history::read(
                        &self.plant.history,
                        node,
                        details,
                        request,
                        timestamps,
                        largest_page,
                    )
                    .await
                }
                Err(status) => Err(status),
            };
            request.set_status(status.unwrap_or_else(|status| status));
        }
        Ok(())
    }

    async fn create_monitored_items(
        &self,
        context: &RequestContext,
        items: &mut [&mut CreateMonitoredItem],
    ) -> Result<(), StatusCode> {
        let role = self.role(context)?;
        for item in items {
            let attribute = item.item_to_monitor().attribute_id;
            let created = self.find(&item.item_to_monitor().node_id).and_then(|node| {
                match (attribute, attributes::read(&node, attribute, role)?) {
                    (AttributeId::Value, value) if value.status() == StatusCode::BadNotReadable => {
                        return Err(value.status());
                    }
                    (AttributeId::Value, _) => self.watchers.add(item, &node, context.session_id()),
                    (_, value) => item.set_initial_value(value),
                }
                Ok(())
            });
            item.set_status(created.err().unwrap_or(StatusCode::Good));
        }
        Ok(())
    }

    async fn modify_monitored_items(&self, _: &RequestContext, items: &[&MonitoredItemUpdateRef]) {
        items.iter().for_each(|item| self.watchers.refresh(item.handle()));
    }

    async fn set_monitoring_mode(
        &self,
        _: &RequestContext,
        _: MonitoringMode,
        items: &[&MonitoredItemRef],
    ) {
        items.iter().for_each(|item| self.watchers.refresh(item.handle()));
    }

    async fn delete_monitored_items(&self, _: &RequestContext, items: &[&MonitoredItemRef]) {
        items.iter().for_each(|item| self.watchers.remove(item.handle()));
    }
}
