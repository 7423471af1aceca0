//! .NET, from conda-forge, and the committed assembly that its adapter carries.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{self, Run, root};
use crate::{releases, workloads};

const FOLDER: &str = "prmm-adapters/src/dotnet";
/// The assembly's bytes depend on this compiler, and on these references.
const SDK: &str = "8.0.408";
const REFERENCES: &str = "packs/Microsoft.NETCore.App.Ref/8.0.15/ref/net8.0";

/// Debian has none. CI allows no skips, and so tries regardless.
pub fn can_be_had() -> bool {
    std::env::var_os("PRMM_NO_SKIPS").is_some() || releases::has_micromamba()
}

/// Installs 8 with its SDK, or 10, and gives the folder that has `bin/dotnet`.
pub fn install(major: u32) -> Result<PathBuf> {
    let home = workloads::dir().join(format!("releases/dotnet{major}"));
    if !home.join("bin").exists() {
        let _ = fs::remove_dir_all(&home);
        let packages = match major {
            8 => format!("dotnet-sdk=={SDK}"),
            _ => "dotnet-runtime==10.0.0".into(),
        };
        releases::create(&home.join("files"), &packages)?;
        symlink("files/lib/dotnet", home.join("bin"))?;
    }
    Ok(home)
}

/// With warnings as errors, which is its lint.
fn compile() -> Result<Vec<u8>> {
    let (home, out) = (install(8)?.join("bin"), shell::target_dir().join("bridge.dll"));
    let reference = |name| format!("-r:{}/{name}.dll", home.join(REFERENCES).display());
    Command::new(home.join("dotnet"))
        .arg(home.join(format!("sdk/{SDK}/Roslyn/bincore/csc.dll")))
        .args(
            "-nologo -deterministic -optimize -unsafe -nullable:enable -target:library".split(' '),
        )
        .args(["-warnaserror", "-warn:9999", &format!("-out:{}", out.display()), "Bridge.cs"])
        .arg(format!("-pathmap:{}=/", root().join(FOLDER).display()))
        .args(["System.Runtime", "System.Runtime.InteropServices"].map(reference))
        .env("DOTNET_SYSTEM_GLOBALIZATION_INVARIANT", "1")
        .current_dir(root().join(FOLDER))
        .run()?;
    Ok(fs::read(out)?)
}

pub fn renew() -> Result<()> {
    Ok(fs::write(root().join(FOLDER).join("bridge.dll"), compile()?)?)
}

pub fn check() -> Result<()> {
    if !can_be_had() {
        shell::announce("Skipping", "the check of bridge.dll, for want of micromamba");
        return Ok(());
    }
    let is_fresh = fs::read(root().join(FOLDER).join("bridge.dll"))? == compile()?;
    ensure!(is_fresh, "bridge.dll is stale; renew it with `cargo xtask build-dotnet`");
    Ok(())
}
