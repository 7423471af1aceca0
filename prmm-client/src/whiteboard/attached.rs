//! A whiteboard that the agent serves.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use prmm_common::protocol::Request;
use prmm_common::whiteboard::{Advice, HEARTBEAT_TIMEOUT_MS, Slot};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Board, Link, LinkError};
use crate::clock;

/// The connection that keeps a slot, and the slot.
#[derive(Debug)]
pub struct Attached {
    link: Link,
    board: Board,
    /// How far the agent's clock is ahead of this one, at least. Time namespaces make them differ.
    lead_ms: i128,
}

impl Attached {
    pub(crate) fn new(link: Link, board: Board) -> Self {
        let mut attached = Self { link, board, lead_ms: i128::MIN };
        attached.is_beating(clock::now());
        attached
    }

    /// Has the agent in `dir` sample process `pid`, which must be the caller's own unless the
    /// caller is root. Unlike the calls that a runtime makes, this waits for the answer.
    pub fn observe(dir: &Path, pid: u32, patience: Duration) -> Result<Self, LinkError> {
        let link = Link::request(dir, Request::Observe(pid))?;
        let began = Instant::now();
        loop {
            if let Some(board) = link.board()? {
                return Ok(Self::new(link, board));
            }
            let left = patience
                .checked_sub(began.elapsed())
                .ok_or(io::Error::from(io::ErrorKind::TimedOut))?;
            let _ = poll(
                &mut [PollFd::new(&link.socket()?, PollFlags::IN)],
                Timespec::try_from(left).ok().as_ref(),
            );
        }
    }

    /// The latest advice, unless there is none yet or the agent has stopped. No system call.
    pub fn advice(&mut self) -> Option<Advice> {
        self.is_beating(clock::now()).then(|| self.slot().read_advice())?
    }

    pub(crate) fn is_beating(&mut self, now: Duration) -> bool {
        let lead_ms =
            i128::from(self.board.header().heartbeat.load(Acquire)) - now.as_millis() as i128;
        self.lead_ms = self.lead_ms.max(lead_ms);
        self.lead_ms - lead_ms < HEARTBEAT_TIMEOUT_MS.into()
    }

    /// The connection.
    pub fn link(&self) -> &Link {
        &self.link
    }

    pub(crate) fn board(&self) -> &Board {
        &self.board
    }

    pub(crate) fn slot(&self) -> &Slot {
        &self.board.slots()[0]
    }
}
