//! `plcgate relay …`

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};

use super::{ConfigFile, Usage, print, run, table};
use crate::gateway::Duty;
use crate::relay::client::{Granted, LocalPort, Login, plain};
use crate::tls::Fingerprint;
use crate::transport::{join_host_port, split_host_port};

#[derive(Subcommand)]
pub enum Command {
    /// Run the relay alone, without polling tags or serving OPC UA
    Serve(ConfigFile),
    /// Take a device's line, and offer it here as a port for the programming software
    Connect(Connect),
    /// Show the devices of a relay, and who holds them
    List(Relay),
    /// End somebody's transfer
    End {
        #[command(flatten)]
        relay: Relay,
        /// The device's relay id
        id: String,
    },
}

#[derive(Args)]
pub struct Relay {
    #[arg(value_name = "HOST:PORT")]
    address: String,
    /// An engineer; the password comes from PLCGATE_PASSWORD or a prompt
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// The SHA-256 of the relay's certificate, which it logs at start
    #[arg(long, value_name = "HEX", conflicts_with = "ca")]
    fingerprint: Option<Fingerprint>,
    /// Check the relay's certificate against this CA
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Trust a relay that is new here without asking
    #[arg(long)]
    accept_new: bool,
}

#[derive(Args)]
#[command(group = ArgGroup::new("port").required(true))]
pub struct Connect {
    #[command(flatten)]
    relay: Relay,
    /// The device's relay id
    id: String,
    /// Make a pseudo-terminal, and this link to it
    #[arg(long, group = "port", value_name = "PATH")]
    pty: Option<PathBuf>,
    /// Use this serial port: one end of a com0com or VSPD pair
    #[arg(long, group = "port", value_name = "PORT")]
    serial: Option<String>,
    /// Listen on a TCP port
    #[arg(long, group = "port", value_name = "HOST:PORT")]
    listen: Option<SocketAddr>,
    /// Speak RFC 2217 on the TCP port, which carries changes of baud rate and framing
    #[arg(long, conflicts_with_all = ["pty", "serial", "classic"])]
    rfc2217: bool,
    /// Speak the clear-text classic protocol, which has no login
    #[arg(long)]
    classic: bool,
}

impl Relay {
    fn address(&self, usual_port: u16) -> Result<String, Usage> {
        split_host_port(&self.address, Some(usual_port))
            .map(|(host, port)| join_host_port(&host, port))
            .map_err(Usage)
    }

    fn login(self) -> Result<Login, Usage> {
        let address = self.address(7700)?;
        let user = self.user.ok_or(Usage("give an engineer's name with --user".into()))?;
        Ok(Login {
            address,
            user,
            fingerprint: self.fingerprint,
            ca_file: self.ca,
            accept_new: self.accept_new,
        })
    }
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(file) => run::run(&file, Duty::RelayOnly).await,
            Self::Connect(options) => options.run().await,
            Self::End { relay, id } => print(&(relay.login()?.end(&id).await? + "\n")),
            Self::List(relay) => {
                let mut rows = vec![
                    ["ID", "DEVICE", "MODEL", "SITE", "STATE", "HELD BY"]
                        .map(String::from)
                        .to_vec(),
                ];
                for offer in relay.login()?.list().await? {
                    let holder = offer
                        .holder
                        .map(|holder| format!("{} since {}", holder.user, holder.since))
                        .unwrap_or_default();
                    let state = if offer.online { "online" } else { "offline" }.into();
                    let cells = [
                        offer.id,
                        offer.device,
                        offer.model,
                        offer.site.unwrap_or_default(),
                        state,
                        holder,
                    ];
                    rows.push(
                        cells
                            .map(|cell| if cell.is_empty() { "-".into() } else { plain(&cell) })
                            .to_vec(),
                    );
                }
                print(&table(&rows, ""))
            }
        }
    }
}

impl Connect {
    async fn run(self) -> anyhow::Result<()> {
        let tcp = self.listen.map(|address| LocalPort::Tcp { address, rfc2217: self.rfc2217 });
        let port = self.pty.map(LocalPort::Pty).or(self.serial.map(LocalPort::Serial)).or(tcp);
        let port = port.ok_or(Usage("give --pty, --serial or --listen".into()))?;
        let granted = match self.classic {
            true => Granted::classic(&self.relay.address(7701)?, &self.id).await?,
            false => self.relay.login()?.connect(&self.id).await?,
        };
        granted.carry(port, run::stop_signal()?).await
    }
}
