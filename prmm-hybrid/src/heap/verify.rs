//! Checks the invariants that the collectors rely on. They hold at every safe point.

use std::collections::HashSet;
use std::ops::Range;

use super::Heap;
use super::arena::{LITERAL, LOCAL, OLD};
use super::collector::Phase;
use super::old::Phase as OldPhase;
use super::process::{Cursor, Process};
use super::term::{Header, Kind, Term};

/// An invariant that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the heap is broken: {0}")]
pub struct Broken(pub &'static str);

fn check(holds: bool, otherwise: &'static str) -> Result<(), Broken> {
    if holds { Ok(()) } else { Err(Broken(otherwise)) }
}

struct Verifier<'a> {
    heap: &'a Heap,
    /// Every object in the nursery and the from-space.
    young: HashSet<Term>,
    /// While marking: the white objects that it will still find.
    findable: Option<HashSet<Term>>,
    /// The shared objects that have been checked, and if for a process that is not active.
    seen: HashSet<(Term, bool)>,
    words: usize,
}

impl Heap {
    /// Reads the whole heap, and gives about how many words that was.
    pub fn verify(&self) -> Result<usize, Broken> {
        let halves = [&self.young.nursery, &self.young.from];
        let young = halves.iter().flat_map(|half| self.objects(half.used.clone())).collect();
        let mut verifier = Verifier {
            heap: self,
            young,
            findable: self.findable(),
            seen: HashSet::new(),
            words: 0,
        };
        for number in 0..self.processes.end() {
            verifier.process(number)?;
        }
        for object in self.objects(self.young.nursery.used.clone()) {
            let is_stale = |(at, part): (usize, Term)| {
                at < self.young.scanned && self.store.arena.region(part) == self.young.from.region
            };
            check(
                !self.parts(object).any(is_stale),
                "the scanned nursery points to the from-space",
            )?;
            verifier.shared(object, self.collector.phase != Phase::Rescuing)?;
        }
        self.verify_counts()?;
        let tables = self.processes.end() + self.store.binaries.all.len();
        Ok(verifier.words + verifier.young.len() + verifier.seen.len() + tables)
    }

    fn objects(&self, Range { mut start, end }: Range<usize>) -> impl Iterator<Item = Term> {
        std::iter::from_fn(move || {
            let header = Header::of(*self.store.arena.words[..end].get(start)?);
            let object = if header.is_some() { Term::boxed(start) } else { Term::cons(start) };
            start += self.store.arena.shape(object).0;
            Some(object)
        })
    }

    fn parts(&self, object: Term) -> impl Iterator<Item = (usize, Term)> {
        self.store.arena.shape(object).1.map(|at| (at, self.store.arena.get(at)))
    }

    fn findable(&self) -> Option<HashSet<Term>> {
        let (arena, mut found) = (&self.store.arena, HashSet::new());
        let mut pending = self.old.gray.clone();
        while let Some(terms) = pending.pop() {
            for term in terms.map(|at| arena.get(at)) {
                if arena.region(term) == OLD && !self.old.is_black(term) && found.insert(term) {
                    pending.push(arena.shape(term).1);
                }
            }
        }
        (self.old.phase == OldPhase::Marking).then_some(found)
    }

    fn verify_counts(&self) -> Result<(), Broken> {
        let binaries = &self.store.binaries;
        let local = (0..self.processes.end()).map(|number| &self.process(number).local.handles);
        let young = [&self.young.nursery.handles, &self.young.from.handles];
        let mut counts = vec![0; binaries.all.len()];
        for handle in local.chain(young).chain([&self.old.handles, &self.literal_handles]).flatten()
        {
            let object = Term::boxed(handle.address);
            let is_handle = self.kind(object) == Some((Kind::Binary, 3));
            check(is_handle && self.words(object)[0] == handle.id as u64, "a handle is misplaced")?;
            counts[handle.id] += 1;
        }
        let bytes: usize = binaries.all.iter().map(|binary| binary.bytes.len()).sum();
        check(bytes == binaries.bytes, "the binaries' bytes are miscounted")?;
        check(binaries.all.iter().map(|binary| binary.handles).eq(counts), "a binary is miscounted")
    }
}

