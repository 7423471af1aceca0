//! The adapter's thread: it looks at the heap, reports collections, and carries out decisions.
//!
//! It is one of the JVM's threads only while it forces a collection, unless the collector is a
//! concurrent one, whose counters are not kept up to date.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use prmm_client::room::Room;
use prmm_client::units::show_size;
use prmm_client::{Client, Collection, Decision};

use super::arming::Arming;
use super::concurrent::{CYCLE_BYTES, Concurrent};
use super::counters::Counters;
use super::cycle::Cycles;
use super::figures::Figures;
use super::guard::{self, Bounds};
use super::hold::Marks;
use super::jni::{Attached, Vm};
use super::jvmti::Jvmti;
use super::levers::{Collector, Levers, Sizes};
use super::residence::Residence;
use super::structs::Flag;
use super::young::{self, Young};
use super::{Jvm, late, requests, shown, uncommitter};
use crate::descriptors::Descriptors;
use crate::joining::{POLL, explain, join, start_brake};
use crate::malloc::allocator::Trimmer;
use crate::rest::Waits;

/// A JVM that is given the adapter by hand is still starting, and is waited for this many polls.
const POLLS_TO_START: u32 = 6000;

/// How the names begin of the JVM's threads that a collection needs, in Java 11 to 27.
const COLLECTING: [&str; 11] = [
    "VM Thread",
    "GC ",
    "G1 ",
    "Shenandoah",
    "RuntimeWorker",
    "ZWorker",
    "ZDriver",
    "ZUn",
    "XWorker",
    "XDriver",
    "XUn",
];

struct Watch {
    jvm: &'static Jvm,
    vm: Vm,
    collector: Collector,
    client: Client,
    counters: Counters,
    figures: Figures,
    trough: shown::Trough,
    residence: Residence,
    concurrent: Concurrent,
    cycles: Option<Cycles>,
    /// The size that a cycle is taking an idle heap to.
    idle_bytes: Option<u64>,
    young: Option<Young>,
    /// The size of eden when it was last found too small.
    cramped_bytes: u64,
    jvmti: Option<Jvmti>,
    arming: Option<Arming>,
    /// When to look next at what the heap could have.
    room_at: Instant,
}

/// Returns only if the JVM cannot take part. It drops `starting` once the program may begin.
pub fn run(jvm: &'static Jvm, vm: Vm, starting: Sender<()>) -> Result<(), String> {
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
    let stock_max_bytes = late::default_bytes().unwrap_or(max_bytes).min(max_bytes);
    if stock_max_bytes < max_bytes {
        let [from, to] = [stock_max_bytes, max_bytes].map(show_size);
        explain(&format!("the JVM's maximum heap is raised from {from} to {to}"));
    }
    let sees_requests = requests::watch(jvm, collector);
    let room_bytes = Room::read().map_or(0, |room| room.most_bytes);
    let usable_bytes = shown::default_bytes().unwrap_or(stock_max_bytes);
    let default_bytes = if stock_max_bytes <= room_bytes { usable_bytes } else { 0 };
    let mut arming = Arming::new(jvm, vm, collector, Bounds { max_bytes, default_bytes });
    arming.take_if(|it| it.follow(room_bytes, 0, false));
    drop(starting);
    let cycles = Cycles::new(jvm, vm).filter(|_| collector == Collector::G1 && sees_requests);
    let young = Young::find(collector, structs);
    // `-Xms` sets both. A heap may shrink under an initial size that is given alone.
    let least = structs.flag("MinHeapSize").or(structs.flag("InitialHeapSize"));
    let Some(client) = join(collector.name(), |options| {
        options.min_heap_bytes = least.filter(|flag| flag.is_from_user()).map(Flag::size);
        options.follows_ceiling = cycles.is_some() || young.is_some_and(|young| young.goes_first);
        (options.max_heap_bytes, options.default_heap_bytes) =
            (Some(max_bytes), Some(stock_max_bytes));
        (options.heap_is_shared_memory, options.has_own_thread) = (collector == Collector::Z, true);
        options.shrink_lag =
            Duration::from_millis(if collector.is_concurrent() { 1500 } else { 150 });
        options.collection_bytes = if collector.is_concurrent() { CYCLE_BYTES } else { 0 };
    }) else {
        return Ok(());
    };
    start_brake(&client, |_, name| COLLECTING.iter().any(|start| name.starts_with(start)));
    if collector == Collector::Z {
        uncommitter::find();
    }
    let attached = collector.is_concurrent().then(|| vm.attach().ok_or("it takes no thread"));
    let watch = Watch {
        arming,
        room_at: Instant::now(),
        figures: Figures::new(counters.read().unwrap_or_default()),
        trough: shown::Trough::default(),
        residence: Residence::new(structs.heap_range().filter(|_| collector != Collector::Z)),
        concurrent: Concurrent::default(),
        cycles,
        young,
        idle_bytes: None,
        cramped_bytes: 0,
        jvmti: None,
        jvm,
        vm,
        collector,
        client,
        counters,
    };
    watch.run(max_bytes, stock_max_bytes, attached.transpose()?)
}

