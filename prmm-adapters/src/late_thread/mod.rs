//! A thread for a program that may have none. It is there only while the process is large, and never across a `fork`.

pub mod hooks;

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;

use crate::host::{self, guarded};
use crate::joining::has_address_space;

/// A process that holds less has little to give, and is most likely a script.
const LARGE_BYTES: u64 = 48 * MIB;
/// Its size is read each time that it has allocated this much. After a `fork`, that also outlasts
/// Python's count of the threads, by which it warns.
const BYTES_A_LOOK: usize = 8 << 20;
/// In [`UNTIL_LOOK`], while there is a thread or never will be.
const NO_LOOK: usize = usize::MAX;

/// Threads may lose each other's counts, which only puts a look off.
static UNTIL_LOOK: AtomicUsize = AtomicUsize::new(NO_LOOK);
static WORK: OnceLock<Box<dyn Fn() -> Option<()> + Send + Sync>> = OnceLock::new();
static THREAD: Mutex<Option<libc::pthread_t>> = Mutex::new(None);
static IS_TO_STOP: (Mutex<bool>, Condvar) = (Mutex::new(false), Condvar::new());
static IS_RETIRED: AtomicBool = AtomicBool::new(false);
static THREAD_ID: AtomicU32 = AtomicU32::new(0);
/// The child of a `vfork` shares all of this, and must leave it alone.
static PID: AtomicU32 = AtomicU32::new(0);

type Held = MutexGuard<'static, Option<libc::pthread_t>>;

thread_local! {
    /// Keeps another thread from starting ours while this one forks.
    static FORKING: Cell<Option<Held>> = const { Cell::new(None) };
}

/// Each time that the thread starts, it does `work`, which must return once [`wait`] says so.
pub fn prepare(work: impl Fn() -> Option<()> + Send + Sync + 'static) {
    extern "C" fn before_fork() {
        let _ = FORKING.try_with(|held| held.set(guarded(stop)));
    }
    extern "C" fn in_parent() {
        let _ = FORKING.try_with(Cell::take);
    }
    extern "C" fn in_child() {
        // Without the lock, the child may have the handle of a thread that it lacks.
        if let Ok(Some(_)) = FORKING.try_with(Cell::take) {
            PID.store(std::process::id(), Relaxed);
        }
    }
    if WORK.set(Box::new(work)).is_err() {
        return;
    }
    PID.store(std::process::id(), Relaxed);
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
    UNTIL_LOOK.store(BYTES_A_LOOK, Relaxed);
}

fn is_own_process() -> bool {
    PID.load(Relaxed) == std::process::id()
}

/// Notes that the program has allocated this much.
#[inline]
pub fn count(bytes: usize) {
    match UNTIL_LOOK.load(Relaxed) {
        NO_LOOK => {}
        left if left > bytes => UNTIL_LOOK.store(left - bytes, Relaxed),
        _ => look(),
    }
}

/// Starts the thread if the process has become large.
#[cold]
fn look() {
    guarded(|| {
        UNTIL_LOOK.store(BYTES_A_LOOK, Relaxed);
        let mut thread = THREAD.try_lock().ok().filter(|_| is_own_process())?;
        UNTIL_LOOK.store(NO_LOOK, Relaxed);
        if thread.is_some() || IS_RETIRED.load(Relaxed) || !has_address_space() {
            return None;
        }
        if field(&kernel_file::read("/proc/self/status").ok()?, "RssAnon")? < LARGE_BYTES {
            UNTIL_LOOK.store(BYTES_A_LOOK, Relaxed);
            return None;
        }
        *IS_TO_STOP.0.lock().ok()? = false;
        *thread = host::spawn_bare(run);
        Some(())
    });
}

/// Returns once the kernel no longer counts the thread. It starts again at a later look.
fn stop() -> Option<Held> {
    is_own_process().then_some(())?;
    // A signal handler may fork while its thread is in a look.
    let began = Instant::now();
    let is_early = || began.elapsed() < Duration::from_secs(1);
    let tries =
        std::iter::repeat_with(|| THREAD.try_lock().inspect_err(|_| std::thread::yield_now()));
    let mut held = tries.take_while(|_| is_early()).find_map(Result::ok)?;
    let Some(thread) = held.take() else { return Some(held) };
    *IS_TO_STOP.0.lock().ok()? = true;
    IS_TO_STOP.1.notify_one();
    // SAFETY: it has not been joined before.
    unsafe { libc::pthread_join(thread, std::ptr::null_mut()) };
    let task = format!("/proc/self/task/{}", THREAD_ID.load(Relaxed));
    while std::fs::exists(&task).is_ok_and(|exists| exists) && is_early() {
        std::thread::yield_now();
    }
    UNTIL_LOOK.store(BYTES_A_LOOK, Relaxed);
    Some(held)
}

/// Ends the thread for good, in a process that does what needs it to have no other.
fn retire() {
    let is_own_thread = rustix::thread::gettid().as_raw_pid() as u32 == THREAD_ID.load(Relaxed);
    if is_own_process() && !is_own_thread && !IS_RETIRED.swap(true, Relaxed) {
        drop(guarded(stop));
        UNTIL_LOOK.store(NO_LOOK, Relaxed);
    }
}

extern "C" fn run(nothing: *mut std::ffi::c_void) -> *mut std::ffi::c_void {
    let _ = rustix::thread::set_name(c"prmm");
    THREAD_ID.store(rustix::thread::gettid().as_raw_pid() as u32, Relaxed);
    guarded(|| WORK.get()?());
    nothing
}

/// `None` if the thread is to end.
pub fn wait(time: Duration) -> Option<()> {
    let waited = IS_TO_STOP.1.wait_timeout_while(IS_TO_STOP.0.lock().ok()?, time, |is| !*is);
    let is_to_stop = *waited.ok()?.0;
    (!is_to_stop && !is_last_thread()).then_some(())
}

/// A program may end by ending each of its threads, the first of which then stays as a zombie.
fn is_last_thread() -> bool {
    kernel_file::read("/proc/self/status").is_ok_and(|status| {
        field(&status, "Threads") <= Some(2) && field(&status, "VmRSS").is_none()
    })
}
