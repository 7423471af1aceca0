//! The adapter's thread: it looks at the heap, reports collections, and carries out decisions.
//!
//! It is one of the JVM's threads only while it forces a collection, unless the collector is a
//! concurrent one, whose counters are not kept up to date.

use std::time::{Duration, Instant};

use prmm_client::{Client, Collection};

use super::Jvm;
use super::counters::Counters;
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
    let Some(client) = join(collector.name(), |options| {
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
        loop {
            self.report(forced.take());
            let Figures { committed_bytes, used_bytes, live_bytes, .. } = self.figures;
            let sizes = Sizes { committed_bytes, live_bytes, max_bytes, stock_max_bytes };
            let decision = self.client.check();
            // Twice, since each of the two free ratios is held to the other.
            (0..2).for_each(|_| levers.apply(&decision, &sizes, structs));
            let hold_above = self.collector.hold_above_bytes(&decision, &sizes);
            self.hold.set(hold_above);
            // While its threads are held the collector sees no allocation, and would start no cycle.
            let is_short =
                decision.collect.is_some() || hold_above.is_some_and(|most| used_bytes > most);
            let is_due =
                levers.collect_above_bytes(&decision, &sizes).is_some_and(|most| used_bytes > most);
            if is_short || is_due || (!decision.keep_own_size && descriptors.have_piled_up()) {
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

    fn jvmti(&mut self, thread: &Attached) -> Option<Jvmti> {
        self.jvmti = self.jvmti.or_else(|| Jvmti::new(self.vm, thread));
        self.jvmti
    }

    /// `System.gc`, unless a flag has turned that off or made it one that gives little back.
    fn collect(&mut self, thread: &Attached, holds: bool) {
        let Jvm { structs, libjvm, .. } = self.jvm;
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
