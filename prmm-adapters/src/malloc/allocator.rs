//! The process's `malloc`, and how to have it give back what is free.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::transmute;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use prmm_client::Decision;
use prmm_client::pressure::Usage;
use prmm_client::units::{MIB, show_size};
use prmm_client::whiteboard::Advice;

use crate::elf;
use crate::joining::{explain, variable};

/// Trimming, and touching again what it gave back, may take one part in this many of the time.
const COST_PARTS: u32 = 50;
/// Fresh memory is touched at about this rate.
const FRESH_BYTES_PER_SECOND: f64 = (1024 * MIB) as f64;
/// A trim that finds nothing is cheap, and more may be freed at any moment.
const LEAST_REST: Duration = Duration::from_millis(400);
/// glibc holds up the program's `malloc` while it gives back each free block by a call of its own, in about
/// 10 µs. With more blocks than this, that is longer than a short collection.
const MOST_HOLES: usize = 5000;
/// A smaller block has no whole page to give.
const LEAST_HOLE_BYTES: usize = 4096;

/// Why a trim is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Short,
    /// The limit is about to be reached, so that any pause is better than none.
    KillIsNear,
}

/// glibc's `struct mallinfo2`.
#[repr(C)]
struct Summary {
    arena_bytes: usize,
    free_blocks: usize,
    fast_blocks: usize,
    mapped_blocks: usize,
    mapped_bytes: usize,
    others: [usize; 2],
    used_bytes: usize,
    free_bytes: usize,
    top_bytes: usize,
}

type Control = extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;

#[derive(Clone, Copy)]
enum Allocator {
    Glibc(extern "C" fn(usize) -> c_int, extern "C" fn() -> Summary),
    Jemalloc(Control),
    Tcmalloc(extern "C" fn()),
}

impl Allocator {
    /// By what the object that defines `malloc` has beside it.
    fn find() -> Option<Self> {
        let (malloc, _) = elf::find(c"malloc")?;
        let beside = |name: &CStr| {
            let mut found = None;
            elf::each_object(&mut |object| {
                found = found.or(object.segment_at(malloc).and_then(|_| object.symbol(name)));
            });
            found.map(|(address, _)| address)
        };
        // SAFETY: each type is that of its allocator's header.
        unsafe {
            let jemalloc =
                beside(c"mallctl").map(|at| Self::Jemalloc(transmute::<usize, Control>(at)));
            let tcmalloc = beside(c"MallocExtension_ReleaseFreeMemory")
                .map(|at| Self::Tcmalloc(transmute::<usize, extern "C" fn()>(at)));
            let glibc = beside(c"gnu_get_libc_version").and(beside(c"malloc_trim"));
            let glibc = glibc.map(|at| transmute::<usize, extern "C" fn(usize) -> c_int>(at));
            let summary =
                beside(c"mallinfo2").map(|at| transmute::<usize, extern "C" fn() -> Summary>(at));
            jemalloc
                .or(tcmalloc)
                .or(glibc.zip(summary).map(|(trim, summary)| Self::Glibc(trim, summary)))
        }
    }

    /// The others give memory back without holding the program up.
    fn is_quick_to_trim(self) -> bool {
        let Self::Glibc(_, summary) = self else { return true };
        let Summary { free_blocks, free_bytes, top_bytes, .. } = summary();
        free_blocks.min(free_bytes.saturating_sub(top_bytes) / LEAST_HOLE_BYTES) <= MOST_HOLES
    }

    /// The blocks in use. Only glibc says that cheaply, and for the others this is 0.
    fn used_bytes(self) -> u64 {
        let Self::Glibc(_, summary) = self else { return 0 };
        let Summary { used_bytes, mapped_bytes, .. } = summary();
        (used_bytes + mapped_bytes) as u64
    }

    fn trim(self) {
        match self {
            Self::Glibc(trim, _) => _ = trim(0),
            // 4096 is `MALLCTL_ARENAS_ALL`.
            Self::Jemalloc(control) => {
                control(c"arena.4096.purge".as_ptr(), null_mut(), null_mut(), null_mut(), 0);
            }
            Self::Tcmalloc(release) => release(),
        }
    }
}

/// Trims while memory is short, but only so often that it costs little.
#[derive(Clone, Copy)]
pub struct Trimmer {
    allocator: Allocator,
    next: Instant,
    /// Whether the last trim was left out, since it would have been long.
    has_put_off: bool,
}

impl Trimmer {
    pub fn new() -> Result<Self, String> {
        if variable("PRMM_TRIM").is_some_and(|choice| choice == "none") {
            return Err("--trim is none".into());
        }
        let allocator =
            Allocator::find().ok_or("its malloc is not glibc's, jemalloc or tcmalloc")?;
        Ok(Self { allocator, next: Instant::now(), has_put_off: false })
    }

    /// For memory that is known to have just been freed. It may come at any time.
    pub fn trim_now(&self) {
        self.allocator.is_quick_to_trim().then(|| self.allocator.trim());
    }

    /// What the process holds, and the part of that which is not known to be in a block that is in use.
    pub fn sizes(&self) -> Option<(u64, u64)> {
        let held = Usage::read()?.rss_bytes;
        Some((held, held.saturating_sub(self.allocator.used_bytes())))
    }

    pub fn trim_if_rested(&mut self, urgency: Urgency) {
        if Instant::now() >= self.next || (urgency == Urgency::KillIsNear && self.has_put_off) {
            self.trim(urgency);
        }
    }

    /// Gives what that costs, with touching again what it gave back.
    pub fn trim(&mut self, urgency: Urgency) -> Duration {
        let began = Instant::now();
        let size = || Usage::read().map_or(0, |usage| usage.rss_bytes);
        let before = size();
        self.has_put_off = urgency == Urgency::Short && !self.allocator.is_quick_to_trim();
        if !self.has_put_off {
            self.allocator.trim();
        }
        let (took, bytes) = (began.elapsed(), before.saturating_sub(size()));
        let cost = took + Duration::from_secs_f64(bytes as f64 / FRESH_BYTES_PER_SECOND);
        self.next = Instant::now() + LEAST_REST.max(cost * COST_PARTS);
        if bytes >= MIB {
            let (bytes, ms) = (show_size(bytes), took.as_millis());
            explain(&format!("malloc gave back {bytes} that was free, in {ms} ms"));
        }
        cost
    }

    /// For a participant: memory is short under pressure, with little free, and while a budget that
    /// is most of what there is holds its heap down.
    pub fn follow(&mut self, decision: &Decision, advice: Option<Advice>) {
        let Some(advice) = advice.filter(|_| Instant::now() >= self.next) else { return };
        let Some((budget, available)) = advice.budget_bytes.get().zip(advice.available_bytes.get())
        else {
            return;
        };
        let size = Usage::read_apart().map_or(0, |(usage, _)| usage.rss_bytes);
        let charged = size.saturating_sub(advice.uncharged_bytes.get().unwrap_or(0));
        let is_held = decision.heap_bytes.is_some_and(|it| Some(it) == decision.ceiling_bytes);
        if advice.pressure != 0
            || charged > available - available / 8
            || (is_held && budget > available / 2)
        {
            self.trim_if_rested(Urgency::Short);
        } else {
            self.next = Instant::now() + LEAST_REST / 2;
        }
    }
}
