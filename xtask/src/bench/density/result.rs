//! What the searches have found, as a table and as a picture.

use std::fmt::Write;

use anyhow::Result;

use super::terms::Ratios;
use super::way::Way;
use crate::bench::table::{Cell, Table, colour, output_dir, svg_start};

/// The least memory that met some terms, with all that no limit counts, and the ratios there.
pub type Least = Option<(u64, Ratios)>;

pub struct Found {
    pub way: Way,
    /// For each of [`super::terms::Terms::BOTH`].
    pub least: [Least; 2],
}

pub fn publish(all: &[Found], planned_mib: Option<u64>) -> Result<()> {
    let columns = [
        "way",
        "MiB at the same latency",
        "against a limit each",
        "MiB at twice the latency",
        "that against a limit each",
        "99th percentile there",
        "CPU there",
        "planned",
    ];
    let mut table = Table::new("Density", &columns);
    let mib = |found: &Found| found.least.map(|least| least.map(|it| it.0 as f64));
    let own = all.iter().find(|it| it.way == Way::Own).map(mib).unwrap_or_default();
    for found in all {
        let ratio = |at: usize| Cell::Number(mib(found)[at].zip(own[at]).map(|it| it.0 / it.1), 2);
        let planned = planned_mib.filter(|_| found.way == Way::Prmm);
        table.row([
            found.way.name().into(),
            Cell::Number(mib(found)[1], 0),
            ratio(1),
            Cell::Number(mib(found)[0], 0),
            ratio(0),
            Cell::Number(found.least[0].map(|it| it.1[0]), 2),
            Cell::Number(found.least[0].map(|it| it.1[1]), 2),
            Cell::Number(planned.map(|mib| mib as f64), 0),
        ]);
    }
    table.publish()?;
    Ok(std::fs::write(output_dir()?.join("density.svg"), picture(all)?)?)
}

/// A bar for the loose terms, which goes on paler for the strict ones.
fn picture(all: &[Found]) -> Result<String> {
    let sizes = all.iter().flat_map(|found| found.least).flatten();
    let most = sizes.map(|it| it.0).max().unwrap_or(1);
    let height = 70 + 26 * all.len();
    let mut svg = svg_start(900, height, "The least memory for six real services, in MiB");
    for (Found { way, least }, y) in all.iter().zip((40..).step_by(26)) {
        let (name, line) = (way.name(), y + 14);
        write!(svg, r#"<text x="215" y="{line}" text-anchor="end">{name}</text>"#)?;
        let widths = least.map(|least| least.map_or(0, |it| 400 * it.0 / most));
        for (width, opacity) in widths.into_iter().zip([1.0, 0.3]) {
            let fill = format!(r#"fill="{}" opacity="{opacity}""#, colour(name));
            write!(svg, r#"<rect x="225" y="{y}" width="{width}" height="19" {fill}/>"#)?;
        }
        let text = match least {
            [None, _] => "none was enough".into(),
            [Some((mib, _)), None] => format!("{mib}; none met the stricter terms"),
            [Some((mib, _)), Some((more, _))] if more > mib => format!("{mib} to {more}"),
            [Some((mib, _)), _] => mib.to_string(),
        };
        write!(svg, r#"<text x="{}" y="{line}">{text}</text>"#, 231 + widths[0].max(widths[1]))?;
    }
    let key = "Dark: no failure, and each 99th percentile within 2×. Pale: within 1.25×, and CPU time within 1.15×.";
    Ok(format!(r#"{svg}<text x="225" y="{}">{key}</text></svg>"#, height - 12) + "\n")
}
