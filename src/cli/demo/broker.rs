//! The demo's own MQTT broker. It mishandles wills when a client id is taken over, so it is for the demo alone.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use rumqttd::{Broker, Config, ConnectionSettings, RouterConfig, ServerSettings};
use tokio::net::{TcpListener, TcpStream};

use crate::supervisor::{Running, Supervisor, endless};

/// Returns where to reach it. It has no stop, and ends with the process.
pub async fn start(
    address: SocketAddr,
    supervisor: &Supervisor,
) -> anyhow::Result<(SocketAddr, Running)> {
    // The broker only logs that it cannot listen, so the port is tried first.
    let trial = TcpListener::bind(address).await.with_context(|| {
        format!("the broker cannot listen on {address} (choose another port with --mqtt)")
    })?;
    let listen = trial.local_addr()?;
    drop(trial);

    let connections = ConnectionSettings {
        connection_timeout_ms: 5000,
        max_payload_size: 1 << 20,
        max_inflight_count: 100,
        auth: None,
        external_auth: None,
        dynamic_filters: true,
    };
    let server = ServerSettings {
        name: "demo".into(),
        listen,
        tls: None,
        next_connection_delay_ms: 1,
        connections,
    };
    let router = RouterConfig {
        max_connections: 100,
        max_outgoing_packet_count: 200,
        max_segment_size: 1 << 20,
        max_segment_count: 4,
        ..RouterConfig::default()
    };
    let config = Config { router, v4: Some([("demo".into(), server)].into()), ..Config::default() };
    let serve = endless(move || std::future::ready(Broker::new(config.clone()).start().is_ok()));
    let part = supervisor.part("the broker").vital().spawn_thread(serve)?;

    let reachable = super::reachable(listen);
    for _ in 0..500 {
        if TcpStream::connect(reachable).await.is_ok() {
            return Ok((reachable, part));
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    bail!("the broker has not started on {listen}")
}
