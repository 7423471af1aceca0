//! The adapter's thread: it looks at the heap, reports collections, and carries out decisions.
//!
//! It is one of the JVM's threads only while it forces a collection, unless the collector is a
//! concurrent one, whose counters are not kept up to date.

use std::time::{Duration, Instant};

use prmm_client::{Client, Collection, Decision};

use super::Jvm;
use super::counters::Counters;
use super::cycle::Cycles;
use super::figures::Figures;
use super::hold::Hold;
use super::jni::{Attached, Vm};
use super::jvmti::Jvmti;
use super::levers::{Collector, Levers, Sizes};
use super::residence::Residence;
use super::structs::Flag;
use crate::descriptors::Descriptors;
use crate::joining::{POLL, join};

/// A JVM that is given the adapter by hand is still starting, and is waited for this many polls.
const POLLS_TO_START: u32 = 6000;

struct Watch<'a> {
    jvm: &'a Jvm,
    vm: Vm,
    collector: Collector,
    client: Client,
    counters: Counters,
    figures: Figures,
    residence: Residence,
    hold: Hold,
    cycles: Option<Cycles>,
    jvmti: Option<Jvmti>,
}

/// Returns only if the JVM cannot take part.
pub fn run(jvm: &Jvm, vm: Vm) -> Result<(), String> {
    let structs = &jvm.structs;
    let find = |_| {
        Counters::find(structs).or_else(|| {
            std::thread::sleep(POLL);
            None
        })
    };
    let counters = (0..POLLS_TO_START).find_map(find).ok_or("it keeps no counters")?;
    let collector = Collector::in_use(structs).ok_or("its collector is none that prmm knows")?;
    let max_bytes = structs.flag("MaxHeapSize").ok_or("it has no MaxHeapSize")?.size();
    let stock_max_bytes = jvm.stock_max_bytes.unwrap_or(max_bytes).min(max_bytes);
    let cycles = Cycles::new(jvm, vm).filter(|_| collector == Collector::G1);
    // `-Xms` sets both. A heap may shrink under an initial size that is given alone.
    let least = structs.flag("MinHeapSize").or(structs.flag("InitialHeapSize"));
    let Some(client) = join(collector.name(), |options| {
        options.min_heap_bytes = least.filter(|flag| flag.is_from_user()).map(Flag::size);
        options.follows_ceiling = cycles.is_some();
        (options.max_heap_bytes, options.stock_heap_bytes) =
            (Some(max_bytes), Some(stock_max_bytes));
        // Parallel keeps a young generation that has grown. ZGC uncommits only pages that have
        // gone unused for a second, and looks for them once a second.
        let is_slow = matches!(collector, Collector::Parallel | Collector::Z);
        options.least_notice = Duration::from_secs(if is_slow { 2 } else { 0 });
        options.heap_is_shared_memory = collector == Collector::Z;
        options.shrink_lag =
            Duration::from_millis(if collector.is_concurrent() { 1500 } else { 150 });
    }) else {
        return Ok(());
    };
    let attached = collector.is_concurrent().then(|| vm.attach().ok_or("it takes no thread"));
    let watch = Watch {
        figures: Figures::new(counters.read().unwrap_or_default()),
        residence: Residence::new(structs.heap_range().filter(|_| collector != Collector::Z)),
        hold: Hold::default(),
        cycles,
        jvmti: None,
        jvm,
        vm,
        collector,
        client,
        counters,
    };
    watch.run(max_bytes, stock_max_bytes, attached.transpose()?)
}

