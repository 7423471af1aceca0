//! The picture of the result.

use std::fmt::Write;

use anyhow::Result;

use super::subjects::Subject;
use crate::bench::table::svg_start;

/// Predicted against measured, both in percent on a logarithmic scale.
pub fn draw(points: &[(Subject, f64, f64)]) -> Result<String> {
    let place = |percent: f64| 90.0 * (1.0 + percent.clamp(0.0, 1e4)).log10();
    let mut svg =
        svg_start(620, 470, "Slowdown under real limits, %: predicted (across) and measured (up)");
    write!(svg, r##"<path d="M60 420l360 -360" stroke="#999"/>"##)?;
    for mark in [0.0, 10.0, 100.0, 1000.0, 1e4] {
        write!(
            svg,
            r#"<text x="{}" y="445" text-anchor="middle">{mark}</text><text x="50" y="{}" text-anchor="end">{mark}</text>"#,
            60.0 + place(mark),
            424.0 - place(mark)
        )?;
    }
    for &(subject, predicted, measured) in points {
        let colour = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"]
            [subject as usize];
        write!(
            svg,
            r#"<circle cx="{:.1}" cy="{:.1}" r="5" fill="{colour}"/>"#,
            60.0 + place(predicted),
            420.0 - place(measured)
        )?;
        write!(
            svg,
            r#"<text x="450" y="{}" fill="{colour}">{subject:?}</text>"#,
            80 + 20 * subject as usize
        )?;
    }
    Ok(svg + "</svg>\n")
}
