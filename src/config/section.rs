//! Typed access to one table of the config, or one row of a tag file. A mistake is noted and reading goes on.

use std::cell::{Cell, RefCell};
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::problem::Problem;
use super::source::Source;
use super::tree::{Table, Value};
use crate::words::suggest;

/// Enough for all the keys of a tag.
const USUAL_KEYS: usize = 20;

static EMPTY: Table = Table::EMPTY;

/// When it is dropped, the keys that nobody asked for are reported as unknown.
pub struct Section<'a> {
    source: &'a Source,
    values: &'a Table,
    keys: Vec<&'a str>,
    /// The file and line, for a row of a tag file.
    row: Option<(&'a Path, usize)>,
    asked: RefCell<Vec<&'static str>>,
    rest_is_ignored: Cell<bool>,
}

impl<'a> Section<'a> {
    pub fn new(source: &'a Source, values: &'a Table) -> Self {
        Self {
            source,
            values,
            keys: Vec::new(),
            row: None,
            asked: RefCell::new(Vec::with_capacity(USUAL_KEYS)),
            rest_is_ignored: Cell::new(false),
        }
    }

    pub fn row<'r>(&self, values: &'r Table, file: &'r Path, line: usize) -> Section<'r>
    where
        'a: 'r,
    {
        let mut section = Section::new(self.source, values);
        section.row = Some((file, line));
        section
    }

    fn child(&self, key: &'a str, values: &'a Table) -> Self {
        let mut section = Self::new(self.source, values);
        (section.keys, section.row) = ([&self.keys[..], &[key]].concat(), self.row);
        section
    }

