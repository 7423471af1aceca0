//! `prmm hook`: an OCI `poststart` hook. A container's first program may be one that loads no library,
//! and then nothing inside could start its keeper.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::flags::Dir;
use crate::{launch, process};

/// The runtime calls its hooks as it lets the program start, which takes a moment.
const LOOKS: (u32, Duration) = (100, Duration::from_millis(3));

#[derive(Args, Debug)]
pub struct Flags {
    #[command(flatten)]
    dir: Dir,
    /// The adapters' folder on the host
    adapters: PathBuf,
}

/// A hook that fails may stop the container, so this never does.
pub fn run(flags: &Flags) -> Result<()> {
    start_keeper(flags);
    Ok(())
}

fn start_keeper(flags: &Flags) -> Option<()> {
    let state: serde_json::Value = serde_json::from_reader(std::io::stdin().lock()).ok()?;
    let pid = u32::try_from(state["pid"].as_u64()?).ok()?;
    let has_started = |_| {
        let variables = process::read(pid, "environ").ok();
        variables.filter(|all| launch::is_preloaded(OsStr::from_bytes(all))).or_else(|| {
            std::thread::sleep(LOOKS.1);
            None
        })
    };
    let variables = (0..LOOKS.0).find_map(has_started)?;
    prmm_adapters::outside::needs_keeper(Path::new(&format!("/proc/{pid}/exe"))).then_some(())?;
    let owner = std::fs::metadata(format!("/proc/{pid}")).ok()?;
    let entries = variables
        .split(|&byte| byte == 0)
        .filter_map(|entry| str::from_utf8(entry).ok()?.split_once('='));
    let mut keeper = Command::new(flags.adapters.join(prmm_adapters::KEEPER));
    keeper.args([pid, owner.uid(), owner.gid()].map(|number| number.to_string())).env_clear();
    keeper.envs(entries.filter(|(name, _)| name.starts_with("PRMM_") || *name == "GOGC"));
    keeper.env("PRMM_DIR", &flags.dir.dir);
    keeper.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok().map(drop)
}
