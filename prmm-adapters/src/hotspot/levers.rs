//! The flags that move each collector's heap, and the values that aim it at a size.

use super::structs::{Flag, Structs};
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
    pub max_bytes: u64,
}

/// A flag's name and the value for it; `None` puts back what the JVM chose.
type Setting = (&'static str, Option<u64>);

/// A free ratio multiplies whatever turns out to be live, so a higher one than this is a gamble.
const HIGHEST_FREE_RATIO: u64 = 80;
/// A concurrent collector fills this much in about a second, so less would only add cycles.
const LEAST_ROOMY_BYTES: u64 = 1024 * MIB;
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
        all.into_iter()
            .find(|(name, _)| structs.flag(name).is_some_and(Flag::is_on))
            .map(|(_, collector)| collector)
    }

    pub fn name(self) -> &'static str {
        ["hotspot g1", "hotspot serial", "hotspot parallel", "hotspot z", "hotspot shen."]
            [self as usize]
    }

    pub fn is_concurrent(self) -> bool {
        matches!(self, Self::Z | Self::Shenandoah)
    }

    /// Set once, before the heap is made: memory is to go back at once, not minutes later.
    fn at_start(self) -> &'static [(&'static str, u64)] {
        match self {
            Self::Z => &[("ZUncommitDelay", 1)],
            Self::Shenandoah => &[("ShenandoahUncommitDelay", 500)],
            Self::G1 | Self::Serial | Self::Parallel => &[],
        }
    }

    /// These collectors size their heaps well by themselves, so they are left alone until they come
    /// near the ceiling. Serial does not, and is aimed at the policy's size.
    fn settings(self, decision: &Decision, sizes: &Sizes) -> Vec<Setting> {
        let Sizes { committed_bytes, live_bytes, max_bytes } = *sizes;
        // The collector's own tables grow with the heap.
        let ceiling =
            decision.ceiling_bytes.map(|bytes| bytes - bytes.saturating_sub(committed_bytes) / 16);
        // Parallel never gives back a young generation that has grown, so it is held early and low.
        let (nearness, least_new_ratio) = if self == Self::Parallel { (6, 4) } else { (3, 2) };
        let near = ceiling.filter(|&bytes| bytes < max_bytes && bytes < committed_bytes * nearness);
        let free_ratio =
            |capacity: u64| 100 - (100 * live_bytes).div_ceil(capacity.max(1)).clamp(1, 100);
        match self {
            Self::G1 => {
                // It grows, by up to twice a share of what is not committed, whenever collection
                // takes more than 1 / (1 + GCTimeRatio) of the time, or less while the heap is
                // under half of its maximum. A maximum that `prmm run` has raised would thus make
                // it grow sooner and further, so both are set as for the default, a quarter.
                let room = near.map(|bytes| bytes.saturating_sub(committed_bytes));
                let default_max = ceiling
                    .filter(|&bytes| bytes / 2 < max_bytes)
                    .map(|bytes| (bytes / 4).max(2 * committed_bytes).min(max_bytes));
                let step = room.map(|room| room / 2).or(default_max.map(|bytes| bytes / 5));
                let is_full = room.is_some_and(|room| room < committed_bytes / 32);
                let time_ratio = default_max
                    .filter(|_| near.is_none())
                    .map(|bytes| (13 * bytes / max_bytes).max(2) - 1);
                vec![
                    ("MinHeapFreeRatio", near.map(|bytes| free_ratio(bytes - bytes / 16).min(40))),
                    ("MaxHeapFreeRatio", near.map(free_ratio)),
                    (
                        "G1ExpandByPercentOfAvailable",
                        step.map(|bytes| {
                            (100 * bytes / max_bytes.saturating_sub(committed_bytes).max(1)).min(20)
                        }),
                    ),
                    ("GCTimeRatio", if is_full { Some(0) } else { time_ratio }),
                ]
            }
            Self::Serial | Self::Parallel => {
                // The ratios size the old generation, and the young one is 1 / NewRatio of that.
                // It is resized only by a full collection, so it is given room for some time ahead.
                let aim = if self == Self::Serial {
                    decision.heap_bytes.map(|bytes| bytes.max(4 * live_bytes)).min(ceiling)
                } else {
                    near
                };
                let new_ratio = near.map(|bytes| {
                    (2 * bytes)
                        .div_ceil(bytes.saturating_sub(live_bytes).max(1))
                        .saturating_sub(1)
                        .clamp(least_new_ratio, 30)
                });
                let old_ratio =
                    |bytes: u64| free_ratio(bytes - bytes / (new_ratio.unwrap_or(2) + 1));
                let least = aim.map(|bytes| old_ratio(bytes).min(HIGHEST_FREE_RATIO));
                let most = if self == Self::Serial { ceiling } else { near }.map(old_ratio);
                vec![
                    ("MinHeapFreeRatio", least.filter(|_| self == Self::Serial || near.is_some())),
                    ("MaxHeapFreeRatio", most),
                    ("NewRatio", new_ratio),
                ]
            }
            Self::Z | Self::Shenandoah => {
                let soft = ceiling.filter(|&bytes| bytes < max_bytes).map(|bytes| {
                    // They pass the soft limit while a cycle runs, so it is set well short.
                    let fitted = bytes - bytes.saturating_sub(live_bytes) / 4;
                    // They fill a share of it with garbage before their first cycles, so a large one
                    // starts as the default maximum does.
                    let roomy = (bytes / 4).max(4 * live_bytes).max(LEAST_ROOMY_BYTES);
                    fitted.min(roomy).next_multiple_of(2 * MIB)
                });
                // ZGC sleeps for as long as its delay, so that one must stay short.
                let delay = near.is_none().then_some(STOCK_UNCOMMIT_DELAY_MS);
                let delay =
                    (self == Self::Shenandoah).then_some(("ShenandoahUncommitDelay", delay));
                [("SoftMaxHeapSize", soft)].into_iter().chain(delay).collect()
            }
        }
    }
}

