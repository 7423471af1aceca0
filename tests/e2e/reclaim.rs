//! `prmm agent --reclaim`.

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::check::{figure_is, has_all, mib, printed, within};
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, prmm, workload};

#[test]
fn cold_pages_go_to_swap_where_they_lie_among_hot_ones_and_it_backs_off_at_their_use() -> Result<()>
{
    let _host = Host::share_with_swap()?;
    let cgroup = Cgroup::new()?;
    let touch = |flags: &str| {
        Running::ready(cgroup.enclose(workload(&format!("touch --rest 2ms {flags}")))?)
    };
    // The first is too large for every cluster to be a sample.
    let (mut large, small) = (
        touch("--size 320M --hot 64M --pattern scatter")?,
        touch("--size 96M --hot 32M --backing huge")?,
    );
    let agent = Agent::start(&format!("--reclaim --watch {}", cgroup.dir().display()))?;
    let trace = agent.trace("")?;
    for (process, cold_mib) in [(&large, 256.0), (&small, 64.0)] {
        let pid = process.pid();
        eventually(4.0 * IN_TIME, || {
            figure_is(&agent, pid, "swap_bytes", 0.85 * cold_mib, cold_mib + 2.0)
        })?;
        eventually(IN_TIME, || {
            let saving = &agent.process(pid)?["saving"];
            within(
                "what is paged out",
                mib(saving, "paged_out_bytes")?,
                0.8 * cold_mib,
                cold_mib + 2.0,
            )
        })?;
        // Each hot page would have taken one.
        within("its faults", agent.figure(pid, "major_faults")? as f64, 0.0, 200.0)?;
    }
    has_all(&printed(agent.reach(prmm("status")))?, &["in swap, less", "faults from swap"])?;
    // What has been written stays in the swap cache until the room is wanted.
    cgroup.set_limit(160 * MIB).and_then(|()| cgroup.set_limit(1024 * MIB))?;
    large.ask("hot 320M")?;
    eventually(IN_TIME, || has_all(&trace.stdout(), &["paged out", "paging backs off"]))
}

#[test]
fn it_says_so_where_there_is_no_swap() -> Result<()> {
    let _host = Host::share()?;
    let cgroup = Cgroup::limited(256 * MIB, false)?;
    let _process = Running::ready(cgroup.enclose(workload("touch --size 32M --hot 0"))?)?;
    let agent = Agent::start(&format!("--reclaim --watch {}", cgroup.dir().display()))?;
    eventually(IN_TIME, || {
        has_all(&printed(agent.reach(prmm("status")))?, &["nothing is paged out"])
    })
}
