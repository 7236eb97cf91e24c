//! A scaled value has no float noise: it is worked out in decimal, and rounded to an `f64` once.

use super::Value;
use super::decimal::Decimal;

/// A scale or offset with this many digits is a fraction, such as 100/27648, that a program has rounded.
const DIGITS_OF_A_COMPUTED_FRACTION: i32 = 15;
/// The digits of a product that such a fraction gets right.
const RELIABLE_DIGITS: i32 = 13;
/// Raw values of up to 32 bits have no more digits, so they stay apart when only the reliable ones are kept.
const MAX_RAW_DIGITS: i32 = 10;
/// A scale or offset with this many digits is taken for a fraction that a person has rounded.
const DIGITS_OF_A_TYPED_FRACTION: i32 = 9;

/// value = raw × scale + offset
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scaling {
    pub scale: f64,
    pub offset: f64,
    decimal_scale: Decimal,
    decimal_offset: Decimal,
    /// Of the longer of the two.
    digits: i32,
}

impl Scaling {
    pub fn new(scale: f64, offset: f64) -> Self {
        let decimal_scale = Decimal::shown(scale).unwrap_or_default();
        let decimal_offset = Decimal::shown(offset).unwrap_or_default();
        let digits = decimal_scale.digit_count().max(decimal_offset.digit_count());
        Self { scale, offset, decimal_scale, decimal_offset, digits }
    }

    /// None unless the raw value is a number, and the result is finite.
    pub(super) fn apply(&self, raw: &Value) -> Option<f64> {
        let decimal = raw.as_decimal()?;
        let product = decimal.times(self.decimal_scale)?;
        let mut sum = product.plus(self.decimal_offset)?;
        let has_unreliable_digits = self.digits >= DIGITS_OF_A_COMPUTED_FRACTION
            && !matches!(raw, Value::F64(_))
            && (1..=MAX_RAW_DIGITS).contains(&decimal.digit_count());
        if has_unreliable_digits {
            sum = sum.rounded(product.place_of_digit(RELIABLE_DIGITS));
        }
        Some(sum.to_f64()).filter(|scaled| scaled.is_finite())
    }

    /// The raw value, before it is rounded to the PLC's type.
    pub(super) fn invert(&self, value: Decimal) -> Option<Decimal> {
        value.minus(self.decimal_offset)?.divided_by(self.decimal_scale)
    }

    /// How far a rounded fraction may carry a raw integer past a limit that it is meant to meet: a millionth of a step.
    pub(super) fn tolerance(&self) -> f64 {
        if self.digits >= DIGITS_OF_A_TYPED_FRACTION { self.scale.abs() * 1e-6 } else { 0.0 }
    }
}
