use proptest::prelude::*;

use super::*;
use crate::testing::{hex, seeded};

fn format(data_type: &str, memory: Memory) -> Format {
    Format::new(data_type.parse().unwrap(), memory, 0)
}

fn tag(data_type: &str, details: Details) -> Tag {
    let format = format(data_type, Memory::BigWords);
    let span =
        Span { area: Area { kind: 0, number: 0, stretch: 0 }, offset: 0, len: format.size() };
    Tag {
        name: "t".into(),
        address: "DM0".into(),
        place: Place { span, write: WriteMethod::Direct },
        format,
        scan: Scan::Class(1),
        access: Access::ReadWrite,
        details: details.into(),
    }
}

fn json(text: &str) -> Value {
    Value::from_json(&serde_json::from_str(text).unwrap()).unwrap()
}

#[test]
fn documented_values_decode_and_encode() {
    use Memory::*;
    for (data_type, memory, bytes, shown) in [
        ("f32", BigWords, "E979C2F6", "-123.456"),
        ("u32", BigWords, "56781234", "305419896"),
        ("u64", BigWords, "0004000300020001", "281483566841860"),
        ("bcd16", BigWords, "0123", "123"),
        ("bcd32", BigWords, "56781234", "12345678"),
        ("string[5]", BigWords, "414243444500", "\"ABCDE\""),
        ("u8", BigWords, "002A", "42"),
        ("i16[2]", LittleWords, "3412CDAB", "[4660,-21555]"),
        ("u32", LittleWords, "78563412", "305419896"),
        ("string[4]", LittleWords, "41424300", "\"ABC\""),
        ("REAL", Bytes, "3F8CCCCD", "1.1"),
        ("DINT", Bytes, "F18C9F48", "-242442424"),
        ("SINT", Bytes, "D6", "-42"),
        ("u64", Bytes, "FFFFFFFFFFFFFFFF", "18446744073709551615"),
        ("s5time", Bytes, "2504", "504000"),
        ("tod", Bytes, "035964AB", "\"15:36:30.123\""),
        ("date", Bytes, "0BC0", "\"1998-03-28\""),
        ("dt", Bytes, "1602081451375692", "\"2016-02-08T14:51:37.569\""),
        ("dtl", Bytes, "07E00208020E332521EA4040", "\"2016-02-08T14:51:37.569\""),
        ("string[4]", Bytes, "04046875727A", "\"hurz\""),
        ("string[4]", BytesShortStrings, "046875727A", "\"hurz\""),
        ("wstring[2]", Bytes, "000200020077006F", "\"wo\""),
        ("wchar", Bytes, "0077", "\"w\""),
        ("char[2]", Bytes, "4142", "[\"A\",\"B\"]"),
        ("chars[3]", Bytes, "414220", "\"AB \""),
        ("chars[4]", BytesShortStrings, "41420000", "\"AB\""),
        ("wchars[3]", Bytes, "4E00006F0000", "\"一o\""),
    ] {
        let format = format(data_type, memory);
        assert_eq!(format.decode(&hex(bytes)).unwrap().to_string(), shown, "{data_type}");
        assert_eq!(format.encode(&json(shown)), Ok(Payload::Bytes(hex(bytes))), "{data_type}");
    }
}

#[test]
fn byte_orders_mean_the_same_words_on_every_family() {
    use ByteOrder::*;
    for (order, words) in
        [(Abcd, "11223344"), (Cdab, "33441122"), (Badc, "22114433"), (Dcba, "44332211")]
    {
        for memory in [Memory::BigWords, Memory::LittleWords, Memory::Bytes] {
            let mut bytes = hex(words);
            if memory == Memory::LittleWords {
                format::swap_pairs(&mut bytes);
            }
            let format = Format { order, ..format("u32", memory) };
            assert_eq!(format.decode(&bytes), Ok(Value::Int(0x1122_3344)), "{order:?} {memory:?}");
        }
    }
}

#[test]
fn bytes_that_are_no_value_are_bad() {
    for (data_type, bytes) in [
        ("bcd16", "00A1"),
        ("f32", "7FC00000"),
        ("f32", "7F800000"),
        ("tod", "05265C00"),
        ("dt", "1602301451375692"),
        ("string[2]", "01024142"),
        ("string[2]", "08034142"),
        ("string[2]", "0202FF41"),
    ] {
        assert!(
            format(data_type, Memory::Bytes).decode(&hex(bytes)).is_err(),
            "{data_type} {bytes}"
        );
    }
}

#[test]
fn wrong_writes_are_refused() {
    let plain = |data_type| tag(data_type, Details::default());
    for (data_type, value) in
        [("i16", "1.5"), ("i16", "\"5\""), ("i16", "true"), ("bool", "1"), ("i16[2]", "[1]")]
    {
        assert!(
            matches!(plain(data_type).encode(&json(value)), Err(ValueError::Type(_))),
            "{data_type} {value}"
        );
    }
    for (data_type, value) in [
        ("i16", "32768"),
        ("u16", "-1"),
        ("bcd16", "10000"),
        ("f32", "1e39"),
        ("string[2]", "\"abc\""),
        ("chars[2]", "\"abc\""),
    ] {
        assert!(
            matches!(plain(data_type).encode(&json(value)), Err(ValueError::Range(_))),
            "{data_type} {value}"
        );
    }
    assert!(plain("f32").encode(&Value::F64(f64::NAN)).is_err());
    assert!(plain("i32").encode(&Value::F64(f64::INFINITY)).is_err());
}

