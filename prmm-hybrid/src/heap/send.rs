//! Passing a term to another process: copy on demand (section 3.2), and the collector's one barrier.

use super::arena::{LOCAL, OLD};
use super::collector::Phase;
use super::term::{Kind, Term};
use super::{Heap, Mode, Process};

impl Heap {
    /// Puts a term of the running process's in a mailbox. Any local part of it is copied.
    pub fn send(&mut self, to: usize, message: Term) {
        let message = self.copy_on_demand(to, message);
        self.deliver(to, message);
    }

    /// The same, for a term that is known to have no local part.
    pub fn send_shared(&mut self, to: usize, message: Term) {
        debug_assert_ne!(self.store.arena.region(message), LOCAL);
        self.counts.untested_messages += 1;
        self.deliver(to, message);
    }

    fn deliver(&mut self, to: usize, message: Term) {
        self.counts.messages += 1;
        self.processes.get_mut(to).mailbox.terms.push_back(message);
        self.hand_over(to, message);
    }

    /// Makes a process, whose one register holds a term of the running process's.
    pub fn spawn(&mut self, argument: Term) -> usize {
        let number = self.processes.add();
        // A number that is not in use may have been listed, and its cursors readied, all the same.
        *self.processes.get_mut(number) = Process::default();
        self.processes.get_mut(number).answered = self.collector.calls;
        let argument = self.copy_on_demand(number, argument);
        self.processes.get_mut(number).registers.push(argument);
        self.hand_over(number, argument);
        self.counts.processes += 1;
        number
    }

    /// An active process can pass on what the collector has yet to see, so the receiver becomes
    /// active. A busy one is moved last, to be scanned once and late (section 5.2).
    #[inline]
    fn hand_over(&mut self, to: usize, term: Term) {
        let (collector, arena) = (&mut self.collector, &self.store.arena);
        if arena.is_young(term) {
            collector.next.insert(to);
        }
        if collector.phase == Phase::Rescuing {
            let matters =
                arena.is_young(term) || (collector.is_marking && arena.region(term) == OLD);
            if collector.active.contains(to)
                || matters && collector.active.contains(self.processes.number)
            {
                collector.active.move_last(to);
            }
        }
    }

    #[inline]
    fn copy_on_demand(&mut self, to: usize, term: Term) -> Term {
        if self.store.arena.region(term) != LOCAL {
            return term;
        }
        let mut unscanned = std::mem::take(&mut self.unscanned);
        let copy = self.copy_one(to, term, &mut unscanned);
        while let Some(at) = unscanned.pop() {
            let part = self.copy_one(to, self.store.arena.get(at), &mut unscanned);
            self.store.arena.set(at, part);
        }
        self.unscanned = unscanned;
        copy
    }

    /// Copies one object, and notes the places in the copy that still point to the sender's heap.
    #[inline]
    fn copy_one(&mut self, to: usize, term: Term, unscanned: &mut Vec<usize>) -> Term {
        let (size, _) = self.store.arena.shape(term);
        let copy = term.moved_to(match self.mode {
            Mode::Private => {
                self.processes.get_mut(to).local.allocate(&mut self.store.blocks, size)
            }
            _ => self.young.allocate(size),
        });
        let arena = &mut self.store.arena;
        arena.copy(term.address(), copy.address(), size);
        for at in arena.shape(copy).1.rev() {
            if arena.region(arena.get(at)) == LOCAL {
                unscanned.push(at);
            }
        }
        if let Some((Kind::Binary, _)) = self.kind(copy) {
            self.count_handle(to, copy);
        }
        self.counts.copied_words += size as u64;
        copy
    }
}
