//! `prmm doctor`.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::flags::{Btf, Dir, Json};
use crate::doctor::{self, Verdict};
use crate::view::text::printable;

#[derive(Args, Debug)]
pub struct Flags {
    /// Say only whether this process takes part, or this program would
    #[arg(value_name = "PID|PROGRAM")]
    subject: Option<OsString>,
    #[command(flatten)]
    btf: Btf,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    dir: Dir,
}

pub fn run(flags: &Flags) -> Result<ExitCode> {
    let checks = match &flags.subject {
        Some(subject) => vec![doctor::program::examine(subject, &flags.dir.dir)?],
        None => doctor::examine(&flags.btf.btf, &flags.dir.dir),
    };
    let line = |check: &doctor::Check| {
        let verdict = ["ok", "note", "FAIL"][check.verdict as usize];
        let remedy = check
            .remedy
            .as_ref()
            .map_or(String::new(), |remedy| format!("{:18}-> {}\n", "", printable(remedy)));
        format!("{verdict:<5} {:<11} {}\n{remedy}", check.name, printable(&check.finding))
    };
    super::print(&if flags.json.json {
        format!("{}\n", serde_json::json!({ "checks": checks }))
    } else {
        checks.iter().map(line).collect()
    })?;
    Ok(if checks.iter().any(|check| check.verdict == Verdict::Fail) {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}
