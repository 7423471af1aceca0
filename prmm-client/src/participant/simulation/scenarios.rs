//! What the loop must do. Each scenario runs with the agent and without.

use super::runtime::{Kind, Program};
use super::{Course, Mode, Scenario, busy, under};

/// Heaps have grown to their sizes by this second.
const WARM: f64 = 20.0;
/// After a step, budgets and heaps have settled within this many, even if a hold has rested the loan.
const SETTLING: f64 = 18.0;

/// A JVM's heap, whose default maximum is a quarter of the limit.
fn jvm(kind: Kind, live_mib: f64, limit_mib: u64) -> Program {
    Program { default_mib: Some(limit_mib / 4), ..busy(kind, live_mib) }
}

#[test]
fn a_heap_alone_is_never_held_or_forced_from_its_first_instant() {
    for kind in Kind::ALL {
        for (limit, live, seconds_to_build) in
            [(600, 150.0, 0.3), (800, 100.0, 2.0), (5000, 1500.0, 3.0)]
        {
            let live = Course(vec![(0.0, 1.0), (seconds_to_build, live)]);
            let default_mib = (kind != Kind::NonMoving).then_some(limit / 4);
            under(limit as f64, [Program { live, default_mib, ..busy(kind, 0.0) }])
                .check(|run| run.forces_none(0.0..60.0).holds_at_most(0.0, 0.0..60.0));
        }
    }
}

#[test]
fn steady_inputs_give_a_steady_budget() {
    for kind in Kind::ALL {
        // The limit, the neighbour, and each program's live data.
        let rows: [(f64, f64, &[f64]); 4] = [
            (260.0, 0.0, &[150.0]),
            (900.0, 300.0, &[150.0]),
            (2500.0, 0.0, &[700.0]),
            (1360.0, 0.0, &[150.0, 100.0, 50.0]),
        ];
        for (limit, neighbour, lives) in rows {
            let programs: Vec<_> = lives.iter().map(|&live| busy(kind, live)).collect();
            under(limit, programs)
                .beside(&[(0.0, neighbour)])
                .check(|run| run.is_steady(30.0..60.0));
        }
    }
}

#[test]
fn a_neighbour_at_full_speed_waits_for_the_loan_and_nobody_is_killed() {
    for (kind, cores) in Kind::MOVING.into_iter().flat_map(|kind| [(kind, 1.0), (kind, 0.1)]) {
        let scenario = under(1000.0, [Program { cores, ..jvm(kind, 100.0, 1000) }]);
        let scenario = scenario.beside_all_that_fits(40.0, 2000.0);
        for mode in [Mode::Agent, Mode::NoAgent, Mode::AgentStopsAt(40.0)] {
            let run = scenario.run(mode, 1).unwrap();
            // A quota stops the brake too, so there is no loan under one.
            let sizes = if cores < 1.0 { 200.0..320.0 } else { 450.0..1000.0 };
            run.has_size(0, sizes, 39.0..40.0).holds_at_most(2.0, 0.0..60.0);
        }
    }
}

#[test]
fn a_heap_with_no_loan_has_a_neighbour_wait_while_it_gives_back_its_garbage() {
    let program = Program { default_mib: Some(2000), ..busy(Kind::Compacting, 300.0) };
    under(1200.0, [program])
        .beside(&[(WARM, 0.0), (WARM + 3.0, 600.0)])
        .check(|run| run.has_size(0, 900.0..1200.0, 15.0..WARM).starves_none(40.0..60.0));
}

#[test]
fn a_programs_own_growth_outside_its_heap_is_held_too() {
    for kind in Kind::MOVING {
        let outside = Course(vec![(WARM, 30.0), (WARM + 0.5, 680.0)]);
        under(1024.0, [Program { outside, ..jvm(kind, 130.0, 1024) }])
            .check(|run| run.has_size(0, 700.0..1024.0, 15.0..WARM).starves_none(30.0..60.0));
    }
}

