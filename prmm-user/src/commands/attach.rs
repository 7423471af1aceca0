//! `prmm attach`.

use anyhow::{Result, anyhow};
use clap::Args;

use super::settings::Settings;
use crate::launch::unpack;

#[derive(Args, Debug)]
pub struct Flags {
    #[command(flatten)]
    settings: Settings,
    /// The process
    pid: u32,
}

pub fn run(Flags { settings, pid }: &Flags) -> Result<()> {
    let mut variables = settings.variables()?;
    variables.push(("PRMM_DIR", std::path::absolute(&settings.dir.dir)?.display().to_string()));
    let lines: String = variables.iter().map(|(name, value)| format!("{name}={value}\n")).collect();
    prmm_adapters::attach(*pid, &unpack::adapters()?, &lines)
        .map_err(|reason| anyhow!("process {pid} cannot be attached to: {reason}"))?;
    super::print(&format!("process {pid} takes part\n"))
}
