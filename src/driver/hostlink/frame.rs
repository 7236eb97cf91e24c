//! Host Link framing: `@`, unit, header, text, FCS, `*`, CR.

use crate::driver::from_hex;

/// Resets the exchange in every unit on the line. It gets no reply.
pub const RESET_ALL: &[u8] = b"@**\r";
/// Asks for the next frame of a split reply.
pub const PROMPT: &[u8] = b"\r";
/// Characters of a reply beside its text.
pub const ENVELOPE_LEN: usize = 9;

pub fn encode(unit: u8, command: &str) -> Vec<u8> {
    let head = format!("@{unit:02}{command}");
    format!("{head}{:02X}*\r", fcs(head.as_bytes())).into_bytes()
}

fn fcs(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum ^ byte)
}

/// The first frame of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub unit: u8,
    pub header: [u8; 2],
    pub text: Vec<u8>,
    pub is_last: bool,
}

impl Frame {
    /// Finds a sound frame in a line without its CR. Noise before the `@` does no harm.
    pub fn find(line: &[u8]) -> Option<Self> {
        (0..line.len()).filter(|&start| line[start] == b'@').take(8).find_map(|start| {
            let (body, is_last) = checked(&line[start..])?;
            let &[_, tens @ b'0'..=b'3', ones @ b'0'..=b'9', first, second, ref text @ ..] = body
            else {
                return None;
            };
            Some(Self {
                unit: (tens - b'0') * 10 + (ones - b'0'),
                header: [first, second],
                text: text.to_vec(),
                is_last,
            })
        })
    }

    /// Sent by the ladder program, not in answer to us.
    pub fn is_unasked(&self) -> bool {
        matches!(&self.header, b"EX" | b"OF")
    }
}

/// Checks a line's FCS, and returns what it covers and whether the message ends here.
pub fn checked(line: &[u8]) -> Option<(&[u8], bool)> {
    let (line, is_last) = line.strip_suffix(b"*").map_or((line, false), |line| (line, true));
    let (body, sent_fcs) = line.split_at_checked(line.len().checked_sub(2)?)?;
    (from_hex(sent_fcs)? == [fcs(body)]).then_some((body, is_last))
}

/// Takes the next CR-ended line out of the receive buffer.
pub fn take_line(received: &mut Vec<u8>) -> Option<Vec<u8>> {
    let end = received.iter().position(|&byte| byte == b'\r')?;
    let start = usize::from(received[0] == b'\n');
    let line = received[start..end].to_vec();
    received.drain(..=end);
    Some(line)
}
