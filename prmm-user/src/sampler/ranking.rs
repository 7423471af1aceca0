//! A process's pages by the time since their last use, so that they can be put in one order with those
//! of other processes and of files.
//!
//! The queue ties all that was used within a lap of the clock hand. But a page is armed at a moment
//! that has nothing to do with its use, so the pages that are first used again after *n* sweeps are as
//! many as those that were last used *n* sweeps ago. That ranks the lap. And by Denning's working-set
//! theory, the reuses after a gap of *n* are the fall in that number from *n* to *n* + 1.

use std::collections::VecDeque;
use std::time::Duration;

use prmm_common::sample::{PAGE_SHIFT, PageSet, Sample};
use prmm_common::segq::{AGES, Queue};
use prmm_common::service::{Sharing, kind};

/// The clock hand's pace wavers, so a lap's reuses are taken for up to this many times as many pages.
const MOST_STRETCH: f64 = 1.5;

/// What one sweep adds for the process's service.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// Anonymous memory and mapped files. Shared memory is not ranked.
    pub kinds: [Recency; 2],
    pub sharing: [Sharing; 3],
}

/// The pages of one kind.
#[derive(Clone, Debug, Default)]
pub struct Recency {
    /// Bytes, by the time since their last use.
    pub used: Vec<(Duration, u64)>,
    /// The pages that were reused in this sweep, by the time since the use before.
    pub reuses: Vec<(Duration, f64)>,
    /// The share of those that did not come with the page before them, and so would miss readahead.
    pub scattered: f64,
    /// Reused too fast to count.
    pub hot_bytes: u64,
    /// Cannot be armed.
    pub blind_bytes: u64,
}

/// Sampled pages of one kind after a sweep. Ages are in sweeps.
#[derive(Clone, Debug, Default)]
struct Counts {
    active: u32,
    hot: u32,
    blind: u32,
    idle: Vec<u32>,
    reused: Vec<u32>,
    /// Of the pages that were reused later than at once, which alone show what is used together.
    late: u32,
    late_runs: u32,
}

fn pages_of(mut set: PageSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let page = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(page)
    })
}

fn count_at(counts: &mut Vec<u32>, age: u32) {
    counts.resize(counts.len().max(age as usize + 1), 0);
    counts[age as usize] += 1;
}

impl Counts {
    fn add(&mut self, sample: &Sample, queue: &Queue, pages: PageSet) {
        let ranked = pages & !sample.unranked & !sample.blind;
        self.active += (ranked & sample.active).count_ones();
        self.hot += (ranked & sample.hot & !sample.newborn).count_ones();
        self.blind += (pages & sample.blind).count_ones();
        for page in pages_of(ranked & !sample.active) {
            count_at(&mut self.idle, queue.age(sample, page).min(AGES - 2));
        }
        let mut late: PageSet = 0;
        for page in pages_of(ranked & sample.reused()) {
            let age = queue.age(sample, page).clamp(1, AGES - 1);
            count_at(&mut self.reused, age);
            late |= PageSet::from(age > 1) << page;
        }
        self.late += late.count_ones();
        self.late_runs += (late & !(late << 1)).count_ones();
    }
}

/// The last lap's counts, the newest first.
#[derive(Debug, Default)]
pub struct Ranking([VecDeque<Counts>; 2]);

/// What the samples stand for.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub level: u32,
    pub period: Duration,
    pub lap_sweeps: usize,
}

impl Ranking {
    pub fn update<'a>(
        &mut self,
        samples: impl Iterator<Item = &'a Sample>,
        queue: &Queue,
        scale: Scale,
    ) -> [Recency; 2] {
        let mut counts = [Counts::default(), Counts::default()];
        for sample in samples {
            counts[kind::ANONYMOUS].add(sample, queue, sample.known & !sample.file);
            if sample.file != 0 && !sample.is_swap_backed() {
                counts[kind::FILE].add(sample, queue, sample.known & sample.file);
            }
        }
        let mut laps = self.0.iter_mut();
        counts.map(|counts| {
            let lap = laps.next().expect("there is one for each kind");
            lap.truncate(scale.lap_sweeps - 1);
            lap.push_front(counts);
            rank(lap, scale)
        })
    }
}

