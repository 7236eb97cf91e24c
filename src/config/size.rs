//! The limits of the config file. They are checked before it is parsed, since its tags take many
//! times the file's size in memory.
//!
//! A process that passes its limit on the address space is ended. So under such a limit, the room
//! that is left is also measured while the config is read.

use toml_parser::lexer::TokenKind;

pub const MAX_BYTES: u64 = 128 << 20;
const MAX_LINES: u64 = 8_000_000;
const MAX_KEYS_AND_VALUES: u64 = 16_000_000;
/// What was measured while a config is read: for a table, for a key, for any key or
/// value, and for each token of the statement that is being parsed.
const BYTES_PER_TABLE: u64 = 250;
const BYTES_PER_KEY: u64 = 50;
const BYTES_PER_WORD: u64 = 40;
const BYTES_PER_TOKEN: u64 = 70;
/// For what is read between two measurements, and for the gateway's other work meanwhile.
const RESERVE: u64 = 32 << 20;
/// The room is measured after so many statements or tags, and for each device.
pub const MEASURE_EVERY: usize = 1024;

pub fn check(text: &str) -> Result<(), String> {
    if text.len() as u64 > MAX_BYTES {
        return too_large(format!("{} MiB", MAX_BYTES >> 20));
    }
    let counts = Counts::of(text);
    counts.check()?;
    require_room(counts.memory_needed())
}

/// Fails unless so many more bytes fit into the address space.
pub fn require_room(bytes: u64) -> Result<(), String> {
    match address_space_limit() {
        Some(limit) if address_space_used() + bytes + RESERVE > limit => Err(format!(
            "the config has more than fits into the {} MiB that this process may use; \
             raise that limit, or restart the gateway in place of a reload",
            limit >> 20
        )),
        _ => Ok(()),
    }
}

/// Zero where the system does not tell.
fn address_space_used() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:"));
    let kib = size.and_then(|size| size.split_whitespace().next()?.parse::<u64>().ok());
    kib.unwrap_or(0) << 10
}

fn too_large(limit: String) -> Result<(), String> {
    Err(format!("the file has more than {limit}; move the tags into tag files"))
}

#[derive(Debug, Default, PartialEq)]
struct Counts {
    bytes: u64,
    lines: u64,
    words: u64,
    marks: u64,
    keys: u64,
    /// One is made by braces, by a heading, or by a line with a dotted key.
    tables: u64,
    /// In tokens.
    longest_statement: u64,
}

impl Counts {
    /// Stops at the first count that is past its limit.
    fn of(text: &str) -> Self {
        let mut counts = Self { bytes: text.len() as u64, ..Self::default() };
        let mut is_in_first_key = true;
        let mut depth = 0;
        let mut statement = 0;
        for kind in toml_parser::Source::new(text).lex().map(|token| token.kind()) {
            use TokenKind::*;
            match kind {
                Newline => counts.lines += 1,
                Whitespace | Comment | Eof => {}
                Dot | Equals | Comma | RightSquareBracket | RightCurlyBracket => counts.marks += 1,
                _ => counts.words += 1,
            }
            let begins_path = is_in_first_key && matches!(kind, LeftSquareBracket | Dot);
            counts.tables += u64::from(begins_path || kind == LeftCurlyBracket);
            counts.keys += u64::from(begins_path || kind == Equals);
            is_in_first_key = kind == Newline || is_in_first_key && !begins_path && kind != Equals;
            depth += i64::from(matches!(kind, LeftSquareBracket | LeftCurlyBracket));
            depth -= i64::from(matches!(kind, RightSquareBracket | RightCurlyBracket));
            statement = if kind == Newline && depth <= 0 { 0 } else { statement + 1 };
            depth = depth.max(0);
            counts.longest_statement = counts.longest_statement.max(statement);
            if counts.lines > MAX_LINES || counts.keys_and_values() > MAX_KEYS_AND_VALUES {
                break;
            }
        }
        counts
    }

    /// Valid TOML has about one mark for each key or value; a damaged file may have only marks.
    fn keys_and_values(&self) -> u64 {
        self.words.max(self.marks)
    }

    fn memory_needed(&self) -> u64 {
        self.bytes
            + self.tables * BYTES_PER_TABLE
            + self.keys * BYTES_PER_KEY
            + self.words * BYTES_PER_WORD
            + self.longest_statement * BYTES_PER_TOKEN
    }

    fn check(&self) -> Result<(), String> {
        if self.lines > MAX_LINES {
            return too_large(format!("{MAX_LINES} lines"));
        }
        if self.keys_and_values() > MAX_KEYS_AND_VALUES {
            return too_large(format!("{MAX_KEYS_AND_VALUES} keys and values"));
        }
        Ok(())
    }
}

/// Of `ulimit -v` or systemd's `LimitAS`. Past it, the process would be ended.
#[cfg(unix)]
fn address_space_limit() -> Option<u64> {
    rustix::process::getrlimit(rustix::process::Resource::As).current
}

#[cfg(not(unix))]
fn address_space_limit() -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_tags_are_within_the_limits_in_each_way_of_writing_them() {
        for tag in [
            "t123456 = { address = \"DB1.DBW0\", type = \"i16\", unit = \"°C\", scan = 2 }\n",
            "[devices.plc.tags.t123456]\naddress = \"DB1.DBW0\"\ntype = \"i16\"\nunit = \"°C\"\n\n",
            "tags.t123456.address = \"DB1.DBW0\"\ntags.t123456.type = \"i16\"\n",
        ] {
            let one = Counts::of(tag);
            assert!(1_000_000 * one.bytes <= MAX_BYTES && 1_000_000 * one.lines <= MAX_LINES);
            assert!(1_000_000 * one.keys_and_values() <= MAX_KEYS_AND_VALUES, "{one:?}");
        }
    }

    #[test]
    fn each_count_is_refused_just_past_its_limit() {
        let refusal = |counts: Counts| counts.check().err().unwrap_or_default();
        let full = || Counts { lines: 8_000_000, words: 16_000_000, ..Counts::default() };
        assert_eq!(refusal(full()), "");
        assert!(refusal(Counts { lines: 8_000_001, ..full() }).contains("8000000 lines"));
        assert!(refusal(Counts { words: 16_000_001, ..full() }).contains("16000000 keys and"));
        assert!(refusal(Counts { marks: 16_000_001, ..full() }).contains("16000000 keys and"));
    }

    #[test]
    fn a_statement_ends_at_a_line_end_outside_of_brackets() {
        let counts = Counts::of("[a]\nb={\nc=[1],\n}\nd.e.f=2\n");
        let expected = Counts {
            bytes: 25,
            lines: 5,
            words: 11,
            marks: 9,
            keys: 5,
            tables: 3,
            longest_statement: 12,
        };
        assert_eq!(counts, expected);
    }
}
