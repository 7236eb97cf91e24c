//! ISO-on-TCP: TPKT packets with COTP inside.

const TPKT_START: [u8; 2] = [3, 0];
/// The COTP size that we ask for, with the TPKT header.
const MAX_PACKET: usize = 1024 + 4;
const CONNECTION_CONFIRM: u8 = 0xD0;
const DATA: u8 = 0xF0;
const LAST_FRAGMENT: u8 = 0x80;

#[derive(Debug, PartialEq, Eq)]
pub enum Packet {
    Confirm,
    Data {
        payload: Vec<u8>,
        is_last: bool,
    },
    /// A disconnect request, or anything else that ends the conversation.
    Other,
}

#[derive(Debug, PartialEq, Eq)]
pub struct NotIso;

fn packet(cotp: &[u8], payload: &[u8]) -> Vec<u8> {
    [&TPKT_START[..], &((4 + cotp.len() + payload.len()) as u16).to_be_bytes(), cotp, payload]
        .concat()
}

pub fn connection_request(local_tsap: u16, remote_tsap: u16) -> Vec<u8> {
    let ([local_high, local_low], [remote_high, remote_low]) =
        (local_tsap.to_be_bytes(), remote_tsap.to_be_bytes());
    // A COTP size below 2^10 makes some CPUs grant a smaller PDU.
    let parameters =
        [0xC1, 2, local_high, local_low, 0xC2, 2, remote_high, remote_low, 0xC0, 1, 0x0A];
    packet(&[0x11, 0xE0, 0, 0, 0, 1, 0], &parameters)
}

pub fn data(pdu: &[u8]) -> Vec<u8> {
    packet(&[2, DATA, LAST_FRAGMENT], pdu)
}

/// Whether `take_packet` has the bytes that it needs.
pub fn has_packet(received: &[u8]) -> bool {
    matches!(*received, [_, _, high, low, ..] if received.len() >= u16::from_be_bytes([high, low]).into())
}

/// Takes the next complete packet out of the receive buffer.
pub fn take_packet(received: &mut Vec<u8>) -> Result<Option<Packet>, NotIso> {
    let may_start_packet =
        |bytes: &[u8]| bytes.iter().zip(TPKT_START).all(|(&byte, expected)| byte == expected);
    if !may_start_packet(received) {
        return Err(NotIso);
    }
    let Some(&[high, low]) = received.get(2..4) else { return Ok(None) };
    let len = usize::from(u16::from_be_bytes([high, low]));
    if !(7..=MAX_PACKET).contains(&len) {
        return Err(NotIso);
    }
    let Some((whole, following)) = received.split_at_checked(len) else { return Ok(None) };
    // S7 has no checksum; this is the only sign that a packet was cut and filled up by the next.
    if !may_start_packet(following) {
        return Err(NotIso);
    }
    let packet = match whole[4..] {
        [2, DATA, flags, ref payload @ ..] => {
            Packet::Data { payload: payload.to_vec(), is_last: flags & LAST_FRAGMENT != 0 }
        }
        [_, CONNECTION_CONFIRM, ..] => Packet::Confirm,
        _ => Packet::Other,
    };
    received.drain(..len);
    Ok(Some(packet))
}
