//! Mono, as a profiler that is registered before Mono's `main`.
//!
//! - Figures: the heap's size. Counting the live data walks the heap, so it is done only after a
//!   forced collection.
//! - Size: sgen's own, up to its [`soft_limit`].
//! - Shrinking: a major collection, after which sgen frees the blocks that are empty.

mod soft_limit;

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use prmm_client::{Client, Collection};
use soft_limit::SoftLimit;

use crate::Runtime;
use crate::host::{self, Loaded, functions};
use crate::joining::{POLL, join, start_brake};

pub const RUNTIME: Runtime = Runtime { commands: &["mono"], scripts: &[], adapt };

type Handle = *mut c_void;

functions!(Mono {
    create = c"mono_profiler_create": extern "C" fn(Handle) -> Handle,
    on_initialized = c"mono_profiler_set_runtime_initialized_callback": extern "C" fn(Handle, extern "C" fn(Handle)),
    on_shutdown = c"mono_profiler_set_runtime_shutdown_begin_callback": extern "C" fn(Handle, extern "C" fn(Handle)),
    heap_size = c"mono_gc_get_heap_size": extern "C" fn() -> i64,
    used_size = c"mono_gc_get_used_size": extern "C" fn() -> i64,
    max_generation = c"mono_gc_max_generation": extern "C" fn() -> c_int,
    collect = c"mono_gc_collect": extern "C" fn(c_int),
    root_domain = c"mono_get_root_domain": extern "C" fn() -> Handle,
    attach = c"mono_thread_attach": extern "C" fn(Handle) -> Handle,
    detach = c"mono_thread_detach": extern "C" fn(Handle),
});

struct Adapter {
    mono: Mono,
    client: Client,
    has_ended: AtomicBool,
}

static ADAPTER: Loaded<Adapter> = Loaded::new();

fn adapt() -> Result<(), String> {
    let mono = Mono::find(libc::RTLD_DEFAULT)?;
    ADAPTER.load(|| Adapter::start(mono));
    Ok(())
}

extern "C" fn on_initialized(_: Handle) {
    ADAPTER.with(|adapter| {
        let soft_limit = SoftLimit::find(adapter.mono.heap_size as usize);
        host::spawn(move || adapter.watch(soft_limit));
    });
}

extern "C" fn on_shutdown(_: Handle) {
    ADAPTER.with(|adapter| adapter.has_ended.store(true, Relaxed));
}

impl Adapter {
    fn start(mono: Mono) -> Option<Self> {
        let client = join("mono", |options| {
            (options.default_heap_bytes, options.has_own_thread) = (Some(u64::MAX), true);
        })?;
        start_brake(&client, |_, _| true);
        soft_limit::mark();
        let profiler = (mono.create)(std::ptr::null_mut());
        (mono.on_initialized)(profiler, on_initialized);
        (mono.on_shutdown)(profiler, on_shutdown);
        Some(Self { mono, client, has_ended: AtomicBool::new(false) })
    }

    fn watch(&self, soft_limit: Option<SoftLimit>) {
        let mut waits = crate::rest::Waits::own();
        while !self.has_ended.load(Relaxed) {
            let heap_bytes = (self.mono.heap_size)() as u64;
            self.client.resized(heap_bytes);
            let decision = self.client.check();
            soft_limit.inspect(|limit| limit.set(heap_bytes, decision.ceiling_bytes));
            if decision.collect.is_some() || decision.stands_still {
                // Mono keeps a thread registered until it exits, and waits for it to reach a safepoint.
                std::thread::scope(|scope| {
                    _ = std::thread::Builder::new()
                        .spawn_scoped(scope, || self.force())
                        .map(|thread| thread.join())
                });
            }
            waits.take(POLL, decision.may_wait);
        }
    }

    fn force(&self) {
        let Mono {
            heap_size, used_size, max_generation, collect, root_domain, attach, detach, ..
        } = self.mono;
        crate::host::take_suspend_signals();
        let (began, before_bytes, thread) =
            (Instant::now(), heap_size() as u64, attach(root_domain()));
        collect(max_generation());
        // If a concurrent cycle was under way, that only finished it, and its garbage would count as live.
        if heap_size() as u64 > before_bytes - before_bytes / 8 {
            collect(max_generation());
        }
        let live_bytes = used_size() as u64;
        detach(thread);
        self.client.after_collection(&Collection {
            heap_bytes: heap_size() as u64,
            before_bytes,
            live_bytes,
            duration: began.elapsed(),
            ..Collection::default()
        });
    }
}
