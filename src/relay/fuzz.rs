//! The fuzzer's way into the relay's three framings.

use super::classic::{self, Parsed};
use super::client::rfc2217::{self, Telnet};
use super::frame::Frame;

pub fn relay(input: &[u8]) {
    if let Some(frame) = Frame::decode(input.to_vec().into()) {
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
    }

    let mut settings = "9600 7E2".parse().unwrap();
    Telnet::default().take(input, &mut settings);
    assert!(!settings.character_time().is_zero());
    let (frames, answer) = Telnet::default().take(&rfc2217::escape(input), &mut settings);
    assert!(answer.is_empty() && (input.is_empty() || frames == [Frame::data(0, input.to_vec())]));
}
