//! The server side of RFC 2217: Telnet with options that set a serial port.

use crate::relay::frame::Frame;
use crate::transport::{Parity, SerialSettings};

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const BEGIN: u8 = 250;
const FINISH: u8 = 240;
const COM_PORT: u8 = 44;
/// Binary, suppress go-ahead, and the serial port.
const OPTIONS: [u8; 3] = [0, 3, COM_PORT];
/// The server's answer to a command has the command's number plus this.
const ANSWER: u8 = 100;
const MAX_SUBOPTION_BYTES: usize = 64;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Data,
    Command,
    Option(u8),
    Suboption,
    SuboptionCommand,
}

#[derive(Default)]
pub struct Telnet {
    state: State,
    suboption: Vec<u8>,
    /// Agreeing twice would start an endless exchange.
    agreed: Vec<(u8, u8)>,
}

pub fn escape(bytes: &[u8]) -> Vec<u8> {
    bytes
        .iter()
        .flat_map(|&byte| std::iter::repeat_n(byte, if byte == IAC { 2 } else { 1 }))
        .collect()
}

impl Telnet {
    /// Returns the frames for the relay, and the bytes to answer with.
    pub fn take(&mut self, bytes: &[u8], settings: &mut SerialSettings) -> (Vec<Frame>, Vec<u8>) {
        let (mut frames, mut data, mut answer) = (Vec::new(), Vec::new(), Vec::new());
        let flush =
            |data: &mut Vec<u8>| (!data.is_empty()).then(|| Frame::data(0, std::mem::take(data)));
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (State::Data, IAC) => State::Command,
                (State::Data, _) | (State::Command, IAC) => {
                    data.push(byte);
                    State::Data
                }
                (State::Command, WILL..=DONT) => State::Option(byte),
                (State::Command, BEGIN) => {
                    self.suboption.clear();
                    State::Suboption
                }
                (State::Option(verb), _) => {
                    answer.extend(self.negotiate(verb, byte));
                    State::Data
                }
                (State::Suboption, IAC) => State::SuboptionCommand,
                (State::Suboption, _) | (State::SuboptionCommand, IAC) => {
                    self.suboption
                        .extend(Some(byte).filter(|_| self.suboption.len() < MAX_SUBOPTION_BYTES));
                    State::Suboption
                }
                (State::SuboptionCommand, FINISH) => {
                    let before = *settings;
                    answer.extend(self.set_port(settings));
                    if *settings != before {
                        frames.extend(
                            flush(&mut data)
                                .into_iter()
                                .chain([Frame::Settings { serial: *settings }]),
                        );
                    }
                    State::Data
                }
                (State::Command | State::SuboptionCommand, _) => State::Data,
            };
        }
        frames.extend(flush(&mut data));
        (frames, answer)
    }

    fn negotiate(&mut self, verb: u8, option: u8) -> Vec<u8> {
        let (yes, no) = match verb {
            WILL => (DO, DONT),
            DO => (WILL, WONT),
            _ => return Vec::new(),
        };
        if !OPTIONS.contains(&option) {
            return vec![IAC, no, option];
        }
        if self.agreed.contains(&(verb, option)) {
            return Vec::new();
        }
        self.agreed.push((verb, option));
        vec![IAC, yes, option]
    }

    /// A value of 0, or one that cannot be set, is answered with the present one.
    fn set_port(&self, settings: &mut SerialSettings) -> Vec<u8> {
        let [COM_PORT, command @ 0..=12, ref value @ ..] = self.suboption[..] else {
            return Vec::new();
        };
        let parities = [Parity::None, Parity::Odd, Parity::Even];
        let wanted = match (command, value) {
            (1, &[a, b, c, d]) => {
                SerialSettings { baud: u32::from_be_bytes([a, b, c, d]), ..*settings }
            }
            (2, &[data_bits]) => SerialSettings { data_bits, ..*settings },
            (3, &[parity @ 1..=3]) => {
                SerialSettings { parity: parities[usize::from(parity - 1)], ..*settings }
            }
            (4, &[stop_bits]) => SerialSettings { stop_bits, ..*settings },
            _ => *settings,
        };
        if wanted.is_valid() {
            *settings = wanted;
        }
        let value = match command {
            0 => b"plcgate".to_vec(),
            1 => settings.baud.to_be_bytes().to_vec(),
            2 => vec![settings.data_bits],
            3 => vec![
                1 + parities.iter().position(|&parity| parity == settings.parity).unwrap_or(0)
                    as u8,
            ],
            4 => vec![settings.stop_bits],
            // The modem lines are not carried; CTS, DSR and carrier show as on.
            7 => vec![0xB0],
            _ => value.to_vec(),
        };
        [&[IAC, BEGIN, COM_PORT, command + ANSWER][..], &escape(&value), &[IAC, FINISH]].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn data_and_a_baud_change_keep_their_order_however_they_are_split(
            before in prop::collection::vec(prop_oneof![Just(IAC), any::<u8>()], 0..20),
            size in 1usize..9,
        ) {
            let wire = [&escape(&before)[..], &[IAC, BEGIN, COM_PORT, 1, 0, 1, 0xC2, 0, IAC, FINISH], b"x"].concat();
            let (mut telnet, mut settings, mut seen) = (Telnet::default(), SerialSettings::default(), Vec::new());
            for frame in wire.chunks(size).flat_map(|piece| telnet.take(piece, &mut settings).0) {
                match frame {
                    Frame::Data { bytes, .. } => seen.extend(bytes.iter().map(|&byte| u32::from(byte))),
                    Frame::Settings { serial } => seen.push(serial.baud),
                    other => panic!("{other:?}"),
                }
            }
            prop_assert_eq!(seen, before.iter().map(|&byte| byte.into()).chain([115_200, 120]).collect::<Vec<u32>>());
        }
    }
}
