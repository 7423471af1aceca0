//! The whiteboard's layout: a [`Header`], then [`Slot`]s. `docs/formats.md` is the specification.
//!
//! Running clients hold this layout, so any change to it raises [`VERSION`]. A client that finds
//! another version goes on alone.

mod flag;
mod record;

use core::sync::atomic::AtomicU64;

use bytemuck::{Pod, Zeroable};
pub use flag::Flag;
pub use record::{Record, Word};

/// The first word of every whiteboard.
pub const MAGIC: u64 = u64::from_le_bytes(*b"prmm-wb\0");
/// The layout's version.
pub const VERSION: u64 = 2;
/// How long advice holds once the heartbeat stops. With a client's delay in looking, under 2 s.
pub const HEARTBEAT_TIMEOUT_MS: u64 = 1500;
/// In [`Report::forced_reason`], beside the codes of a policy's reasons: the program was idle.
pub const IDLE_REASON: u64 = 5;

/// A number that may be unknown. It is stored plus one, so that zeroed memory says "unknown".
#[repr(transparent)]
#[derive(Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Figure(u64);

impl Figure {
    /// The number, if it is known.
    pub fn get(self) -> Option<u64> {
        self.0.checked_sub(1)
    }
}

impl From<u64> for Figure {
    fn from(value: u64) -> Self {
        Self(value.saturating_add(1))
    }
}

impl From<Option<u64>> for Figure {
    fn from(value: Option<u64>) -> Self {
        value.map_or(Self(0), Self::from)
    }
}

impl core::fmt::Debug for Figure {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.get().fmt(f)
    }
}

/// What a whiteboard starts with.
#[repr(C)]
pub struct Header {
    /// [`MAGIC`], written last.
    pub magic: AtomicU64,
    /// [`VERSION`].
    pub version: AtomicU64,
    /// How many slots follow.
    pub slots: AtomicU64,
    /// The strategy of participants that choose none.
    pub strategy: AtomicU64,
    /// The time of the agent's last tick, in milliseconds from a start of its own choosing.
    pub heartbeat: AtomicU64,
    /// Who is making a forced collection.
    pub collecting: Flag<AtomicU64>,
    /// Slots above this have never been used.
    pub high_water: AtomicU64,
    reserved: [AtomicU64; 57],
}

/// One participant's part of a whiteboard.
#[repr(C)]
pub struct Slot {
    /// Zero in a free slot.
    pub owner: AtomicU64,
    /// Raised to ask the participant to collect.
    pub attention: AtomicU64,
    reserved: [AtomicU64; 6],
    /// An [`Advice`], written by the agent or, without one, by the participant.
    pub advice: Record<AtomicU64, 15>,
    /// A [`Report`], written by the participant.
    pub report: Record<AtomicU64, 39>,
}

/// What a participant is told.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Advice {
    /// The working set size.
    pub wss_bytes: Figure,
    /// The heap size at which it was measured.
    pub wss_heap_bytes: Figure,
    /// What the process could have if nobody else grew.
    pub available_bytes: Figure,
    /// What the process may have, in and outside its heap.
    pub budget_bytes: Figure,
    /// 0 for none, 1 for a warning, 2 when time is being lost.
    pub pressure: u64,
    /// 1 when the budget is less than the floor.
    pub does_not_fit: u64,
    /// The swap that the process could still use.
    pub swap_free_bytes: Figure,
    /// The part of the process's RSS that is charged elsewhere, and so comes on top of its budget.
    pub uncharged_bytes: Figure,
    /// How large prmm may make the process; unknown if nothing can be lent to it.
    pub loan_limit_bytes: Figure,
    /// Zero.
    pub padding: [u64; 6],
}

/// What a participant says about itself. The agent trusts none of it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Report {
    /// The runtime's name, padded with zero bytes.
    pub runtime: [u8; 16],
    /// Its policy's code.
    pub policy: u64,
    /// Its strategy's code.
    pub strategy: u64,
    /// Its weight, in thousandths.
    pub weight: Figure,
    /// The participant with the lowest leads. A signed number.
    pub priority: i64,
    /// The least budget that the user wants for it.
    pub min_bytes: Figure,
    /// The greatest budget that it can use.
    pub max_bytes: Figure,
    /// The size of its heap.
    pub heap_bytes: Figure,
    /// The live data in the heap.
    pub live_bytes: Figure,
    /// The heap size that its policy last chose.
    pub target_bytes: Figure,
    /// Live data, and what it holds outside the heap.
    pub floor_bytes: Figure,
    /// The budget beyond which more does not pay.
    pub want_bytes: Figure,
    /// Its resident set size.
    pub rss_bytes: Figure,
    /// Its major faults.
    pub major_faults: Figure,
    /// Its whole-heap collections.
    pub collections: u64,
    /// Its time in collections of any kind.
    pub collection_ns: u64,
    /// How fast it allocates.
    pub allocated_bytes_per_second: Figure,
    /// How fast it collects, in live bytes.
    pub collected_bytes_per_second: Figure,
    /// How long it takes to give memory back.
    pub shrink_ns: Figure,
    /// Collections that it made on prmm's advice.
    pub forced_collections: u64,
    /// The code of the reason for the last one.
    pub forced_reason: u64,
    /// Times that it has noticed pressure by itself.
    pub alarms: u64,
    /// The value of `attention` that it last answered.
    pub attended: u64,
    /// The identities of the tightest cgroup limits over it, for clients without an agent.
    pub limits: [u64; 4],
    /// What to add to its RSS, if its heap is shared memory that is mapped several times or not yet.
    pub rss_correction_bytes: i64,
    /// What the process would come to hold without prmm.
    pub default_bytes: Figure,
    /// The mapped files that it takes for cache, and leaves out of all its other figures.
    pub cache_bytes: Figure,
    /// Times that its brake has held a process or a thread.
    pub holds: u64,
    /// How long those holds have lasted.
    pub held_ns: u64,
    /// The name of the first that the last hold took, padded with zero bytes.
    pub held_name: [u8; 16],
    /// The identity of the cgroup limit that its brake guards.
    pub braked_limit: Figure,
    /// How much must be free under that limit for the brake to act in time.
    pub braking_bytes: Figure,
    /// 1 if its heap may stay as large as it has been, so that no loan could be called in.
    pub may_stay_large: u64,
    /// Zero.
    pub padding: u64,
}

const _: () = assert!(size_of::<Header>() == 512 && size_of::<Slot>() == 512);
const _: () = assert!(size_of::<Advice>() == 15 * 8 && size_of::<Report>() == 39 * 8);

/// The size of a whiteboard with this many slots.
pub const fn size_with(slots: usize) -> usize {
    size_of::<Header>() + slots * size_of::<Slot>()
}

impl Slot {
    /// The latest advice; `None` if there is none or a write is under way.
    pub fn read_advice(&self) -> Option<Advice> {
        self.advice.read().map(bytemuck::must_cast)
    }

    /// The latest report; `None` if there is none or a write is under way.
    pub fn read_report(&self) -> Option<Report> {
        self.report.read().map(bytemuck::must_cast)
    }

    /// Replaces the advice.
    pub fn write_advice(&self, advice: &Advice) {
        self.advice.write(bytemuck::must_cast_ref(advice));
    }

    /// Replaces the report.
    pub fn write_report(&self, report: &Report) {
        self.report.write(bytemuck::must_cast_ref(report));
    }
}
