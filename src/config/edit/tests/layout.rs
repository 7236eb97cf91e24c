//! What an edit leaves of the text around it.

use proptest::prelude::*;

use super::*;

/// The same two tags, in each way that TOML allows.
const LAYOUTS: [&str; 6] = [
    "# 1\n[devices.oven] # 2\nmodel = 'cpm2a' # 3\nconnect = 'COM1'\n\n# 4\n[devices.oven.tags]\n# 5\n\
     a = { address = 'DM1', alarm = { high = 1.5 } } # 6\n\"b.c\" = {address='DM2'}\n# 7\n\n[history] # 8",
    "[devices.oven]\n  tags.a.address = 'DM1' # 1\n  model = 'cpm2a'\n  # 2\n  tags . b.c = { address = 'DM2' }\n  \
     connect = 'COM1'\n  tags.a.alarm.high = 1.5 # 3\n",
    "[devices.oven.tags.a] # 1\naddress = 'DM1'\n# 2\n[devices.oven]\nmodel = 'cpm2a'\nconnect = 'COM1'\n\
     [devices.oven.tags.b]\n# 3\n[devices.oven.tags.b.c]\naddress = 'DM2'\n[devices.oven.tags.a.alarm]\nhigh = 1.5 # 4\n",
    "devices = { oven = { model = 'cpm2a', connect = 'COM1', tags = { a = { address = 'DM1', \
     alarm.high = 1.5 }, b.c = { address = 'DM2' } } } } # 1\n",
    "[devices]\noven.model = 'cpm2a'\noven.tags = { # 1\n  a = { # 2\n    address = 'DM1' # 3\n    ,\n    \
     alarm = { high = 1.5 }, # 4\n  }, # 5\n  'b.c' = { address = 'DM2' } # 6\n}\noven.connect = 'COM1'\n",
    "devices.oven.model = 'cpm2a' # 1\ndevices.oven.connect = 'COM1'\n\
     devices.oven.tags.a = { address = 'DM1', description = '''\n[x]\n''' }\n\
     devices.oven.tags.b.c.address = 'DM2'\n[http]\nhosts = [ # 2\n 'a', ]\n",
];

fn comments(text: &str) -> Vec<String> {
    let mut found: Vec<_> = statements::comments(text).map(String::from).collect();
    found.sort();
    found
}

fn tag_fields() -> impl Strategy<Value = Json> {
    prop::sample::select(vec![
        Json::Null,
        json!({ "address": "DM3" }),
        json!({ "address": "DM1", "unit": "a # \"b\"\n'c'", "max": 5 }),
        json!({ "address": "DM1", "alarm": { "low": 1, "high": 2.5 } }),
        json!({ "address": "DM2", "alarm": { "low": 0 } }),
    ])
}

proptest! {
    #![proptest_config(crate::testing::seeded(120))]

    #[test]
    fn any_edits_of_any_layout_change_their_own_tag_and_no_comment(
        layout in prop::sample::select(&LAYOUTS[..]),
        line_end in prop::sample::select(&["\n", "\r\n"][..]),
        edits in prop::collection::vec((prop::sample::select(&["a", "b.c", "新"][..]), tag_fields()), 1..5),
    ) {
        let folder = Folder::new(layout.replace('\n', line_end));
        let tags = || {
            let snapshot = folder.snapshot();
            let read = |name| (name, snapshot.tag("oven", name).map_or(Json::Null, Json::from));
            BTreeMap::from(["a", "b.c", "新"].map(read))
        };
        let mut expected = tags();
        for (name, fields) in edits {
            if expected.insert(name, fields.clone()) != Some(fields.clone()) {
                folder.set_tag(name, fields);
            }
            prop_assert_eq!(tags(), expected.clone());
        }
        let device = object(json!({ "model": "cpm2a", "connect": "COM2", "cycle": "1s" }));
        folder.save(folder.draft("other").set_device(&object(json!({ "model": "fx2n", "connect": "COM3" }))));
        folder.save(folder.draft("other").set_tag("t", json!({ "address": "D0" }).as_object()));
        folder.save(folder.draft("oven").set_device(&device));
        prop_assert_eq!((folder.snapshot().device("oven").unwrap(), tags()), (device, expected));
        folder.save(folder.draft("oven").remove_device());

        let text = folder.read("c.toml");
        prop_assert_eq!(folder.addresses(0), ["D0"]);
        prop_assert_eq!(comments(&text), comments(layout));
        prop_assert!(!text.replace(line_end, "").contains(['\r', '\n']), "{:?}", text);
    }
}

