//! Advice on services that are made up for one point each.

use super::*;
use crate::model::snapshot::{Heap, Process};

/// With 100 MiB of files in use.
fn service(base_mib: u64, heaps: Vec<HeapNeed>) -> Service {
    let [wss_bytes, ample_bytes, file_bytes, base_bytes] =
        [200, 240, 100, base_mib].map(|mib| Some(mib * MIB));
    Service {
        wss_bytes,
        ample_bytes,
        file_bytes,
        base_bytes,
        peak_base_bytes: base_bytes,
        heaps,
        pids: vec![1],
        sees_reads: true,
        ..Service::default()
    }
}

fn heap(pid: u32, runtime: &str, need_mib: Option<u64>) -> HeapNeed {
    let need_bytes = need_mib.map(|mib| mib * MIB);
    HeapNeed {
        pid,
        runtime: runtime.into(),
        live_bytes: need_bytes.map(|bytes| bytes / 2),
        allocated_bytes_per_second: need_bytes,
        has_collected: true,
        need_bytes,
        ..HeapNeed::default()
    }
}

fn adviser(services: impl IntoIterator<Item = Service>) -> Adviser {
    let mut adviser = Adviser::default();
    (1..).zip(services).for_each(|(second, service)| adviser.add_service(1000 * second, &service));
    adviser
}

fn advice(services: impl IntoIterator<Item = Service>) -> Advice {
    adviser(services).advice().unwrap()
}

fn mib(advice: &Advice) -> [u64; 2] {
    [advice.request_bytes / MIB, advice.limit_bytes / MIB]
}

#[test]
fn the_request_covers_the_usual_and_the_limit_a_peak_and_a_kill() {
    let seconds = || (0..100).map(|second| service(if second == 9 { 860 } else { 150 }, vec![]));
    assert_eq!(mib(&advice(seconds())), [280, 1152]);
    let mut killed = adviser(seconds());
    killed.killed_at(1000 * MIB);
    assert_eq!(mib(&killed.advice().unwrap()), [280, 1504]);
}

#[test]
fn the_limit_holds_without_swap_and_a_lower_one_is_given_for_with() {
    let advice = advice([Service { has_swap: true, ..service(600, vec![]) }]);
    assert_eq!((mib(&advice), advice.high_bytes), ([776, 856], Some(280 * MIB)));
}

#[test]
fn the_margin_holds_the_files_that_another_cgroup_is_charged_for() {
    let with = |mib| advice([Service { borrowed_bytes: Some(mib * MIB), ..service(60, vec![]) }]);
    assert_eq!([0, 20, 120].map(|size| mib(&with(size))), [[176, 232], [176, 232], [176, 320]]);
    assert!(with(120).reason.contains("120 MiB of programs"), "{:?}", with(120));
}

#[test]
fn no_limit_is_too_low_to_start_a_container() {
    let mut adviser = Adviser::default();
    adviser.add(0, Need { base_bytes: MIB, peak_bytes: MIB, ..Need::default() });
    assert_eq!(mib(&adviser.advice().unwrap()), [2, 12]);
}

#[test]
fn g1_is_told_to_mark_only_above_its_live_data() {
    let options = |marking_percent| {
        let java = HeapNeed { marking_percent, ..heap(1, "hotspot", Some(300)) };
        advice([service(60, vec![java])]).environment["_JAVA_OPTIONS"].clone()
    };
    assert_eq!(options(Some(30)), "-Xms300m -Xmx300m");
    assert_eq!(options(Some(70)), "-Xms300m -Xmx300m -XX:InitiatingHeapOccupancyPercent=70");
}

#[test]
fn nothing_is_advised_on_what_is_unknown() {
    let blind = Service { sees_reads: false, ..service(9, vec![]) };
    assert_eq!(adviser([Service::default(), blind]).advice(), None);
}

#[test]
fn a_heap_counts_by_its_latest_need_even_once_it_has_ended() {
    let java = |mib| HeapNeed {
        collector: Some("g1".into()),
        young_bytes: Some(50 * MIB),
        ..heap(1, "hotspot", Some(mib))
    };
    let advice = advice([vec![java(900)], vec![java(300)], vec![]].map(|heaps| service(60, heaps)));
    assert_eq!(advice.limit_bytes, 552 * MIB);
    assert_eq!(advice.environment["_JAVA_OPTIONS"], "-Xms300m -Xmx300m -Xmn50m -XX:+UseG1GC");
}

#[test]
fn heaps_that_share_a_variable_each_count_as_the_largest() {
    let advice = advice([service(60, vec![heap(1, "go", Some(100)), heap(2, "go", Some(300))])]);
    assert_eq!((advice.need_bytes / MIB, &*advice.environment["GOMEMLIMIT"]), (800, "300MiB"));
}

#[test]
fn a_heap_that_cannot_be_read_is_said_to_follow_the_limit_and_keeps_its_room() {
    let limit_bytes = Some(1500 * MIB);
    let advice = advice([Service { limit_bytes, ..service(300, vec![heap(1, "node", None)]) }]);
    assert!(advice.reason.contains("follows today's limit"), "{advice:?}");
    assert_eq!(
        advice.environment["NODE_OPTIONS"],
        "--max-old-space-size=300 --max-semi-space-size=4"
    );
}

#[test]
fn a_participant_counts_for_what_pays_of_what_it_holds_and_needs_no_setting() {
    let need_mib = |want_mib: u64| {
        let [floor_bytes, live_bytes, want_bytes] = [150, 100, want_mib].map(|mib| Some(mib * MIB));
        let heap = Some(Heap {
            runtime: "node".into(),
            floor_bytes,
            live_bytes,
            want_bytes,
            ..Heap::default()
        });
        let process = Process { rss_bytes: 1000 * MIB, heap, ..Process::default() };
        let recorded = Service { pinned_bytes: Some(1000 * MIB), ..service(0, vec![]) };
        let advice = advice([with_participants(&recorded, [&process].into_iter())]);
        assert!(advice.environment.is_empty());
        advice.need_bytes / MIB - 140
    };
    assert_eq!([0, 300, 4000].map(need_mib), [200, 300, 1000]);
}

#[test]
fn memory_is_rising_only_if_it_has_gone_on_to_the_end() {
    let rises = |mib: fn(u64) -> u64| {
        advice((0..2000).map(|second| service(mib(second), vec![]))).is_rising
    };
    assert!(rises(|second| 100 + second / 10) && rises(|second| 100 + second.saturating_sub(1200)));
    assert!(!rises(|second| second.min(900)) && !rises(|second| 100 + second % 300));
}
