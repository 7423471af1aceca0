//! Slows threads that take memory inside one system call, which no stop can interrupt.
//!
//! They are kept to one core, which they then share with helpers that spin. A further helper moves
//! them there and back, also if this process dies or stalls. Only helpers ask the scheduler for anything,
//! so a seccomp filter that kills for that does not kill the program.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Instant;

use rustix::process::{Pid, Resource, Rlimit, Signal, getpid, getppid};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::Timespec;

use super::helper::Helper;
use super::priority;
use super::stops::{MOST_STOPPED, STALL};
use crate::task::Task;

/// With as many, the 48 MiB that are left at a hold last for a second, and a collection takes under half of that.
const SPINNERS: usize = 48;
/// How often the mover looks at its list.
const POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };

struct Shared {
    holder: Pid,
    core: CpuSet,
    is_on: AtomicBool,
    is_alive: AtomicBool,
    /// Their ids, and then zeroes.
    threads: [AtomicI32; MOST_STOPPED],
}

/// The threads have their own cores again when this is dropped.
pub struct Crowd {
    mover: Helper,
    spinners: Vec<Helper>,
    shared: Box<Shared>,
}

/// A helper that a filter kills would dump the program's memory. The kernel takes a size of 1 to forbid that.
fn forbid_dump() {
    let limit = Rlimit { current: Some(1), ..rustix::process::getrlimit(Resource::Core) };
    let _ = rustix::process::setrlimit(Resource::Core, limit);
}

extern "C" fn spin(shared: &Shared) -> c_int {
    forbid_dump();
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    if getppid() == Some(shared.holder) && sched_setaffinity(None, &shared.core).is_ok() {
        while shared.is_on.load(Relaxed) {
            std::hint::spin_loop();
        }
    }
    0
}

/// A thread that is kept to one core, and those that it had.
struct Moved(Pid, CpuSet);

impl Moved {
    fn to(core: &CpuSet, thread: Pid) -> Option<Self> {
        let own = sched_getaffinity(Some(thread)).ok()?;
        sched_setaffinity(Some(thread), core).ok().map(|()| Self(thread, own))
    }
}

impl Drop for Moved {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Some(self.0), &self.1);
    }
}

extern "C" fn keep_moved(shared: &Shared) -> c_int {
    forbid_dump();
    let (mut moved, mut heard) = ([const { None::<Moved> }; MOST_STOPPED], Instant::now());
    while shared.is_on.load(Relaxed) && getppid() == Some(shared.holder) && heard.elapsed() < STALL
    {
        if shared.is_alive.swap(false, Relaxed) {
            heard = Instant::now();
        }
        let wanted = shared.threads.each_ref().map(|id| Pid::from_raw(id.load(Relaxed)));
        for place in &mut moved {
            place.take_if(|it| !wanted.contains(&Some(it.0)));
        }
        for thread in wanted.into_iter().flatten() {
            let is_new = !moved.iter().flatten().any(|it| it.0 == thread);
            if let Some(place) = moved.iter_mut().find(|it| is_new && it.is_none()) {
                *place = Moved::to(&shared.core, thread);
            }
        }
        let _ = rustix::thread::nanosleep(&POLL);
    }
    shared.is_on.store(false, Relaxed);
    0
}

impl Crowd {
    /// On the core of the first of `threads`. `None` if the collector has no other. The calling thread must
    /// have its signals blocked.
    pub fn start(threads: &[Task]) -> Option<Self> {
        let number = threads.first()?.core().filter(|&number| number < CpuSet::MAX_CPU)?;
        sched_getaffinity(None).ok().filter(|cores| cores.count() > 1)?;
        let mut shared = Box::new(Shared {
            holder: getpid(),
            core: CpuSet::new(),
            is_on: AtomicBool::new(true),
            is_alive: AtomicBool::new(true),
            threads: [const { AtomicI32::new(0) }; _],
        });
        shared.core.set(number);
        shared.list(threads);
        // One of the highest priority outweighs 86 others.
        let count = if priority::is_highest() { 1 } else { SPINNERS };
        // SAFETY: the box is dropped after the helpers.
        let (mover, spinners) = unsafe {
            let mover = Helper::start(keep_moved, &*shared, 64)?;
            (mover, (0..count).map_while(|_| Helper::start(spin, &*shared, 4)).collect())
        };
        Some(Self { mover, spinners, shared })
    }

    /// Call it at each look, with the threads that are still in their calls.
    pub fn keep_on(&self, threads: &[Task]) {
        self.shared.list(threads);
        self.shared.is_alive.store(true, Relaxed);
    }
}

impl Shared {
    fn list(&self, threads: &[Task]) {
        let ids = threads.iter().map(|thread| thread.id).chain(std::iter::repeat(0));
        self.threads.iter().zip(ids).for_each(|(place, id)| place.store(id, Relaxed));
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.shared.is_on.store(false, Relaxed);
        self.mover.wait();
        self.spinners.clear();
    }
}
