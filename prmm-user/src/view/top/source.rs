//! Where `top`'s figures come from: the agent, or a recording.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use prmm_client::whiteboard::Attached;

use super::state::{Action, HISTORY, State};
use crate::recording::{Entry, Input, Reader};

const SPEEDS: [u32; 5] = [1, 2, 5, 20, 60];

pub enum Source {
    /// The agent's directory, and the processes that it samples for as long as `top` asks.
    Live(PathBuf, HashMap<u32, Attached>),
    Replay(Box<Replay>),
}

pub struct Replay {
    path: PathBuf,
    reader: Reader<Input>,
    /// Frames played so far. There is one a second.
    position: u64,
    speed: usize,
    is_paused: bool,
    has_ended: bool,
}

impl Source {
    pub fn replay(path: &Path) -> Result<Self> {
        let replay = Replay {
            path: path.into(),
            reader: Reader::open_any(path)?,
            position: 0,
            speed: 0,
            is_paused: false,
            has_ended: false,
        };
        Ok(Self::Replay(Box::new(replay)))
    }

    /// The time between calls of [`Source::advance`], if it needs any.
    pub fn period(&self) -> Option<Duration> {
        match self {
            Self::Replay(replay) if !replay.is_paused && !replay.has_ended => {
                Some(Duration::from_secs(1) / SPEEDS[replay.speed])
            }
            _ => None,
        }
    }

    pub fn advance(&mut self, state: &mut State) -> Result<()> {
        let Self::Replay(replay) = self else { return Ok(()) };
        replay.go_to(replay.position + 1, state)
    }

    pub fn obey(&mut self, action: Action, state: &mut State) -> Result<()> {
        match (self, action) {
            (Self::Live(dir, held), Action::ToggleSampling(pid)) => {
                state.news = match held.remove(&pid).filter(|board| !board.link().is_closed()) {
                    Some(_) => format!("no longer asking for {pid} to be sampled"),
                    None => match Attached::observe(dir, pid, Duration::from_secs(2)) {
                        Ok(board) => {
                            held.insert(pid, board);
                            format!("sampling {pid}")
                        }
                        Err(error) => error.to_string(),
                    },
                };
                Ok(())
            }
            (Self::Live(..), _) => Ok(()),
            (Self::Replay(replay), _) => replay.obey(action, state),
        }
    }
}

impl Replay {
    fn obey(&mut self, action: Action, state: &mut State) -> Result<()> {
        let mut position = self.position;
        match action {
            Action::TogglePause => self.is_paused ^= true,
            Action::Faster(true) => self.speed = (self.speed + 1).min(SPEEDS.len() - 1),
            Action::Faster(false) => self.speed = self.speed.saturating_sub(1),
            Action::Seek { seconds } => {
                position =
                    position.saturating_add_signed(seconds * i64::from(SPEEDS[self.speed])).max(1)
            }
            Action::ToggleSampling(_) => state.news = "a recording cannot be sampled".into(),
            Action::Quit => {}
        }
        self.go_to(position, state)
    }

    /// A frame is a difference from the one before, so going back means reading from the start.
    fn go_to(&mut self, position: u64, state: &mut State) -> Result<()> {
        if position < self.position {
            (self.reader, self.position, self.has_ended) =
                (Reader::open_any(&self.path)?, 0, false);
            state.history.clear();
            state.news.clear();
        }
        while self.position < position && !self.has_ended {
            match self.reader.read()? {
                Some(Entry::Event(event)) => state.take_event(&event),
                Some(Entry::Frame) => {
                    self.position += 1;
                    if position - self.position < HISTORY as u64 {
                        state.take_snapshot(self.reader.snapshot.clone());
                    }
                }
                None => {
                    self.has_ended = true;
                    state.snapshot = self.reader.snapshot.clone();
                    self.reader.flaws().into_iter().for_each(|flaw| state.news = flaw);
                }
            }
        }
        let motion = if self.has_ended {
            "ended".into()
        } else if self.is_paused {
            "paused".into()
        } else {
            format!("{}x", SPEEDS[self.speed])
        };
        state.source = format!("replay {motion}");
        Ok(())
    }
}
