//! System status lists (SZL): the CPU's identity and mode.

use super::pdu::{self, Pdu};
use crate::driver::{Mode, printable};

pub const MODULE_IDENTITY: u16 = 0x0011;
pub const OPERATING_MODE: u16 = 0x0424;

pub fn request(reference: u16, list: u16) -> Vec<u8> {
    let [high, low] = list.to_be_bytes();
    pdu::encode(
        pdu::USER_DATA,
        reference,
        &[0, 1, 0x12, 4, 0x11, 0x44, 1, 0],
        &[0xFF, 0x09, 0, 4, high, low, 0, 0],
    )
}

/// The whole records in the first part of a reply, which holds all that is needed here.
fn records(reply: &Pdu, list: u16) -> Option<impl Iterator<Item = &[u8]>> {
    let &[0xFF, _, _, _, id_high, id_low, _, _, len_high, len_low, _, _, ref records @ ..] =
        &reply.data[..]
    else {
        return None;
    };
    let record_len = usize::from(u16::from_be_bytes([len_high, len_low]));
    (u16::from_be_bytes([id_high, id_low]) == list && record_len > 0)
        .then(|| records.chunks_exact(record_len))
}

/// The order number and firmware version.
pub fn identity(reply: &Pdu) -> Option<String> {
    let record =
        |index: u8| records(reply, MODULE_IDENTITY)?.find(|record| record.starts_with(&[0, index]));
    let order_number = printable(record(1)?.get(2..22)?);
    Some(match record(7).and_then(|record| record.get(24..28)) {
        Some([b'V', major, minor, patch]) => format!("{order_number} V{major}.{minor}.{patch}"),
        _ => order_number,
    })
}

pub fn mode(reply: &Pdu) -> Option<Mode> {
    match records(reply, OPERATING_MODE)?.next()?.get(3)? & 0x0F {
        8 => Some(Mode::Run),
        1..=4 => Some(Mode::Stop),
        5..=7 => Some(Mode::Starting),
        0xA => Some(Mode::Hold),
        0xD => Some(Mode::Defect),
        _ => None,
    }
}
