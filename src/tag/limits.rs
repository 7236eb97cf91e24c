//! Nothing beyond a tag's `min` or `max` is written, and the limits themselves always can be.
//!
//! A number becomes the nearest raw value that reads back within the limits. So a write never rounds past a limit,
//! and a value that was read can be written back unchanged.

use std::fmt;
use std::ops::RangeInclusive;

use super::decimal::{Decimal, LARGEST_EXACT_INTEGER};
use super::{Scalar, Tag, Value, ValueError};

/// A tag's `min` or `max`.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(untagged)]
pub enum Limit {
    Float(f64),
    /// Only for the 64-bit integers that an `f64` would round.
    Integer(i128),
}

impl Limit {
    pub fn integer(number: i128) -> Self {
        let is_64_bits = (i64::MIN.into()..=u64::MAX.into()).contains(&number);
        if is_64_bits && number.abs() > LARGEST_EXACT_INTEGER {
            Self::Integer(number)
        } else {
            Self::Float(number as f64)
        }
    }

    pub fn as_f64(self) -> f64 {
        match self {
            Self::Float(number) => number,
            Self::Integer(number) => number as f64,
        }
    }

    /// `round` leads to the side on which the allowed values lie.
    fn as_integer(self, round: fn(f64) -> f64) -> i128 {
        match self {
            Self::Float(number) => Decimal::shown(round(number)).unwrap_or_default().to_integer(),
            Self::Integer(number) => number,
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Float(number) => number.fmt(f),
            Self::Integer(number) => number.fmt(f),
        }
    }
}

/// What the PLC's type offers for a number.
struct Candidates {
    /// The nearest raw value, and then its neighbours.
    raw: Vec<Value>,
    /// False if the number lies past the end of the type, and that end stands in for it.
    fits: bool,
}

impl Tag {
    /// One element as the PLC is to hold it. What is no finite number is left for the format to judge.
    pub(super) fn to_raw(&self, value: &Value) -> Result<Value, ValueError> {
        let scalar = self.format.data_type.scalar;
        if !scalar.is_number() || !value.as_f64().is_some_and(f64::is_finite) {
            return Ok(value.clone());
        }
        if self.details.scaling.is_none() && scalar.integers().is_some() {
            return self.check_integer(value).map(|()| value.clone());
        }
        self.nearest_raw(&self.as_meant(value))
    }

    /// Without a scale, an integer is never rounded.
    fn check_integer(&self, value: &Value) -> Result<(), ValueError> {
        let Some(number) = value.as_integer() else {
            return self.check_limits(value.as_level().unwrap_or_default(), 0.0);
        };
        let scalar = self.format.data_type.scalar;
        match (self.details.min, self.details.max) {
            (Some(min), _) if number < min.as_integer(f64::ceil) => Err(below(value, min)),
            (_, Some(max)) if number > max.as_integer(f64::floor) => Err(above(value, max)),
            _ if matches!(value, Value::F64(_))
                && scalar.width() == 8
                && number.unsigned_abs() >= LARGEST_EXACT_INTEGER.unsigned_abs() =>
            {
                Err(ValueError::Range(format!(
                    "{value} came as a floating-point number, which loses digits at this size; send an integer that \
                     fits {scalar}, without a point or exponent"
                )))
            }
            _ => Ok(()),
        }
    }

    /// A client that sends an `f32` means 0.7 and not 0.699999988, and can come no closer to a limit than its `f32`.
    fn as_meant(&self, value: &Value) -> Value {
        let Value::F32(sent) = *value else { return value.clone() };
        let number = if sent.fract() == 0.0 { value.as_f64() } else { value.as_level() };
        let number = number.unwrap_or_default();
        let is_beyond = self.check_limits(number, 0.0).is_err();
        Value::F64(self.limits().find(|&limit| is_beyond && limit as f32 == sent).unwrap_or(number))
    }

