//! A device's tags, from its table and from its tag files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::DAY;
use super::file_list::FileList;
use super::problem::Problem;
use super::section::{Section, parse_duration};
use super::size::MEASURE_EVERY;
use super::source::Source;
use super::tree::Table;
use crate::driver::{self, Driver};
use crate::tag::{
    Access, AlarmRule, ByteOrder, DataType, Details, Limit, Scalar, Scaling, Scan, ShortText, Tag,
};
use crate::tag_file::{Hints, MAX_TAGS, Row, TagFile};

/// Many devices can name the same large file.
const MAX_TAGS_IN_ALL: usize = 1_000_000;
/// What a tag will take beside its config: its value, its series, and its place in the plan.
const RUNNING_BYTES_PER_TAG: usize = 110;
/// A write is sent frame by frame, and must be over well within its deadline.
const MAX_WRITTEN_BITS: u32 = 64;
const MAX_WRITTEN_BYTES: u32 = 4096;

/// Where the devices' tag files are read from.
#[derive(Default)]
pub enum TagFiles {
    #[default]
    OnDisk,
    /// On disk, except for this one.
    WithUnsaved(UnsavedFile),
    Skipped,
}

/// A tag file that an edit will save if the config turns out valid.
pub struct UnsavedFile {
    pub path: PathBuf,
    pub text: Arc<String>,
    /// What messages cite instead: the file that the rows came from, and each row's line there.
    pub origin: PathBuf,
    pub lines: Vec<usize>,
}

impl TagFiles {
    pub fn unsaved(&self, path: &Path) -> Option<&UnsavedFile> {
        match self {
            Self::WithUnsaved(file) if file.path == path => Some(file),
            _ => None,
        }
    }
}

struct Collector<'a> {
    driver: &'a dyn Driver,
    tags: Vec<Tag>,
    names: HashMap<ShortText, Origin>,
    /// The config, and then the tag files that were opened so far.
    files: Vec<PathBuf>,
    last_details: Arc<Details>,
    /// Also the invalid ones.
    count: usize,
}

/// Where a name was first given. It is small, since there is one for each tag.
#[derive(Clone, Copy)]
struct Origin {
    /// An index into `Collector::files`.
    file: u32,
    line: u32,
}

/// `twin` has the tags of the device before this one, if that has the same driver and tag files.
pub fn read_all(
    device: &Section<'_>,
    driver: &dyn Driver,
    files: &FileList,
    twin: Option<&[Tag]>,
) -> Vec<Tag> {
    let source = device.source();
    let has_only_files = !device.has("tags");
    let warnings = source.warnings.borrow().count();
    let can_copy =
        has_only_files && source.last_tags_can_be_copied.get() && source.errors.borrow().is_empty();
    // Asking for the key lets it be suggested for a misspelt one.
    let table = device.section_or_empty("tags");
    let tags = match twin.filter(|_| can_copy) {
        Some(tags) if admit(device, 0, tags.len()) => tags.to_vec(),
        Some(_) => Vec::new(),
        None => collect(device, &table, driver, files),
    };
    source
        .last_tags_can_be_copied
        .set(has_only_files && source.warnings.borrow().count() == warnings);
    tags
}

fn collect(
    device: &Section<'_>,
    table: &Section<'_>,
    driver: &dyn Driver,
    files: &FileList,
) -> Vec<Tag> {
    let mut collector = Collector {
        driver,
        tags: Vec::new(),
        names: HashMap::new(),
        files: vec![device.source().path().into()],
        last_details: Arc::default(),
        count: 0,
    };
    collector.add_table(table, "");
    let is_skipped = matches!(device.source().tag_files, TagFiles::Skipped);
    let mut has_room = admit(device, 0, collector.count);
    for path in files.paths.iter().filter(|path| !is_skipped && device.is_file(path)) {
        has_room = has_room && collector.add_file(device, path, &files.hints);
    }
    collector.tags.shrink_to_fit();
    collector.tags
}

/// Whether there is room for `added` tags, beside the `present` ones of this device.
fn admit(device: &Section<'_>, present: usize, added: usize) -> bool {
    let total = &device.source().tag_count;
    let before = total.replace(total.get() + added);
    if present + added > MAX_TAGS {
        device.error("tags", format!("a device may have {MAX_TAGS} tags"));
    } else if before <= MAX_TAGS_IN_ALL && total.get() > MAX_TAGS_IN_ALL {
        device.error("tags", format!("all devices together may have {MAX_TAGS_IN_ALL} tags"));
    }
    let is_allowed = present + added <= MAX_TAGS && total.get() <= MAX_TAGS_IN_ALL;
    let needed = added * size_of::<Tag>() + total.get() * RUNNING_BYTES_PER_TAG;
    is_allowed && device.source().has_room(needed)
}

/// The row's tag, or why a tag file with this row would be refused.
pub fn read_row(row: &Row, driver: &dyn Driver) -> Result<Tag, String> {
    let source = Source::default();
    let (name, values) = Table::from_row(row.clone());
    let tag = read(
        &source.root().row(&values, Path::new(""), row.line),
        name.into(),
        driver,
        &mut Arc::default(),
    );
    source.finish().map_err(|problems| {
        let describe = |problem: Problem| match problem.key {
            Some(key) => format!("{key}: {}", problem.message),
            None => problem.message,
        };
        problems.listed.into_iter().map(describe).collect::<Vec<_>>().join("; ")
    })?;
    tag.ok_or_else(|| "the row is not a tag".into())
}

