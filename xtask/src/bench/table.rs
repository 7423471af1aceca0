//! A benchmark's result: a table, which is also saved as JSON and drawn as a chart.

use std::fmt::Write;
use std::fs;

use anyhow::Result;
use serde::Serialize;

use super::stats::Spread;
use crate::shell;

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Cell {
    Text(String),
    /// With the decimals to show.
    Runs(Option<Spread>, usize),
    Number(Option<f64>, usize),
}

impl Cell {
    pub fn runs(values: impl IntoIterator<Item = f64>, decimals: usize) -> Self {
        Self::Runs(Spread::of(values), decimals)
    }

    pub fn median(values: impl IntoIterator<Item = f64>, decimals: usize) -> Self {
        Self::Number(Spread::of(values).map(|spread| spread.median), decimals)
    }

    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Runs(Some(spread), decimals) => format!("{spread:.decimals$}"),
            Self::Number(Some(number), decimals) => format!("{number:.decimals$}"),
            _ => "-".into(),
        }
    }

    fn json(&self) -> serde_json::Value {
        match self {
            Self::Text(text) => text.as_str().into(),
            Self::Runs(spread, _) => serde_json::json!(spread),
            Self::Number(number, _) => (*number).into(),
        }
    }
}

impl<T: Into<String>> From<T> for Cell {
    fn from(text: T) -> Self {
        Self::Text(text.into())
    }
}

pub struct Table {
    title: String,
    columns: Vec<&'static str>,
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub fn new(title: impl Into<String>, columns: &[&'static str]) -> Self {
        Self { title: title.into(), columns: columns.to_vec(), rows: Vec::new() }
    }

    /// It is shown at once too, so that a long run that fails does not lose it.
    pub fn row(&mut self, cells: impl Into<Vec<Cell>>) {
        let cells = cells.into();
        eprintln!("{}", cells.iter().map(Cell::text).collect::<Vec<_>>().join(" | "));
        self.rows.push(cells);
    }

    /// Prints it as Markdown, and saves all three forms under `target/bench`.
    pub fn publish(&self) -> Result<()> {
        let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
        let head = line(self.columns.iter().map(|&name| name.into()).collect())
            + &line(vec!["---".into(); self.columns.len()]);
        let body: String =
            self.rows.iter().map(|row| line(row.iter().map(Cell::text).collect())).collect();
        let markdown = format!("### {}\n\n{head}{body}\n", self.title);
        print!("{markdown}");
        let object = |row: &Vec<Cell>| {
            self.columns
                .iter()
                .map(|&name| name.to_owned())
                .zip(row.iter().map(Cell::json))
                .collect::<serde_json::Map<_, _>>()
        };
        let json = serde_json::json!({"title": self.title, "rows": self.rows.iter().map(object).collect::<Vec<_>>()});
        let words: Vec<&str> = self
            .title
            .split(|c: char| !c.is_alphanumeric())
            .filter(|word| !word.is_empty())
            .collect();
        let path = output_dir()?.join(words.join("-").to_lowercase());
        fs::write(path.with_extension("md"), markdown)?;
        fs::write(path.with_extension("json"), serde_json::to_string_pretty(&json)?)?;
        Ok(fs::write(path.with_extension("svg"), self.chart()?)?)
    }

    /// A bar for each row's first figure that has a spread, with a whisker for the spread.
    fn chart(&self) -> Result<String> {
        let bar = |row: &Vec<Cell>| {
            let column = row.iter().position(|cell| matches!(cell, Cell::Runs(..)))?;
            let Cell::Runs(spread, _) = row[column] else { return None };
            Some((
                row[..column].iter().map(Cell::text).collect::<Vec<_>>().join(", "),
                spread,
                row[column].text(),
                column,
            ))
        };
        let bars: Vec<_> = self.rows.iter().filter_map(bar).collect();
        let most = bars
            .iter()
            .filter_map(|(_, spread, ..)| *spread)
            .fold(f64::MIN_POSITIVE, |most, spread| most.max(spread.max));
        let x = |value: f64| 300.0 + 420.0 * value.max(0.0) / most;
        let unit = bars.first().map_or("", |&(.., column)| self.columns[column]);
        let mut svg = svg_start(900, 50 + 24 * bars.len(), &format!("{}: {unit}", self.title));
        for ((label, spread, text, _), y) in bars.iter().zip((44..).step_by(24)) {
            write!(svg, r#"<text x="290" y="{}" text-anchor="end">{label}</text>"#, y + 13)?;
            if let Some(Spread { median, min, max }) = *spread {
                let colour = colour(label);
                write!(
                    svg,
                    r#"<rect x="300" y="{y}" width="{:.1}" height="18" fill="{colour}"/>"#,
                    x(median) - 300.0
                )?;
                write!(
                    svg,
                    r#"<path d="M{:.1} {}H{:.1}" stroke="black"/>"#,
                    x(min),
                    y + 9,
                    x(max)
                )?;
            }
            write!(
                svg,
                r#"<text x="{:.1}" y="{}">{text}</text>"#,
                x(spread.map_or(0.0, |spread| spread.max)) + 6.0,
                y + 13
            )?;
        }
        Ok(svg + "</svg>\n")
    }
}

pub fn colour(label: &str) -> &'static str {
    if label.contains("prmm") { "#2166ac" } else { "#999" }
}

pub fn svg_start(width: usize, height: usize, title: &str) -> String {
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/><text x="10" y="24" font-size="15" font-weight="bold">{title}</text>"#
    )
}

pub fn output_dir() -> Result<std::path::PathBuf> {
    let dir = shell::target_dir().join("bench");
    fs::create_dir_all(&dir)?;
    Ok(dir)
}