impl Watch {
    fn run(mut self, max_bytes: u64, stock_max_bytes: u64, attached: Option<Attached>) -> ! {
        let structs = &self.jvm.structs;
        let bounds = Sizes {
            has_least: structs.flag("MinHeapSize").is_some(),
            mistakes_soft_limit: structs.flag("ShenandoahGenerationalMinTenuringAge").is_some(),
            max_bytes,
            stock_max_bytes,
            ..Sizes::default()
        };
        let levers = Levers::new(self.collector, structs, &bounds, &self.client.options().log);
        let (descriptors, mut trimmer) = (Descriptors::new(), Trimmer::new());
        let mut waits = Waits::own();
        loop {
            self.report();
            let Figures { committed_bytes, used_bytes, live_bytes, .. } = self.figures;
            let decision = self.client.check();
            trimmer.iter_mut().for_each(|trimmer| trimmer.follow(&decision, self.client.advice()));
            // The compilers' arenas are free by now.
            trimmer.iter().filter(|_| decision.has_gone_idle).for_each(Trimmer::trim_now);
            // Where a kill may be near, all that is in use is taken to be live.
            let surviving_bytes =
                decision.collect.map_or(self.figures.surviving_bytes(), |_| live_bytes);
            let least_live_bytes = shown::least_live_bytes();
            let mut sizes =
                Sizes { committed_bytes, live_bytes, least_live_bytes, surviving_bytes, ..bounds };
            let rests = self.rests(&decision);
            sizes.young_bytes = self.young.map_or(0, |young| young.sizes().0);
            sizes.goal_bytes = self.goal_bytes(&decision, &sizes, rests);
            sizes.hastens = self.concurrent.hastens(committed_bytes, sizes.ceiling(&decision));
            // Twice, since each of the two free ratios is held to the other.
            (0..2).for_each(|_| levers.apply(&decision, &sizes, structs));
            self.follow_room(&decision);
            self.concurrent.has_lately_hastened().then(uncommitter::wake);
            self.size_young(&decision, &sizes);
            let hold_above = self.collector.hold_above_bytes(&decision, &sizes);
            self.concurrent
                .hold
                .set(hold_above.map(|bytes| Marks::new(bytes, decision.slack_bytes)));
            // While its threads are held the collector sees no allocation, and would start no cycle.
            let is_short =
                decision.collect.is_some() || hold_above.is_some_and(|most| used_bytes > most);
            let has_litter = || !decision.keep_own_size && descriptors.have_piled_up();
            let is_due =
                is_short || rests || self.needs_resizing(&decision, &sizes) || has_litter();
            match &attached {
                Some(thread) => {
                    if is_short && let Some(jvmti) = self.jvmti(thread) {
                        self.concurrent.hold.engage(jvmti, self.jvm.libjvm);
                    }
                    if self.concurrent.starts(is_due, sizes.hastens && sizes.mistakes_soft_limit) {
                        let collect = self.collection(thread);
                        self.concurrent.errand.start(self.vm, collect);
                    }
                    let may_rest = decision.may_rest && !self.concurrent.errand.is_under_way();
                    thread.sleep(if may_rest { decision.may_wait } else { self.figures.wait() });
                }
                None if is_due => self.vm.attach().iter().for_each(|thread| {
                    self.collect(thread);
                    rests.then(|| self.empty_young(thread, &decision, &sizes));
                }),
                None => {
                    let usual = self.figures.wait_between(self.counters.paused());
                    waits.take(usual, if usual < POLL { usual } else { decision.may_wait });
                }
            }
        }
    }

