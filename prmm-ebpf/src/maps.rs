//! The maps. The agent sets the sizes that are 1 here, apart from the single records.
#![expect(clippy::mut_from_ref, reason = "a map is a handle on memory that the kernel owns")]

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use prmm_common::probe::{Control, Event, Inspection, Scan, Stalls, Touch, Tracker};
use prmm_common::sample::Sample;
use prmm_common::service::{Ledger, Member};

use crate::kernel::add;

/// The start of the fault or reclaim that a thread is in. It fills a cache line, so that threads
/// on different CPUs do not share one.
#[repr(C)]
pub struct Thread {
    pub fault_tid: u32,
    pub reclaim_tid: u32,
    pub fault_address: u64,
    pub fault_at_ns: u64,
    pub reclaim_at_ns: u64,
    /// The process and thread that were found not to be sampled, and `Scan::registrations` then.
    pub unsampled: [u64; 2],
    /// Its faults are timed until it has had this many without a major one.
    pub faults_to_time: u64,
    padding: u64,
}

/// A thread's services, and the last sample that it read. It fills a cache line too.
#[repr(C)]
pub struct Reader {
    pub ids: u64,
    /// `GENERATION` when `slots` was looked up.
    pub generation: u64,
    pub slots: [u32; 2],
    /// The file and the last page of the last read, its first page, and how far it has been noted.
    pub request: u64,
    pub first: u64,
    pub noted_until: u64,
    /// The sample's place, and its key as each of the services last saw it.
    pub place: u64,
    pub keys: [u32; 2],
}

/// Threads whose ids differ by a multiple of this share a record. A clash costs one timing, where
/// a hash map would slow every fault on the machine.
const THREAD_RECORDS: u32 = 8192;

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SCAN: Array<Scan> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static INSPECTION: Array<Inspection> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static TRACKERS: Array<Tracker> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static SAMPLES: Array<Sample> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static THREADS: Array<Thread> = Array::with_max_entries(THREAD_RECORDS, 0);
#[map]
static READERS: Array<Reader> = Array::with_max_entries(THREAD_RECORDS, 0);
#[map]
static LEDGERS: Array<Ledger> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// It changes whenever a living process joins a service, or a PID leaves one.
#[map]
static GENERATION: Array<u64> = Array::with_max_entries(1, BPF_F_MMAPABLE);
/// The processes in services, by their PIDs in the agent's namespace.
#[map]
pub static MEMBERS: HashMap<u32, Member> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// The tracker of each sampled process, by its PID in the first namespace.
#[map]
pub static SAMPLED: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// Each process that has stalled, by its PID in the agent's namespace. It is allocated up front,
/// because entries are made when memory is short.
#[map]
pub static STALLS: HashMap<u32, Stalls> = HashMap::with_max_entries(1, 0);
#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(64 << 10, 0);
#[map]
static TOUCHES: RingBuf = RingBuf::with_byte_size(512 << 10, 0);

#[inline(always)]
fn entry<T>(array: &'static Array<T>, index: u32) -> Option<&'static mut T> {
    // SAFETY: an array's values live as long as the map. They are plain numbers, and fields that
    // several CPUs change are changed with `add` or tolerate a lost write.
    array.get_ptr_mut(index).map(|value| unsafe { &mut *value })
}

#[inline(always)]
pub fn control() -> Option<&'static mut Control> {
    entry(&CONTROL, 0)
}

#[inline(always)]
pub fn scan() -> Option<&'static mut Scan> {
    entry(&SCAN, 0)
}

#[inline(always)]
pub fn inspection() -> Option<&'static mut Inspection> {
    entry(&INSPECTION, 0)
}

#[inline(always)]
pub fn tracker(slot: u32) -> Option<&'static mut Tracker> {
    entry(&TRACKERS, slot)
}

#[inline(always)]
pub fn sample(tracker: &Tracker, index: u32) -> Option<&'static mut Sample> {
    entry(&SAMPLES, tracker.place(index))
}

#[inline(always)]
pub fn thread(tid: u32) -> Option<&'static mut Thread> {
    entry(&THREADS, tid % THREAD_RECORDS)
}

#[inline(always)]
pub fn reader(tid: u32) -> Option<&'static mut Reader> {
    entry(&READERS, tid % THREAD_RECORDS)
}

#[inline(always)]
pub fn ledger(slot: u32) -> Option<&'static mut Ledger> {
    entry(&LEDGERS, slot)
}

#[inline(always)]
pub fn generation() -> Option<&'static mut u64> {
    entry(&GENERATION, 0)
}

#[inline(always)]
pub fn value<T>(map: &'static HashMap<u32, T>, key: u32) -> Option<&'static mut T> {
    // SAFETY: as for `entry`; a removed value stays valid until the program returns.
    map.get_ptr_mut(key).map(|value| unsafe { &mut *value })
}

/// Sends an event and wakes the agent.
#[inline(always)]
pub fn send(control: &mut Control, kind: u32, pid: u32, comm: [u8; 16]) {
    if EVENTS.output::<Event>(Event { kind, pid, comm }, 0).is_err() {
        add(&mut control.lost_events, 1);
    }
}

/// Leaves a first touch for the agent's next sweep.
#[inline(always)]
pub fn leave(touch: Touch) {
    if TOUCHES.output::<Touch>(touch, BPF_RB_NO_WAKEUP.into()).is_err()
        && let Some(control) = control()
    {
        add(&mut control.lost_touches, 1);
    }
}
