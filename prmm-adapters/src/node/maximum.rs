//! The main isolate's maximum. Node's default is about half of the limit, and is left as it is until
//! the program would die of it. Then it rises as far as the budget holds.

use std::sync::atomic::Ordering::Relaxed;

use prmm_client::pressure::Usage;
use prmm_client::room::Room;
use prmm_client::units::MIB;

use super::flags::Flag;
use super::{ADAPTER, Adapter, Isolate, PHYSICAL};
use crate::host::guarded;
use crate::joining::brought_down;

/// The flags that every way to bound the heap comes down to, in MiB.
const BOUNDS: [&str; 2] = ["max_old_space_size", "max_heap_size"];

/// V8 calls this before it gives up, and takes a greater result for the new maximum.
extern "C" fn on_limit(isolate: Isolate, maximum: usize, _: usize) -> usize {
    let held = guarded(|| {
        let adapter = ADAPTER.get()?;
        let usage = Usage::read()?;
        let heap_bytes = adapter.statistics(isolate)[PHYSICAL] as u64;
        let outside_bytes = (usage.rss_bytes + usage.swap_bytes).saturating_sub(heap_bytes);
        // Compacting takes room too, and so does the young generation.
        Some(adapter.budget_bytes.load(Relaxed).saturating_sub(outside_bytes) / 4 * 3)
    });
    maximum.max(held.unwrap_or(0) as usize)
}

impl Adapter {
    /// Does nothing if a flag cannot be found, since the user may have set it.
    pub(super) fn govern_maximum(&self, isolate: Isolate) -> Option<()> {
        let [old, whole] = BOUNDS.map(|name| Flag::find(&self.v8, name).map(Flag::read));
        let bound_bytes = u64::from(old?.max(whole?)) * MIB;
        if bound_bytes == 0 {
            (self.v8.add_limit_callback)(isolate, on_limit, isolate);
            return Some(());
        }
        let room = Room::read().ok()?;
        if bound_bytes > room.most_bytes
            && self.client.options().max_bytes <= Some(room.limit_bytes)
        {
            let bytes = room.most_bytes - room.most_bytes / 8;
            // Removing a callback is the one way to lower a maximum.
            (self.v8.add_limit_callback)(isolate, on_limit, isolate);
            (self.v8.remove_limit_callback)(isolate, on_limit, bytes as usize);
            brought_down("--max-old-space-size", bound_bytes, bytes);
        }
        Some(())
    }
}
