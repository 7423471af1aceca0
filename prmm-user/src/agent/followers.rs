//! Clients that follow events and snapshots. One that reads slowly loses lines, and is told how many.

use std::rc::Rc;

use tokio::sync::mpsc::{self, error::TrySendError};

use crate::model::event::{About, Event, Kind};
use crate::model::snapshot::Snapshot;
use crate::model::{Model, Viewer};
use crate::stream::Message;

/// Lines that may wait for one follower.
const QUEUE: usize = 1024;

pub type Line = Rc<[u8]>;

struct Follower {
    viewer: Viewer,
    wants_snapshots: bool,
    lines: mpsc::Sender<Line>,
    /// The last snapshot sent. It is shared only with the queue, so this tells if it still waits.
    snapshot: std::rc::Weak<[u8]>,
    lost: u64,
}

#[derive(Default)]
pub struct Followers(Vec<Follower>);

impl Followers {
    pub fn add(&mut self, viewer: Viewer, wants_snapshots: bool) -> mpsc::Receiver<Line> {
        let (lines, receiver) = mpsc::channel(QUEUE);
        self.0.push(Follower {
            viewer,
            wants_snapshots,
            lines,
            snapshot: Rc::downgrade(&Line::from([])),
            lost: 0,
        });
        receiver
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self, viewer: Viewer) -> usize {
        self.0
            .iter()
            .filter(|follower| follower.viewer == viewer && !follower.lines.is_closed())
            .count()
    }

    pub fn send_events(&mut self, model: &Model, time_ms: u64, events: &[Event]) {
        self.0.retain(|follower| !follower.lines.is_closed());
        for follower in &mut self.0 {
            let lost = Event {
                time_ms,
                kind: Kind::Lost { count: follower.lost },
                about: About::default(),
            };
            if follower.lost > 0
                && follower.lines.try_send(Message::Event(lost).line().into()).is_ok()
            {
                follower.lost = 0;
            }
            for event in events.iter().filter(|event| model.shows(follower.viewer, event)) {
                let sent = follower.lines.try_send(Message::Event(event.clone()).line().into());
                follower.lost += u64::from(matches!(sent, Err(TrySendError::Full(_))));
            }
        }
    }

    /// A follower that has not yet taken the last snapshot misses this one.
    pub fn send_snapshots(&mut self, snapshot: impl Fn(Viewer) -> Snapshot) {
        for follower in self.0.iter_mut().filter(|follower| follower.wants_snapshots) {
            if follower.snapshot.strong_count() > 0 {
                follower.lost += 1;
                continue;
            }
            let line = Line::from(Message::Snapshot(snapshot(follower.viewer).into()).line());
            follower.snapshot = Rc::downgrade(&line);
            follower.lost += u64::from(follower.lines.try_send(line).is_err());
        }
    }
}
