//! A device's tags, from its table and from its tag file.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use figment::value::{Dict, Value};

use super::DAY;
use super::section::{Section, parse_duration};
use super::source::Problem;
use crate::driver::Driver;
use crate::tag::{
    Access, AlarmRule, ByteOrder, DataType, Details, Limit, Scalar, Scaling, Scan, Tag,
};
use crate::tag_file::{self, Hints};

const MAX_TAGS: usize = 500_000;
/// A write is sent frame by frame, and must be over well within its deadline.
const MAX_WRITTEN_BITS: u32 = 64;
const MAX_WRITTEN_BYTES: u32 = 4096;

struct Collector<'a> {
    driver: &'a Driver,
    tags: Vec<Tag>,
    names: HashSet<Arc<str>>,
    last_details: Arc<Details>,
}

pub fn read_all(
    device: &Section<'_>,
    driver: &Driver,
    file: Option<&(PathBuf, Hints)>,
) -> Vec<Tag> {
    let mut collector =
        Collector { driver, tags: Vec::new(), names: HashSet::new(), last_details: Arc::default() };
    collector.add_table(&device.section_or_empty("tags"), "");
    if let Some((path, hints)) = file {
        let rows = tag_file::read(path, hints);
        for (line, message) in rows.problems {
            device.report(Problem::in_file(path, line, message));
        }
        for row in rows.rows {
            let (line, mut values) = (row.line, row.into_dict());
            let name = values.remove("name").and_then(Value::into_string).unwrap_or_default();
            collector.add(&device.row(&values, path, line), &name);
        }
    }
    if collector.tags.len() > MAX_TAGS {
        device.error("tags", format!("a device may have {MAX_TAGS} tags"));
    }
    collector.tags.shrink_to_fit();
    collector.tags
}

impl Collector<'_> {
    fn add_table(&mut self, table: &Section<'_>, folder: &str) {
        for (name, value) in table.entries() {
            let Some(section) = table.entry(name, value, "{ address = \"DM11\" }") else {
                continue;
            };
            // TOML reads an unquoted `heater.on = {…}` as a table within a table.
            let is_folder = |values: &Dict| {
                !values.is_empty() && values.values().all(|value| value.as_dict().is_some())
            };
            match value.as_dict().is_some_and(is_folder) {
                true => self.add_table(&section, &format!("{folder}{name}.")),
                false => self.add(&section, &format!("{folder}{name}")),
            }
        }
    }

    fn add(&mut self, section: &Section<'_>, name: &str) {
        let name: Arc<str> = name.into();
        let name_key = if section.is_row() { "name" } else { "" };
        if let Err(problem) = crate::tag::check_tag_name(&name) {
            section.error(name_key, problem);
        } else if !self.names.insert(name.clone()) {
            section.error(name_key, format!("the device has a tag {name:?} already"));
        }
        if let Some(mut tag) = read(section, name, self.driver) {
            if tag.details == self.last_details {
                tag.details = self.last_details.clone();
            }
            self.last_details = tag.details.clone();
            self.tags.push(tag);
        }
    }
}

pub fn read(section: &Section<'_>, name: Arc<str>, driver: &Driver) -> Option<Tag> {
    section.require("address", "\"DM11\"");
    let address = section.get("address", |value| {
        value
            .as_str()
            .map(str::trim)
            .ok_or("must be a text in quotes; as a number, bit 10.10 would become 10.1".into())
    });
    let data_type: Option<DataType> = section.parse("type", str::parse);
    let scan = section.parse("scan", parse_scan).unwrap_or(Scan::Class(1));
    let accesses = [("ro", Access::ReadOnly), ("rw", Access::ReadWrite), ("wo", Access::WriteOnly)];
    let access = section.choice("access", &accesses).unwrap_or(Access::ReadOnly);
    let orders = [
        ("abcd", ByteOrder::Abcd),
        ("cdab", ByteOrder::Cdab),
        ("badc", ByteOrder::Badc),
        ("dcba", ByteOrder::Dcba),
    ];
    let order = section.choice("byte_order", &orders);
    let encoding = section.parse("encoding", |label| {
        let encoding = crate::text_file::parse_encoding(label)?;
        (encoding.output_encoding() == encoding)
            .then_some(encoding)
            .ok_or("for UTF-16, use the type wstring".into())
    });
    let details = read_details(section);

    let address = address.filter(|_| data_type.is_some() || !section.has("type"))?;
    let located = driver.locate(address, data_type).and_then(|located| {
        if section.is_row() {
            tag_file::check_for_lost_zeros(address, data_type).map(|()| located)
        } else {
            Ok(located)
        }
    });
    let mut located = located.map_err(|problem| section.error("address", problem)).ok()?;
    if let Some(caution) = located.caution {
        section.warn("address", caution);
    }
    located.format.order = order.unwrap_or(located.format.order);
    located.format.encoding = encoding.unwrap_or(located.format.encoding);
    let tag = Tag {
        name,
        address: address.into(),
        place: located.place,
        format: located.format,
        scan,
        access,
        details: details.into(),
    };
    check_keys_fit_type(section, &tag);
    if access.writable() {
        check_writable(section, &tag, located.write_refusal());
    }
    Some(tag)
}

