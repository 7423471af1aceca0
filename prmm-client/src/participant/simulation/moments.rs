//! Single decisions, from figures that real programs have had.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use prmm_common::whiteboard::Advice;

use super::machine::{Machine, Simulated};
use crate::heap::{Collection, Heap};
use crate::options::Options;
use crate::pacing::Step;
use crate::participant::Participant;
use crate::units::MIB;

/// Whether javac is made to collect. It holds 135 MiB, 24 of which its JIT compiler has just taken.
fn collects(stock_heap_mib: u64, budget_mib: u64, safe_mib: u64) -> bool {
    let options = Options { stock_heap_bytes: Some(stock_heap_mib * MIB), ..Options::new("javac") };
    let machine = Rc::new(RefCell::new(Machine::new(1, true, 0)));
    let mut javac = Participant::new(options, Simulated::new(machine, 0), Duration::ZERO);
    javac.usage.rss_bytes = 135 * MIB;
    javac.heap = Heap::new(Duration::ZERO, 100 * MIB);
    (javac.heap.bytes, javac.heap.live_bytes) = (35 * MIB, Some(24 * MIB));
    javac.heap.surely_outside_bytes = Some(76 * MIB);
    let [budget_bytes, safe_bytes] = [budget_mib, safe_mib].map(|mib| (mib * MIB).into());
    javac.advice =
        Advice { budget_bytes, available_bytes: safe_bytes, safe_bytes, ..Advice::default() };
    javac.policy.collect(&javac.situation(Duration::ZERO).unwrap()).is_some()
}

#[test]
fn a_heap_of_stock_size_is_not_paused_for_memory_that_its_peers_are_not_using() {
    assert!(!collects(125, 145, 230), "the compiler's memory is no reason");
    assert!(!collects(125, 120, 230), "nor is a peer's share");
    assert!(collects(125, 145, 160), "the peers have taken theirs");
    assert!(collects(20, 145, 230), "it is prmm that let it grow");
}

#[test]
fn the_steps_that_did_work_are_the_cost_of_the_next_collection() {
    let ms = Duration::from_millis;
    let surroundings = Simulated::new(Rc::new(RefCell::new(Machine::new(1, true, 0))), 0);
    let mut stepper = Participant::new(Options::new("stepper"), surroundings, ms(0));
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
