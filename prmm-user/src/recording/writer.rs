//! Writes a recording.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use serde::Serialize;

use super::{Figures, Frame, Header, Line, VERSION, has_same_curve, services};
use crate::model::event::Event;
use crate::model::snapshot::{Process, Role, Saving, Snapshot};

/// Of the processes that are only counted, this many are kept: those that stall, then the largest.
const MOST_COUNTED: usize = 64;
const LEAST_COUNTED_BYTES: u64 = 8 * MIB;
/// Curves and health are written this often. A curve is also written when its WSS moves by a tenth.
const REFRESH_MS: u64 = 60_000;

/// A process as a reader will have it, and the WSS and time at which it was last written whole.
struct Written {
    process: Process,
    wss_bytes: Option<u64>,
    at_ms: u64,
}

pub struct Writer<W> {
    out: W,
    written: HashMap<u32, Written>,
    services: services::Written,
    health_at_ms: Option<u64>,
}

impl Writer<File> {
    /// Never overwrites: the file must be new or empty.
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::options().append(true).create(true).mode(0o600).open(path);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        ensure!(
            file.metadata()?.len() == 0,
            "{} already exists; remove it, or record to another file",
            path.display()
        );
        Self::new(file).with_context(|| format!("cannot write {}", path.display()))
    }
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut writer =
            Self { out, written: HashMap::new(), services: Default::default(), health_at_ms: None };
        writer.write(&Header { prmm_recording: VERSION })?;
        Ok(writer)
    }

    fn write(&mut self, line: &impl Serialize) -> io::Result<()> {
        let mut bytes = serde_json::to_vec(line)?;
        bytes.push(b'\n');
        self.out.write_all(&bytes)
    }

    pub fn event(&mut self, event: Event) -> io::Result<()> {
        self.write(&Line { event: Some(event), frame: None })
    }

    pub fn snapshot(&mut self, snapshot: Snapshot) -> io::Result<()> {
        let Snapshot { time_ms, processes, limits, machine, health, services } = snapshot;
        let is_due = |at_ms: u64| time_ms.abs_diff(at_ms) >= REFRESH_MS;
        let cpu_ns = Some([health.agent_cpu_ns, health.probe_cpu_ns]);
        let health = self.health_at_ms.is_none_or(is_due).then_some(health);
        self.health_at_ms = if health.is_some() { Some(time_ms) } else { self.health_at_ms };
        let mut frame = Frame { time_ms, limits, machine, health, cpu_ns, ..Frame::default() };
        self.services.add(&mut frame, services, is_due);
        let mut before = std::mem::take(&mut self.written);
        for process in worth_keeping(processes) {
            let written = match before
                .remove(&process.pid)
                .filter(|old| !is_due(old.at_ms) && is_alike(old, &process))
            {
                Some(mut old) => {
                    let figures = Figures::of(&process);
                    if has_moved(&old.process, &process) {
                        frame.figures.push(figures);
                        figures.put_in(&mut old.process);
                    }
                    if let Some(new) =
                        process.saving.filter(|_| process.saving != old.process.saving)
                    {
                        let Saving { given_back_bytes, paged_out_bytes, faults, fault_ns } = new;
                        frame.savings.push((
                            process.pid,
                            [given_back_bytes, paged_out_bytes, faults, fault_ns],
                        ));
                        old.process.saving = Some(new);
                    }
                    old
                }
                None => {
                    frame.processes.push(process.clone());
                    Written { wss_bytes: process.wss_bytes, process, at_ms: time_ms }
                }
            };
            self.written.insert(written.process.pid, written);
        }
        frame.gone = before.into_keys().collect();
        frame.gone.sort_unstable();
        self.write(&Line { event: None, frame: Some(frame) })
    }
}

fn worth_keeping(processes: Vec<Process>) -> Vec<Process> {
    let (mut counted, mut kept): (Vec<_>, Vec<_>) =
        processes.into_iter().partition(|process| process.role == Role::Counted);
    let stalls = |process: &Process| {
        process.major_faults_per_second >= 1.0 || process.reclaim_stall_share > 0.0
    };
    counted.retain(|process| {
        stalls(process) || process.rss_bytes + process.swap_bytes >= LEAST_COUNTED_BYTES
    });
    counted
        .sort_by_key(|process| Reverse((stalls(process), process.rss_bytes + process.swap_bytes)));
    kept.extend(counted.into_iter().take(MOST_COUNTED));
    kept
}

/// Whether new figures are enough to turn the one into the other.
fn is_alike(old: &Written, new: &Process) -> bool {
    let mut patched = Process {
        curve: new.curve.clone(),
        unobserved_share: new.unobserved_share,
        saving: new.saving.or(old.process.saving),
        ..old.process.clone()
    };
    Figures::of(new).put_in(&mut patched);
    has_same_curve(old.wss_bytes, new.wss_bytes) && patched == *new
}

/// Available memory moves a little every second, for everyone. That alone is not worth a row.
fn has_moved(old: &Process, new: &Process) -> bool {
    let is_near = old
        .available_bytes
        .zip(new.available_bytes)
        .is_some_and(|(old, new)| old.abs_diff(new) <= old / 100);
    let available_bytes = if is_near { old.available_bytes } else { new.available_bytes };
    Figures::of(old) != Figures::of(&Process { available_bytes, curve: None, ..new.clone() })
}
