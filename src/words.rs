//! Wording that several messages share.

/// Such as `1 tag` and `2 tags`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The end of a message about an unknown name.
pub fn suggest(unknown: &str, known: &[&str]) -> String {
    // No known name is that long, and comparing a huge one is slow.
    let unknown = unknown[..unknown.floor_char_boundary(100)].to_lowercase();
    let likeness = |name: &&str| strsim::jaro_winkler(&unknown, name);
    match known
        .iter()
        .filter(|name| likeness(name) > 0.78)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(name) => format!("did you mean {name:?}?"),
        None => format!("known here: {}", known.join(", ")),
    }
}

/// Full-width digits, letters and signs, as a Chinese or Japanese keyboard types them, made plain.
pub fn narrow(text: &str) -> String {
    if text.is_ascii() {
        return text.into();
    }
    let plain = |c: char| match c {
        '！'..='～' => char::from_u32(c as u32 - '！' as u32 + '!' as u32).unwrap_or(c),
        '\u{3000}' => ' ',
        '。' => '.',
        _ => c,
    };
    text.chars().map(plain).collect()
}
