//! The C interface. `include/prmm.h` is generated from this file.
//!
//! Every function takes a null client and then gives no advice, so a runtime need not check
//! whether it could join. The structs never change; what is new will come in new functions.
#![allow(non_camel_case_types)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::brake::Brake;
use crate::pacing::{Quantum, Step};
use crate::{Client, Collection, Decision};

/// Stands for a figure that is not known.
pub const PRMM_UNKNOWN: u64 = 0xffff_ffff_ffff_ffff;

/// A process's place on the whiteboard. Any thread may use it, and no call waits.
pub struct prmm_client(Client);

/// What holds a neighbour that grows, while the heap gives back what prmm has lent it.
pub struct prmm_brake(Brake);

/// A collection that has just ended. Leave at zero what does not apply.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct prmm_collection {
    /// The heap's size now: all that the runtime holds for objects, free or not.
    pub heap_bytes: u64,
    /// The bytes in use before the collection.
    pub before_bytes: u64,
    /// The bytes in use after it.
    pub live_bytes: u64,
    /// How long it took.
    pub duration_ns: u64,
    /// For a nursery collection, the nursery's size.
    pub nursery_bytes: u64,
    /// The part of the heap that is collected by copying, without its copy reserve.
    pub copying_bytes: u64,
    /// The survivors that were copied.
    pub copied_bytes: u64,
    /// What the process holds outside the heap, if the runtime knows.
    pub outside_bytes: u64,
}

/// What the runtime should do.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct prmm_decision {
    /// The size that the heap should fill before its next collection; 0 leaves it to the runtime.
    pub heap_bytes: u64,
    /// The size that it should not pass; 0 for none.
    pub ceiling_bytes: u64,
    /// If not 0, collect the whole heap now, give back what is over the size, and report it.
    pub collect: u32,
}

/// What the whiteboard says. Each size may be `PRMM_UNKNOWN`.
#[repr(C)]
pub struct prmm_advice {
    /// The working set size, which only the agent can measure.
    pub wss_bytes: u64,
    /// What the process could have if nobody else grew.
    pub available_bytes: u64,
    /// What it may have, in and outside its heap.
    pub budget_bytes: u64,
    /// 0 for none, 1 for a warning, 2 when time is being lost.
    pub pressure: u32,
    /// Not 0 when the live data does not fit the budget.
    pub does_not_fit: u32,
}

/// One step of a collector that works in steps.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct prmm_step {
    /// How long the step took.
    pub duration_ns: u64,
    /// The live bytes that it dealt with.
    pub done_bytes: u64,
    /// The most that can remain.
    pub remaining_bytes: u64,
    /// The space that the program can allocate in until the collection ends.
    pub free_bytes: u64,
}

/// When to take the next step, and how large to make it.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct prmm_next_step {
    /// Once the program has allocated this much...
    pub allowance_bytes: u64,
    /// ...but, in a forced collection, not before this.
    pub wait_ns: u64,
    /// Work for this long; 0 if the quantum is in bytes.
    pub quantum_ns: u64,
    /// Deal with this many live bytes; 0 if the quantum is a time.
    pub quantum_bytes: u64,
}

thread_local! {
    static ERROR: RefCell<CString> = RefCell::default();
}

impl From<Decision> for prmm_decision {
    #[inline]
    fn from(decision: Decision) -> Self {
        Self {
            heap_bytes: decision.heap_bytes.unwrap_or(0),
            ceiling_bytes: decision.ceiling_bytes.unwrap_or(0),
            collect: decision.collect.map_or(0, |reason| reason as u32),
        }
    }
}

/// A fault of ours must not take the host down.
#[inline]
fn guarded<T>(client: Option<&prmm_client>, call: impl FnOnce(&Client) -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(|| call(&client?.0))).ok()?
}

/// Joins, with the settings in the `PRMM_*` variables. Gives null if it cannot; see `prmm_error`.
///
/// # Safety
///
/// `runtime`, the runtime's name, is null or a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn prmm_join(runtime: *const c_char) -> Option<Box<prmm_client>> {
    // SAFETY: the caller promises it.
    let runtime =
        (!runtime.is_null()).then(|| unsafe { CStr::from_ptr(runtime) }.to_string_lossy());
    let joined = catch_unwind(|| Client::join(runtime.as_deref().unwrap_or_default())).ok()?;
    let joined =
        joined.inspect_err(|error| ERROR.set(CString::new(error.to_string()).unwrap_or_default()));
    joined.ok().map(|client| Box::new(prmm_client(client)))
}