#[test]
fn a_heap_with_no_brake_is_lent_only_what_leaves_a_neighbour_time() {
    for (limit, size) in [(800, 0.0..240.0), (12_000, 600.0..9000.0)] {
        under(limit.into(), [Program { has_brake: false, ..busy(Kind::Compacting, 100.0) }])
            .beside_all_that_fits(40.0, 1000.0)
            .check(|run| run.has_size(0, size.clone(), 39.0..40.0));
    }
}

#[test]
fn a_heap_that_cannot_shrink_is_lent_nothing_under_a_limit() {
    for swap_mib in [0, 3200] {
        Scenario { swap_mib, ..under(2000.0, [busy(Kind::NonMoving, 100.0)]) }
            .beside_all_that_fits(WARM, 2000.0)
            .check(|run| run.has_size(0, 0.0..210.0, 15.0..WARM));
    }
}

#[test]
fn slow_heaps_beside_neighbours_that_take_nearly_everything_are_not_killed() {
    let rows = [
        (589.0, vec![busy(Kind::Slow, 45.0)], 477.0, 2.8),
        (943.0, vec![busy(Kind::Slow, 255.0)], 434.0, 2.6),
        (1229.0, vec![busy(Kind::NonMoving, 40.0), busy(Kind::Following, 212.0)], 534.0, 7.7),
    ];
    for (limit, programs, mib, seconds) in rows {
        under(limit, programs)
            .beside(&[(15.0, 0.0), (15.0 + seconds, mib)])
            .check(|run| run.starves_none(40.0..60.0));
    }
}

#[test]
fn a_neighbour_that_keeps_coming_back_is_not_held_every_time() {
    let visit = |at: f64| [(at, 0.0), (at + 0.3, 500.0), (at + 1.0, 500.0), (at + 1.1, 0.0)];
    let visits: Vec<_> = (0..20).flat_map(|turn| visit(WARM + 2.0 * f64::from(turn))).collect();
    under(800.0, [jvm(Kind::Compacting, 100.0, 800)])
        .beside(&visits)
        .check(|run| run.forces_at_most(8, WARM..60.0));
}

#[test]
fn a_heap_that_is_dear_to_shrink_takes_a_quarter() {
    under(2000.0, [Program { is_dear_to_shrink: true, ..busy(Kind::Compacting, 150.0) }])
        .check(|run| run.has_size(0, 450.0..520.0, WARM..60.0));
}

#[test]
fn live_data_that_wavers_about_the_default_maximum_forces_nothing() {
    let wavering =
        (0..14).map(|turn| (4.0 + 4.0 * f64::from(turn), [148.0, 152.0][turn as usize % 2]));
    let live = Course([(0.0, 1.0)].into_iter().chain(wavering).collect());
    for (kind, has_brake) in Kind::MOVING.into_iter().flat_map(|kind| [(kind, true), (kind, false)])
    {
        under(600.0, [Program { live: live.clone(), has_brake, ..jvm(kind, 0.0, 600) }])
            // With no brake, the loan of its first seconds is withdrawn as it gets slower to shrink.
            .check(|run| run.forces_at_most(u32::from(!has_brake), 0.0..60.0));
    }
}

#[test]
fn a_small_burst_beside_a_large_heap_holds_nobody_and_forces_nothing() {
    for kind in Kind::ALL {
        under(2500.0, [busy(kind, 700.0)])
            .beside(&[(40.0, 0.0), (40.1, 50.0)])
            .check(|run| run.is_steady(30.0..60.0));
    }
}

#[test]
fn a_heap_that_follows_its_ceiling_makes_way_for_a_slow_neighbour_with_no_pause() {
    under(900.0, [busy(Kind::Following, 100.0)]).beside(&[(WARM, 0.0), (40.0, 500.0)]).check(
        |run| {
            run.forces_none(WARM..60.0).holds_at_most(0.0, WARM..60.0).has_size(
                0,
                150.0..400.0,
                45.0..60.0,
            )
        },
    );
}

