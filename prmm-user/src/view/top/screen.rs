//! Draws `top`. Everything that colour says is also said in words, for `NO_COLOR`.

use std::cmp::Reverse;

use ratatui::Frame;
use ratatui::layout::{Constraint, Flex, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Clear, Paragraph, Row as TableRow, Table, TableState};

use super::detail;
use super::state::{Row, Sort, State};
use crate::model::balance::Balance;
use crate::model::service::Service;
use crate::model::snapshot::{Limit, Pressure, Process, Role};
use crate::view::balance;
use crate::view::table::{budget_taken, troubles};
use crate::view::text::{self, nanoseconds, percent, printable, short_size, signed_size, size};

const GAUGE_COLUMNS: usize = 12;
/// Each figure's heading and width, and the sort that it stands for.
const COLUMNS: [(&str, u16, Option<Sort>); 9] = [
    ("PID", 7, Some(Sort::Pid)),
    ("RSS", 5, Some(Sort::Rss)),
    ("WSS", 5, Some(Sort::Wss)),
    ("BUDGET", 7, Some(Sort::Budget)),
    ("HEAP", 5, Some(Sort::Heap)),
    ("FAULT/S", 8, Some(Sort::Faults)),
    ("COST", 6, None),
    ("STALL", 6, Some(Sort::Stall)),
    ("PRESS.", 7, None),
];
const HELP: &str = "\
 ↑ ↓ PgUp PgDn   select a process
 s               start or stop sampling it
 < >  r          choose the sort column; reverse
 /  Esc          filter by name, cgroup or PID; clear
 g               group by service, or else by cgroup
 Space ← → + -   in a replay: pause, seek, speed
 q               quit

 needs    a service at its peak, whatever its limit
 save     its limit now, less the one that is advised
 WSS      the least memory that it runs well in
 BUDGET   what it may have; HEAP follows it
 FAULT/S  major faults a second, and the COST of one
 STALL    its share of time in memory reclaim
 -        unknown";

pub fn colour(pressure: Pressure) -> Style {
    [Style::new(), Style::new().yellow(), Style::new().red().bold()][pressure as usize]
}

pub fn draw(frame: &mut Frame, state: &State, table: &mut TableState) {
    let area = frame.area();
    let rows = state.rows();
    let selection = state.selection(&rows);
    let limit_lines = state.snapshot.limits.len().min(usize::from(area.height / 8).max(1)) as u16;
    let shown_services = service_lines_for(state, &rows, area.width);
    let service_lines = shown_services.len().min(usize::from(area.height / 8)) as u16;
    let detail_lines = if area.height < 18 { 0 } else { (area.height / 3).clamp(8, 14) };
    let saved = Balance::of(&state.snapshot).filter(|_| detail_lines > 0);
    let [title, savings, limits, services, processes, details, news, keys] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(saved.is_some().into()),
        Constraint::Length(limit_lines),
        Constraint::Length(service_lines),
        Constraint::Fill(1),
        Constraint::Length(detail_lines),
        Constraint::Length(1),
        Constraint::Length(1),
    ])
    .areas(area);

    frame.render_widget(title_line(state), title);
    frame.render_widget(saved.as_ref().map(balance::line).unwrap_or_default(), savings);
    frame.render_widget(Paragraph::new(limit_lines_for(state, area.width)), limits);
    frame.render_widget(Paragraph::new(shown_services), services);
    table.select(selection.map(|(index, _)| index));
    frame.render_stateful_widget(process_table(state, &rows, area.width), processes, table);
    if let Some((_, process)) = selection {
        detail::draw(frame, details, process, state.history.get(&process.pid));
    }
    let trouble =
        troubles(&state.snapshot.health).into_iter().next().filter(|_| state.news.is_empty());
    frame
        .render_widget(Line::from(printable(&trouble.unwrap_or_else(|| state.news.clone()))), news);
    frame.render_widget(key_line(state), keys);
    if state.shows_help {
        draw_help(frame, area);
    }
    if std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty()) {
        frame
            .buffer_mut()
            .content
            .iter_mut()
            .for_each(|cell| (cell.fg, cell.bg) = (Color::Reset, Color::Reset));
    }
}

