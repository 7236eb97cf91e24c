//! Starts, replaces and stops the services. One whose settings are unchanged keeps running, with its clients.

use std::net::SocketAddr;
use std::path::PathBuf;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::config::{
    Config, DialInConfig, HttpConfig, MqttConfig, OpcUaConfig, RelayConfig, UplinkConfig,
};
use crate::opcua::OpcUaServer;
use crate::relay::dial_in::DialIn;
use crate::relay::uplink::Uplink;
use crate::state::GatewayState;
use crate::{mqtt, relay, web};

/// Where the services listen, which a config with port 0 leaves open.
#[derive(Clone, Copy, Default)]
pub struct Addresses {
    pub opcua: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
    pub relay: Option<SocketAddr>,
}

/// A service that may be running, with all that it was started from.
struct Slot<S>(Option<(S, CancellationToken, JoinHandle<()>)>);

impl<S> Default for Slot<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: PartialEq> Slot<S> {
    /// Stops the service unless it runs with `wanted`, and returns what is then to be started.
    async fn make_way(&mut self, wanted: Option<S>) -> Option<S> {
        if !self.has_crashed() && self.0.as_ref().map(|(settings, ..)| settings) == wanted.as_ref()
        {
            return None;
        }
        if let Some((_, stop, task)) = self.0.take() {
            stop.cancel();
            let _ = task.await;
        }
        wanted
    }

    fn start<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        settings: S,
        run: impl FnOnce(CancellationToken) -> F,
    ) {
        let stop = CancellationToken::new();
        self.0 = Some((settings, stop.clone(), tokio::spawn(run(stop))));
    }

    fn has_crashed(&self) -> bool {
        self.0.as_ref().is_some_and(|(.., task)| task.is_finished())
    }
}

/// The gateway's name and certificate folder.
type Identity = (String, PathBuf);

#[derive(Default)]
pub struct Services {
    pub addresses: Addresses,
    opcua: Slot<(OpcUaConfig, Identity)>,
    http: Slot<(HttpConfig, Identity)>,
    relay: Slot<(RelayConfig, Identity)>,
    dial_in: Slot<DialInConfig>,
    uplink: Slot<UplinkConfig>,
    /// With the write time-out, from which the ping interval follows.
    mqtt: Slot<(MqttConfig, std::time::Duration)>,
}

impl Services {
    pub async fn apply(&mut self, config: &Config, shared: &GatewayState) -> anyhow::Result<()> {
        let (name, certs_dir, plant) = (&config.name, &config.certs_dir, &shared.plant);
        let identity = || (name.clone(), certs_dir.clone());

        if let Some(settings) =
            self.http.make_way(config.http.clone().map(|http| (http, identity()))).await
        {
            let server = web::Server::bind(&settings.0, name, certs_dir, shared.clone()).await?;
            self.addresses.http = server.local_address().ok();
            self.http.start(settings, |stop| server.run(stop));
        }
        if let Some(settings) =
            self.relay.make_way(config.relay.clone().map(|relay| (relay, identity()))).await
        {
            let server =
                relay::server::Server::bind(&settings.0, name, certs_dir, shared.relay.clone())
                    .await?;
            self.addresses.relay = server.local_address().ok();
            self.relay.start(settings, |stop| server.run(stop));
        }
        if let Some(settings) = self.dial_in.make_way(config.dial_in.clone()).await {
            let dial_in = DialIn::bind(&settings, plant.clone())?;
            self.dial_in.start(settings, |stop| dial_in.run(stop));
        }
        if let Some(settings) = self.uplink.make_way(config.uplink.clone()).await {
            let uplink = Uplink::new(&settings, shared.relay.clone())?;
            self.uplink.start(settings, |stop| uplink.run(stop));
        }
        if let Some(settings) =
            self.mqtt.make_way(config.mqtt.clone().map(|mqtt| (mqtt, config.write_timeout))).await
        {
            plant.history.set_consumer(true);
            let client =
                mqtt::Client::new(&settings.0, settings.1, plant.clone(), shared.mqtt.clone())?;
            self.mqtt.start(settings, |stop| client.run(stop));
        }
        if let Some(settings) =
            self.opcua.make_way(config.opcua.clone().map(|opcua| (opcua, identity()))).await
        {
            let server = OpcUaServer::bind(
                &settings.0,
                name,
                certs_dir,
                plant.clone(),
                shared.users.clone(),
            )
            .await?;
            self.addresses.opcua = server.local_address().ok();
            self.opcua.start(settings, |stop| server.run(stop));
        }
        Ok(())
    }

    pub fn crashed(&self) -> Option<&'static str> {
        let states = [
            ("OPC UA", self.opcua.has_crashed()),
            ("HTTP", self.http.has_crashed()),
            ("the relay", self.relay.has_crashed()),
            ("dial-in", self.dial_in.has_crashed()),
            ("the uplink", self.uplink.has_crashed()),
            ("MQTT", self.mqtt.has_crashed()),
        ];
        states.into_iter().find(|(_, has_crashed)| *has_crashed).map(|(name, _)| name)
    }

    pub async fn stop(&mut self) {
        tokio::join!(
            self.opcua.make_way(None),
            self.http.make_way(None),
            self.relay.make_way(None),
            self.dial_in.make_way(None),
            self.uplink.make_way(None),
            self.mqtt.make_way(None),
        );
    }
}
