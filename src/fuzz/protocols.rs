//! A whole conversation with a simulator, whose replies the input rewrites. Checksums are fixed afterwards,
//! or the parsers behind them would never be reached.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::Instant;

use crate::config::DeviceConfig;
use crate::driver::{self, ReadJob, Reply, Write, WriteTerms};
use crate::poll::Planner;
use crate::sim::{Choice, Simulator};
use crate::tag::Payload;
use crate::transport::{Port, Wire};

const TIMEOUT: Duration = Duration::from_secs(1);

/// The first tag is also written.
fn device(model: &str, tags: [&str; 4]) -> Arc<DeviceConfig> {
    let line = |(index, tag): (usize, &str)| {
        let (address, data_type) = tag.split_once(' ').unwrap();
        format!("tags.t{index} = {{ address = \"{address}\", type = \"{data_type}\" }}\n")
    };
    super::device(model, &tags.into_iter().enumerate().map(line).collect::<String>()).unwrap()
}

pub fn hostlink(input: &[u8]) -> bool {
    thread_local!(static DEVICES: [Arc<DeviceConfig>; 2] =
        ["cpm2a", "cp1h"].map(|model| device(model, ["D0 i16", "D100 i16[70]", "H1 i16", "D900 i16"])));
    let Some((choice, edits)) = input.split_first() else { return false };
    converse(&DEVICES.with(|devices| devices[usize::from(choice & 1)].clone()), edits, |frame| {
        let Some(at) = frame.len().checked_sub(if frame.ends_with(b"*\r") { 4 } else { 3 }) else {
            return;
        };
        let fcs = frame[..at].iter().fold(0, |sum, byte| sum ^ byte);
        frame[at..at + 2].copy_from_slice(format!("{fcs:02X}").as_bytes());
    })
}

pub fn fx(edits: &[u8]) -> bool {
    thread_local!(static DEVICE: Arc<DeviceConfig> = device("fx2n", ["D0 i16", "D100 i16[40]", "M5 bool", "C200 i32"]));
    converse(&DEVICE.with(Arc::clone), edits, |frame| {
        if let [_, text @ .., high, low] = frame {
            let sum = text.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
            [*high, *low] = format!("{sum:02X}").into_bytes().try_into().unwrap();
        }
    })
}

pub fn s7(edits: &[u8]) -> bool {
    thread_local!(static DEVICE: Arc<DeviceConfig> = device("s7-300", ["MW0 i16", "DB1.DBW0 i16[150]", "I0.1 bool", "DB9.DBB1 u8"]));
    converse(&DEVICE.with(Arc::clone), edits, |packet| {
        let len = packet.len() as u16;
        if let [_, _, high, low, ..] = packet {
            [*high, *low] = len.to_be_bytes();
        }
    })
}

pub fn modbus(input: &[u8]) -> bool {
    const TAGS: [&str; 4] = ["40001 i16", "30001 f32[70]", "00001 bool[19]", "10001 bool"];
    thread_local!(static DEVICES: [Arc<DeviceConfig>; 3] =
        ["tcp", "rtu", "ascii"].map(|framing| device(&format!("modbus/modbus-{framing}"), TAGS)));
    let fixes: [fn(&mut [u8]); 3] = [
        |frame| {
            let len = frame.len().saturating_sub(6) as u8;
            frame.get_mut(5).into_iter().for_each(|byte| *byte = len);
        },
        |frame| {
            if let Some((body, crc)) = frame.split_last_chunk_mut() {
                *crc = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(body).to_le_bytes();
            }
        },
        |frame| {
            if let [_, text @ .., high, low, _, _] = frame {
                let byte = |pair: &[u8]| {
                    u8::from_str_radix(&String::from_utf8_lossy(pair), 16).unwrap_or(0)
                };
                let lrc = text.chunks(2).map(byte).fold(0, u8::wrapping_sub);
                [*high, *low] = format!("{lrc:02X}").into_bytes().try_into().unwrap();
            }
        },
    ];
    let Some((choice, edits)) = input.split_first() else { return false };
    let choice = usize::from(choice % 3);
    converse(&DEVICES.with(|devices| devices[choice].clone()), edits, fixes[choice])
}

pub fn fins(input: &[u8]) -> bool {
    const TAGS: [&str; 4] = ["D0 i16", "D2000 i16[70]", "H1 i16", "T5 bool"];
    thread_local!(static DEVICES: [Arc<DeviceConfig>; 2] = ["cj2/fins-tcp", "cj2/fins-udp"].map(|model| device(model, TAGS)));
    fn set_length(message: &mut [u8], at: usize) {
        let len = message.len().saturating_sub(at + 2) as u16;
        message
            .get_mut(at..at + 2)
            .into_iter()
            .for_each(|field| field.copy_from_slice(&len.to_be_bytes()));
    }
    let fixes: [fn(&mut [u8]); 2] =
        [|message| set_length(message, 6), |datagram| set_length(datagram, 0)];
    let Some((choice, edits)) = input.split_first() else { return false };
    let choice = usize::from(choice & 1);
    converse(&DEVICES.with(|devices| devices[choice].clone()), edits, fixes[choice])
}

