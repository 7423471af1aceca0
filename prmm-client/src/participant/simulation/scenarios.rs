//! What the loop must do. Each scenario runs with the agent and without.

use super::runtime::{Kind, Program};
use super::{Course, Outcome, Scenario};

/// Heaps have grown to their sizes by this second.
const WARM: f64 = 20.0;
/// After a step, budgets and heaps have settled within this many.
const SETTLING: f64 = 8.0;

/// It allocates 500 MiB a second, and takes a few seconds to build its live data.
fn busy(kind: Kind, live_mib: f64) -> Program {
    let live = Course(vec![(0.0, 1.0), (live_mib / 50.0, live_mib)]);
    let rate = Course::level(500.0);
    Program { kind, live, rate, least_mib: None, stock_mib: None, is_dear_to_shrink: false }
}

fn under(limit_mib: f64, programs: impl Into<Vec<Program>>) -> Scenario {
    let (limit, neighbour) = (Course::level(limit_mib), Course::level(0.0));
    Scenario { limit, neighbour, programs: programs.into(), seconds: 60.0 }
}

impl Scenario {
    fn beside(self, points: &[(f64, f64)]) -> Self {
        Self { neighbour: Course(points.into()), ..self }
    }

    fn check(&self, check: impl Fn(&Outcome) -> &Outcome) {
        for has_agent in [true, false] {
            check(&self.run(has_agent, 1));
        }
    }

    /// Where it is close, one seed may be lucky.
    fn kills_nobody(&self) {
        (0..6).for_each(|seed| drop(self.run(seed % 2 == 0, seed)));
    }
}

#[test]
fn steady_inputs_give_a_steady_budget_and_no_forced_collection() {
    for kind in Kind::ALL {
        // The limit, the neighbour, and each program's live data.
        let rows: [(f64, f64, &[f64]); 5] = [
            (260.0, 0.0, &[150.0]),
            (600.0, 0.0, &[150.0]),
            (900.0, 300.0, &[150.0]),
            (2500.0, 0.0, &[700.0]),
            (1200.0, 0.0, &[150.0, 100.0, 50.0]),
        ];
        for (limit, neighbour, lives) in rows {
            let programs: Vec<_> = lives.iter().map(|&live| busy(kind, live)).collect();
            under(limit, programs)
                .beside(&[(0.0, neighbour)])
                .check(|run| run.is_steady(WARM + SETTLING..60.0));
        }
    }
}

#[test]
fn a_neighbour_at_200_mib_a_second_kills_nobody_and_the_heap_settles_beside_it_and_after() {
    for kind in Kind::ALL {
        let scenario = under(900.0, [busy(kind, 100.0)]);
        scenario.beside(&[(WARM, 0.0), (22.0, 400.0), (40.0, 400.0), (40.1, 0.0)]).check(|run| {
            run.turns_at_most(1, WARM..40.0)
                .is_steady(22.0 + SETTLING..40.0)
                .turns_at_most(0, 40.0..60.0)
                .forces_none(40.0..60.0)
                .starves_none(WARM..60.0)
        });
    }
}

/// It takes 400 MiB at 200 a second and holds them for 5 s. After `away` seconds it takes `again`.
fn returning(away: f64, again: f64) -> [(f64, f64); 6] {
    let back = 17.1 + away;
    let first = [(10.0, 0.0), (12.0, 400.0), (17.0, 400.0), (17.1, 0.0)];
    [first[0], first[1], first[2], first[3], (back, 0.0), (back + again / 200.0, again)]
}

#[test]
fn a_neighbour_that_returns_is_expected_to_take_what_it_took_before() {
    for kind in [Kind::Compacting, Kind::Following] {
        // Beside it at rest, the heap's budget is 360 to 400 MiB. Its floor is 180.
        under(1000.0, [busy(kind, 150.0)])
            .beside(&returning(5.0, 400.0))
            .check(|run| run.has_budget_of(350.0, WARM..60.0).forces_at_most(2, WARM..60.0));
    }
}

