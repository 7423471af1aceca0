//! What a run printed, in a form that can be compared, and the lines where two runs differ.

use regex_lite::Regex;
use similar::{ChangeTag, TextDiff};

const LINES_SHOWN: usize = 12;
const CHARACTERS_SHOWN: usize = 300;

/// The text, with `*` for what a mask matches, or for the mask's first group if it has one.
pub fn masked(bytes: &[u8], masks: &[Regex]) -> String {
    let text = bytes
        .utf8_chunks()
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()));
    masks.iter().fold(text.collect(), |mut text: String, mask| {
        let places: Vec<_> = mask
            .captures_iter(&text)
            .filter_map(|found| Some(found.get(1).or(found.get(0))?.range()))
            .collect();
        places.into_iter().rev().for_each(|place| text.replace_range(place, "*"));
        text
    })
}

/// The first lines that only one has, each after its stream's name and a sign as in a patch.
pub fn differing_lines(stream: &str, expected: &str, found: &str) -> Vec<String> {
    let diff = TextDiff::from_lines(expected, found);
    let mut lines = Vec::new();
    for (tag, sign) in [(ChangeTag::Delete, '-'), (ChangeTag::Insert, '+')] {
        let mut changes = diff.iter_all_changes().filter(|change| change.tag() == tag);
        lines.extend(changes.by_ref().take(LINES_SHOWN / 2).map(|change| {
            let shown: String = change.value().chars().take(CHARACTERS_SHOWN).collect();
            format!("{stream} {sign} {shown:?}")
        }));
        match changes.count() {
            0 => {}
            more => lines.push(format!("{stream} {sign} and {more} more")),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_hides_only_its_group() {
        let masks = [r"(\d+) rows in \d+ ms", r"pid \d+"].map(|mask| Regex::new(mask).unwrap());
        assert_eq!(masked(b"12 rows in 3 ms, pid 7, pid 88", &masks), "* rows in 3 ms, *, *");
    }

    #[test]
    fn any_byte_is_a_difference() {
        assert_ne!(masked(b"\xfe", &[]), masked(b"\xff", &[]));
        assert_eq!(differing_lines("out", "a\nb\n", "a\nb"), [r#"out - "b\n""#, r#"out + "b""#]);
        assert!(differing_lines("out", "a\n", "a\n").is_empty());
    }
}
