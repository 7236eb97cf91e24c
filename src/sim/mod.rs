//! Strict simulators of the PLCs. They are written from the protocol facts, and share no address map,
//! profile or frame code with the drivers, so that a mistake on one side shows against the other.

mod commands;
mod computer_link;
mod faults;
mod fins_ethernet;
mod fx;
mod hostlink;
mod mc;
mod modbus;
mod s7;
mod serve;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::transport::SerialSettings;
use faults::{Faults, Quirks};

pub use commands::HELP;

/// What a simulated PLC does about one request.
#[derive(Default)]
struct Response {
    reply: Vec<u8>,
    /// A slow station, whose reply others on the line may overtake.
    delay: Duration,
    hang_up: bool,
    changed_memory: bool,
    new_baud: Option<u32>,
}

impl Response {
    fn with(reply: impl Into<Vec<u8>>) -> Self {
        Self { reply: reply.into(), ..Self::default() }
    }
}

/// What a PLC keeps for each TCP connection.
#[derive(Default)]
struct Peer {
    is_connected: bool,
    pdu: usize,
    jobs_waiting: usize,
    /// The FINS node that the handshake has given it.
    node: Option<u8>,
}

/// Memory from an address on.
struct Cell<'a> {
    bytes: &'a mut [u8],
    width: usize,
    low_byte_first: bool,
    /// For a bit: its mask in the first byte.
    mask: Option<u8>,
}

trait Plc: Send {
    /// The length of the first whole request in `input`.
    fn request_len(&self, input: &[u8]) -> Option<usize>;
    fn respond(&mut self, request: &[u8], peer: &mut Peer) -> Response;
    fn cell(&mut self, address: &str) -> Option<Cell<'_>>;
    /// The family's own commands.
    fn command(&mut self, words: &[&str]) -> Option<String>;
    fn restart(&mut self);
    /// A frame that nobody asked for.
    fn unasked_frame(&self) -> Vec<u8>;
    fn medium(&self) -> Medium;
}

