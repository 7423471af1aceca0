//! Which runtime a process has, if any, and that runtime's heap.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use prmm_adapters::GoPlace;
use prmm_client::units::MIB;

use super::java::Jvm;
use super::memory::{self, Mapping, Memory};
use super::{Heap, Subject};

pub const HOTSPOT: &str = "hotspot";
pub const GO: &str = "go";
/// Each runtime that sizes its heap by its limit, and the start of the name of a file that it maps.
const FILES: [(&str, &str); 3] =
    [(HOTSPOT, "libjvm.so"), ("node", "libnode.so"), ("dotnet", "libcoreclr.so")];
/// A runtime has this long to start, in which its heap is awaited and is looked for each time.
const START: Duration = Duration::from_secs(3);
/// After that, a search waits for as long again as the process has been known, up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// From Go 1.24 the variables that are searched can lie behind a buffer of 32 MiB.
const MOST_GO_BYTES: u64 = 64 * MIB;

enum Found {
    Nothing,
    Jvm(Box<Jvm>),
    Go(GoPlace),
}

pub struct Watch {
    found: Found,
    last: Heap,
    first_seen: Instant,
    search_at: Instant,
    /// Its size at the last search. One that has doubled since may have loaded a runtime.
    searched_bytes: u64,
}

impl Watch {
    pub fn new() -> Self {
        let now = Instant::now();
        let (found, last) = (Found::Nothing, Heap::None);
        Self { found, last, first_seen: now, search_at: now, searched_bytes: 0 }
    }

    pub fn look(&mut self, subject: &Subject) -> Heap {
        let memory = Memory(subject.pid);
        let is_due =
            Instant::now() >= self.search_at || subject.own_bytes / 2 > self.searched_bytes;
        if matches!(self.found, Found::Nothing) && is_due {
            self.search(memory);
            self.searched_bytes = subject.own_bytes;
        }
        // Figures that are changing just now leave the last ones standing.
        let read = match &mut self.found {
            Found::Nothing => return self.last,
            Found::Jvm(jvm) => jvm.read(memory, subject.own_bytes).ok(),
            Found::Go(place) => place.read(&memory).ok().map(|reading| {
                reading.map(|it| Heap::Go(it, subject.own_bytes.saturating_sub(it.total_bytes)))
            }),
        };
        match read {
            Some(heap) => self.last = heap.unwrap_or(self.last),
            None => *self = Self::new(),
        }
        self.last
    }

    fn search(&mut self, memory: Memory) {
        let link = PathBuf::from(format!("/proc/{}/exe", memory.0));
        let program = link.read_link().unwrap_or_default();
        let program = program.to_string_lossy();
        let is_program = |one: &Mapping| one.path == program.trim_end_matches(" (deleted)");
        let all = memory.mappings();
        let has = |name: &str| all.iter().any(|one| one.file_name().starts_with(name));
        let is_node =
            |one: &Mapping| is_program(one) && ["node", "nodejs"].contains(&one.file_name());
        let runtime = (FILES.iter().find(|(_, file)| has(file)).map(|&(runtime, _)| runtime))
            .or_else(|| all.iter().any(is_node).then_some("node"))
            .or_else(|| prmm_adapters::outside::is_go(&link).then_some(GO));
        let found = match runtime {
            Some(HOTSPOT) => Jvm::find(memory, &all).map(|jvm| Found::Jvm(jvm.into())),
            Some(GO) => {
                let mut pages = memory::zeroed(&all, is_program, MOST_GO_BYTES).step_by(4096);
                pages.find_map(|page| GoPlace::search(&memory, page).pop()).map(Found::Go)
            }
            _ => None,
        };
        let known_for = self.first_seen.elapsed();
        let is_awaited =
            found.is_some() || matches!(runtime, Some(HOTSPOT | GO)) && known_for < START;
        let is_ready = |found: &Found| !matches!(found, Found::Jvm(jvm) if !jvm.has_started());
        self.found = found.filter(is_ready).unwrap_or(Found::Nothing);
        self.last =
            if is_awaited { Heap::Awaited } else { runtime.map_or(Heap::None, Heap::Closed) };
        let wait = if is_awaited { Duration::ZERO } else { known_for.clamp(START, LONGEST_WAIT) };
        self.search_at = Instant::now() + wait;
    }
}
