//! What is kept out of heaps' reach, so that memory that was lent comes back before a kill.

use std::time::Duration;

use crate::MIB;

/// How fast a neighbour is taken to grow. One thread touches 1 to 3.5 GiB of fresh pages a second.
pub const GROWTH_BYTES_PER_SECOND: f64 = (2048 * MIB) as f64;
/// Heaps leave one part in this many of their free space, as no runtime keeps to a size exactly.
/// It costs them a seventh more collections.
const MARGIN_PARTS: u64 = 8;

/// What a neighbour could take in `time`.
pub fn growth_bytes(time: Duration) -> u64 {
    (GROWTH_BYTES_PER_SECOND * time.as_secs_f64()) as u64
}

/// What heaps whose floors come to `floor_bytes` may have of `bytes`.
pub fn less_margin(bytes: u64, floor_bytes: u64) -> u64 {
    bytes - bytes.saturating_sub(floor_bytes) / MARGIN_PARTS
}
