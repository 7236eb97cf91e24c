//! Text files as editors and spreadsheets save them.

use std::io::{Read, Write};
use std::path::Path;

use encoding_rs::{Encoding, GBK, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Half a million tags fit.
pub const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read {
        Ok(len) if len as u64 > MAX_FILE_BYTES => {
            Err(format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20))
        }
        Ok(_) => Ok(bytes),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            Err("there is no such file".into())
        }
        Err(error) => Err(format!("cannot read the file: {}", error.kind())),
    }
}

/// For formats that are Unicode by definition.
pub fn read_unicode(path: &Path) -> Result<String, String> {
    let bytes = read(path)?;
    let (encoding, body) = marked_encoding(&bytes).unwrap_or((UTF_8, &bytes));
    strictly(encoding, body).ok_or_else(|| {
        format!(
            "line {} is not {}; save the file as UTF-8",
            first_bad_line(encoding, body),
            encoding.name()
        )
    })
}

/// Never guesses between code pages: a text that reads in several needs `stated`, which the user gives as `setting`.
pub fn decode(
    bytes: &[u8],
    stated: Option<&'static Encoding>,
    setting: &str,
) -> Result<String, String> {
    // Text in a code page is hardly ever valid UTF-8, so a file that was saved anew outranks the setting.
    let unicode =
        marked_encoding(bytes).or(std::str::from_utf8(bytes).is_ok().then_some((UTF_8, bytes)));
    if let Some((encoding, body)) = unicode.or(stated.map(|encoding| (encoding, bytes))) {
        return strictly(encoding, body).ok_or_else(|| {
            format!("line {} is not valid {}", first_bad_line(encoding, body), encoding.name())
        });
    }
    let is_text = |text: &String| {
        !text.contains(|c: char| matches!(c, '\u{80}'..='\u{9F}' | '\u{E000}'..='\u{F8FF}'))
    };
    let mut readings: Vec<_> = [WINDOWS_1252, GBK, SHIFT_JIS]
        .into_iter()
        .filter_map(|encoding| {
            Some((encoding.name().to_lowercase(), strictly(encoding, bytes).filter(is_text)?))
        })
        .collect();
    // Windows-1252 takes nearly any bytes, so it proves nothing about a file that is UTF-8 in part.
    let is_partly_utf8 = bytes
        .split(|&byte| byte == b'\n')
        .any(|line| !line.is_ascii() && std::str::from_utf8(line).is_ok());
    // In the other two, many a character is valid UTF-8 by chance.
    let has_utf8_letters = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    if matches!(&readings[..], [(name, _)] if !(is_partly_utf8 || has_utf8_letters && name == "windows-1252"))
    {
        return Ok(readings.remove(0).1);
    }
    let line = first_bad_line(UTF_8, bytes);
    let shown = readings.iter().map(|(name, text)| {
        let text = text.lines().nth(line - 1).unwrap_or_default();
        let start = text.chars().position(|c| !c.is_ascii()).unwrap_or(0).saturating_sub(8);
        format!("; as {name} it reads {:?}", text.chars().skip(start).take(24).collect::<String>())
    });
    Err(format!(
        "line {line} is not UTF-8, and the file does not say which encoding it has{}. Name the encoding with {setting}, \
         or save the file as UTF-8",
        shown.collect::<String>()
    ))
}

pub fn parse_encoding(label: &str) -> Result<&'static Encoding, String> {
    let label = label.trim().to_ascii_lowercase();
    let usual = match label.as_str() {
        "cp932" | "shift-jis" => "shift_jis",
        "cp936" => "gbk",
        other => other,
    };
    Encoding::for_label_no_replacement(usual.as_bytes()).ok_or_else(|| {
        format!("unknown encoding {label:?}; use utf-8, windows-1252, gbk, shift_jis or the like")
    })
}

/// By its byte-order mark, or by the NUL bytes of UTF-16.
fn marked_encoding(bytes: &[u8]) -> Option<(&'static Encoding, &[u8])> {
    if let Some((encoding, mark_len)) = Encoding::for_bom(bytes) {
        return Some((encoding, &bytes[mark_len..]));
    }
    let start = &bytes[..bytes.len().min(400)];
    let has_zeros_at = |parity| {
        start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count() > start.len() / 8
    };
    match (has_zeros_at(0), has_zeros_at(1)) {
        (true, false) => Some((UTF_16BE, bytes)),
        (false, true) => Some((UTF_16LE, bytes)),
        _ => None,
    }
}

fn strictly(encoding: &'static Encoding, bytes: &[u8]) -> Option<String> {
    encoding.decode_without_bom_handling_and_without_replacement(bytes).map(String::from)
}

fn first_bad_line(encoding: &'static Encoding, bytes: &[u8]) -> usize {
    1 + encoding
        .decode_without_bom_handling(bytes)
        .0
        .lines()
        .position(|line| line.contains('\u{FFFD}'))
        .unwrap_or(0)
}

/// After a crash the file is whole: the old one or the new. A `private` file is for its owner alone;
/// any other keeps the permissions that it had.
pub fn write_atomically(path: &Path, bytes: &[u8], private: bool) -> std::io::Result<()> {
    let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
    let kept_permissions =
        std::fs::metadata(&path).ok().filter(|_| !private).map(|old| old.permissions());
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    if private || kept_permissions.is_some() {
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    let written = options.write(true).create_new(true).open(&temporary).and_then(|mut file| {
        file.write_all(bytes)?;
        kept_permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions))?;
        file.sync_all()?;
        std::fs::rename(&temporary, &path)
    });
    if written.is_err() {
        let _ = std::fs::remove_file(&temporary);
    } else if let Some(Ok(folder)) = path.parent().map(std::fs::File::open) {
        let _ = folder.sync_all();
    }
    written
}

/// Keeps a spreadsheet from running a CSV cell as a formula.
pub fn defuse_cell(text: &str) -> String {
    let is_formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if is_formula { format!("'{text}") } else { text.into() }
}
