//! An OOM kill, explained from the snapshots and events that came before it.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use super::event::subject;
use super::text::{self, printable, size};
use crate::model::event::{About, Event, Kind};
use crate::model::series::Series;
use crate::model::snapshot::{Limit, Role, Snapshot};

/// What is kept in case of a kill: a minute.
const FRAMES_KEPT: usize = 60;
const EVENTS_KEPT: usize = 2000;
/// Growth is of this many frames, and a limit's fullness of this many. A kill can come after the frame
/// that shows its victim gone.
const GROWING: usize = 10;
const LATEST: usize = 3;
const EVENTS_SHOWN: usize = 20;
const HOLDERS_SHOWN: usize = 5;

/// A process under the limit that was met.
pub struct Holder {
    pub name: String,
    pub course: Series<1>,
    held_bytes: u64,
    grown_bytes: u64,
    takes_part: bool,
}

pub struct Explanation {
    pub event: Event,
    /// The limit that was met, as it was at its fullest.
    pub limit: Option<Limit>,
    /// The largest first.
    pub holders: Vec<Holder>,
    /// What happened under that limit, the earliest first.
    pub events: Vec<Event>,
    /// Who held what, who grew, what prmm did, and what to change.
    pub sentences: Vec<String>,
}

struct Frame {
    time_ms: u64,
    /// Each process's PID and RSS, in order.
    sizes: Vec<(u32, u64)>,
    limits: Vec<Limit>,
}

impl Frame {
    /// An exiting process holds nothing, and that is no reading of it.
    fn size_of(&self, pid: u32) -> Option<u64> {
        let at = self.sizes.binary_search_by_key(&pid, |&(pid, _)| pid).ok()?;
        Some(self.sizes[at].1).filter(|&bytes| bytes > 0)
    }
}

/// The recent past, the latest first.
#[derive(Default)]
pub struct LeadUp {
    frames: VecDeque<Frame>,
    /// Who each process is, and whether it takes part.
    known: HashMap<u32, (About, bool)>,
    events: VecDeque<Event>,
}

impl LeadUp {
    pub fn add_frame(&mut self, snapshot: &Snapshot) {
        for process in snapshot.processes.iter().filter(|process| process.rss_bytes > 0) {
            let (about, takes_part) = self.known.entry(process.pid).or_default();
            if about.comm.as_ref() != Some(&process.comm) || about.cgroup != process.cgroup {
                let (comm, cgroup) = (Some(process.comm.clone()), process.cgroup.clone());
                *about = About { pid: Some(process.pid), comm, uid: None, cgroup };
            }
            *takes_part = process.role == Role::Participant;
        }
        let sizes = snapshot.processes.iter().map(|process| (process.pid, process.rss_bytes));
        self.frames.truncate(FRAMES_KEPT - 1);
        self.frames.get_mut(LATEST - 1).into_iter().for_each(|old| old.limits = Vec::new());
        let (time_ms, limits) = (snapshot.time_ms, snapshot.limits.clone());
        self.frames.push_front(Frame { time_ms, sizes: sizes.collect(), limits });
        if self.known.len() > 2 * snapshot.processes.len() {
            let latest = || self.frames.iter().take(LATEST);
            self.known.retain(|&pid, _| latest().any(|frame| frame.size_of(pid).is_some()));
        }
    }

    /// Explains it, if it is a kill.
    pub fn add_event(&mut self, event: &Event) -> Option<Explanation> {
        let Kind::OomKill { rss_bytes } = event.kind else {
            self.events.truncate(EVENTS_KEPT - 1);
            self.events.push_front(event.clone());
            return None;
        };
        let limit = self.fullest(&event.about);
        let is_under =
            |about: &About| limit.as_ref().is_some_and(|it| it.covers(about.cgroup.as_deref()));
        let others = self
            .known
            .values()
            .filter(|(about, _)| about.pid != event.about.pid && is_under(about));
        let took_part =
            event.about.pid.and_then(|pid| self.known.get(&pid)).is_some_and(|known| known.1);
        let mut holders: Vec<Holder> = others
            .filter_map(|(about, takes_part)| self.holder(about, *takes_part, None))
            .chain(
                self.holder(&event.about, took_part, Some(rss_bytes.unwrap_or(0)))
                    .filter(|_| limit.is_some()),
            )
            .collect();
        holders.sort_by_key(|holder| (Reverse(holder.held_bytes), holder.name.clone()));
        let is_relevant = |earlier: &&Event| {
            earlier.time_ms.saturating_add(1000 * FRAMES_KEPT as u64) >= event.time_ms
                && is_under(&earlier.about)
        };
        let events: Vec<&Event> = self.events.iter().filter(is_relevant).collect();
        let sentences = match &limit {
            Some(limit) => sentences(limit, &holders, &events),
            None => vec![format!(
                "prmm {}, and so cannot say which limit it met; the kernel's log does.",
                if event.about.pid.is_some() {
                    "had not yet seen it"
                } else {
                    "cannot see it from its PID namespace"
                }
            )],
        };
        holders.truncate(HOLDERS_SHOWN);
        let events = events.into_iter().take(EVENTS_SHOWN).rev().cloned().collect();
        Some(Explanation { event: event.clone(), limit, holders, events, sentences })
    }

