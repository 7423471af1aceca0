//! Seeded mixes of programs, quotas, swap and neighbours. `PRMM_TEST_ROUNDS` sets how many, as a
//! count or as `FROM..TO`.

use std::ops::Range;

use fastrand::Rng;

use super::runtime::{Kind, Program};
use super::{Course, Mode, Scenario, busy, under};

/// Mixes that are killed unless a forced collection ends the loan, a stopped agent is allowed for,
/// a heap with a loan may stop a peer that has none and is collecting, and a CPU quota counts.
const KILLERS: [u64; 8] = [229, 438, 646, 942, 325, 933, 3064, 4528];

fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("PRMM_TEST_ROUNDS") else { return 0..usual };
    let (from, to) = text.split_once("..").unwrap_or(("0", &text));
    from.parse().unwrap()..to.parse().unwrap()
}

/// One to four busy programs, and a limit that gives each 2.5 to 7.5 times its live data.
fn programs(random: &mut Rng) -> (Vec<Program>, f64) {
    let (mut programs, mut limit_mib) = (Vec::new(), 0.0);
    for _ in 0..random.usize(1..=4) {
        let (kind, live_mib) = (random.choice(Kind::ALL).unwrap(), f64::from(random.u32(30..250)));
        let rate = Course::level(random.u32(50..1500).into());
        programs.push(Program { rate, ..busy(kind, live_mib) });
        limit_mib += 30.0 + live_mib * (2.5 + 5.0 * random.f64());
    }
    (programs, limit_mib)
}

/// A mix, and the second at which its neighbour starts to grow.
fn mix(random: &mut Rng) -> (Scenario, f64) {
    let (mut programs, mut limit_mib) = programs(random);
    limit_mib += f64::from(random.u32(..1000));
    let second = 5.0 + 25.0 * random.f64();
    for program in &mut programs {
        program.cores = random.choice([1.0, 1.0, 0.5, 0.2, 0.1]).unwrap();
        program.has_brake &= random.u8(..8) > 0;
        if program.kind != Kind::NonMoving && random.bool() {
            program.default_mib = Some(limit_mib as u64 / 4);
        }
        if random.u8(..4) == 0 {
            let from = second + 4.0 * random.f64();
            program.outside = Course(vec![(from, 30.0), (from + 1.0, random.u32(30..200).into())]);
        }
    }
    let swap_mib = random.choice([0, 0, 0, 100, 1000]).unwrap();
    let files_mib = random.choice([0, 0, 200]).unwrap();
    (Scenario { swap_mib, files_mib, seconds: second + 25.0, ..under(limit_mib, programs) }, second)
}

#[test]
fn nobody_is_killed_who_lives_when_left_alone() {
    let (mut kills, mut judged) = (Vec::new(), 0);
    for seed in seeds(60).chain(KILLERS) {
        let random = &mut Rng::with_seed(seed);
        let (scenario, second) = mix(random);
        let speed = random.choice([50.0, 200.0, 1000.0, 2000.0]).unwrap();
        let mode = random.choice([Mode::Agent, Mode::NoAgent, Mode::AgentStopsAt(second)]).unwrap();
        if scenario.run(Mode::LeftAlone, 0).is_err() {
            continue;
        }
        let scenario = scenario.beside_all_that_fits(second, speed);
        if scenario.run(Mode::LeftAlone, seed).is_ok() {
            judged += 1;
            kills.extend(scenario.run(mode, seed).err());
        }
    }
    println!("{judged} mixes live when left alone");
    assert!(judged > 0 && kills.is_empty(), "of {judged}:\n{}", kills.join("\n"));
}

#[test]
fn programs_beside_a_neighbour_come_to_rest() {
    for seed in seeds(12) {
        let random = &mut Rng::with_seed(seed);
        let (programs, limit_mib) = programs(random);
        let (mib, speed) = (f64::from(random.u32(..400)), f64::from(random.u32(50..=2000)));
        let mode = random.choice([Mode::Agent, Mode::NoAgent]).unwrap();
        let scenario = under(limit_mib + mib, programs);
        let run = scenario.beside(&[(15.0, 0.0), (15.0 + mib / speed, mib)]).run(mode, seed);
        run.unwrap().holds_at_most(0.0, 40.0..60.0).forces_at_most(1, 40.0..60.0);
    }
}
