//! Numbers on their way in and out: exact, without float noise, and within their limits.

use proptest::prelude::*;

use super::*;
use crate::plant::parse_write;
use crate::testing::{device, seeded};

fn tag(data_type: &str, keys: &str) -> Tag {
    let keys = if keys.is_empty() { String::new() } else { format!(", {keys}") };
    let text =
        format!("tags.t = {{ address = 'DB1.0', type = '{data_type}', access = 'rw'{keys} }}");
    device("s7-1500", &text).tags[0].clone()
}

fn json(text: &str) -> Value {
    parse_write(text.as_bytes()).0.unwrap()
}

fn bytes(payload: Payload) -> Vec<u8> {
    let Payload::Bytes(bytes) = payload else { panic!("a number was encoded as bits") };
    bytes
}

/// What the tag reads while the PLC holds `raw`.
fn read(tag: &Tag, raw: &Value) -> Value {
    tag.decode(&bytes(tag.format.encode(raw).unwrap())).unwrap()
}

/// What the PLC holds after a write.
fn written(tag: &Tag, value: &Value) -> Result<Value, ValueError> {
    Ok(tag.format.decode(&bytes(tag.encode(value)?)).unwrap())
}

#[test]
fn a_scaled_value_has_no_float_noise() {
    for (data_type, keys, raw, shown) in [
        ("f32", "scale = 0.1", "234.0", "23.4"),
        ("f32", "scale = 10", "2.34", "23.4"),
        ("f32", "offset = -273.15", "296.55", "23.4"),
        ("f32", "scale = 1.8, offset = 32", "23.4", "74.12"),
        ("f64", "scale = 0.1", "234.0", "23.4"),
        ("f64", "scale = 0.1", "1234.567890123457", "123.4567890123457"),
        ("i16", "scale = 0.3", "78", "23.4"),
        ("i16", "scale = 0.1, offset = -40", "634", "23.4"),
        ("i16", "scale = 0.1, offset = -273.15", "2732", "0.05"),
        ("i16", "scale = -0.1", "0", "0.0"),
        ("i16", "scale = 0.0036169", "27648", "100.0000512"),
        ("bcd16", "scale = 0.07", "3", "0.21"),
        ("i16[2]", "scale = 0.7", "[3,-3]", "[2.1,-2.1]"),
        ("i64", "scale = 0.001", "1234567890123457", "1234567890123.457"),
        // Fractions as a spreadsheet and an import round them: 100/27648, and 5530 to 27648 as 0 to 100.
        ("i16", "scale = 0.00361689814814815", "13824", "50.0"),
        ("f32", "scale = 0.00361689814814815", "27648.0", "100.0"),
        ("i16", "scale = 0.004521204448865178, offset = -25.002260602224432", "5530", "0.0"),
        ("i16", "scale = 0.004521204448865178, offset = -25.002260602224432", "27648", "100.0"),
    ] {
        let tag = tag(data_type, keys);
        assert_eq!(read(&tag, &json(raw)).to_string(), shown, "{data_type} {keys}");
        assert_eq!(written(&tag, &json(shown)).unwrap().to_string(), raw, "{data_type} {keys}");
    }
    assert_eq!(read(&tag("f32", "offset = 5"), &Value::F32(1e-44)), Value::F64(5.0));
}

