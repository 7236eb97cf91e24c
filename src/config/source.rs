//! The merged settings, and where each came from, so that every mistake can name its file and line.

use std::cell::RefCell;
use std::fmt;
use std::path::{Path, PathBuf};

use figment::Figment;
use figment::providers::{Env, Serialized};
use figment::value::{Dict, Value};
use toml_edit::{Document, TableLike};

use super::section::Section;

const ENVIRONMENT_PREFIX: &str = "PLCGATE_";
/// One wrong column in a large tag file is one mistake, not ten thousand.
const MAX_PROBLEMS_SHOWN: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Problem {
    /// A file, or an environment variable.
    pub source: String,
    pub line: Option<usize>,
    pub key: Option<String>,
    pub message: String,
}

impl Problem {
    pub fn in_file(path: &Path, line: Option<usize>, message: impl Into<String>) -> Self {
        Self { source: path.display().to_string(), line, key: None, message: message.into() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let key = self.key.as_ref().map(|key| format!(" {key}:")).unwrap_or_default();
        write!(
            f,
            "{}",
            format!("{}{line}:{key} {}", self.source, self.message).replace(char::is_control, " ")
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problems(pub Vec<Problem>);

impl std::error::Error for Problems {}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> =
            self.0.iter().take(MAX_PROBLEMS_SHOWN).map(Problem::to_string).collect();
        if self.0.len() > MAX_PROBLEMS_SHOWN {
            lines.push(format!("and {} more", self.0.len() - MAX_PROBLEMS_SHOWN));
        }
        f.write_str(&lines.join("\n"))
    }
}

/// `PLCGATE_MQTT__URL` as `mqtt.url`. Values stay text, since a password such as 0123 is no number.
pub fn environment() -> Vec<(String, String)> {
    let provider = Env::prefixed(ENVIRONMENT_PREFIX).split("__");
    let overrides = provider.iter().map(|(key, value)| (key.to_string(), value));
    overrides.filter(|(key, _)| key.contains('.')).collect()
}

pub struct Source {
    path: PathBuf,
    document: Document<String>,
    line_starts: Vec<usize>,
    values: Dict,
    /// Each overridden key's path, and the variable that set it.
    overridden: Vec<(Vec<String>, String)>,
    pub(super) errors: RefCell<Vec<Problem>>,
    pub(super) warnings: RefCell<Vec<Problem>>,
}

impl Source {
    pub fn parse(
        path: &Path,
        text: &str,
        overrides: Vec<(String, String)>,
    ) -> Result<Self, Problem> {
        let line_starts: Vec<_> =
            std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        // The parser's own rendering quotes the line, which may hold a password.
        let syntax_error = |span: Option<std::ops::Range<usize>>, message: &str| {
            Problem::in_file(
                path,
                span.map(|span| line_starts.partition_point(|&start| start <= span.start)),
                message,
            )
        };
        let document = Document::parse(text.to_string())
            .map_err(|error| syntax_error(error.span(), error.message()))?;

        let mut figment = Figment::from(Serialized::defaults(to_dict(document.as_table())));
        let mut overridden = Vec::new();
        for (key, value) in overrides {
            let keys = spelled_as_in_file(document.as_table(), &key);
            let nested = keys
                .iter()
                .rev()
                .fold(Value::from(value), |inner, key| Dict::from([(key.clone(), inner)]).into());
            figment = figment.merge(Serialized::defaults(nested));
            overridden.push((
                keys,
                format!("{ENVIRONMENT_PREFIX}{}", key.replace('.', "__").to_uppercase()),
            ));
        }
        let values = figment.extract().map_err(|error| syntax_error(None, &error.to_string()))?;
        Ok(Self {
            path: path.into(),
            document,
            line_starts,
            values,
            overridden,
            errors: RefCell::default(),
            warnings: RefCell::default(),
        })
    }

    pub fn root(&self) -> Section<'_> {
        Section::new(self, &self.values)
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The warnings, if there is no error.
    pub fn finish(self) -> Result<Vec<Problem>, Problems> {
        let (mut errors, mut warnings) = (self.errors.into_inner(), self.warnings.into_inner());
        errors.sort();
        warnings.sort();
        if errors.is_empty() { Ok(warnings) } else { Err(Problems(errors)) }
    }

    /// Where the key stands in the file, or else the nearest table around it, and whether it is the key itself.
    pub fn offset_of<'k>(&self, keys: impl Iterator<Item = &'k str>) -> (Option<usize>, bool) {
        let (mut table, mut offset): (Option<&dyn TableLike>, _) =
            (Some(self.document.as_table()), None);
        for key in keys {
            let Some((key, item)) = table.and_then(|table| table.get_key_value(key)) else {
                return (offset, false);
            };
            offset = item
                .as_table()
                .and_then(|table| table.span())
                .or(key.span())
                .map(|span| span.start)
                .or(offset);
            table = item.as_table_like();
        }
        (offset, true)
    }

    pub fn problem_at(&self, keys: &[&str], message: String) -> Problem {
        let (offset, is_in_file) = self.offset_of(keys.iter().copied());
        let is_cause = |path: &[String]| {
            path.iter().zip(keys).all(|(a, b)| a == b)
                && (path.len() == keys.len() || !is_in_file && path.len() > keys.len())
        };
        let key = Some(
            keys.iter()
                .map(|key| toml_edit::Key::new(*key).to_string())
                .collect::<Vec<_>>()
                .join("."),
        );
        match self.overridden.iter().find(|(path, _)| is_cause(path)) {
            Some((_, variable)) => Problem { source: variable.clone(), line: None, key, message },
            None => {
                let line =
                    offset.map(|offset| self.line_starts.partition_point(|&start| start <= offset));
                Problem { key, ..Problem::in_file(&self.path, line, message) }
            }
        }
    }
}

fn to_dict(table: &dyn TableLike) -> Dict {
    let to_item = |item: &toml_edit::Item| match (item.as_table_like(), item.as_value()) {
        (Some(table), _) => to_dict(table).into(),
        (_, Some(value)) => to_value(value),
        _ => Vec::<Value>::new().into(),
    };
    table.iter().map(|(key, item)| (key.to_string(), to_item(item))).collect()
}

fn to_value(value: &toml_edit::Value) -> Value {
    use toml_edit::Value as Toml;
    match value {
        Toml::String(text) => text.value().clone().into(),
        Toml::Integer(number) => (*number.value()).into(),
        Toml::Float(number) => (*number.value()).into(),
        Toml::Boolean(state) => (*state.value()).into(),
        Toml::Datetime(time) => time.value().to_string().into(),
        Toml::Array(elements) => elements.iter().map(to_value).collect::<Vec<_>>().into(),
        Toml::InlineTable(table) => to_dict(table).into(),
    }
}

/// Variable names have no lower case and no hyphen; device names may.
fn spelled_as_in_file(root: &dyn TableLike, key: &str) -> Vec<String> {
    let mut table = Some(root);
    let mut spell = |part: &str| {
        let found = table.and_then(|table| {
            table.iter().find(|(name, _)| name.to_lowercase().replace('-', "_") == part)
        });
        table = found.and_then(|(_, item)| item.as_table_like());
        found.map_or(part, |(name, _)| name).to_string()
    };
    key.split('.').map(&mut spell).collect()
}