    fn nearest_raw(&self, value: &Value) -> Result<Value, ValueError> {
        let scalar = self.format.data_type.scalar;
        let number = value.as_f64().unwrap_or_default();
        let mut candidates = self.candidates(value, number);
        candidates.raw.retain(|raw| self.readings(raw).any(|reading| self.allows(reading)));
        let same =
            candidates.raw.iter().find(|raw| self.readings(raw).any(|reading| reading == number));
        if let Some(raw) = same {
            return Ok(raw.clone());
        }
        self.check_limits(number, 0.0)?;
        if !candidates.fits {
            return Err(ValueError::Range(format!(
                "{value} does not fit {scalar}{}",
                self.scaled_range()
            )));
        }
        candidates.raw.into_iter().next().ok_or_else(|| {
            ValueError::Range(format!(
                "{scalar} holds no value near {value} that is within the tag's limits"
            ))
        })
    }

    fn candidates(&self, value: &Value, number: f64) -> Candidates {
        let mut exact = value.as_decimal();
        if let Some(scaling) = &self.details.scaling {
            exact = exact.and_then(|exact| scaling.invert(exact));
        }
        let Some(exact) = exact else { return Candidates { raw: Vec::new(), fits: false } };
        // A decimal has no negative zero.
        let sign =
            if self.details.scaling.is_none() && number == 0.0 { number.signum() } else { 1.0 };
        let scalar = self.format.data_type.scalar;
        match scalar.integers() {
            Some(range) => {
                let is_limit = self.limits().any(|limit| limit == number);
                integers_near(exact.to_integer(), range, is_limit)
            }
            None if scalar == Scalar::F32 => {
                let nearest = exact.to_f32() * sign as f32;
                let raw = [nearest, nearest.next_down(), nearest.next_up()];
                Candidates { raw: raw.map(Value::F32).into(), fits: nearest.is_finite() }
            }
            None => {
                let nearest = exact.to_f64() * sign;
                let raw = [nearest, nearest.next_down(), nearest.next_up()];
                Candidates { raw: raw.map(Value::F64).into(), fits: nearest.is_finite() }
            }
        }
    }

    /// What clients read while the PLC holds `raw`. An `f32` reaches some as it is shown, and others widened.
    fn readings(&self, raw: &Value) -> impl Iterator<Item = f64> {
        let readings = match &self.details.scaling {
            Some(scaling) => [scaling.apply(raw), None],
            None => [raw.as_level(), raw.as_f64()],
        };
        readings.into_iter().flatten().filter(|reading| reading.is_finite())
    }

    fn allows(&self, reading: f64) -> bool {
        let is_integer = self.format.data_type.scalar.integers().is_some();
        let scaling = self.details.scaling.filter(|_| is_integer);
        self.check_limits(reading, scaling.map_or(0.0, |scaling| scaling.tolerance())).is_ok()
    }

    fn check_limits(&self, number: f64, tolerance: f64) -> Result<(), ValueError> {
        match (self.details.min, self.details.max) {
            (Some(min), _) if number < min.as_f64() - tolerance => Err(below(&number, min)),
            (_, Some(max)) if number > max.as_f64() + tolerance => Err(above(&number, max)),
            _ => Ok(()),
        }
    }

    fn limits(&self) -> impl Iterator<Item = f64> {
        [self.details.min, self.details.max].into_iter().flatten().map(Limit::as_f64)
    }

    /// The end of a message, with what a scaled integer can hold.
    fn scaled_range(&self) -> String {
        let describe = || {
            let range = self.format.data_type.scalar.integers()?;
            let first = self.details.scaling?.apply(&Value::integer(*range.start()))?;
            let last = self.details.scaling?.apply(&Value::integer(*range.end()))?;
            Some(format!(", which holds {} to {} at this scale", first.min(last), first.max(last)))
        };
        describe().unwrap_or_default()
    }
}

/// A limit may lie one step past the type's end, as 100 does where 32768 stands for 100 %.
fn integers_near(nearest: i128, range: RangeInclusive<i128>, is_limit: bool) -> Candidates {
    let held = nearest.clamp(*range.start(), *range.end());
    let raw = [held, held - 1, held + 1].into_iter().filter(|raw| range.contains(raw));
    Candidates {
        raw: raw.map(Value::integer).collect(),
        fits: held.abs_diff(nearest) <= is_limit.into(),
    }
}

fn below(number: &dyn fmt::Display, min: Limit) -> ValueError {
    ValueError::Range(format!("{number} is below the tag's minimum of {min}"))
}

fn above(number: &dyn fmt::Display, max: Limit) -> ValueError {
    ValueError::Range(format!("{number} is above the tag's maximum of {max}"))
}
