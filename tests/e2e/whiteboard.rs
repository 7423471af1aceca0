//! The client library on both whiteboards.

use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_client::whiteboard::Board;
use prmm_tests::check::{NOBODY, as_user, has_agent, mib, state, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, patience, scratch_dir, workload,
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Seconds. After 3, the agent would take a turn away in any case.
const BEFORE_A_TURN_LAPSES: f64 = 2.0;

/// A whiteboard of either kind.
enum Place {
    Agent(Agent),
    Private(TempDir),
}

impl Place {
    fn both() -> Result<[Self; 2]> {
        Ok([Self::Agent(Agent::start("")?), Self::Private(scratch_dir()?)])
    }

    fn command(&self) -> Command {
        let mut command = workload("participant");
        command.env("PRMM_POLICY", "poor-richard").env(
            "PRMM_DIR",
            match self {
                Self::Agent(agent) => agent.dir(),
                Self::Private(dir) => dir.path(),
            },
        );
        command
    }

    /// Participants with heaps of these sizes and these priorities.
    fn seat<const N: usize>(&self, strategy: &str, heaps: [(u64, i64); N]) -> Result<[Running; N]> {
        let seat = |(heap_mib, priority): (u64, i64)| {
            let mut command = self.command();
            command.env("PRMM_STRATEGY", strategy).env("PRMM_PRIORITY", priority.to_string());
            let mut participant = Running::ready(command)?;
            eventually(IN_TIME, || has_agent(&mut participant, matches!(self, Self::Agent(_))))?;
            participant.ask(&format!("heap {heap_mib}M"))?;
            Ok(participant)
        };
        Ok(heaps.into_iter().map(seat).collect::<Result<Vec<_>>>()?.try_into().ok().unwrap())
    }
}

fn collections<const N: usize>(participants: &[Running; N]) -> [usize; N] {
    participants
        .each_ref()
        .map(|participant| participant.stdout().matches("collect pressure").count())
}

/// The counts must come within `seconds`, and still be so a little later.
fn settle_at<const N: usize>(
    participants: &[Running; N],
    seconds: f64,
    check: impl Fn([usize; N]) -> bool,
) -> Result<()> {
    let check = || {
        holds!(
            check(collections(participants)),
            "the collections are {:?}",
            collections(participants)
        )
    };
    eventually(seconds, check)?;
    std::thread::sleep(patience(0.4));
    check()
}

#[test]
fn each_strategy_has_the_right_participants_collect() -> Result<()> {
    let _host = Host::share()?;
    for place in Place::both()? {
        for (strategy, last_priority, expected) in [
            ("selfish", 0, [1, 0, 0]),
            ("leadered", 0, [0, 1, 0]),
            ("leadered", -1, [0, 0, 1]),
            ("communal", 0, [1, 1, 1]),
        ] {
            let mut all = place.seat(strategy, [(4, 0), (16, 0), (8, last_priority)])?;
            all[0].ask("fall")?;
            settle_at(&all, IN_TIME, |counts| counts == expected)
                .map_err(|error| error.context(strategy))?;
        }
    }
    Ok(())
}

#[test]
fn collections_take_turns_and_a_killed_holder_does_not_keep_its() -> Result<()> {
    let _host = Host::share()?;
    for place in Place::both()? {
        let mut all = place.seat("communal", [(4, 0); 3])?;
        all.iter_mut().try_for_each(|participant| participant.ask("stall").map(drop))?;
        all[0].ask("fall")?;
        settle_at(&all, IN_TIME, |counts| counts.iter().sum::<usize>() == 1)?;
        let first = collections(&all).iter().position(|&count| count == 1).unwrap();
        all[first].signal(Signal::KILL)?;
        settle_at(&all, BEFORE_A_TURN_LAPSES, |counts| counts.iter().sum::<usize>() == 2)?;
        let second = (0..3).find(|&index| index != first && collections(&all)[index] == 1).unwrap();
        all[second].ask("collected")?;
        settle_at(&all, BEFORE_A_TURN_LAPSES, |counts| counts == [1; 3])?;
    }
    Ok(())
}

#[test]
fn without_agent_or_root_clients_divide_their_limit_by_weight() -> Result<()> {
    let _host = Host::share()?;
    let (dir, cgroup) = (scratch_dir()?, Cgroup::limited(400 * MIB, false)?);
    std::os::unix::fs::chown(dir.path(), Some(NOBODY), None)?;
    let start = |weight: &str| {
        let mut command = workload("participant");
        command.env("PRMM_DIR", dir.path()).env("PRMM_WEIGHT", weight);
        Running::ready(cgroup.enclose(as_user(NOBODY, &command)?)?)
    };
    let (mut light, mut heavy) = (start("1")?, start("3")?);
    eventually(IN_TIME, || {
        let (light, heavy) =
            (mib(&state(&mut light)?, "budget_bytes")?, mib(&state(&mut heavy)?, "budget_bytes")?);
        within("the sum", light + heavy, 330.0, 392.0)?;
        within("the ratio", heavy / light, 2.5, 3.1)
    })?;
    assert!(state(&mut light)?["wss_bytes"].is_null());
    drop(heavy);
    eventually(IN_TIME, || {
        within("a lone budget", mib(&state(&mut light)?, "budget_bytes")?, 330.0, 392.0)
    })
}

#[test]
fn advice_from_a_stopped_or_dead_agent_expires_and_the_client_rejoins() -> Result<()> {
    let _host = Host::share()?;
    let mut agent = Agent::start("")?;
    let mut client = Running::ready(agent.reach(workload("participant")))?;
    for signal in [Signal::STOP, Signal::KILL] {
        eventually(IN_TIME, || mib(&state(&mut client)?, "wss_bytes"))?;
        agent.process.signal(signal)?;
        let stopped = Instant::now();
        eventually(IN_TIME, || {
            let (asked, gone) = (stopped.elapsed(), has_agent(&mut client, false));
            assert!(gone.is_ok() || asked < patience(2.0), "it was advised after {asked:?}");
            gone
        })?;
        eventually(IN_TIME, || {
            let alone = state(&mut client)?;
            assert!(alone["wss_bytes"].is_null(), "{alone}");
            holds!(alone["budget_bytes"].is_u64(), "{alone}")
        })?;
        if signal == Signal::STOP { agent.process.signal(Signal::CONT) } else { agent.restart() }?;
        eventually(IN_TIME, || has_agent(&mut client, true))?;
    }
    Ok(())
}

#[test]
fn a_client_that_another_thread_is_calling_still_knows_of_its_agent() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut client = Running::ready(agent.reach(workload("participant")))?;
    eventually(IN_TIME, || has_agent(&mut client, true))?;
    assert_eq!(client.ask("denials")?, "0");
    Ok(())
}

