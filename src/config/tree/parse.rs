//! Builds the tree from TOML text, one statement at a time.
//!
//! `toml_parser` checks the syntax and decodes. What is left here are TOML's rules on which table
//! may be added to; the tests compare them with those of `toml_edit`.

use std::borrow::Cow;

use toml_parser::decoder::ScalarKind;
use toml_parser::lexer::{Token, TokenKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace};
use toml_parser::{Expected, ParseError, Source};

use super::{Entry, Form, Table, Value};
use crate::config::size::{MEASURE_EVERY, require_room};
use crate::tag_file::COLUMNS;

const BYTES_PER_ENTRY: u64 = 64;
/// Of brackets, and of the parts of one key.
const MAX_DEPTH: usize = 80;
/// Of both together, since dropping the tree is recursive.
const MAX_TREE_DEPTH: usize = 3 * MAX_DEPTH;

/// Its message never quotes the text, which may hold a password.
#[derive(Debug)]
pub struct SyntaxError {
    pub offset: Option<usize>,
    pub message: String,
}

impl From<ParseError> for SyntaxError {
    fn from(error: ParseError) -> Self {
        let mut message = error.description().to_string();
        let words = |expected: &Expected| match expected {
            Expected::Literal("\n") => "newline".into(),
            Expected::Literal(text) => format!("`{text}`"),
            Expected::Description(text) => text.to_string(),
            _ => "more".into(),
        };
        match error.expected().map(|list| list.iter().map(words).collect::<Vec<_>>()) {
            Some(list) if list.is_empty() => message += ", expected nothing",
            Some(list) => message += &format!(", expected {}", list.join(", ")),
            None => {}
        }
        Self { offset: error.unexpected().map(|span| span.start()), message }
    }
}

type Result<T> = std::result::Result<T, SyntaxError>;

fn error_at(offset: u32, message: impl Into<String>) -> SyntaxError {
    SyntaxError { offset: Some(offset as usize), message: message.into() }
}

/// The text must be shorter than 4 GiB.
pub fn parse(text: &str) -> Result<Table> {
    let source = Source::new(text);
    let mut root = Table::default();
    let mut current = Vec::new();
    let mut lexer = source.lex();
    let mut tokens = Vec::new();
    let mut events = Vec::new();
    let mut statements = 0;
    while next_statement(&mut lexer, &mut tokens) {
        statements += 1;
        if statements % MEASURE_EVERY == 0 {
            // A table's list and index may double at any entry.
            let growth = statements as u64 * BYTES_PER_ENTRY;
            require_room(growth).map_err(|message| SyntaxError { offset: None, message })?;
        }
        events.clear();
        read_events(source, &tokens, &mut events)?;
        let mut reader = Reader { source, events: &events };
        // Brackets that do not match could make the tokens those of several statements.
        while let Some(first) = reader.events.first() {
            match first.kind() {
                EventKind::StdTableOpen | EventKind::ArrayTableOpen => {
                    table_at(&mut root, &current).release_spare_room();
                    current = reader.heading(&mut root)?;
                }
                _ => reader.key_and_value(table_at(&mut root, &current), current.len())?,
            }
        }
    }
    Ok(root)
}

/// Takes the tokens up to a line end outside of brackets. Returns false if there are none.
fn next_statement(lexer: &mut impl Iterator<Item = Token>, tokens: &mut Vec<Token>) -> bool {
    tokens.clear();
    let mut depth = 0;
    for token in lexer {
        tokens.push(token);
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => depth -= 1,
            TokenKind::Newline if depth <= 0 => break,
            _ => {}
        }
    }
    !tokens.is_empty()
}

