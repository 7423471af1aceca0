//! `prmm env`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use prmm_common::protocol::DEFAULT_DIR;
use serde_json::json;

use super::settings::Settings;
use crate::launch::unpack;

/// Where a container sees the adapters. No image has a folder there.
const IN_CONTAINER: &str = "/.prmm";

type Variables = Vec<(&'static str, String)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Format {
    /// NAME=VALUE, for env, an environment file or `docker run --env-file`
    Plain,
    /// ENV lines
    Dockerfile,
    /// A drop-in for a service
    Systemd,
    /// A container's `env`
    Kubernetes,
    /// A spec for /etc/cdi, with the mounts too
    Cdi,
}

#[derive(Args, Debug)]
pub struct Flags {
    /// What it is for
    #[arg(long, env = "PRMM_FORMAT", value_enum, default_value = "plain")]
    format: Format,
    /// Put the adapters in this directory, and name them there
    #[arg(long, env = "PRMM_INTO", value_name = "DIR")]
    into: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

pub fn run(flags: &Flags) -> Result<()> {
    let chosen = flags.settings.variables()?;
    let dir = std::path::absolute(&flags.settings.dir.dir)?;
    let is_plain =
        |text: &str| !text.contains(|c: char| c.is_whitespace() || "\"'\\$%#".contains(c));
    ensure!(
        dir.to_str().is_some_and(is_plain),
        "{} would need quoting; choose another",
        dir.display()
    );
    let adapters = match flags.into.as_deref().map(std::path::absolute).transpose()? {
        Some(into) => unpack::install(&into)
            .with_context(|| format!("cannot put the adapters in {}", into.display()))
            .map(|()| into)?,
        None => unpack::adapters()?,
    };
    let is_cdi = flags.format == Format::Cdi;
    let seen = if is_cdi { Path::new(IN_CONTAINER) } else { &adapters };
    let mut variables = vec![("LD_PRELOAD", seen.join(unpack::PRELOAD_LINK).display().to_string())];
    variables.extend(
        (dir != Path::new(DEFAULT_DIR) && !is_cdi).then(|| ("PRMM_DIR", dir.display().to_string())),
    );
    variables.extend(chosen);
    let lines = |line: fn(&str, &str) -> String| -> String {
        variables.iter().map(|(name, value)| line(name, value) + "\n").collect()
    };
    super::print(&match flags.format {
        Format::Plain => lines(|name, value| format!("{name}={value}")),
        Format::Dockerfile => lines(|name, value| match name {
            // It goes after any of the base image's.
            "LD_PRELOAD" => format!("ENV {name}=${{{name}:+${name}:}}{value}"),
            _ => format!("ENV {name}={value}"),
        }),
        Format::Systemd => {
            format!("[Service]\n{}", lines(|name, value| format!("Environment={name}={value}")))
        }
        Format::Kubernetes => format!(
            "env:\n{}",
            lines(|name, value| format!("  - {{name: {name}, value: {}}}", json!(value)))
        ),
        Format::Cdi => {
            let agent = Some(dir.as_path()).filter(|_| !flags.settings.no_agent);
            format!("{:#}\n", cdi(&variables, &adapters, agent)?)
        }
    })
}

/// A spec of the Container Device Interface. Its variables replace an image's, so a second device has none.
fn cdi(variables: &Variables, adapters: &Path, agent: Option<&Path>) -> Result<serde_json::Value> {
    let mount = |from: &Path, to: &str| json!({"hostPath": from, "containerPath": to, "options": ["bind", "ro", "nosuid", "nodev"]});
    if let Some(dir) = agent {
        ensure!(
            dir.is_dir(),
            "no container could start, since {} is missing; start the agent, or give --no-agent",
            dir.display()
        );
    }
    let mounts: Vec<_> = [mount(adapters, IN_CONTAINER)]
        .into_iter()
        .chain(agent.map(|dir| mount(dir, DEFAULT_DIR)))
        .collect();
    let program = std::env::current_exe().context("cannot find this program")?;
    let arguments =
        json!(["prmm", "hook", "--dir", agent.unwrap_or(Path::new(DEFAULT_DIR)), adapters]);
    let variables: Vec<_> =
        variables.iter().map(|(name, value)| format!("{name}={value}")).collect();
    Ok(json!({
        "cdiVersion": "0.5.0",
        "kind": "prmm.local/memory",
        "containerEdits": {
            "mounts": mounts,
            "hooks": [{"hookName": "poststart", "path": program, "args": arguments}],
        },
        "devices": [
            {"name": "join", "containerEdits": {"env": variables}},
            {"name": "mounts", "containerEdits": {"mounts": [mounts[0]]}},
        ],
    }))
}