    /// The limit that a victim met is the one over it that came nearest to full.
    fn fullest(&self, victim: &About) -> Option<Limit> {
        let cgroup = victim.cgroup.as_deref()?;
        let latest = self.frames.iter().take(LATEST).flat_map(|frame| &frame.limits);
        latest
            .filter(|limit| limit.covers(Some(cgroup)))
            .min_by_key(|limit| limit.headroom_bytes)
            .cloned()
    }

    /// A victim has its size as the agent last read it, which may be later than any frame.
    fn holder(
        &self,
        about: &About,
        takes_part: bool,
        victims_bytes: Option<u64>,
    ) -> Option<Holder> {
        let pid = about.pid?;
        let sizes = |count| self.frames.iter().take(count).map(move |frame| frame.size_of(pid));
        let latest = sizes(if victims_bytes.is_some() { LATEST } else { 1 }).flatten().next();
        let held_bytes = latest.max(victims_bytes).filter(|&bytes| bytes > 0)?;
        // One that is missing from a frame had not started, or was too small to record.
        let since = sizes(GROWING).skip_while(|bytes| bytes.is_none() && latest.is_some());
        let least_bytes = since.map(|bytes| bytes.unwrap_or(0)).min().unwrap_or(0);
        let mut course = Series::default();
        self.frames.iter().rev().for_each(|frame| course.push(frame.time_ms, [frame.size_of(pid)]));
        let grown_bytes = held_bytes.saturating_sub(least_bytes);
        Some(Holder { name: subject(about), course, held_bytes, grown_bytes, takes_part })
    }
}

/// `holders` has the largest first.
fn sentences(limit: &Limit, holders: &[Holder], events: &[&Event]) -> Vec<String> {
    let whose = limit
        .cgroup
        .as_ref()
        .map_or("the machine".into(), |name| format!("cgroup {}", printable(name)));
    let shares =
        holders.iter().take(HOLDERS_SHOWN).map(|it| format!("{} {}", it.name, size(it.held_bytes)));
    let shares = Some(shares.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty());
    let shares = shares
        .map_or(String::new(), |list| format!(" As last read, these held most of it: {list}."));
    let held = format!(
        "The fullest limit over it was that of {whose}, {}.{shares}",
        size(limit.limit_bytes)
    );

    // What was free at the last reading, and is not in a holder's later size, went to nobody knows whom.
    let all_bytes = holders.iter().map(|holder| holder.held_bytes).fold(0, u64::saturating_add);
    let unseen_bytes =
        (limit.headroom_bytes.max(0) as u64).min(limit.limit_bytes.saturating_sub(all_bytes));
    let grower = holders.iter().max_by_key(|holder| holder.grown_bytes);
    let grower = grower.filter(|it| it.grown_bytes > unseen_bytes.max(limit.limit_bytes / 64));
    let grew = match grower {
        Some(it) => {
            format!("In the last {GROWING} s, {} grew most, by {}.", it.name, size(it.grown_bytes))
        }
        None if unseen_bytes > limit.limit_bytes / 64 => {
            format!("The last {} went in a moment, too fast to see to whom.", size(unseen_bytes))
        }
        None => format!("No process had grown much in the last {GROWING} s."),
    };
    let bound = grower.map_or(String::new(), |it| format!(", or bound what {} takes", it.name));
    let change = match limit.cgroup {
        Some(_) => format!(
            "Raise the limit to {} and measure again with `prmm wss`{bound}.",
            size(crate::model::advice::after_kill_bytes(limit.limit_bytes))
        ),
        None => format!("Add memory or swap{bound}; `prmm wss` says what each service needs."),
    };
    vec![held, grew, done(holders, events), change]
}

