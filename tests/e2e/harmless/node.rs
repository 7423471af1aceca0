use anyhow::Result;

use super::under;

#[test]
fn synchronous_churn_is_not_killed() -> Result<()> {
    under(300, "$node24 $habits churn 300000 2500000; $node25 $habits churn 300000 2500000")
        .is_same("done")
}

#[test]
fn a_child_that_node_waits_for_has_the_room_that_it_has_by_default() -> Result<()> {
    let script = "for node in $node18 $node25; do $node $habits build 400000 12000000 480; done";
    under(800, script).without_agent().is_same("400000\ndone\n400000\ndone")
}

#[test]
fn dead_buffers_are_collected_and_not_killed() -> Result<()> {
    under(220, "node $habits buffers 150 800").ends(|ending| ending.is("done"))
}

#[test]
fn it_may_pass_its_stock_maximum_and_a_leak_is_refused_and_not_killed() -> Result<()> {
    let script =
        "ulimit -c 0; node $habits churn 2400000 2400000; node $habits leak 2>/dev/null || echo $?";
    under(1024, script).without_agent().ends(|ending| ending.stdout == "done\n134")
}

#[test]
fn process_exit_does_not_crash_when_memory_then_runs_short() -> Result<()> {
    let script = "compile slow_exit.c -shared -fPIC -o slow.so; LD_PRELOAD=$PWD/slow.so:$LD_PRELOAD node $habits exit";
    under(512, script).without_agent().flags("--max 200M").is_same("")
}

#[test]
fn permissions_snapshots_and_files_of_variables_work() -> Result<()> {
    let script = r#"echo 'globalThis.saved = 7' > entry.js; echo NODE_OPTIONS=--no-deprecation > env
        node --experimental-permission --no-warnings -p 1
        $node24 --permission -p 2
        $node22 --snapshot-blob blob --build-snapshot entry.js; $node22 --snapshot-blob blob -p saved
        $node25 --env-file env -p process.noDeprecation
        $node18 $habits surroundings"#;
    under(512, script).without_agent().is_same("1\n2\n7\ntrue\n[] undefined 1")
}

#[test]
fn every_release_takes_part_and_accepts_a_code_cache_that_was_made_without_prmm() -> Result<()> {
    let script = r#"for node in $node18 node $node22 $node23 $node24 $node25 $node26; do
            rm -f cache; LD_PRELOAD= $node $habits cache; $node $habits cache
        done"#;
    under(512, script).without_agent().flags("--verbose --max 120M").ends(|ending| {
        let count = |text: &str, part| text.matches(part).count();
        (count(&ending.stdout, "rejected false"), count(&ending.stderr, "node takes part"))
            == (7, 7)
    })
}

#[test]
fn a_bound_holds_however_it_is_set() -> Result<()> {
    let script = r#"ulimit -c 0; exec 2>/dev/null
        node $habits maximum; node $habits worker 30
        node --max_old_space_size=40 $habits churn 300000 300000 || echo $?
        NODE_OPTIONS=--max-old-space-size=40 $node18 $habits churn 300000 300000 || echo $?
        $node25 --max-heap-size=50 $habits churn 300000 300000 || echo $?"#;
    under(512, script).is_same("ERR_WORKER_OUT_OF_MEMORY\ndone\n134\n134\n134")
}

#[test]
fn what_fits_under_a_maximum_that_could_never_be_held_is_not_refused() -> Result<()> {
    under(512, "node --max-old-space-size=4096 $habits keep 430; node --max-old-space-size=4096 $habits maximum")
        .is_same("done\n4")
}

#[test]
fn frozen_flags_and_a_snapshot_near_the_limit_work() -> Result<()> {
    let script = r#"ulimit -c 0
        for node in node $node26; do $node --freeze-flags-after-init $habits churn 1000 400000; done
        node --heapsnapshot-near-heap-limit=1 $habits keep 1000 >/dev/null 2>&1 &
        wait $! 2>/dev/null || ls | grep -c heapsnapshot"#;
    under(512, script).without_agent().is_same("done\ndone\n1")
}

#[test]
fn a_job_that_seldom_collects_keeps_its_stock_size_and_is_not_told_that_it_does_not_fit()
-> Result<()> {
    under(512, "node $habits churn 1000 2000000").without_agent().is_as_small()?;
    under(32, "node $habits churn 500 600000").without_agent().is_same("done")
}