/// Keeps only the events that carry meaning.
fn read_events(source: Source<'_>, tokens: &[Token], events: &mut Vec<Event>) -> Result<()> {
    use EventKind::{Comment, KeySep, Newline, ValueSep, Whitespace};
    let mut keep = |event: Event| {
        if !matches!(event.kind(), Whitespace | Comment | Newline | KeySep | ValueSep) {
            events.push(event);
        }
    };
    let mut checked = ValidateWhitespace::new(&mut keep, source);
    let mut guarded = RecursionGuard::new(&mut checked, MAX_DEPTH as u32);
    let mut error = None;
    toml_parser::parser::parse_document(tokens, &mut guarded, &mut error);
    error.map_or(Ok(()), |error: ParseError| Err(error.into()))
}

/// `positions` lead from the root to a table.
fn table_at<'t>(mut table: &'t mut Table, positions: &[usize]) -> &'t mut Table {
    for &position in positions {
        match &mut table.entries[position].value {
            Value::Table(inner) | Value::Tables(inner) => table = inner,
            _ => unreachable!("only the positions of tables are kept"),
        }
    }
    table
}

struct Key {
    name: Cow<'static, str>,
    offset: u32,
}

impl Key {
    fn duplicate(&self) -> SyntaxError {
        error_at(self.offset, "duplicate key")
    }

    fn with(self, value: Value) -> Entry {
        Entry { offset: Some(self.offset), ..Entry::new(self.name, value) }
    }
}

impl Table {
    fn of_form(form: Form) -> Box<Self> {
        Box::new(Self { form, ..Self::EMPTY })
    }

    fn release_spare_room(&mut self) {
        self.entries.shrink_to_fit();
    }

    /// The position of the table that a part of a heading, or of a dotted key, leads into.
    fn enter(&mut self, key: Key, form: Form) -> Result<usize> {
        let Some(position) = self.position(&key.name) else {
            return Ok(self.push(key.with(Value::Table(Self::of_form(form)))));
        };
        match &mut self.entries[position].value {
            Value::Table(table) if table.form != Form::Braces => match (form, table.form) {
                (Form::Dotted, Form::Heading) => return Err(key.duplicate()),
                (Form::Dotted, _) => table.form = Form::Dotted,
                _ => {}
            },
            Value::Tables(_) => {}
            _ => {
                let message = "this key has its value already, and nothing can be added to it";
                return Err(error_at(key.offset, message));
            }
        }
        Ok(position)
    }

    /// Returns the position of the table that the heading at `offset` begins.
    fn begin(&mut self, key: Key, offset: u32, is_repeated: bool) -> Result<usize> {
        let table = Self::of_form(Form::Heading);
        let new = if is_repeated { Value::Tables(table) } else { Value::Table(table) };
        let Some(position) = self.position(&key.name) else {
            return Ok(self.push(Key { offset, ..key }.with(new)));
        };
        let entry = &mut self.entries[position];
        match &mut entry.value {
            Value::Tables(_) if is_repeated => entry.value = new,
            Value::Table(table) if !is_repeated && table.form == Form::Implied => {
                table.form = Form::Heading;
                entry.offset = Some(offset);
            }
            _ => return Err(key.duplicate()),
        }
        Ok(position)
    }
}