#[test]
fn a_limit_can_be_written_and_never_rounds_past_itself() {
    for (data_type, keys, value, raw) in [
        ("f32", "min = 0.7, max = 1.1", json("0.7"), "0.7"),
        ("f32", "min = 0.7, max = 1.1", Value::F32(0.7), "0.7"),
        ("f32", "min = 0.7, max = 1.1", Value::F32(1.1), "1.1"),
        ("f32", "min = 0.7, max = 1.1", Value::F64(1.1f32.into()), "1.1"),
        ("f32", "max = 16777219", json("16777219"), "16777218.0"),
        (
            "f32[2]",
            "min = 0.7, max = 1.1",
            Value::Array([0.7, 1.1].map(Value::F32).into()),
            "[0.7,1.1]",
        ),
        ("f64", "min = 0.7", Value::F32(0.7), "0.7"),
        ("f64", "max = 0.123456789", Value::F32(0.123_456_79), "0.123456789"),
        ("i16", "scale = 0.1, max = 1.1", Value::F32(1.1), "11"),
        ("i16", "scale = 0.0036169, max = 100", json("100"), "27647"),
        ("i16", "scale = 0.00361689814815, max = 100", json("100"), "27648"),
        ("i16", "scale = -0.0036169, max = 100", json("100"), "-27647"),
        ("i16", "scale = 0.0030517578125, max = 100", json("100"), "32767"),
        ("i16", "scale = 0.1, min = 0.04", json("0.04"), "1"),
        ("i16", "scale = 0.1, max = 50.07", json("50.06"), "500"),
        ("i16", "scale = 0.1", json("0.15"), "2"),
        ("bcd16", "scale = 0.3, max = 200", json("200"), "666"),
        ("i64", "max = 9007199254740993", json("9007199254740993"), "9007199254740993"),
        ("i64", "min = -9007199254740993", json("-9007199254740993"), "-9007199254740993"),
        (
            "u64",
            "max = '18446744073709551614'",
            json("18446744073709551614"),
            "18446744073709551614",
        ),
    ] {
        let held = written(&tag(data_type, keys), &value).map(|held| held.to_string());
        assert_eq!(held, Ok(raw.into()), "{data_type} {keys}");
    }
}

#[test]
fn what_is_beyond_a_limit_or_the_type_or_has_lost_digits_is_refused() {
    for (data_type, keys, value, cause) in [
        ("f32", "max = 1.1", Value::F32(1.1f32.next_up()), "above"),
        ("f32", "max = 1.1", json("1.10000001"), "above"),
        ("f32", "min = 0.7", Value::F32(0.7f32.next_down()), "below"),
        ("f64", "max = 1.1", Value::F64(1.1f64.next_up()), "above"),
        ("i16", "scale = 0.0036169, max = 100", json("100.0000512"), "above"),
        ("i16[2]", "scale = 0.1, min = 0", json("[1,-0.01]"), "below"),
        ("i16", "scale = 0.1, min = 0.04, max = 0.06", json("0.05"), "no value near"),
        ("i16", "scale = 0.1", json("3276.8"), "-3276.8 to 3276.7 at this scale"),
        ("i16", "scale = 0.1, max = 5000", json("5000"), "does not fit"),
        ("i16", "scale = 1e-300", json("1e300"), "does not fit"),
        ("f32", "scale = 0.1", json("1e38"), "does not fit"),
        ("i32", "max = 99999999", Value::F32(1e8), "above"),
        ("i64", "max = 9007199254740992", json("9007199254740993"), "above"),
        ("i64", "max = 9007199254740995", json("9007199254740996"), "above"),
        ("i64", "", json("9007199254740993.0"), "loses digits"),
        ("i64", "", json("-9223372036854775809"), "loses digits"),
    ] {
        let refusal = tag(data_type, keys).encode(&value);
        assert!(
            matches!(&refusal, Err(ValueError::Range(problem)) if problem.contains(cause)),
            "{data_type} {keys}: {refusal:?}"
        );
    }
}

#[test]
fn the_ends_of_each_type_arrive_exactly() {
    for (data_type, text) in [
        ("f64", "956.0342718892493"),
        ("f64", "1.7976931348623157e308"),
        ("f64", "5e-324"),
        ("f64", "-0.0"),
        ("f32", "3.4028235e38"),
        ("f32", "7.038531e-26"),
        ("f32", "1e-45"),
        ("f32", "-0.0"),
        ("i64", "-9223372036854775808"),
        ("u64", "18446744073709551615"),
    ] {
        let expected = match data_type {
            "f64" => text.parse::<f64>().unwrap().to_be_bytes().to_vec(),
            "f32" => text.parse::<f32>().unwrap().to_be_bytes().to_vec(),
            _ => text.parse::<i128>().unwrap().to_be_bytes()[8..].to_vec(),
        };
        assert_eq!(bytes(tag(data_type, "").encode(&json(text)).unwrap()), expected, "{text}");
    }
    let scaled = tag("u64", "scale = 0.1");
    let highest = read(&scaled, &Value::Huge(u64::MAX));
    assert_eq!(read(&scaled, &written(&scaled, &highest).unwrap()), highest);
}

