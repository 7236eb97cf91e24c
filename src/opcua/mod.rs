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
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use opcua::crypto::{SecurityPolicy, X509Data};
use opcua::server::node_manager::ServerContext;
use opcua::server::{Limits, Server, ServerBuilder, ServerEndpoint, ServerHandle};
use opcua::types::{BuildInfo, MessageSecurityMode};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::auth::Users;
use crate::config::{Config, OpcUaConfig};
use crate::new_files::NewFiles;
use crate::plant::Plant;
use crate::service::{Current, Listener, Service};
use crate::state::GatewayState;
use crate::supervisor::contained;
use certificates::{Certificates, OwnCertificate};
use login::Logins;
use manager::PlantManager;
use subscriptions::Watchers;

const NAMESPACE_URI: &str = "urn:plcgate:tags";
const MAX_NODES_PER_CALL: usize = 200_000;
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub struct OpcUaServer {
    config: OpcUaConfig,
    listener: Listener,
    gateway_name: String,
    application_uri: String,
    host: String,
    advertised_port: u16,
    certificates: Certificates,
    own: OwnCertificate,
    plant: Arc<Plant>,
    users: Arc<Users>,
}

impl Service for OpcUaServer {
    const NAME: &str = "OPC UA";

    /// The library fixes its endpoints and certificate when it starts.
    /// Only a restart ends the subscriptions of anonymous clients that are no longer let in.
    fn can_become(&self, next: &Self) -> bool {
        self.listener == next.listener
            && self.application_uri == next.application_uri
            && self.url() == next.url()
            && self.config.allow_insecure == next.config.allow_insecure
            && self.own.path == next.own.path
            && self.own.files == next.own.files
            && (self.config.anonymous.is_none() || next.config.anonymous.is_some())
    }

    fn on_commit(&self, previous: Option<&Self>) {
        if previous.is_some() {
            return;
        }
        let Self { host, application_uri, own, .. } = self;
        let path = own.path.display();
        if own.is_new {
            tracing::info!("opcua: made the server certificate {path}");
        }
        let is_named = own.certificate.is_hostname_valid(host).is_ok()
            && own.certificate.is_application_uri_valid(application_uri).is_ok();
        if !is_named {
            tracing::warn!(
                "opcua: the certificate does not name {host} and {application_uri}, so strict \
                 clients will refuse it; to get a new one, delete {path} and reload"
            );
        }
        tracing::info!(
            "opcua: listening on {}, advertised as {}",
            self.listener.address,
            self.url()
        );
        if self.config.allow_insecure {
            tracing::warn!(
                "opcua: allow_insecure is on: clients may connect without encryption or a trusted certificate"
            );
        }
    }

    async fn run(current: Current<Self>, stop: CancellationToken) -> anyhow::Result<()> {
        let this = current.borrow().clone();
        let anonymous = Box::new(move || current.borrow().config.anonymous);
        let logins = Arc::new(Logins::new(this.users.clone(), anonymous));
        let watchers = Arc::new(Watchers::new(this.plant.clone(), logins.clone()));
        let manager =
            PlantManager { plant: this.plant.clone(), logins, watchers: watchers.clone() };
        let prepared = this.clone();
        let (server, handle) =
            tokio::task::spawn_blocking(move || prepared.build(manager)).await??;

        let serving = server.run_with(this.listener.open()?);
        let serving = contained("the OPC UA server's task", async {
            if let Err(error) = serving.await {
                tracing::error!("opcua: {error}");
            }
        });
        let mut serving = AbortOnDropHandle::new(tokio::spawn(serving));
        // The library advertises the port that it is bound to, unless that is replaced once it runs.
        while handle.info().port.load(Ordering::Relaxed) == 0 && !serving.is_finished() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        handle.info().port.store(this.advertised_port, Ordering::Relaxed);
        tokio::select! {
            _ = &mut serving => bail!("its server task has ended"),
            () = stop.cancelled() => {}
            () = watchers.run(handle.subscriptions()) => {}
            () = this.certificates.watch_rejected() => {}
        }
        handle.cancel();
        if tokio::time::timeout(CLOSING_TIME, &mut serving).await.is_err() {
            serving.abort();
            let _ = serving.await;
        }
        Ok(())
    }
}

impl OpcUaServer {
    pub fn prepare(
        settings: &OpcUaConfig,
        listener: Listener,
        config: &Config,
        state: &GatewayState,
        new_files: &mut NewFiles,
    ) -> anyhow::Result<Self> {
        let (host, advertised_port) =
            settings.advertise.clone().unwrap_or_else(|| own_address(listener.address));
        let name: String = config.name.bytes().map(uri_character).collect();
        let application_uri = format!("urn:plcgate:gateway:{name}");
        let certificates = Certificates::new(&config.certs_dir);
        Ok(Self {
            own: certificates.load_own(&application_uri, &host, new_files)?,
            config: settings.clone(),
            listener,
            gateway_name: config.name.clone(),
            application_uri,
            host,
            advertised_port,
            certificates,
            plant: state.plant.clone(),
            users: state.users.clone(),
        })
    }

    fn url(&self) -> String {
        format!("opc.tcp://{}", crate::transport::join_host_port(&self.host, self.advertised_port))
    }

    fn build(&self, manager: PlantManager) -> anyhow::Result<(Server, ServerHandle)> {
        let Self { config, host, certificates, .. } = self;
        let mut builder = ServerBuilder::new()
            .application_name(format!("plcgate {}", self.gateway_name))
            .application_uri(&self.application_uri)
            .product_uri("urn:plcgate")
            .build_info(BuildInfo {
                product_name: "plcgate".into(),
                software_version: env!("CARGO_PKG_VERSION").into(),
                ..BuildInfo::default()
            })
            .host(if host.contains(':') { format!("[{host}]") } else { host.clone() })
            .port(self.advertised_port)
            .discovery_urls(vec![self.url()])
            .pki_dir(certificates.folder())
            .max_session_timeout_ms(600_000)
            .subscription_poll_interval_ms(50)
            .with_authenticator(manager.logins.clone())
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
        Ok((server, handle))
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