    pub fn source(&self) -> &'a Source {
        self.source
    }

    pub fn is_row(&self) -> bool {
        self.row.is_some()
    }

    /// An empty `key` means the section itself.
    fn problem(&self, key: &str, message: String) -> Problem {
        let keys: Vec<&str> =
            self.keys.iter().copied().chain(Some(key).filter(|key| !key.is_empty())).collect();
        match self.row {
            Some((file, line)) => Problem {
                key: Some(keys.join(".")).filter(|key| !key.is_empty()),
                ..Problem::in_file(file, Some(line), message)
            },
            None => self.source.problem_at(&keys, message),
        }
    }

    pub fn error(&self, key: &str, message: impl Into<String>) {
        self.report(self.problem(key, message.into()));
    }

    pub fn report(&self, problem: Problem) {
        self.source.errors.borrow_mut().add(problem);
    }

    pub fn warn(&self, key: &str, message: impl Into<String>) {
        self.source.warnings.borrow_mut().add(self.problem(key, message.into()));
    }

    pub fn has(&self, key: &str) -> bool {
        self.values.get(key).is_some()
    }

    pub fn is_list(&self, key: &str) -> bool {
        matches!(self.values.get(key), Some(Value::List(_)))
    }

    pub fn is_from_environment(&self, key: &str) -> bool {
        self.source.is_overridden(&[&self.keys[..], &[key]].concat())
    }

    /// In the tag file for a row, and else in the config.
    pub fn line(&self) -> Option<usize> {
        self.row.map(|(_, line)| line).or_else(|| self.source.line_of(&self.keys))
    }

    /// The key's text, without asking for the key.
    pub fn peek(&self, key: &str) -> Option<&'a str> {
        self.values.get(key)?.as_str()
    }

    pub fn require(&self, key: &str, example: &str) {
        if !self.has(key) {
            self.error(key, format!("is missing; write {key} = {example}"));
        }
    }

    /// For a table that cannot be judged, since something that it depends on is wrong.
    pub fn ignore_rest(&self) {
        self.rest_is_ignored.set(true);
    }

    #[inline]
    pub fn get<T>(
        &self,
        key: &'static str,
        convert: impl FnOnce(&'a Value) -> Result<T, String>,
    ) -> Option<T> {
        self.asked.borrow_mut().push(key);
        convert(self.values.get(key)?).map_err(|message| self.error(key, message)).ok()
    }

    pub fn section(&self, key: &'static str) -> Option<Self> {
        self.get(key, |value| value.as_table().ok_or(format!("must be a table, as in [{key}]")))
            .map(|values| self.child(key, values))
    }

    pub fn section_or_empty(&self, key: &'static str) -> Self {
        self.section(key).unwrap_or_else(|| self.child(key, &EMPTY))
    }

    /// The entries of a table whose keys are the user's own names, in the order of the file.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = (&'a str, &'a Value)> + use<'a> {
        self.ignore_rest();
        let mut entries = Vec::from_iter(self.values.entries());
        entries.sort_by_key(|&entry| (entry.offset(), &entry.key));
        entries.into_iter().map(|entry| (&*entry.key, &entry.value))
    }

    pub fn entry(&self, name: &'a str, value: &'a Value, example: &str) -> Option<Self> {
        if value.as_table().is_none() {
            self.error(name, format!("must be a table, such as {example}"));
        }
        value.as_table().map(|values| self.child(name, values))
    }

    /// Text, or a whole number as text.
    pub fn parse<T>(
        &self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.get(key, |value| parse(&value.to_text().ok_or("must be a text in quotes")?))
    }

    pub fn text(&self, key: &'static str) -> Option<String> {
        self.parse(key, |text| Ok(text.into()))
    }

    pub fn list<T>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        self.get(key, |value| match value {
            Value::List(elements) => elements
                .iter()
                .map(|element| {
                    parse(element.value.as_str().ok_or("each entry must be a text in quotes")?)
                })
                .collect(),
            Value::Text(text) => text.split(',').map(|element| parse(element.trim())).collect(),
            _ => Err("must be a list of texts".into()),
        })
    }

    pub fn choice<T: Copy>(&self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        self.parse(key, |text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
            let names = || {
                choices.iter().map(|(name, _)| format!("{name:?}")).collect::<Vec<_>>().join(", ")
            };
            found
                .map(|&(_, choice)| choice)
                .ok_or_else(|| format!("{text:?} is not one of {}", names()))
        })
    }

    pub fn flag(&self, key: &'static str) -> Option<bool> {
        self.get(key, |value| match (value, value.as_str().map(str::to_lowercase).as_deref()) {
            (Value::Flag(state), _) => Ok(*state),
            (_, Some("true" | "yes" | "1" | "wahr" | "vrai")) => Ok(true),
            (_, Some("false" | "no" | "0" | "falsch" | "faux")) => Ok(false),
            _ => Err("must be true or false".into()),
        })
    }

    pub fn number(&self, key: &'static str) -> Option<f64> {
        self.get(key, |value| {
            let number = match value {
                Value::Integer(number) => Some(*number as f64),
                Value::Text(text) => text.trim().parse().ok(),
                Value::Float(number) => Some(*number),
                _ => None,
            };
            let shown = value.as_str().map(|text| format!(", not {text:?}")).unwrap_or_default();
            number.filter(|number| number.is_finite()).ok_or(format!("must be a number{shown}"))
        })
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + std::fmt::Display>(
        &self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let number = self.number(key)?;
        let integer = T::try_from(number as i64)
            .ok()
            .filter(|integer| number.fract() == 0.0 && range.contains(integer));
        if integer.is_none() {
            self.error(
                key,
                format!(
                    "must be a whole number from {} to {}, not {number}",
                    range.start(),
                    range.end()
                ),
            );
        }
        integer
    }

    pub fn duration(&self, key: &'static str, range: RangeInclusive<Duration>) -> Option<Duration> {
        self.parse(key, |text| parse_duration(text, range))
    }

    pub fn size(&self, key: &'static str, range: RangeInclusive<u64>) -> Option<u64> {
        self.parse(key, |text| {
            let size = text.trim().parse::<bytesize::ByteSize>().map_err(|_| {
                format!("{text:?} is not a size; write it like \"500MiB\" or \"1GiB\"")
            })?;
            let [min, max] = [*range.start(), *range.end()].map(bytesize::ByteSize);
            range.contains(&size.0).then_some(size.0).ok_or(format!("must be from {min} to {max}"))
        })
    }

    pub fn listen_address(&self, key: &'static str) -> Option<SocketAddr> {
        self.parse(key, |text| {
            let is_literal = text.parse::<SocketAddr>().is_ok() || text.starts_with("localhost:");
            let mut found = is_literal.then(|| text.replace("localhost", "127.0.0.1").to_socket_addrs().ok()).flatten();
            found
                .as_mut()
                .and_then(Iterator::next)
                .ok_or(format!("{text:?} is not an address to listen on; write \"127.0.0.1:PORT\" for this machine alone, or \"0.0.0.0:PORT\" for all"))
        })
    }

    pub fn resolve(&self, path: &str) -> PathBuf {
        self.source.folder().join(path)
    }

    pub fn path(&self, key: &'static str) -> Option<PathBuf> {
        self.text(key).map(|path| self.resolve(&path))
    }

    pub fn existing_file(&self, key: &'static str) -> Option<PathBuf> {
        self.path(key).inspect(|path| {
            if !self.is_file(path) {
                self.error(key, format!("there is no file {}", path.display()));
            }
        })
    }

    /// Also true of a tag file that an edit is about to save.
    pub fn is_file(&self, path: &Path) -> bool {
        self.source.tag_files.unsaved(path).is_some() || path.is_file()
    }
}

pub fn parse_duration(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let duration = humantime::parse_duration(&text.trim().to_lowercase()).map_err(|_| {
        format!(
            "{text:?} is not a length of time; write it with a unit, like \"500ms\", \"5s\" or \"30d\""
        )
    })?;
    let [min, max] = [*range.start(), *range.end()].map(humantime::format_duration);
    range.contains(&duration).then_some(duration).ok_or(format!("must be from {min} to {max}"))
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        let mut asked = self.asked.take();
        let keys = self.values.entries().iter().map(|entry| &*entry.key);
        for key in keys.take_while(|_| !self.rest_is_ignored.get()) {
            if !asked.contains(&key) {
                asked.sort_unstable();
                asked.dedup();
                self.error(key, format!("unknown key; {}", suggest(key, &asked)));
            }
        }
    }
}
