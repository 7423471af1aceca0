//! The agent's side of the whiteboard.
//!
//! Each client gets a sealed memory file of its own, with the header and its one slot. So it can
//! neither read nor write another's, and the agent never reads back what it wrote there.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Instant;

use anyhow::{Context, Result};
use prmm_client::strategy::Strategy;
use prmm_client::whiteboard::Board;
use prmm_common::whiteboard::Report;
use tokio::sync::oneshot;

use super::turns::{Group, Turns};
use crate::model::{Model, Viewer};
use crate::monitor::Id;

/// Names a seat.
pub type Ticket = u64;

/// One client's whiteboard.
struct Seat {
    process: Id,
    viewer: Viewer,
    board: Board,
    /// The last whole report; `None` for a client that only observes.
    report: Option<Report>,
    answered_alarms: u64,
    attention: u64,
    /// Dropping it closes the connection.
    _connected: oneshot::Sender<()>,
}

/// What a client's connection holds.
pub struct Grant {
    pub ticket: Ticket,
    pub file: OwnedFd,
    /// Fails when the agent takes the seat away.
    pub revoked: oneshot::Receiver<()>,
}

pub struct Whiteboard {
    strategy: Strategy,
    started: Instant,
    seats: BTreeMap<Ticket, Seat>,
    /// The seat of each participant.
    participants: BTreeMap<Id, Ticket>,
    next_ticket: Ticket,
    turns: Turns,
}

impl Whiteboard {
    pub fn new(strategy: Strategy) -> Self {
        Self {
            strategy,
            started: Instant::now(),
            seats: BTreeMap::new(),
            participants: BTreeMap::new(),
            next_ticket: 0,
            turns: Turns::default(),
        }
    }

    pub fn seat(&mut self, process: Id, viewer: Viewer, takes_part: bool) -> Result<Grant> {
        let (board, file) = Board::sealed().context("cannot make a whiteboard")?;
        board.header().strategy.store(self.strategy as u64, Relaxed);
        board.header().heartbeat.store(self.started.elapsed().as_millis() as u64, Relaxed);
        board.slots()[0].owner.store(1, Release);
        let (connected, revoked) = oneshot::channel();
        self.next_ticket += 1;
        let report = takes_part.then(Report::default);
        self.seats.insert(
            self.next_ticket,
            Seat {
                process,
                viewer,
                board,
                report,
                answered_alarms: 0,
                attention: 0,
                _connected: connected,
            },
        );
        if takes_part {
            self.participants.insert(process, self.next_ticket);
        }
        Ok(Grant { ticket: self.next_ticket, file, revoked })
    }

    /// Removes a seat, and gives the process that it held.
    pub fn unseat(&mut self, ticket: Ticket) -> Option<Id> {
        let process = self.seats.remove(&ticket)?.process;
        self.participants.retain(|_, &mut seat| seat != ticket);
        Some(process)
    }

    pub fn ticket_of(&self, process: Id) -> Option<Ticket> {
        self.participants.get(&process).copied()
    }

    pub fn has_participants(&self) -> bool {
        !self.participants.is_empty()
    }

    /// A participant's report, or its last whole one if it is writing.
    pub fn read_report(&mut self, process: Id) -> Option<Report> {
        let seat = self.seats.get_mut(self.participants.get(&process)?)?;
        seat.report = seat.board.slots()[0].read_report().or(seat.report);
        seat.report
    }

    /// Writes every seat's advice. Gives the seats whose process has ended or is no longer theirs to see.
    pub fn publish(&mut self, model: &Model) -> Vec<Ticket> {
        let group = |process| {
            model
                .reading(process)
                .map(|reading| (reading.uid, reading.bounds.limits().first().copied().unwrap_or(0)))
        };
        self.give_turns(&group);
        let heartbeat = self.started.elapsed().as_millis() as u64;
        let mut orphans = Vec::new();
        for (&ticket, seat) in &self.seats {
            let (header, slot) = (seat.board.header(), &seat.board.slots()[0]);
            let Some((advice, group)) = model
                .advice(seat.process)
                .zip(group(seat.process))
                .filter(|(_, (uid, _))| seat.viewer.sees(Some(*uid)))
            else {
                orphans.push(ticket);
                continue;
            };
            slot.write_advice(&advice);
            slot.attention.store(seat.attention, Release);
            header.collecting.show(self.turns.is_collecting(group).then_some(1));
            header.heartbeat.store(heartbeat, Release);
        }
        orphans
    }

    fn give_turns(&mut self, group: &impl Fn(Id) -> Option<Group>) {
        let alarmed = |seat: &mut Seat| {
            let report = seat.report?;
            let is_new =
                std::mem::replace(&mut seat.answered_alarms, report.alarms) != report.alarms;
            let strategy = Strategy::from_code(report.strategy)
                .filter(|&strategy| is_new && strategy != Strategy::Selfish)?;
            Some((seat.process, strategy, group(seat.process)?))
        };
        for (noticer, strategy, its_group) in
            self.seats.values_mut().filter_map(alarmed).collect::<Vec<_>>()
        {
            let near = self.seats.values().filter(|seat| group(seat.process) == Some(its_group));
            let reports: Vec<_> =
                near.filter_map(|seat| Some((seat.process, seat.report.as_ref()?))).collect();
            self.turns.ask(its_group, strategy.responders(noticer, &reports));
        }
        let seat = |process| self.seats.get(self.participants.get(&process)?);
        let is_done = |process| {
            seat(process).is_none_or(|seat| {
                seat.report.is_some_and(|report| report.attended == seat.attention)
            })
        };
        for process in self.turns.advance(Instant::now(), is_done) {
            if let Some(seat) =
                self.participants.get(&process).and_then(|ticket| self.seats.get_mut(ticket))
            {
                seat.attention += 1;
            }
        }
    }
}
