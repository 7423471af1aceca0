//! The memory that swap takes, where it is compressed.

use prmm_budget::kernel_file::{self, field};

/// The third figure of a zram device's `mm_stat` is all the memory that it uses.
fn zram_bytes(device: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/sys/block/zram{device}/mm_stat")).ok()?;
    text.split_whitespace().nth(2)?.parse().ok()
}

/// As a share of what is in swap; `None` if nothing is, or it cannot be read.
pub fn compressed_share() -> Option<f64> {
    let meminfo = kernel_file::read("/proc/meminfo").ok()?;
    let swapped = field(&meminfo, "SwapTotal")?.checked_sub(field(&meminfo, "SwapFree")?)?;
    (swapped > 0).then_some(())?;
    let swaps = std::fs::read_to_string("/proc/swaps").ok()?;
    let devices = swaps.lines().filter_map(|line| line.split(' ').next()?.rsplit_once("/zram"));
    let in_zram: u64 = devices.map(|(_, number)| zram_bytes(number)).sum::<Option<u64>>()?;
    Some((in_zram + field(&meminfo, "Zswap").unwrap_or(0)) as f64 / swapped as f64)
}
