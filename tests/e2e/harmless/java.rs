use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::{Host, Swap, holds};

use super::{Case, under};

#[test]
fn dropped_direct_buffers_are_not_killed() -> Result<()> {
    under(512, "java Habits direct 1500").without_agent().is_same("done")
}

#[test]
fn dropped_direct_buffers_are_not_killed_with_room_to_rise() -> Result<()> {
    under(512, "$java25 Habits direct 1500").flags("--max 4G").is_same("done")
}

#[test]
fn a_soft_cache_is_not_killed_alone_or_beside_another() -> Result<()> {
    let script = "java Habits soft 700; $java21 Habits soft 700 & java Habits soft 700; wait $!";
    under(512, script).without_agent().is_same("done")
}

#[test]
fn a_jvm_that_cannot_take_part_gets_no_change_and_is_not_killed() -> Result<()> {
    let script = r#"cms() { $java11 -XX:+UseConcMarkSweepGC -XX:-PrintWarnings Habits "$@"; }
        cms maximum; cms churn 60 600
        java -XX:+UnlockExperimentalVMOptions -XX:+UseEpsilonGC -Xlog:disable Habits maximum"#;
    under(512, script).is_same("done")
}

#[test]
fn g1_flat_out_under_a_steady_limit_is_not_killed() -> Result<()> {
    under(600, "java -XX:+UseG1GC Habits churn 150 1500")
        .without_agent()
        .ends(|ending| ending.is("done"))
}

#[test]
fn a_bound_holds_however_it_is_set() -> Result<()> {
    let script = r#"exec 2>&1
        echo -Xmx70m > options; echo MaxRAMPercentage=15 > flags
        for option in -mx60m -XX:MaxRAMFraction=8 -XX:MaxRAM=300m @options -XX:VMOptionsFile=options -XX:Flags=flags; do
            java $option Habits maximum
        done
        for name in JAVA_TOOL_OPTIONS JDK_JAVA_OPTIONS _JAVA_OPTIONS; do
            env $name=-XX:MaxRAMPercentage=30 java Habits maximum
        done"#;
    under(512, script).is_same("Picked up")
}

#[test]
fn its_arguments_threads_and_streams_are_its_own() -> Result<()> {
    let script = "for option in -Da=b -XX:+UseZGC -XX:MaxHeapFreeRatio=60; do java -Xcheck:jni $option Habits surroundings; done";
    under(512, script).is_same("[[-Xcheck:jni, -Da=b], 1]")
}

#[test]
fn it_takes_part_with_its_counters_turned_off() -> Result<()> {
    let script =
        "java -XX:-UsePerfData Habits gentle 100 & wait $!; test ! -e /tmp/hsperfdata_root/$!";
    under(512, script).flags("--verbose").ends(|ending| ending.stderr.contains("serial takes part"))
}

#[test]
fn it_writes_and_uses_a_class_archive() -> Result<()> {
    let script = r#"unset CLASSPATH; jar cf a.jar -C "$BUILT/classes" Habits.class
        java -XX:ArchiveClassesAtExit=a.jsa -Xlog:disable -cp a.jar Habits gentle 1
        java -Xshare:on -XX:SharedArchiveFile=a.jsa -cp a.jar Habits gentle 1"#;
    under(512, script).is_same("done\ndone")
}

#[test]
fn system_gc_clears_weak_references_while_g1_makes_cycles_for_prmm() -> Result<()> {
    under(512, "java -XX:+UseG1GC Habits weak 40").flags("--max 130M").is_same("0")
}

#[test]
fn it_starts_in_a_limited_address_space() -> Result<()> {
    under(4096, "ulimit -v 5000000; java Habits maximum").is_same("")
}

#[test]
fn the_users_profiler_may_sample_allocations() -> Result<()> {
    let script = r#"include=$(dirname "$(readlink -f "$(command -v javac)")")/../include
        compile profiler.c -shared -fPIC -I"$include" -I"$include/linux" -o profiler.so
        for gc in Z Shenandoah; do java -XX:+Use${gc}GC -agentpath:$PWD/profiler.so Habits gentle 50; done"#;
    under(512, script).without_agent().is_same("error 0\ndone\nerror 0")
}

/// The JVM turns on the events that slow them when any JVMTI environment is made.
#[test]
fn virtual_threads_get_no_events_unless_memory_is_short_and_system_gc_is_off() -> Result<()> {
    let count = "Habits churn 60 600 | grep -c SetNotifyJvmtiEventsMode || true";
    let script = format!(
        "$java21 -Xlog:safepoint {count}; $java21 -Xlog:safepoint -XX:+DisableExplicitGC {count}"
    );
    under(512, &script)
        .without_agent()
        .flags("--max 90M")
        .ends(|ending| ending.has_numbers(&[0..=0, 1..=1]))?;
    under(512, "$java25 Habits virtual 1000").without_agent().is_same("done")
}

#[test]
fn a_job_that_seldom_collects_keeps_its_stock_size() -> Result<()> {
    for (collector, has_agent) in
        [("Serial", true), ("G1", true), ("Parallel", true), ("Z", false), ("Shenandoah", false)]
    {
        let script = format!("java -XX:+Use{collector}GC Habits gentle 400");
        Case { has_agent, ..under(1024, &script) }.is_as_small()?;
    }
    Ok(())
}

#[test]
fn zgcs_medium_pages_keep_their_stock_size_under_a_raised_maximum() -> Result<()> {
    let script = "for java in java $java21 \"$java21 -XX:+ZGenerational\" $java25; do
        $java -XX:+UseZGC -Xlog:gc+init Habits maximum | sed -nE 's/.*Medium.*[ []([0-9]+)M.?$/\\1/; /^[0-9]+$/p'
    done";
    let ranges = [8..=8, 256..=256].into_iter().cycle().take(8);
    let ranges: Vec<_> = ranges.collect();
    under(1024, script).without_agent().ends(|ending| ending.has_numbers(&ranges))
}

#[test]
fn old_garbage_does_not_fill_a_raised_maximum() -> Result<()> {
    under(1024, "$java25 -XX:+UseSerialGC Habits churn 40 900")
        .flags("--gc-share 99%")
        .is_as_small()
}

#[test]
fn cold_data_is_not_dragged_back_from_swap() -> Result<()> {
    let (_host, _swap) = (Host::claim()?, Swap::on(1024 * MIB)?);
    let script = "java -XX:+UseG1GC -Xmx600m -Xmn32m Habits cold 400 1000";
    Case { may_swap: true, ..under(300, script).without_agent().flags("--verbose") }.each_round(
        |ending| {
            let (_, later) = ending.stderr.split_once("filled").unwrap();
            holds!(ending.stderr.contains("takes part") && !later.contains("collecting"))
        },
    )
}