/// G1 makes 2,048 regions of its maximum. One that is out of reach would make them too coarse for
/// the real heap, so they are then sized as for the default maximum, a quarter of the limit.
fn g1_region_bytes(decision: &Decision, max_bytes: u64) -> Option<u64> {
    let ceiling = decision.ceiling_bytes.filter(|&bytes| bytes < max_bytes)?;
    Some((ceiling / 4 / 2048).next_power_of_two().clamp(MIB, 32 * MIB))
}

struct Lever {
    name: &'static str,
    flag: Flag,
    stock: u64,
}

impl Lever {
    fn is_size(&self) -> bool {
        self.name == "SoftMaxHeapSize"
    }

    fn read(&self) -> u64 {
        if self.is_size() { self.flag.size() } else { self.flag.small().into() }
    }

    fn write(&self, value: u64) {
        if self.is_size() { self.flag.write(value) } else { self.flag.write(value as u32) }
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
        Some(Flag { is_from_user: false, .. }) => return flag,
        Some(_) => "you set it",
        None => "this JVM does not have it",
    };
    log.warn(&format!(
        "the lever {name} does not take, as {problem}; the heap may not follow its budget"
    ));
    None
}

impl Levers {
    /// Call this before the heap is made.
    pub fn prepare(collector: Collector, decision: &Decision, structs: &Structs, log: &Log) {
        let max_bytes = structs.flag("MaxHeapSize").map_or(0, Flag::size);
        if let Some(bytes) =
            g1_region_bytes(decision, max_bytes).filter(|_| collector == Collector::G1)
            && let Some(flag) = structs.flag("G1HeapRegionSize").filter(|flag| !flag.is_from_user)
        {
            flag.write(bytes);
        }
        for &(name, value) in collector.at_start() {
            claim(structs, name, log).inspect(|flag| flag.write(value as u32));
        }
        if collector == Collector::Serial {
            claim(structs, "ShrinkHeapInSteps", log).inspect(|flag| flag.write(false));
        }
        if collector == Collector::Parallel {
            claim(structs, "UseAdaptiveSizePolicyWithSystemGC", log)
                .inspect(|flag| flag.write(true));
        }
    }

