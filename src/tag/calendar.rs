//! S7's dates and times of day. They carry no time zone, so they are shown as text without one.

use chrono::{DateTime, Datelike, Days, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

use super::format::{from_bcd, to_bcd};
use super::{Scalar, ValueError};

const DATE_EPOCH: NaiveDate = NaiveDate::from_ymd_opt(1990, 1, 1).unwrap();
const LAST_DATE_YEAR: i32 = 2168;
const NANOS_PER_SECOND: u64 = 1_000_000_000;
const NANOS_PER_MILLI: u32 = 1_000_000;

/// `number` is `bytes` read as one big-endian number, for the types of up to 8 bytes.
pub fn decode(scalar: Scalar, bytes: &[u8], number: u64) -> Result<String, String> {
    let time_of_day = |nanos: u64| {
        let seconds = u32::try_from(nanos / NANOS_PER_SECOND).ok()?;
        NaiveTime::from_num_seconds_from_midnight_opt(seconds, (nanos % NANOS_PER_SECOND) as u32)
    };
    let text = match scalar {
        Scalar::TimeOfDay => {
            time_of_day(number * u64::from(NANOS_PER_MILLI)).map(|t| t.format("%T%.3f").to_string())
        }
        Scalar::LTimeOfDay => time_of_day(number).map(|time| time.format("%T%.9f").to_string()),
        Scalar::Date => DATE_EPOCH
            .checked_add_days(Days::new(number))
            .filter(|date| date.year() <= LAST_DATE_YEAR)
            .map(|date| date.to_string()),
        Scalar::DateAndTime => {
            decode_date_and_time(bytes).map(|time| time.format("%FT%T%.3f").to_string())
        }
        Scalar::Dtl => decode_dtl(bytes)
            .filter(|time| time.and_utc().timestamp_nanos_opt().is_some())
            .map(|time| time.format("%FT%T%.f").to_string()),
        _ => i64::try_from(number)
            .ok()
            .map(|ns| DateTime::from_timestamp_nanos(ns).format("%FT%T%.f").to_string()),
    };
    text.ok_or_else(|| format!("the PLC holds {bytes:02X?}, which is no valid {scalar}"))
}

fn decode_date_and_time(bytes: &[u8]) -> Option<NaiveDateTime> {
    let field =
        |index: usize| from_bcd((*bytes.get(index)?).into()).ok().map(|number| number as u32);
    let millis =
        from_bcd(u64::from(u16::from_be_bytes([*bytes.get(6)?, *bytes.get(7)?]) >> 4)).ok()?;
    let year = field(0).map(|year| if year >= 90 { 1900 + year } else { 2000 + year })?;
    NaiveDate::from_ymd_opt(year as i32, field(1)?, field(2)?)?.and_hms_milli_opt(
        field(3)?,
        field(4)?,
        field(5)?,
        millis as u32,
    )
}

fn decode_dtl(bytes: &[u8]) -> Option<NaiveDateTime> {
    let &[year_high, year_low, month, day, _weekday, hour, minute, second, a, b, c, d] = bytes
    else {
        return None;
    };
    let year = Some(u16::from_be_bytes([year_high, year_low]))
        .filter(|year| (1970..=2262).contains(year))?;
    let nanos = Some(u32::from_be_bytes([a, b, c, d]))
        .filter(|&nanos| u64::from(nanos) < NANOS_PER_SECOND)?;
    NaiveDate::from_ymd_opt(year.into(), month.into(), day.into())?.and_hms_nano_opt(
        hour.into(),
        minute.into(),
        second.into(),
        nanos,
    )
}

/// Returns the value's bytes as one big-endian number.
pub fn encode(scalar: Scalar, text: &str) -> Result<u128, ValueError> {
    let no_leap_second = |nanos: u32| u64::from(nanos) < NANOS_PER_SECOND;
    let whole_millis = |nanos: u32| nanos.is_multiple_of(NANOS_PER_MILLI);
    let time = || text.parse::<NaiveTime>().ok().filter(|time| no_leap_second(time.nanosecond()));
    let moment =
        || text.parse::<NaiveDateTime>().ok().filter(|time| no_leap_second(time.nanosecond()));
    let since_midnight = |time: NaiveTime| {
        u64::from(time.num_seconds_from_midnight()) * NANOS_PER_SECOND
            + u64::from(time.nanosecond())
    };
    let (number, wanted) = match scalar {
        Scalar::TimeOfDay => (
            time()
                .filter(|time| whole_millis(time.nanosecond()))
                .map(|time| u128::from(since_midnight(time) / u64::from(NANOS_PER_MILLI))),
            "a time like 15:36:30.123",
        ),
        Scalar::LTimeOfDay => {
            (time().map(|time| since_midnight(time).into()), "a time like 15:36:30.123")
        }
        Scalar::Date => (
            text.parse::<NaiveDate>()
                .ok()
                .filter(|date| date.year() <= LAST_DATE_YEAR)
                .and_then(|date| u128::try_from((date - DATE_EPOCH).num_days()).ok()),
            "a date like 1998-03-28, from 1990 to 2168",
        ),
        Scalar::DateAndTime => (
            moment()
                .filter(|time| {
                    (1990..=2089).contains(&time.year()) && whole_millis(time.nanosecond())
                })
                .map(encode_date_and_time),
            "a time like 2016-02-08T14:51:37.569, from 1990 to 2089, without a zone",
        ),
        _ => (
            moment().and_then(|time| {
                let nanos = u128::try_from(time.and_utc().timestamp_nanos_opt()?).ok()?;
                Some(if scalar == Scalar::Dtl { encode_dtl(time) } else { nanos })
            }),
            "a time like 2016-02-08T14:51:37.569, from 1970 to 2262, without a zone",
        ),
    };
    number.ok_or_else(|| ValueError::Range(format!("the tag takes {wanted}")))
}

fn encode_date_and_time(time: NaiveDateTime) -> u128 {
    let fields = [
        time.year() as u32 % 100,
        time.month(),
        time.day(),
        time.hour(),
        time.minute(),
        time.second(),
    ];
    let head = fields.iter().fold(0, |digits, &field| digits << 8 | to_bcd(field.into()));
    let millis = to_bcd((time.nanosecond() / NANOS_PER_MILLI).into());
    (head << 16 | millis << 4 | u64::from(time.weekday().number_from_sunday())).into()
}

fn encode_dtl(time: NaiveDateTime) -> u128 {
    let fields = [
        time.month(),
        time.day(),
        time.weekday().number_from_sunday(),
        time.hour(),
        time.minute(),
        time.second(),
    ];
    let head =
        fields.iter().fold(time.year() as u128, |bytes, &field| bytes << 8 | u128::from(field));
    head << 32 | u128::from(time.nanosecond())
}
