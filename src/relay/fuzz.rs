//! The fuzzer's way into the relay's framings.

use super::classic::{self, Parsed};
use super::client::rfc2217::{self, Step, Telnet};
use super::dial_in::hello::{self, Hello, Name};
use super::frame::Frame;

pub fn relay(input: &[u8]) -> bool {
    let mut is_understood = false;
    if let Some(frame) = Frame::decode(input.to_vec().into()) {
        is_understood |= frame != Frame::Unknown;
        assert_eq!(Frame::decode(frame.encode()), Some(frame));
    }

    let mut rest = input.to_vec();
    loop {
        let before = rest.len();
        match classic::parse(&mut rest, b"ED") {
            Parsed::Data(frame) => assert!(frame.ends_with(b"\r") && rest.len() < before),
            Parsed::Heartbeat | Parsed::Finished => assert!(rest.len() < before),
            Parsed::Doubtful | Parsed::Incomplete | Parsed::Malformed => break,
        }
        is_understood = true;
    }

    let mut settings = "9600 7E2".parse().unwrap();
    let mut telnet = Telnet::start().0;
    let mut rest = input;
    while let Some(step) = telnet.next_step(&mut rest, settings) {
        if let Step::Set { wanted, .. } = step {
            settings = wanted;
            is_understood = true;
        }
    }
    assert!(!settings.character_time().is_zero());
    let data = Telnet::start().0.next_step(&mut &rfc2217::escape(input, true)[..], settings);
    assert_eq!(data, (!input.is_empty()).then(|| Step::Data(input.into())));

    let hello = hello::recognise(input, &[Name { id: "1001", bytes: Some(b"\0\x01") }]);
    assert!(!hello::show(input).contains(char::is_control));
    is_understood || !matches!(hello, Hello::Unknown(_) | Hello::Incomplete)
}
