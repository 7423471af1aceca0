//! The main isolate's maximum. Node's default is about half of the limit. It is left as it is until
//! collection gets costly or the program would die of it, and then rises as far as the memory holds.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

use prmm_client::pressure::Usage;
use prmm_client::units::show_size;

use super::flags::Flag;
use super::{ADAPTER, Adapter, Isolate, MAXIMUM, OnLimit, PHYSICAL};
use crate::host::guarded;
use crate::joining::explain;

/// The flags that every way to bound the heap comes down to, in MiB.
const BOUNDS: [&str; 2] = ["max_old_space_size", "max_heap_size"];
/// An isolate's heap is within this many bytes of its start.
const ISOLATE_BYTES: usize = 128 << 10;
/// V8's page, of which a maximum is a multiple.
const PAGE_BYTES: u64 = 256 << 10;

/// Where V8 keeps the old generation's maximum. No function raises it.
#[derive(Clone, Copy, Default)]
pub enum Place {
    /// The maximum is not ours to raise, or cannot be found.
    #[default]
    None,
    /// It has not yet been looked for in this isolate.
    Within(Isolate),
    At(Isolate, usize),
}

/// V8 calls this before it gives up, and takes a greater result for the new maximum.
extern "C" fn on_limit(isolate: Isolate, maximum: usize, _: usize) -> usize {
    let held = guarded(|| {
        let adapter = ADAPTER.get()?;
        adapter.heap_within(isolate, adapter.budget_bytes.load(Relaxed))
    });
    maximum.max(held.unwrap_or(0) as usize)
}

/// Up to `count` words at `address`. This way of reading cannot fault.
fn read(address: u64, count: usize) -> Option<Vec<u64>> {
    let mut bytes = vec![0; 8 * count];
    let length = File::open("/proc/self/mem").ok()?.read_at(&mut bytes, address).ok()?;
    Some(bytes[..length].as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect())
}

/// The isolate's first words. Its size is not known.
fn words(isolate: Isolate) -> Option<Vec<u64>> {
    read(isolate as u64, ISOLATE_BYTES / 8)
}

impl Adapter {
    /// The most that the old generation may be in a process of `bytes`.
    fn heap_within(&self, isolate: Isolate, bytes: u64) -> Option<u64> {
        let (usage, _) = Usage::read_apart()?;
        let heap_bytes = self.statistics(isolate)[PHYSICAL] as u64;
        let outside_bytes = (usage.rss_bytes + usage.swap_bytes).saturating_sub(heap_bytes);
        // Compacting takes room too, and so does the young generation.
        Some(bytes.saturating_sub(outside_bytes) / 4 * 3)
    }

    /// Removing a callback is the one way to lower a maximum. V8 aborts if one is added twice.
    fn lower_maximum(&self, isolate: Isolate, bytes: u64) {
        extern "C" fn keep(_: Isolate, maximum: usize, _: usize) -> usize {
            maximum
        }
        // Its address may differ from one mention to the next.
        let keep: OnLimit = keep;
        (self.v8.add_limit_callback)(isolate, keep, isolate);
        (self.v8.remove_limit_callback)(isolate, keep, bytes as usize);
    }

    /// Asks V8 to lower the maximum to just under each word that could be it, the greatest first, and
    /// sees which word it changes.
    fn find_maximum(&self, isolate: Isolate) -> Option<usize> {
        let (before, whole) = (words(isolate)?, self.statistics(isolate)[MAXIMUM]);
        let could_be = |&word: &u64| {
            (whole / 2..whole).contains(&(word as usize)) && word.is_multiple_of(PAGE_BYTES)
        };
        let candidates: BTreeSet<u64> = before.iter().copied().filter(could_be).collect();
        let was = candidates.into_iter().rev().find(|&word| {
            self.lower_maximum(isolate, word - 8);
            self.statistics(isolate)[MAXIMUM] != whole
        })?;
        let mut pairs = before.into_iter().zip(words(isolate)?);
        Some(isolate + 8 * pairs.position(|pair| pair == (was, was - 8))?)
    }

    /// V8 collects at the latest halfway from its live data to its maximum. This makes that `bytes`,
    /// as far as the available memory could hold such a maximum. Call it on the isolate's thread.
    pub(super) fn make_room(&self, isolate: Isolate, live_bytes: u64, bytes: u64) -> Option<()> {
        let place = self.state().maximum;
        let wanted = (2 * bytes).saturating_sub(live_bytes);
        let most = self.heap_within(isolate, self.available_bytes.load(Relaxed))?;
        let maximum = wanted.min(most) / PAGE_BYTES * PAGE_BYTES;
        let whole = self.statistics(isolate)[MAXIMUM] as u64;
        let at = match place {
            Place::At(main, at) if main == isolate => at,
            Place::Within(main) if main == isolate && maximum > whole / 2 => {
                let found = self.find_maximum(isolate);
                self.state().maximum = found.map_or(Place::None, |at| Place::At(main, at));
                found?
            }
            _ => return None,
        } as *mut u64;
        // SAFETY: V8 was seen to keep its maximum in this word, which only this thread writes.
        let was = unsafe { at.read_volatile() };
        (maximum > was + was / 16).then(|| {
            // SAFETY: as above.
            unsafe { at.write_volatile(maximum + PAGE_BYTES) };
            // V8 checks that other fields agree with it, and sets them as it lowers it.
            self.lower_maximum(isolate, maximum);
            explain(&format!("the maximum heap is raised to {}", show_size(maximum)));
        })
    }

    /// V8 calls only the callback that was added last. This adds ours, and says whether it is the only
    /// one. The list of them is the word that then points to just after it, and the word before that.
    fn add_sole_callback(&self, isolate: Isolate, callback: OnLimit) -> Option<bool> {
        let before = words(isolate)?;
        (self.v8.add_limit_callback)(isolate, callback, isolate);
        let is_sole = words(isolate).is_some_and(|after| {
            let is_ours = |at| read(at, 2) == Some(vec![callback as usize as u64, isolate as u64]);
            let mut lists = after.windows(2).zip(&before[1..]);
            lists.any(|(now, &was)| {
                now[1] != was && now[1].wrapping_sub(now[0]) == 16 && is_ours(now[0])
            })
        });
        if !is_sole {
            (self.v8.remove_limit_callback)(isolate, callback, 0);
        }
        Some(is_sole)
    }

    /// The maximum stays as it is if the user has set it or may have, or if something else waits for it to
    /// be reached, as `--heapsnapshot-near-heap-limit` does.
    pub(super) fn govern_maximum(&self, isolate: Isolate) -> Option<()> {
        let [old, whole] = BOUNDS.map(|name| Flag::find(&self.v8, name).map(Flag::read));
        if old?.max(whole?) == 0 && self.add_sole_callback(isolate, on_limit)? {
            self.state().maximum = Place::Within(isolate);
        }
        Some(())
    }
}
