//! `plcgate probe`: finds out what is on a port. It sends only echo tests, ENQ and reads.

mod link;

use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::commission::device_config;
use super::{Usage, print};
use crate::config::DeviceConfig;
use crate::driver::{Profile, s7};
use crate::transport::Endpoint;
use link::Link;

/// The most likely first.
const BAUD_RATES: [u32; 8] = [9600, 19_200, 38_400, 115_200, 57_600, 4800, 2400, 1200];
const HOST_LINK_FRAMINGS: [&str; 6] = ["7E2", "8N1", "7E1", "8E1", "8N2", "7O2"];
const S7_SLOTS: [&str; 4] = ["1", "2", "0", "3"];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Family {
    Hostlink,
    Fx,
    S7,
}

#[derive(Args)]
pub struct Options {
    /// /dev/ttyUSB0, COM3, tcp://host:port for a serial server, or tcp://host for an S7
    #[arg(long, value_name = "PORT")]
    connect: String,
    /// Try only this family
    #[arg(long)]
    family: Option<Family>,
    /// Try only these settings, such as "9600 7E2"
    #[arg(long, value_name = "SETTINGS")]
    serial: Option<String>,
    /// Try only this Host Link unit number
    #[arg(long)]
    station: Option<u8>,
    /// How long to wait for each answer
    #[arg(long, default_value = "120ms")]
    timeout: String,
    /// Log every frame with its time
    #[arg(long)]
    trace: bool,
}

#[derive(Clone)]
struct Attempt {
    family: Family,
    /// The serial settings, or an S7's slot.
    setting: String,
    station: u8,
}

impl Options {
    fn attempts(&self, endpoint: &Endpoint) -> Vec<Attempt> {
        // A serial server's settings are not ours to choose.
        let is_serial = matches!(endpoint, Endpoint::Serial(_));
        let settings = |framings: &[&str]| match &self.serial {
            Some(given) => vec![given.clone()],
            None if is_serial => framings
                .iter()
                .flat_map(|framing| BAUD_RATES.map(|baud| format!("{baud} {framing}")))
                .collect(),
            None => vec![format!("9600 {}", framings[0])],
        };
        let attempt = |family, station| move |setting| Attempt { family, setting, station };
        let stations = self.station.map_or(0..=31, |station| station..=station);
        let host_link = stations.flat_map(|station| {
            settings(&HOST_LINK_FRAMINGS)
                .into_iter()
                .map(attempt(Family::Hostlink, station))
                .zip(0..)
        });
        let fx = settings(&["7E1"]).into_iter().map(attempt(Family::Fx, 0)).zip(0..);
        let s7 = S7_SLOTS
            .map(String::from)
            .into_iter()
            .filter(|_| !is_serial)
            .map(attempt(Family::S7, 0))
            .zip(0..);

        let is_s7_port = matches!(endpoint, Endpoint::Tcp(address) if address.ends_with(":102"));
        let mut attempts: Vec<_> = host_link
            .chain(fx)
            .chain(s7)
            .filter(|(attempt, _)| self.family.is_none_or(|family| family == attempt.family))
            .collect();
        // One thing changed from the defaults is likelier than two.
        attempts.sort_by_key(|(attempt, rank)| match attempt.family {
            Family::S7 => u32::from(!is_s7_port) * 2,
            _ if attempt.station > 0 => 10 + 100 * rank,
            _ => 1 + rank,
        });
        attempts.into_iter().map(|(attempt, _)| attempt).collect()
    }

    fn config(&self, attempt: &Attempt, model: &str) -> Result<Arc<DeviceConfig>, Usage> {
        let station = attempt.station.to_string();
        let mut keys = vec![
            ("model", model),
            ("connect", &self.connect),
            ("trace", if self.trace { "true" } else { "false" }),
        ];
        keys.extend(match attempt.family {
            Family::Hostlink => vec![
                ("serial", &*attempt.setting),
                ("station", &station),
                ("timeout", &self.timeout),
            ],
            Family::Fx => vec![("serial", &*attempt.setting), ("timeout", &self.timeout)],
            Family::S7 => vec![("slot", &*attempt.setting)],
        });
        device_config(&keys, &[])
    }

    /// Prints what answers to this attempt, if anything does.
    async fn try_out(
        &self,
        link: &mut Link,
        attempt: &Attempt,
        progress: &str,
    ) -> anyhow::Result<bool> {
        let (model, what) = match attempt.family {
            Family::Hostlink => {
                ("cpm2a", format!("Host Link station {} at {}", attempt.station, attempt.setting))
            }
            Family::Fx => ("fx1s", format!("FX at {}", attempt.setting)),
            Family::S7 => ("s7-300", format!("S7 in rack 0, slot {}", attempt.setting)),
        };
        let (start, end) =
            if std::io::stderr().is_terminal() { ("\r\x1b[K", "") } else { ("", "\n") };
        eprint!("{start}{progress} trying {what}{end}");
        let config = self.config(attempt, model)?;
        // The sweep over all stations would take too long with two tries each.
        let brief = attempt.station > 0 && self.station.is_none();
        let Some(mut visit) = link.visit(&config, brief).await? else { return Ok(false) };
        let (identity, mode) = visit.status().await;
        link.keep(&config, visit);
        eprint!("{start}");
        let mode = mode.map(|mode| format!(", in {mode}")).unwrap_or_default();
        let mut report = format!(
            "# {what}: {}{mode}\n",
            identity.as_deref().unwrap_or("it does not tell its model")
        );
        report += &match &Profile::named_by(identity.as_deref().unwrap_or_default())[..] {
            [] => "model = \"?\"  # see the PLC's label\n".into(),
            [model] => format!("model = \"{model}\"\n"),
            [first, others @ ..] => {
                format!(
                    "model = \"{first}\"  # or {}: these answer alike, so see the PLC's label\n",
                    others.join(", ")
                )
            }
        };
        report += &format!("connect = {:?}\n", self.connect);
        report += &match (attempt.family, &config.endpoint) {
            (Family::S7, _) => format!("slot = {}\n", attempt.setting),
            (_, Endpoint::Serial(_)) => format!("serial = \"{}\"\n", attempt.setting),
            _ => String::new(),
        };
        if attempt.family == Family::Hostlink {
            report += &format!("station = {}\n", attempt.station);
        }
        print(&(report + "\n")).map(|()| true)
    }
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let endpoint = Endpoint::parse(&options.connect, Some(s7::PORT)).map_err(Usage)?;
    let options = Options { connect: endpoint.to_string(), ..options };
    let attempts = options.attempts(&endpoint);
    let mut link = Link::default();
    for (index, attempt) in attempts.iter().enumerate() {
        if !options
            .try_out(&mut link, attempt, &format!("[{}/{}]", index + 1, attempts.len()))
            .await?
        {
            continue;
        }
        let shares_line = |other: &&Attempt| {
            other.family == Family::Hostlink
                && (other.family, &other.setting) == (attempt.family, &attempt.setting)
        };
        for other in attempts[index + 1..].iter().filter(shares_line) {
            options.try_out(&mut link, other, "[more stations]").await?;
        }
        eprint!("{}", if std::io::stderr().is_terminal() { "\r\x1b[K" } else { "" });
        return Ok(());
    }
    bail!(
        "nothing answers on {endpoint}; check the cable and its pin-out, and try a longer --timeout"
    )
}
