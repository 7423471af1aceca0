//! `prmm files`, for packagers: writes what a package carries beside the program.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::Cli;
use crate::launch::unpack;

#[derive(Args, Debug)]
pub struct Flags {
    /// Such as /usr
    prefix: PathBuf,
}

pub fn run(flags: &Flags) -> Result<()> {
    let dir = |path: &str| {
        let dir = flags.prefix.join(path);
        fs::create_dir_all(&dir)
            .with_context(|| format!("cannot make {}", dir.display()))
            .map(|()| dir)
    };
    clap_mangen::generate_to(Cli::command(), dir("share/man/man1")?)?;
    let completions = [
        (Shell::Bash, "share/bash-completion/completions"),
        (Shell::Zsh, "share/zsh/vendor-completions"),
        (Shell::Fish, "share/fish/vendor_completions.d"),
    ];
    for (shell, path) in completions {
        clap_complete::generate_to(shell, &mut Cli::command(), "prmm", dir(path)?)?;
    }
    unpack::write(&dir("lib/prmm")?, |_, _| false)
}
