//! Single decisions, from figures that real programs have had and that no model heap gives.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use prmm_common::whiteboard::Advice;

use super::machine::{Machine, Simulated};
use crate::heap::{Collection, Heap};
use crate::options::Options;
use crate::pacing::Step;
use crate::participant::Participant;
use crate::policy::Situation;
use crate::units::MIB;

const NOW: Duration = Duration::ZERO;

type Process = Participant<Simulated>;

/// It holds 100 MiB outside its heap, may have 900 of 1,000, and is lent nothing. Sizes are in MiB.
fn process(default_heap: u64, heap: u64, live: u64) -> Process {
    let default_heap_bytes = Some(default_heap * MIB);
    let options = Options { default_heap_bytes, ..Options::new("moment") };
    let machine = Rc::new(RefCell::new(Machine::new(1, true, 0)));
    let mut it = Participant::new(options, Simulated::new(machine, 0), NOW);
    it.usage.rss_bytes = (100 + heap) * MIB;
    it.heap = Heap::new(NOW, 100 * MIB);
    let collection = Collection { live_bytes: live * MIB, ..Collection::default() };
    it.heap.record(NOW, &collection, 0.04);
    it.heap.bytes = heap * MIB;
    advise(it, 900, 1000)
}

fn advise(mut it: Process, budget: u64, available: u64) -> Process {
    let [budget_bytes, available_bytes] = [budget, available].map(|mib| (mib * MIB).into());
    it.advice = Advice { budget_bytes, available_bytes, ..Advice::default() };
    it.settle_loan(NOW, false);
    it
}

fn situation(it: &Process) -> Situation {
    it.situation(NOW).unwrap()
}

fn collects(it: &Process) -> bool {
    it.policy.collect(&situation(it)).is_some() && !it.is_in_vain(&situation(it))
}

fn ceiling_mib(it: &Process) -> u64 {
    it.size_heap(&situation(it)).ceiling_bytes.unwrap() / MIB
}

fn allowed_mib(it: &Process) -> u64 {
    it.allowed_bytes().unwrap() / MIB
}

#[test]
fn a_heap_of_default_size_is_not_paused_for_memory_that_its_peers_are_not_using() {
    let javac = |default, budget, available| advise(process(default, 35, 14), budget, available);
    assert!(!collects(&javac(125, 120, 230)), "a peer's share is no reason");
    assert!(collects(&javac(125, 120, 140)), "the peers have taken theirs");
    assert!(collects(&javac(20, 145, 230)), "it is prmm that let it grow");
}

#[test]
fn g1_is_not_paused_for_a_heap_that_it_has_committed_but_not_touched() {
    let mut g1 = advise(process(900, 800, 50), 400, 450);
    g1.usage.rss_bytes = 300 * MIB;
    assert!(collects(&g1));
    g1.options.follows_ceiling = true;
    assert!(!collects(&g1));
}

#[test]
fn zgc_asks_for_a_loan_though_its_pauses_cost_nothing() {
    assert!(process(120, 100, 100).loan.is_wanted && !process(200, 100, 100).loan.is_wanted);
}

#[test]
fn live_data_past_the_default_maximum_gets_room_of_its_own() {
    assert_eq!(process(200, 400, 300).default_bytes() / MIB, 100 + 450);
}

#[test]
fn the_default_size_falls_with_the_live_data() {
    let mut it = process(5000, 800, 100);
    it.own_heap = (800 * MIB, 400 * MIB);
    assert_eq!(it.default_bytes() / MIB, 100 + 200);
}

/// Its cycle counted what was allocated meanwhile: 160 MiB were live, and not 400.
#[test]
fn zgc_goes_back_to_its_default_maximum_whatever_seems_to_be_live() {
    let mut zgc = process(200, 550, 400);
    assert!(zgc.owes(NOW));
    zgc.settle_loan(NOW, true);
    assert_eq!(allowed_mib(&zgc), 300 * 15 / 16);
}

#[test]
fn a_hold_aims_halfway_to_the_floor() {
    let mut it = process(200, 550, 100);
    it.own_heap = (200 * MIB, 100 * MIB);
    it.brake.is_holding = true;
    assert_eq!(allowed_mib(&it), 250);
}

#[test]
fn nobody_is_held_for_a_loan_that_collections_do_not_bring_back() {
    let mut it = process(200, 550, 100);
    let owes_after = |second| {
        it.forcing.begin(NOW, it.size_bytes(), it.allowed_bytes().unwrap());
        it.forcing.end(NOW);
        it.owes(Duration::from_secs(second))
    };
    assert_eq!([1, 2].map(owes_after), [true, false]);
}

#[test]
fn dead_buffers_bring_a_collection_on_before_they_fill_the_limit() {
    let mut node = advise(process(900, 20, 10), 205, 215);
    node.heap.surely_outside_bytes = Some(100 * MIB);
    let collects_at = |mib| {
        node.usage.rss_bytes = mib * MIB;
        collects(&node)
    };
    assert_eq!([140, 175].map(collects_at), [false, true]);
}

#[test]
fn a_collection_does_not_read_more_back_from_swap_than_it_would_free() {
    let mut it = advise(process(900, 500, 400), 520, 530);
    assert!(collects(&it));
    (it.usage.rss_bytes, it.usage.swap_bytes) = (400 * MIB, 200 * MIB);
    assert!(!collects(&it));
}

#[test]
fn a_users_least_heap_is_part_of_the_floor() {
    let mut it = process(900, 500, 50);
    it.options.min_heap_bytes = Some(400 * MIB);
    assert_eq!(it.floor_bytes() / MIB, 500);
}

#[test]
fn a_heap_at_its_own_maximum_is_not_paused_as_memory_outside_it_grows() {
    let mut it = process(200, 200, 50);
    (it.options.max_heap_bytes, it.usage.rss_bytes) = (Some(200 * MIB), 350 * MIB);
    assert_eq!(allowed_mib(&it), 700);
}

#[test]
fn live_data_that_does_not_fit_gets_a_quarter_more_and_old_garbage_gets_nothing() {
    assert_eq!(ceiling_mib(&advise(process(900, 500, 400), 300, 320)), 500);
    let mut it = advise(process(900, 500, 50), 300, 320);
    it.heap.live_bytes = Some(400 * MIB);
    assert_eq!(ceiling_mib(&it), 200);
}

#[test]
fn a_call_to_collect_counts_only_while_memory_is_short() {
    let is_called = |available| {
        let mut it = advise(process(900, 500, 50), 600, available);
        it.self_called = true;
        situation(&it).called
    };
    assert_eq!([1000, 620].map(is_called), [false, true]);
}

#[test]
fn the_steps_that_did_work_are_the_cost_of_the_next_collection() {
    let (ms, mut stepper) = (Duration::from_millis, process(0, 0, 0));
    // The steps' bytes, the collection's own length, and all the time spent on collecting by its end.
    let rows: [(&[u64], _, _); 3] = [(&[MIB, 0, MIB], 0, 2), (&[], 0, 2), (&[MIB], 5, 7)];
    for (second, (steps, own_ms, total_ms)) in (1..).zip(rows) {
        let now = Duration::from_secs(second);
        for &done_bytes in steps {
            stepper.after_step(now, &Step { duration: ms(1), done_bytes, ..Step::default() });
        }
        stepper.after_collection(now, &Collection { duration: ms(own_ms), ..Default::default() });
        assert_eq!(stepper.heap.collecting, ms(total_ms));
    }
}
