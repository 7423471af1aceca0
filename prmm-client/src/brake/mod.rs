//! The brake: when a limit is about to be hit while the heap can give memory back, it holds whoever is
//! growing until that is done. `docs/trust.md` says what it may do to a process.
//!
//! It runs in the process that has the loan. So it needs no agent and no privilege, and it cannot
//! be gone while the loan is out.

mod crowd;
mod exchange;
mod guard;
mod helper;
mod hold;
mod naps;
mod priority;
pub(crate) mod rules;
mod stops;
mod tmpfs;

use std::ffi::CStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use exchange::{Exchange, Need, Status};
use guard::Guard;
use hold::Hold;
use priority::Appointment;
use prmm_budget::cgroup::Mounts;
use prmm_budget::limit::Survey;
use prmm_budget::reserve::{GROWTH_BYTES_PER_SECOND, growth_bytes};
use rules::{LONGEST_THROTTLE, Look, QUOTA_PERIOD, REACTION, Rules, SPACING};
pub use stops::Stops;
use tmpfs::Tmpfs;

use crate::clock;
use crate::options::Log;

/// The thread's name, by which other brakes know its need, and the agent its helpers.
fn name(need: Need) -> &'static CStr {
    match need {
        Need::Loan => c"prmm-brake-on",
        Need::Time => c"prmm-brake-gc",
        _ => c"prmm-brake",
    }
}

/// A process's brake, from [`crate::Client::brake`].
pub struct Brake {
    pub(crate) exchange: Arc<Exchange>,
    pub(crate) collection_bytes: u64,
    pub(crate) log: Log,
}

struct Watch {
    began: Instant,
    survey: Survey,
    mounts: Mounts,
    guard: Option<Guard>,
    census_at: Instant,
    /// Whether the last census found a process out of reach. One that is gone by the next is let pass.
    had_stranger: bool,
    /// How late a look has come at worst, between the last two censuses and since.
    lateness: [Duration; 2],
    /// Whether this look is late, and what the last one found.
    was_late: bool,
    room_bytes: u64,
    /// What the runtime's threads had used at the end of the last look in a hold.
    cpu: Duration,
    rules: Rules,
    /// Kept while a loan is being called in under a quota.
    appointment: Option<Appointment>,
    hold: Option<Hold>,
    /// Made ahead of a hold. Starting the watchdog can be where a quota stops this thread.
    ready: Option<Stops>,
    status: Status,
}

impl Brake {
    /// Runs until the client is dropped, on a thread of its own that has its signals blocked. `collects` says, from a
    /// thread's id and name, whether the runtime needs that thread to shrink its heap.
    pub fn run(self, collects: impl Fn(i32, &str) -> bool) {
        let _ = rustix::thread::set_name(name(Need::None));
        // Most programs end before they would take a loan, and then nothing is read.
        let mut need = self.exchange.answer(Status::default(), Need::None, Duration::ZERO);
        let (Ok(survey), Ok(mounts)) = (Survey::read(), Mounts::read()) else { return };
        priority::raise();
        let mut watch = Watch {
            began: Instant::now(),
            survey,
            mounts,
            guard: None,
            census_at: Instant::now(),
            had_stranger: true,
            lateness: [Duration::ZERO; 2],
            was_late: false,
            room_bytes: 0,
            cpu: Duration::ZERO,
            rules: Rules::new(self.collection_bytes),
            appointment: None,
            hold: None,
            ready: None,
            status: Status::default(),
        };
        while need != Need::End {
            let _ = rustix::thread::set_name(name(need));
            // A quota can stop a look halfway. The next is then due at once, while the thread still runs.
            let due = Instant::now() + watch.look(need, &collects, &self.log);
            let wait = due.saturating_duration_since(Instant::now());
            let next = self.exchange.answer(watch.status, need, wait);
            if need == Need::Loan {
                watch.was_late = due.elapsed() > REACTION;
                watch.lateness[1] = watch.lateness[1].max(due.elapsed());
            }
            need = next;
        }
    }
}

