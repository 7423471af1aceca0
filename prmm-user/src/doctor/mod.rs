//! Checks a host, by doing what the agent would.

pub mod program;

use std::path::Path;

use anyhow::Result;
use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::kernel_file::{self, field};
use prmm_budget::limit::Survey;
use prmm_client::units::show_size;
use prmm_common::protocol::Request;
use serde::Serialize;

use crate::launch::{self, unpack};
use crate::probes::{self, Capacity, Probes};
use crate::stream::Stream;
use crate::{privilege, process};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// prmm works, and there is something to know.
    Note,
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub verdict: Verdict,
    pub finding: String,
    pub remedy: Option<String>,
}

impl Check {
    fn ok(name: &'static str, finding: impl Into<String>) -> Self {
        Self { name, verdict: Verdict::Ok, finding: finding.into(), remedy: None }
    }

    fn bad(name: &'static str, verdict: Verdict, finding: impl Into<String>, remedy: &str) -> Self {
        Self { name, verdict, finding: finding.into(), remedy: Some(remedy.into()) }
    }

    /// The program's errors read "what failed; what to do".
    fn of(name: &'static str, verdict: Verdict, result: Result<String>, otherwise: &str) -> Self {
        match result.map_err(|error| format!("{error:#}")) {
            Ok(finding) => Self::ok(name, finding),
            Err(message) => {
                let (finding, remedy) = message.split_once("; ").unwrap_or((&message, otherwise));
                Self::bad(name, verdict, finding, remedy)
            }
        }
    }
}

pub fn examine(btf: &Path, dir: &Path) -> Vec<Check> {
    let privileges = privilege::require_probes().and_then(|()| privilege::require_sampling());
    let mut checks = vec![
        kernel(),
        Check::of(
            "/proc",
            Verdict::Fail,
            process::check_proc().map(|()| "shows this PID namespace".into()),
            "",
        ),
        Check::of(
            "BTF",
            Verdict::Fail,
            probes::check_btf(btf).map(|()| btf.display().to_string()),
            "use a kernel that prmm supports",
        ),
        Check::of(
            "privileges",
            Verdict::Fail,
            privileges.map(|()| "enough to load the probes and sample".into()),
            "",
        ),
    ];
    if checks[2..].iter().all(|check| check.verdict == Verdict::Ok) {
        checks.extend(hooks(btf));
    } else {
        checks.push(Check::bad(
            "hooks",
            Verdict::Note,
            "not tried",
            "mend what failed above; `prmm run` works without the probes",
        ));
    }
    let agent = Stream::open(dir, Request::Status).and_then(|mut stream| stream.snapshot());
    let agent = agent.map(|snapshot| {
        format!(
            "serves {}, and samples {} processes",
            dir.display(),
            snapshot.health.sampled_processes
        )
    });
    let adapters = unpack::adapters().map(|dir| dir.display().to_string());
    let (agent, adapters) = (
        Check::of("agent", Verdict::Note, agent, "restart it"),
        Check::of("adapters", Verdict::Fail, adapters, ""),
    );
    checks.into_iter().chain([cgroup(), swap(), agent, adapters, runtimes()]).collect()
}

fn kernel() -> Check {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|number| number.parse::<u32>().unwrap_or(0));
    let finding = format!("Linux {release} on {}", std::env::consts::ARCH);
    match (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST_KERNEL {
        true => Check::ok("kernel", finding),
        false => Check::bad(
            "kernel",
            Verdict::Note,
            finding,
            "prmm is tested on 6.1 and later; the checks below say what works here",
        ),
    }
}

fn hooks(btf: &Path) -> Vec<Check> {
    let (probes, scanner) = match Probes::load(
        btf,
        Capacity { sampled: 1, samples: 32, stalled: 1024, services: 1, sees_reads: true },
    ) {
        Ok(loaded) => loaded,
        Err(error) => {
            return vec![Check::of(
                "probes",
                Verdict::Fail,
                Err(error),
                "run with PRMM_LOG=debug for the kernel's reasons",
            )];
        }
    };
    let hook = |hook: &probes::Hook| match &hook.error {
        None => Check::ok("hook", &hook.name),
        Some(error) => Check::bad(
            "hook",
            Verdict::Fail,
            format!("{}: {error}", hook.name),
            "use a kernel with CONFIG_BPF_EVENTS and CONFIG_MEMCG; a perf event also needs CAP_SYS_ADMIN if kernel.perf_event_paranoid is above 2",
        ),
    };
    let scan =
        scanner.map(|_| "a walk of this program's own page table reaches its own page".into());
    let scan = Check::of(
        "scan",
        Verdict::Fail,
        scan,
        "use x86-64 or arm64 with 4 KiB pages; until then, all but working sets works",
    );
    let files = probes.ledgers.blindness().map(|reason| {
        Check::bad(
            "files",
            Verdict::Note,
            format!("reads of files cannot be seen: {reason}"),
            "measure a service by its cgroup, whose active cache then counts as in use",
        )
    });
    probes.hooks.iter().map(hook).chain([scan]).chain(files).collect()
}

fn cgroup() -> Check {
    let describe = || {
        let placement =
            Mounts::read()?.locate(&kernel_file::read("/proc/self/cgroup").unwrap_or_default());
        let mut survey = Survey::read()?;
        let chain = survey.chain(&placement)?;
        let least =
            chain.limits.iter().map(|&index| survey.limits[index].limit_bytes).min().unwrap_or(0);
        let mode = if let Placement::In(cgroup) = &placement {
            format!("{:?} memory controller", cgroup.version).to_lowercase()
        } else {
            "none".into()
        };
        Ok(format!("{mode}, and the least limit here is {}", show_size(least)))
    };
    Check::of(
        "cgroups",
        Verdict::Fail,
        describe(),
        "mount the memory cgroup; in a container, share the host's cgroup namespace",
    )
}

fn swap() -> Check {
    match kernel_file::read("/proc/meminfo").ok().and_then(|meminfo| field(&meminfo, "SwapTotal")) {
        Some(bytes @ 1..) => Check::ok("swap", show_size(bytes)),
        _ => Check::bad(
            "swap",
            Verdict::Note,
            "none, so a neighbour that outruns a heap's shrinking means a kill",
            "add a little swap or zram to make that a pause",
        ),
    }
}

fn runtimes() -> Check {
    let commands = prmm_adapters::commands();
    let found: Vec<&str> =
        commands.filter(|name| launch::program::find(name.as_ref()).is_some()).collect();
    if found.is_empty() {
        return Check::bad(
            "runtimes",
            Verdict::Note,
            "none is on PATH",
            "`prmm run` takes a runtime's whole path too",
        );
    }
    Check::ok("runtimes", found.join(", "))
}