    /// Notes what the heap could have, and brings in the guard once that is under its maximum.
    fn follow_room(&mut self, decision: &Decision) -> Option<()> {
        let advice = self.client.advice().filter(|_| Instant::now() >= self.room_at)?;
        self.room_at = Instant::now() + 2 * POLL;
        let available = advice.available_bytes.get()? + advice.swap_free_bytes.get().unwrap_or(0);
        let most = available
            .saturating_sub(self.residence.least_outside_bytes(self.figures.committed_bytes));
        // The collector's tables grow with the heap.
        let most = most - most / 16;
        shown::note_most(most);
        let committed_bytes = self.figures.committed_bytes;
        self.arming.take_if(|it| it.follow(most, committed_bytes, decision.collect.is_some()));
        Some(())
    }

    fn size_young(&mut self, decision: &Decision, sizes: &Sizes) {
        let Some(young) = &mut self.young else { return };
        let reach = sizes.reach(decision).filter(|_| !sizes.needs_young());
        young.allow(reach.unwrap_or(sizes.max_bytes) / 3);
        let ceiling = sizes.ceiling(decision);
        // Eden may have the room that the old generation has yet to fill.
        let is_over =
            ceiling.is_some_and(|bytes| sizes.committed_bytes + young.released_bytes() > bytes);
        let touched = is_over.then(|| self.residence.touched_bytes()).flatten();
        let untouched = touched.map_or(0, |bytes| young.untouched_bytes(sizes, bytes));
        // A full collection makes Serial's young generation smaller, unless the live data needs it.
        let is_last_resort = decision.collect.is_some()
            && (self.collector == Collector::Parallel || sizes.needs_young());
        if young.fit(sizes.committed_bytes - untouched, ceiling, is_last_resort) {
            self.vm.attach().and_then(|thread| self.jvmti(&thread).map(young::listen));
        }
    }

    /// Only a full collection resizes Serial. One is due where the stock maximum would have brought
    /// it on, or where a young generation of twice the size would by now have repaid it.
    fn needs_resizing(&mut self, decision: &Decision, sizes: &Sizes) -> bool {
        if self.collector != Collector::Serial || sizes.stock_max_bytes == sizes.max_bytes {
            return false;
        }
        let wanted = decision.heap_bytes.filter(|_| !decision.keep_own_size).unwrap_or(0);
        // Eden gets a third of what is free, or up to a quarter of the heap.
        let due = (wanted.saturating_sub(sizes.live_bytes) / 3).min(wanted / 4);
        let eden = self.young.map_or(due, |young| young.eden_bytes() + young.released_bytes());
        // One that left eden as it was is not made again.
        let is_cramped = 2 * eden < due
            && self.figures.has_repaid()
            && std::mem::replace(&mut self.cramped_bytes, eden).abs_diff(eden) > eden / 4;
        let is_due = is_cramped || self.figures.has_outgrown(sizes.stock_max_bytes);
        is_due.then(|| explain("collecting (to resize): only a full collection resizes Serial"));
        is_due
    }

    /// Whether to call `System.gc` because the program is idle. G1 has its cycles instead, where it can.
    fn rests(&self, decision: &Decision) -> bool {
        let is_due = match self.collector.is_concurrent() {
            true => decision.has_gone_idle,
            false => decision.stands_still && self.cycles.is_none(),
        };
        is_due && !self.jvm.structs.is_on("DisableExplicitGC")
    }

