//! Erlang/OTP, as a linked-in driver, which unlike a NIF needs no compiled module.
//!
//! Each Erlang process has a heap of its own, and only Erlang code can collect one. So the loop is
//! in `prmm.script`, and this is its way to the client: `port_control` with
//! 64-bit words in and out.

mod arguments;

use std::ffi::{CString, c_char, c_int, c_uint, c_void};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prmm_client::pacing::{Quantum, Step};
use prmm_client::room::Room;
use prmm_client::units::MIB;
use prmm_client::{Client, Collection};

use crate::Runtime;
use crate::host::{self, Loaded, guarded};
use crate::joining::{join, start_brake};

const SCRIPT: &str = "prmm.script";

pub const RUNTIME: Runtime =
    Runtime { commands: &["erl"], scripts: &[(SCRIPT, include_bytes!("prmm.script"))], adapt };

/// `[Heap]` gives `[Collect, QuantumMicroseconds, QuantumBytes, WaitMilliseconds]`; a quantum of 0 is none.
const CHECK: c_uint = 1;
/// `[Microseconds]` gives `[WaitMicroseconds]`.
const STEP: c_uint = 2;
/// `[Before, After, IsWhole]`.
const REPORT: c_uint = 3;

/// How often the script checks.
const POLL: Duration = Duration::from_millis(25);
const CHECKS_AHEAD: u64 = 8;
/// The script and its interpreter take 5 MiB, and a bare node 25. In less room than this, collecting
/// may not win that back.
const LEAST_ROOM_BYTES: u64 = 64 * MIB;

static LAST_HEAP_BYTES: AtomicU64 = AtomicU64::new(0);
static REPORTED_BYTES: AtomicU64 = AtomicU64::new(0);
static CLIENT: Loaded<Client> = Loaded::new();

/// Has the node evaluate the script once it has booted. The emulator's own arguments end at `--`.
fn adapt() -> Result<(), String> {
    if Room::read().is_ok_and(|room| room.available_bytes < LEAST_ROOM_BYTES) {
        return Err("too little memory is available for the adapter's own".into());
    }
    let given = std::fs::read("/proc/self/cmdline").map_err(|error| error.to_string())?;
    let mut given = given.split(|&byte| byte == 0);
    let end = given.position(|word| word == b"--").ok_or("`erl` did not start it")?;
    let folder = host::own_folder().ok_or("the adapters' folder is unknown")?;
    // An error here would halt the node, and one that boots few modules may have no `file:script`.
    let start = format!("catch file:script(\"{folder}/{SCRIPT}\", [{{'Folder', \"{folder}\"}}])");
    let added = ["-eval", &start, "--"].into_iter().filter_map(|word| CString::new(word).ok());
    arguments::insert(end + 1, added.collect())
}

/// `ErlDrvEntry` of `erl_driver.h`, version 3.3.
#[repr(C)]
struct Entry {
    init: usize,
    start: extern "C" fn(*mut c_void, *mut c_char) -> isize,
    stop_to_ready_output: [usize; 4],
    name: *const c_char,
    finish_and_handle: [usize; 2],
    control: unsafe extern "C" fn(isize, c_uint, *const u8, usize, *mut *mut u8, usize) -> isize,
    timeout_to_event: [usize; 6],
    marker_version_and_flags: [c_int; 4],
    rest: [usize; 4],
}

/// The emulator writes to the entry, and keeps it while the driver is loaded.
#[unsafe(no_mangle)]
extern "C" fn driver_init() -> *mut Entry {
    Box::into_raw(Box::new(Entry {
        init: 0,
        start,
        stop_to_ready_output: [0; 4],
        name: c"libprmm_adapters".as_ptr(),
        finish_and_handle: [0; 2],
        control,
        timeout_to_event: [0; 6],
        marker_version_and_flags: [0xfeee_eeed_u32 as c_int, 3, 3, 0],
        rest: [0; 4],
    }))
}

extern "C" fn start(_port: *mut c_void, _command: *mut c_char) -> isize {
    CLIENT.load(|| {
        join("erlang", |options| {
            options.shrink_lag = POLL;
            options.default_heap_bytes = Some(u64::MAX);
        })
        .inspect(|client| start_brake(client, |_, _| true))
    });
    CLIENT.get().map_or(-1, |_| 0)
}

/// # Safety
///
/// The emulator passes `length` bytes at `input`, and `room` bytes at `*output`.
unsafe extern "C" fn control(
    _: isize,
    command: c_uint,
    input: *const u8,
    length: usize,
    output: *mut *mut u8,
    room: usize,
) -> isize {
    // SAFETY: the caller promises it.
    let (input, output) = unsafe {
        (std::slice::from_raw_parts(input, length), std::slice::from_raw_parts_mut(*output, room))
    };
    let words: Vec<u64> = input.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect();
    let written = guarded(|| {
        let bytes: Vec<u8> =
            obey(CLIENT.get()?, command, &words)?.into_iter().flat_map(u64::to_be_bytes).collect();
        output.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        Some(bytes.len() as isize)
    });
    written.unwrap_or(-1)
}

fn obey(client: &Client, command: c_uint, words: &[u64]) -> Option<Vec<u64>> {
    match (command, words) {
        (CHECK, &[heap_bytes]) => {
            // The program runs on while its processes are ranked and collected, so that starts early.
            let growth = heap_bytes.saturating_sub(LAST_HEAP_BYTES.swap(heap_bytes, Relaxed));
            client.resized(heap_bytes + (growth * CHECKS_AHEAD).min(heap_bytes / 2));
            let decision = client.check();
            let (time, bytes) = match client.quantum() {
                Quantum::Time(time) => (time.as_micros() as u64, 0),
                Quantum::Work(bytes) => (0, bytes),
            };
            let wait = if decision.may_rest { decision.may_wait } else { POLL };
            let collects = decision.collect.is_some() || decision.stands_still;
            Some(vec![collects.into(), time, bytes, wait.as_millis() as u64])
        }
        (STEP, &[microseconds]) => {
            let next = client.after_step(&Step {
                duration: Duration::from_micros(microseconds),
                ..Step::default()
            });
            Some(vec![next.wait.as_micros() as u64])
        }
        (REPORT, &[before_bytes, live_bytes, is_whole]) => {
            // A node that reported on and on would never count as idle.
            if is_whole == 0 && live_bytes.abs_diff(REPORTED_BYTES.load(Relaxed)) < MIB {
                return Some(Vec::new());
            }
            REPORTED_BYTES.store(live_bytes, Relaxed);
            let nursery_bytes = (is_whole == 0).then_some(0);
            client.after_collection(&Collection {
                heap_bytes: live_bytes,
                before_bytes,
                live_bytes,
                nursery_bytes,
                ..Collection::default()
            });
            Some(Vec::new())
        }
        _ => None,
    }
}
