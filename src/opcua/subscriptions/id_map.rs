//! A map for the ids that we hand out. Each change looks up three of them.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

pub type IdMap<T> = HashMap<u32, T, BuildHasherDefault<IdHasher>>;

/// No client chooses an id, so a plain hash is safe. It keeps neighbours together in memory, and
/// items mostly change in the order in which they were made.
#[derive(Default)]
pub struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.0 = self.0 << 8 | u64::from(byte));
    }

    fn write_u32(&mut self, id: u32) {
        self.0 = id.into();
    }

    /// The table takes the place from the low bits, and tells entries apart by the high ones.
    fn finish(&self) -> u64 {
        self.0 | self.0.wrapping_mul(0x9E37_79B9_7F4A_7C15) & 0xFFFF_FFFF_0000_0000
    }
}
