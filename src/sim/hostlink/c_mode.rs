//! Carries out C-mode commands.

use super::memory::{Area, Cpu, RunMode};
use crate::sim::{hex, number, unhex};

const REFUSED_IN_RUN: &str = "01";
const REFUSED_IN_MONITOR: &str = "02";
const WRONG_LENGTH: &str = "14";
const OUT_OF_RANGE: &str = "15";

/// The reply's data, or its end code.
pub fn execute(cpu: &mut Cpu, header: &str, text: &str) -> Result<String, &'static str> {
    let changes_the_plc = header.starts_with(['W', 'K', 'F']);
    if changes_the_plc && cpu.mode == RunMode::Run {
        return Err(REFUSED_IN_RUN);
    }
    match (header, text) {
        ("MS", "") => return Ok(format!("0{}A8", [0, 3, 2][cpu.mode as usize])),
        ("MM", "") => {
            return Ok(if cpu.speaks_fins {
                "30"
            } else if cpu.model.starts_with("c200") {
                "12"
            } else {
                "11"
            }
            .into());
        }
        ("RP", "") => return Ok(hex(&cpu.program)),
        ("SC", "00") => cpu.mode = RunMode::Program,
        ("SC", "02") => cpu.mode = RunMode::Monitor,
        ("SC", "03") => cpu.mode = RunMode::Run,
        ("KC", "") => cpu.forced_bits = 0,
        ("MS" | "MM" | "RP" | "SC" | "KC" | "XZ", _) => return Err(WRONG_LENGTH),
        ("WP", _) if cpu.mode == RunMode::Monitor => return Err(REFUSED_IN_MONITOR),
        ("WP", _) => cpu.program = unhex(text).ok_or(OUT_OF_RANGE)?,
        ("KS" | "KR" | "FK", _) => change_bits(cpu, header, text)?,
        _ => return access_words(cpu, header, text),
    }
    Ok(String::new())
}

fn access_words(cpu: &mut Cpu, header: &str, text: &str) -> Result<String, &'static str> {
    let (bank, text) = if header.ends_with('E') {
        text.split_at_checked(2).ok_or(WRONG_LENGTH)?
    } else {
        ("  ", text)
    };
    let (start, rest) = text.split_at_checked(4).ok_or(WRONG_LENGTH)?;
    let is_read = header.starts_with('R');
    if rest.is_empty() || rest.len() % 4 != 0 || is_read && rest.len() != 4 {
        return Err(WRONG_LENGTH);
    }
    let mut first = number(start, 10).ok_or(OUT_OF_RANGE)?;
    let count = if is_read {
        number(rest, 10).filter(|&count| count > 0).ok_or(OUT_OF_RANGE)?
    } else {
        rest.len() / 4
    };
    let area = match &header[1..] {
        "R" => Area::Io,
        "L" => Area::Link,
        "H" => Area::Holding,
        "J" => Area::Auxiliary,
        "D" => Area::Dm,
        "E" if bank == "  " => Area::Em(0),
        "E" => Area::Em(number(bank, 16).filter(|&bank| bank <= 12).ok_or(OUT_OF_RANGE)?),
        letter => {
            let is_counter = cpu.speaks_fins && first >= 2048;
            first -= if is_counter { 2048 } else { 0 };
            if first + count > 2048 {
                return Err(OUT_OF_RANGE);
            }
            [[Area::Timers, Area::Counters], [Area::TimerFlags, Area::CounterFlags]]
                [usize::from(letter == "G")][usize::from(is_counter)]
        }
    };
    if first + count > 10_000 {
        return Err(OUT_OF_RANGE);
    }
    if !is_read {
        let bytes = unhex(rest).filter(|_| cpu.is_writable(area, first, count));
        return bytes
            .and_then(|bytes| cpu.write(area, first, &bytes))
            .map(|()| String::new())
            .ok_or(OUT_OF_RANGE);
    }
    let bytes = cpu.read(area, first, count).ok_or(OUT_OF_RANGE)?;
    Ok(if header == "RG" {
        bytes.chunks(2).map(|word| if word == [0, 0] { '0' } else { '1' }).collect()
    } else {
        hex(&bytes)
    })
}

fn change_bits(cpu: &mut Cpu, header: &str, text: &str) -> Result<(), &'static str> {
    if text.len() != if header == "FK" { 24 } else { 10 } {
        return Err(WRONG_LENGTH);
    }
    let area = match (&text[..4], cpu.speaks_fins) {
        ("CIO ", _) => Area::Io,
        ("LR  ", _) => Area::Link,
        ("HR  ", _) => Area::Holding,
        ("AR  ", false) => Area::Auxiliary,
        ("WR  ", true) => Area::Work,
        _ => return Err(OUT_OF_RANGE),
    };
    let word = number(&text[4..8], 10)
        .filter(|&word| cpu.is_writable(area, word, 1))
        .ok_or(OUT_OF_RANGE)?;
    let actions: Vec<(usize, u8)> = match header {
        "FK" => text[8..].bytes().rev().enumerate().collect(),
        _ => vec![(
            number(&text[8..], 10).ok_or(OUT_OF_RANGE)?,
            if header == "KS" { b'5' } else { b'4' },
        )],
    };
    if !actions.iter().all(|(_, action)| b"023458".contains(action)) {
        return Err(OUT_OF_RANGE);
    }
    for (bit, action) in actions.into_iter().filter(|(_, action)| !b"08".contains(action)) {
        cpu.write_bit(area, word, bit, matches!(action, b'3' | b'5')).ok_or(OUT_OF_RANGE)?;
        cpu.forced_bits += usize::from(action >= b'4');
    }
    Ok(())
}