#[derive(Clone, Copy, PartialEq)]
enum Medium {
    /// With the usual settings, as in `9600 7E2`.
    Serial(&'static str),
    /// TCP protects the data, so only these bytes of a reply's framing can be wrong.
    Stream(&'static [usize]),
    /// They can be lost, doubled, cut and overtaken, but their checksum drops a damaged one.
    Datagrams,
}

/// Takes the model and the stations. None for a model that does not speak the protocol.
type Constructor = fn(&str, &[u8]) -> Option<Box<dyn Plc>>;

fn boxed(plc: Option<impl Plc + 'static>) -> Option<Box<dyn Plc>> {
    Some(Box::new(plc?))
}

/// Unless a protocol is named, a model gets the first that it speaks.
const SIMULATORS: &[(&str, Constructor)] = &[
    ("c-mode", |model, stations| boxed(hostlink::Line::new(model, stations))),
    ("fins", |model, stations| boxed(hostlink::Line::new(model, stations))),
    ("programming-port", |model, _| boxed(fx::Cpu::new(model))),
    ("s7", |model, _| boxed(s7::Cpu::new(model))),
    ("modbus-tcp", |model, units| boxed(modbus::Bus::new(model, units, modbus::Framing::Tcp))),
    ("modbus-rtu", |model, units| boxed(modbus::Bus::new(model, units, modbus::Framing::Rtu))),
    ("modbus-ascii", |model, units| boxed(modbus::Bus::new(model, units, modbus::Framing::Ascii))),
    ("fins-tcp", |model, _| boxed(fins_ethernet::EthernetUnit::new(model, false))),
    ("fins-udp", |model, _| boxed(fins_ethernet::EthernetUnit::new(model, true))),
    ("mc-1e", |model, _| boxed(mc::Fx3Port::new(model))),
    ("mc-3e", |model, _| boxed(mc::Cpu::new(model))),
    ("computer-link", |model, stations| boxed(computer_link::Bus::new(model, stations))),
];

/// Which of a model's protocols is simulated.
#[derive(Clone, Copy)]
pub enum Choice<'a> {
    First,
    FirstSerial,
    Named(&'a str),
}

struct Core {
    plc: Box<dyn Plc>,
    usual_serial: Option<SerialSettings>,
    faults: Faults,
    random: fastrand::Rng,
    /// The rate to pace the line at, and the one that a restart returns to.
    baud: Option<(u32, u32)>,
    latency: Duration,
    is_silent: bool,
    quirks: Quirks,
    /// Raised to freeze the connections that are open.
    generation: u64,
    requests: u64,
    writes: u64,
    /// The random faults that have happened.
    fault_count: u64,
}

#[derive(Clone)]
pub struct Simulator(Arc<Mutex<Core>>);

impl Simulator {
    /// `stations` are the numbers of those that share the line.
    #[cfg(any(test, feature = "demo"))]
    pub fn new(model: &str, stations: &[u8], seed: u64) -> Result<Self, String> {
        Self::speaking(model, Choice::First, stations, seed)
    }

    pub fn speaking(
        model: &str,
        choice: Choice<'_>,
        stations: &[u8],
        seed: u64,
    ) -> Result<Self, String> {
        let model = model.to_ascii_lowercase();
        let mut all: Vec<_> = SIMULATORS
            .iter()
            .filter_map(|(name, new)| Some((*name, new(&model, stations)?)))
            .collect();
        if all.is_empty() {
            return Err(format!(
                "there is no simulator for the model {model:?}, or not with these stations"
            ));
        }
        let place = match choice {
            Choice::First => 0,
            Choice::FirstSerial => all
                .iter()
                .position(|(_, plc)| matches!(plc.medium(), Medium::Serial(_)))
                .unwrap_or(0),
            Choice::Named(wanted) => all
                .iter()
                .position(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .ok_or_else(|| {
                    let names: Vec<_> = all.iter().map(|(name, _)| *name).collect();
                    format!("the simulated {model} speaks only {}", names.join(", "))
                })?,
        };
        let (_, plc) = all.swap_remove(place);
        let usual_serial = match plc.medium() {
            Medium::Serial(settings) => Some(settings.parse()?),
            _ => None,
        };
        Ok(Self(Arc::new(Mutex::new(Core {
            plc,
            usual_serial,
            faults: Faults::default(),
            random: fastrand::Rng::with_seed(seed),
            baud: None,
            latency: Duration::ZERO,
            is_silent: false,
            quirks: Quirks::default(),
            generation: 0,
            requests: 0,
            writes: 0,
            fault_count: 0,
        }))))
    }

    pub fn takes_datagrams(&self) -> bool {
        self.0.lock().plc.medium() == Medium::Datagrams
    }

    /// None for a network protocol.
    #[cfg(unix)]
    pub fn serial(&self) -> Option<SerialSettings> {
        self.0.lock().serial()
    }
}

impl Core {
    fn serial(&self) -> Option<SerialSettings> {
        self.usual_serial.map(|usual| SerialSettings {
            baud: self.baud.map_or(usual.baud, |(now, _)| now),
            ..usual
        })
    }

    fn restart(&mut self) {
        self.plc.restart();
        self.baud = self.baud.map(|(_, first)| (first, first));
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

/// Upper-case hex, or decimal, and nothing else.
fn number(text: &str, radix: u32) -> Option<usize> {
    let is_strict = text.chars().all(|c| c.is_digit(radix) && !c.is_ascii_lowercase());
    u32::from_str_radix(text, radix).ok().filter(|_| is_strict).map(|number| number as usize)
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len())
        .step_by(2)
        .map(|at| number(text.get(at..at + 2)?, 16).map(|byte| byte as u8))
        .collect()
}

/// Splits `DM100.05` into letters, number and bit.
fn split_address(address: &str, radix: u32) -> Option<(&str, usize, Option<usize>)> {
    let (letters, rest) = address.split_at(address.find(|c: char| c.is_ascii_digit())?);
    match rest.split_once('.') {
        Some((word, bit)) => Some((letters, number(word, radix)?, Some(number(bit, 10)?))),
        None => Some((letters, number(rest, radix)?, None)),
    }
}

#[cfg(test)]
mod tests;
