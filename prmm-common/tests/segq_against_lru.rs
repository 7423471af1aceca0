//! The queue and histogram against an exact LRU stack, on seeded traces.
//!
//! The stated error: at every size, the miss count lies between the exact counts at sizes 4% of the
//! memory to either side, give or take 10% of itself and 1% of the references.

use std::collections::BTreeMap;

use bytemuck::Zeroable;
use prmm_common::histogram::Histogram;
use prmm_common::sample::{self, Sample};
use prmm_common::segq::{AGES, Queue, Reading};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const PAGES: usize = 32_768;
const REFERENCES: usize = 400_000;
const PER_SWEEP: usize = 500;

/// Counts of reuses by depth in pages.
#[derive(Default)]
struct Depths(BTreeMap<usize, usize>);

impl Depths {
    fn misses(&self, size: usize) -> f64 {
        self.0.range(size + 1..).map(|(_, count)| count).sum::<usize>() as f64
    }
}

/// Mattson's stack, with a Fenwick tree over the times of last use.
fn exact(trace: &[usize]) -> Depths {
    let mut tree = vec![0i32; trace.len() + 2];
    let mut last = vec![0; PAGES];
    let mut depths = Depths::default();
    let add = |tree: &mut [i32], mut at: usize, amount| {
        while at < tree.len() {
            tree[at] += amount;
            at += 1 << at.trailing_zeros();
        }
    };
    let before = |tree: &[i32], mut at: usize| {
        let mut sum = 0;
        while at > 0 {
            sum += tree[at];
            at &= at - 1;
        }
        sum as usize
    };
    for (time, &page) in (1..).zip(trace) {
        let previous = std::mem::replace(&mut last[page], time);
        if previous != 0 {
            *depths.0.entry(before(&tree, time) - before(&tree, previous - 1)).or_default() += 1;
            add(&mut tree, previous, -1);
        }
        add(&mut tree, time, 1);
    }
    depths
}

/// Feeds the queue the accessed bits that `trace` sets, arming each sample once in `lap` sweeps.
fn sampled(trace: &[usize], level: u32, lap: usize, per_sweep: usize) -> Depths {
    let strides = (PAGES as u64 / 16) >> level;
    let mut samples: Vec<_> =
        (0..strides).map(|s| Sample::touched(sample::pick(level, s))).collect();
    let mut table = vec![Reading::default(); PAGES / 16];
    let (mut queue, mut histogram) = (Queue::zeroed(), Histogram::zeroed());
    for (sweep, references) in trace.chunks(per_sweep).enumerate() {
        for page in references {
            table[page / 16].present |= 1 << (page % 16);
            table[page / 16].accessed |= 1 << (page % 16);
        }
        queue.begin(lap as u32);
        for (index, sample) in samples.iter_mut().enumerate() {
            let entries = &mut table[sample.cluster as usize];
            queue.observe(sample, *entries);
            if (index + sweep) % lap == 0 {
                sample.armed = std::mem::take(&mut entries.accessed);
            }
        }
        while queue.fold(&mut histogram) {}
    }
    Depths(histogram.drain().map(|(d, n)| ((d as usize) << level, (n as usize) << level)).collect())
}

fn random(mut seed: u64) -> impl FnMut() -> f64 {
    move || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 11) as f64 / (1u64 << 53) as f64
    }
}

fn assert_agrees(trace: &[usize]) {
    let truth = exact(trace);
    for level in [0, 2] {
        let measured = sampled(trace, level, 1, PER_SWEEP);
        let slack = PAGES / 25;
        for size in (2 * slack..PAGES).step_by(PAGES / 40) {
            let noise = trace.len() as f64 / 100.0;
            let least = truth.misses(size + slack) * 0.9 - noise;
            let most = truth.misses(size - slack) * 1.1 + noise;
            let misses = measured.misses(size);
            assert!(
                least <= misses && misses <= most,
                "level {level}, {size} pages: {misses} is not in {least}..{most}"
            );
        }
    }
}

#[test]
fn a_loop() {
    assert_agrees(&(0..REFERENCES).map(|i| i % 20_000).collect::<Vec<_>>());
}

