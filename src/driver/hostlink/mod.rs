//! Omron Host Link: C-mode commands, and FINS commands inside Host Link frames.

mod address;
mod c_mode;
mod fins;
mod frame;
mod link;
mod session;

use std::sync::Arc;

use super::{FrameCosts, Profile, ScatterRead, SplitReply};
use crate::tag::{Area, Span};
use address::Kind;

pub use session::HostLinkSession;

/// A split reply of ten frames: beyond that, asking again costs under 2 %.
const MAX_LATER_FRAMES: u32 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
pub enum Protocol {
    #[serde(rename = "c-mode")]
    CMode,
    #[serde(rename = "fins")]
    Fins,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Station {
    pub profile: Arc<Profile>,
    pub unit: u8,
    pub protocol: Protocol,
    /// Words in the first frame of a C-mode reply: 30, or 29 from a plug-in Host Link unit.
    pub frame_words: u32,
    pub monitor_mode_for_writes: bool,
    pub read_modify_write: bool,
}

impl Station {
    pub fn new(profile: Arc<Profile>) -> Self {
        let protocol = profile.protocol.unwrap_or(Protocol::CMode);
        Self {
            profile,
            unit: 0,
            protocol,
            frame_words: 30,
            monitor_mode_for_writes: false,
            read_modify_write: false,
        }
    }

    /// The C series numbers timers and counters together, and knows no FINS.
    pub fn is_c_series(&self) -> bool {
        !self.profile.has_area("CIO")
    }

    /// FINS replies carry the request's serial number, and need no padding.
    pub(super) fn padded(&self, span: Span) -> Option<Span> {
        let kind = Kind::of(span.area);
        let exists = |span: Span| {
            let (first, count) = address::numbers(span);
            let last = first + count - 1;
            self.profile.stretch(self.area_name(kind), &(first..=last)).is_ok()
                && self.check_c_mode_reach(kind, span.area.number, last).is_ok()
        };
        let unit = if kind.is_flag() { 1 } else { 2 };
        (self.protocol == Protocol::CMode).then(|| super::pad(span, unit, exists))?
    }

    pub(super) fn frame_costs(&self, area: Area) -> FrameCosts {
        let kind = Kind::of(area);
        let plain = |request, per_byte, max_bytes| FrameCosts {
            request,
            per_byte,
            max_bytes,
            split: None,
            scatter: None,
        };
        match self.protocol {
            Protocol::CMode if kind.is_flag() => plain(28, 1, 89),
            Protocol::CMode => {
                let (first, later) = (2 * self.frame_words, 2 * (self.frame_words + 1));
                let max_bytes = first + MAX_LATER_FRAMES * later;
                FrameCosts {
                    split: Some(SplitReply {
                        later_frame_bytes: later,
                        per_later_frame: 4,
                        max_bytes,
                    }),
                    ..plain(if kind == Kind::Em { 30 } else { 28 }, 2, first)
                }
            }
            Protocol::Fins if kind.is_flag() => plain(61, 2, fins::MAX_READ_WORDS),
            Protocol::Fins => FrameCosts {
                scatter: Some(ScatterRead {
                    request: 49,
                    per_word: 14,
                    max_words: fins::MAX_SCATTERED_WORDS,
                }),
                ..plain(61, 2, 2 * fins::MAX_READ_WORDS)
            },
        }
    }
}

#[cfg(test)]
mod tests;