#[test]
fn a_limit_that_rises_is_used_and_one_that_falls_is_followed() {
    for kind in [Kind::Compacting, Kind::Following] {
        let limit = Course(vec![(10.0, 400.0), (10.1, 1600.0), (25.0, 1600.0), (35.0, 600.0)]);
        Scenario { limit, ..under(0.0, [busy(kind, 100.0)]) }.check(|run| {
            run.has_size(0, 700.0..1600.0, WARM..25.0).is_steady(35.0 + SETTLING..60.0)
        });
    }
}

#[test]
fn files_that_are_being_read_are_not_pushed_out_by_a_loan() {
    Scenario { files_mib: 400, ..under(1000.0, [busy(Kind::Compacting, 100.0)]) }
        .check(|run| run.has_size(0, 450.0..600.0, WARM..60.0));
}

#[test]
fn cold_memory_outside_the_heap_makes_room_for_it_only_with_swap() {
    let outside = Course::level(830.0);
    let program = Program { outside, cold_mib: 800, ..busy(Kind::Compacting, 100.0) };
    for (swap_mib, size) in [(0, 900.0..1100.0), (4000, 1200.0..1500.0)] {
        let run = Scenario { swap_mib, ..under(1100.0, [program.clone()]) }.run(Mode::Agent, 1);
        run.unwrap().has_size(0, size, WARM..60.0);
    }
}

#[test]
fn programs_that_peak_in_turn_pass_memory_on() {
    for kind in Kind::ALL {
        let peaking = |from: f64| {
            let points = [(0.0, 1.0), (1.0, 40.0), (from, 40.0), (from + 4.0, 300.0)];
            let live = Course([&points[..], &[(from + 15.0, 300.0), (from + 15.1, 40.0)]].concat());
            Program { live, ..busy(kind, 0.0) }
        };
        // No fixed split holds each one's peak.
        under(900.0, [5.0, 23.0, 41.0].map(peaking)).check(|run| {
            run.starves_none(12.0..20.0).starves_none(30.0..38.0).starves_none(48.0..56.0)
        });
    }
}

#[test]
fn a_heap_that_goes_idle_gives_memory_back_and_takes_it_again() {
    for kind in Kind::MOVING {
        let rate = Course(vec![(WARM, 500.0), (20.1, 0.0), (40.0, 0.0), (40.1, 500.0)]);
        under(1200.0, [Program { rate, ..busy(kind, 100.0) }]).check(|run| {
            run.has_size(0, 600.0..1200.0, 15.0..WARM)
                .has_size(0, 130.0..200.0, 38.0..40.0)
                .has_size(0, 600.0..1200.0, 50.0..60.0)
        });
    }
}

#[test]
fn an_idle_heaps_share_goes_to_a_busy_one() {
    let rate = Course(vec![(WARM, 500.0), (20.1, 0.0)]);
    under(1000.0, [busy(Kind::Following, 100.0), Program { rate, ..busy(Kind::Following, 100.0) }])
        .check(|run| {
            run.has_size(0, 300.0..450.0, 15.0..WARM).has_size(0, 500.0..900.0, 50.0..60.0)
        });
}

#[test]
fn a_users_least_heap_is_budgeted_and_never_forced_in_vain() {
    let pinned = Program { least_mib: Some(500), ..busy(Kind::Compacting, 50.0) };
    under(900.0, [pinned.clone(), busy(Kind::Compacting, 100.0)])
        .check(|run| run.is_steady(WARM..60.0).starves_none(WARM..60.0));
    under(900.0, [pinned])
        .beside(&[(0.0, 360.0)])
        .check(|run| run.forces_none(0.0..60.0).holds_at_most(0.0, 0.0..60.0));
}
