//! Keeps a participant on the best whiteboard there is: the agent's, or else a private one.

use std::path::PathBuf;
use std::time::Duration;

use prmm_common::protocol::Request;
use prmm_common::whiteboard::Slot;

use super::{Attached, Board, Link, LinkError, Private};
use crate::options::Log;

/// How often to look for an agent, and to check that the one there is has not died.
const RETRY: Duration = Duration::from_millis(500);
/// How long to leave an agent alone once it has refused.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// Where a participant's slot is.
#[derive(Debug)]
pub enum Place {
    Agent(Attached),
    Private(Private),
    /// Not even anonymous memory could be had. It is tried again.
    Nowhere,
}

#[derive(Debug)]
pub struct Seat {
    dir: PathBuf,
    use_agent: bool,
    /// The process that it is for, if that is another.
    kept_pid: Option<u32>,
    pub place: Place,
    /// A request that the agent has yet to answer.
    pending: Option<Link>,
    retry_at: Duration,
    last_refusal: String,
}

impl Seat {
    pub fn new(dir: PathBuf, use_agent: bool, kept_pid: Option<u32>) -> Self {
        Self {
            dir,
            use_agent,
            kept_pid,
            place: Place::Nowhere,
            pending: None,
            retry_at: Duration::ZERO,
            last_refusal: String::new(),
        }
    }

    /// The whiteboard and this participant's slot.
    pub fn current(&self) -> Option<(&Board, &Slot)> {
        match &self.place {
            Place::Agent(attached) => Some((attached.board(), attached.slot())),
            Place::Private(private) => Some((private.board(), private.slot())),
            Place::Nowhere => None,
        }
    }

    /// Moves to or from the agent as it comes and goes. Says whether the slot is a new one.
    pub fn maintain(&mut self, now: Duration, log: &Log) -> bool {
        let due = now >= self.retry_at;
        if due {
            self.retry_at = now + RETRY;
        }
        let lost = match &mut self.place {
            Place::Agent(attached) => {
                !attached.is_beating(now) || (due && attached.link().is_closed())
            }
            Place::Private(private) => due && !private.is_held(),
            Place::Nowhere => due,
        };
        if lost {
            // Dropped first: closing the file later would release the new slot's lock as well.
            self.place = Place::Nowhere;
            let shared = Private::join(&self.dir)
                .inspect_err(|error| log.detail(|| format!("no shared whiteboard: {error}")));
            self.place =
                shared.or_else(|_| Private::alone()).map_or(Place::Nowhere, Place::Private);
            log.detail(|| "following the limits by itself".into());
        }
        if due && self.use_agent && self.pending.is_none() && !matches!(self.place, Place::Agent(_))
        {
            let request = self.kept_pid.map_or(Request::Join, Request::Keep);
            self.pending = Link::request(&self.dir, request).ok();
        }
        self.take_answer(now, log) || lost
    }

    fn take_answer(&mut self, now: Duration, log: &Log) -> bool {
        let Some(link) = self.pending.take() else { return false };
        match link.board() {
            Ok(Some(board)) => {
                self.place = Place::Agent(Attached::new(link, board));
                log.detail(|| "joined the agent".into());
                return true;
            }
            Ok(None) => self.pending = Some(link),
            Err(refusal @ LinkError::Refused(_)) => {
                self.retry_at = now + RETRY_AFTER_REFUSAL;
                if std::mem::replace(&mut self.last_refusal, refusal.to_string())
                    != self.last_refusal
                {
                    log.warn(&self.last_refusal);
                }
            }
            Err(error) => log.detail(|| error.to_string()),
        }
        false
    }
}
