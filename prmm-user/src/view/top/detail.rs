//! The selected process: its slowdown curve and its history.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Block, Borders, Chart, Dataset, GraphType, Paragraph, Wrap};

use super::state::Past;
use crate::model::snapshot::{Process, Role};
use crate::view::table::notes;
use crate::view::text::{self, printable, short_size, size};
use crate::view::working_set::{bar_length, chosen};

/// Each line of the history, with marks that differ without colour.
const LINES: [(&str, Marker, Style); 3] = [
    ("⠤ RSS ", Marker::Braille, Style::new().cyan()),
    ("• WSS ", Marker::Dot, Style::new().green()),
    ("▀ budget ", Marker::HalfBlock, Style::new().dark_gray()),
];

pub fn draw(frame: &mut Frame, area: Rect, process: &Process, history: Option<&VecDeque<Past>>) {
    let block = Block::new().borders(Borders::TOP).title(printable(&title(process)).bold());
    let [left, right] = Layout::horizontal([Constraint::Percentage(45), Constraint::Fill(1)])
        .spacing(1)
        .areas(block.inner(area));
    frame.render_widget(block, area);
    frame.render_widget(Paragraph::new(curve(process, left)).wrap(Wrap { trim: false }), left);
    history.inspect(|history| draw_history(frame, right, history));
}

fn title(process: &Process) -> String {
    let heap = process.heap.as_ref();
    let runtime = heap.map(|heap| format!(", {}, live {}", heap.runtime, size(heap.live_bytes)));
    let holds = heap.and_then(|heap| {
        Some(format!(", {}", text::holds(heap.holds.filter(|&count| count > 0)?, heap.held_ns)))
    });
    format!(
        " {} ({}){}, available {}{} ",
        process.comm,
        process.pid,
        runtime.unwrap_or_default(),
        size(process.available_bytes),
        holds.unwrap_or_default()
    )
}

fn curve(process: &Process, area: Rect) -> Vec<Line<'static>> {
    let Some((curve, wss_bytes)) = process.curve.as_ref().zip(process.wss_bytes) else {
        let hint = (process.role == Role::Counted)
            .then(|| "Not sampled. Press s to measure its working set.".to_owned());
        return hint
            .into_iter()
            .chain(notes(process))
            .map(|note| Line::from(printable(&note)))
            .collect();
    };
    let worst = curve.iter().map(|point| point.slowdown).fold(0.0, f64::max);
    let room = f64::from(area.width.saturating_sub(15));
    let rows = chosen(curve, wss_bytes, usize::from(area.height.saturating_sub(1)))
        .into_iter()
        .map(|point| {
            let bar =
                Span::raw("█".repeat((bar_length(point.slowdown, worst) * room) as usize)).red();
            let mark = if point.bytes == wss_bytes { "← WSS".green() } else { bar };
            Line::from(vec![
                format!("{:>6} {:>6} ", short_size(point.bytes), text::slowdown(point.slowdown))
                    .into(),
                mark,
            ])
        });
    std::iter::once(Line::from("  with slowdown").dim()).chain(rows).collect()
}

fn draw_history(frame: &mut Frame, area: Rect, history: &VecDeque<Past>) {
    let most =
        history.iter().flat_map(|&[rss, wss, _]| [rss, wss]).flatten().max().unwrap_or(0).max(1);
    // A budget far above what the process holds would flatten the other two lines.
    let budgets = history.iter().filter_map(|past| past[2]).filter(|&budget| budget / 3 <= most);
    let top = budgets.max().unwrap_or(0).max(most);
    let points: [Vec<(f64, f64)>; 3] = std::array::from_fn(|line| {
        let point = |(age, past): (usize, &Past)| {
            Some((-(age as f64), past[line].filter(|&bytes| bytes <= top)? as f64))
        };
        history.iter().rev().enumerate().filter_map(point).collect()
    });
    let lines = LINES.iter().zip(&points).rev().map(|(&(_, marker, style), points)| {
        Dataset::default().data(points).marker(marker).style(style).graph_type(GraphType::Line)
    });
    let span = history.len().saturating_sub(1).max(10);
    let chart = Chart::new(lines.collect())
        .x_axis(Axis::default().bounds([-(span as f64), 0.0]))
        .y_axis(Axis::default().bounds([0.0, top as f64]).labels(["0".into(), short_size(top)]));
    let [legend, plot] = Layout::vertical([Constraint::Length(1), Constraint::Fill(1)]).areas(area);
    let keys = LINES.map(|(name, _, style)| Span::styled(name, style));
    frame.render_widget(
        Line::from_iter(std::iter::once(format!("last {span} s  ").dim()).chain(keys)),
        legend,
    );
    frame.render_widget(chart, plot);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::snapshot::Heap;

    #[test]
    fn the_title_has_holds_once_there_are_any() {
        for (holds, end) in [
            (None, "- "),
            (Some(0), "- "),
            (Some(1), "-, 1 hold, 1.4 s "),
            (Some(2), "-, 2 holds, 1.4 s "),
        ] {
            let heap = Some(Heap { holds, held_ns: Some(1_400_000_000), ..Heap::default() });
            let title = title(&Process { heap, ..Process::default() });
            assert!(title.ends_with(&format!("available {end}")), "{title}");
        }
    }
}
