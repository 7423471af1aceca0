//! What a service needs besides its heaps, whose size says what they were given and not what they need.

use super::figures::HeapNeed;
use super::heaps::Heaps;
use super::holding::Holding;
use super::peak::{self, Moment};
use crate::inspector::Heap;
use crate::model::advice::spare_bytes;
use crate::model::snapshot::Process;
use crate::monitor::service::{Member, ServiceReading, member};

#[derive(Debug, Default)]
pub struct Base {
    watched: Heaps,
    /// At the last reading.
    pub heaps: Vec<HeapNeed>,
    bytes: u64,
    /// Whether a process has yet to be looked into, so that its memory is in neither.
    pub is_partial: bool,
}

fn is_awaited(member: &Member) -> bool {
    matches!(member.sight.heap, Heap::Awaited)
}

impl Base {
    /// Gives the most that it needed since the last reading, and the same with the peaks that cannot be
    /// seen. `peak_bytes` is the most that was pinned in that time.
    pub fn read(
        &mut self,
        (earlier, before): Moment,
        (now, holding): (&ServiceReading, Holding),
        peak_bytes: u64,
        participant: impl Fn(&Member) -> Option<Process>,
    ) -> [u64; 2] {
        let (mut spare, mut plain) = (0i64, Vec::new());
        self.heaps.clear();
        for (member, mut heap) in now.members.iter().zip(self.watched.read(&now.members)) {
            let (participant, own_bytes) = (participant(member), member.own_bytes());
            let outside_bytes = heap.as_ref().and_then(|heap| heap.outside_bytes);
            let is_read = heap.as_ref().is_some_and(|heap| heap.live_bytes.is_some());
            match (participant.as_ref().filter(|_| !is_read), outside_bytes) {
                (Some(process), _) => {
                    spare = spare.saturating_add(spare_bytes(process));
                    heap = HeapNeed::of_participant(process);
                }
                (_, Some(bytes)) => {
                    spare = spare.saturating_add_unsigned(own_bytes.saturating_sub(bytes))
                }
                _ if is_awaited(member) => spare = spare.saturating_add_unsigned(own_bytes),
                _ => plain.push(member),
            }
            self.heaps
                .extend(heap.map(|heap| HeapNeed { takes_part: participant.is_some(), ..heap }));
        }
        let bytes = holding.pinned.saturating_sub_signed(spare);
        self.is_partial = now.members.iter().any(is_awaited);
        // One that has ended before it could be looked into counts for all that it held.
        let is_gone =
            |old: &&Member| is_awaited(old) && member::find(&now.members, old.pid).is_none();
        let gone_bytes: u64 = earlier.members.iter().filter(is_gone).map(Member::own_bytes).sum();
        let earlier_bytes = std::mem::replace(&mut self.bytes, bytes).saturating_add(gone_bytes);
        // A heap that has grown or shrunk between the two is no part of a peak above both.
        let brief_bytes = peak_bytes.saturating_sub(holding.pinned.max(before.pinned));
        let most_bytes = bytes.max(earlier_bytes).saturating_add(brief_bytes);
        let unseen_bytes = peak::unseen_bytes(earlier, (now, holding), plain.into_iter());
        [most_bytes, most_bytes.max(bytes.saturating_add(unseen_bytes))]
    }
}