fn parse_scan(text: &str) -> Result<Scan, String> {
    match text.trim().parse::<f64>() {
        Ok(class) if class.fract() == 0.0 && (1.0..=10.0).contains(&class) => {
            Ok(Scan::Class(class as u8))
        }
        Ok(number) => Err(format!(
            "a scan class is 1 to 10; for a period write \"{}ms\", and for one read after each connect \"once\"",
            if number > 10.0 { number } else { 1000.0 }
        )),
        Err(_) if text.trim().eq_ignore_ascii_case("once") => Ok(Scan::Once),
        Err(_) => parse_duration(text, Duration::from_millis(1)..=DAY).map(Scan::Every),
    }
}

fn read_details(section: &Section<'_>) -> Details {
    let (scale, offset) = (section.number("scale"), section.number("offset"));
    let details = Details {
        scaling: scale
            .or(offset)
            .map(|_| Scaling::new(scale.unwrap_or(1.0), offset.unwrap_or(0.0))),
        min: read_limit(section, "min"),
        max: read_limit(section, "max"),
        deadband: section.number("deadband"),
        unit: section.text("unit"),
        description: section.text("description"),
        hidden_from_history: section.flag("history") == Some(false),
        alarm: section.section("alarm").map(|alarm| read_alarm(&alarm)),
    };
    if scale == Some(0.0) {
        section.error("scale", "cannot be 0");
    }
    if details.min.zip(details.max).is_some_and(|(min, max)| min.as_f64() > max.as_f64()) {
        section.error("min", "is above max");
    }
    if details.deadband.is_some_and(|deadband| deadband < 0.0) {
        section.error("deadband", "cannot be negative");
    }
    details
}

/// A whole number keeps all its digits. Above `i64`, TOML needs it in quotes.
fn read_limit(section: &Section<'_>, key: &'static str) -> Option<Limit> {
    let number = section.number(key)?;
    let whole = section
        .get(key, |value| Ok(value.to_i128().or_else(|| value.as_str()?.trim().parse().ok())));
    Some(whole.flatten().map_or(Limit::Float(number), Limit::integer))
}

fn read_alarm(section: &Section<'_>) -> AlarmRule {
    let rule = AlarmRule {
        low_low: section.number("low_low"),
        low: section.number("low"),
        high: section.number("high"),
        high_high: section.number("high_high"),
        when: section.flag("when"),
        hysteresis: section.number("hysteresis").unwrap_or(0.0),
        delay: section.duration("delay", Duration::ZERO..=DAY).unwrap_or_default(),
        severity: section.integer("severity", 1..=1000),
        message: section.text("message"),
    };
    if !["low_low", "low", "high", "high_high", "when"].iter().any(|key| section.has(key)) {
        section
            .error("", "needs a limit (low_low, low, high, high_high) or, for a bit, when = true");
    }
    if ![rule.low_low, rule.low, rule.high, rule.high_high]
        .iter()
        .flatten()
        .is_sorted_by(|a, b| a < b)
    {
        section.error("", "the limits must rise in the order low_low, low, high, high_high");
    }
    if rule.hysteresis < 0.0 {
        section.error("hysteresis", "cannot be negative");
    }
    rule
}

fn check_keys_fit_type(section: &Section<'_>, tag: &Tag) {
    let data_type = tag.format.data_type;
    let scalar = data_type.scalar;
    let refuse_unless = |fits: bool, keys: &[&str]| {
        for key in keys.iter().filter(|key| !fits && section.has(key)) {
            section.error(key, format!("does not apply to a tag of type {data_type}"));
        }
    };
    refuse_unless(scalar.is_number(), &["scale", "offset", "min", "max", "deadband"]);
    refuse_unless(
        scalar.is_number() || matches!(scalar, Scalar::String(_)) && !tag.format.memory.is_s7(),
        &["byte_order"],
    );
    refuse_unless(
        matches!(scalar, Scalar::String(_) | Scalar::Chars(_) | Scalar::Char),
        &["encoding"],
    );
    if let Some(rule) = &tag.details.alarm {
        let has_limits = rule.low_low.or(rule.low).or(rule.high).or(rule.high_high).is_some();
        let fits =
            (!has_limits || scalar.is_number()) && (rule.when.is_none() || scalar == Scalar::Bool);
        refuse_unless(fits && data_type.count.is_none(), &["alarm"]);
        if !tag.access.readable() {
            section.error(
                "alarm",
                "a write-only tag is never read, so its alarm could never be raised",
            );
        }
    }
}

fn check_writable(section: &Section<'_>, tag: &Tag, refusal: Option<&str>) {
    let data_type = tag.format.data_type;
    if let Some(reason) = refusal {
        section.error("access", format!("{} cannot be written: {reason}", tag.address));
    } else if tag.place.span.len > MAX_WRITTEN_BYTES
        || data_type.scalar == Scalar::Bool && data_type.elements() > MAX_WRITTEN_BITS
    {
        section.error(
            "access",
            format!("a writable tag may have {MAX_WRITTEN_BITS} bits or {MAX_WRITTEN_BYTES} bytes; split it"),
        );
    }
}
