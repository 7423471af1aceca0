//! This process's mappings.

use std::ops::Range;

use prmm_budget::kernel_file;

/// The addresses that may be written, with neighbours joined.
pub fn writable() -> Option<Vec<Range<usize>>> {
    let text = kernel_file::read("/proc/self/maps").ok()?;
    let parse = |line: &str| {
        let (range, rest) = line.split_once(' ')?;
        let (start, end) = range.split_once('-')?;
        let [start, end] = [start, end].map(|number| usize::from_str_radix(number, 16).ok());
        rest.starts_with("rw").then_some(start?..end?)
    };
    let mut ranges: Vec<_> = String::from_utf8_lossy(&text).lines().filter_map(parse).collect();
    ranges.dedup_by(|next, last| (last.end == next.start).then(|| last.end = next.end).is_some());
    Some(ranges)
}
