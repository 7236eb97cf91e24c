//! Decimal commas and thousands separators.

use super::{Hints, Rows};

/// Columns that hold a length of time, such as `0,5s`.
const TIME_COLUMNS: &[&str] = &["scan", "alarm.delay"];

/// Whether the text could be thousands, as `1,234` and `1.234.567` could.
fn is_grouped(text: &str, separator: char) -> bool {
    let mut groups = text.trim_start_matches(['-', '+']).split(separator);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|first| {
        (1..=3).contains(&first.len()) && !first.starts_with('0') && is_digits(first)
    }) && groups.all(|group| group.len() == 3 && is_digits(group))
}

/// The decimal mark, if the number itself shows it.
fn evident_mark(text: &str) -> Option<char> {
    let last = text.chars().rfind(|c| matches!(c, '.' | ','))?;
    match is_grouped(text, last) {
        false => Some(last),
        true if text.matches(last).count() > 1 => Some(if last == '.' { ',' } else { '.' }),
        true => None,
    }
}

fn with_decimal_point(text: &str, mark: char) -> Option<String> {
    let separator = if mark == '.' { ',' } else { '.' };
    let (whole, fraction) = text
        .split_once(mark)
        .map_or((text, String::new()), |(whole, rest)| (whole, format!(".{rest}")));
    (!whole.contains(separator) || is_grouped(whole, separator))
        .then(|| whole.replace(separator, "") + &fraction)
}

/// Rewrites the numbers with a decimal point. A row with a number that could be read in two ways is refused.
pub fn normalise(rows: &mut Rows, columns: &[&str], usual_mark: Option<char>, hints: &Hints) {
    let mut marks = Vec::new();
    for (column, text) in rows.rows.iter_mut().flat_map(|row| &mut row.cells) {
        if columns.contains(column) {
            *text = text
                .replace(|c: char| c.is_whitespace() || matches!(c, '\'' | '’'), "")
                .replace('−', "-");
            marks.extend(evident_mark(text).filter(|mark| !marks.contains(mark)));
        } else if TIME_COLUMNS.contains(column)
            && evident_mark(text.trim_end_matches(|c: char| !c.is_ascii_digit())) == Some(',')
        {
            *text = text.replace(',', ".");
        }
    }
    let file_mark = hints.decimal_mark.or(if let [mark] = marks[..] { Some(mark) } else { None });
    rows.rows.retain_mut(|row| {
        for (column, text) in
            row.cells.iter_mut().filter(|(column, text)| columns.contains(column) && text.contains(['.', ',']))
        {
            // Even in a file of commas, "1,234" in quotes may come from a program that writes decimal commas.
            let mark = evident_mark(text).or(file_mark).or(usual_mark.filter(|_| !text.contains(',')));
            let Some(mark) = mark else {
                let problem = format!(
                    "{column}: {text} could be a fraction or thousands; name the decimal mark with {}",
                    hints.settings.1
                );
                rows.problems.push((Some(row.line), problem));
                return false;
            };
            if let Some(number) = with_decimal_point(text, mark) {
                *text = number;
            }
        }
        true
    });
}
