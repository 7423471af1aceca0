//! .NET 8 and later.
//!
//! - Start: a thread, which loads the [`bridge`] once the process is large.
//! - Figures: `GC.GetGCMemoryInfo`.
//! - Size: the runtime's own. Its one lever is a hard limit, and a program that passed a budget there
//!   would get an `OutOfMemoryException` that it does not get without prmm. But the runtime is told
//!   when its container's limit changes.
//! - Shrinking: an aggressive collection.

mod bridge;

use std::time::{Duration, Instant};

use bridge::{Bridge, Figures};
use prmm_budget::kernel_file::{self, field};
use prmm_client::pressure::Usage;
use prmm_client::room::Room;
use prmm_client::units::{MIB, show_size};
use prmm_client::{Client, Collection};

use crate::Runtime;
use crate::host::{self, guarded};
use crate::joining::{POLL, explain, join, left_alone, start_brake};
use crate::malloc::allocator::Trimmer;

pub const RUNTIME: Runtime = Runtime { commands: &["dotnet"], scripts: &[], adapt };

/// By this size the runtime has started, and the bridge is a small part of what it holds.
const LARGE_BYTES: u64 = 32 * MIB;
const LIMIT_SPACING: Duration = Duration::from_millis(500);

fn adapt() -> Result<(), String> {
    host::spawn(|| {
        guarded(|| watch().map_err(|reason| left_alone("dotnet", &reason)).ok());
    });
    explain("dotnet will take part once the process holds 32 MiB");
    Ok(())
}

fn anonymous_bytes() -> Option<u64> {
    field(&kernel_file::read("/proc/self/status").ok()?, "RssAnon")
}

fn limit_bytes() -> Option<u64> {
    Room::read().ok().map(|room| room.limit_bytes)
}

fn watch() -> Result<(), String> {
    let mut known_limit = limit_bytes();
    // The loader is still at work when this thread starts.
    std::thread::sleep(5 * POLL);
    while anonymous_bytes().ok_or("its size is unknown")? < LARGE_BYTES {
        std::thread::sleep(5 * POLL);
    }
    let bridge = Bridge::load()?;
    let Some(client) = join("dotnet", |options| {
        (options.default_heap_bytes, options.has_own_thread) = (Some(u64::MAX), true);
    }) else {
        return Ok(());
    };
    start_brake(&client, |_, _| true);
    let outside_bytes = anonymous_bytes().unwrap_or(0);
    let mut heap = Heap { bridge, client, collections: 0, last: Figures::default(), outside_bytes };
    let (mut trimmer, mut limit_at) = (Trimmer::new(), Instant::now());
    let mut waits = crate::rest::Waits::own();
    loop {
        heap.report(false);
        let decision = heap.client.check();
        if (decision.collect.is_some() || decision.stands_still) && (heap.bridge.collect)() != 0 {
            heap.report(true);
        }
        trimmer.iter_mut().for_each(|trimmer| trimmer.follow(&decision, heap.client.advice()));
        if limit_at.elapsed() > LIMIT_SPACING {
            limit_at = Instant::now();
            // A lower one would bring the hard limit down with it, under what the program may need.
            if let Some(bytes) = limit_bytes().filter(|&bytes| Some(bytes) > known_limit) {
                known_limit = Some(bytes);
                if (heap.bridge.refresh)() != 0 {
                    explain(&format!("the runtime now knows of the limit of {}", show_size(bytes)));
                }
            }
        }
        waits.take(POLL, decision.may_wait);
    }
}

struct Heap {
    bridge: Bridge,
    client: Client,
    collections: u64,
    last: Figures,
    /// The anonymous memory beside the heap, as of the last collection.
    outside_bytes: u64,
}

impl Heap {
    fn report(&mut self, is_forced: bool) {
        let (collections, mut now) = ((self.bridge.collections)(), Figures::default());
        let held_bytes = anonymous_bytes().unwrap_or(0);
        if collections == self.collections || (self.bridge.read)(&mut now) == 0 {
            // The runtime gives its size only at a collection.
            return self.client.resized(held_bytes.saturating_sub(self.outside_bytes));
        }
        let last = std::mem::replace(&mut self.last, now);
        let allocated_bytes = now.allocated_bytes.saturating_sub(last.allocated_bytes);
        self.collections = collections;
        let heap_bytes = now.committed_bytes.min(held_bytes);
        self.outside_bytes = held_bytes - heap_bytes;
        self.client.after_collection(&Collection {
            heap_bytes,
            outside_bytes: Usage::read_apart()
                .map(|(it, _)| it.rss_bytes.saturating_sub(heap_bytes)),
            before_bytes: last.live_bytes + allocated_bytes,
            live_bytes: now.live_bytes.min(held_bytes),
            duration: Duration::from_nanos(now.paused_ns.saturating_sub(last.paused_ns)),
            nursery_bytes: (now.is_whole == 0 && !is_forced).then_some(allocated_bytes),
            ..Collection::default()
        });
    }
}
