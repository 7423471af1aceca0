//! `cargo xtask package`: the static program, the .deb, the tarball, the crates and the Node package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{self, Run, command, root};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn dir() -> PathBuf {
    shell::target_dir().join("dist")
}

fn tarball() -> PathBuf {
    dir().join(format!("prmm-{VERSION}-{}-linux.tar.gz", std::env::consts::ARCH))
}

pub fn deb() -> Result<PathBuf> {
    Ok(dir().join(format!("prmm_{VERSION}_{}.deb", command("dpkg --print-architecture").read()?)))
}

/// Links a built `prmm` again, as `prmm-static`, which runs in any image. Cargo would build every
/// dependency anew for that.
pub fn link_statically(profile: &str) -> Result<PathBuf> {
    let built = shell::target_dir().join(profile);
    command(
        "rustc --edition=2024 -Ctarget-feature=+crt-static -Cstrip=debuginfo prmm-user/src/main.rs",
    )
    .arg(format!("--extern=prmm_user={}", built.join("libprmm_user.rlib").display()))
    .arg(format!("-Ldependency={}", built.join("deps").display()))
    .arg("-o")
    .arg(built.join("prmm-static"))
    .run()?;
    Ok(built.join("prmm-static"))
}

/// Lays out what goes under a prefix such as `/usr`.
fn stage(profile: &str, prefix: &Path) -> Result<()> {
    let release = shell::target_dir().join(profile);
    let put = |from: PathBuf, to: &str, mode: &str| {
        command("install -D -m").arg(mode).arg(from).arg(prefix.join(to)).run()
    };
    put(link_statically(profile)?, "bin/prmm", "755")?;
    put(release.join("libprmm_client.so"), "lib/libprmm_client.so", "644")?;
    put(release.join("libprmm_client.a"), "lib/libprmm_client.a", "644")?;
    command("strip --strip-debug")
        .args([prefix.join("lib/libprmm_client.a"), prefix.join("lib/libprmm_client.so")])
        .run()?;
    let files = [
        ("prmm-client/include/prmm.h", "include/prmm.h"),
        ("prmm-client/prmm.pc.in", "lib/pkgconfig/prmm.pc"),
        ("packaging/prmm.service", "lib/systemd/system/prmm.service"),
        ("packaging/monitoring/rules.yml", "share/prmm/rules.yml"),
        ("packaging/monitoring/dashboard.json", "share/prmm/dashboard.json"),
        ("LICENSE", "share/doc/prmm/copyright"),
    ];
    files.into_iter().try_for_each(|(from, to)| put(root().join(from), to, "644"))?;
    let config = prefix.join("lib/pkgconfig/prmm.pc");
    fs::write(&config, fs::read_to_string(&config)?.replace("@VERSION@", VERSION))?;
    command("cp -r prmm-client/adapters/go").arg(prefix.join("share/prmm/go")).run()?;
    command("cp -r README.md docs").arg(prefix.join("share/doc/prmm")).run()?;
    Command::new(prefix.join("bin/prmm")).arg("files").arg(prefix).run()
}

/// From the build for `release`, or for `debug`, which the tests have made already.
pub fn build(profile: &str) -> Result<()> {
    shell::install(&["binutils", "dpkg-dev"])?;
    let is_debug = profile == "debug";
    let which = if is_debug {
        "--workspace"
    } else {
        "--release --package prmm-user --package prmm-client"
    };
    command(&format!("cargo build {which}")).run()?;
    let _ = fs::remove_dir_all(dir());
    let (tree, name) = (dir().join("deb"), format!("prmm-{VERSION}"));
    stage(profile, &tree.join("usr"))?;
    fs::copy(tree.join("usr/bin/prmm"), dir().join("prmm"))?;

    command("cp -r").args([tree.join("usr"), dir().join(&name)]).run()?;
    command("install -m 755 packaging/install.sh").arg(dir().join(&name)).run()?;
    command("tar --owner=0 --group=0 --remove-files -czf")
        .arg(tarball())
        .arg("-C")
        .arg(dir())
        .arg(&name)
        .run()?;

    // dpkg-shlibdeps insists on a source package's folder.
    [dir().join("debian"), tree.join("DEBIAN")].iter().try_for_each(fs::create_dir_all)?;
    fs::write(dir().join("debian/control"), "")?;
    let depends = command(
        "dpkg-shlibdeps -O deb/usr/lib/prmm/libprmm_adapters.so deb/usr/lib/libprmm_client.so",
    )
    .current_dir(dir())
    .read()?;
    let control = fs::read_to_string(root().join("packaging/control.in"))?;
    let control = control
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &command("dpkg --print-architecture").read()?);
    fs::write(
        tree.join("DEBIAN/control"),
        control.replace("@DEPENDS@", depends.trim_start_matches("shlibs:Depends=")),
    )?;
    fs::write(tree.join("DEBIAN/triggers"), "activate-noawait ldconfig\n")?;
    command("install -m 755 packaging/postinst packaging/prerm").arg(tree.join("DEBIAN")).run()?;
    command("gzip -rn").arg(tree.join("usr/share/man")).run()?;
    command("dpkg-deb --root-owner-group -Zgzip --build").arg(&tree).arg(deb()?).run()?;
    [tree, dir().join("debian")].iter().try_for_each(fs::remove_dir_all)?;
    command("npm pack --silent --pack-destination")
        .arg(dir())
        .current_dir(root().join("prmm-adapters/src/node"))
        .run()
}

