//! Each program in `programs/` prints what it does on the installed Erlang/OTP, in every mode.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use prmm_client::pacing::Quantum;
use prmm_hybrid::heap::{Counts, Mode, Size};
use prmm_hybrid::{Compiled, Settings, Sizing};

const TWO_WORDS: Quantum = Quantum::Work(16);

fn usual() -> Settings {
    Settings {
        mode: Mode::Incremental,
        quantum: Quantum::Time(Duration::from_millis(1)),
        sizing: Sizing::Fixed(Size::AtMost(u64::MAX)),
        nursery_words: None,
        analyses: true,
        verifies: false,
        times_pauses: false,
    }
}

/// With a nursery of 32 words and no room to spare, so that every collector is at work throughout.
fn tiny(mode: Mode, quantum: Quantum, analyses: bool) -> Settings {
    let sizing = Sizing::Fixed(Size::Exactly(0));
    Settings { mode, quantum, analyses, sizing, nursery_words: Some(32), verifies: true, ..usual() }
}

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/programs/{name}.erl"))
}

fn on_otp(name: &str) -> Vec<u8> {
    let script = format!(
        "{{ok, M, Code}} = compile:file({:?}, [binary]), code:load_binary(M, \"\", Code), M:main(), halt().",
        source(name)
    );
    let mut erl = Command::new("erl");
    erl.args(["-noshell", "-eval", &script])
        .envs([("LC_ALL", "C.UTF-8"), ("ERL_CRASH_DUMP_SECONDS", "0")]);
    let output = erl.output().unwrap();
    assert!(output.status.success() && !output.stdout.is_empty(), "{output:?}");
    output.stdout
}

fn run(compiled: &Compiled, settings: &Settings) -> (Vec<u8>, Counts) {
    let mut printed = Vec::new();
    let ending = prmm_hybrid::run(compiled, settings, &mut printed).unwrap();
    assert_eq!(ending.status, 0);
    (printed, ending.statistics.counts)
}

fn prints_the_same(name: &str) {
    let (expected, compiled) = (on_otp(name), Compiled::new(&[source(name)]).unwrap());
    let all = [
        usual(),
        Settings { mode: Mode::StopTheWorld, ..usual() },
        tiny(Mode::Incremental, TWO_WORDS, true),
        tiny(Mode::Incremental, TWO_WORDS, false),
        tiny(Mode::Incremental, Quantum::Time(Duration::from_micros(1)), true),
        tiny(Mode::StopTheWorld, TWO_WORDS, true),
        tiny(Mode::Private, TWO_WORDS, false),
    ];
    for (index, settings) in all.iter().enumerate() {
        let printed = run(&compiled, settings).0;
        assert_eq!(
            printed.escape_ascii().to_string(),
            expected.escape_ascii().to_string(),
            "settings {index}"
        );
    }
}

macro_rules! programs {
    ($($name:ident)*) => {
        $(#[test] fn $name() { prints_the_same(stringify!($name)); })*

        #[test]
        fn every_program_is_listed() {
            let files = std::fs::read_dir(source("").parent().unwrap()).unwrap();
            assert_eq!(files.count(), [$(stringify!($name)),*].len());
        }
    };
}

programs! {
    behaviours bit_syntax closures containers dictionary evaluation exceptions floats formatting
    integers large_binaries links list_functions map_functions monitors ordering receiving sieve
    strings tail_calls trees tuples
}

#[test]
fn the_analysis_finds_what_is_sent_and_a_forwarded_message_is_copied_once() {
    let compiled = Compiled::new(&[source("sieve")]).unwrap();
    let [private, on_demand, analysed] =
        [(Mode::Private, false), (Mode::Incremental, false), (Mode::Incremental, true)]
            .map(|(mode, analyses)| run(&compiled, &Settings { mode, analyses, ..usual() }).1);
    assert!(private.copied_words > 5 * on_demand.copied_words, "{private:?} {on_demand:?}");
    assert!(on_demand.copied_words > 10_000 && on_demand.untested_messages == 0, "{on_demand:?}");
    // The 399 numbers start as a tuple around a parameter, which may be local for all that is known.
    assert_eq!((analysed.copied_words, analysed.untested_messages), (0, 2));
}

#[test]
fn the_analysis_finds_a_message_beside_more_code_than_it_can_follow() {
    let compiled = Compiled::new(&[source("strings")]).unwrap();
    let copied = |analyses| run(&compiled, &Settings { analyses, ..usual() }).1.copied_words;
    assert!(copied(false) > 26 * 5);
    assert_eq!(copied(true), 0);
}

#[test]
fn the_analysis_leaves_local_what_is_not_sent() {
    for (name, cycles) in [("list_functions", 0..1), ("trees", 100..u64::MAX)] {
        let settings = Settings { nursery_words: Some(32), ..usual() };
        let counts = run(&Compiled::new(&[source(name)]).unwrap(), &settings).1;
        assert!(
            cycles.contains(&counts.cycles) && counts.local_collections > 5,
            "{name}: {counts:?}"
        );
    }
}
