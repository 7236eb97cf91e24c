//! Tells an FX CPU's type from D8001 and D8101, which hold type and version as TTVVV.

use super::{Cpu, Map};
use crate::driver::Identity;

impl Cpu {
    pub(super) fn identity(&self, d8001: u32, d8101: Option<u32>) -> Identity {
        let newer_type = d8101.map(|word| word / 1000);
        let (name, map) = match (d8001 / 1000, newer_type) {
            (24, Some(16)) => ("FX3U".into(), Some(Map::Fx3)),
            (24, _) => ("FX2N".into(), Some(Map::Fx2n)),
            (26, Some(26)) => ("FX3G".into(), Some(Map::Fx3)),
            (26, _) => ("FX1N".into(), Some(Map::Fx2n)),
            (28, _) => ("FX3S".into(), Some(Map::Fx3)),
            (22, _) => ("FX1S".into(), Some(Map::Classic)),
            (other, _) => (format!("FX of type {other}"), None),
        };
        let version = d8101.filter(|_| name == "FX3U").unwrap_or(d8001) % 1000;
        Identity {
            text: format!("{name} version {}.{:02}", version / 100, version % 100),
            // Every model has the classic map beside its own.
            has_other_map: self.map != Map::Classic && map.is_some_and(|map| map != self.map),
        }
    }
}
