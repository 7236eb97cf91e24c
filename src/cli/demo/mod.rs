//! `plcgate demo`: a simulated plant, a broker and the gateway, in one process.

mod broker;
mod process;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, anyhow};
use clap::Args;
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;

use super::{print, run};
use crate::config::Config;
use crate::gateway::{Duty, Gateway};
use crate::sim::Simulator;
use crate::supervisor::{Running, Supervisor, endless};

const CONFIG: &str = include_str!("plant.toml");

#[derive(Args)]
pub struct Options {
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:4840")]
    opcua: SocketAddr,
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:1883")]
    mqtt: SocketAddr,
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8080")]
    http: SocketAddr,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let run::Process { supervisor, hangups, .. } = &run::Process::start()?;
    let listener = TcpListener::bind(options.mqtt).await.with_context(|| {
        format!("the broker cannot listen on {} (choose another port with --mqtt)", options.mqtt)
    })?;
    let broker = reachable(listener.local_addr()?);
    let mut parts = vec![spawn_vital(supervisor, "the broker", broker::serve(listener))];
    let password = crate::auth::random_token()[..12].to_string();
    let hash = crate::auth::hash_password(&password).map_err(|problem| anyhow!(problem))?;
    let mut text = [
        ("{opcua}", options.opcua.to_string()),
        ("{http}", options.http.to_string()),
        ("{mqtt}", broker.to_string()),
        ("{hash}", hash),
    ]
    .iter()
    .fold(CONFIG.to_string(), |text, (blank, value)| text.replace(blank, value));

    let mut start_plc = async |name: &str, model: &str, timing: &str| {
        let simulator = Simulator::new(model, &[], 0)
            .and_then(|simulator| simulator.command(timing).map(|_| simulator))
            .map_err(|problem| anyhow!(problem))?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        text = text.replace(&format!("{{{name}}}"), &listener.local_addr()?.to_string());
        let listening = simulator.clone().listen(listener);
        parts.push(spawn_vital(supervisor, &format!("the simulated {name}"), listening));
        anyhow::Ok(simulator)
    };
    let oven = start_plc("oven", "cpm2a", "baud 9600").await?;
    let packer = start_plc("packer", "fx2n", "baud 9600").await?;
    let reactor = start_plc("reactor", "s7-1500", "latency 3").await?;
    let meter = start_plc("meter", "modbus", "latency 3").await?;
    let programs = process::start(oven, packer, reactor, meter);
    parts.push(spawn_vital(supervisor, "the simulated process", programs));

    let folder = tempfile::Builder::new().prefix("plcgate-demo-").tempdir()?;
    let path = folder.path().join("plcgate.toml");
    crate::text_file::write_atomically(&path, text.as_bytes(), true)?;
    let gateway = Gateway::start(Config::load(&path)?, Duty::Everything, supervisor).await;
    let gateway = gateway
        .map_err(|error| anyhow!("{error:#}; choose other ports with --opcua and --http"))?;
    let addresses = gateway.addresses();
    let [http, opcua, relay] = [addresses.http, addresses.opcua, addresses.relay]
        .map(|address| address.map(|address| reachable(address).to_string()).unwrap_or_default());
    let (host, port) = (broker.ip(), broker.port());
    print(&format!(
        "
The demo plant is running: an oven (Omron CPM2A), a packer (Mitsubishi FX2N), a reactor (Siemens S7-1500)
and an energy meter (Modbus TCP).

  Console   http://{http}/
  OPC UA    opc.tcp://{opcua}  (no security, anonymous)
  MQTT      mqtt://{broker}  (MQTT 3.1.1)
  Login     engineer / {password}  (to change devices and tags, and for the relay)

Things to try:
  curl http://{http}/api/v1/tags/oven/temperature
  curl -X PUT -d 95 http://{http}/api/v1/tags/oven/setpoint    # the oven follows, and alarms above 90 °C
  mosquitto_sub -h {host} -p {port} -v -t 'plcgate/demo/tags/oven/#'
  mosquitto_pub -h {host} -p {port} -t plcgate/demo/set/packer/run -m false
  In an OPC UA client, watch ns=2;s=reactor.level and write ns=2;s=reactor.level_setpoint
  PLCGATE_PASSWORD={password} plcgate relay connect {relay} 1001 --user engineer --accept-new --listen 127.0.0.1:7777

Ctrl-C stops it. Its config is {}; nothing is kept.

",
        path.display()
    ))?;
    gateway.run(hangups).await
}

fn spawn_vital(
    supervisor: &Supervisor,
    name: &str,
    work: impl Future<Output: Send> + Send + 'static,
) -> Running {
    let mut work = Some(work);
    supervisor.part(name).vital().spawn(endless(move || OptionFuture::from(work.take())))
}

fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}