/// Uses each package outside the checkout, as a user would. With `from_source`, the crates too.
pub fn check(from_source: bool) -> Result<()> {
    shell::install(&["guile-3.0", "pkg-config", "systemd"])?;
    let outside = prmm_tests::scratch_dir()?;
    let (from_deb, from_tarball) = (outside.path().join("deb"), outside.path().join("tarball"));
    command("dpkg-deb --extract").args([&deb()?, &from_deb]).run()?;
    command("tar -xzf").arg(tarball()).arg("-C").arg(outside.path()).run()?;
    Command::new(outside.path().join(format!("prmm-{VERSION}/install.sh")))
        .arg(&from_tarball)
        .run()?;
    for prefix in [from_deb.join("usr"), from_tarball.clone()] {
        try_program(&prefix.join("bin/prmm"))?;
        try_libraries(&prefix, outside.path())?;
    }
    command("systemd-analyze verify")
        .arg(from_tarball.join("lib/systemd/system/prmm.service"))
        .env("MANPATH", from_tarball.join("share/man"))
        .arg("--man=no")
        .run()?;
    if from_source {
        let installed = outside.path().join("cargo");
        let mut install = command("cargo install --locked prmm-user --git");
        install
            .arg(format!("file://{}", root().display()))
            .arg("--root")
            .arg(&installed)
            .current_dir(outside.path())
            .env_remove("CARGO_TARGET_DIR")
            .run()?;
        try_program(&installed.join("bin/prmm"))?;
        command("cargo package --allow-dirty --package prmm-common --package prmm-budget --package prmm-client --package prmm-adapters --package prmm-user").run()?;
    }
    Ok(())
}

/// `prmm wss` of `prmm run` of a real collector.
fn try_program(prmm: &Path) -> Result<()> {
    let work = "(do ((end (+ (current-time) 3))) ((>= (current-time) end)) (make-list 10000 0))";
    let mut measure = shell::as_root(prmm);
    measure
        .args(["wss", "--json", "--"])
        .arg(prmm)
        .args(["run", "--verbose", "--no-agent", "--", "guile", "-c", work])
        .current_dir("/");
    let output = measure.output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    let report: serde_json::Value =
        serde_json::from_slice(&output.stdout).with_context(|| said.to_string())?;
    ensure!(
        report["wss_bytes"].as_u64() > Some(4 << 20) && said.contains("boehm takes part"),
        "{}: {report} {said}",
        prmm.display()
    );
    Ok(())
}

/// The C library through pkg-config, the Go module by import, and the Node package by `require`.
fn try_libraries(prefix: &Path, work: &Path) -> Result<()> {
    let takes_part = |command: &mut Command, words: &str| {
        let output =
            command.current_dir(work).env("PRMM_VERBOSE", "1").env("PRMM_DIR", work).output()?;
        let said =
            String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success() && said.contains(words), "{command:?} said: {said}");
        Ok(())
    };
    let flags = command("pkg-config --cflags --libs prmm")
        .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"))
        .read()?;
    command("cc prmm-client/examples/collector.c -o")
        .arg(work.join("example"))
        .args(flags.split_whitespace())
        .run()?;
    takes_part(
        Command::new(work.join("example")).env("LD_LIBRARY_PATH", prefix.join("lib")),
        "collections",
    )?;

    fs::write(
        work.join("go.mod"),
        format!(
            "module user\n\ngo 1.19\n\nrequire prmm v0.0.0\n\nreplace prmm => {}\n",
            prefix.join("share/prmm/go").display()
        ),
    )?;
    fs::write(work.join("main.go"), "package main\n\nimport _ \"prmm\"\n\nfunc main() {}\n")?;
    takes_part(command("go run main.go").env("CGO_ENABLED", "0"), "go takes part")?;

    command("npm install --silent --no-audit --no-fund --prefix")
        .arg(work)
        .arg(dir().join(format!("prmm-{VERSION}.tgz")))
        .run()?;
    takes_part(
        command("node --require prmm -e 0")
            .env("PRMM_ADAPTERS", prefix.join("lib/prmm/libprmm_adapters.so")),
        "node takes part",
    )
}