fn title_line(state: &State) -> Line<'static> {
    let (snapshot, machine) = (&state.snapshot, &state.snapshot.machine);
    let totals = format!(
        " {} {}  faults {:.0}/s  stall {}  OOM kills {}",
        text::clock(snapshot.time_ms),
        state.source,
        machine.major_faults_per_second,
        percent(machine.reclaim_stall_share),
        machine.oom_kills
    );
    Line::from(vec!["prmm".bold(), totals.into()])
}

/// The machine, and then the cgroups that are shortest of memory.
fn limit_lines_for(state: &State, width: u16) -> Vec<Line<'static>> {
    let fullness = |limit: &Limit| {
        (1.0 - limit.headroom_bytes as f64 / limit.limit_bytes.max(1) as f64).clamp(0.0, 1.0)
    };
    let mut limits: Vec<&Limit> = state.snapshot.limits.iter().collect();
    limits.sort_by_key(|limit| {
        (limit.cgroup.is_some(), Reverse((limit.pressure, (fullness(limit) * 100.0) as u32)))
    });
    let line = |limit: &Limit| {
        let full = (fullness(limit) * GAUGE_COLUMNS as f64).round() as usize;
        let figures = format!(
            " {:>8} free of {:>8} ",
            signed_size(limit.headroom_bytes),
            size(limit.limit_bytes)
        );
        let room = usize::from(width).saturating_sub(GAUGE_COLUMNS + figures.len() + 8);
        Line::from(vec![
            Span::styled(
                "█".repeat(full) + &"░".repeat(GAUGE_COLUMNS - full),
                Style::new().cyan().patch(colour(limit.pressure)),
            ),
            figures.into(),
            Span::styled(format!("{:<8}", limit.pressure.name()), colour(limit.pressure)),
            text::tail(&printable(limit.name()), room).into(),
        ])
    };
    limits.into_iter().map(line).collect()
}

/// The largest first. A filter leaves those that have a process among the `rows`.
fn service_lines_for(state: &State, rows: &[Row], width: u16) -> Vec<Line<'static>> {
    let is_shown = |service: &&Service| {
        let is_own = |row: &Row| matches!(row, Row::Process(process) if service.has(process.pid));
        state.filter.is_empty() || rows.iter().any(is_own)
    };
    let mut services: Vec<&Service> = state.snapshot.services.iter().filter(is_shown).collect();
    services.sort_by_key(|service| Reverse((service.wss_bytes, service.held_bytes)));
    let line = |service: &Service| {
        let figures = format!(
            "live {:>4}, needs {:>4}, holds {:>4}, could save {:>4}  ",
            short_size(service.live_bytes()),
            short_size(service.advice.as_ref().map(|advice| advice.need_bytes)),
            short_size(service.held_bytes),
            short_size(service.spare_bytes())
        );
        let room = usize::from(width).saturating_sub(figures.len());
        Line::from(figures + &text::tail(&printable(&service.name), room))
    };
    services.into_iter().map(line).collect()
}

fn process_table<'a>(state: &State, rows: &[Row], width: u16) -> Table<'a> {
    let name_room = usize::from(width)
        .saturating_sub(COLUMNS.iter().map(|&(_, width, _)| usize::from(width) + 1).sum());
    let heading = |(name, _, sort): (&str, u16, Option<Sort>)| {
        format!("{}{name}", if sort == Some(state.sort) { "▾" } else { "" })
    };
    let cells = |figures: [String; 9], name: String| {
        TableRow::new(
            figures
                .map(|figure| Line::from(figure).right_aligned())
                .into_iter()
                .chain([Line::from(name)]),
        )
    };
    let row = |row: &Row| match row {
        Row::Process(process) => {
            let name =
                format!("{}{}", if state.is_grouped { " " } else { "" }, printable(&process.comm));
            cells(figures(process.pid.to_string(), &[process]), name)
                .style(colour(process.pressure))
        }
        Row::Group(name, members) => {
            let mut figures = figures(String::new(), members);
            // Sums would count shared pages many times, and files not at all.
            let service = state.snapshot.services.iter().find(|service| service.name == *name);
            figures[1] = short_size(service.map(|service| service.held_bytes));
            figures[2] = short_size(service.and_then(|service| service.wss_bytes));
            cells(figures, text::tail(&printable(name), name_room)).bold()
        }
    };
    let widths = COLUMNS
        .map(|(_, width, _)| Constraint::Length(width))
        .into_iter()
        .chain([Constraint::Fill(1)]);
    let header =
        cells(COLUMNS.map(heading), heading(("NAME", 0, Some(Sort::Name)))).bold().underlined();
    Table::new(rows.iter().map(row), widths)
        .header(header)
        .row_highlight_style(Style::new().reversed())
}

