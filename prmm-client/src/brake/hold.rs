//! One hold: whom it has stopped, put to sleep or slowed.

use std::collections::BTreeMap;
use std::time::Instant;

use super::crowd::Crowd;
use super::guard::GROWTH_BYTES;
use super::naps::Naps;
use super::tmpfs::Tmpfs;
use super::{Need, Status, Stops, name};
use crate::options::Log;
use crate::task::Task;
use crate::units::show_size;

/// Everyone runs again when it is dropped.
pub struct Hold {
    began: Instant,
    /// It is dropped first, so that no thread comes back to its program on fewer cores.
    crowd: Option<Crowd>,
    stops: Stops,
    naps: Option<Naps>,
    /// The name of the first that it took.
    first: Option<String>,
    /// The threads that have yet to obey, and the time that each had run when it was first seen so.
    running: BTreeMap<i32, Option<u64>>,
    /// The room when it last found that nobody runs on.
    room_bytes: u64,
}

impl Hold {
    pub fn new(stops: Stops, room_bytes: u64) -> Self {
        Self {
            began: Instant::now(),
            crowd: None,
            stops,
            naps: Naps::new(),
            first: None,
            running: BTreeMap::new(),
            room_bytes,
        }
    }

    /// Gives the name of one that it has stopped.
    pub fn stop(&mut self, pids: Vec<i32>, need: Need) -> Option<String> {
        self.stops.keep_on();
        let mut first = None;
        for task in pids.into_iter().map(Task::process) {
            let is_brake = |thread: Task| {
                let found = thread.name().unwrap_or_default();
                let is_its = |theirs: &Need| name(*theirs).to_bytes() == found.as_bytes();
                [Need::Time, Need::Loan]
                    .into_iter()
                    .find(is_its)
                    .is_some_and(|it| !need.may_stop(it))
            };
            // Whoever has stopped a process is the one to resume it.
            let is_left = matches!(task.state(), Some('T' | 't')) || task.threads().any(is_brake);
            if !is_left && self.stops.stop(task.id).is_ok() {
                first = first.or_else(|| task.name());
            }
        }
        first
    }

    /// As [`Naps::hold_growers`].
    pub fn nap(&mut self, tmpfs: Tmpfs, collects: &dyn Fn(i32, &str) -> bool) -> Option<String> {
        self.naps.as_mut()?.hold_growers(tmpfs, collects)
    }

    /// Slows the threads that run on in spite of the hold, if the room falls. One that only waits for a core
    /// would obey all the later for it.
    pub fn slow(&mut self, room_bytes: u64, log: &Log) {
        let own = self.naps.iter_mut().flat_map(Naps::running);
        let mut threads: Vec<Task> = self.stops.running().chain(own).collect();
        if threads.is_empty() {
            self.room_bytes = room_bytes;
        }
        let before = std::mem::take(&mut self.running);
        threads.retain(|thread| {
            let ns = thread.run_ns();
            let first_ns = *before.get(&thread.id).unwrap_or(&ns);
            self.running.insert(thread.id, first_ns);
            ns > first_ns
        });
        if threads.is_empty() {
            self.crowd = None;
        } else if let Some(crowd) = &self.crowd {
            crowd.keep_on(&threads);
        } else if room_bytes + GROWTH_BYTES <= self.room_bytes {
            self.crowd = Crowd::start(&threads);
            if let Some(name) = self.crowd.as_ref().and_then(|_| threads[0].name()) {
                log.detail(|| format!("slowing {name}, which is inside one system call"));
            }
        }
    }

    pub fn stop_slowing(&mut self) {
        self.crowd = None;
    }

    /// Tells of the first that is `taken`.
    pub fn note(&mut self, taken: Option<String>, room_bytes: u64, log: &Log) {
        if let Some(name) = taken.filter(|_| self.first.is_none()) {
            let room = show_size(room_bytes);
            log.detail(|| format!("holding {name} while the heap shrinks: {room} is left"));
            self.first = Some(name);
        }
    }

    pub fn end(mut self, status: &mut Status, log: &Log) {
        let (began, first) = (self.began, self.first.take());
        drop(self);
        let Some(name) = first else { return };
        let time = began.elapsed();
        (status.holds, status.held) = (status.holds + 1, status.held + time);
        status.held_name = [0; 16];
        status.held_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
        log.detail(|| format!("let go after {} ms", time.as_millis()));
    }
}
