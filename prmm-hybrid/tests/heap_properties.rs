//! Random allocation, sends and exits, with the invariants and every root's value checked between steps.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use fastrand::Rng;
use prmm_client::pacing::Quantum;
use prmm_hybrid::heap::{Counts, Heap, Kind, Mode, Size, Space, Term};

const NIL: Term = Term::immediate(1, 0);
/// Terms share their parts, so one that would be larger than this as a tree is dropped.
const MOST_PARTS: usize = 60;

/// What a process's registers, stack and mailbox held when each term was put there.
#[derive(Debug, Default, PartialEq)]
struct Expected([Vec<u64>; 3]);

struct Trial {
    heap: Heap,
    random: Rng,
    quantum: Quantum,
    expected: BTreeMap<usize, Expected>,
    running: usize,
}

fn parts(heap: &Heap, term: Term) -> Vec<Term> {
    match (heap.split(term), heap.kind(term)) {
        (Some((head, tail)), _) => vec![head, tail],
        (_, Some((Kind::Tuple, len))) => (0..len).map(|index| heap.field(term, index)).collect(),
        _ => Vec::new(),
    }
}

/// A hash of its value, and how many parts it has.
fn digest(heap: &Heap, term: Term) -> (u64, usize) {
    let mut hasher = DefaultHasher::new();
    let parts: Vec<_> = parts(heap, term).into_iter().map(|part| digest(heap, part)).collect();
    let float = matches!(heap.kind(term), Some((Kind::Float, _))).then(|| heap.words(term));
    (&parts, term.is_cons(), term.value(0), heap.bytes_of(term), float).hash(&mut hasher);
    (hasher.finish(), 1 + parts.iter().map(|&(_, size)| size).sum::<usize>())
}

impl Trial {
    fn roots(&self, number: usize) -> [Vec<Term>; 3] {
        let process = self.heap.process(number);
        let mail = (0..).map_while(|index| process.mailbox.get(index)).collect();
        [process.registers.clone(), process.stack.terms().to_vec(), mail]
    }

    fn own(&mut self) -> &mut [Vec<u64>; 3] {
        &mut self.expected.get_mut(&self.running).unwrap().0
    }

    fn anyone(&mut self) -> usize {
        *self.random.choice(self.expected.keys()).unwrap()
    }

    /// Any part of what the running process holds.
    fn held(&mut self) -> Term {
        let mut term = self.random.choice(self.roots(self.running).concat()).unwrap_or(NIL);
        while self.random.u8(..3) == 0 {
            term = self.random.choice(parts(&self.heap, term)).unwrap_or(term);
        }
        term
    }

    fn term(&mut self) -> (Term, u64) {
        let space = if self.random.u8(..3) == 0 { Space::Local } else { Space::Shared };
        let (a, b) = (self.held(), self.held());
        let bytes = vec![self.random.u8(..); self.random.usize(..150)];
        let term = match self.random.u8(..12) {
            0 => Term::immediate(0, self.random.i64(..)),
            // Its word may look like any pointer.
            1 => self.heap.plain(space, Kind::Float, &[self.random.u64(..)]),
            2 => self.heap.binary(space, bytes),
            3 => self.heap.part(space, a, 1..bytes.len()).unwrap_or(b),
            4 => self.heap.append(space, a, &bytes).unwrap_or(b),
            5 | 6 => self.heap.object(space, Kind::Tuple, &[a, NIL, b, a][..bytes.len() % 5]),
            7 => a,
            _ => self.heap.cons(space, a, b),
        };
        let term = if digest(&self.heap, term).1 > MOST_PARTS { NIL } else { term };
        (term, digest(&self.heap, term).0)
    }

