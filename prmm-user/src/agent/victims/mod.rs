//! Chooses who goes if live data does not fit, by raising OOM scores while a kill is near.

mod order;
pub mod scorer;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use order::{Candidate, Growth};
use prmm_budget::cgroup::Mounts;
use prmm_budget::limit::Limit;
use rustix::time::{ClockId, clock_gettime};
use scorer::Scorer;

use crate::monitor::service::scope::Place;
use crate::{process, protection};

/// Scores are put back when no kill has been near for this long.
const LASTS: Duration = Duration::from_secs(10);
/// A process that is younger than this when it is first read has grown by all that it holds.
const YOUNG: Duration = Duration::from_secs(2);
/// A limit over more processes is a node's or a slice's, whose owner orders them. Reading these takes 10 ms.
const MOST_PROCESSES: usize = 256;

struct Known {
    started: u64,
    /// Its own score, and the one that it has been given.
    scores: [i32; 2],
    /// When it was last read, and its size then.
    read: (Instant, u64),
    growth: Growth,
}

/// A limit under which a kill has lately been near.
struct Episode {
    place: Place,
    limit_bytes: u64,
    until: Instant,
}

pub struct Victims {
    scorer: Scorer,
    episodes: HashMap<u64, Episode>,
    known: BTreeMap<u32, Known>,
}

fn is_new(started: u64) -> bool {
    let now: Duration = clock_gettime(ClockId::Boottime).try_into().unwrap_or_default();
    now < Duration::from_millis(started * 1000 / procfs::ticks_per_second()) + YOUNG
}

impl Victims {
    pub fn start() -> Result<Self> {
        let (episodes, known) = Default::default();
        Ok(Self { scorer: Scorer::start()?, episodes, known })
    }

    /// Call this at each tick, with the limits under which a kill is near.
    pub fn order<'a>(
        &mut self,
        now: Instant,
        near: impl Iterator<Item = &'a Limit>,
        mounts: &Mounts,
    ) {
        for limit in near {
            let place = self.episodes.remove(&limit.id).map(|episode| episode.place);
            let place = place.or_else(|| Place::find(mounts, limit.cgroup.as_ref()?).ok());
            let (limit_bytes, until) = (limit.limit_bytes, now + LASTS);
            self.episodes
                .extend(place.map(|place| (limit.id, Episode { place, limit_bytes, until })));
        }
        self.episodes.retain(|_, episode| now < episode.until);
        let crowds: Vec<_> =
            self.episodes.values().map(|it| (it.place.pids(), it.limit_bytes)).collect();
        let mut wanted = BTreeMap::new();
        for (pids, limit_bytes) in crowds.into_iter().filter(|it| it.0.len() <= MOST_PROCESSES) {
            let (pids, all): (Vec<u32>, Vec<Candidate>) =
                pids.into_iter().filter_map(|pid| Some((pid, self.read(now, pid)?))).unzip();
            for (pid, score) in pids.into_iter().zip(order::scores(&all, limit_bytes)) {
                wanted.entry(pid).and_modify(|most| *most = score.max(*most)).or_insert(score);
            }
        }
        self.known.retain(|&pid, Known { scores: [own, given], .. }| {
            let score = wanted.get(&pid).copied().unwrap_or(*own);
            if score != *given && self.scorer.set(pid, *own, score) {
                *given = score;
            }
            wanted.contains_key(&pid) || given != own
        });
    }

    fn read(&mut self, now: Instant, pid: u32) -> Option<Candidate> {
        let facts = process::facts(pid).ok().filter(|facts| facts.has_memory)?;
        let (started, bytes, score) = (facts.started, facts.rss_bytes, protection::score(pid)?);
        if !self.known.contains_key(&pid) {
            // A child inherits a raised score, and has to get the other back as its parent does.
            let parent =
                self.known.get(&(process::stat(pid).ok()?.ppid as u32)).map(|it| it.scores);
            let inherited = parent.filter(|&[own, given]| given == score && own != score);
            let scores = inherited.filter(|&[own, _]| self.scorer.set(pid, own, score));
            let read = (now, if is_new(started) { 0 } else { bytes });
            let (scores, growth) = (scores.unwrap_or([score; 2]), Growth::default());
            self.known.insert(pid, Known { started, scores, read, growth });
        }
        let known = self.known.get_mut(&pid).filter(|known| known.started == started)?;
        let (then, from_bytes) = std::mem::replace(&mut known.read, (now, bytes));
        known.growth = known.growth.after(now - then, from_bytes, bytes);
        Some(Candidate {
            uid: facts.uid,
            bytes,
            growth: known.growth,
            score: known.scores[0],
            is_protected: protection::is_marked(pid),
        })
    }
}
