//! The flags that move each collector's heap, and the values that aim it at a size.

use super::structs::{Flag, Structs};
use super::uncommitter;
use prmm_client::Decision;
use prmm_client::options::Log;
use prmm_client::units::MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collector {
    G1,
    Serial,
    Parallel,
    Z,
    Shenandoah,
}

/// The heap as the JVM last reported it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    pub committed_bytes: u64,
    pub live_bytes: u64,
    /// The live data, erring low.
    pub least_live_bytes: u64,
    /// What the next full collection is expected to leave.
    pub surviving_bytes: u64,
    /// A size under the ceiling that a collection is about to take it to.
    pub goal_bytes: Option<u64>,
    /// What the young generation of Serial or Parallel may come to hold.
    pub young_bytes: u64,
    /// Whether the JVM has `MinHeapSize`, which came with Java 13.
    pub has_least: bool,
    /// Whether the collector is a Shenandoah that has become generational, in Java 24. That takes a
    /// soft limit far under the maximum to mean that nothing is free, and collects without a break.
    pub mistakes_soft_limit: bool,
    /// Whether a concurrent collector is to uncommit what it can at once.
    pub hastens: bool,
    pub max_bytes: u64,
    /// The maximum that it would have had without prmm.
    pub stock_max_bytes: u64,
}