    /// After the collection of a program that stands still. Filling eden must not take what the heap may not have.
    fn empty_young(&self, thread: &Attached, decision: &Decision, sizes: &Sizes) {
        let has_room = sizes.ceiling(decision).is_none_or(|bytes| bytes >= sizes.committed_bytes);
        if has_room && !self.jvm.structs.is_on("AlwaysPreTouch") {
            self.young.and_then(|young| young.empty(thread));
        }
    }

    /// Starts a concurrent cycle if one is due, and gives any size under the ceiling that the heap is going down to.
    fn goal_bytes(&mut self, decision: &Decision, sizes: &Sizes, rests: bool) -> Option<u64> {
        let Some(cycles) = &mut self.cycles else { return decision.heap_bytes.filter(|_| rests) };
        let idle_bytes = decision.heap_bytes.filter(|_| decision.has_gone_idle);
        let ceiling = decision.ceiling_bytes;
        if decision.collect.is_some() {
            // A full pause is dear, and the budget is likely to fall further.
            return ceiling.map(|bytes| bytes.midpoint(bytes.min(sizes.live_bytes)));
        }
        idle_bytes.inspect(|&bytes| cycles.start(bytes));
        ceiling.inspect(|&bytes| cycles.shrink_to(bytes, sizes));
        let is_under_way = cycles.is_under_way();
        self.idle_bytes = idle_bytes.or(self.idle_bytes).filter(|_| is_under_way);
        self.idle_bytes
    }

    fn jvmti(&mut self, thread: &Attached) -> Option<Jvmti> {
        self.jvmti = self.jvmti.or_else(|| Jvmti::new(self.vm, thread));
        self.jvmti
    }

    /// `System.gc`, unless a flag has turned that off or made it one that gives little back.
    fn collection(&mut self, thread: &Attached) -> impl Fn() + Send + use<> {
        let Jvm { structs, libjvm } = self.jvm;
        let is_on = |name| structs.is_on(name);
        let is_ruled_out = is_on("DisableExplicitGC")
            || (self.collector == Collector::G1 && is_on("ExplicitGCInvokesConcurrent"));
        let (jvmti, system_gc) =
            (is_ruled_out.then(|| self.jvmti(thread)).flatten(), libjvm.system_gc);
        move || jvmti.map_or_else(|| system_gc(), Jvmti::collect)
    }

    /// A full collection, in a pause.
    fn collect(&mut self, thread: &Attached) {
        let structs = &self.jvm.structs;
        self.cycles.iter().for_each(Cycles::give_way);
        let shrinking = self.collector.while_forced().and_then(|(name, value)| {
            structs.flag(name).filter(|flag| !flag.is_from_user()).map(|flag| (flag, value))
        });
        shrinking.inspect(|&(flag, value)| flag.write(value));
        self.collection(thread)();
        shrinking.inspect(|&(flag, value)| flag.write(!value));
    }

    /// Looks at the heap, and reports a collection if one has ended.
    fn report(&mut self) {
        let forced = self.concurrent.take_ended();
        let collection = if self.concurrent.errand.is_under_way() {
            let was_used = self.figures.used_bytes;
            (self.figures.committed_bytes, self.figures.used_bytes) = self.jvm.libjvm.heap();
            if self.figures.used_bytes < was_used {
                self.concurrent.note_fall();
            }
            None
        } else if self.collector.is_concurrent() {
            self.figures.concurrent(self.counters.paused(), self.jvm.libjvm.heap(), forced)
        } else {
            let released = self.young.map_or(0, |young| young.released_bytes());
            self.counters.read().and_then(|reading| self.figures.generational(reading, released))
        };
        match collection {
            Some(collection) => {
                guard::note(&collection);
                shown::note_occupied(
                    collection.live_bytes,
                    self.counters.old_pauses(),
                    &mut self.trough,
                );
                self.figures.was_full.then(|| shown::note_live(collection.live_bytes));
                let outside_bytes = self.residence.outside_bytes();
                self.client.after_collection(&Collection { outside_bytes, ..collection });
            }
            None => self.client.resized(self.figures.committed_bytes),
        }
    }
}