#[test]
fn the_deadband_hides_small_changes_but_no_change_of_quality() {
    let tag = tag("i16", Details { deadband: Some(2.0), ..Details::default() });
    assert!(!tag.is_news(&Ok(Value::Int(10)), &Ok(Value::Int(12))));
    assert!(tag.is_news(&Ok(Value::Int(10)), &Ok(Value::Int(13))));
    assert!(tag.is_news(&Ok(Value::Int(10)), &Err(Bad::waiting())));
}

#[test]
fn merging_keeps_the_neighbours() {
    let bit = Format { first_bit: 10, ..format("bool", Memory::BigWords) };
    assert_eq!(bit.decode(&hex("8400")), Ok(Value::Bool(true)));
    assert_eq!(bit.merge(&Payload::Bits(vec![false]), &hex("84FF")), Ok(hex("80FF")));

    let string = format("string[10]", Memory::Bytes);
    let payload = string.encode(&Value::text("abc")).unwrap();
    assert_eq!(string.merge(&payload, &[4, 0]), Ok(hex("0403616263")));
    assert!(string.merge(&payload, &[2, 0]).is_err());
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn what_decodes_encodes_to_the_same_value(
        data_type in prop::sample::select(vec![
            "i8", "u8[3]", "i16", "u32", "i64", "f32", "f64[2]", "bcd16", "bcd32", "string[5]", "wstring[3]", "char", "chars[6]", "wchars[3]",
            "s5time", "time", "ltime", "date", "tod", "ltod", "dt", "dtl", "ldt",
        ]),
        memory in prop::sample::select(vec![Memory::BigWords, Memory::LittleWords, Memory::Bytes]),
        order in prop::sample::select(vec![ByteOrder::Abcd, ByteOrder::Cdab, ByteOrder::Badc, ByteOrder::Dcba]),
        bytes in prop::collection::vec(prop_oneof![0u8..6, any::<u8>()], 16),
    ) {
        let format = Format { order, ..format(data_type, memory) };
        let mut bytes = bytes[..format.size() as usize].to_vec();
        if let Ok(value) = format.decode(&bytes) {
            let Ok(Payload::Bytes(encoded)) = format.encode(&value) else { panic!("{value} was refused") };
            bytes[..encoded.len()].copy_from_slice(&encoded);
            prop_assert_eq!(format.decode(&bytes), Ok(value));
        }
    }

    #[test]
    fn a_parsed_type_prints_as_itself(text in "(i16|bool|string|WSTRING|chars|wchars|x)?[\\[(]?[0-9é]{0,6}[\\])]?") {
        if let Ok(data_type) = text.parse::<DataType>() {
            prop_assert_eq!(data_type.to_string().parse(), Ok(data_type));
        }
    }
}

#[test]
fn a_real_meets_alarm_limits_and_trends_as_it_is_shown() {
    assert_eq!(Value::F32(40.2).as_level(), Some(40.2));
}

#[test]
fn a_deadband_hides_neither_the_raising_nor_the_clearing_of_an_alarm() {
    let keys = "tags.t = { address = \"D0\", deadband = 10, alarm = { low = 0, high = 100, hysteresis = 2 } }";
    let device = crate::testing::device("cp1h", keys);
    let is_news = |(old, new)| device.tags[0].is_news(&Ok(Value::Int(old)), &Ok(Value::Int(new)));
    assert!([(95, 103), (106, 97), (99, 98), (3, -1), (-1, 2)].into_iter().all(is_news));
    assert!(![(90, 97), (101, 109), (99, 100)].into_iter().any(is_news));
}

#[test]
fn a_part_of_an_array_lies_where_its_elements_lie() {
    let arrays = [
        ("cp1h", "D10", ["u8[5]", "i16[3]", "f64[2]", "bool[20]"]),
        ("fx3u", "D10", ["u8[6]", "i16[3]", "i32[3]", "f32[2]"]),
        ("fx3u", "M5", ["bool[20]"; 4]),
        ("s7-1500", "DB1.DBX3.5", ["bool[20]"; 4]),
        ("s7-1500", "DB1.DBB4", ["u8[5]", "i16[3]", "i64[2]", "char[3]"]),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for (model, address, data_type) in
        arrays.iter().flat_map(|(m, a, types)| types.map(|it| (m, a, it)))
    {
        let address = if *model == "cp1h" && data_type == "bool[20]" { "W3.09" } else { address };
        let text = format!("tags.t = {{ address = \"{address}\", type = \"{data_type}\" }}");
        let device = crate::testing::device(model, &text);
        let whole = &device.tags[0];
        let memory: Vec<u8> = (0..whole.place.span.len).map(|_| random.u8(0x20..0x70)).collect();
        let Ok(Value::Array(elements)) = whole.decode(&memory) else { panic!("{text}") };
        let count = elements.len();
        assert!(whole.part(0..count).is_some() && whole.part(1..count + 1).is_none());
        for range in (0..count).flat_map(|start| (start + 1..=count).map(move |end| start..end)) {
            let Some(part) = whole.part(range.clone()) else {
                assert!(data_type.starts_with("u8") && *model != "s7-1500", "{text}: {range:?}");
                continue;
            };
            let start = (part.place.span.offset - whole.place.span.offset) as usize;
            let decoded = part.decode(&memory[start..][..part.place.span.len as usize]);
            assert_eq!(decoded, Ok(Value::Array(elements[range].into())), "{text}");
        }
    }
}