#[test]
fn only_the_changed_bytes_differ() {
    let text = format!(
        "# top\r\n{OVEN}cycle   = '1s'   # why\n\n[devices.oven.tags]\n# about a\n\
         heater.on = {{ address = 'DM1', max = 0x10 }} # note\n# c = {{ address = 'DM3' }}\n"
    );
    let folder = Folder::new(&text);
    folder.set_tag("heater.on", json!({ "address": "DM2", "max": 16, "unit": "V" }));
    let device = object(json!({ "model": "cpm2a", "connect": "COM1", "cycle": "2s" }));
    folder.save(folder.draft("oven").set_device(&device));
    let expected = text.replace("'1s'", "\"2s\"").replace("'DM1'", "\"DM2\"");
    assert_eq!(folder.read("c.toml"), expected.replace("0x10", "0x10, unit = \"V\""));

    folder.set_tag("heater.on", Json::Null);
    assert!(folder.read("c.toml").ends_with("# about a\n# note\n# c = { address = 'DM3' }\n"));
}

#[test]
fn adding_and_removing_a_device_leaves_the_text_as_it_was() {
    let text = format!("{OVEN}# trace = true\n\n# The history\n[history]\n");
    let folder = Folder::new(&text);
    let device = object(json!({ "connect": "COM2", "model": "fx2n" }));
    folder.save(folder.draft("new one").set_device(&device));
    folder.save(folder.draft("new one").set_tag("t", json!({ "address": "D0" }).as_object()));
    let added = "\n[devices.\"new one\"]\nmodel = \"fx2n\"\nconnect = \"COM2\"\n\
                 \n[devices.\"new one\".tags]\nt = { address = \"D0\" }\n";
    assert_eq!(folder.read("c.toml"), text.clone() + added);
    folder.save(folder.draft("new one").remove_device());
    assert_eq!(folder.read("c.toml"), text);

    folder.set_tag("a", json!({ "type": "u16", "address": "DM3" }));
    let table = "true\n\n[devices.oven.tags]\na = { address = \"DM3\", type = \"u16\" }\n";
    assert_eq!(folder.read("c.toml"), text.replace("true\n", table));
}

#[test]
fn the_encoding_and_its_mark_are_kept() {
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        for mark in ["", "\u{FEFF}"] {
            let text = format!("{mark}{OVEN}tags.a = {{ address = \"DM1\" }} # 温度\n");
            let folder = Folder::new(encode(&text));
            folder.set_tag("a", json!({ "address": "DM2" }));
            assert_eq!(folder.files()["c.toml"], encode(&text.replace("DM1", "DM2")));
        }
    }
}

#[test]
fn numbers_that_a_browser_sends_back_are_not_rewritten_and_new_ones_are_not_rounded() {
    let text = format!(
        "{OVEN}tags.a = {{ address = 'DM0', scale = 2.0, offset = 1e3 }}\n\
         tags.b = {{ address = 'DM4', type = 'u64', max = 9_223_372_036_854_775_807 }}\n"
    );
    let folder = Folder::new(&text);
    let scaled = json!({ "address": "DM0", "scale": 2, "offset": 1000 });
    assert_eq!(folder.set_tag("a", scaled), "no setting has changed");
    folder.set_tag("b", json!({ "address": "DM4", "type": "u64", "max": i64::MAX.to_string() }));
    assert_eq!(folder.read("c.toml"), text);

    for max in [i64::MAX as u64 - 1, u64::MAX - 1] {
        folder.set_tag("b", json!({ "address": "DM4", "type": "u64", "max": max }));
        assert!(folder.read("c.toml").contains(&max.to_string()));
    }
}

#[test]
fn a_text_of_several_lines_may_hold_any_character() {
    let folder = Folder::new(OVEN);
    let tag = json!({ "address": "DM0", "description": "a\n\u{7f}\u{1}" });
    folder.set_tag("a", tag.clone());
    assert_eq!(folder.snapshot().tag("oven", "a").unwrap(), object(tag));
}