/// Why this thread's last `prmm_join` failed. The text lasts until its next.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_error() -> *const c_char {
    ERROR.with_borrow(|error| error.as_ptr())
}

/// Leaves the whiteboard and frees the client. Exiting does as well.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_leave(client: Option<Box<prmm_client>>) {
    drop(client);
}

/// Call this when a collection of any kind has ended. It never asks for another.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_after_collection(
    client: Option<&prmm_client>,
    collection: Option<&prmm_collection>,
) -> prmm_decision {
    let given = |bytes: u64| Some(bytes).filter(|&bytes| bytes != 0);
    let collection = collection.map(|c| Collection {
        heap_bytes: c.heap_bytes,
        before_bytes: c.before_bytes,
        live_bytes: c.live_bytes,
        duration: Duration::from_nanos(c.duration_ns),
        nursery_bytes: given(c.nursery_bytes),
        copying_bytes: c.copying_bytes,
        copied_bytes: c.copied_bytes,
        outside_bytes: given(c.outside_bytes),
    });
    guarded(client, |client| Some(client.after_collection(&collection?).into())).unwrap_or_default()
}

/// Call this on the allocation slow path, or every 10 ms or so from a thread.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_check(client: Option<&prmm_client>) -> prmm_decision {
    guarded(client, |client| Some(client.check().into())).unwrap_or_default()
}

/// Says that the heap has changed size between collections. It is optional.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_resized(client: Option<&prmm_client>, heap_bytes: u64) {
    client.inspect(|client| client.0.resized(heap_bytes));
}

/// The brake, without which a heap is lent less; null if the user has turned it off. Call this once,
/// before other threads use the client.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_take_brake(client: Option<&prmm_client>) -> Option<Box<prmm_brake>> {
    guarded(client, Client::brake).map(prmm_brake).map(Box::new)
}

/// Runs a brake until `prmm_leave`, and frees it. Call this on a thread of its own that has its signals
/// blocked. It holds other processes only, and none of this one's threads.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_run_brake(brake: Option<Box<prmm_brake>>) {
    let _ = catch_unwind(AssertUnwindSafe(|| brake.map(|brake| brake.0.run(|_, _| true))));
}

/// The figures as of the last check.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_read_advice(client: Option<&prmm_client>) -> prmm_advice {
    let advice = guarded(client, Client::advice).unwrap_or_default();
    prmm_advice {
        wss_bytes: advice.wss_bytes.get().unwrap_or(PRMM_UNKNOWN),
        available_bytes: advice.available_bytes.get().unwrap_or(PRMM_UNKNOWN),
        budget_bytes: advice.budget_bytes.get().unwrap_or(PRMM_UNKNOWN),
        pressure: advice.pressure as u32,
        does_not_fit: advice.does_not_fit as u32,
    }
}

/// Call this after each step of a collection in steps, or with null before the first, to learn
/// the quantum. After the last, call `prmm_after_collection` with no duration.
#[unsafe(no_mangle)]
pub extern "C" fn prmm_after_step(
    client: Option<&prmm_client>,
    step: Option<&prmm_step>,
) -> prmm_next_step {
    let next = guarded(client, |client| {
        let (quantum_ns, quantum_bytes) = match client.quantum() {
            Quantum::Time(time) => (time.as_nanos() as u64, 0),
            Quantum::Work(bytes) => (0, bytes),
        };
        let next =
            step.map(|&prmm_step { duration_ns, done_bytes, remaining_bytes, free_bytes }| {
                client.after_step(&Step {
                    duration: Duration::from_nanos(duration_ns),
                    done_bytes,
                    remaining_bytes,
                    free_bytes,
                })
            });
        let (allowance_bytes, wait_ns) =
            next.map_or((0, 0), |next| (next.allowance_bytes, next.wait.as_nanos() as u64));
        Some(prmm_next_step { allowance_bytes, wait_ns, quantum_ns, quantum_bytes })
    });
    next.unwrap_or_default()
}