/// A flag's name and the value for it; `None` puts back what the JVM chose.
type Setting = (&'static str, Option<u64>);

/// A free ratio multiplies whatever turns out to be live, so a higher one than this is a gamble.
const HIGHEST_FREE_RATIO: u64 = 80;
/// The defaults of the free ratios, but for Parallel's, and of G1's two flags for growth.
const STOCK_FREE_RATIOS: (u64, u64) = (40, 70);
const STOCK_EXPAND_PERCENT: u64 = 20;
const STOCK_TIME_RATIO: f64 = 12.0;
/// G1 never grows a heap whose pauses take under 1% of the time.
const EAGER_TIME_RATIO: u64 = 99;
/// What ZGC was seen to take as it moved objects in a heap that was nearly full.
const MOVING_BYTES: u64 = 20 * MIB;
const LEAST_SIZE: &str = "MinHeapSize";
const Z_DELAY: &str = "ZUncommitDelay";
pub const SOFT_REFERENCES: &str = "SoftRefLRUPolicyMSPerMB";
const DEFAULT_SOFT_REFERENCE_MS: u64 = 1000;
/// The share of its maximum that Shenandoah keeps for moving objects, and its default.
pub const RESERVE: &str = "ShenandoahEvacReserve";
const RESERVE_PERCENT: u64 = 5;
/// Shenandoah's default. Far from the ceiling, giving memory back only makes page faults.
const STOCK_UNCOMMIT_DELAY_MS: u64 = 300_000;

impl Collector {
    pub fn in_use(structs: &Structs) -> Option<Self> {
        let all = [
            ("UseG1GC", Self::G1),
            ("UseSerialGC", Self::Serial),
            ("UseParallelGC", Self::Parallel),
            ("UseZGC", Self::Z),
            ("UseShenandoahGC", Self::Shenandoah),
        ];
        all.into_iter().find(|(name, _)| structs.is_on(name)).map(|(_, collector)| collector)
    }

    pub fn name(self) -> &'static str {
        ["hotspot g1", "hotspot serial", "hotspot parallel", "hotspot z", "hotspot shen."]
            [self as usize]
    }

    pub fn is_concurrent(self) -> bool {
        matches!(self, Self::Z | Self::Shenandoah)
    }

    /// A switch that makes a forced collection give memory back at once. By default it is the other way.
    pub fn while_forced(self) -> Option<(&'static str, bool)> {
        match self {
            Self::Serial => Some(("ShrinkHeapInSteps", false)),
            Self::Parallel => Some(("UseAdaptiveSizePolicyWithSystemGC", true)),
            Self::G1 | Self::Z | Self::Shenandoah => None,
        }
    }

    /// For a concurrent collector, the use above which allocating threads are slowed.
    pub fn hold_above_bytes(self, decision: &Decision, sizes: &Sizes) -> Option<u64> {
        let ceiling =
            decision.ceiling_bytes.filter(|&bytes| self.is_concurrent() && bytes < sizes.max_bytes);
        // Moving objects takes room too: some pages, however little is free.
        ceiling.map(|bytes| {
            let free = bytes.saturating_sub(sizes.live_bytes);
            bytes - (free / 8).max(MOVING_BYTES.min(free / 2))
        })
    }

    fn settings(self, decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
        let mut settings = match self {
            Self::G1 => g1(decision, sizes),
            Self::Serial | Self::Parallel => match sizes.goal_bytes {
                Some(bytes) => self.at_rest(bytes, decision, sizes),
                None => self.two_generations(decision, sizes),
            },
            Self::Z | Self::Shenandoah => self.concurrent(decision, sizes),
        };
        settings.push((SOFT_REFERENCES, sizes.soft_reference_ms(decision)));
        settings
    }

    /// The ratios size the old generation, and the young one is 1 / NewRatio of that. Serial is
    /// resized only by a full collection, so once that pays it is given room for some time ahead.
    fn two_generations(self, decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
        let sizes = &Sizes { live_bytes: sizes.surviving_bytes, ..*sizes };
        let bound =
            if self == Self::Serial { sizes.aim(decision) } else { sizes.ceiling(decision) };
        let bound = bound.filter(|_| !sizes.needs_young());
        let near = bound.filter(|&bytes| bytes < 2 * sizes.committed_bytes);
        let new_ratio = near.map(|bytes| {
            let free_bytes = bytes.saturating_sub(sizes.live_bytes).max(1);
            (2 * bytes).div_ceil(free_bytes).saturating_sub(1).clamp(2, 30)
        });
        let old_ratio =
            move |bytes: u64| sizes.free_ratio(bytes - bytes / (new_ratio.unwrap_or(2) + 1));
        let (least, most) = match (decision.keep_own_size, self) {
            (false, Self::Serial) => {
                let most = decision.ceiling_bytes.map(|bytes| bound.unwrap_or(bytes));
                let wanted = decision.heap_bytes.map(|bytes| bytes.max(4 * sizes.live_bytes));
                (wanted.min(most).map(old_ratio), most.map(old_ratio))
            }
            (false, _) => (near.map(old_ratio), near.map(old_ratio)),
            (true, _) => [STOCK_FREE_RATIOS.0, STOCK_FREE_RATIOS.1]
                .map(|stock| near.map(|bytes| old_ratio(bytes).min(stock)))
                .into(),
        };
        // Parallel applies it to an old generation that may not yet have grown to its share.
        let of_live =
            |(ratio, bytes): (u64, u64)| (sizes.live_bytes * (ratio + 1) / bytes.max(1)).max(1);
        let new_ratio =
            if self == Self::Serial { new_ratio } else { new_ratio.zip(near).map(of_live) };
        vec![
            ("MinHeapFreeRatio", least.map(|ratio| ratio.min(HIGHEST_FREE_RATIO))),
            ("MaxHeapFreeRatio", most),
            ("NewRatio", new_ratio),
        ]
    }

    /// The old generation goes down to `bytes`, or as much further as data turns out to have died. The young
    /// one keeps its size.
    fn at_rest(self, bytes: u64, decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
        let live_bytes = decision.likely_live_bytes.unwrap_or(sizes.live_bytes);
        let free = Sizes { live_bytes, ..*sizes }.free_ratio(bytes).min(STOCK_FREE_RATIOS.1);
        let new_ratio = bytes.checked_div(sizes.young_bytes);
        let new_ratio = new_ratio.filter(|_| self == Self::Serial && !sizes.needs_young());
        vec![
            ("MinHeapFreeRatio", Some(free.min(STOCK_FREE_RATIOS.0))),
            ("MaxHeapFreeRatio", Some(free)),
            ("NewRatio", new_ratio.map(|ratio| ratio.max(1))),
        ]
    }

    /// They fill their soft limit with garbage, so it stays at the stock maximum until the live data
    /// needs more. They pass it while a cycle runs, so it is also set well short of the ceiling.
    fn concurrent(self, decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
        let ceiling = sizes.ceiling(decision);
        let fitted =
            ceiling.map_or(u64::MAX, |bytes| bytes - bytes.saturating_sub(sizes.live_bytes) / 4);
        let soft =
            fitted.min(sizes.stock_max_bytes.max(4 * sizes.live_bytes)).next_multiple_of(2 * MIB);
        let soft = Some(soft).filter(|&bytes| bytes < sizes.max_bytes);
        if self == Self::Z {
            return vec![
                ("SoftMaxHeapSize", soft),
                (Z_DELAY, sizes.hastens.then(uncommitter::least_delay)),
            ];
        }
        let is_far =
            ceiling.is_none_or(|bytes| bytes >= 3 * sizes.committed_bytes) && !decision.may_rest;
        let delay = ("ShenandoahUncommitDelay", is_far.then_some(STOCK_UNCOMMIT_DELAY_MS));
        // It moves all that its reserve allows, to fresh memory, and counts the reserve as in use.
        let size = if sizes.mistakes_soft_limit { ceiling } else { soft };
        let reserve = reserve_percent(size.unwrap_or(sizes.max_bytes), sizes.max_bytes);
        if !sizes.mistakes_soft_limit {
            let excess =
                |bytes| (reserve * sizes.max_bytes).saturating_sub(RESERVE_PERCENT * bytes) / 100;
            let soft = soft.map(|bytes| (bytes + excess(bytes)).min(sizes.max_bytes));
            return vec![("SoftMaxHeapSize", soft), (RESERVE, Some(reserve)), delay];
        }
        // It starts a cycle once less than these percentages of its maximum are free, the first while
        // it learns.
        // In haste the adapter starts the cycles, and leaves time between them to uncommit in.
        let soft = soft.filter(|_| !sizes.hastens);
        let [learning, later] = [(0, 25), (sizes.live_bytes, 70)].map(|(from, percent)| {
            let used = from + soft?.saturating_sub(from) / 100 * percent;
            Some(100 - reserve - (100 * used).div_ceil(sizes.max_bytes).clamp(1, 85))
        });
        vec![
            ("ShenandoahInitFreeThreshold", learning),
            ("ShenandoahMinFreeThreshold", later),
            (RESERVE, Some(reserve)),
            delay,
        ]
    }
}

