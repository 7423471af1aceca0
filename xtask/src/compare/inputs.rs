//! Where the jobs' programs and inputs are, and how they get there. Nothing here starts a service.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use sha2::{Digest, Sha256};

use super::jobs::Job;
use super::stage::{Recipe, Setting};
use crate::shell;
use crate::workloads;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Debian packages that hold no service.
    Installed(&'static [&'static str]),
    /// One that does, or whose documentation is the input. It goes under [`unpacked`].
    Unpacked(&'static str),
    JdkSources,
    /// The workloads, and the newest Go with them.
    Workloads,
    Dotnet,
    /// Those of `node/package.json`, in [`node_modules`].
    NodePrograms,
}

/// The jobs' scripts and inputs.
pub fn sources() -> PathBuf {
    shell::root().join("tests/jobs")
}

pub fn unpacked() -> PathBuf {
    shell::target_dir().join("debian")
}

pub fn node_modules() -> PathBuf {
    workloads::dir().join("npm/node_modules")
}

fn cache_dir() -> PathBuf {
    shell::target_dir().join("compare")
}

pub fn prepare(jobs: &[Job]) -> Result<()> {
    fs::create_dir_all(cache_dir())?;
    let mut needs: Vec<Need> = jobs
        .iter()
        .flat_map(|job| [job.program.needs, job.surroundings.needs()].concat())
        .collect();
    needs.sort();
    needs.dedup();
    let packages = needs.iter().flat_map(|need| match need {
        Need::Installed(packages) => *packages,
        _ => &[],
    });
    shell::install(&packages.copied().chain(["iproute2", "unzip"]).collect::<Vec<_>>())?;
    for need in needs {
        match need {
            Need::Installed(_) => {}
            Need::Unpacked(package) => _ = shell::unpack(package)?,
            Need::Workloads => workloads::prepare()?,
            Need::Dotnet => _ = crate::dotnet::install(8)?,
            Need::JdkSources => workloads::prepare_javac()?,
            Need::NodePrograms => _ = workloads::npm("npm", &sources().join("node"))?,
        }
    }
    jobs.iter().try_for_each(|job| job.runtimes().map(drop))
}

/// Where a job's least limit is kept. The name changes with the job and with any job's files.
/// A command of the user's can change unseen, so it has none.
pub fn cache_file(recipe: &Recipe) -> Result<Option<PathBuf>> {
    fn add(hash: &mut Sha256, path: &Path) -> Result<()> {
        if path.is_file() {
            hash.update(fs::read(path)?);
            return Ok(());
        }
        let mut paths =
            fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        paths.sort();
        paths.iter().try_for_each(|path| add(hash, path))
    }
    if matches!(recipe.setting, Setting::Users(_)) {
        return Ok(None);
    }
    let mut hash = Sha256::new_with_prefix(format!("{recipe:?}"));
    add(&mut hash, &sources())?;
    Ok(Some(cache_dir().join(format!("{}-{:.12x}", recipe.name, hash.finalize()))))
}