#[test]
fn a_heap_that_is_dear_to_shrink_stays_out_of_a_neighbours_way_and_grows_where_there_is_plenty() {
    let program = Program { is_dear_to_shrink: true, ..busy(Kind::Compacting, 150.0) };
    for (limit, size) in [(1000.0, 300.0..360.0), (2000.0, 450.0..520.0)] {
        under(limit, [program.clone()])
            .beside(&returning(5.0, 400.0))
            .check(|run| run.forces_none(5.0..60.0).has_size(0, size.clone(), 9.0..10.0));
    }
}

#[test]
fn a_neighbour_that_returns_and_takes_more_kills_nobody() {
    for kind in Kind::ALL {
        for (away, again) in [(5.0, 450.0), (5.0, 600.0), (25.0, 450.0), (25.0, 600.0)] {
            under(1000.0, [busy(kind, 100.0)])
                .beside(&returning(away, again))
                .check(|run| run.starves_none(WARM..60.0));
        }
    }
}

#[test]
fn a_neighbour_that_returns_is_given_its_room_in_time_even_out_of_a_stock_heap() {
    let slowly = [(5.0, 0.0), (15.0, 520.0), (18.0, 520.0), (18.1, 0.0)];
    for kind in [Kind::Compacting, Kind::Following] {
        under(900.0, [busy(kind, 184.0)])
            .beside(&[&slowly[..], &[(23.1, 0.0), (25.7, 520.0)]].concat())
            .kills_nobody();
    }
}

#[test]
fn a_slow_neighbour_is_given_its_room_even_out_of_a_stock_heap() {
    for kind in [Kind::Compacting, Kind::Following] {
        for speed in [10.0, 25.0, 50.0, 100.0] {
            under(900.0, [busy(kind, 184.0)])
                .beside(&[(10.0, 0.0), (WARM, 360.0), (WARM + 160.0 / speed, 520.0)])
                .kills_nobody();
        }
    }
}

#[test]
fn a_neighbour_that_takes_all_that_the_stock_heap_leaves_kills_nobody() {
    // The limit, the share of the stock heap that is live, and the neighbour's share from the start.
    let rows = [
        (400.0, 0.7, 0.0),
        (800.0, 0.3, 0.75),
        (800.0, 0.5, 0.5),
        (1600.0, 0.7, 0.75),
        (3200.0, 0.7, 0.0),
    ];
    for kind in [Kind::Compacting, Kind::Following, Kind::Slow] {
        for (limit, live, first) in rows {
            let stock = limit / 4.0;
            let program = Program { stock_mib: Some(stock as u64), ..busy(kind, stock * live) };
            let all = limit - (stock + 30.0) * 17.0 / 16.0;
            under(limit, [program])
                .beside(&[(40.0, all * first), (40.0 + all * (1.0 - first) / 200.0, all)])
                .kills_nobody();
        }
    }
}

#[test]
fn live_data_that_wavers_about_the_stock_size_forces_nothing() {
    let wavering =
        (0..14).map(|turn| (4.0 + 4.0 * f64::from(turn), [148.0, 152.0][turn as usize % 2]));
    let live = Course([(0.0, 1.0)].into_iter().chain(wavering).collect());
    for kind in [Kind::Compacting, Kind::Following, Kind::Slow] {
        under(600.0, [Program { live: live.clone(), stock_mib: Some(150), ..busy(kind, 0.0) }])
            .check(|run| run.is_steady(WARM + SETTLING..60.0));
    }
}

#[test]
fn a_small_burst_beside_a_large_heap_forces_nothing() {
    for kind in Kind::ALL {
        // A collection takes over a second, in which a neighbour at that rate would take it all.
        under(2500.0, [busy(kind, 700.0)])
            .beside(&[(40.0, 0.0), (40.1, 50.0)])
            .check(|run| run.is_steady(WARM + SETTLING..60.0));
    }
}

