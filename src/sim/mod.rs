//! Strict simulators of the three families. They are written from the protocol facts, and share no address map,
//! profile or frame code with the drivers, so that a mistake on one side shows against the other.

mod commands;
mod faults;
mod fx;
mod hostlink;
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
    /// None for a network protocol.
    fn serial(&self) -> Option<SerialSettings>;
}

struct Core {
    plc: Box<dyn Plc>,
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
}

#[derive(Clone)]
pub struct Simulator(Arc<Mutex<Core>>);

impl Simulator {
    /// `stations` are Host Link unit numbers.
    pub fn new(model: &str, stations: &[u8], seed: u64) -> Result<Self, String> {
        let model = model.to_ascii_lowercase();
        let plc: Box<dyn Plc> = if let Some(line) = hostlink::Line::new(&model, stations) {
            Box::new(line)
        } else if let Some(cpu) = fx::Cpu::new(&model) {
            Box::new(cpu)
        } else {
            Box::new(
                s7::Cpu::new(&model)
                    .ok_or_else(|| format!("there is no simulator for the model {model:?}"))?,
            )
        };
        Ok(Self(Arc::new(Mutex::new(Core {
            plc,
            faults: Faults::default(),
            random: fastrand::Rng::with_seed(seed),
            baud: None,
            latency: Duration::ZERO,
            is_silent: false,
            quirks: Quirks::default(),
            generation: 0,
            requests: 0,
            writes: 0,
        }))))
    }

    /// None for S7.
    pub fn serial(&self) -> Option<SerialSettings> {
        self.0.lock().serial()
    }
}

impl Core {
    fn serial(&self) -> Option<SerialSettings> {
        self.plc.serial().map(|usual| SerialSettings {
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
