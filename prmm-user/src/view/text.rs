//! Figures and names as a person reads them.

use std::time::Duration;

use prmm_client::units::{show_duration, show_size};
use unicode_width::UnicodeWidthChar;

/// What stands for an unknown figure in a table.
pub const UNKNOWN: &str = "-";

/// A name with nothing in it that a terminal would act on, or that would reorder the line.
pub fn printable(name: &str) -> String {
    let is_active = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    name.chars()
        .map(|c| if is_active(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// The columns that `text` takes.
pub fn width(text: &str) -> usize {
    text.chars().filter_map(UnicodeWidthChar::width).sum()
}

pub fn size(bytes: impl Into<Option<u64>>) -> String {
    bytes.into().map_or(UNKNOWN.into(), show_size)
}

/// A size in five columns at most, such as `256M` or `1.5G`.
pub fn short_size(bytes: impl Into<Option<u64>>) -> String {
    let Some(bytes) = bytes.into() else { return UNKNOWN.into() };
    let step = bytes.max(1).ilog2() / 10;
    let value = bytes as f64 / (1u64 << (10 * step)) as f64;
    format!(
        "{value:.*}{}",
        usize::from(step > 0 && value < 9.95),
        ["", "K", "M", "G", "T", "P", "E"][step as usize]
    )
}

/// The end of `text`, in at most `columns`. A cgroup's path differs from others at its end.
pub fn tail(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    let start = text.char_indices().map(|(at, _)| at).find(|&at| width(&text[at..]) < columns);
    format!("…{}", start.map_or("", |at| &text[at..]))
}

/// Lines that fit a terminal of 80 columns.
pub fn wrapped(text: &str) -> String {
    let (mut out, mut column) = (String::new(), 0);
    for word in text.split(' ') {
        if column > 0 {
            let fits = column + 1 + width(word) <= 80;
            out.push(if fits { ' ' } else { '\n' });
            column = if fits { column + 1 } else { 0 };
        }
        out += word;
        column += width(word);
    }
    out + "\n"
}

/// The local time of day.
pub fn clock(time_ms: u64) -> String {
    local_time(time_ms, c"%T")
}

pub fn date_and_clock(time_ms: u64) -> String {
    local_time(time_ms, c"%F %T %Z")
}

fn local_time(time_ms: u64, format: &std::ffi::CStr) -> String {
    let (seconds, mut text) = ((time_ms / 1000) as libc::time_t, [0u8; 64]);
    // SAFETY: each pointer is valid for what the call does with it, and zeroes are a valid `tm`.
    let length = unsafe {
        let mut parts = std::mem::zeroed();
        libc::localtime_r(&raw const seconds, &raw mut parts);
        libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), &raw const parts)
    };
    String::from_utf8_lossy(&text[..length]).into_owned()
}

pub fn signed_size(bytes: i64) -> String {
    format!("{}{}", if bytes < 0 { "-" } else { "" }, show_size(bytes.unsigned_abs()))
}

pub fn nanoseconds(ns: impl Into<Option<u64>>) -> String {
    ns.into().map_or(UNKNOWN.into(), |ns| show_duration(Duration::from_nanos(ns)))
}

pub fn times(count: u64) -> String {
    if count == 1 { "once".into() } else { format!("{count} times") }
}

/// Such as `2 holds, 1.4 s`.
pub fn holds(count: u64, held_ns: impl Into<Option<u64>>) -> String {
    format!("{count} hold{}, {}", if count == 1 { "" } else { "s" }, nanoseconds(held_ns))
}

pub fn percent(share: f64) -> String {
    format!("{:.*}%", usize::from(share > 0.0 && share < 0.0995), share * 100.0)
}

/// A slowdown: a percentage while small, and then a multiple of the run time.
pub fn slowdown(share: f64) -> String {
    if share < 1.0 {
        format!("+{}", percent(share))
    } else {
        format!("{:.*}x", usize::from(share < 9.0), 1.0 + share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_act_on_the_terminal() {
        assert_eq!(printable("a\n\x1b[2J\u{9b}\u{202e}\"é<"), "a\\n\\u{1b}[2J\\u{9b}\\u{202e}\"é<");
    }

    #[test]
    fn slowdowns_read_as_percentages_and_then_multiples() {
        assert_eq!(
            [0.0, 0.043, 0.5, 1.5, 30.2].map(slowdown),
            ["+0%", "+4.3%", "+50%", "2.5x", "31x"]
        );
    }
}
