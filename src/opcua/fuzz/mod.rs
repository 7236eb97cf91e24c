//! The fuzzer's way into the server: a valid conversation with every service, which the input edits.
//! Messages are signed after their edits, or the code behind the signature would never be reached.

pub(super) mod client;
pub(super) mod gateway;
mod tour;

use opcua_types::MessageSecurityMode::{Sign, SignAndEncrypt};
use opcua_types::StatusCode;

use super::channel::POLICIES;
use client::{Client, Stop};
use gateway::Gateway;

/// As many as the conversation has.
const MESSAGES: usize = 43;
const LOGIN_MESSAGES: usize = 8;
const EDIT_BYTES: usize = 5;
/// So that a message still fits into one chunk.
const MAX_EDITS: usize = 100;
const SHORT_NUMBERS: [i32; 8] = [0, 1, -1, -2, i32::MAX, i32::MIN, 1000, 65_536];
const INTEGERS: [i64; 5] = [0, 1, i64::MAX, i64::MIN, i64::MAX - 1];
const FLOATS: [f64; 8] =
    [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, 1e-300, -1.0, 0.4, 1.8e19];

/// Five bytes each: which message, where in it (two bytes), what to do, and a value.
#[derive(Default)]
pub struct Edits {
    edits: Vec<[u8; EDIT_BYTES]>,
    message: usize,
}

impl Edits {
    fn change_body(&self, body: &mut Vec<u8>) {
        self.apply(body, false);
    }

    /// This also moves on to the next message.
    fn change_frame(&mut self, frame: &mut Vec<u8>) {
        let size_before = frame.len();
        self.apply(frame, true);
        let size = frame.len();
        if let Some(stated) = frame.get_mut(4..8).filter(|_| size != size_before) {
            stated.copy_from_slice(&(size as u32).to_le_bytes());
        }
        self.message += 1;
    }

    fn apply(&self, bytes: &mut Vec<u8>, is_frame: bool) {
        for &[message, low, high, action, value] in &self.edits {
            let is_meant = usize::from(message) % MESSAGES == self.message;
            if is_meant && (action >= 224) == is_frame && !bytes.is_empty() {
                let at = usize::from(u16::from_le_bytes([low, high])) % bytes.len();
                edit(bytes, at, action, value);
            }
        }
    }
}

fn edit(bytes: &mut Vec<u8>, at: usize, action: u8, value: u8) {
    let mut overwrite = |new: &[u8]| bytes[at..].iter_mut().zip(new).for_each(|(a, b)| *a = *b);
    let choice = usize::from(value);
    match action % 16 {
        0..=3 => overwrite(&[value]),
        4..=7 => overwrite(&[value % 28]),
        8..=9 => overwrite(&SHORT_NUMBERS[choice % SHORT_NUMBERS.len()].to_le_bytes()),
        10 => overwrite(&INTEGERS[choice % INTEGERS.len()].to_le_bytes()),
        11 => overwrite(&FLOATS[choice % FLOATS.len()].to_le_bytes()),
        12 => bytes[at] ^= 1 << (value % 8),
        13 => bytes.insert(at, value),
        14 => _ = bytes.remove(at),
        _ => bytes.truncate(at),
    }
}

/// The first byte picks the security, and the others are edits. Returns whether the client got past the login.
pub fn opcua(input: &[u8]) -> bool {
    converse(input).messages > LOGIN_MESSAGES
}

#[cfg_attr(not(test), expect(dead_code))]
struct Outcome {
    end: Result<(), Stop>,
    faults: Vec<StatusCode>,
    messages: usize,
}

fn converse(input: &[u8]) -> Outcome {
    let (&security, edits) = input.split_first().unwrap_or((&0, &[]));
    let edits = edits.as_chunks().0.iter().take(MAX_EDITS).copied().collect();
    let mut outcome = None;
    let talk = async |client: &mut Client| {
        if let Some(choice) = security.checked_sub(224).map(usize::from) {
            client.secure(POLICIES[choice % 3], [Sign, SignAndEncrypt][choice % 2]);
        }
        client.edits = Edits { edits, message: 0 };
        let end = tour::run(client).await;
        let faults = std::mem::take(&mut client.faults);
        outcome = Some(Outcome { end, faults, messages: client.edits.message });
    };
    crate::fuzz::on_virtual_clock(Gateway::run(async |gateway| {
        Client::connect(gateway, talk).await
    }));
    outcome.unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_edits_every_request_succeeds() {
        for security in [0, 224, 225, 226, 227, 228, 229] {
            let Outcome { end, faults, messages } = converse(&[security]);
            assert_eq!((end, &faults[..], messages), (Ok(()), &[][..], MESSAGES), "{security}");
        }
    }

    /// `OPCUA_SEEDS=1000..9000` makes a longer run.
    #[test]
    fn edits_in_every_service_break_nothing() {
        let seeds = std::env::var("OPCUA_SEEDS").unwrap_or("0..50".into());
        let (first, end) = seeds.split_once("..").unwrap();
        for seed in first.parse().unwrap()..end.parse().unwrap() {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = vec![random.u8(..)];
            // An edit before the login, or in a frame, mostly ends the conversation.
            let is_early = random.u8(..4) == 0;
            for _ in 0..random.usize(1..if is_early { 3 } else { 40 }) {
                let message = if is_early { random.u8(..9) } else { random.u8(8..MESSAGES as u8) };
                let action = if is_early { random.u8(192..) } else { random.u8(..224) };
                input.extend([message, random.u8(..), random.u8(..), action, random.u8(..)]);
            }
            assert!(std::panic::catch_unwind(|| opcua(&input)).is_ok(), "seed {seed}");
        }
    }
}
