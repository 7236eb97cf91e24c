//! What `fuzz/` runs: each function takes any bytes, and panics only on a defect. No ordinary build has this module.
//!
//! Each returns whether the input got past the first checks, which a test asks of the seeds.

mod files;
mod protocols;

use std::path::Path;

use crate::config::{Config, DeviceConfig};
use crate::tag::{Payload, Value};

pub use crate::history::fuzz::history;
pub use crate::mqtt::fuzz::mqtt;
pub use crate::opcua::fuzz::opcua;
pub use crate::relay::fuzz::relay;
pub use files::{config, tag_files, xlsx};
pub use protocols::*;

const MODELS: &[&str] = &[
    "cpm2a",
    "c200hx",
    "cj2",
    "fx1s",
    "fx3u",
    "s7-200",
    "logo",
    "s7-1500",
    "delta-dvp",
    "iq-r",
    "fx3u/mc-1e",
];

/// `model` may be `MODEL/PROTOCOL`.
fn device(model: &str, rest: &str) -> Option<std::sync::Arc<DeviceConfig>> {
    let scheme = if model.ends_with("udp") { "udp" } else { "tcp" };
    let model = model.replace('/', "\"\nprotocol = \"");
    let text =
        format!("[devices.plc]\nmodel = \"{model}\"\nconnect = \"{scheme}://nowhere:1\"\n{rest}");
    Config::parse(Path::new("fuzz.toml"), &text, Vec::new()).ok()?.devices.pop()
}

/// Three lines: an address, a type, and the PLC's memory there.
pub fn addresses(input: &[u8]) -> bool {
    thread_local!(static DEVICES: Vec<std::sync::Arc<DeviceConfig>> = MODELS.iter().map(|model| device(model, "").unwrap()).collect());
    let mut lines = input.splitn(3, |&byte| byte == b'\n');
    let [address, type_name] =
        [(); 2].map(|()| String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let memory = lines.next().unwrap_or_default().iter().copied().chain(std::iter::repeat(0));
    let mut is_located = false;
    for device in DEVICES.with(Vec::clone) {
        let Ok(located) = device.driver.locate(&address, type_name.parse().ok()) else { continue };
        is_located = true;
        assert!(!device.driver.describe(located.place.span).is_empty());
        let bytes: Vec<u8> = memory.clone().take(located.place.span.len as usize).collect();
        let Ok(value) = located.format.decode(&bytes) else { continue };
        // What was read can be written back, and then reads the same. Text may hold what cannot be written.
        match located.format.encode(&value) {
            Ok(Payload::Bytes(written))
                if written.len() == bytes.len() && !matches!(value, Value::Text(_)) =>
            {
                assert_eq!(located.format.decode(&written), Ok(value));
            }
            _ => {}
        }
    }
    is_located
}

pub(crate) fn on_virtual_clock<T>(work: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(work)
}

#[cfg(test)]
mod tests;
