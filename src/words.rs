//! Wording that several messages share.

/// Such as `1 tag` and `2 tags`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
