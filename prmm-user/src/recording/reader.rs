//! Reads a recording, in memory that does not grow with its length.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Frame, Header, Input, Line, VERSION, compression, services};
use crate::model::event::Event;
use crate::model::snapshot::{Saving, Snapshot};

/// The most processes that an agent samples make a frame of a third of this.
const LONGEST_LINE: u64 = 48 << 20;

/// What a line held.
pub enum Entry {
    Event(Event),
    /// [`Reader::snapshot`] has moved on.
    Frame,
}

pub struct Reader<R> {
    input: R,
    line: Vec<u8>,
    /// As of the last frame.
    pub snapshot: Snapshot,
    lines: u64,
    is_cut: bool,
    /// Why no more could be read, as from a compressed file that is cut or damaged.
    failure: Option<String>,
    damaged_lines: u64,
    first_damaged: Option<u64>,
}

impl Reader<BufReader<File>> {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Self::new(BufReader::with_capacity(1 << 18, file))
            .with_context(|| format!("cannot read {}", path.display()))
    }
}

impl Reader<Input> {
    /// Opens one that may be compressed.
    pub(crate) fn open_any(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        (|| Self::new(compression::unpacked(file)?))()
            .with_context(|| format!("cannot read {}", path.display()))
    }
}

impl<R: BufRead> Reader<R> {
    pub fn new(mut input: R) -> Result<Self> {
        let mut line = Vec::new();
        (&mut input).take(1024).read_until(b'\n', &mut line)?;
        let header = match line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line) {
            [] => bail!("it is empty"),
            [0x1f, 0x8b, ..]
            | [0x28, 0xb5, 0x2f, 0xfd, ..]
            | [b'P', b'K', 3, 4, ..]
            | [b'B', b'Z', b'h', ..] => {
                bail!("it is compressed; unpack it first")
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
                bail!("it has been saved as UTF-16; save it as UTF-8")
            }
            text => serde_json::from_slice::<Header>(text).ok(),
        };
        let version = header
            .context("it is not a recording; `prmm trace --record FILE` makes one")?
            .prmm_recording;
        ensure!(
            version == VERSION,
            "it has format version {version}, and this prmm reads version {VERSION}; upgrade prmm"
        );
        Ok(Self {
            input,
            line,
            snapshot: Snapshot::default(),
            failure: None,
            lines: 1,
            is_cut: false,
            damaged_lines: 0,
            first_damaged: None,
        })
    }

    /// The next entry; `None` at the end or at a cut. Lines that are damaged are passed and counted.
    pub fn read(&mut self) -> Result<Option<Entry>> {
        loop {
            self.line.clear();
            if self.failure.is_some() {
                return Ok(None);
            }
            match (&mut self.input).take(LONGEST_LINE).read_until(b'\n', &mut self.line) {
                Ok(0) => return Ok(None),
                Ok(_) => {}
                Err(error) if error.raw_os_error().is_some() => return Err(error.into()),
                Err(error) => {
                    self.failure = Some(error.to_string());
                    continue;
                }
            }
            self.lines += 1;
            match serde_json::from_slice(&self.line) {
                Ok(Line { event: Some(event), .. }) => return Ok(Some(Entry::Event(event))),
                Ok(Line { frame: Some(frame), .. }) => {
                    self.apply(frame);
                    return Ok(Some(Entry::Frame));
                }
                Ok(_) => {}
                Err(_) if self.line.trim_ascii().is_empty() => {}
                Err(_) if !self.line.ends_with(b"\n") && self.input.fill_buf()?.is_empty() => {
                    self.is_cut = true
                }
                Err(_) => {
                    self.damaged_lines += 1;
                    self.first_damaged.get_or_insert(self.lines);
                }
            }
        }
    }

    fn apply(&mut self, mut frame: Frame) {
        let processes = &mut self.snapshot.processes;
        frame.gone.sort_unstable();
        processes.retain(|process| frame.gone.binary_search(&process.pid).is_err());
        for process in frame.processes {
            match processes.binary_search_by_key(&process.pid, |known| known.pid) {
                Ok(at) => processes[at] = process,
                Err(at) => processes.insert(at, process),
            }
        }
        for (pid, [given_back_bytes, paged_out_bytes, faults, fault_ns]) in frame.savings.drain(..)
        {
            if let Ok(at) = processes.binary_search_by_key(&pid, |known| known.pid) {
                processes[at].saving =
                    Some(Saving { given_back_bytes, paged_out_bytes, faults, fault_ns });
            }
        }
        for figures in frame.figures {
            if let Ok(at) = processes.binary_search_by_key(&figures.0, |known| known.pid) {
                figures.put_in(&mut processes[at]);
            }
        }
        (self.snapshot.time_ms, self.snapshot.limits, self.snapshot.machine) =
            (frame.time_ms, frame.limits, frame.machine);
        self.snapshot.services = services::after(
            std::mem::take(&mut self.snapshot.services),
            frame.services,
            frame.service_figures,
            frame.service_needs,
        );
        if let Some(health) = frame.health {
            self.snapshot.health = health;
        }
        if let Some(times) = frame.cpu_ns {
            [self.snapshot.health.agent_cpu_ns, self.snapshot.health.probe_cpu_ns] = times;
        }
    }

    /// What was wrong with the lines read so far.
    pub fn flaws(&self) -> Vec<String> {
        let cut = self.is_cut.then(|| {
            format!("The recording is cut short in line {}, and was read up to there.", self.lines)
        });
        let damage = self.first_damaged.map(|first| {
            format!(
                "{} damaged lines were passed over, the first being line {first}.",
                self.damaged_lines
            )
        });
        let failure = self.failure.as_ref().map(|cause| {
            format!("The compressed file is cut short or damaged after line {} ({cause}), and was read up to there.", self.lines)
        });
        cut.into_iter().chain(failure).chain(damage).collect()
    }
}
