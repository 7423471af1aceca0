//! `prmm top`: the live view.

mod detail;
mod screen;
mod source;
mod state;

use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prmm_common::protocol::Request;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyEvent, KeyEventKind};
use ratatui::widgets::TableState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use source::Source;
use state::{Action, State};

use crate::stream::{Message, Stream};

enum Input {
    Key(KeyEvent),
    Resized,
    Message(Message),
    AgentGone,
    Stop,
}

/// Shows the agent in `dir`, or else `replay`, until the user quits or a signal comes.
pub fn run(dir: &Path, replay: Option<&Path>) -> Result<()> {
    // A small queue, so that a stuck terminal slows the reading and does not fill the memory.
    let (sender, inputs) = mpsc::sync_channel(16);
    let source = match replay {
        Some(path) => Source::replay(path)?,
        None => {
            let (stream, owned, sender) =
                (Stream::open(dir, Request::Follow)?, dir.to_owned(), sender.clone());
            std::thread::spawn(move || follow(stream, &owned, &sender));
            Source::Live(dir.into(), Default::default())
        }
    };
    let (mut signals, stop) =
        (signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?, sender.clone());
    std::thread::spawn(move || signals.forever().next().map(|_| stop.send(Input::Stop).is_ok()));
    // This also restores the terminal on a panic.
    let mut terminal = ratatui::try_init().context("cannot take over the terminal")?;
    std::thread::spawn(move || read_keys(&sender));
    let shown = show(&mut terminal, source, &inputs);
    let restored = terminal.show_cursor().and(ratatui::try_restore());
    // Its destructor would complain on standard error if the terminal has gone.
    std::mem::forget(terminal);
    shown.and(restored.context("cannot restore the terminal"))
}

/// Passes on the agent's messages, and those of any agent that replaces it.
fn follow(mut stream: Stream, dir: &Path, sender: &SyncSender<Input>) -> Option<()> {
    loop {
        while let Ok(message) = stream.read() {
            sender.send(Input::Message(message)).ok()?;
        }
        sender.send(Input::AgentGone).ok()?;
        let retry = || {
            std::thread::sleep(Duration::from_secs(1));
            Stream::open(dir, Request::Follow)
        };
        stream = std::iter::repeat_with(retry).find_map(Result::ok)?;
    }
}

fn read_keys(sender: &SyncSender<Input>) -> Option<()> {
    loop {
        let input = match event::read() {
            Ok(Event::Key(key)) if key.kind != KeyEventKind::Release => Input::Key(key),
            Ok(_) => Input::Resized,
            Err(_) => Input::Stop,
        };
        sender.send(input).ok()?;
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    mut source: Source,
    inputs: &Receiver<Input>,
) -> Result<()> {
    let (mut state, mut table) = (State::default(), TableState::new());
    let (mut advanced, mut is_stale) = (Instant::now(), true);
    source.advance(&mut state)?;
    loop {
        if std::mem::replace(&mut is_stale, true) {
            terminal.draw(|frame| screen::draw(frame, &state, &mut table))?;
        }
        match inputs.recv_timeout(
            source
                .period()
                .map_or(Duration::MAX, |period| period.saturating_sub(advanced.elapsed())),
        ) {
            Ok(Input::Key(key)) => match state.press(key) {
                Some(Action::Quit) => return Ok(()),
                Some(action) => source.obey(action, &mut state)?,
                None => {}
            },
            Ok(Input::Message(Message::Snapshot(snapshot))) => {
                state.source = "live".into();
                state.take_snapshot(*snapshot);
            }
            Ok(Input::Message(Message::Event(event))) => {
                state.take_event(&event);
                is_stale = false;
            }
            Ok(Input::AgentGone) => state.source = "STOPPED: the agent has gone".into(),
            Ok(Input::Resized) => {}
            Ok(Input::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {
                advanced = Instant::now();
                source.advance(&mut state)?;
            }
        }
    }
}