/// Shenandoah's reserve under `max_bytes`, as near as can be to what it would keep in a heap of `bytes`.
pub fn reserve_percent(bytes: u64, max_bytes: u64) -> u64 {
    (RESERVE_PERCENT * bytes / max_bytes.max(1)).max(1)
}

/// G1 is made to grow its heap as it would if its reach were its maximum. It grows by a share of what
/// is not committed, times up to 2, whenever collection takes more than 1 / (1 + GCTimeRatio) of the
/// time, or in proportion less while the heap is under half of its maximum.
///
/// It also resizes after marking. The ratios then multiply all that is in use, garbage too, but
/// with both at 0 it goes to exactly `MinHeapSize`.
fn g1(decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
    let Sizes { committed_bytes, max_bytes, .. } = *sizes;
    let aim = sizes.aim(decision);
    let paying = decision.heap_bytes.filter(|_| !decision.keep_own_size);
    let paying = paying.map(|bytes| bytes.min(aim.unwrap_or(max_bytes)));
    let room = |bytes: u64| bytes.saturating_sub(committed_bytes);
    let has_room = |&bytes: &u64| room(bytes) >= committed_bytes / 32;
    let percent = |share: u64, bytes| share * room(bytes) / room(max_bytes).max(1);
    let scale = |bytes: u64| (2.0 * committed_bytes.max(1) as f64 / bytes as f64).min(1.0);
    let time_ratio = |bytes| match has_room(&bytes) {
        true => {
            ((1.0 + STOCK_TIME_RATIO) * scale(max_bytes) / scale(bytes)).round().max(1.0) as u64 - 1
        }
        false => 0,
    };
    let reach = sizes.reach(decision);
    let step = reach.map(|bytes| percent(STOCK_EXPAND_PERCENT, bytes));
    // It is hurried only by a step that cannot take it past what pays.
    let (step, time_ratio) = match paying.filter(has_room).map(|bytes| percent(50, bytes)) {
        Some(eager) if eager >= step.unwrap_or(STOCK_EXPAND_PERCENT) => {
            (Some(eager), Some(EAGER_TIME_RATIO))
        }
        _ => (step, reach.map(time_ratio)),
    };
    let over = aim.filter(|&bytes| sizes.has_least && bytes < committed_bytes);
    let near = aim.filter(|&bytes| bytes < 3 * committed_bytes);
    let most_free = if decision.keep_own_size { STOCK_FREE_RATIOS.1 } else { 100 };
    let most_free = near.map(|bytes| sizes.free_ratio(bytes).min(most_free));
    let least_free = near.map(|bytes| (100 * room(bytes) / bytes.max(1)).min(STOCK_FREE_RATIOS.0));
    vec![
        (LEAST_SIZE, over.or(paying)),
        ("MinHeapFreeRatio", least_free),
        ("MaxHeapFreeRatio", over.map(|_| 0).or(most_free)),
        ("G1ExpandByPercentOfAvailable", step),
        ("GCTimeRatio", time_ratio),
    ]
}

