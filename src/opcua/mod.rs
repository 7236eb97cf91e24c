//! The OPC UA server. Its nodes are computed from the plant's catalog, so it keeps no copy of the tags.

mod attributes;
mod browse;
pub mod certificates;
mod history;
mod login;
mod manager;
mod nodes;
mod subscriptions;
mod variant;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use opcua::crypto::{SecurityPolicy, X509Data};
use opcua::server::node_manager::ServerContext;
use opcua::server::{Limits, Server, ServerBuilder, ServerEndpoint, ServerHandle};
use opcua::types::{BuildInfo, MessageSecurityMode};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::auth::Users;
use crate::config::OpcUaConfig;
use crate::plant::Plant;
use certificates::Certificates;
use login::Logins;
use manager::PlantManager;
use subscriptions::Watchers;

const NAMESPACE_URI: &str = "urn:plcgate:tags";
const MAX_NODES_PER_CALL: usize = 200_000;

pub struct OpcUaServer {
    server: Server,
    handle: ServerHandle,
    listener: TcpListener,
    watchers: Arc<Watchers>,
    certificates: Certificates,
    advertised_port: u16,
}

impl OpcUaServer {
    pub async fn bind(
        config: &OpcUaConfig,
        name: &str,
        certs_dir: &Path,
        plant: Arc<Plant>,
        users: Arc<Users>,
    ) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(config.listen)
            .await
            .with_context(|| format!("OPC UA cannot listen on {}", config.listen))?;
        let (host, advertised_port) = config
            .advertise
            .clone()
            .unwrap_or_else(|| own_address(listener.local_addr().unwrap_or(config.listen)));
        let url = format!("opc.tcp://{}", crate::transport::join_host_port(&host, advertised_port));
        let application_uri =
            format!("urn:plcgate:gateway:{}", name.bytes().map(uri_character).collect::<String>());
        let certificates = Certificates::new(certs_dir);
        let own = (certificates.clone(), application_uri.clone(), host.clone());
        tokio::task::spawn_blocking(move || own.0.ensure_own(&own.1, &own.2)).await??;

        let logins = Arc::new(Logins { users, anonymous: config.anonymous });
        let watchers = Arc::new(Watchers::new(plant.clone()));
        let manager = PlantManager { plant, logins: logins.clone(), watchers: watchers.clone() };
        let mut builder = ServerBuilder::new()
            .application_name(format!("plcgate {name}"))
            .application_uri(application_uri)
            .product_uri("urn:plcgate")
            .build_info(BuildInfo {
                product_name: "plcgate".into(),
                software_version: env!("CARGO_PKG_VERSION").into(),
                ..BuildInfo::default()
            })
            .host(if host.contains(':') { format!("[{host}]") } else { host })
            .port(advertised_port)
            .discovery_urls(vec![url.clone()])
            .pki_dir(certificates.folder())
            .max_session_timeout_ms(600_000)
            .subscription_poll_interval_ms(50)
            .with_authenticator(logins)
            .with_node_manager(move |context: ServerContext| {
                context.type_tree.write().namespaces_mut().add_namespace(NAMESPACE_URI);
                manager
            });
        for (policy, mode) in security_choices(config.allow_insecure) {
            let mut endpoint = ServerEndpoint::new("/", policy, mode, &[]);
            // Otherwise passwords would travel in the clear there.
            endpoint.password_security_policy = (policy == SecurityPolicy::None)
                .then(|| SecurityPolicy::Basic256Sha256.to_string());
            builder = builder.add_endpoint(format!("{policy}-{mode:?}"), endpoint);
        }
        raise_limits(builder.limits_mut());
        let (server, handle) = builder.build().map_err(|error| anyhow!("OPC UA: {error}"))?;
        // The library would start without them, and only log it.
        let has_identity =
            handle.info().server_certificate.is_some() && handle.info().server_pkey.is_some();
        ensure!(
            has_identity,
            "OPC UA cannot read its certificate and key in {}",
            certificates.folder().display()
        );
        ensure!(
            handle.get_namespace_index(NAMESPACE_URI) == Some(nodes::NAMESPACE),
            "OPC UA: the tags did not get namespace 2"
        );

