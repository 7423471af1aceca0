//! The FIFOs through which commands of `prmm run` are warned of pressure.
//!
//! `prmm run` makes one for each command and tells nobody. The agent looks at them once a second:
//! it warns those that have a reader, and removes those that can have none any more. All that it
//! needs is in the folder, so the next agent carries on where one stops.

pub mod name;
mod reader;

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use name::{FOLDER, Name, PRESENCE};
use reader::Search;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use tokio::sync::mpsc::{Receiver, error::TryRecvError};

use super::dir::Dir;
use super::listeners::Listeners;
use crate::monitor::{Id, Monitor};

/// A FIFO outlasts its command by this long, for a daemon that the command has left starting.
const GRACE: Duration = Duration::from_secs(5);
/// The wait after a search for a FIFO's reader.
const SEARCH_SPACING: Duration = Duration::from_secs(5);
/// Entries looked at each time, as any user can make more.
const MOST_ENTRIES: usize = 4096;

struct Fifo {
    /// When its command last ran, or it last had a reader.
    needed_at: Instant,
    search_at: Instant,
    listener: Option<(Id, Receiver<()>)>,
}

pub struct Fifos {
    folder: OwnedFd,
    _presence: OwnedFd,
    namespace: u64,
    known: HashMap<Name, Fifo>,
}

impl Fifos {
    pub fn new(dir: &Dir) -> Result<Self> {
        Ok(Self {
            namespace: name::namespace()?,
            folder: dir.drop_box(FOLDER)?,
            _presence: dir.fifo(PRESENCE)?,
            known: HashMap::new(),
        })
    }

    /// Holds new listeners, releases those that have left, and removes what is not needed.
    pub fn refresh(&mut self, now: Instant, monitor: &mut Monitor, listeners: &mut Listeners) {
        let (mut before, mut search) = (std::mem::take(&mut self.known), Search::new());
        for name in self.list() {
            let new = Fifo { needed_at: now, search_at: now, listener: None };
            let mut fifo = before.remove(&name).unwrap_or(new);
            let (end, command) = (self.open(name), self.command(name));
            if end.is_some() || command.is_some() {
                fifo.needed_at = now;
            }
            match end {
                Some((end, owner)) => {
                    if fifo.listener.is_none() && now >= fifo.search_at && !search.is_spent() {
                        fifo.search_at = now + SEARCH_SPACING;
                        let pid = search.find(&end, name.pid, owner).or(command);
                        let id = pid.and_then(|pid| monitor.hold(pid, owner).ok());
                        fifo.listener = id.map(|id| (id, listeners.add(id)));
                    }
                }
                None => fifo.listener.take().into_iter().for_each(|(id, _)| monitor.release(id)),
            }
            if now < fifo.needed_at + GRACE {
                self.known.insert(name, fifo);
            } else {
                self.remove(&name.to_string());
            }
        }
        let vanished = before.into_values().filter_map(|fifo| fifo.listener);
        vanished.for_each(|(id, _)| monitor.release(id));
    }

    /// Passes on the warnings that [`Listeners`] has given.
    pub fn warn(&mut self, monitor: &mut Monitor) {
        let mut warned = Vec::new();
        for (&name, fifo) in &mut self.known {
            let Some((id, warnings)) = &mut fifo.listener else { continue };
            match warnings.try_recv() {
                Ok(()) => warned.push(name),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    monitor.release(*id);
                    fifo.listener = None;
                }
            }
        }
        for (end, _) in warned.into_iter().filter_map(|name| self.open(name)) {
            // If the last warning is still unread, it serves for this one too.
            if rustix::io::ioctl_fionread(&end) == Ok(0) {
                let _ = rustix::io::write(&end, b"\n");
            }
        }
    }

    /// The names in the folder. Anything else there is removed.
    fn list(&self) -> Vec<Name> {
        let entries = fs::Dir::read_from(&self.folder).into_iter().flatten().map_while(Result::ok);
        let named = |entry: fs::DirEntry| {
            let text = entry.file_name();
            let may_be_fifo = matches!(entry.file_type(), FileType::Fifo | FileType::Unknown);
            let name = text.to_str().ok().and_then(Name::parse).filter(|_| may_be_fifo);
            if name.is_none() && ![c".", c".."].contains(&text) {
                self.remove(text);
            }
            name
        };
        entries.take(MOST_ENTRIES).filter_map(named).collect()
    }

    fn remove(&self, name: impl rustix::path::Arg + Copy) {
        if fs::unlinkat(&self.folder, name, AtFlags::empty()) == Err(Errno::ISDIR) {
            // One that a user has filled stays.
            let _ = fs::unlinkat(&self.folder, name, AtFlags::REMOVEDIR);
        }
    }

    /// The writing end of a FIFO that has a reader, and its maker unless that is root.
    fn open(&self, name: Name) -> Option<(OwnedFd, Option<u32>)> {
        let flags =
            OFlags::WRONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::NOCTTY | OFlags::CLOEXEC;
        let end = fs::openat(&self.folder, name.to_string(), flags, Mode::empty()).ok()?;
        let status = fs::fstat(&end).ok()?;
        let is_fifo = FileType::from_raw_mode(status.st_mode) == FileType::Fifo;
        (is_fifo && status.st_nlink == 1)
            .then_some((end, Some(status.st_uid).filter(|&uid| uid != 0)))
    }

    /// The PID of a FIFO's command, if it can be seen to run.
    fn command(&self, name: Name) -> Option<u32> {
        let is_listed = || Path::new(&format!("/proc/{}", name.pid)).exists();
        (name.namespace == self.namespace && is_listed()).then_some(name.pid)
    }
}

/// A FIFO that is still needed is left for the next agent.
impl Drop for Fifos {
    fn drop(&mut self) {
        let is_over = |&name: &Name| self.open(name).is_none() && self.command(name).is_none();
        self.list().into_iter().filter(is_over).for_each(|name| self.remove(&name.to_string()));
    }
}
