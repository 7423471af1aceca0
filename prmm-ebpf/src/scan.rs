//! The accessed-bit scan.
//!
//! - Hooks: none. The agent calls these programs with `BPF_PROG_TEST_RUN`. They are declared by
//!   hand, because aya's macro discards a program's return value.
//! - Writes: `TRACKERS` (the queue and histogram), `SAMPLES`, `SCAN`, `INSPECTION`.
//! - Oldest kernel: 5.17, for `bpf_loop`.

use prmm_common::page_table::TABLE_BITS;
use prmm_common::probe::{BATCH, Scan, USUAL_SAMPLES, outcome};
use prmm_common::sample::{self, CLUSTER_SHIFT, MAX_LEVEL};
use prmm_common::segq::AGES;

use crate::kernel::{current_task, offset, read_into, repeat};
use crate::{maps, page_table, pin, sharing};

/// Reads the word at a kernel address, or gives the agent's own task for address 0. The
/// self-check uses it, and then unloads it.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn peek(arguments: &[u64; 2]) -> u32 {
    let Some(scan) = maps::scan() else { return outcome::GONE };
    match arguments[0] {
        0 => scan.peeked = current_task(),
        address if read_into(&mut scan.peeked, address) => {}
        _ => return outcome::GONE,
    }
    outcome::DONE
}

/// Reads a batch of samples from `cursor` on, and after the last, updates the histogram.
/// Arguments: a pidfd, and the clock hand's lap.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn sweep(arguments: &[u64; 2]) -> u32 {
    let Some(scan) = maps::scan() else { return outcome::GONE };
    let Some(tracker) = maps::tracker(scan.slot) else { return outcome::GONE };
    if page_table::open(scan, arguments[0]).is_none() {
        return outcome::GONE;
    }
    if scan.cursor == 0 {
        tracker.queue.begin(arguments[1] as u32);
    }
    repeat(BATCH, &mut 0u64, |_, _| observe_next().is_some());
    if scan.cursor < u64::from(tracker.len) {
        return outcome::MORE;
    }
    repeat(AGES, &mut 0u64, |_, _| {
        let tracker = maps::scan().and_then(|scan| maps::tracker(scan.slot));
        tracker.is_some_and(|tracker| tracker.queue.fold(&mut tracker.histogram))
    });
    outcome::DONE
}

#[inline(always)]
fn observe_next() -> Option<()> {
    let scan = maps::scan()?;
    let tracker = maps::tracker(scan.slot)?;
    if scan.cursor >= u64::from(tracker.len) {
        return None;
    }
    let sample = maps::sample(tracker, scan.cursor as u32)?;
    scan.cursor += 1;
    let turn = tracker.queue.now.wrapping_add(scan.cursor as u32);
    let is_weighed = sharing::is_due(turn);
    // Each read misses the cache, and most of a sweep's time goes on that.
    if tracker.len > USUAL_SAMPLES
        && !is_weighed
        && tracker.queue.is_resting(sample, scan.cursor as u32)
    {
        return Some(());
    }
    let mut reading = page_table::read_cluster(scan, sample.cluster);
    if is_weighed {
        sharing::weigh(reading.present, turn);
    }
    reading.accessed |= pin::among(reading.present & !reading.accessed);
    tracker.queue.observe(sample, reading);
    Some(())
}

/// Looks for sampled clusters that are in use, from stride number `cursor` on. An empty upper
/// entry is passed in one step, however much it covers. Argument: a pidfd.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn walk(arguments: &[u64; 2]) -> u32 {
    let Some(scan) = maps::scan() else { return outcome::GONE };
    if page_table::open(scan, arguments[0]).is_none() {
        return outcome::GONE;
    }
    scan.found_len = 0;
    repeat(BATCH, &mut 0u64, |_, _| visit_next().is_some());
    if scan.cursor == u64::MAX { outcome::DONE } else { outcome::MORE }
}

#[inline(always)]
fn visit_next() -> Option<()> {
    let scan = maps::scan()?;
    let level = maps::tracker(scan.slot)?.level;
    let cluster = sample::pick(level, scan.cursor);
    if cluster >= user_clusters(scan) {
        scan.cursor = u64::MAX;
        return None;
    }
    scan.cursor += 1;
    let reading = page_table::read_cluster(scan, cluster);
    if reading.present | reading.swapped != 0 {
        scan.found[(scan.found_len % u64::from(BATCH)) as usize] = cluster;
        scan.found_len += 1;
    } else if scan.table == 0 {
        let shift = (scan.upper_shift - u64::from(CLUSTER_SHIFT)) % 64;
        let after_hole = ((cluster >> shift) + 1) << shift;
        scan.cursor = scan.cursor.max(after_hole >> level.min(MAX_LEVEL));
    }
    Some(())
}

/// On x86 the upper half of the top table maps the kernel.
#[inline(always)]
fn user_clusters(scan: &Scan) -> u64 {
    let bits = u64::from(scan.geometry.levels * TABLE_BITS - CLUSTER_SHIFT);
    1 << ((bits - 1 + offset!(is_arm64)) % 64)
}