impl Sizes {
    /// The budget's bound on the heap, if it is under the JVM's own. The collector's tables grow
    /// with the heap.
    pub fn ceiling(&self, decision: &Decision) -> Option<u64> {
        let ceiling = decision.ceiling_bytes.filter(|&bytes| bytes < self.max_bytes);
        ceiling.map(|bytes| bytes - bytes.saturating_sub(self.committed_bytes) / 16)
    }

    /// Whether the live data may soon pass the two thirds of the maximum that an old generation can have. The
    /// rest has to stay in the young one, so holding that down would bring on `OutOfMemoryError`.
    pub fn needs_young(&self) -> bool {
        self.surviving_bytes + self.surviving_bytes / 4 > self.max_bytes / 3 * 2
    }

    /// The same as the ceiling, but while collection is cheap a heap passes its stock maximum only as far as it needs to.
    pub fn aim(&self, decision: &Decision) -> Option<u64> {
        let needed = decision.heap_bytes.filter(|_| decision.keep_own_size);
        let needed = needed.map(|bytes| bytes.min(2 * self.live_bytes).max(self.stock_max_bytes));
        needed
            .filter(|&bytes| bytes < self.max_bytes)
            .into_iter()
            .chain(self.ceiling(decision))
            .chain(self.goal_bytes)
            .min()
    }

    /// How far it may grow: past its stock maximum, only as far as pays. Unlike the aim, this shrinks nothing.
    pub fn reach(&self, decision: &Decision) -> Option<u64> {
        let paying = decision.heap_bytes.map(|bytes| bytes.max(self.stock_max_bytes));
        paying.filter(|&bytes| bytes < self.max_bytes).into_iter().chain(self.aim(decision)).min()
    }

    /// The JVM keeps a soft reference for a time for each MiB that is free of its maximum. This makes
    /// that as long as under the default maximum, and none where a maximum at the ceiling would be near.
    fn soft_reference_ms(&self, decision: &Decision) -> Option<u64> {
        if self.ceiling(decision).is_some_and(|bytes| self.live_bytes > bytes / 4 * 3) {
            return Some(0);
        }
        // A heap with a loan leaves old garbage for longer.
        let live = if decision.keep_own_size { self.live_bytes } else { self.least_live_bytes };
        let [default, real] =
            [self.stock_max_bytes, self.max_bytes].map(|bytes| bytes.saturating_sub(live));
        (default < real).then(|| DEFAULT_SOFT_REFERENCE_MS * default / real)
    }

    /// The percentage of `capacity_bytes` that the live data leaves free.
    fn free_ratio(&self, capacity_bytes: u64) -> u64 {
        100 - (100 * self.live_bytes).div_ceil(capacity_bytes.max(1)).clamp(1, 100)
    }
}

/// Call this before the heap is made: memory is to go back at once, not minutes later.
pub fn prepare(structs: &Structs) {
    for (name, value) in [(Z_DELAY, 1u32), ("ShenandoahUncommitDelay", 500)] {
        structs.flag(name).filter(|flag| !flag.is_from_user()).inspect(|flag| flag.write(value));
    }
}

