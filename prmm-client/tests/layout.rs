//! The whiteboard's layout, against the file that the Go package's tests read too.

use std::mem::offset_of;

use prmm_client::policy::{PolicyKind, Reason};
use prmm_client::strategy::Strategy;
use prmm_common::whiteboard::{self, Advice, Figure, Header, Report, Slot};

macro_rules! offsets {
    ($name:literal $type:ty, $base:expr; $($field:ident)*) => {
        [$((concat!($name, ".", stringify!($field)), ($base + offset_of!($type, $field)) as u64)),*]
    };
}

#[test]
fn the_layout_is_the_one_that_go_has() {
    let slot = size_of::<Header>();
    let (advice, report) =
        (slot + offset_of!(Slot, advice) + 8, slot + offset_of!(Slot, report) + 8);
    let mut own = vec![
        ("size", whiteboard::size_with(1) as u64),
        ("magic_value", whiteboard::MAGIC),
        ("version_value", whiteboard::VERSION),
        ("heartbeat_timeout_ms", whiteboard::HEARTBEAT_TIMEOUT_MS),
        ("policy_auto", PolicyKind::Auto as u64),
        ("strategy_selfish", Strategy::Selfish as u64),
        ("reason_over_budget", Reason::OverBudget as u64),
        ("figure_of_zero", bytemuck::cast(Figure::from(0))),
    ];
    own.extend(
        offsets!("header" Header, 0; magic version slots strategy heartbeat collecting high_water),
    );
    own.extend(offsets!("slot" Slot, slot; owner attention advice report));
    own.extend(offsets!("advice" Advice, advice;
        wss_bytes wss_heap_bytes available_bytes budget_bytes pressure does_not_fit swap_free_bytes));
    own.push(("advice.end", (advice + size_of::<Advice>()) as u64));
    own.extend(offsets!("report" Report, report;
        runtime policy strategy weight priority min_bytes max_bytes heap_bytes live_bytes
        target_bytes floor_bytes want_bytes rss_bytes major_faults collections collection_ns
        allocated_bytes_per_second collected_bytes_per_second shrink_ns forced_collections
        forced_reason alarms attended limits rss_correction_bytes default_bytes));
    own.push(("report.end", (report + size_of::<Report>()) as u64));

    let shared = include_str!("../adapters/go/internal/whiteboard/testdata/layout.txt");
    let shared: Vec<_> = shared.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(
        own.iter().map(|(name, value)| format!("{name} {value}")).collect::<Vec<_>>(),
        shared
    );
}