#[test]
fn a_real_keeps_its_short_form_inside_other_json_and_after_a_change_of_type() {
    assert_eq!(serde_json::json!({ "value": Value::F32(23.4) }).to_string(), r#"{"value":23.4}"#);
    assert_eq!(Value::F32(23.4).fitted_to(ValueKind::F64), Some(Value::F64(23.4)));
}

#[test]
fn a_deadband_sees_every_digit_of_a_large_integer() {
    let count = |step: i64| Value::Int((1 << 60) + step);
    assert!(count(0).differs_by_more_than(&count(3), 2.0));
    assert!(!count(127).differs_by_more_than(&count(129), 2.0));
}

#[test]
fn a_date_that_could_not_be_written_back_is_bad() {
    assert!(tag("date", "").decode(&[0xFF, 0x62]).is_ok());
    assert!(tag("date", "").decode(&[0xFF, 0x63]).is_err());
    assert!(tag("dtl", "").decode(&[0x08, 0xD6, 12, 1, 1, 0, 0, 0, 0, 0, 0, 0]).is_err());
}

const NUMBER_TYPES: [&str; 12] =
    ["i8", "u8", "i16", "u16", "i32", "u32", "i64", "u64", "f32", "f64", "bcd16", "bcd32"];

fn decimal(max_digits: i64) -> impl Strategy<Value = f64> + Clone {
    (-max_digits..=max_digits, 0..7)
        .prop_map(|(digits, places)| format!("{digits}e-{places}").parse::<f64>().unwrap())
}

/// As people type them, and as programs work them out.
fn scaling() -> impl Strategy<Value = Option<Scaling>> {
    let fraction =
        (-999..999, 1..40_000).prop_map(|(over, under)| f64::from(over) / f64::from(under));
    let scale = prop_oneof![decimal(9), decimal(99_999), fraction.clone()];
    let offset = prop_oneof![Just(0.0), decimal(99_999), fraction];
    let scaling = (scale.prop_filter("a scale is not 0", |&scale| scale != 0.0), offset);
    prop::option::weighted(0.8, scaling.prop_map(|(scale, offset)| Scaling::new(scale, offset)))
}

fn with_details(data_type: &str, details: Details) -> Tag {
    thread_local!(static PLAIN: Tag = tag("i16", ""));
    let format = Format::new(data_type.parse().unwrap(), Memory::Bytes, 0);
    Tag { format, details: details.into(), ..PLAIN.with(Tag::clone) }
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_scaled_integer_is_the_number_that_long_arithmetic_gives(
        raw in any::<i32>(),
        scale in prop_oneof![-99_999i128..0, 1i128..99_999],
        offset in -9_999_999i128..9_999_999,
        places in 0..9,
    ) {
        let number = |digits: i128| format!("{digits}e-{places}").parse::<f64>().unwrap();
        let scaling = Some(Scaling::new(number(scale), number(offset)));
        let tag = with_details("i32", Details { scaling, ..Details::default() });
        let expected = Value::F64(number(i128::from(raw) * scale + offset));
        prop_assert_eq!(tag.decode(&raw.to_be_bytes()), Ok(expected));
    }

    #[test]
    fn what_is_read_can_be_written_back_unchanged(
        data_type in prop::sample::select(&NUMBER_TYPES[..]),
        scaling in scaling(),
        memory in prop::collection::vec(prop_oneof![Just(0), Just(0xFF), 0x40u8..0x49, any::<u8>()], 8),
    ) {
        let tag = with_details(data_type, Details { scaling, ..Details::default() });
        let memory = &memory[..tag.format.size() as usize];
        if let Ok(value) = tag.decode(memory) {
            // With a scale, several floats or 64-bit integers can give the same reading.
            let is_unique = scaling.is_none() || memory.len() < 8 && data_type != "f32";
            for sent in [json(&value.to_string()), value.clone()] {
                let after = bytes(tag.encode(&sent).unwrap());
                prop_assert_eq!(tag.decode(&after), Ok(value.clone()));
                prop_assert!(!is_unique || after == memory);
            }
        }
    }

    #[test]
    fn the_limits_can_be_written_and_nothing_beyond_them(
        data_type in prop::sample::select(&NUMBER_TYPES[..]),
        scaling in scaling(),
        steps in (1.0..50.0f64, 53.0..126.0f64),
        places in 0usize..12,
    ) {
        let is_whole = scaling.is_none() && !data_type.starts_with('f');
        let step = scaling.map_or(1.0, |scaling| scaling.scale);
        let limit = |steps: f64| {
            let places = if is_whole { 0 } else { places + (1.0 - step.abs().log10()).max(0.0) as usize };
            let number = steps * step + scaling.map_or(0.0, |scaling| scaling.offset);
            format!("{number:.places$}").parse::<f64>().unwrap()
        };
        let min = limit(steps.0).min(limit(steps.1));
        let max = limit(steps.0).max(limit(steps.1));
        let details = Details { scaling, min: Some(Limit::Float(min)), max: Some(Limit::Float(max)), ..Details::default() };
        let tag = with_details(data_type, details);
        let tolerance = scaling.map_or(0.0, |scaling| scaling.tolerance());

        for limit in [min, max] {
            for sent in [Value::F64(limit), Value::F32(limit as f32)] {
                let held = read(&tag, &written(&tag, &sent).unwrap());
                let readings = [held.as_level().unwrap(), held.as_f64().unwrap()];
                prop_assert!(readings.iter().any(|reading| (min - tolerance..=max + tolerance).contains(reading)));
                prop_assert!((readings[0] - sent.as_f64().unwrap()).abs() <= step.abs() + limit.abs() * 2e-7);
                prop_assert!(tag.encode(&held).is_ok());
            }
        }
        for beyond in [min - step.abs() / 100.0, max + step.abs() / 100.0] {
            prop_assert!(matches!(tag.encode(&Value::F64(beyond)), Err(ValueError::Range(_))));
        }
    }

    #[test]
    fn no_number_and_no_scale_causes_a_panic_or_passes_a_limit(
        data_type in prop::sample::select(&NUMBER_TYPES[..]),
        scale in prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL | prop::num::f64::NEGATIVE | prop::num::f64::POSITIVE,
        offset in prop_oneof![Just(0.0), any::<f64>()],
        number in prop::num::f64::ANY,
        max in any::<f64>(),
    ) {
        let scaling = Scaling::new(scale, offset);
        let details = Details { scaling: Some(scaling), max: Some(Limit::Float(max)), ..Details::default() };
        let tag = with_details(data_type, details);
        if let Ok(payload) = tag.encode(&Value::F64(number)) {
            prop_assert!(tag.decode(&bytes(payload)).unwrap().as_f64().unwrap() <= max + scaling.tolerance());
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(4000))]

    #[test]
    fn the_short_way_to_decode_agrees_with_the_general_one(
        data_type in prop::sample::select(&["i16", "u16", "i32", "u32", "f32"][..]),
        memory in prop::sample::select(&[Memory::BigWords, Memory::LittleWords, Memory::PackedBits, Memory::Bytes][..]),
        order in prop::sample::select(&ByteOrder::NAMES[..]),
        bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(0xFF)], 1..6),
    ) {
        let order = ByteOrder::named(order).unwrap();
        let format = Format { order, ..Format::new(data_type.parse().unwrap(), memory, 0) };
        prop_assert_eq!(format.decode_plain(&bytes), format.decode(&bytes).ok());
    }
}
