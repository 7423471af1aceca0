//! The model on ticks that are made up for one point each.

use prmm_client::units::MIB;
use prmm_common::probe::Stalls;
use prmm_common::whiteboard::Report;

use super::snapshot::{CostSource, Pressure, Process};
use super::*;
use crate::sampler::{Finding, Sweep};

struct Scene {
    model: Model,
    tick: Tick,
}

impl Scene {
    /// A 512 MiB cgroup with swap, on a large machine.
    fn new() -> Self {
        let machine = Limit { limit_bytes: 65_536 * MIB, ..Limit::default() };
        let cgroup =
            Limit { cgroup: Some("/a".into()), id: 7, limit_bytes: 512 * MIB, ..Limit::default() };
        Self {
            model: Model::new(Settings {
                tolerance: 0.05,
                window: DEFAULT_WINDOW,
                reclaims: false,
            }),
            tick: Tick { limits: vec![machine, cgroup], ..Tick::default() },
        }
    }

    fn add(&mut self, rss_mib: u64, floor_mib: Option<u64>) {
        let id = self.tick.processes.len() as u64;
        self.tick.limits[1].used_bytes += rss_mib * MIB;
        self.tick.limits[1].swappable_bytes += rss_mib * MIB;
        self.tick.processes.push(Reading {
            id,
            pid: id as u32,
            uid: 1000 + id as u32,
            cgroup: Some("/a".into()),
            is_sampled: true,
            rss_bytes: rss_mib * MIB,
            bounds: Bounds::Known { limits: vec![7, 0], swap_free_bytes: 1024 * MIB },
            report: floor_mib
                .map(|floor| Report { floor_bytes: (floor * MIB).into(), ..Report::default() }),
            ..Reading::default()
        });
    }

    fn run(&mut self, seconds: u32) -> Vec<Kind> {
        let mut step = |_| {
            self.tick.at += Duration::from_secs(1);
            self.model.update(self.tick.clone())
        };
        (0..seconds).flat_map(&mut step).map(|event| event.kind).collect()
    }

    fn process(&self, index: usize) -> Process {
        self.model.snapshot(Viewer::All, Role::Sampled).processes.swap_remove(index)
    }

    fn sweep(&mut self, id: Id, sweep: Sweep) {
        let second = Duration::from_secs(1);
        self.tick.findings = vec![(
            id,
            Finding::Swept(Sweep {
                span: second,
                cpu: second,
                footprint_bytes: 512 * MIB,
                ..sweep
            }),
        )];
    }
}

#[test]
fn budgets_add_up_to_the_limit_less_its_reserve() {
    let mut scene = Scene::new();
    scene.add(100, Some(100));
    scene.add(100, Some(100));
    scene.add(112, None);
    scene.run(1);
    // The heaps leave an eighth of the 190 MiB above their floors, which the third could use.
    let mib = |index| scene.process(index).budget_bytes.unwrap().div_ceil(MIB);
    assert_eq!([mib(0), mib(1), mib(2)], [184, 184, 136]);
}

#[test]
fn a_budget_follows_its_limit_and_says_why() {
    let mut scene = Scene::new();
    scene.add(100, Some(100));
    scene.run(1);
    scene.tick.limits[1].limit_bytes = 256 * MIB;
    let events = scene.run(1);
    assert!(
        matches!(events[0], Kind::Limit { from_bytes: Some(from), to_bytes: Some(to), .. } if (from, to) == (512 * MIB, 256 * MIB))
    );
    assert!(
        matches!(&events[1], Kind::Budget { to_bytes, reason, .. } if to_bytes / MIB == 232 && reason == "its limit fell")
    );
    scene.tick.limits[1].limit_bytes = 512 * MIB;
    scene.run(1);
    assert_eq!(scene.process(0).budget_bytes.unwrap() / MIB, 451);
}

#[test]
fn library_pages_that_are_charged_elsewhere_come_on_top_of_the_budget() {
    for uncharged_mib in [0, 30, 90] {
        let mut scene = Scene::new();
        scene.add(200, Some(100));
        scene.tick.processes[0].bounds = Bounds::Known { limits: vec![7, 0], swap_free_bytes: 0 };
        scene.tick.limits[1].used_bytes -= uncharged_mib * MIB;
        scene.run(1);
        let advice = scene.model.advice(0).unwrap();
        let mib =
            [advice.budget_bytes, advice.uncharged_bytes].map(|bytes| bytes.get().unwrap() / MIB);
        assert_eq!(mib, [(7 * 502 + 100 - uncharged_mib - 2) / 8, uncharged_mib]);
    }
}

#[test]
fn cache_that_is_evicted_and_read_again_is_left_alone() {
    let mut scene = Scene::new();
    scene.add(100, Some(100));
    (scene.tick.limits[1].used_bytes, scene.tick.limits[1].unused_bytes) = (250 * MIB, 150 * MIB);
    scene.run(1);
    scene.tick.limits[1].refaulted_bytes = 900 * MIB;
    scene.run(1);
    assert_eq!(scene.process(0).budget_bytes.unwrap() / MIB, 501 - 150);
}

#[test]
fn a_neighbours_cold_memory_is_available_only_with_swap() {
    for (swap_free_bytes, available_mib) in [(1024 * MIB, 451), (0, 201)] {
        let mut scene = Scene::new();
        scene.add(100, Some(100));
        scene.add(300, None);
        scene.tick.processes[1].bounds = Bounds::Known { limits: vec![7, 0], swap_free_bytes };
        scene.sweep(
            1,
            Sweep { in_use_bytes: 50 * MIB, cold_anonymous_bytes: 250 * MIB, ..Sweep::default() },
        );
        scene.run(1);
        assert_eq!(scene.process(0).available_bytes.unwrap() / MIB, available_mib);
    }
}

