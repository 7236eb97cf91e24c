//! When a value is in alarm.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct AlarmRule {
    pub low_low: Option<f64>,
    pub low: Option<f64>,
    pub high: Option<f64>,
    pub high_high: Option<f64>,
    /// The state in which a bit is in alarm.
    pub when: Option<bool>,
    pub hysteresis: f64,
    pub delay: Duration,
    pub severity: Option<u16>,
    pub message: Option<String>,
}

impl AlarmRule {
    /// Each level with its limit; a bit's is 0 or 1.
    pub fn levels(&self) -> impl Iterator<Item = (Level, f64)> {
        let limits = [self.low_low, self.low, self.high, self.high_high, self.when.map(f64::from)];
        [Level::LowLow, Level::Low, Level::High, Level::HighHigh, Level::Bit]
            .into_iter()
            .zip(limits)
            .filter_map(|(level, limit)| Some((level, limit?)))
    }

    /// Whether any level judges the two values differently. No deadband may hide such a change.
    pub fn tells_apart(&self, one: &Value, other: &Value) -> bool {
        let (one, other) = (one.as_level(), other.as_level());
        self.levels().any(|(level, limit)| {
            let judge = |number| level.judge(number, limit, self.hysteresis);
            one.map(judge) != other.map(judge)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    LowLow,
    Low,
    High,
    HighHigh,
    #[serde(rename = "boolean")]
    Bit,
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observation {
    Beyond,
    Normal,
    /// Within the hysteresis, or of bad quality: this neither raises nor clears.
    Unknown,
}

impl Level {
    pub fn judge(self, number: f64, limit: f64, hysteresis: f64) -> Observation {
        let excess = match self {
            Self::LowLow | Self::Low => limit - number,
            Self::High | Self::HighHigh => number - limit,
            _ => return if number == limit { Observation::Beyond } else { Observation::Normal },
        };
        match excess {
            _ if excess > 0.0 => Observation::Beyond,
            _ if excess <= -hysteresis => Observation::Normal,
            _ => Observation::Unknown,
        }
    }
}
