//! The JVM's maximum: what a program reads of it, and `OutOfMemoryError` before the kill.

use anyhow::Result;

use super::under;

/// Runs `body` with `$java` as each collector on Java 17 and 25, and as those of 11 and 21 that differ.
fn each_heap(body: &str) -> String {
    format!(
        r#"for java in {{java,$java25}}" -XX:+Use"{{G1,Serial,Parallel,Z,Shenandoah}}GC \
            "$java11 -XX:+Use"{{G1,Parallel}}GC "$java21 -XX:+UseZGC -XX:+ZGenerational"; do {body}; done"#
    )
}

const HEAPS: usize = 13;

#[test]
fn it_reads_as_the_default_whatever_the_real_one_is() -> Result<()> {
    let script = each_heap("$java Habits maximum");
    // Under the first, the default is no whole number of MiB.
    under(400, &script).without_agent().is_same("126\n121\n112")?;
    under(1000, &script).flags("--max 4G").is_same("250\n241\n222")
}

#[test]
fn a_heap_with_a_loan_shows_none_of_it() -> Result<()> {
    let script = "for gc in G1 Serial Z; do java -XX:+Use${gc}GC Habits figures 30 1500; done";
    under(800, script).flags("--gc-share 0.1%").is_same("200\n193\n200")
}

#[test]
fn a_program_that_needs_more_than_its_default_gets_it_and_can_read_that() -> Result<()> {
    under(512, &each_heap("$java Habits outgrow 200"))
        .without_agent()
        .ends(|ending| ending.has_numbers(&[const { 200..=400 }; HEAPS]))
}

#[test]
fn three_caches_that_are_sized_by_the_maximum_are_not_killed() -> Result<()> {
    under(1024, "for n in 1 2 3; do java Habits cache 45 & done; wait").is_same("done\ndone\ndone")
}

#[test]
fn a_spike_and_a_leak_are_refused_and_not_killed() -> Result<()> {
    let script = "java Habits spike 700; java Habits leak; $java25 -XX:+UseG1GC Habits leak";
    under(512, script).without_agent().is_same("refused\nrefused\nrefused")
}

#[test]
fn two_that_leak_in_one_limit_are_refused_and_not_killed() -> Result<()> {
    under(800, &each_heap("$java Habits leak & $java Habits leak; wait $!"))
        .ends(|ending| ending.is(&["refused"; 2 * HEAPS].join("\n")))
}

#[test]
fn a_leak_or_one_array_beside_memory_outside_the_heap_is_refused_and_not_killed() -> Result<()> {
    let script = r#"for gc in G1 Serial; do
            java -XX:+Use${gc}GC Habits outside 120; java -XX:+Use${gc}GC Habits outside 120 350
        done"#;
    under(512, script).without_agent().is_same(&["refused"; 4].join("\n"))
}

#[test]
fn a_program_that_spills_near_its_maximum_does_so_as_often() -> Result<()> {
    under(512, "java -XX:+UseSerialGC Habits spill 120 500").is_same("4")
}

#[test]
fn the_jvms_own_options_for_the_error_act() -> Result<()> {
    let script = r#"java -XX:+HeapDumpOnOutOfMemoryError -XX:HeapDumpPath=dump -XX:OnOutOfMemoryError='touch told' \
            -XX:+ExitOnOutOfMemoryError Habits outside 120 >said || echo $?
        tail -1 said; ls dump told"#;
    let expected = "3\nTerminating due to java.lang.OutOfMemoryError: Java heap space\ndump\ntold";
    under(512, script).is_same(expected)
}

#[test]
fn one_that_could_never_be_held_stays_and_what_fits_is_not_refused() -> Result<()> {
    under(512, "java -Xmx1g Habits spike 330; java -Xmx1g Habits maximum").is_same("done\n989")
}

#[test]
fn garbage_or_a_leak_under_one_that_could_never_be_held_is_not_killed() -> Result<()> {
    let script = r#"for gc in G1 Serial Parallel; do
            java -XX:+Use${gc}GC -Xms2g -Xmx2g Habits churn 100 1000; java -XX:+Use${gc}GC -Xmx2g Habits leak
        done"#;
    under(512, script).without_agent().ends(|ending| ending.is(&["done\nrefused"; 3].join("\n")))
}

#[test]
fn a_script_that_asks_for_the_flags_is_told_the_default() -> Result<()> {
    under(512, "java -XX:+PrintFlagsFinal -version 2>&1 | grep -w MaxHeapSize").is_same("134217728")
}
