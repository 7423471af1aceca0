use super::*;

fn limit(id: u64, limit_mib: u64, used_mib: u64) -> Limit {
    Limit { id, limit_bytes: limit_mib * MIB, used_bytes: used_mib * MIB, ..Limit::default() }
}

fn report(floor_mib: u64) -> Report {
    Report { floor_bytes: (floor_mib * MIB).into(), ..Report::default() }
}

fn member<'a>(chain: &'a Chain, rss_mib: u64, report: &'a Report) -> Member<'a> {
    Member { chain, rss_bytes: rss_mib * MIB, swap_bytes: 0, report }
}

fn budgets(limits: &[Limit], members: &[Member]) -> Vec<Budget> {
    Divider::default().divide(Duration::ZERO, limits, members, &[]).budgets
}

/// The JVM of the example in `docs/sizing.md`, whose brake guards limit 1.
fn jvm() -> Report {
    Report {
        default_bytes: (240 * MIB).into(),
        shrink_ns: 500_000_000.into(),
        braked_limit: 1.into(),
        braking_bytes: (205 * MIB).into(),
        ..report(140)
    }
}

/// The largest that prmm may make a process whose default size is that JVM's.
fn lent_mib(budget: Budget) -> u64 {
    budget.loan_limit_bytes.map_or(240, |bytes| bytes / MIB)
}

#[test]
fn a_loan_is_only_as_large_as_can_be_called_in() {
    let unbraked = Report { braked_limit: None.into(), ..jvm() };
    let stays = Report { may_stay_large: 1, ..jvm() };
    // The limit and its swap in MiB; then the budget and the limit of the loan.
    let rows = [
        (jvm(), 800, 0, (703, 524)),
        (unbraked, 800, 0, (703, 240)),
        (unbraked, 4000, 0, (3447, 2551)),
        (unbraked, 800, 2000, (703, 703)),
        (stays, 4000, 0, (3447, 240)),
        (stays, 4000, 3200, (3447, 240)),
        (Report { min_bytes: (500 * MIB).into(), ..stays }, 800, 0, (703, 500)),
    ];
    for (report, limit_mib, swap_mib, expected) in rows {
        let chain = Chain { limits: vec![1, 0], swap_free_bytes: swap_mib * MIB };
        let limits = [limit(0, 20_000, 1000), limit(1, limit_mib, 240)];
        let budget = budgets(&limits, &[member(&chain, 240, &report)])[0];
        assert_eq!((budget.bytes / MIB, lent_mib(budget)), expected, "{limit_mib} MiB");
    }
}

#[test]
fn a_claimed_default_counts_only_up_to_twice_the_size_and_leaves_another_room_to_work() {
    let chain = Chain { limits: vec![1, 0], swap_free_bytes: 0 };
    let greedy =
        Report { default_bytes: (9000 * MIB).into(), weight: 100_000.into(), ..report(100) };
    let modest = Report { default_bytes: (300 * MIB).into(), ..report(100) };
    let modests_mib = |limit_mib| {
        let limits = [limit(0, 20_000, 1000), limit(1, limit_mib, 260)];
        budgets(&limits, &[member(&chain, 110, &greedy), member(&chain, 150, &modest)])[1].bytes
            / MIB
    };
    assert_eq!([modests_mib(1000), modests_mib(300)], [300, 112]);
}

#[test]
fn a_heap_that_cannot_shrink_is_lent_a_little_of_a_whole_machine() {
    let (chain, report) =
        (Chain { limits: vec![0], swap_free_bytes: 0 }, Report { may_stay_large: 1, ..jvm() });
    let budget = budgets(&[limit(0, 10_000, 240)], &[member(&chain, 240, &report)])[0];
    assert_eq!(lent_mib(budget), 240 + 9800 / 32);
}

#[test]
fn a_brake_guards_an_outer_limit_only_while_nothing_else_is_under_it() {
    let (chain, report) = (Chain { limits: vec![2, 1, 0], swap_free_bytes: 0 }, jvm());
    let loan_limit = |pod_mib, pod_used_mib| {
        let limits = [limit(0, 20_000, 1000), limit(7, pod_mib, pod_used_mib), limit(1, 800, 240)];
        lent_mib(budgets(&limits, &[member(&chain, 240, &report)])[0])
    };
    assert_eq!([loan_limit(800, 240), loan_limit(1000, 340)], [524, 240]);
}

#[test]
fn a_peers_brake_does_not_lend_to_a_heap_that_has_none() {
    let chain = Chain { limits: vec![1, 0], swap_free_bytes: 0 };
    let reports = [jvm(), Report { braked_limit: None.into(), ..jvm() }];
    let limits = [limit(0, 20_000, 1000), limit(1, 1200, 480)];
    let found = budgets(&limits, &reports.each_ref().map(|it| member(&chain, 240, it)));
    assert_eq!([0, 1].map(|at| lent_mib(found[at])), [644, 240]);
}

#[test]
fn a_process_alone_has_the_budget_that_the_go_package_gives_it() {
    let rows = include_str!("../../../prmm-client/adapters/go/testdata/budgets.txt");
    for row in rows.lines().filter(|line| !line.starts_with('#')) {
        let sizes: Vec<u64> = row.split_whitespace().map(|word| word.parse().unwrap()).collect();
        assert_eq!(less_margin(sizes[0], sizes[1]), sizes[2], "{row}");
    }
}

#[test]
fn pages_that_are_charged_elsewhere_come_on_top_of_the_budget_and_off_the_floor() {
    let (chain, report) = (Chain { limits: vec![1, 0], swap_free_bytes: u64::MAX }, report(110));
    let shown = |charged_mib| {
        let limits = [limit(0, 8000, 1000), limit(1, 100, charged_mib)];
        let budget = budgets(&limits, &[member(&chain, 110, &report)])[0];
        (budget.bytes / MIB, budget.uncharged_bytes / MIB, budget.advice().does_not_fit)
    };
    assert_eq!([shown(70), shown(99)], [(92, 40, 0), (96, 11, 1)]);
}

#[test]
fn a_cache_that_fills_what_a_heap_leaves_does_not_take_its_default_size() {
    let chain = Chain { limits: vec![0], swap_free_bytes: 0 };
    for (read_mib, mapped_mib) in [(380, 0), (0, 380)] {
        let [default_bytes, cache_bytes] = [200, mapped_mib].map(|mib| (mib * MIB).into());
        let report = Report { default_bytes, cache_bytes, ..report(100) };
        let (reused_cache_bytes, droppable_bytes) = (read_mib * MIB, mapped_mib * MIB);
        let full = Limit { reused_cache_bytes, droppable_bytes, ..limit(0, 500, 500) };
        let budget = budgets(&[full], &[member(&chain, 120, &report)])[0];
        assert_eq!((budget.bytes, budget.available_bytes), (200 * MIB, 490 * MIB));
    }
}

#[test]
fn libraries_that_several_count_are_not_taken_from_what_is_free() {
    // Four of 100 MiB each, of which 30 are libraries. Of 400, 392 are available, and 240 are floors.
    let (chain, report) = (Chain { limits: vec![1, 0], swap_free_bytes: u64::MAX }, report(90));
    let limits = [limit(0, 5000, 1000), limit(1, 400, 280)];
    let found = budgets(&limits, &[member(&chain, 100, &report); 4]);
    let sum = |part: fn(&Budget) -> u64| found.iter().map(part).sum::<u64>().div_ceil(MIB);
    assert_eq!([sum(|it| it.bytes), sum(|it| it.uncharged_bytes)], [392 - 152 / 8, 120]);
}