    /// Call this after, when the JVM has chosen its own values.
    pub fn new(collector: Collector, structs: &Structs, log: &Log) -> Self {
        let lever = |(name, _): Setting| {
            let lever = Lever { name, flag: claim(structs, name, log)?, stock: 0 };
            Some(Lever { stock: lever.read(), ..lever })
        };
        // Shenandoah since it became generational, in Java 24, takes a soft limit far under the
        // maximum to mean that nothing is free. It then collects without a break, and never uncommits.
        let is_broken = collector == Collector::Shenandoah
            && structs.flag("ShenandoahGenerationalMinTenuringAge").is_some();
        let wanted = collector.settings(&Decision::default(), &Sizes::default());
        Self {
            collector,
            levers: wanted.into_iter().filter(|_| !is_broken).filter_map(lever).collect(),
        }
    }

    /// For a concurrent collector whose soft limit is not ours to set, the use at which the adapter
    /// must start a cycle itself.
    pub fn collect_above_bytes(&self, decision: &Decision, sizes: &Sizes) -> Option<u64> {
        let is_left = self.collector.is_concurrent() && !self.levers.iter().any(Lever::is_size);
        is_left.then(|| self.collector.settings(decision, sizes)[0].1)?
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
                _ => wanted,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn under(ceiling_bytes: u64) -> Decision {
        let mut decision = Decision::default();
        decision.ceiling_bytes = Some(ceiling_bytes);
        decision
    }

    fn values(collector: Collector, committed_bytes: u64, ceiling: u64) -> Vec<Option<u64>> {
        let mut decision = under(ceiling);
        decision.heap_bytes = Some(ceiling.min(600));
        let settings = collector
            .settings(&decision, &Sizes { committed_bytes, live_bytes: 200, max_bytes: 4000 });
        settings.into_iter().map(|(_, value)| value).collect()
    }

    #[test]
    fn g1_is_left_alone_far_from_the_ceiling_and_stopped_at_it() {
        assert_eq!(values(Collector::G1, 500, 30_000), [None; 4]);
        // A fifth of a quarter of 3,763 is 4.9% of the 3,800 that is not committed.
        assert_eq!(values(Collector::G1, 200, 4000), [None, None, Some(4), Some(2)]);
        assert_eq!(values(Collector::G1, 1000, 500), [Some(40), Some(60), Some(0), Some(0)]);
    }

    #[test]
    fn g1_regions_are_sized_for_the_limit_only_if_the_maximum_is_out_of_reach() {
        let region_mib = |ceiling_gib: u64, max_gib: u64| {
            let decision = under(ceiling_gib << 30);
            g1_region_bytes(&decision, max_gib << 30).map(|bytes| bytes / MIB)
        };
        assert_eq!(
            [region_mib(23, 24), region_mib(2, 8), region_mib(8, 8)],
            [Some(4), Some(1), None]
        );
    }

    #[test]
    fn parallel_is_held_sooner_and_to_a_smaller_young_generation_than_serial() {
        let new_ratio = |collector, committed_bytes| values(collector, committed_bytes, 1200)[2];
        assert_eq!(
            [new_ratio(Collector::Serial, 250), new_ratio(Collector::Serial, 500)],
            [None, Some(2)]
        );
        assert_eq!(new_ratio(Collector::Parallel, 250), Some(4));
    }

    #[test]
    fn shenandoah_starts_as_by_default_and_uncommits_at_once_only_near_the_ceiling() {
        let mib = |committed: u64, live: u64| {
            let decision = under(16_000 * MIB);
            let [committed_bytes, live_bytes, max_bytes] =
                [committed, live, 30_000].map(|mib| mib * MIB);
            let settings = Collector::Shenandoah
                .settings(&decision, &Sizes { committed_bytes, live_bytes, max_bytes });
            (settings[0].1.unwrap() / MIB, settings[1].1)
        };
        assert_eq!([mib(0, 0), mib(16_000, 8000)], [(3750, Some(300_000)), (14_000, None)]);
    }

    #[test]
    fn serial_gives_the_young_generation_less_as_room_runs_out() {
        assert_eq!(values(Collector::Serial, 600, 600), [Some(50), Some(50), Some(2)]);
        assert_eq!(values(Collector::Serial, 600, 250), [Some(11), Some(11), Some(9)]);
    }
}