fn rank(lap: &VecDeque<Counts>, scale: Scale) -> Recency {
    let (now, sweeps) = (&lap[0], scale.lap_sweeps);
    let over_lap = |count: &dyn Fn(&Counts) -> u32| f64::from(lap.iter().map(count).sum::<u32>());
    let reused_at = |age| over_lap(&|counts| counts.reused.get(age).copied().unwrap_or(0));
    let short = never_rising((1..=sweeps).map(reused_at));
    let long_a_sweep =
        over_lap(&|counts| counts.reused.iter().skip(sweeps + 1).sum()) / lap.len() as f64;

    // These may all have been used within a lap. Some are there for one reuse after a long gap.
    let recent = f64::from(now.active + now.idle.iter().take(sweeps).sum::<u32>());
    let for_long = (long_a_sweep * (3 * sweeps - 1) as f64 / 2.0).min(recent);
    let seen: f64 = short.iter().sum();
    let stretch = if seen > 0.0 { ((recent - for_long) / seen).min(MOST_STRETCH) } else { 0.0 };
    let first_used = |age: usize| short.get(age - 1).map_or(0.0, |count| count * stretch);
    // The rest are new, and have yet to be reused.
    let each = (recent - for_long - seen * stretch) / sweeps as f64;
    let long_ages = (3 * sweeps - 1).div_ceil(2);

    let pages = |count: f64| count * f64::from(1u32 << scale.level);
    let bytes = |count: f64| (pages(count) as u64) << PAGE_SHIFT;
    let time = |age: usize| scale.period * age as u32;
    let listed = |counts: &[u32], from: usize, later: usize| -> Vec<(usize, f64)> {
        let counts = counts.iter().enumerate().skip(from).filter(|&(_, &count)| count > 0);
        counts.map(|(age, &count)| (age + later, f64::from(count))).collect()
    };
    // A page was last used about half a lap before it was armed.
    let used = ((1..=sweeps).map(|age| (age, first_used(age) + each)))
        .chain((1..=long_ages).map(|age| (age, for_long / long_ages as f64)))
        .chain(listed(&now.idle, sweeps, sweeps / 2 + 1));
    let reuses = ((1..=sweeps).map(|age| (age, first_used(age) - first_used(age + 1))))
        .chain(listed(&now.reused, sweeps + 1, sweeps / 2));
    let late = over_lap(&|counts| counts.late);
    Recency {
        used: used.map(|(age, count)| (time(age), bytes(count))).filter(|at| at.1 > 0).collect(),
        reuses: reuses
            .map(|(age, count)| (time(age), pages(count)))
            .filter(|at| at.1 > 0.0)
            .collect(),
        scattered: if late > 0.0 { over_lap(&|counts| counts.late_runs) / late } else { 1.0 },
        hot_bytes: bytes(now.hot.into()),
        blind_bytes: bytes(now.blind.into()),
    }
}

/// The nearest sequence that never rises: neighbours that would are given their mean.
fn never_rising(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut pools: Vec<(f64, usize)> = Vec::new();
    for value in values {
        let mut pool = (value, 1);
        while let Some((sum, len)) =
            pools.pop_if(|&mut (sum, len)| sum / (len as f64) < pool.0 / pool.1 as f64)
        {
            pool = (pool.0 + sum, pool.1 + len);
        }
        pools.push(pool);
    }
    pools.into_iter().flat_map(|(sum, len)| std::iter::repeat_n(sum / len as f64, len)).collect()
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use prmm_common::segq::Reading;

    use super::*;

    const CLUSTERS: usize = 512;
    const PAGES: usize = CLUSTERS * 16;
    const LAP: usize = 8;

    /// Sweeps the real queue over `touch`, which gives the pages of each sweep. The result is the misses
    /// in a sweep with each share of the pages in memory.
    fn misses<const N: usize>(mut touch: impl FnMut() -> Vec<usize>, shares: [f64; N]) -> [f64; N] {
        let mut samples: Vec<Sample> = (0..CLUSTERS as u64).map(Sample::touched).collect();
        let (mut queue, mut ranking) = (Queue::zeroed(), Ranking::default());
        let (mut accessed, mut missed) = (vec![PageSet::MAX; CLUSTERS], [0.0; N]);
        let scale = Scale { level: 0, period: Duration::from_secs(1), lap_sweeps: LAP };
        for sweep in 0..240 {
            touch().into_iter().for_each(|page| accessed[page / 16] |= 1 << (page % 16));
            queue.begin(LAP as u32);
            for (sample, &accessed) in samples.iter_mut().zip(&accessed) {
                queue.observe(sample, Reading { present: PageSet::MAX, accessed, swapped: 0 });
            }
            let [found, _] = ranking.update(samples.iter(), &queue, scale);
            for &(gap, count) in found.reuses.iter().filter(|_| sweep >= 120) {
                let depth: u64 = found.used.iter().filter(|at| at.0 <= gap).map(|at| at.1).sum();
                let depth = (depth >> PAGE_SHIFT) as f64 / PAGES as f64;
                let deeper = missed.iter_mut().zip(shares).filter(|&(_, share)| depth > share);
                deeper.for_each(|(missed, _)| *missed += count / 120.0);
            }
            for index in (0..CLUSTERS).filter(|index| index * LAP / CLUSTERS == sweep % LAP) {
                (samples[index].armed, accessed[index]) = (PageSet::MAX, 0);
            }
        }
        missed
    }

    #[test]
    fn random_use_misses_by_the_share_that_does_not_fit() {
        // A page is used once in 2, 8 and 32 sweeps: well within a lap, about once, and seldom.
        for touches in [PAGES / 2, PAGES / 8, PAGES / 32] {
            let mut random = fastrand::Rng::with_seed(1);
            let touch = || (0..touches).map(|_| random.usize(..PAGES)).collect();
            let shares = [0.5, 0.7, 0.9];
            for (found, share) in misses(touch, shares).into_iter().zip(shares) {
                let ratio = found / (touches as f64 * (1.0 - share));
                assert!((0.6..1.6).contains(&ratio), "{ratio:.2} at {share} of {touches} a sweep");
            }
        }
    }

    #[test]
    fn a_loop_misses_throughout_until_it_fits() {
        for sweeps in [1, 3, 20] {
            let (mut pages, touches) = ((0..PAGES).cycle(), PAGES / sweeps + 7);
            let [small, enough] = misses(|| pages.by_ref().take(touches).collect(), [0.8, 1.01]);
            let ratio = small / touches as f64;
            assert!((0.8..1.2).contains(&ratio) && enough == 0.0, "{ratio:.2}, {enough}: {sweeps}");
        }
    }
}