impl Collector<'_> {
    /// Returns false if there are too many tags, so that no further file is read.
    fn add_file(&mut self, device: &Section<'_>, path: &Path, hints: &Hints) -> bool {
        let unsaved = device.source().tag_files.unsaved(path);
        let cited = unsaved.map_or(path, |file| &file.origin);
        let parsed = match unsaved {
            Some(file) => TagFile::parse(file.text.as_bytes(), hints),
            None => crate::text_file::read(path).and_then(|bytes| TagFile::parse(&bytes, hints)),
        };
        let file = match parsed {
            Ok(file) => file,
            Err(message) => {
                device.report(Problem::in_file(cited, None, message));
                return true;
            }
        };
        if !admit(device, self.count, file.row_count()) {
            return false;
        }
        self.files.push(cited.into());
        self.tags.reserve_exact(file.row_count());
        self.names.reserve(file.row_count());
        for warning in file.warnings() {
            let problem = Problem::in_file(cited, Some(warning.line), warning.message.clone());
            device.source().warnings.borrow_mut().add(problem);
        }
        for (index, row) in file.rows().enumerate() {
            let cited_line = unsaved.and_then(|file| file.lines.get(index).copied());
            match row {
                Ok(row) => {
                    let line = cited_line.unwrap_or(row.line);
                    let (name, values) = Table::from_row(row);
                    self.add(&device.row(&values, cited, line), &name);
                }
                Err(problem) => {
                    let line = cited_line.unwrap_or(problem.line);
                    device.report(Problem::in_file(cited, Some(line), problem.message));
                }
            }
        }
        true
    }

    fn add_table(&mut self, table: &Section<'_>, folder: &str) {
        for (name, value) in table.entries() {
            let Some(section) = table.entry(name, value, "{ address = \"DM11\" }") else {
                continue;
            };
            match value.as_table().is_some_and(Table::is_folder) {
                true => self.add_table(&section, &format!("{folder}{name}.")),
                false => self.add(&section, &format!("{folder}{name}")),
            }
        }
    }

    /// Returns where the name stands, if it is taken.
    fn claim(&mut self, name: &ShortText, section: &Section<'_>) -> Option<Origin> {
        match self.names.entry(name.clone()) {
            Entry::Occupied(first) => Some(*first.get()),
            Entry::Vacant(free) => {
                let file = self.files.len() as u32 - 1;
                free.insert(Origin { file, line: section.line().unwrap_or(1) as u32 });
                None
            }
        }
    }

    fn add(&mut self, section: &Section<'_>, name: &str) {
        self.count += 1;
        let source = section.source();
        if self.count.is_multiple_of(MEASURE_EVERY) {
            // The list of tags may double, unless it was made for a file's rows.
            let growth = if section.is_row() { 0 } else { self.count * size_of::<Tag>() };
            source.has_room(growth + source.tag_count.get() * RUNNING_BYTES_PER_TAG);
        }
        if source.lack_of_memory.get().is_some() {
            return section.ignore_rest();
        }
        let name: ShortText = name.into();
        let name_key = if section.is_row() { "name" } else { "" };
        if let Err(problem) = crate::tag::check_tag_name(&name) {
            section.error(name_key, problem);
        } else if let Some(first) = self.claim(&name, section) {
            let place = format!("{}:{}", self.files[first.file as usize].display(), first.line);
            section.error(name_key, format!("the device has a tag {name:?} already, at {place}"));
        }
        // After a mistake the config will be refused, so a file's further tags are only checked.
        let is_needed = |_: &Tag| !section.is_row() || section.source().errors.borrow().is_empty();
        if let Some(tag) =
            read(section, name, self.driver, &mut self.last_details).filter(is_needed)
        {
            self.tags.push(tag);
        }
    }
}

/// A tag with the same details as the one before it shares them.
pub fn read(
    section: &Section<'_>,
    name: ShortText,
    driver: &dyn Driver,
    last_details: &mut Arc<Details>,
) -> Option<Tag> {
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
    let order = section
        .choice("byte_order", &ByteOrder::NAMES.map(|name| (name, name)))
        .and_then(ByteOrder::named);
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
            driver::check_for_lost_zeros(Some(driver), address, data_type).map(|()| located)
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
    if details != **last_details {
        *last_details = details.into();
    }
    let tag = Tag {
        name,
        address: address.into(),
        place: located.place,
        format: located.format,
        scan,
        access,
        details: last_details.clone(),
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
        unit: read_text(section, "unit"),
        description: read_text(section, "description"),
        hidden_from_history: section.flag("history") == Some(false),
        is_opcua_datetime: section.choice("opcua_type", &[("datetime", ())]).is_some(),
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

/// An empty text is none, as in a tag file.
fn read_text(section: &Section<'_>, key: &'static str) -> Option<String> {
    section.text(key).filter(|text| !text.is_empty())
}

/// A whole number keeps all its digits. Above `i64`, TOML needs it in quotes.
fn read_limit(section: &Section<'_>, key: &'static str) -> Option<Limit> {
    let number = section.number(key)?;
    let whole = section.get(key, |value| Ok(value.to_text().and_then(|it| it.trim().parse().ok())));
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
        message: read_text(section, "message"),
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
        scalar.is_number() || matches!(scalar, Scalar::String(_)) && !tag.format.memory.has_bytes(),
        &["byte_order"],
    );
    refuse_unless(
        matches!(scalar, Scalar::String(_) | Scalar::Chars(_) | Scalar::Char),
        &["encoding"],
    );
    refuse_unless(
        matches!(scalar, Scalar::Date | Scalar::DateAndTime | Scalar::Dtl | Scalar::Ldt),
        &["opcua_type"],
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