        tracing::info!("opcua: listening on {}, advertised as {url}", listener.local_addr()?);
        if config.allow_insecure {
            tracing::warn!(
                "opcua: allow_insecure is on: clients may connect without encryption or a trusted certificate"
            );
        }
        Ok(Self { server, handle, listener, watchers, certificates, advertised_port })
    }

    pub fn local_address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub async fn run(self, stop: CancellationToken) {
        let Self { server, handle, listener, watchers, certificates, advertised_port } = self;
        let mut serving = tokio::spawn(server.run_with(listener));
        // The library advertises the port that it is bound to, unless that is replaced once it runs.
        while handle.info().port.load(Ordering::Relaxed) == 0 && !serving.is_finished() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        handle.info().port.store(advertised_port, Ordering::Relaxed);
        tokio::select! {
            () = stop.cancelled() => {}
            () = watchers.run(handle.subscriptions()) => {}
            () = certificates.watch_rejected() => {}
        }
        handle.cancel();
        if tokio::time::timeout(Duration::from_secs(1), &mut serving).await.is_err() {
            serving.abort();
            let _ = serving.await;
        }
    }
}

fn own_address(bound: SocketAddr) -> (String, u16) {
    let name =
        X509Data::computer_hostnames().into_iter().next().filter(|_| bound.ip().is_unspecified());
    (name.unwrap_or(bound.ip().to_string()), bound.port())
}

fn uri_character(byte: u8) -> String {
    if byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
        char::from(byte).into()
    } else {
        format!("%{byte:02X}")
    }
}

fn security_choices(
    allow_insecure: bool,
) -> impl Iterator<Item = (SecurityPolicy, MessageSecurityMode)> {
    [
        SecurityPolicy::Basic256Sha256,
        SecurityPolicy::Aes128Sha256RsaOaep,
        SecurityPolicy::Aes256Sha256RsaPss,
    ]
    .into_iter()
    .flat_map(|policy| {
        [(policy, MessageSecurityMode::SignAndEncrypt), (policy, MessageSecurityMode::Sign)]
    })
    .chain(allow_insecure.then_some((SecurityPolicy::None, MessageSecurityMode::None)))
}

/// The library's defaults refuse a Read of 1,001 nodes, and drop a large publish instead of splitting it.
fn raise_limits(limits: &mut Limits) {
    limits.max_array_length = MAX_NODES_PER_CALL;
    limits.max_message_size = 32 << 20;
    limits.max_chunk_count = 0;
    limits.max_sessions = 50;
    limits.max_browse_continuation_points = 1000;
    limits.max_history_continuation_points = 1000;

    let subscriptions = &mut limits.subscriptions;
    subscriptions.max_subscriptions_per_session = 200;
    subscriptions.max_monitored_items_per_sub = MAX_NODES_PER_CALL;
    subscriptions.max_monitored_item_queue_size = 1000;
    subscriptions.max_notifications_per_publish = 5000;
    subscriptions.max_queued_notifications = 200;
    subscriptions.min_sampling_interval_ms = 0.0;
    subscriptions.min_publishing_interval_ms = 50.0;

    let calls = &mut limits.operational;
    calls.max_nodes_per_read = MAX_NODES_PER_CALL;
    calls.max_nodes_per_register_nodes = MAX_NODES_PER_CALL;
    calls.max_monitored_items_per_call = MAX_NODES_PER_CALL;
    calls.max_nodes_per_write = crate::plant::MAX_QUEUED_WRITES;
    calls.max_nodes_per_browse = 10_000;
    calls.max_references_per_browse_node = 10_000;
    calls.max_nodes_per_translate_browse_paths_to_node_ids = 10_000;
    calls.max_nodes_per_history_read_data = 1000;
}
