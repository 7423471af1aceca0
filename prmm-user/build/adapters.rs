//! Builds the adapters as a shared library, and the keeper, for the program to carry, so that `cargo install` is
//! all that `prmm run` needs. Stable Cargo cannot depend on one, so this runs Cargo again.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

const LIBRARY: &str = "libprmm_adapters.so";
const KEEPER: &str = "prmm-keeper";
/// The libraries that need no other, and their sources.
const BARE: [(&str, &str); 2] = [("libprmm_preload.so", "lib.rs"), ("loader.so", "loader.rs")];
/// The crates that it is made of, the outermost first.
const CRATES: [&str; 4] = ["adapters", "client", "budget", "common"];
/// What only the shared library may define; see the adapters' `library.rs`.
const ROOT: &str = r#"use adapters::library;

#[global_allocator]
static ALLOCATOR: library::Allocator = library::Allocator;

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = library::prepare;

#[unsafe(no_mangle)]
extern "C" fn _dl_find_object(address: usize, found: &mut library::Found) -> i32 {
    library::find_object(address, found)
}

#[unsafe(no_mangle)]
extern "C" fn exp2(power: f64) -> f64 {
    library::exp2(power)
}
"#;

pub fn build(package: &Path) -> Result<()> {
    let variable = |name: &str| {
        env::var_os(name).map(PathBuf::from).with_context(|| format!("Cargo did not set {name}"))
    };
    let out = variable("OUT_DIR")?;
    let roots = CRATES.map(|name| variable(&format!("DEP_PRMM_{}_ROOT", name.to_uppercase())));
    let roots = roots.into_iter().collect::<Result<Vec<_>>>()?;
    for source in roots.iter().flat_map(|root| [root.join("src"), root.join("Cargo.toml")]) {
        println!("cargo::rerun-if-changed={}", source.display());
    }

    let project = out.join("adapters");
    fs::create_dir_all(project.join("keeper"))?;
    fs::write(project.join("Cargo.toml"), manifest(&roots))?;
    fs::write(project.join("lib.rs"), ROOT)?;
    // The standard library asks the linker for this, which here names the static unwinder.
    fs::write(project.join("libgcc_s.so"), "INPUT(-lgcc_eh)\n")?;
    fs::write(project.join("keeper/Cargo.toml"), keeper_manifest(&roots[0]))?;
    fs::write(project.join("keeper/main.rs"), "fn main() {\n    adapters::keeper();\n}\n")?;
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
    let cargo = |package: &str, flags: &[&str], offline: bool| {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo
            .args(["rustc", "--release", "--quiet", "--package", package, "--target", &target])
            .args(offline.then_some("--offline"));
        cargo.arg("--target-dir").arg(&target_dir).arg("--").args(flags).current_dir(&project);
        cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env_remove("CARGO_ENCODED_RUSTFLAGS");
        let built = cargo.output()?;
        let said = String::from_utf8_lossy(&built.stderr);
        ensure!(built.status.success(), "cannot build the adapters:\n{said}");
        Ok(())
    };
    let library =
        |offline| cargo("prmm-library", &["-Clink-arg=-Wl,-rpath,$ORIGIN", "-Lnative=."], offline);
    library(true).or_else(|_| library(false))?;
    cargo(KEEPER, &["-Ctarget-feature=+crt-static"], true).context(
        "cannot link Go's keeper statically, as it must be to run in any container; install the \
         static C library (libc6-dev on Debian and Ubuntu, glibc-static on Fedora and RHEL, \
         glibc-devel-static on SUSE) and build again",
    )?;

    for name in [LIBRARY, KEEPER] {
        fs::copy(target_dir.join(&target).join("release").join(name), out.join(name))?;
    }
    for (name, source) in BARE {
        crate::preload::build(&roots[0], source, &out.join(name))?;
    }
    // The library has the runtimes' scripts in it, so this covers them too.
    let mut hash = Sha256::new();
    for name in [LIBRARY, KEEPER, BARE[0].0, BARE[1].0] {
        hash.update(fs::read(out.join(name))?);
    }
    println!("cargo::rustc-env=PRMM_ADAPTERS_HASH={:.16x}", hash.finalize());
    Ok(())
}

fn keeper_manifest(adapters: &Path) -> String {
    format!(
        r#"[package]
name = "{KEEPER}"
edition = "2024"

[[bin]]
name = "{KEEPER}"
path = "main.rs"

[dependencies]
adapters = {{ package = "prmm-adapters", path = {adapters:?} }}
"#
    )
}

fn manifest(roots: &[PathBuf]) -> String {
    let (adapters, client, budget, common) = (&roots[0], &roots[1], &roots[2], &roots[3]);
    format!(
        r#"[package]
name = "prmm-library"
edition = "2024"

[workspace]
members = ["keeper"]

[lib]
name = "prmm_adapters"
path = "lib.rs"
crate-type = ["cdylib"]

[dependencies]
adapters = {{ package = "prmm-adapters", path = {adapters:?} }}

[patch.crates-io]
prmm-client = {{ path = {client:?} }}
prmm-budget = {{ path = {budget:?} }}
prmm-common = {{ path = {common:?} }}

[profile.release]
lto = "thin"
strip = true
"#
    )
}
