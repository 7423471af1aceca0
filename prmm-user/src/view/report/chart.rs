//! Charts, as inline SVG.

use maud::{Markup, html};

use crate::model::series::Series;
use crate::model::snapshot::CurvePoint;
use crate::view::text::{self, printable, size};
use crate::view::working_set::bar_length;

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 170.0;
/// The plot's left, right, top and bottom.
const PLOT: (f64, f64, f64, f64) = (64.0, WIDTH - 8.0, 10.0, HEIGHT - 22.0);

/// A named line. Its points run from 0 to 1 on both axes, and `None` breaks it.
pub struct Line {
    name: String,
    points: Vec<Option<(f64, f64)>>,
}

fn path(line: &Line) -> String {
    let mut is_drawing = false;
    let step = |point: &Option<(f64, f64)>| {
        let was_drawing = std::mem::replace(&mut is_drawing, point.is_some());
        let (x, y) =
            point.map(|(x, y)| (PLOT.0 + x * (PLOT.1 - PLOT.0), PLOT.3 - y * (PLOT.3 - PLOT.2)))?;
        // A move is followed by a line of no length, so that a lone point shows.
        Some(if was_drawing { format!("L{x:.1} {y:.1}") } else { format!("M{x:.1} {y:.1}h0") })
    };
    line.points.iter().filter_map(step).collect()
}

/// `x` labels the two ends, and `y` the bottom, middle and top.
fn chart(title: &str, lines: &[Line], x: [String; 2], y: [String; 3]) -> Markup {
    let shown =
        || lines.iter().enumerate().filter(|(_, line)| line.points.iter().any(Option::is_some));
    html! {
        figure {
            figcaption {
                b { (title) }
                @for (index, line) in shown().filter(|(_, line)| !line.name.is_empty()) { " " span class={ "key l" (index) } { (printable(&line.name)) } }
            }
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label=(title) {
                @for (label, at) in y.iter().zip([PLOT.3, PLOT.2.midpoint(PLOT.3), PLOT.2]) {
                    path.grid d={ "M" (PLOT.0) " " (at) "H" (PLOT.1) } {}
                    text x=(PLOT.0 - 6.0) y=(at + 4.0) text-anchor="end" { (label) }
                }
                text x=(PLOT.0) y=(HEIGHT - 6.0) { (x[0]) }
                text x=(PLOT.1) y=(HEIGHT - 6.0) text-anchor="end" { (x[1]) }
                @for (index, line) in shown() { path class={ "line l" (index) } d=(path(line)) {} }
            }
        }
    }
}

/// One line of a series, with its name.
pub type Named<'a> = (&'a str, Vec<(u64, Option<u64>)>);

pub fn lines_of<'a, const N: usize>(series: &Series<N>, names: [&'a str; N]) -> Vec<Named<'a>> {
    (0..N)
        .map(|line| {
            (
                names[line],
                series.points.iter().map(|(time_ms, values)| (*time_ms, values[line])).collect(),
            )
        })
        .collect()
}

/// Lines over time. The last, a budget or limit, is left out where it is far above the rest.
pub fn timeline(title: &str, lines: &[Named], label: fn(u64) -> String) -> Markup {
    let values = |lines: &[Named]| {
        lines
            .iter()
            .flat_map(|(_, points)| points.iter().filter_map(|(_, value)| *value))
            .collect::<Vec<_>>()
    };
    let most = values(&lines[..lines.len().saturating_sub(1).max(lines.len().min(1))])
        .into_iter()
        .max()
        .unwrap_or(0)
        .max(2);
    let top = values(lines).into_iter().filter(|&value| value / 4 <= most).fold(most, u64::max);
    let times = || lines.iter().flat_map(|(_, points)| points.iter().map(|(time_ms, _)| *time_ms));
    let (first, last) = (times().min().unwrap_or(0), times().max().unwrap_or(0));
    let point = |&(time_ms, value): &(u64, Option<u64>)| {
        Some((
            (time_ms - first) as f64 / (last - first).max(1) as f64,
            value.filter(|&value| value <= top)? as f64 / top as f64,
        ))
    };
    let lines: Vec<Line> = lines
        .iter()
        .map(|(name, points)| Line {
            name: (*name).into(),
            points: points.iter().map(point).collect(),
        })
        .collect();
    chart(title, &lines, [first, last].map(text::date_and_clock), [0, top / 2, top].map(label))
}

/// The slowdown at each size, on a logarithmic scale.
pub fn curve(points: &[CurvePoint]) -> Markup {
    let worst = points.iter().map(|point| point.slowdown).fold(1.0, f64::max);
    let largest = points.iter().map(|point| point.bytes).max().unwrap_or(0).max(1);
    let points = points
        .iter()
        .map(|point| Some((point.bytes as f64 / largest as f64, bar_length(point.slowdown, worst))))
        .collect();
    let middle = ((worst * 100.0).ln_1p() / 2.0).exp_m1() / 100.0;
    chart(
        "Slowdown with less memory, at the peak working set",
        &[Line { name: String::new(), points }],
        [size(0), size(largest)],
        [0.0, middle, worst].map(text::slowdown),
    )
}