impl Watch<'_> {
    fn run(mut self, max_bytes: u64, stock_max_bytes: u64, attached: Option<Attached>) -> ! {
        let structs = &self.jvm.structs;
        let levers = Levers::new(self.collector, structs, &self.client.options().log);
        let (descriptors, mut forced) = (Descriptors::new(), None);
        let has_least = structs.flag("MinHeapSize").is_some();
        loop {
            self.report(forced.take());
            let Figures { committed_bytes, used_bytes, live_bytes, .. } = self.figures;
            let decision = self.client.check();
            let mut sizes = Sizes {
                committed_bytes,
                live_bytes,
                // Where a kill may be near, all that is in use is taken to be live.
                surviving_bytes: decision
                    .collect
                    .map_or(self.figures.surviving_bytes(), |_| live_bytes),
                goal_bytes: None,
                has_least,
                max_bytes,
                stock_max_bytes,
            };
            let rests = self.rests(&decision);
            sizes.goal_bytes = self.goal_bytes(&decision, &sizes, rests);
            // Twice, since each of the two free ratios is held to the other.
            (0..2).for_each(|_| levers.apply(&decision, &sizes, structs));
            let hold_above = self.collector.hold_above_bytes(&decision, &sizes);
            self.hold.set(hold_above);
            // While its threads are held the collector sees no allocation, and would start no cycle.
            let is_short =
                decision.collect.is_some() || hold_above.is_some_and(|most| used_bytes > most);
            let is_due =
                levers.collect_above_bytes(&decision, &sizes).is_some_and(|most| used_bytes > most);
            let has_outgrown = self.collector == Collector::Serial
                && stock_max_bytes < max_bytes
                && self.figures.has_outgrown(stock_max_bytes);
            let has_litter = || !decision.keep_own_size && descriptors.have_piled_up();
            if is_short || is_due || has_outgrown || rests || has_litter() {
                let began = Instant::now();
                match &attached {
                    Some(thread) => self.collect(thread, is_short),
                    None => self.vm.attach().iter().for_each(|thread| self.collect(thread, false)),
                }
                forced = Some(began.elapsed());
            } else if let Some(thread) = &attached {
                thread.sleep(self.figures.wait());
            } else {
                std::thread::sleep(self.figures.wait());
            }
        }
    }

    /// Whether to collect because the program has gone idle. That is worth a full pause only for a
    /// heap that prmm has let grow and that would lose a quarter. Parallel would keep its young generation anyway.
    fn rests(&self, decision: &Decision) -> bool {
        let is_cheap = match self.collector {
            Collector::Parallel => false,
            Collector::Z | Collector::Shenandoah => true,
            Collector::G1 | Collector::Serial => {
                let is_large = decision.heap_bytes < Some(self.figures.committed_bytes / 4 * 3);
                self.cycles.is_none() && !decision.keep_own_size && is_large
            }
        };
        decision.has_gone_idle
            && is_cheap
            && !self.jvm.structs.flag("DisableExplicitGC").is_some_and(Flag::is_on)
    }

    /// Starts a concurrent cycle if one is due, and gives the size that the heap is going down to.
    fn goal_bytes(&mut self, decision: &Decision, sizes: &Sizes, rests: bool) -> Option<u64> {
        let idle_bytes = decision.heap_bytes.filter(|_| decision.has_gone_idle);
        let Some(cycles) = &mut self.cycles else { return idle_bytes.filter(|_| rests) };
        let Some(bytes) = idle_bytes.or(decision.ceiling_bytes) else { return cycles.goal_bytes() };
        if decision.collect.is_some() {
            // A full pause is dear, and the budget is likely to fall further.
            return Some(bytes.midpoint(bytes.min(sizes.live_bytes)));
        }
        cycles.shrink_to(bytes, sizes);
        cycles.goal_bytes()
    }

    fn jvmti(&mut self, thread: &Attached) -> Option<Jvmti> {
        self.jvmti = self.jvmti.or_else(|| Jvmti::new(self.vm, thread));
        self.jvmti
    }

    /// `System.gc`, unless a flag has turned that off or made it one that gives little back.
    fn collect(&mut self, thread: &Attached, holds: bool) {
        let Jvm { structs, libjvm, .. } = self.jvm;
        self.cycles.iter().for_each(Cycles::give_way);
        if holds && let Some(jvmti) = self.jvmti(thread) {
            self.hold.engage(jvmti, *libjvm);
        }
        let shrinking = self.collector.while_forced().and_then(|(name, value)| {
            structs.flag(name).filter(|flag| !flag.is_from_user()).map(|flag| (flag, value))
        });
        shrinking.inspect(|&(flag, value)| flag.write(value));
        let is_on = |name| structs.flag(name).is_some_and(Flag::is_on);
        if is_on("DisableExplicitGC")
            || (self.collector == Collector::G1 && is_on("ExplicitGCInvokesConcurrent"))
        {
            self.jvmti(thread).inspect(|jvmti| jvmti.collect());
        } else {
            (libjvm.system_gc)();
        }
        shrinking.inspect(|&(flag, value)| flag.write(!value));
    }

    /// Looks at the heap, and reports a collection if one has ended.
    fn report(&mut self, forced: Option<Duration>) {
        let collection = if self.collector.is_concurrent() {
            let forced = forced.map(|duration| (duration, self.hold.take_allocated_bytes()));
            self.figures.concurrent(self.counters.paused(), self.jvm.libjvm.heap(), forced)
        } else {
            self.counters.read().and_then(|reading| self.figures.generational(reading))
        };
        match collection {
            Some(collection) => {
                let outside_bytes = self.residence.outside_bytes();
                self.client.after_collection(&Collection { outside_bytes, ..collection });
            }
            None => self.client.resized(self.figures.committed_bytes),
        }
    }
}