struct Reader<'a> {
    source: Source<'a>,
    events: &'a [Event],
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<&'a Event> {
        let incomplete = || SyntaxError { offset: None, message: "the text is incomplete".into() };
        self.events.split_off_first().ok_or_else(incomplete)
    }

    fn skip(&mut self, kind: EventKind) -> bool {
        self.events.first().is_some_and(|event| event.kind() == kind) && self.next().is_ok()
    }

    fn key(&mut self) -> Result<Key> {
        let event = self.next()?;
        let mut name = Cow::Borrowed("");
        let mut error: Option<ParseError> = None;
        if let Some(raw) = self.source.get(event) {
            raw.decode_key(&mut name, &mut error);
        }
        error.map_or(Ok(()), Err)?;
        // Most keys are those of tags, and need no copy.
        let known = COLUMNS.iter().find(|column| **column == name);
        let name = known.map_or_else(|| name.into_owned().into(), |column| Cow::from(*column));
        Ok(Key { name, offset: event.span().start() as u32 })
    }

    /// Reads the parts of a key, and the mark after them. Returns the last part with its table.
    fn follow_key<'t>(
        &mut self,
        mut table: &'t mut Table,
        form: Form,
        mut on_step: impl FnMut(usize),
    ) -> Result<(&'t mut Table, Key)> {
        let mut key = self.key()?;
        for _ in 0..MAX_DEPTH {
            if self.events.first().is_none_or(|event| event.kind() != EventKind::SimpleKey) {
                self.next()?;
                return Ok((table, key));
            }
            let position = table.enter(key, form)?;
            on_step(position);
            table = table_at(table, &[position]);
            key = self.key()?;
        }
        Err(error_at(key.offset, format!("a key may have {MAX_DEPTH} parts")))
    }

    /// Returns the positions that lead to the heading's table.
    fn heading(&mut self, root: &mut Table) -> Result<Vec<usize>> {
        let open = self.next()?;
        let mut positions = Vec::new();
        let (table, key) = self.follow_key(root, Form::Implied, |step| positions.push(step))?;
        let is_repeated = open.kind() == EventKind::ArrayTableOpen;
        positions.push(table.begin(key, open.span().start() as u32, is_repeated)?);
        Ok(positions)
    }

    fn key_and_value(&mut self, table: &mut Table, depth: usize) -> Result<()> {
        let mut steps = 0;
        let (table, key) = self.follow_key(table, Form::Dotted, |_| steps += 1)?;
        let value = self.value(depth + steps + 1)?;
        if table.position(&key.name).is_some() || steps > 0 && table.form == Form::Heading {
            return Err(key.duplicate());
        }
        table.push(Entry { value_span: value.value_span, ..key.with(value.value) });
        Ok(())
    }

    /// An entry without a key.
    fn value(&mut self, depth: usize) -> Result<Entry> {
        let event = self.next()?;
        let value_span = event.span().start() as u32..event.span().end() as u32;
        if depth > MAX_TREE_DEPTH {
            return Err(error_at(value_span.start, "the tables are nested too deeply"));
        }
        let value = match event.kind() {
            EventKind::InlineTableOpen => {
                let mut table = Table::of_form(Form::Braces);
                // Most tags have two keys.
                table.entries.reserve_exact(2);
                while !self.skip(EventKind::InlineTableClose) {
                    self.key_and_value(&mut table, depth)?;
                }
                table.release_spare_room();
                Value::Table(table)
            }
            EventKind::ArrayOpen => {
                let mut elements = Vec::new();
                while !self.skip(EventKind::ArrayClose) {
                    elements.push(self.value(depth + 1)?);
                }
                Value::List(elements.into())
            }
            _ => self.scalar(event)?,
        };
        Ok(Entry { value_span, ..Entry::new("".into(), value) })
    }

    fn scalar(&self, event: &Event) -> Result<Value> {
        let invalid = |message: &str| error_at(event.span().start() as u32, message);
        let raw = self.source.get(event).ok_or_else(|| invalid("invalid value"))?;
        let mut text = Cow::Borrowed("");
        let mut error: Option<ParseError> = None;
        let kind = raw.decode_scalar(&mut text, &mut error);
        error.map_or(Ok(()), Err)?;
        match kind {
            ScalarKind::String => Ok(Value::Text(text.into_owned())),
            ScalarKind::Boolean(state) => Ok(Value::Flag(state)),
            ScalarKind::Integer(radix) => i64::from_str_radix(&text, radix.value())
                .map(Value::Integer)
                .map_err(|_| invalid("the number is too large; write it in quotes")),
            ScalarKind::Float => match text.parse::<f64>() {
                Ok(number) if !number.is_infinite() || text.ends_with("inf") => {
                    Ok(Value::Float(number))
                }
                Ok(_) => Err(invalid("the number is too large")),
                Err(_) => Err(invalid(kind.invalid_description())),
            },
            ScalarKind::DateTime => match text.parse::<toml_edit::Datetime>() {
                Ok(time) => Ok(Value::Text(time.to_string())),
                Err(error) => Err(invalid(&error.to_string())),
            },
        }
    }
}
