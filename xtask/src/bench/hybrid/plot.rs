//! Mutator utilisation over time, as in the paper's figures 5 and 7.

use std::fmt::Write;
use std::fs;

use anyhow::Result;

use crate::bench::table::{output_dir, svg_start};

/// A panel's plot, and its whole size with its labels.
const PLOT: (usize, usize) = (400, 80);
const PANEL: (usize, usize) = (450, 125);

/// Draws each run's share of every 10 ms, in rows of `columns` panels.
pub fn utilisation(title: &str, runs: &[(String, Vec<f64>)], columns: usize) -> Result<()> {
    let heading = format!("{title}: the program's share of each 10 ms");
    let mut svg =
        svg_start(10 + PANEL.0 * columns, 40 + PANEL.1 * runs.len().div_ceil(columns), &heading);
    for (index, (label, shares)) in runs.iter().enumerate() {
        let (x, y) = (40 + PANEL.0 * (index % columns), 60 + PANEL.1 * (index / columns));
        let (width, height, seconds) = (PLOT.0, PLOT.1, shares.len() as f64 / 100.0);
        write!(svg, r#"<g transform="translate({x} {y})"><text y="-6">{label}</text>"#)?;
        write!(svg, r#"<text x="-14" y="10">1</text><text x="-14" y="{height}">0</text>"#)?;
        write!(
            svg,
            r#"<text x="{width}" y="{}" text-anchor="end">{seconds:.1} s</text>"#,
            height + 14
        )?;
        write!(svg, r##"<rect width="{width}" height="{height}" fill="none" stroke="#999"/>"##)?;
        write!(svg, r##"<polyline fill="none" stroke="#2166ac" stroke-width="0.7" points=""##)?;
        for (window, share) in shares.iter().enumerate() {
            let across = (width * window) as f64 / shares.len() as f64;
            write!(svg, "{across:.1},{:.0} ", height as f64 * (1.0 - share.clamp(0.0, 1.0)))?;
        }
        svg += r#""/></g>"#;
    }
    let name = title.to_lowercase().replace(',', "").replace(' ', "-");
    Ok(fs::write(output_dir()?.join(format!("{name}-utilisation.svg")), svg + "</svg>\n")?)
}