pub fn mc(input: &[u8]) -> bool {
    const TAGS: [&str; 4] = ["D0 i16", "D2000 i16[70]", "M9 bool[20]", "TS5 bool"];
    thread_local!(static DEVICES: [Arc<DeviceConfig>; 2] = ["fx5u", "fx3u/mc-1e"].map(|model| device(model, TAGS)));
    let Some((choice, edits)) = input.split_first() else { return false };
    converse(&DEVICES.with(|devices| devices[usize::from(choice & 1)].clone()), edits, |_| {})
}

pub fn computer_link(edits: &[u8]) -> bool {
    const TAGS: [&str; 4] = ["D0 i16", "M9 bool[20]", "CS235 bool", "C240 i32[7]"];
    thread_local!(static DEVICE: Arc<DeviceConfig> = device("fx1s/computer-link", TAGS));
    converse(&DEVICE.with(Arc::clone), edits, |frame| {
        if let [0x02, text @ .., high, low] = frame {
            let sum = text.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
            [*high, *low] = format!("{sum:02X}").into_bytes().try_into().unwrap();
        }
    })
}

/// Takes edits of three bytes each, up to one that leaves this reply alone.
fn rewrite(reply: &mut Vec<u8>, edits: &mut &[u8], fix_checksum: fn(&mut [u8])) {
    while let Some(&[kind, place, value]) = edits.split_off(..3) {
        let at = usize::from(place).min(reply.len());
        match kind {
            0x80..0xC0 => reply.get_mut(at).into_iter().for_each(|byte| *byte = value),
            0xC0..0xD0 => reply.insert(at, value),
            0xD0..0xE0 => _ = reply.drain(at..reply.len().min(at + usize::from(value))),
            0xE0..0xE8 if reply.len() < 4096 => reply.extend_from_within(at..),
            0xF0.. => return,
            _ => break,
        }
    }
    fix_checksum(reply);
}

async fn meddle(
    mut gateway: DuplexStream,
    mut plc: DuplexStream,
    mut edits: &[u8],
    fix_checksum: fn(&mut [u8]),
) -> std::io::Result<()> {
    loop {
        let (mut request, mut reply) = (Vec::with_capacity(2048), Vec::with_capacity(2048));
        tokio::select! {
            biased;
            _ = gateway.read_buf(&mut request) => plc.write_all(&request).await?,
            _ = plc.read_buf(&mut reply) => {
                if reply.is_empty() {
                    return Ok(());
                }
                rewrite(&mut reply, &mut edits, fix_checksum);
                gateway.write_all(&reply).await?;
            }
        }
    }
}

/// Returns whether a read gave data.
async fn ask_everything(config: &DeviceConfig, port: DuplexStream) -> bool {
    let (wire, mut session) = (
        &mut Wire::new(Port::Memory(port), config.serial, None),
        driver::new_session([&*config.driver]),
    );
    session.note_tags(0, &config.tags);
    let _ = session.greet(wire, 0, TIMEOUT, false).await;
    let _ = (session.identity(wire, 0, TIMEOUT).await, session.mode(wire, 0, TIMEOUT).await);
    let mut has_data = false;
    for block in Planner::new(config, session.limits(0)).plan_all() {
        for spans in block.joined.map(|span| vec![span]).into_iter().chain(block.requests) {
            let padded = config.driver.padded(spans[0]);
            let mut job = ReadJob { padded, ..ReadJob::new(0, spans.clone()) };
            if let (_, Ok(Reply::Spans(results))) =
                session.read(wire, &mut [&mut job], TIMEOUT, &|| false).await
            {
                has_data |= results.iter().any(Result::is_ok);
                assert_eq!(results.len(), spans.len());
                assert!(
                    results.iter().zip(spans).all(|(data, span)| data
                        .iter()
                        .all(|data| data.len() == span.len as usize))
                );
            }
        }
    }
    let write = Write {
        span: config.tags[0].place.span,
        first_bit: 0,
        payload: Payload::Bytes(vec![1, 2]),
    };
    let mut terms = WriteTerms::new(TIMEOUT, Instant::now() + 5 * TIMEOUT);
    let _ = session.write(wire, 0, &write, &mut terms).await;
    assert!(!terms.switched_to_monitor);
    has_data
}

fn converse(config: &DeviceConfig, edits: &[u8], fix_checksum: fn(&mut [u8])) -> bool {
    super::on_virtual_clock(async {
        let protocol = Choice::Named(config.driver.protocol().name);
        let simulator =
            Simulator::speaking(&config.driver.profile().name, protocol, &[], 1).unwrap();
        let ((ours, near), (far, mut theirs)) =
            (tokio::io::duplex(1 << 16), tokio::io::duplex(1 << 16));
        tokio::select! {
            biased;
            has_data = ask_everything(config, ours) => has_data,
            _ = meddle(near, far, edits, fix_checksum) => false,
            () = simulator.serve(&mut theirs, || None) => false,
        }
    })
}