#[test]
fn a_forked_child_gets_a_slot_of_its_own_and_outlives_its_parent() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::new()?);
    let mut parent = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    eventually(IN_TIME, || has_agent(&mut parent, true))?;
    let (pid, child) = (parent.pid(), parent.ask("fork")?.parse()?);
    let takes_part = |pid| holds!(agent.process(pid)?["role"] == "participant");
    eventually(IN_TIME, || takes_part(child).and(takes_part(pid)))?;
    drop(parent);
    eventually(IN_TIME, || holds!(agent.process(pid).is_err()))?;
    takes_part(child)?;
    Ok(kill_process(Pid::from_raw(child as i32).unwrap(), Signal::KILL)?)
}

#[test]
fn a_host_that_closes_every_descriptor_keeps_its_new_ones_and_rejoins() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut client = Running::ready(agent.reach(workload("participant")))?;
    eventually(IN_TIME, || has_agent(&mut client, true))?;
    assert_eq!(client.ask("daemonise")?, "true");
    eventually(IN_TIME, || agent.figure(client.pid(), "budget_bytes").map(drop))
}

#[test]
fn many_writers_that_come_and_go_never_share_a_slot_or_tear_a_record() -> Result<()> {
    let _host = Host::share()?;
    let dir = scratch_dir()?;
    let place = Place::Private(dir);
    let start = || {
        let mut writer = Running::ready(place.command())?;
        writer.tell("hammer").map(|()| writer)
    };
    let mut writers = (0..12).map(|_| start()).collect::<Result<Vec<_>>>()?;
    let Place::Private(dir) = &place else { unreachable!() };
    let board = Board::open(
        std::fs::File::options()
            .read(true)
            .write(true)
            .open(dir.path().join("prmm-0.whiteboard2"))?,
        255,
    )?;
    let mut sizes = std::collections::HashSet::new();
    for writer in &mut writers {
        writer.signal(Signal::KILL)?;
        writer.finish(IN_TIME)?;
        *writer = start()?;
        let seen = sizes.len();
        eventually(IN_TIME, || {
            for report in (0..20_000).filter_map(|read| board.slots()[read % 12].read_report()) {
                assert_eq!(report.heap_bytes.get().map(|bytes| bytes / 2), report.live_bytes.get());
                sizes.insert(report.heap_bytes.get());
            }
            holds!(sizes.len() >= seen + 5, "nobody writes")
        })?;
    }
    let mut owners: Vec<u64> = board
        .slots()
        .iter()
        .map(|slot| slot.owner.load(std::sync::atomic::Ordering::Relaxed))
        .filter(|&owner| owner != 0)
        .collect();
    let mut pids: Vec<u64> = writers.iter().map(|writer| writer.pid().into()).collect();
    owners.sort_unstable();
    pids.sort_unstable();
    assert_eq!(owners, pids);
    Ok(())
}