struct Lever {
    name: &'static str,
    flag: Flag,
    stock: u64,
}

impl Lever {
    fn is_wide(&self) -> bool {
        self.name.ends_with("Size") || self.name == Z_DELAY
    }

    fn read(&self) -> u64 {
        if self.is_wide() { self.flag.size() } else { self.flag.small().into() }
    }

    fn write(&self, value: u64) {
        if self.is_wide() { self.flag.write(value) } else { self.flag.write(value as u32) }
    }
}

/// The flags that are ours to set: those that this JVM has and the user has left alone.
pub struct Levers {
    collector: Collector,
    levers: Vec<Lever>,
}

fn claim(structs: &Structs, name: &'static str, log: &Log) -> Option<Flag> {
    let flag = structs.flag(name);
    let problem = match flag {
        Some(found) if !found.is_from_user() => return flag,
        Some(_) => "you set it",
        None => "this JVM does not have it",
    };
    log.warn(&format!(
        "the lever {name} does not take, as {problem}; the heap may not follow its budget"
    ));
    None
}

impl Levers {
    /// Call this once the JVM has chosen its own values.
    pub fn new(collector: Collector, structs: &Structs, sizes: &Sizes, log: &Log) -> Self {
        let lever = |(name, _): Setting| {
            // The least size is only ever raised, so a user's holds.
            let flag =
                if name == LEAST_SIZE { structs.flag(name) } else { claim(structs, name, log) };
            let lever = Lever { name, flag: flag?, stock: 0 };
            Some(Lever { stock: lever.read(), ..lever })
        };
        let wanted = collector.settings(&Decision::default(), sizes);
        Self { collector, levers: wanted.into_iter().filter_map(lever).collect() }
    }