/// What prmm did about it.
fn done(holders: &[Holder], events: &[&Event]) -> String {
    let (mut collections, mut holds, mut held_time, mut cuts, mut unfit) =
        (0u64, 0u64, 0u64, 0, None);
    for event in events {
        match event.kind {
            Kind::ForcedCollection { count, .. } => collections = collections.saturating_add(count),
            Kind::Hold { count, held_ns, .. } => {
                (holds, held_time) =
                    (holds.saturating_add(count), held_time.saturating_add(held_ns))
            }
            Kind::Budget { from_bytes, to_bytes, .. } => {
                cuts += u64::from(from_bytes > Some(to_bytes))
            }
            Kind::DoesNotFit { floor_bytes, .. } => {
                unfit = unfit.or(Some((&event.about, floor_bytes)))
            }
            _ => {}
        }
    }
    let deeds = [
        (cuts > 0).then(|| format!("cut a heap's budget {}", text::times(cuts))),
        (collections > 0).then(|| format!("had a heap collected {}", text::times(collections))),
        (holds > 0).then(|| format!("held what was growing ({})", text::holds(holds, held_time))),
    ];
    let deeds = deeds.into_iter().flatten().collect::<Vec<_>>().join(", ");
    let unfit = unfit
        .map(|(about, bytes)| format!(" {} could not go under {}.", subject(about), size(bytes)));
    let done = match deeds.is_empty() {
        false => format!("In the minute before, prmm {deeds}."),
        _ if holders.iter().any(|holder| holder.takes_part) => {
            "prmm had not had a heap shrink.".into()
        }
        _ => "Nothing there takes part, so prmm had no heap to shrink.".into(),
    };
    done + &unfit.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use prmm_client::units::MIB;

    use super::*;
    use crate::model::snapshot::Process;

    /// Java (1) and Flask (2) have these sizes each second, in 1,000 MiB. Flask is then killed.
    fn explained(sizes: impl Iterator<Item = [u64; 2]>, cgroup: Option<&str>) -> String {
        let mut lead_up = LeadUp::default();
        let about = |pid: u32| About {
            pid: Some(pid),
            comm: Some(["java", "flask"][pid as usize - 1].into()),
            cgroup: Some("/a".into()),
            uid: None,
        };
        for (second, mib) in (1..).zip(sizes) {
            let process = |pid: u32| Process {
                pid,
                comm: about(pid).comm.unwrap(),
                cgroup: about(pid).cgroup,
                rss_bytes: mib[pid as usize - 1] * MIB,
                ..Process::default()
            };
            let headroom_bytes = ((1000 - mib[0] - mib[1]) * MIB) as i64;
            let limit = Limit {
                cgroup: about(1).cgroup,
                limit_bytes: 1000 * MIB,
                headroom_bytes,
                ..Limit::default()
            };
            let (time_ms, processes) = (1000 * second, vec![process(1), process(2)]);
            lead_up.add_frame(&Snapshot {
                time_ms,
                processes,
                limits: vec![limit],
                ..Snapshot::default()
            });
        }
        let mut say = |kind, about| lead_up.add_event(&Event { time_ms: 40_000, kind, about });
        say(Kind::ForcedCollection { count: 2, reason: String::new() }, about(1));
        let victim =
            About { cgroup: cgroup.map(String::from), pid: cgroup.and(Some(2)), ..about(2) };
        say(Kind::OomKill { rss_bytes: None }, victim).unwrap().sentences.join(" ")
    }

    #[test]
    fn the_one_that_grew_last_is_named_and_not_the_heap_that_made_way() {
        let java_grows = (0..30).map(|second| [30 * second, 100]);
        let flask_grows = (1..=8).map(|second| [870 - 50 * second, 100 + 50 * second]);
        let said = explained(java_grows.chain(flask_grows).chain([[470, 0]]), Some("/a"));
        let parts = [
            "cgroup /a, 1000 MiB",
            "flask (2) 500 MiB, java (1) 470 MiB",
            "flask (2) grew most, by 400 MiB",
            "had a heap collected 2 times",
            "Raise the limit to 1.47 GiB",
        ];
        assert!(parts.iter().all(|part| said.contains(part)), "{said}");
    }

    #[test]
    fn nobody_is_blamed_for_what_was_not_seen() {
        let said = explained((0..9).map(|second| [100 + second * 5, 100]), Some("/a"));
        assert!(
            said.contains("The last 760 MiB went in a moment") && !said.contains("grew"),
            "{said}"
        );
        assert!(explained([[500, 490]].into_iter(), None).starts_with("prmm cannot see it"));
    }
}
