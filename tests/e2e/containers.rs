//! Real containers, under runc, with a read-only root that is made here.

use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, has_agent, mib, state, within, wss_is};
use prmm_tests::{Agent, Host, IN_TIME, Running, eventually, program, rootfs, scratch_dir};
use serde_json::{Value, json};
use tempfile::TempDir;

struct Container {
    bundle: TempDir,
    name: String,
}

impl Container {
    /// With `/run/prmm` bound, read-only unless it has capabilities, from `dir`.
    fn new(
        arguments: &str,
        uid: u32,
        capabilities: &[&str],
        dir: &std::path::Path,
    ) -> Result<Self> {
        let bundle = scratch_dir()?;
        let name = bundle.path().file_name().unwrap().to_str().unwrap().to_owned();
        rootfs::build(
            &bundle.path().join("rootfs"),
            &[program("prmm"), program("workload")],
            None,
        )?;
        let mount = |destination: &str, kind: &str, options: &[&str]| json!({"destination": destination, "type": kind, "source": kind, "options": options});
        let config = json!({
            "ociVersion": "1.0.2",
            "root": {"path": "rootfs", "readonly": true},
            "process": {
                "args": arguments.split(' ').collect::<Vec<_>>(),
                "cwd": "/",
                "env": ["PATH=/bin"],
                "user": {"uid": uid, "gid": uid},
                "noNewPrivileges": true,
                "capabilities": {"bounding": capabilities, "effective": capabilities, "permitted": capabilities},
            },
            "mounts": [
                mount("/proc", "proc", &[]),
                mount("/dev", "tmpfs", &[]),
                mount("/sys", "sysfs", &["ro"]),
                mount("/sys/fs/cgroup", "cgroup", &["ro"]),
                {"destination": "/run/prmm", "type": "bind", "source": dir, "options": ["bind", if capabilities.is_empty() { "ro" } else { "rw" }]},
            ],
            "linux": {
                // A relative path makes it a child of this process's own.
                "cgroupsPath": name,
                "resources": {"memory": {"limit": 256 * MIB}},
                "namespaces": (["pid", "mount", "network", "ipc", "cgroup"].map(|kind| json!({"type": kind}))),
            },
        });
        std::fs::write(bundle.path().join("config.json"), config.to_string())?;
        Ok(Self { bundle, name })
    }

    fn runc(&self, before: &str, after: &str) -> Command {
        let mut command = Command::new("runc");
        command.arg("--root").arg(self.bundle.path().join("state")).current_dir(self.bundle.path());
        command.args(before.split_whitespace()).arg(&self.name).args(after.split_whitespace());
        command
    }

    /// The root of a machine that boots from an initramfs cannot be pivoted away from.
    fn run(&self) -> Result<Running> {
        Running::start(self.runc("run --no-pivot", ""))
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        let _ = self.runc("delete --force", "").output();
        // A runc that was killed as it tidied up has left its cgroup in some of v1's hierarchies.
        for line in std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
            if let [_, hierarchy, own] = line.splitn(3, ':').collect::<Vec<_>>()[..] {
                let hierarchy = hierarchy.trim_start_matches("name=");
                let hierarchy = if hierarchy.is_empty() { "unified" } else { hierarchy };
                let _ =
                    std::fs::remove_dir(format!("/sys/fs/cgroup/{hierarchy}{own}/{}", self.name));
            }
        }
    }
}

#[test]
fn an_unprivileged_participant_in_a_read_only_container_joins_the_hosts_agent_or_goes_alone()
-> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let container = Container::new("workload participant", NOBODY, &[], agent.dir())?;
    let mut inside = container.run()?;
    inside.expect("ready")?;
    eventually(IN_TIME, || mib(&state(&mut inside)?, "wss_bytes"))?;
    let has_budget = |inside: &mut Running| {
        eventually(IN_TIME, || {
            within("the budget", mib(&state(inside)?, "budget_bytes")?, 180.0, 256.0)
        })
    };
    has_budget(&mut inside)?;
    assert_eq!(agent.status()?["processes"][0]["uid"], NOBODY);
    agent.process.signal(rustix::process::Signal::KILL)?;
    eventually(IN_TIME, || has_agent(&mut inside, false))?;
    has_budget(&mut inside)
}

#[test]
fn an_agent_in_a_container_measures_by_local_pids_and_refuses_outsiders_clearly() -> Result<()> {
    let _host = Host::share()?;
    let dir = scratch_dir()?;
    let container = Container::new(
        "prmm agent --watch all",
        0,
        &["CAP_BPF", "CAP_PERFMON", "CAP_SYS_NICE", "CAP_SYS_PTRACE"],
        dir.path(),
    )?;
    let agent = container.run()?;
    agent.expect_on_stderr(&["serving"])?;
    let _inside = Running::ready(container.runc("exec", "workload touch --size 120M --hot 50M"))?;
    eventually(IN_TIME, || {
        let status: Value =
            serde_json::from_slice(&container.runc("exec", "prmm status --json").output()?.stdout)?;
        let found = status["processes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|process| process["comm"] == "workload");
        let process = found.ok_or_else(|| anyhow::anyhow!("{status}"))?;
        ensure!(process["pid"].as_u64() < Some(100), "{process}");
        within("available", mib(process, "available_bytes")?, 150.0, 256.0)?;
        wss_is(process, 50.0)
    })?;
    let mut outsider = prmm_tests::workload("rogue");
    outsider.env("PRMM_DIR", dir.path());
    prmm_tests::check::has_all(
        &Running::ready(outsider)?.ask("say prmm 1 join")?,
        &["refused", "PID namespace"],
    )
}
