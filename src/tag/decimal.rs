//! Exact arithmetic on numbers as people write them. In binary, 234 × 0.1 is 23.400000000000002.

/// The most digits that an `i128` always holds.
const MAX_DIGITS: i32 = 38;
/// Up to here, an `f64` holds every integer.
pub const LARGEST_EXACT_INTEGER: i128 = 1 << 53;
/// Up to here, an `f64` holds every power of ten.
const LARGEST_EXACT_POWER: u32 = 22;

const POWERS_OF_TEN: [i128; MAX_DIGITS as usize + 1] = {
    let mut powers = [1; MAX_DIGITS as usize + 1];
    let mut index = 1;
    while index < powers.len() {
        powers[index] = 10 * powers[index - 1];
        index += 1;
    }
    powers
};

fn power_of_ten(exponent: i32) -> Option<i128> {
    POWERS_OF_TEN.get(usize::try_from(exponent).ok()?).copied()
}

/// `digits` × 10^`exponent`. An operation gives None where its result needs more than 38 digits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Decimal {
    digits: i128,
    exponent: i32,
}

impl From<i128> for Decimal {
    fn from(digits: i128) -> Self {
        Self { digits, exponent: 0 }
    }
}

impl Decimal {
    /// The shortest decimal that reads back as this float: 23.4 for the `f32` 23.399999618… None unless it is finite.
    pub fn shown(number: impl zmij::Float) -> Option<Self> {
        let mut buffer = zmij::Buffer::new();
        let text = buffer.format(number);
        let mut digits = 0i64;
        let mut exponent = 0;
        let mut is_fraction = false;
        for (index, byte) in text.bytes().enumerate() {
            match byte {
                b'0'..=b'9' => {
                    digits = digits.checked_mul(10)?.checked_add((byte - b'0').into())?;
                    exponent -= i32::from(is_fraction);
                }
                b'.' => is_fraction = true,
                b'-' => {}
                b'e' => {
                    exponent += text[index + 1..].parse::<i32>().ok()?;
                    break;
                }
                _ => return None,
            }
        }
        while digits != 0 && digits % 10 == 0 {
            digits /= 10;
            exponent += 1;
        }
        let digits = if text.starts_with('-') { -digits } else { digits };
        Some(Self { digits: digits.into(), exponent })
    }

    pub fn digit_count(self) -> i32 {
        POWERS_OF_TEN.partition_point(|power| power.unsigned_abs() <= self.digits.unsigned_abs())
            as i32
    }

    pub fn times(self, other: Self) -> Option<Self> {
        Some(Self {
            digits: self.digits.checked_mul(other.digits)?,
            exponent: self.exponent + other.exponent,
        })
    }

    /// Digits of the smaller term that lie more than 37 places behind the first of the larger are rounded off.
    pub fn plus(self, other: Self) -> Option<Self> {
        if self.digits == 0 || other.digits == 0 {
            return Some(if self.digits == 0 { other } else { self });
        }
        let last_place =
            self.place_of_digit(MAX_DIGITS - 1).max(other.place_of_digit(MAX_DIGITS - 1));
        let exponent = self.exponent.min(other.exponent).max(last_place);
        let digits = self.digits_at(exponent)?.checked_add(other.digits_at(exponent)?)?;
        Some(Self { digits, exponent })
    }

    pub fn minus(self, other: Self) -> Option<Self> {
        self.plus(Self { digits: other.digits.checked_neg()?, ..other })
    }

    /// A quotient that does not end is cut off, after at least 21 digits if the divisor is a float's.
    pub fn divided_by(self, divisor: Self) -> Option<Self> {
        let exponent = self.exponent - (MAX_DIGITS - self.digit_count());
        let digits = self.digits_at(exponent)?.checked_div(divisor.digits)?;
        Some(Self { digits, exponent: exponent - divisor.exponent })
    }

    /// The power of ten that the last of the first `count` digits stands for.
    pub fn place_of_digit(self, count: i32) -> i32 {
        self.exponent + self.digit_count() - count
    }

    /// To a multiple of 10^`exponent`; a half goes away from zero.
    pub fn rounded(self, exponent: i32) -> Self {
        if exponent <= self.exponent {
            return self;
        }
        let digits = power_of_ten(exponent - self.exponent).map_or(0, |unit| {
            let unit = unit.unsigned_abs();
            ((self.digits.unsigned_abs() + unit / 2) / unit) as i128 * self.digits.signum()
        });
        Self { digits, exponent }
    }

    /// The nearest integer, or the nearest end of `i128`.
    pub fn to_integer(self) -> i128 {
        self.digits_at(0).unwrap_or(self.digits.signum() * i128::MAX)
    }

    /// The nearest `f64`, which may be infinite.
    pub fn to_f64(self) -> f64 {
        let places = self.exponent.unsigned_abs();
        if self.digits.unsigned_abs() > LARGEST_EXACT_INTEGER.unsigned_abs()
            || places > LARGEST_EXACT_POWER
        {
            return self.parsed().unwrap_or(f64::NAN);
        }
        // Both operands are exact, so the one operation rounds correctly.
        let digits = self.digits as i64 as f64;
        let power = POWERS_OF_TEN[places as usize] as f64;
        if self.exponent < 0 { digits / power } else { digits * power }
    }

    /// The nearest `f32`. Going by way of `f64` would round twice.
    pub fn to_f32(self) -> f32 {
        self.parsed().unwrap_or(f32::NAN)
    }

    fn parsed<T: std::str::FromStr>(self) -> Option<T> {
        format!("{}e{}", self.digits, self.exponent).parse().ok()
    }

    /// The nearest number of units of 10^`exponent`.
    fn digits_at(self, exponent: i32) -> Option<i128> {
        let rounded = self.rounded(exponent);
        rounded.digits.checked_mul(power_of_ten(rounded.exponent - exponent)?)
    }
}