impl Watch {
    /// A census may come too late for a quota that has just begun. A late look or a fall in the room is
    /// cause to ask.
    fn look_for_quota(&mut self, need: Need, room_bytes: u64) {
        let fallen = std::mem::replace(&mut self.room_bytes, room_bytes).saturating_sub(room_bytes);
        let has_cause = self.was_late || fallen > growth_bytes(REACTION);
        let is_unknown = need == Need::Loan && !self.rules.is_throttled();
        if has_cause && is_unknown && self.guard.as_ref().is_some_and(Guard::has_own_quota) {
            (self.rules.delay, self.census_at) = (LONGEST_THROTTLE, Instant::now());
        }
        if need == Need::Loan && self.rules.is_throttled() {
            self.appointment = self.appointment.take().or_else(Appointment::make);
        } else {
            self.appointment = None;
        }
    }

    fn take_census(&mut self) {
        self.guard = Guard::census(&mut self.survey, &self.mounts);
        let guard = self.guard.as_ref();
        // One late look says little, and would call the loan in.
        let late = self.lateness[0].min(self.lateness[1]);
        self.lateness = [self.lateness[1], Duration::ZERO];
        let has_quota = guard.is_some_and(Guard::has_own_quota);
        self.rules.delay = late.max(if has_quota { LONGEST_THROTTLE } else { Duration::ZERO });
        let has_stranger = guard.is_none_or(|guard| !guard.reaches_all);
        let is_lost = std::mem::replace(&mut self.had_stranger, has_stranger) && has_stranger;
        let id = guard.filter(|_| !is_lost).map(|guard| guard.id);
        self.status.guard = id.zip(self.rules.reserve_bytes());
        // Swap is read only here, so the next comes before that could have run out.
        let swap = guard.map(|guard| guard.swap_free_bytes).filter(|&bytes| bytes > 0);
        let lasts = swap.map_or(f64::MAX, |bytes| bytes as f64 / GROWTH_BYTES_PER_SECOND);
        let seconds = lasts.clamp(QUOTA_PERIOD.as_secs_f64(), SPACING.1.as_secs_f64());
        self.census_at = Instant::now() + Duration::from_secs_f64(seconds);
    }

    fn tmpfs(&self) -> Tmpfs {
        self.guard.as_ref().map(Guard::tmpfs).unwrap_or_default()
    }

    /// Gives the time to the next look.
    fn look(&mut self, need: Need, collects: &dyn Fn(i32, &str) -> bool, log: &Log) -> Duration {
        let guard = self.guard.as_mut().filter(|_| need >= Need::Time);
        let seen = guard.and_then(Guard::look);
        let (room_bytes, is_tmpfs_filling) =
            (seen.unwrap_or(u64::MAX), self.tmpfs() > Tmpfs::Still);
        self.look_for_quota(need, room_bytes);
        let look = Look {
            room_bytes,
            lateness: self.lateness[0].max(self.lateness[1]),
            need: seen.map_or(Need::None, |_| need),
            cpu: self.cpu,
        };
        let mut growers = None;
        let mut find = || self.guard.as_mut().map_or(Vec::new(), Guard::take_growers);
        let has_grown = || !growers.insert(find()).is_empty() || is_tmpfs_filling;
        self.status.is_holding = self.rules.holds(self.began.elapsed(), look, has_grown);
        if self.status.is_holding {
            let (growers, tmpfs) = (growers.unwrap_or_else(find), self.tmpfs());
            let hold = self.hold.get_or_insert_with(|| {
                Hold::new(self.ready.take().unwrap_or_default(), room_bytes)
            });
            let stopped = hold.stop(growers, need);
            let napping = hold.nap(tmpfs, collects);
            hold.note(stopped.or(napping), room_bytes, log);
            // Under a quota of its own, the helpers would spend the collector's time and not the neighbour's.
            if self.rules.is_throttled() {
                hold.stop_slowing();
            } else {
                hold.slow(room_bytes, log);
            }
            // Reading this has the kernel settle the thread's account with a quota, and stop it there if that
            // is spent. Otherwise it runs on to the next tick. So it comes last.
            self.cpu = clock::others_cpu_time();
            return self.rules.wait(room_bytes);
        }
        if let Some(hold) = self.hold.take() {
            hold.end(&mut self.status, log);
        }
        self.ready = self.rules.is_pressed(look).then(|| self.ready.take().unwrap_or_default());
        self.ready.iter_mut().for_each(Stops::stand_by);
        if need == Need::None {
            // Growth is judged against a census, and this one will be old by the next need.
            (self.guard, self.census_at) = (None, Instant::now());
        } else if Instant::now() >= self.census_at {
            self.take_census();
            return Duration::ZERO;
        }
        self.rules.wait(room_bytes).min(self.census_at.saturating_duration_since(Instant::now()))
    }
}