    pub fn apply(&self, decision: &Decision, sizes: &Sizes, structs: &Structs) {
        let value = |name| structs.flag(name).map(|flag| u64::from(flag.small()));
        for (name, wanted) in self.collector.settings(decision, sizes) {
            let Some(lever) = self.levers.iter().find(|lever| lever.name == name) else { continue };
            // The JVM relies on the lower ratio never being above the upper one, even for a moment.
            let wanted = wanted.unwrap_or(lever.stock);
            lever.write(match name {
                "MinHeapFreeRatio" => wanted.min(value("MaxHeapFreeRatio").unwrap_or(100)),
                "MaxHeapFreeRatio" => wanted.max(value("MinHeapFreeRatio").unwrap_or(0)),
                LEAST_SIZE => wanted.max(lever.stock),
                SOFT_REFERENCES if super::guard::is_clearing() => continue,
                _ => wanted,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A second for each of the 800 MiB that would be free, spread over the 3,800 that are.
    const SOFT: Option<u64> = Some(210);

    /// In MiB, with 200 live, a maximum of 4,000 that was raised from 1,000, and 600 that pay.
    fn values(collector: Collector, committed: u64, ceiling: u64, keeps: bool) -> Vec<Option<u64>> {
        let mut decision = Decision::default();
        (decision.ceiling_bytes, decision.heap_bytes) =
            (Some(ceiling * MIB), Some(ceiling.min(600) * MIB));
        decision.keep_own_size = keeps;
        let [committed_bytes, live_bytes, max_bytes, stock_max_bytes] =
            [committed, 200, 4000, 1000].map(|mib| mib * MIB);
        let sizes = Sizes {
            committed_bytes,
            live_bytes,
            least_live_bytes: live_bytes,
            surviving_bytes: live_bytes,
            goal_bytes: None,
            young_bytes: 0,
            has_least: true,
            mistakes_soft_limit: false,
            hastens: false,
            max_bytes,
            stock_max_bytes,
        };
        let settings = collector.settings(&decision, &sizes);
        settings.into_iter().map(|(_, value)| value).collect()
    }

    #[test]
    fn g1_grows_as_under_its_stock_maximum_until_more_pays_and_is_stopped_at_the_ceiling() {
        // A fifth of the 750 left of the stock maximum is 4% of the 3,750 that is not committed.
        let g1 = |committed, ceiling, keeps| values(Collector::G1, committed, ceiling, keeps);
        assert_eq!(g1(250, 4000, true), [None, None, None, Some(4), Some(2), SOFT]);
        assert_eq!(g1(250, 4000, false), [Some(600 * MIB), None, None, Some(4), Some(99), SOFT]);
        assert_eq!(
            g1(1000, 500, false),
            [Some(500 * MIB), Some(0), Some(0), Some(0), Some(0), SOFT]
        );
    }

    #[test]
    fn a_small_g1_heap_is_no_keener_to_grow_under_a_maximum_that_is_thirteen_times_its_default() {
        let mut decision = Decision::default();
        (decision.heap_bytes, decision.keep_own_size) = (Some(17 * MIB), true);
        let [committed_bytes, max_bytes, stock_max_bytes] = [31, 3328, 256].map(|mib| mib * MIB);
        let sizes = Sizes { committed_bytes, max_bytes, stock_max_bytes, ..Sizes::default() };
        // A thirteenth of the time, scaled by 31 of 128, is all of it, scaled by 31 of 1,664.
        assert!(g1(&decision, &sizes).contains(&("GCTimeRatio", Some(0))));
    }

    #[test]
    fn g1_takes_no_step_past_both_its_stock_maximum_and_what_pays() {
        for (committed, keeps) in
            (100..1500).step_by(50).flat_map(|mib| [(mib, true), (mib, false)])
        {
            let percent = values(Collector::G1, committed, 4000, keeps)[3];
            // It takes up to twice the step.
            let step = 2 * percent.unwrap_or(STOCK_EXPAND_PERCENT) * (4000 - committed) / 100;
            assert!(committed + step <= committed.max(1000), "{committed} {keeps}: {step}");
        }
    }

    #[test]
    fn g1_cannot_pass_its_ceiling_even_if_marking_finds_the_heap_full() {
        for (committed, keeps) in (300..=560).step_by(20).zip([true, false].into_iter().cycle()) {
            let least_free = values(Collector::G1, committed, 560, keeps)[1].unwrap();
            assert!(committed * 100 / (100 - least_free) <= 560, "{committed}: {least_free}");
        }
    }

    #[test]
    fn serial_is_left_alone_until_more_pays_and_gives_the_young_generation_less_as_room_runs_out() {
        assert_eq!(values(Collector::Serial, 300, 4000, true), [None, None, None, SOFT]);
        assert_eq!(values(Collector::Serial, 600, 600, false), [Some(50), Some(50), Some(2), SOFT]);
        assert_eq!(
            values(Collector::Serial, 600, 250, false),
            [Some(11), Some(11), Some(9), Some(0)]
        );
    }

    #[test]
    fn a_young_generation_that_has_to_hold_live_data_keeps_its_default_size() {
        let mut decision = Decision::default();
        (decision.ceiling_bytes, decision.keep_own_size) = (Some(37 * MIB), true);
        for collector in [Collector::Serial, Collector::Parallel] {
            let new_ratio = |max_mib: u64| {
                let [committed_bytes, live_bytes, max_bytes] =
                    [32, 29, max_mib].map(|mib| mib * MIB);
                let sizes = Sizes { committed_bytes, live_bytes, max_bytes, ..Sizes::default() };
                let sizes =
                    Sizes { surviving_bytes: live_bytes, stock_max_bytes: max_bytes, ..sizes };
                collector.settings(&decision, &sizes)[2].1
            };
            assert!(new_ratio(44).is_none() && new_ratio(88) > Some(2), "{collector:?}");
        }
    }

    #[test]
    fn shenandoah_keeps_to_its_stock_maximum_and_uncommits_at_once_only_near_the_ceiling() {
        assert_eq!(
            values(Collector::Shenandoah, 100, 4000, true),
            [Some(1000 * MIB), Some(1), Some(300_000), SOFT]
        );
        // A hundredth of the maximum is 15 more than a twentieth of 500.
        assert_eq!(
            values(Collector::Shenandoah, 600, 600, true),
            [Some(515 * MIB), Some(1), None, SOFT]
        );
    }
}