/// The figures of one process, or the sums for a group. A sum with an unknown part is unknown.
fn figures(pid: String, members: &[&Process]) -> [String; 9] {
    let sum = |figure: fn(&Process) -> Option<u64>| {
        short_size(
            members
                .iter()
                .try_fold(0u64, |sum, process| Some(sum.saturating_add(figure(process)?))),
        )
    };
    let total =
        |figure: fn(&Process) -> f64| members.iter().map(|process| figure(process)).sum::<f64>();
    let faulting = members
        .iter()
        .filter(|process| process.major_faults_per_second > 0.0 || process.role != Role::Counted);
    let pressure = members
        .iter()
        .map(|process| process.pressure)
        .max()
        .filter(|&pressure| pressure != Pressure::None);
    [
        pid,
        sum(|process| Some(process.rss_bytes)),
        sum(|process| process.wss_bytes),
        sum(budget_taken),
        sum(|process| process.heap.as_ref()?.size_bytes),
        format!("{:.0}", total(|process| process.major_faults_per_second)),
        nanoseconds(faulting.filter_map(|process| process.major_fault_cost_ns).max()),
        percent(total(|process| process.reclaim_stall_share)),
        pressure.map_or("", Pressure::name).into(),
    ]
}

fn key_line(state: &State) -> Line<'static> {
    let filter = printable(&state.filter);
    match (state.is_typing, filter.is_empty()) {
        (true, _) => Line::from(format!("filter: {filter}▏ Enter keeps it, Esc clears it")),
        (_, false) => Line::from(format!("filter: {filter}  Esc clears it  ? help  q quit")),
        _ => Line::from("s sample  < > sort  / filter  g group  ? help  q quit").dim(),
    }
}

fn draw_help(frame: &mut Frame, area: Rect) {
    let [area] = Layout::horizontal([Constraint::Length(58)]).flex(Flex::Center).areas(area);
    let [area] = Layout::vertical([Constraint::Length(HELP.lines().count() as u16 + 2)])
        .flex(Flex::Center)
        .areas(area);
    frame.render_widget(Clear, area);
    frame.render_widget(
        Paragraph::new(format!(" {HELP}")).block(Block::bordered().title(" Keys and columns ")),
        area,
    );
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::model::snapshot::{CurvePoint, Snapshot};

    #[test]
    fn it_draws_at_every_size_whatever_the_figures() {
        let curve = Some(vec![
            CurvePoint { bytes: u64::MAX, slowdown: 1e300 },
            CurvePoint { bytes: 0, slowdown: -1.0 },
        ]);
        let process = Process {
            rss_bytes: u64::MAX,
            wss_bytes: Some(0),
            curve,
            role: Role::Sampled,
            ..Process::default()
        };
        let mut state = State::default();
        (state.is_grouped, state.shows_help) = (true, true);
        let limits = vec![Limit { headroom_bytes: i64::MIN, ..Limit::default() }];
        state.take_snapshot(Snapshot {
            time_ms: u64::MAX,
            processes: vec![process.clone(), process],
            limits,
            ..Snapshot::default()
        });
        for (width, height) in (0..130)
            .step_by(9)
            .flat_map(|width| (0..40).step_by(3).map(move |height| (width, height)))
        {
            let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
            let drawn = terminal.draw(|frame| draw(frame, &state, &mut TableState::new())).unwrap();
            let text: String = drawn.buffer.content.iter().map(|cell| cell.symbol()).collect();
            assert!(width < 60 || height < 3 || text.contains("Keys and columns"));
        }
    }
}