#[test]
fn the_same_swap_and_the_same_cache_are_not_offered_twice() {
    let mut scene = Scene::new();
    scene.add(100, Some(100));
    scene.tick.limits[1].droppable_bytes = 30 * MIB;
    let idle =
        Sweep { cold_file_bytes: 30 * MIB, cold_anonymous_bytes: 100 * MIB, ..Sweep::default() };
    for id in 1..3 {
        scene.add(150, None);
        scene.tick.processes[id].bounds =
            Bounds::Known { limits: vec![7, 0], swap_free_bytes: 120 * MIB };
        scene.sweep(id as Id, idle.clone());
        scene.run(1);
    }
    assert_eq!(scene.process(0).available_bytes.unwrap() / MIB, 201 + 30 + 120);
}

#[test]
fn each_hold_is_said_once_and_stays_in_the_totals() {
    let mut scene = Scene::new();
    scene.add(100, Some(100));
    scene.run(1);
    let mut report = |holds, held_ns| {
        let report = scene.tick.processes[0].report.as_mut().unwrap();
        (report.holds, report.held_ns) = (holds, held_ns);
        report.held_name[..3].copy_from_slice(b"py\xff");
        let mut said = scene.run(3);
        said.retain(|kind| matches!(kind, Kind::Hold { .. }));
        let heap = scene.process(0).heap.unwrap();
        assert_eq!((heap.holds, heap.held_ns), (Some(holds), Some(held_ns)));
        said
    };
    let hold = |count, held_ns| [Kind::Hold { count, held_ns, held: "py\u{fffd}".into() }];
    assert_eq!(report(0, 0), []);
    assert_eq!(report(1, 400), hold(1, 400));
    assert_eq!(report(3, 1000), hold(2, 600));
    // A report is not trusted to count upwards.
    assert_eq!(report(2, 0), []);
}

#[test]
fn not_fitting_is_said_once() {
    let mut scene = Scene::new();
    scene.add(500, Some(540));
    let events = scene.run(5);
    assert_eq!(events.iter().filter(|kind| matches!(kind, Kind::DoesNotFit { .. })).count(), 1);
    assert_eq!(scene.process(0).heap.unwrap().fits, Some(false));
}

#[test]
fn throttling_is_pressure_and_a_first_read_of_a_file_is_not() {
    let mut scene = Scene::new();
    scene.add(100, None);
    scene.tick.processes[0].stalls =
        Stalls { major_faults: 500, timed_faults: 500, fault_ns: 500_000_000, ..Stalls::default() };
    scene.run(2);
    assert_eq!(
        (scene.process(0).pressure, scene.process(0).major_fault_cost_ns),
        (Pressure::None, Some(1_000_000))
    );
    (scene.tick.limits[1].throttles, scene.tick.limits[1].used_bytes) = (3, 520 * MIB);
    assert!(scene.run(1).contains(&Kind::Throttled { count: 3 }));
    assert_eq!(scene.process(0).pressure, Pressure::High);
}

#[test]
fn what_is_unknown_is_none_with_a_reason() {
    let mut scene = Scene::new();
    scene.add(100, None);
    scene.tick.processes[0].bounds = Bounds::Unknown("limit not visible".into());
    scene.sweep(0, Sweep { in_use_bytes: MIB, ..Sweep::default() });
    scene.run(1);
    assert_eq!(scene.process(0).wss_bytes, Some(MIB));
    scene.tick.findings = vec![(0, Finding::Replaced)];
    scene.run(1);
    let process = scene.process(0);
    assert_eq!(
        [
            process.wss_bytes,
            process.available_bytes,
            process.budget_bytes,
            process.major_fault_cost_ns
        ],
        [None; 4]
    );
    assert_eq!((process.notes.len(), process.major_fault_cost_source), (2, CostSource::Default));
}

#[test]
fn a_participants_window_holds_its_last_collection_until_its_heap_changes() {
    let mut scene = Scene::new();
    scene.add(400, Some(100));
    let report = |scene: &mut Scene, heap_mib: u64| {
        scene.tick.processes[0].report = Some(Report {
            heap_bytes: (heap_mib * MIB).into(),
            collections: 1,
            ..Report::default()
        })
    };
    report(&mut scene, 400);
    scene.sweep(0, Sweep { reuses: vec![(400 * MIB, 100_000)], ..Sweep::default() });
    scene.run(1);
    scene.sweep(0, Sweep { in_use_bytes: 50 * MIB, ..Sweep::default() });
    scene.run(20);
    assert_eq!(scene.process(0).wss_bytes, Some(400 * MIB));
    report(&mut scene, 200);
    scene.run(1);
    assert_eq!(scene.process(0).wss_bytes, Some(50 * MIB));
}

#[test]
fn a_user_sees_only_their_own() {
    let mut scene = Scene::new();
    scene.add(1, None);
    scene.add(1, None);
    scene.run(1);
    let seen = |uid| {
        let snapshot = scene.model.snapshot(Viewer::User(uid), Role::Counted);
        (
            snapshot.processes.iter().map(|process| process.pid).collect::<Vec<_>>(),
            snapshot.limits.len(),
        )
    };
    assert_eq!([seen(1001), seen(5)], [(vec![1], 2), (vec![], 1)]);
}
