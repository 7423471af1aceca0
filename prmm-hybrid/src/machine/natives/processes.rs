//! Processes, their ties, and the clock.

use std::time::{SystemTime, UNIX_EPOCH};

use super::Flow::{Fresh, Immediate, Send, Unknown};
use super::terms::{ensure, truth};
use super::{Native, native};
use crate::heap::Term;
use crate::machine::value::{ATOM, NIL, PID, REFERENCE, atom, boolean, count, natural, small};
use crate::machine::{Fault, Machine, Outcome};

pub const ALL: &[Native] = &[
    native("erlang:self/0", Immediate, |m, _| Ok(m.scheduler.own_pid())),
    native("erlang:node/0", Immediate, |_, _| Ok(atom::NODE)),
    native("erlang:node/1", Immediate, |_, a| {
        ensure(a[0].value(PID).or(a[0].value(REFERENCE)).is_some()).map(|_| atom::NODE)
    }),
    native("erlang:make_ref/0", Immediate, |m, _| Ok(Term::immediate(REFERENCE, m.unique()))),
    native("erlang:unique_integer/0", Immediate, |m, _| Ok(small(m.unique()))),
    native("hybrid:spawn/1", Send(0), |m, a| m.spawn(a[0])),
    native("erlang:exit/2", Send(1), |m, a| {
        m.send_exit(m.scheduler.own_pid(), pid(a[0])?, a[1]).map(|()| atom::TRUE)
    }),
    native("erlang:is_process_alive/1", Immediate, |m, a| {
        Ok(boolean(m.scheduler.find(pid(a[0])?).is_some()))
    }),
    native("erlang:processes/0", Fresh, |m, _| {
        let mut pids: Vec<Term> =
            m.scheduler.processes.iter().filter_map(|process| process.pid).collect();
        pids.sort_unstable();
        Ok(m.list(pids.into_iter(), NIL))
    }),
    native("erlang:link/1", Immediate, link),
    native("erlang:unlink/1", Immediate, |m, a| {
        let own = m.scheduler.own_pid();
        m.scheduler.find(pid(a[0])?).map(|other| m.ties(other).links.remove(&own));
        m.own_ties().links.remove(&a[0]);
        Ok(atom::TRUE)
    }),
    native("hybrid:trap_exits/1", Immediate, |m, a| {
        Ok(boolean(std::mem::replace(&mut m.own_ties().traps_exits, truth(a[0])?)))
    }),
    native("hybrid:monitor/2", Immediate, monitor),
    native("hybrid:demonitor/1", Immediate, |m, a| {
        ensure(a[0].value(REFERENCE).is_some())?;
        let other = m.own_ties().watched.remove(&a[0]).and_then(|pid| m.scheduler.find(pid));
        other.map(|other| (m.ties(other).watchers.remove(&a[0]), m.names.remove(&a[0])));
        Ok(boolean(other.is_some()))
    }),
    native("erlang:register/2", Immediate, |m, a| {
        let number = m.scheduler.find(a[1]).ok_or(Fault::BADARG)?;
        ensure(
            name(a[0])? != atom::UNDEFINED
                && !m.names.contains_key(&a[0])
                && m.ties(number).name.is_none(),
        )?;
        m.ties(number).name = Some(a[0]);
        m.names.insert(a[0], a[1]);
        Ok(atom::TRUE)
    }),
    native("erlang:unregister/1", Immediate, |m, a| {
        let number = m.names.remove(&name(a[0])?).and_then(|pid| m.scheduler.find(pid));
        m.ties(number.ok_or(Fault::BADARG)?).name = None;
        Ok(atom::TRUE)
    }),
    native("erlang:whereis/1", Immediate, |m, a| {
        Ok(m.names.get(&name(a[0])?).copied().unwrap_or(atom::UNDEFINED))
    }),
    native("hybrid:info/1", Unknown, info),
    native("erlang:yield/0", Immediate, |m, _| {
        m.turn = 0;
        Ok(atom::TRUE)
    }),
    native("erlang:monotonic_time/0", Fresh, |m, _| m.integer(m.began.elapsed().as_nanos().into())),
    native("erlang:system_time/0", Fresh, |m, _| {
        m.integer(
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().into(),
        )
    }),
    native("hybrid:die/1", Immediate, |_, a| Err(Fault::Killed(a[0]))),
    native("hybrid:halt/1", Immediate, |_, a| Err(Fault::Halted(natural(a[0])? as u8))),
    native("hybrid:refuse/1", Immediate, |m, a| Err(Fault::unsupported(&m.text(a[0])?))),
];

fn pid(term: Term) -> Outcome {
    ensure(term.value(PID).is_some()).map(|_| term)
}

fn name(term: Term) -> Outcome {
    ensure(term.value(ATOM).is_some()).map(|_| term)
}

fn link(m: &mut Machine, a: &[Term]) -> Outcome {
    let own = m.scheduler.own_pid();
    match m.scheduler.find(pid(a[0])?) {
        Some(_) if a[0] == own => {}
        Some(other) => _ = (m.ties(other).links.insert(own), m.own_ties().links.insert(a[0])),
        None if m.own_ties().traps_exits => m.send_exit(a[0], own, atom::NOPROC)?,
        None => return Err(Fault::Error(atom::NOPROC)),
    }
    Ok(atom::TRUE)
}

/// Of a pid or a name. If the second argument is true, the reference is an alias while it lasts.
fn monitor(m: &mut Machine, a: &[Term]) -> Outcome {
    let (given, own) = (pid(a[0]).or(name(a[0]))?, m.scheduler.own_pid());
    let (other, reference) =
        (*m.names.get(&given).unwrap_or(&given), Term::immediate(REFERENCE, m.unique()));
    match m.scheduler.find(other) {
        Some(number) => {
            m.ties(number).watchers.insert(reference, (own, given));
            m.own_ties().watched.insert(reference, other);
            m.names.extend(truth(a[1])?.then_some((reference, own)));
        }
        None => m.tell_watcher(own, reference, given, atom::NOPROC),
    }
    Ok(reference)
}

/// `{Name, TrapsExits, Links, MessageCount}`, or `undefined`.
fn info(m: &mut Machine, a: &[Term]) -> Outcome {
    let Some(number) = m.scheduler.find(pid(a[0])?) else { return Ok(atom::UNDEFINED) };
    let (messages, ties) = (m.heap.process(number).mailbox.count(), m.ties(number));
    let (name, traps, links) =
        (ties.name.unwrap_or(NIL), boolean(ties.traps_exits), ties.links.clone());
    let links = m.list(links.into_iter(), NIL);
    Ok(m.tuple(&[name, traps, links, count(messages)]))
}

impl Machine<'_> {
    fn unique(&mut self) -> i64 {
        self.uniques += 1;
        self.uniques
    }
}