impl Verifier<'_> {
    fn process(&mut self, number: usize) -> Result<(), Broken> {
        let (heap, arena) = (self.heap, &self.heap.store.arena);
        let Process { registers, stack, mailbox, local, .. } = heap.process(number);
        let old: Vec<Term> = heap.objects(local.old.used()).collect();
        let young = local.young_blocks().flat_map(|block| heap.objects(block));
        let own: HashSet<Term> = young.chain(old.iter().copied()).collect();
        let remembered: HashSet<usize> = local.remembered.iter().copied().collect();
        let mut held = registers.clone();
        let mut under = |cursor: Cursor, index: usize, term: Term| {
            held.push(term);
            check(index >= cursor.clean || !arena.is_young(term), "a young term would be skipped")
        };
        for (index, &term) in stack.terms.iter().enumerate() {
            under(stack.cursor, index, term)?;
        }
        for (index, &term) in mailbox.terms.iter().enumerate() {
            under(mailbox.cursor, index, term)?;
        }
        let mut before = 0;
        for block in local.young_blocks() {
            for (at, term) in heap.objects(block.clone()).flat_map(|object| heap.parts(object)) {
                under(local.young_cursor, before + at - block.start, term)?;
            }
            before += block.len();
        }
        for (at, term) in old.into_iter().flat_map(|object| heap.parts(object)) {
            let is_old = arena.region(term) != LOCAL || local.old.used().contains(&term.address());
            check(is_old, "an old local object points to a young one")?;
            check(
                !arena.is_young(term) || remembered.contains(&at),
                "a pointer is not remembered",
            )?;
            held.push(term);
        }
        self.words += held.len();
        for term in held {
            if arena.region(term) == LOCAL {
                check(own.contains(&term), "a local pointer leads outside its process's objects")?;
                continue;
            }
            let is_new = arena.region(term) == heap.young.nursery.region;
            check(
                !is_new || heap.collector.next.contains(number),
                "the next cycle would miss a process",
            )?;
            self.shared(term, !heap.collector.active.contains(number))?;
        }
        Ok(())
    }

    /// Checks all that a term leads to. If `is_done`, none of it may be in the from-space, or
    /// be hidden from marking.
    fn shared(&mut self, term: Term, is_done: bool) -> Result<(), Broken> {
        let (heap, arena) = (self.heap, &self.heap.store.arena);
        let mut pending = vec![term];
        while let Some(term) = pending.pop() {
            let region = arena.region(term);
            if region == LITERAL || !self.seen.insert((term, is_done)) {
                continue;
            }
            check(region != LOCAL, "the message area points to a local heap")?;
            if region == OLD {
                let mut words = term.address()..term.address() + arena.shape(term).0;
                check(words.all(|at| heap.old.holds(at)), "a live object is free")?;
                let is_safe =
                    |found: &HashSet<Term>| heap.old.is_black(term) || found.contains(&term);
                check(
                    !is_done || self.findable.as_ref().is_none_or(is_safe),
                    "marking would miss an object",
                )?;
                let is_old = heap.parts(term).all(|(_, part)| !arena.is_young(part));
                check(is_old, "the old generation points to the young")?;
            } else {
                check(self.young.contains(&term), "a pointer leads to no young object")?;
            }
            if region == heap.young.from.region {
                check(!is_done, "what has been scanned can reach the from-space")?;
                pending.extend(heap.young.forwarded(term));
            }
            pending.extend(heap.parts(term).map(|(_, part)| part));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use prmm_client::pacing::Quantum;

    use super::super::{Mode, Space};
    use super::*;

    const NIL: Term = Term::immediate(0, 0);

    /// Its registers hold a local cell, a shared one and a large binary.
    fn heap() -> (Heap, [Term; 3]) {
        let mut heap = Heap::new(Mode::Incremental, Some(4)).unwrap();
        let [local, shared] = [Space::Local, Space::Shared].map(|space| heap.cons(space, NIL, NIL));
        let terms = [local, shared, heap.binary(Space::Shared, vec![7; 100])];
        heap.running_mut().registers.extend(terms);
        (heap, terms)
    }

    #[test]
    fn it_finds_each_kind_of_fault() {
        type Fault = fn(&mut Heap, [Term; 3]);
        let faults: [(&str, Fault); 6] = [
            ("the message area points to a local heap", |heap, [local, shared, _]| {
                heap.store.arena.set(shared.address(), local);
            }),
            ("a local pointer leads outside its process's objects", |heap, [local, ..]| {
                let other = heap.spawn(NIL);
                heap.processes.get_mut(other).registers.push(local);
            }),
            ("the next cycle would miss a process", |heap, _| heap.collector.next.remove(0)),
            ("what has been scanned can reach the from-space", |heap, _| {
                heap.step(Quantum::Work(8));
                heap.collector.active.remove(0);
            }),
            ("a live object is free", |heap, _| {
                heap.step(Quantum::Work(1000));
                let hidden = std::mem::take(&mut heap.running_mut().registers);
                heap.force();
                heap.step(Quantum::Work(1000));
                heap.running_mut().registers.push(hidden[1]);
            }),
            ("a binary is miscounted", |heap, _| heap.store.binaries.all[0].handles += 1),
        ];
        for (name, fault) in faults {
            let (mut heap, terms) = heap();
            heap.verify().unwrap();
            fault(&mut heap, terms);
            assert_eq!(heap.verify(), Err(Broken(name)));
        }
    }
}
