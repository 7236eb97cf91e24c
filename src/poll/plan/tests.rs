use std::fmt::Write;

use proptest::prelude::*;

use super::*;
use crate::testing::{device, seeded};

/// Tags are given as `ADDRESS` or `ADDRESS as TYPE`.
fn plan(model: &str, tags: &[String]) -> (std::sync::Arc<DeviceConfig>, Vec<Block>) {
    let mut text = String::from("[devices.plc.tags]\n");
    for (index, tag) in tags.iter().enumerate() {
        let keys = tag.replace(" as ", "\", type = \"");
        writeln!(text, "t{index} = {{ address = \"{keys}\" }}").unwrap();
    }
    let config = device(model, &text);
    let blocks = Planner::new(&config, None).plan_all();
    (config, blocks)
}

fn ranges(model: &str, tags: &str) -> Vec<String> {
    let (config, blocks) = plan(model, &tags.split('|').map(String::from).collect::<Vec<_>>());
    blocks.iter().map(|block| block.describe(&config)).collect()
}

#[test]
fn a_gap_is_read_along_only_when_that_is_cheaper_than_a_request() {
    assert_eq!(ranges("cpm2a", "DM0|DM10|DM10.03|DM21"), ["DM0-DM10", "DM21"]);
    assert_eq!(ranges("cp1h", "D0|D100|W5"), ["W5, DM0, DM100"]);
}

#[test]
fn blocks_stop_at_holes_and_at_the_ends_of_areas() {
    assert_eq!(
        ranges("cp1l", "D9998 as u32|D9990 as u16[8]|D10000 as u16[8]"),
        ["DM9990-DM9999", "DM10000-DM10007"]
    );
    assert_eq!(ranges("fx2n", "C199|C200|D7999|D8000"), ["C199", "C200", "D7999", "D8000"]);
}

#[test]
fn adjacent_words_take_the_fewest_frames() {
    let words = |prefix: &str, step: usize, count: usize| {
        (0..count).map(|n| format!("{prefix}{}", n * step)).collect::<Vec<_>>()
    };
    let (_, c_mode) = plan("cpm2a", &words("DM", 1, 300));
    assert_eq!((c_mode.len(), c_mode[0].joined.unwrap().len), (1, 600));
    for (model, tags, requests) in [
        ("cj1", words("D", 1, 300), 2),
        ("fx2n", words("D", 1, 300), 10),
        ("fx3u", words("D", 1, 300), 3),
        ("s7-1500", words("DB1.DBW", 2, 10_000), 22),
        ("s7-1200", words("DB1.DBW", 1000, 38), 2),
    ] {
        assert_eq!(plan(model, &tags).1.len(), requests, "{model}");
    }
}

#[test]
fn only_the_tags_read_with_a_long_value_decide_whether_its_reply_may_be_split() {
    let is_joined = |other: &str| {
        let array = "tags.array = { address = 'DM0', type = 'i16[100]' }";
        let config =
            device("cpm2a", &format!("{array}\ntags.other = {{ address = 'DM29', {other} }}"));
        Planner::new(&config, None).plan_all()[0].joined.is_some()
    };
    assert!(is_joined("type = 'u16'"));
    assert!(!is_joined("type = 'f32'"));
    assert!(is_joined("type = 'f32', scan = 5"));
}

/// Every way to part the sorted words into requests, with the costs counted from the protocol's frames.
fn exhaustive_fx_cost(words: &[u32]) -> f64 {
    let request =
        |len: u32| if len > 32 { f64::INFINITY } else { f64::from(13 + 4 + 4 * len) + 9.6 };
    let cost_with_first = |count: usize| {
        request(words[count - 1] - words[0] + 1) + exhaustive_fx_cost(&words[count..])
    };
    (1..=words.len()).map(cost_with_first).reduce(f64::min).unwrap_or(0.0)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_plan_is_as_cheap_as_the_best_by_exhaustive_search(words in prop::collection::btree_set(0u32..90, 1..13)) {
        let words = Vec::from_iter(words);
        let (_, blocks) = plan("fx2n", &words.iter().map(|word| format!("D{word}")).collect::<Vec<_>>());
        let characters = blocks.iter().map(|block| block.time.as_secs_f64() * 960.0).sum::<f64>();
        prop_assert!((characters - exhaustive_fx_cost(&words)).abs() < 0.01);
    }

    #[test]
    fn every_tag_gets_its_own_bytes_from_requests_that_fit(
        model in prop::sample::select(vec!["cpm2a", "cj1", "fx2n", "s7-1200"]),
        spread in prop::sample::select(vec![60u32, 400, 1500]),
        tags in prop::collection::vec((0u32..1500, prop::sample::select(vec!["i16", "i16", "i16", "u8", "f32", "f64", "string[9]", "i16[40]", "f32[80]"])), 1..120),
    ) {
        let (prefix, other_area) = if model == "s7-1200" { ("DB1.DBB", "MW900") } else { ("D", "T200 as u16") };
        let (config, blocks) = plan(model, &tags.iter().map(|(at, name)| format!("{prefix}{} as {name}", at % spread)).chain([other_area.into()]).collect::<Vec<_>>());
        let mut placed = Vec::new();
        for block in &blocks {
            let image: Vec<u32> = block.spans().flat_map(|span| span.offset..span.end()).collect();
            for member in &block.members {
                let span = config.tags[member.tag as usize].place.span;
                prop_assert_eq!(&image[member.at as usize..][..span.len as usize], &Vec::from_iter(span.offset..span.end())[..]);
                let frame = Planner::new(&config, None).frame_bytes(span);
                let is_within = |outer: Span| outer.offset <= span.offset && span.end() <= outer.end();
                let is_in_longer_value = config.tags.iter().any(|tag| tag.place.span.len > frame && is_within(tag.place.span));
                prop_assert!(is_in_longer_value || block.spans().any(is_within));
                if let Some(joined) = block.joined.filter(|_| !is_in_longer_value) {
                    prop_assert!((0..10).map(|n| joined.offset + 60 + 62 * n).all(|seam| seam <= span.offset || seam >= span.end()));
                }
                placed.push(member.tag);
            }
            for request in &block.requests {
                let (bytes, items) = (request.iter().map(|span| span.len).sum::<u32>(), request.len() as u32);
                let fills = request[..request.len() - 1].iter().map(|span| span.len % 2).sum::<u32>();
                prop_assert!(match model {
                    "cpm2a" => items == 1 && bytes <= 60,
                    "fx2n" => items == 1 && bytes <= 64,
                    "cj1" => bytes <= if items == 1 { 538 } else { 178 },
                    _ => items <= 19 && 14 + 4 * items + bytes + fills <= 240,
                }, "{:?}", request);
            }
        }
        placed.sort_unstable();
        prop_assert_eq!(placed, Vec::from_iter(0..=tags.len() as u32));
    }
}
