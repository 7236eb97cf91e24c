//! The programming port of the Mitsubishi FX series.

mod address;
mod frame;
mod identity;
mod map;
mod session;

use std::sync::Arc;

use super::{FrameCosts, Profile};
use crate::tag::{Area, Span};
use map::Kind;

pub(super) use address::ends;
pub use map::Map;
pub use session::FxSession;

/// Every model takes this much in one frame.
const CLASSIC_MAX_BYTES: u32 = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Cpu {
    pub profile: Arc<Profile>,
    pub map: Map,
    /// The user has chosen the map, so the PLC's own name does not matter.
    pub has_explicit_map: bool,
    pub allow_special_writes: bool,
    pub read_modify_write: bool,
}

impl Cpu {
    pub fn new(profile: Arc<Profile>) -> Self {
        let map = profile.map.unwrap_or(Map::Classic);
        Self {
            profile,
            map,
            has_explicit_map: false,
            allow_special_writes: false,
            read_modify_write: false,
        }
    }

    pub(super) fn padded(&self, span: Span) -> Option<Span> {
        let kind = Kind::of(span.area);
        let (letter, first_number, device_bits) = kind.layout();
        let exists = |span: Span| {
            let first = 8 * span.offset / device_bits;
            let last = (8 * span.end() - 1) / device_bits;
            last < self.map.region(kind).devices
                && self
                    .profile
                    .stretch(letter, &(first_number + first..=first_number + last))
                    .is_ok()
        };
        super::pad(span, device_bits.div_ceil(8), exists)
    }

    pub(super) fn frame_costs(&self, area: Area) -> FrameCosts {
        let longest = self.profile.max_read_bytes.unwrap_or(CLASSIC_MAX_BYTES);
        let (request, max_bytes) = if self.map.region(Kind::of(area)).extended {
            (17, longest)
        } else {
            (15, longest.min(CLASSIC_MAX_BYTES))
        };
        FrameCosts { request, per_byte: 2, max_bytes, split: None, scatter: None }
    }
}

#[cfg(test)]
mod tests;
