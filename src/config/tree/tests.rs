//! The tree is compared with the document of `toml_edit`, which earlier releases read configs with.

use proptest::prelude::*;
use serde_json::{Value as Json, json};
use toml_edit::{Document, Item};

use super::*;

fn shown(value: &Value) -> Json {
    match value {
        Value::Text(text) => json!(text),
        Value::Integer(number) => json!(number),
        Value::Float(number) => json!({ "float": number.to_string() }),
        Value::Flag(state) => json!(state),
        Value::List(elements) => elements.iter().map(|element| shown(&element.value)).collect(),
        Value::Table(table) => shown_table(table),
        Value::Tables(last) => json!({ "last": shown_table(last) }),
    }
}

fn shown_table(table: &Table) -> Json {
    table.entries().iter().map(|entry| (entry.key.to_string(), shown(&entry.value))).collect()
}

fn expected(item: &Item) -> Json {
    use toml_edit::Value as Toml;
    match item {
        Item::Value(Toml::String(text)) => json!(text.value()),
        Item::Value(Toml::Integer(number)) => json!(number.value()),
        Item::Value(Toml::Float(number)) => json!({ "float": number.value().to_string() }),
        Item::Value(Toml::Boolean(state)) => json!(state.value()),
        Item::Value(Toml::Datetime(time)) => json!(time.value().to_string()),
        Item::Value(Toml::Array(list)) => list.iter().map(|it| expected(&it.into())).collect(),
        Item::ArrayOfTables(tables) => {
            json!({ "last": expected(&tables.iter().last().unwrap().clone().into()) })
        }
        table => {
            let entries = table.as_table_like().unwrap().iter();
            entries.map(|(key, item)| (key.to_string(), expected(item))).collect()
        }
    }
}

fn compare(text: &str) {
    let ours = parse(text).map(|table| shown_table(&table));
    let theirs = Document::parse(text).map(|document| expected(document.as_item()));
    assert_eq!(ours.as_ref().ok(), theirs.as_ref().ok(), "{text:?}: {ours:?} and {theirs:?}");
}

fn key() -> impl Strategy<Value = String> {
    let part = prop::sample::select(&["a", "b", "'a'", "\"\\u0062\"", "type", "\"炉\"", "1"][..]);
    prop::collection::vec(part, 1..4).prop_map(|parts| parts.join("."))
}

fn value() -> impl Strategy<Value = String> {
    let scalars = &[
        "1",
        "-0x1",
        "0b1_0",
        "9223372036854775808",
        "1e999",
        "-inf",
        "nan",
        "2.50",
        "true",
        "'[{#'",
        "\"\\n\"",
        "\"\"\"\n]\\\n x\"\"\"",
        "2026-01-02 03:04:05Z",
        "2026-13-01",
        "03:04",
    ][..];
    prop::sample::select(scalars).prop_map(String::from).prop_recursive(3, 8, 3, |inner| {
        let pair = (key(), inner.clone()).prop_map(|(key, value)| format!("{key} = {value}"));
        prop_oneof![
            prop::collection::vec(inner, 0..3).prop_map(|all| format!("[{}]", all.join(", # ]\n"))),
            prop::collection::vec(pair, 0..4).prop_map(|all| format!("{{ {} }}", all.join(",\n"))),
        ]
    })
}

fn document() -> impl Strategy<Value = String> {
    let statement = prop_oneof![
        3 => key().prop_map(|key| format!("[{key}]")),
        1 => key().prop_map(|key| format!("[[{key}]] # [")),
        3 => key().prop_map(|key| format!("{key} = 1\r")),
        2 => (key(), value()).prop_map(|(key, value)| format!("{key} = {value}")),
    ];
    prop::collection::vec(statement, 0..7).prop_map(|all| all.join("\n") + "\n")
}

proptest! {
    #![proptest_config(crate::testing::seeded(4000))]

    #[test]
    fn a_text_means_what_it_means_to_toml_edit(text in document()) {
        compare(&text);
    }

    #[test]
    fn a_damaged_text_is_taken_only_if_toml_edit_takes_it(
        text in document(),
        at: prop::sample::Index,
        mark in "[\\[\\]{}=.,'\"#\n\r \u{0}\u{feff}x]?",
        removed in 0..3usize,
    ) {
        let mut characters: Vec<_> = text.chars().collect();
        let at = at.index(characters.len());
        characters.splice(at..characters.len().min(at + removed), mark.chars());
        compare(&String::from_iter(characters));
    }
}

#[test]
fn a_mistake_is_named_with_its_place_and_without_its_text() {
    for (text, before, message) in [
        ("a = 1\nb = secret\n", "a = 1\nb = ", "string values must be quoted"),
        ("a = 1\n[b]\n[ a ]\n", "a = 1\n[b]\n[ ", "duplicate key"),
        ("a = {}\na.b = 1", "a = {}\n", "has its value already"),
        ("a = 1\n[b\nc = 2\n", "a = 1\n[b", "unclosed table, expected `]`"),
    ] {
        let error = parse(text).unwrap_err();
        assert_eq!(error.offset, Some(before.len()), "{text}");
        assert!(error.message.contains(message) && !error.message.contains("secret"), "{error:?}");
    }
}

#[test]
fn deep_nesting_is_refused() {
    let key = ["a"; 70].join(".");
    let dotted_braces = format!("{}1{}", format!("{key} = {{").repeat(70) + "a = ", "}".repeat(70));
    for text in
        [format!("a = {}", "[".repeat(100_000)), "a.".repeat(100_000) + "a = 1", dotted_braces]
    {
        assert!(parse(&text).is_err());
    }
}

#[test]
fn a_large_table_finds_each_key_and_its_duplicate() {
    let text: String = (0..40).map(|n| format!("k{n} = {n}\n")).collect();
    let table = parse(&text).unwrap();
    for n in 0..40 {
        let entry = table.entry(&format!("k{n}")).unwrap();
        assert_eq!(text[entry.value_span()], n.to_string());
        assert_eq!(parse(&format!("{text}k{n} = 0")).unwrap_err().offset, Some(text.len()));
    }
}