#[test]
fn a_fast_neighbour_is_believed_at_once() {
    for kind in [Kind::Compacting, Kind::Following] {
        under(900.0, [busy(kind, 50.0)])
            .beside(&[(WARM, 0.0), (21.0, 300.0)])
            .check(|run| run.starves_none(WARM..60.0));
    }
}

#[test]
fn a_heap_that_follows_its_ceiling_makes_way_for_a_slow_neighbour_with_no_pause() {
    under(900.0, [busy(Kind::Following, 100.0)])
        .beside(&[(WARM, 0.0), (30.0, 500.0)])
        .check(|run| run.forces_none(WARM..60.0).has_size(0, 200.0..400.0, 35.0..60.0));
}

#[test]
fn a_limit_that_rises_is_used_and_one_that_falls_is_followed() {
    for kind in [Kind::Compacting, Kind::Following, Kind::Slow] {
        let limit = Course(vec![(WARM, 400.0), (20.1, 1600.0), (35.0, 1600.0), (45.0, 600.0)]);
        Scenario { limit, ..under(0.0, [busy(kind, 100.0)]) }.check(|run| {
            run.turns_at_most(0, WARM..35.0)
                .has_size(0, 800.0..1600.0, WARM + SETTLING..35.0)
                .is_steady(45.0 + SETTLING..60.0)
        });
    }
}

#[test]
fn a_heap_that_cannot_shrink_grows_but_leaves_most_of_the_limit_to_a_neighbour() {
    under(2000.0, [busy(Kind::NonMoving, 100.0)])
        .beside(&[(WARM, 0.0), (21.0, 1400.0)])
        .check(|run| run.has_size(0, 400.0..520.0, 15.0..60.0));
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
    for kind in [Kind::Compacting, Kind::Following, Kind::Slow] {
        let rate = Course(vec![(WARM, 500.0), (20.1, 0.0), (40.0, 0.0), (40.1, 500.0)]);
        under(1200.0, [Program { rate, ..busy(kind, 100.0) }]).check(|run| {
            run.has_size(0, 600.0..1200.0, 15.0..WARM)
                .has_size(0, 130.0..200.0, WARM + SETTLING..40.0)
                .has_size(0, 600.0..1200.0, 40.0 + SETTLING..60.0)
        });
    }
}

#[test]
fn a_users_least_heap_is_budgeted_and_never_forced_in_vain() {
    let pinned = Program { least_mib: Some(500), ..busy(Kind::Compacting, 50.0) };
    under(900.0, [pinned.clone(), busy(Kind::Compacting, 100.0)])
        .check(|run| run.is_steady(WARM..60.0).starves_none(WARM..60.0));
    under(900.0, [pinned]).beside(&[(0.0, 360.0)]).check(|run| run.forces_none(0.0..60.0));
}

#[test]
fn random_mixes_are_not_killed_and_come_to_rest() {
    let rounds = std::env::var("PRMM_TEST_ROUNDS").map_or(12, |text| text.parse().unwrap());
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let lives: Vec<f64> =
            (0..random.usize(1..=4)).map(|_| random.u32(30..200).into()).collect();
        let program = |&live: &f64| Program {
            rate: Course::level(random.u32(50..800).into()),
            ..busy(random.choice(Kind::ALL).unwrap(), live)
        };
        let programs: Vec<_> = lives.iter().map(program).collect();
        let (neighbour, speed) = (f64::from(random.u32(..400)), f64::from(random.u32(50..=200)));
        let heaps: f64 = lives.iter().map(|live| 30.0 + live * (2.5 + 3.0 * random.f64())).sum();
        let points = [(WARM, 0.0), (WARM + neighbour / speed, neighbour)];
        under(heaps + neighbour, programs)
            .beside(&points)
            .run(random.bool(), seed)
            .starves_none(40.0..60.0)
            .is_steady(40.0..60.0);
    }
}
