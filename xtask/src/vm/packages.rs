//! A machine with systemd and Podman, in which `tests/packages/check.sh` uses the packages.

use std::fs::{self, File};

use anyhow::{Context, Result};

use super::{Machine, dir, machines};
use crate::shell::{self, Run, as_root, root};
use crate::{package, suites, workloads};

/// Debian 12's Podman plays neither a DaemonSet nor `hostPID`.
const SUITE: &str = "trixie";
const PACKAGES: &str = "catatonit,crun,dbus,jq,kmod,libstdc++6,podman,systemd-sysv,zlib1g";

/// Makes its disk, and gives what boots it.
pub fn prepare() -> Result<impl FnOnce() -> Result<()> + Send> {
    shell::install(&["mmdebstrap"])?;
    workloads::prepare()?;
    package::build("debug")?;
    let [.., base, _] = machines();
    let machine = Machine { name: "packages", ..base };
    let (kernel, tree) = (machine.kernel()?, dir().join(format!("{SUITE}-root")));
    if !tree.exists() {
        shell::announce("Installing", "a root with systemd and Podman");
        let partial = tree.with_extension("partial");
        fs::create_dir_all(dir())?;
        as_root("rm").arg("-rf").arg(&partial).run()?;
        let mut make = as_root("mmdebstrap");
        make.args(["--quiet", "--variant=essential", "--include", PACKAGES, SUITE]);
        make.arg(&partial).arg(suites::mirror()?).run()?;
        fs::rename(partial, &tree)?;
    }
    let modules = kernel.ancestors().nth(2).context("the kernel is in no package")?;
    let mut fill = as_root("sh");
    fill.arg(root().join("tests/packages/fill.sh")).current_dir(root());
    fill.args([&tree, &package::deb()?, &workloads::dir(), modules]).run()?;
    let disk = dir().join("packages.disk");
    File::create(&disk)?.set_len(3 << 30)?;
    as_root("/sbin/mkfs.ext4").args(["-q", "-F", "-d"]).args([&tree, &disk]).run()?;
    let line = "root=/dev/nvme0n1 rootwait rw systemd.unit=check.service systemd.show_status=0 printk.devkmsg=on";
    Ok(move || machine.boot(&kernel, None, &disk, line))
}
