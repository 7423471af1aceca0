//! Drives the client library by hand, for tests of the whiteboard. It has no collector: it says
//! `collect` when it is asked to, and reports the collection when the test says that it has ended.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use prmm_client::units::{MIB, parse_size};
use prmm_client::whiteboard::Figure;
use prmm_client::{Client, Collection};
use serde_json::json;

use crate::memory::{Backing, Memory};

static HEAP_BYTES: AtomicU64 = AtomicU64::new(MIB);
static POLLS: AtomicU64 = AtomicU64::new(0);
/// Held while the library looks at the process.
static LOOKING: Mutex<()> = Mutex::new(());
/// Whether a collection that was asked for goes unreported until the test says so.
static STALL: AtomicBool = AtomicBool::new(false);

/// It reports no allocation, since a rate would make its share depend on how fast it started.
fn report(client: &Client) {
    let heap_bytes = HEAP_BYTES.load(Relaxed);
    let duration = Duration::from_millis(1);
    client.after_collection(&Collection {
        heap_bytes,
        live_bytes: heap_bytes / 2,
        duration,
        ..Collection::default()
    });
}

fn poll(client: &Client) {
    loop {
        let looking = LOOKING.lock();
        if let Some(reason) = client.check().collect {
            println!("collect {reason}");
            if !STALL.load(Relaxed) {
                report(client);
            }
        }
        drop(looking);
        POLLS.fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn state(client: &Client) -> String {
    let advice = std::iter::repeat_with(|| client.advice()).flatten().next().unwrap_or_default();
    let [wss, available, budget] =
        [advice.wss_bytes, advice.available_bytes, advice.budget_bytes].map(Figure::get);
    let agent = client.has_agent();
    json!({"agent": agent, "wss_bytes": wss, "available_bytes": available, "budget_bytes": budget, "pressure": advice.pressure}).to_string()
}

pub fn run() -> Result<()> {
    let client: &'static Client = Box::leak(Box::new(Client::join("by hand")?));
    report(client);
    std::thread::spawn(|| poll(client));
    println!("ready");
    crate::obey_lines(|word, rest| {
        match word {
            "state" => return Ok(state(client)),
            // Takes this much memory, and reports it as a heap that is half live.
            "heap" => {
                let memory = Memory::new(Backing::Small, parse_size(rest)? as usize, None)?;
                memory.touch_all(0..memory.pages);
                HEAP_BYTES.store(parse_size(rest)?, Relaxed);
                report(client);
            }
            // A fall in RSS that no collection explains, which is what eviction looks like.
            "fall" => {
                let memory = Memory::new(Backing::Small, 16 * MIB as usize, None)?;
                memory.touch_all(0..memory.pages);
                // The library reads its RSS at least every 100 ms, if it is called.
                std::thread::sleep(Duration::from_millis(150));
                let polls = POLLS.load(Relaxed);
                while POLLS.load(Relaxed) < polls + 5 {
                    std::thread::sleep(Duration::from_millis(5));
                }
                // A look in the middle of this would see two falls, and rightly collect twice.
                let _looking = LOOKING.lock();
                memory.free()?;
            }
            // How many times it is told that there is no agent, while two threads keep asking.
            "denials" => {
                let count = || (0..200_000).filter(|_| !client.has_agent()).count();
                let total = std::thread::scope(|scope| {
                    let other = scope.spawn(count);
                    count() + other.join().unwrap_or(1)
                });
                return Ok(total.to_string());
            }
            "stall" => STALL.store(true, Relaxed),
            "collected" => report(client),
            // Reports a new size, again and again.
            "hammer" => loop {
                HEAP_BYTES.store(MIB + (HEAP_BYTES.load(Relaxed) + 2) % MIB, Relaxed);
                report(client);
                std::thread::yield_now();
            },
            "fork" => return Ok(fork(client)),
            // Closes every descriptor but the standard ones, and reuses their numbers.
            "daemonise" => {
                // No library could bear that in the middle of a call.
                let looking = LOOKING.lock();
                // SAFETY: only the library holds descriptors above 2, and it must survive this.
                unsafe { libc::syscall(libc::SYS_close_range, 3, 64, 0) };
                drop(looking);
                let files = (0..8)
                    .map(|_| std::fs::File::open("/dev/null"))
                    .collect::<Result<Vec<_>, _>>()?;
                std::thread::sleep(Duration::from_millis(1200));
                return Ok(files
                    .iter()
                    .all(|file| {
                        file.metadata().is_ok_and(|data| {
                            std::os::unix::fs::FileTypeExt::is_char_device(&data.file_type())
                        })
                    })
                    .to_string());
            }
            // Nanoseconds a check, when nothing changes.
            "time" => {
                let (began, count) = (Instant::now(), 20_000_000);
                (0..count).for_each(|_| _ = std::hint::black_box(client.check()));
                return Ok((began.elapsed().as_nanos() as f64 / f64::from(count)).to_string());
            }
            _ => bail!("unknown order {word}"),
        }
        Ok(String::new())
    })
}

/// Forks a child that goes on calling the library for a minute, and gives its PID.
fn fork(client: &Client) -> String {
    // SAFETY: the child uses the allocator, which glibc keeps usable, and the library under test.
    match unsafe { libc::fork() } {
        0 => {
            for _ in 0..12_000 {
                client.check();
                std::thread::sleep(Duration::from_millis(5));
            }
            // SAFETY: exiting without running the parent's handlers is always sound.
            unsafe { libc::_exit(0) }
        }
        child => child.to_string(),
    }
}