#[test]
fn phases() {
    let page = |i: usize| [i % 6_000, 8_000 + i % 24_000, i % 12_000][i * 3 / REFERENCES];
    assert_agrees(&(0..REFERENCES).map(page).collect::<Vec<_>>());
}

#[test]
fn a_lap_of_the_clock_hand_does_not_move_the_knee_of_a_hot_loop() {
    let trace: Vec<_> = (0..REFERENCES).map(|i| i % 8_000).collect();
    let measured = sampled(&trace, 2, 8, 10_000);
    assert!(measured.misses(7_800) > REFERENCES as f64 / 2.0);
    assert_eq!(measured.misses(8_200), 0.0);
}

#[test]
fn a_hot_loop_is_not_put_behind_warm_pages_that_the_hand_has_yet_to_reach() {
    // Each sweep has two passes over 4,000 hot pages, and a sixth of a loop over 12,000 more.
    let page =
        |i: usize| if i.is_multiple_of(5) { 4_000 + i / 5 % 12_000 } else { (i - i / 5) % 4_000 };
    let trace: Vec<_> = (0..REFERENCES).map(page).collect();
    let ratio = sampled(&trace, 0, 8, 10_000).misses(12_000) / exact(&trace).misses(12_000);
    assert!((0.5..2.0).contains(&ratio), "{ratio}");
}

#[test]
fn only_a_sample_that_has_long_been_unused_rests_and_it_has_every_fourth_turn() {
    let (mut queue, mut sample) = (Queue::zeroed(), Sample::touched(0));
    (0..99).for_each(|_| queue.begin(1));
    let read = (0..16).filter(|_| {
        queue.begin(1);
        let is_read = !queue.is_resting(&sample, 1);
        if is_read {
            queue.observe(&mut sample, Reading { present: !0, ..Reading::default() });
        }
        is_read
    });
    assert_eq!(read.collect::<Vec<_>>(), [0, 1, 2, 3, 4, 7, 11, 15]);
}

#[test]
fn a_page_older_than_the_ring_reads_as_the_deepest() {
    let mut trace: Vec<_> = (0..64).collect();
    trace.extend(std::iter::repeat_n(63, AGES as usize * 2));
    trace.push(5);
    let measured = sampled(&trace, 0, 1, 1);
    assert_eq!((measured.misses(63), measured.misses(64)), (1.0, 0.0));
}

#[test]
fn evicted_pages_keep_their_place_and_freed_ones_lose_it() {
    let all = Reading { present: !0, accessed: !0, swapped: 0 };
    let swapped = Reading { swapped: !0, ..Reading::default() };
    for (away, is_file, depth) in
        [(swapped, false, 32), (Reading::default(), true, 32), (Reading::default(), false, 16)]
    {
        let (mut queue, mut histogram) = (Queue::zeroed(), Histogram::zeroed());
        let (mut old, mut new) = (Sample::touched(0), Sample::touched(1));
        new.file = if is_file { !0 } else { 0 };
        for (first, second) in
            [(all, Reading::default()), (swapped, all), (swapped, away), (all, away)]
        {
            queue.begin(1);
            queue.observe(&mut old, first);
            queue.observe(&mut new, second);
            while queue.fold(&mut histogram) {}
        }
        assert_eq!(histogram.drain().collect::<Vec<_>>(), [(depth, 16)]);
    }
}

proptest! {
    #![proptest_config(Config { cases: 2, rng_seed: RngSeed::Fixed(2006), failure_persistence: None, max_shrink_iters: 0, ..Config::default() })]

    #[test]
    fn uniform(seed: u64) {
        let mut next = random(seed);
        assert_agrees(&(0..REFERENCES).map(|_| (next() * PAGES as f64) as usize).collect::<Vec<_>>());
    }

    #[test]
    fn zipf(seed: u64) {
        // Exponent 0.8 by inverse transform; the odd multiplier scatters the ranks over the pages.
        let mut next = random(seed);
        let mut page = |_| (next().powi(5) * PAGES as f64) as usize * 7919 % PAGES;
        assert_agrees(&(0..REFERENCES).map(&mut page).collect::<Vec<_>>());
    }
}
