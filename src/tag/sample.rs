//! A value with its quality and time.

use std::sync::{Arc, LazyLock};

use serde::ser::SerializeMap;

use super::Value;
use crate::time::Timestamp;

/// Why a tag has no value. The numbers are stored in the history file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Not read yet.
    Waiting = 0,
    /// The port or connection is not open.
    NotConnected = 1,
    /// The PLC does not answer, or not legibly.
    NoReply = 2,
    /// The PLC does not have the address.
    NoSuchAddress = 3,
    /// The PLC refuses the read for another reason.
    Refused = 4,
    /// The bytes are no value of the tag's type.
    BadData = 5,
    /// Polling is paused or has ended.
    OutOfService = 6,
    WriteOnly = 7,
}

impl Cause {
    pub fn from_stored(number: u8) -> Option<Self> {
        use Cause::*;
        [Waiting, NotConnected, NoReply, NoSuchAddress, Refused, BadData, OutOfService, WriteOnly]
            .into_iter()
            .find(|cause| *cause as u8 == number)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Bad {
    pub cause: Cause,
    pub reason: String,
}

impl Bad {
    pub fn new(cause: Cause, reason: impl Into<String>) -> Arc<Self> {
        Arc::new(Self { cause, reason: reason.into() })
    }

    pub fn waiting() -> Arc<Self> {
        static WAITING: LazyLock<Arc<Bad>> =
            LazyLock::new(|| Bad::new(Cause::Waiting, "not read yet"));
        WAITING.clone()
    }
}

/// A bad reading cannot hold a value, so a stale one cannot be shown by mistake.
pub type Reading = Result<Value, Arc<Bad>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub time: Timestamp,
    pub reading: Reading,
}

impl Sample {
    pub fn is_waiting(&self) -> bool {
        self.reading.as_ref().is_err_and(|bad| bad.cause == Cause::Waiting)
    }
}

impl serde::Serialize for Sample {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("value", &self.reading.as_ref().ok())?;
        map.serialize_entry("quality", if self.reading.is_ok() { "good" } else { "bad" })?;
        map.serialize_entry("ts", &self.time)?;
        if let Err(bad) = &self.reading {
            map.serialize_entry("reason", &bad.reason)?;
        }
        map.end()
    }
}