    fn act(&mut self) {
        let (term, value) = self.term();
        let [_, depth, mail] = self.own().each_ref().map(Vec::len);
        match self.random.u16(..400) {
            0..70 => {
                self.heap.running_mut().stack.push(term, 1);
                self.own()[1].push(value);
            }
            70..100 if depth > 0 => {
                let at = self.random.usize(..depth);
                self.heap.running_mut().stack.set(depth - 1 - at, term);
                self.own()[1][at] = value;
            }
            100..125 => {
                let count = self.random.usize(..=depth);
                self.heap.running_mut().stack.pop(count);
                self.own()[1].truncate(depth - count);
            }
            125..150 => {
                (self.heap.running_mut().registers, self.own()[0]) = (vec![term], vec![value])
            }
            150..230 => {
                let to = self.anyone();
                self.heap.send(to, term);
                self.expected.get_mut(&to).unwrap().0[2].push(value);
            }
            230..320 if mail > 0 => {
                let at = self.random.usize(..mail);
                let (message, value) =
                    (self.heap.running_mut().mailbox.remove(at), self.own()[2].remove(at));
                (self.heap.running_mut().registers, self.own()[0]) =
                    (vec![message.unwrap()], vec![value]);
            }
            320..326 if self.expected.len() < 8 => {
                let number = self.heap.spawn(term);
                self.expected.insert(number, Expected([vec![value], vec![], vec![]]));
            }
            326..329 if self.expected.len() > 1 => {
                let number = self.anyone();
                self.heap.exit(number);
                self.expected.remove(&number);
                self.switch();
            }
            329..370 => self.switch(),
            370..385 => self.heap.collect_local(),
            385 => self.heap.resize(if self.random.bool() {
                Size::Exactly(0)
            } else {
                Size::AtMost(u64::MAX)
            }),
            386 => self.heap.force(),
            _ => {}
        }
    }

    fn switch(&mut self) {
        self.running = self.anyone();
        self.heap.switch_to(self.running);
    }

    fn check(&self) {
        self.heap.verify().unwrap();
        for (&number, expected) in &self.expected {
            let values = self
                .roots(number)
                .map(|terms| terms.iter().map(|&term| digest(&self.heap, term).0).collect());
            assert_eq!(&Expected(values), expected, "process {number}");
        }
    }

    /// Once nothing is held, everything goes back.
    fn finish(mut self) -> Counts {
        let last = self.heap.spawn(NIL);
        self.heap.switch_to(last);
        self.expected.keys().for_each(|&number| self.heap.exit(number));
        for _ in 0..2 {
            self.heap.force();
            let ends = (0..100_000).any(|_| self.heap.step(self.quantum).remaining_bytes == 0);
            assert!(ends && !self.heap.has_work(), "the collection makes no progress");
        }
        self.heap.verify().unwrap();
        assert_eq!(self.heap.bytes(), 0);
        self.heap.counts()
    }
}

fn trial(seed: u64, mode: Mode, quantum: Quantum) -> Counts {
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let mut heap = Heap::new(mode, Some(random.usize(4..200))).unwrap();
    heap.resize(Size::Exactly(0));
    let expected = BTreeMap::from([(0, Expected::default())]);
    let mut trial = Trial { heap, random, quantum, expected, running: 0 };
    for _ in 0..1500 {
        trial.act();
        if trial.heap.is_local_due() {
            trial.heap.collect_local();
        }
        if trial.heap.is_step_due() || trial.heap.has_work() && trial.random.bool() {
            // Several steps at once let the collector keep up with so small a quantum.
            for _ in 0..1 << trial.random.u8(..6) {
                let step = trial.heap.step(trial.quantum);
                trial.heap.allow(trial.quantum.allowance_bytes(&step));
            }
            trial.check();
        }
    }
    trial.check();
    trial.finish()
}

fn holds(seeds: u64, mode: Mode, quantum: Quantum) {
    let counts: Vec<Counts> = (0..seeds).map(|seed| trial(seed, mode, quantum)).collect();
    let mean = |count: fn(&Counts) -> u64| counts.iter().map(count).sum::<u64>() / seeds;
    assert!(
        mean(|counts| counts.markings) >= 5 && mean(|counts| counts.cycles) >= 10,
        "{counts:?}"
    );
    let is_in_steps = mean(|counts| counts.steps) > 2 * mean(|counts| counts.cycles);
    assert!(is_in_steps || mode != Mode::Incremental, "{counts:?}");
}

#[test]
fn with_a_quantum_of_two_words() {
    holds(100, Mode::Incremental, Quantum::Work(16));
}

/// It has always run out at the first look at the clock, so a step can end anywhere, and ends at the
/// same place each time.
#[test]
fn with_a_quantum_of_next_to_no_time() {
    holds(100, Mode::Incremental, Quantum::Time(Duration::from_nanos(7)));
}

#[test]
fn when_it_stops_the_world() {
    holds(25, Mode::StopTheWorld, Quantum::Work(16));
}

#[test]
fn with_private_heaps() {
    holds(25, Mode::Private, Quantum::Work(16));
}
