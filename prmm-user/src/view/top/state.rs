//! What `top` shows, and how keys change it. It touches no terminal.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, VecDeque};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use crate::model::event::{Event, Kind};
use crate::model::snapshot::{Process, Snapshot};
use crate::view::table::budget_taken;

/// Snapshots of history for each process: two minutes.
pub const HISTORY: usize = 120;
const PAGE: isize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sort {
    #[default]
    Rss,
    Wss,
    Budget,
    Heap,
    Faults,
    Stall,
    Name,
    Pid,
}

impl Sort {
    const ALL: [Self; 8] = [
        Self::Rss,
        Self::Wss,
        Self::Budget,
        Self::Heap,
        Self::Faults,
        Self::Stall,
        Self::Name,
        Self::Pid,
    ];

    /// Figures go largest first and unknown last; names and PIDs go up.
    fn key(self, process: &Process) -> (Reverse<Option<u64>>, &str, u32) {
        let figure = match self {
            Self::Rss => Some(process.rss_bytes),
            Self::Wss => process.wss_bytes,
            Self::Budget => budget_taken(process),
            Self::Heap => process.heap.as_ref().and_then(|heap| heap.size_bytes),
            Self::Faults => Some((process.major_faults_per_second * 10.0) as u64),
            Self::Stall => Some((process.reclaim_stall_share * 1e4) as u64),
            Self::Name | Self::Pid => None,
        };
        (Reverse(figure), if self == Self::Name { &process.comm } else { "" }, process.pid)
    }
}

/// RSS, WSS and budget at one time.
pub type Past = [Option<u64>; 3];

pub enum Row<'a> {
    /// A service or a cgroup, by its name.
    Group(&'a str, Vec<&'a Process>),
    Process(&'a Process),
}

/// What a key asks of the source of the figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Quit,
    ToggleSampling(u32),
    TogglePause,
    Seek { seconds: i64 },
    Faster(bool),
}

#[derive(Default)]
pub struct State {
    pub snapshot: Snapshot,
    pub history: HashMap<u32, VecDeque<Past>>,
    pub sort: Sort,
    pub is_reversed: bool,
    pub is_grouped: bool,
    pub filter: String,
    pub is_typing: bool,
    pub shows_help: bool,
    selected: Option<u32>,
    /// The last event worth a look, or the answer to the last key.
    pub news: String,
    /// "live", or the state of a replay.
    pub source: String,
}

impl State {
    pub fn take_snapshot(&mut self, snapshot: Snapshot) {
        let mut earlier = std::mem::take(&mut self.history);
        for process in &snapshot.processes {
            let mut past = earlier.remove(&process.pid).unwrap_or_default();
            past.drain(..past.len().saturating_sub(HISTORY - 1));
            past.push_back([Some(process.rss_bytes), process.wss_bytes, budget_taken(process)]);
            self.history.insert(process.pid, past);
        }
        self.snapshot = snapshot;
    }

    /// Faults and stalls have columns of their own, and would crowd out the rest.
    pub fn take_event(&mut self, event: &Event) {
        if !matches!(
            event.kind,
            Kind::MajorFaults { .. } | Kind::ReclaimStall { .. } | Kind::Kswapd { .. }
        ) {
            self.news = crate::view::event::line(event);
        }
    }

