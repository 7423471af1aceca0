//! Builds the adapters as a shared library for the program to carry, so that `cargo install` is
//! all that `prmm run` needs. Stable Cargo cannot depend on one, so this runs Cargo again.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

/// The files that `prmm run` unpacks, and where in `prmm-client` the two scripts are.
const LIBRARY: &str = "libprmm_adapters.so";
const SCRIPTS: [(&str, &str); 2] =
    [("index.cjs", "adapters/node/index.cjs"), ("prmm.script", "adapters/erlang/prmm.script")];

pub fn build(package: &Path) -> Result<()> {
    let variable = |name: &str| {
        env::var_os(name).map(PathBuf::from).with_context(|| format!("Cargo did not set {name}"))
    };
    let (out, client, common) = (
        variable("OUT_DIR")?,
        variable("DEP_PRMM_CLIENT_ROOT")?,
        variable("DEP_PRMM_CLIENT_COMMON")?,
    );
    let sources = [client.join("src"), client.join("Cargo.toml"), common.join("src")];
    for source in sources.into_iter().chain(SCRIPTS.map(|(_, path)| client.join(path))) {
        println!("cargo::rerun-if-changed={}", source.display());
    }

    let project = out.join("adapters");
    fs::create_dir_all(&project)?;
    fs::write(project.join("Cargo.toml"), manifest(&client, &common))?;
    fs::write(project.join("lib.rs"), "extern crate prmm_client;\n")?;
    // The same versions as the outer build, which has already downloaded them.
    if let Some(lock) =
        package.ancestors().take(2).map(|dir| dir.join("Cargo.lock")).find(|lock| lock.is_file())
    {
        fs::write(project.join("Cargo.lock"), fs::read(lock)?)?;
    }
    // The profile's folder is four above this one. Beside it, every profile shares one build.
    let shared = out.ancestors().nth(4).filter(|dir| dir.join("CACHEDIR.TAG").exists());
    let target_dir = shared.unwrap_or(&out).join("adapters-build");
    let target = env::var("TARGET")?;
    let cargo = |offline: bool| {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo
            .args(["build", "--release", "--quiet", "--target", &target])
            .args(offline.then_some("--offline"));
        cargo.arg("--target-dir").arg(&target_dir).current_dir(&project);
        cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env_remove("CARGO_ENCODED_RUSTFLAGS").output()
    };
    let built = cargo(true)
        .and_then(|output| if output.status.success() { Ok(output) } else { cargo(false) })?;
    ensure!(
        built.status.success(),
        "cannot build the adapters:\n{}",
        String::from_utf8_lossy(&built.stderr)
    );

    let mut hash = Sha256::new();
    let scripts = SCRIPTS.map(|(name, path)| (name, client.join(path)));
    for (name, path) in [(LIBRARY, target_dir.join(target).join("release").join(LIBRARY))]
        .into_iter()
        .chain(scripts)
    {
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        hash.update(&bytes);
        fs::write(out.join(name), bytes)?;
    }
    println!("cargo::rustc-env=PRMM_ADAPTERS_HASH={:.16x}", hash.finalize());
    Ok(())
}

fn manifest(client: &Path, common: &Path) -> String {
    format!(
        r#"[package]
name = "prmm-adapters"
edition = "2024"

[workspace]

[lib]
path = "lib.rs"
crate-type = ["cdylib"]

[dependencies]
prmm-client = {{ path = {client:?}, features = ["adapters"] }}

[patch.crates-io]
prmm-common = {{ path = {common:?} }}

[profile.release]
lto = "thin"
strip = true
"#
    )
}
