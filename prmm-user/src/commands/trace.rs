//! `prmm trace`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use prmm_budget::cgroup::Mounts;
use prmm_common::protocol::Request;
use rustix::event::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::flags::{Dir, Json};
use crate::model::event::{About, Event, Kind};
use crate::model::snapshot::is_within;
use crate::recording::Writer;
use crate::stream::{Message, Stream};
use crate::view::kill::LeadUp;
use crate::{process, view};

#[derive(Args, Debug)]
pub struct Flags {
    /// Only these processes, and the limits over them
    #[arg(long, env = "PRMM_PID", value_delimiter = ',')]
    pid: Vec<u32>,
    /// Only these cgroups, and those below
    #[arg(long, env = "PRMM_CGROUP", value_delimiter = ',')]
    cgroup: Vec<PathBuf>,
    /// Also keep the events, and a sample each second, in this new file
    #[arg(long, env = "PRMM_RECORD", value_name = "FILE")]
    record: Option<PathBuf>,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    dir: Dir,
}

struct Filter {
    /// Each process, and its cgroup when the trace began.
    pids: Vec<(u32, Option<String>)>,
    cgroups: Vec<String>,
}

impl Filter {
    fn new(flags: &Flags) -> Result<Self> {
        let mounts = Mounts::read()?;
        let with_cgroup = |&pid: &u32| {
            process::Process::open(pid)?;
            let placement = mounts.locate(&process::read(pid, "cgroup").unwrap_or_default());
            Ok((pid, placement.name().map(|name| name.to_string_lossy().into_owned())))
        };
        let cgroups = flags
            .cgroup
            .iter()
            .map(|path| mounts.name_of(path).to_string_lossy().into_owned())
            .collect();
        Ok(Self { pids: flags.pid.iter().map(with_cgroup).collect::<Result<_>>()?, cgroups })
    }

    fn has(&self, pid: Option<u32>, cgroup: Option<&str>) -> bool {
        let is_inside =
            |ancestor: &String| cgroup.is_some_and(|cgroup| is_within(cgroup, ancestor));
        (self.pids.is_empty() && self.cgroups.is_empty())
            || self.pids.iter().any(|&(own, _)| Some(own) == pid)
            || self.cgroups.iter().any(is_inside)
    }

    fn shows(&self, event: &Event) -> bool {
        let About { pid, cgroup, .. } = &event.about;
        let is_over = |own: &String| {
            pid.is_none() && cgroup.as_ref().is_some_and(|cgroup| is_within(own, cgroup))
        };
        let mut own =
            self.pids.iter().filter_map(|(_, cgroup)| cgroup.as_ref()).chain(&self.cgroups);
        matches!(event.kind, Kind::Lost { .. })
            || self.has(*pid, cgroup.as_deref())
            || own.any(is_over)
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let filter = Filter::new(flags)?;
    let mut stream = Stream::open(
        &flags.dir.dir,
        if flags.record.is_some() || !flags.json.json { Request::Follow } else { Request::Events },
    )?;
    let mut writer = flags.record.as_deref().map(Writer::create).transpose()?;
    end_when_told()?;
    let mut lead_up = LeadUp::default();
    loop {
        let written = match stream.read()? {
            Message::Event(event) => {
                let kill = lead_up.add_event(&event);
                if !filter.shows(&event) {
                    continue;
                }
                let lines = if flags.json.json {
                    serde_json::to_string(&event)?
                } else {
                    let sentences = kill.into_iter().flat_map(|kill| kill.sentences);
                    sentences
                        .fold(view::event::line(&event), |lines, next| lines + "\n    " + &next)
                };
                let written = writer.as_mut().map(|writer| writer.event(event));
                super::print(&(lines + "\n"))?;
                written
            }
            Message::Snapshot(mut snapshot) => {
                lead_up.add_frame(&snapshot);
                snapshot
                    .processes
                    .retain(|process| filter.has(Some(process.pid), process.cgroup.as_deref()));
                snapshot.limits.retain(|limit| {
                    limit.cgroup.is_none()
                        || snapshot
                            .processes
                            .iter()
                            .any(|process| limit.covers(process.cgroup.as_deref()))
                });
                snapshot.services.retain(|service| {
                    filter.has(service.pid, service.cgroup.as_deref())
                        || snapshot.processes.iter().any(|process| service.has(process.pid))
                });
                writer.as_mut().map(|writer| writer.snapshot(*snapshot))
            }
        };
        written
            .transpose()
            .context("cannot write the recording; what it holds so far can be read")?;
    }
}

/// A signal, or a reader that goes while there is nothing to write, is the normal end of a trace.
/// Nothing is buffered, so there is nothing to finish.
fn end_when_told() -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    std::thread::spawn(move || signals.forever().next().map(|_| std::process::exit(0)));
    std::thread::spawn(|| {
        while poll(&mut [PollFd::new(&std::io::stdout(), PollFlags::empty())], None).is_err() {}
        std::process::exit(0)
    });
    Ok(())
}