    pub fn rows(&self) -> Vec<Row<'_>> {
        let filter = self.filter.to_lowercase();
        let matches = |process: &&Process| {
            let texts = [process.comm.as_str(), process.cgroup.as_deref().unwrap_or_default()];
            filter.is_empty()
                || process.pid.to_string() == filter
                || texts.iter().any(|text| text.to_lowercase().contains(&filter))
        };
        let mut processes: Vec<&Process> = self.snapshot.processes.iter().filter(matches).collect();
        processes.sort_by_key(|process| self.sort.key(process));
        if self.is_reversed {
            processes.reverse();
        }
        if !self.is_grouped {
            return processes.into_iter().map(Row::Process).collect();
        }
        // A group comes where its first process would.
        let mut groups: BTreeMap<&str, (usize, Vec<&Process>)> = BTreeMap::new();
        for (rank, process) in processes.into_iter().enumerate() {
            let service = self.snapshot.services.iter().find(|service| service.has(process.pid));
            groups
                .entry(
                    service
                        .map_or(process.cgroup.as_deref().unwrap_or("/"), |service| &service.name),
                )
                .or_insert((rank, Vec::new()))
                .1
                .push(process);
        }
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort_by_key(|(_, (rank, _))| *rank);
        let rows = groups.into_iter().flat_map(|(name, (_, members))| {
            std::iter::once(Row::Group(name, members.clone()))
                .chain(members.into_iter().map(Row::Process))
        });
        rows.collect()
    }

    /// The selected row's index and process. The selection follows a process, not a place.
    pub fn selection<'a>(&self, rows: &[Row<'a>]) -> Option<(usize, &'a Process)> {
        let mut processes = rows.iter().enumerate().filter_map(|(index, row)| {
            if let Row::Process(process) = row { Some((index, *process)) } else { None }
        });
        processes
            .clone()
            .find(|(_, process)| Some(process.pid) == self.selected)
            .or_else(|| processes.next())
    }

    fn select(&mut self, step: isize) {
        let rows = self.rows();
        let pids: Vec<u32> = rows
            .iter()
            .filter_map(
                |row| if let Row::Process(process) = row { Some(process.pid) } else { None },
            )
            .collect();
        let at = pids.iter().position(|&pid| Some(pid) == self.selected).unwrap_or(0);
        self.selected = pids.get(at.saturating_add_signed(step)).or(pids.last()).copied();
    }

    pub fn press(&mut self, key: KeyEvent) -> Option<Action> {
        let sort_by = |sort: Sort, step: usize| Sort::ALL[(sort as usize + step) % Sort::ALL.len()];
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return Some(Action::Quit);
            }
            KeyCode::Char('q') if !self.is_typing => return Some(Action::Quit),
            _ if self.shows_help => self.shows_help = false,
            KeyCode::Esc => (self.is_typing, self.filter) = (false, String::new()),
            KeyCode::Enter if self.is_typing => self.is_typing = false,
            KeyCode::Backspace if self.is_typing => drop(self.filter.pop()),
            KeyCode::Char(typed) if self.is_typing => self.filter.push(typed),
            KeyCode::Char('/') => self.is_typing = true,
            KeyCode::Char('?' | 'h') | KeyCode::F(1) => self.shows_help = true,
            KeyCode::Char('g') => self.is_grouped ^= true,
            KeyCode::Char('r') => self.is_reversed ^= true,
            KeyCode::Char('>' | '.') => self.sort = sort_by(self.sort, 1),
            KeyCode::Char('<' | ',') => self.sort = sort_by(self.sort, Sort::ALL.len() - 1),
            KeyCode::Down | KeyCode::Char('j') => self.select(1),
            KeyCode::Up | KeyCode::Char('k') => self.select(-1),
            KeyCode::PageDown => self.select(PAGE),
            KeyCode::PageUp => self.select(-PAGE),
            KeyCode::End => self.select(isize::MAX),
            KeyCode::Home => self.select(isize::MIN),
            KeyCode::Char('s') | KeyCode::Enter => {
                self.selected = self.selection(&self.rows()).map(|(_, process)| process.pid);
                return self.selected.map(Action::ToggleSampling);
            }
            KeyCode::Char(' ') => return Some(Action::TogglePause),
            KeyCode::Left => return Some(Action::Seek { seconds: -10 }),
            KeyCode::Right => return Some(Action::Seek { seconds: 10 }),
            KeyCode::Char(sign @ ('+' | '=' | '-')) => return Some(Action::Faster(sign != '-')),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_filter_group_and_keep_the_selection() {
        let process = |pid, comm: &str, cgroup: &str, rss_bytes, wss_bytes| Process {
            pid,
            comm: comm.into(),
            cgroup: Some(cgroup.into()),
            rss_bytes,
            wss_bytes,
            ..Process::default()
        };
        let mut state = State::default();
        let processes = vec![
            process(1, "Java", "/a", 10, Some(9)),
            process(2, "go", "/b", 20, Some(5)),
            process(3, "node", "/a", 30, None),
        ];
        state.take_snapshot(Snapshot { processes, ..Snapshot::default() });
        let mut after = |keys: &str| {
            let action =
                keys.chars().map(|key| state.press(KeyCode::Char(key).into())).last().flatten();
            let name = |row: &Row| match row {
                Row::Group(name, _) => name.to_string(),
                Row::Process(process) => process.pid.to_string(),
            };
            (state.rows().iter().map(name).collect::<Vec<_>>().join(" "), action)
        };
        assert_eq!(after("jj").0, "3 2 1");
        assert_eq!(after(">s"), ("1 2 3".into(), Some(Action::ToggleSampling(1))));
        assert_eq!(after("g").0, "/a 1 3 /b 2");
        assert_eq!(after("/jav").0, "/a 1");
        assert_eq!(after("q"), (String::new(), None));
    }
}
