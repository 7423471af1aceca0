//! What passes between processes: messages, exit signals and the news for monitors.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use super::value::{ATOM, PID, REFERENCE, atom};
use super::{Fault, Machine};
use crate::heap::{Space, Term};

/// A process's ties to others. All their terms are immediates.
#[derive(Default)]
pub struct Ties {
    pub traps_exits: bool,
    pub name: Option<Term>,
    pub links: BTreeSet<Term>,
    /// By reference: who watches it, and the pid or name that they gave.
    pub watchers: BTreeMap<Term, (Term, Term)>,
    /// By reference: whom it watches.
    pub watched: BTreeMap<Term, Term>,
}

/// The processes that names, and references that are aliases, stand for.
pub type Names = HashMap<Term, Term>;

/// Processes that are to end, and why.
type Doomed = VecDeque<(Term, Term)>;

impl Machine<'_> {
    pub fn ties(&mut self, number: usize) -> &mut Ties {
        self.scheduler.processes[number].ties.get_or_insert_default()
    }

    pub fn own_ties(&mut self) -> &mut Ties {
        self.ties(self.scheduler.running)
    }

    #[inline]
    pub fn send(&mut self, to: Term, message: Term, is_sure: bool) -> Result<(), Fault> {
        let pid = if to.value(PID).is_some() { to } else { self.addressee(to)? };
        if let Some(number) = self.scheduler.find(pid) {
            match is_sure {
                true => self.heap.send_shared(number, message),
                false => self.heap.send(number, message),
            }
            self.scheduler.wake(number);
        }
        Ok(())
    }

    fn addressee(&self, to: Term) -> Result<Term, Fault> {
        let (name, may_be_gone) = match self.fields(to).as_deref() {
            Ok(&[name, atom::NODE]) if name.value(ATOM).is_some() => (name, true),
            _ => (to, to.value(REFERENCE).is_some()),
        };
        self.names.get(&name).copied().or(may_be_gone.then_some(name)).ok_or(Fault::BADARG)
    }

    fn tell(&mut self, to: Term, fields: &[Term]) {
        self.space = Space::Shared;
        let message = self.tuple(fields);
        _ = self.send(to, message, false);
    }

    pub fn tell_watcher(&mut self, watcher: Term, reference: Term, given: Term, reason: Term) {
        self.space = Space::Shared;
        let item =
            if given.value(PID).is_some() { given } else { self.tuple(&[given, atom::NODE]) };
        self.names.remove(&reference);
        self.tell(watcher, &[atom::DOWN, reference, atom::PROCESS, item, reason]);
    }

    /// Gives whether the signal ends its receiver.
    fn signal(&mut self, from: Term, to: usize, reason: Term) -> bool {
        let process = &self.scheduler.processes[to];
        let trapper =
            process.pid.filter(|_| process.ties.as_ref().is_some_and(|ties| ties.traps_exits));
        trapper.inspect(|&pid| self.tell(pid, &[atom::EXITED, from, reason]));
        trapper.is_none() && reason != atom::NORMAL
    }

    /// `exit/2`, and the signal for a link to a process that has gone.
    pub fn send_exit(&mut self, from: Term, pid: Term, reason: Term) -> Result<(), Fault> {
        let Some(number) = self.scheduler.find(pid) else { return Ok(()) };
        let is_suicide = reason == atom::NORMAL && from == pid && !self.own_ties().traps_exits;
        let reason = match reason {
            atom::KILL => atom::KILLED,
            _ if self.signal(from, number, reason) || is_suicide => reason,
            _ => return Ok(()),
        };
        self.end_others(Doomed::from([(pid, reason)]))
            .map_or(Ok(()), |reason| Err(Fault::Killed(reason)))
    }

    /// Ends the running process, and those that it takes with it.
    pub fn end(&mut self, reason: Term) {
        let (number, mut doomed) = (self.scheduler.running, Doomed::new());
        self.cut_ties(number, reason, &mut doomed);
        // The reason may be in its heap, so that goes last.
        self.end_others(doomed);
        self.heap.exit(number);
    }

    /// Gives the reason for which the running process is to end too, if it is.
    fn end_others(&mut self, mut doomed: Doomed) -> Option<Term> {
        let mut own = None;
        while let Some((pid, reason)) = doomed.pop_front() {
            match self.scheduler.find(pid) {
                Some(number) if number == self.scheduler.running => own = own.or(Some(reason)),
                Some(number) => {
                    self.cut_ties(number, reason, &mut doomed);
                    self.heap.exit(number);
                }
                None => {}
            }
        }
        own
    }

    fn cut_ties(&mut self, number: usize, reason: Term, doomed: &mut Doomed) {
        self.scheduler.clear_timer(number);
        let process = std::mem::take(&mut self.scheduler.processes[number]);
        let Some((pid, ties)) = process.pid.zip(process.ties) else { return };
        ties.name.map(|name| self.names.remove(&name));
        for (reference, other) in ties.watched {
            self.names.remove(&reference);
            self.scheduler.find(other).map(|other| self.ties(other).watchers.remove(&reference));
        }
        for other in ties.links {
            if let Some(number) = self.scheduler.find(other) {
                self.ties(number).links.remove(&pid);
                doomed.extend(self.signal(pid, number, reason).then_some((other, reason)));
            }
        }
        for (reference, (watcher, given)) in ties.watchers {
            self.scheduler
                .find(watcher)
                .map(|watcher| self.ties(watcher).watched.remove(&reference));
            self.tell_watcher(watcher, reference, given, reason);
        }
    }
}
