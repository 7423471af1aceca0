//! .NET.

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::check::figure_is;
use prmm_tests::{Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm};

fn start(name: &str, heap: &Heap, agent: &Agent, cgroup: &Cgroup) -> Result<Running> {
    Running::ready(cgroup.enclose(agent.reach(name.parse::<Runtime>()?.command(heap)))?)
}

#[test]
fn each_release_joins_silently_and_gives_back_what_it_has_dropped() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for name in ["dotnet", "dotnet-10"] {
        let cgroup = Cgroup::limited(800 * MIB, false)?;
        let mut dotnet = start(name, &Heap::Prmm(String::new()), &agent, &cgroup)?;
        dotnet.work(250, 20)?;
        dotnet.work(20, 1)?;
        eventually(IN_TIME, || {
            holds!(agent.process(dotnet.pid())?["heap"]["runtime"] == "dotnet")
        })?;
        figure_is(&agent, dotnet.pid(), "rss_bytes", 200.0, 800.0)?;
        let output =
            agent.reach(prmm(&format!("shrink {} 150M", cgroup.dir().display()))).output()?;
        assert!(output.status.success(), "{output:?}");
        dotnet.work(20, 20)?;
        assert!(
            dotnet.finish(IN_TIME)?.success() && dotnet.stderr().is_empty(),
            "{}",
            dotnet.stderr()
        );
    }
    Ok(())
}

#[test]
fn a_limit_that_is_raised_can_be_used() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for (heap, fits) in [(Heap::Stock, false), (Heap::Prmm("--verbose".into()), true)] {
        let cgroup = Cgroup::limited(200 * MIB, false)?;
        let mut dotnet = start("dotnet", &heap, &agent, &cgroup)?;
        dotnet.work(50, 1)?;
        cgroup.set_limit(600 * MIB)?;
        if fits {
            dotnet.expect_on_stderr(&["now knows of the limit of 600 MiB"])?;
        }
        assert_eq!(dotnet.work(250, 1).is_ok(), fits, "{}", dotnet.stderr());
    }
    Ok(())
}
