//! Every interleaving of the whiteboard's record and flag, under loom's memory model.

use std::sync::atomic::Ordering::{self, AcqRel, Acquire};

use loom::sync::Arc;
use loom::sync::atomic::AtomicU64;
use loom::thread;
use prmm_common::whiteboard::{Flag, Record, Word};

#[derive(Default)]
struct Checked(AtomicU64);

impl Word for Checked {
    fn load(&self, order: Ordering) -> u64 {
        self.0.load(order)
    }
    fn store(&self, value: u64, order: Ordering) {
        self.0.store(value, order);
    }
    fn replace(&self, current: u64, new: u64) -> bool {
        self.0.compare_exchange(current, new, AcqRel, Acquire).is_ok()
    }
    fn fence(order: Ordering) {
        loom::sync::atomic::fence(order);
    }
}

#[test]
fn a_record_is_never_read_torn() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let record = Arc::new(Record::<Checked, 2>::default());
        record.write(&[1, 1]);
        let shared = record.clone();
        let writer = thread::spawn(move || shared.write(&[2, 2]));
        let seen = record.read();
        assert!(matches!(seen, None | Some([1, 1] | [2, 2])), "{seen:?}");
        writer.join().unwrap();
        assert_eq!(record.read(), Some([2, 2]));
    });
}

#[test]
fn exactly_one_takes_the_flag_from_a_dead_holder() {
    loom::model(|| {
        const DEAD: u64 = 9;
        let flag = Arc::new(Flag::<Checked>::default());
        assert!(flag.try_take(DEAD, |_| false));
        let takers = [1, 2].map(|token| {
            let flag = flag.clone();
            thread::spawn(move || flag.try_take(token, |holder| holder == DEAD))
        });
        let [first, second] = takers.map(|taker| taker.join().unwrap());
        assert_ne!(first, second);
        flag.release(DEAD);
        assert_eq!(flag.holder(), Some(if first { 1 } else { 2 }));
    });
}
