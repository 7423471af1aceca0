//! What a process holds: its roots and its local heap.

use std::collections::VecDeque;

use super::local::Local;
use super::term::Term;

/// How far the message area's collector has read an area that changes only at its end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// Nothing before this points to the young generation, so the next cycle starts here.
    pub clean: usize,
    /// This cycle has dealt with all before this.
    pub scanned: usize,
}

impl Cursor {
    #[inline]
    pub fn pass(&mut self, count: usize, is_clean: bool) {
        if is_clean && self.clean == self.scanned {
            self.clean += count;
        }
        self.scanned += count;
    }

    #[inline(always)]
    fn rewind(&mut self, to: usize) {
        (self.clean, self.scanned) = (self.clean.min(to), self.scanned.min(to));
    }
}

/// A process's stack. What has not changed is not scanned again.
#[derive(Default)]
pub struct Stack {
    pub(super) terms: Vec<Term>,
    pub(super) cursor: Cursor,
}

impl Stack {
    /// From the bottom up.
    #[inline(always)]
    pub fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// The term with `depth` others above it.
    #[inline(always)]
    pub fn get(&self, depth: usize) -> Term {
        self.terms[self.terms.len() - 1 - depth]
    }

    /// Replaces that term.
    #[inline(always)]
    pub fn set(&mut self, depth: usize, term: Term) {
        let at = self.terms.len() - 1 - depth;
        self.terms[at] = term;
        self.cursor.rewind(at);
    }

    /// Adds `count` copies of a term.
    #[inline(always)]
    pub fn push(&mut self, term: Term, count: usize) {
        self.terms.extend(std::iter::repeat_n(term, count));
    }

    /// Drops `count` terms.
    #[inline(always)]
    pub fn pop(&mut self, count: usize) {
        self.terms.truncate(self.terms.len() - count);
        self.cursor.rewind(self.terms.len());
    }
}

/// A process's messages, oldest first.
#[derive(Default)]
pub struct Mailbox {
    pub(super) terms: VecDeque<Term>,
    pub(super) cursor: Cursor,
}

impl Mailbox {
    /// Looks at one.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Term> {
        self.terms.get(index).copied()
    }

    /// Takes one out.
    pub fn remove(&mut self, index: usize) -> Option<Term> {
        for at in [&mut self.cursor.clean, &mut self.cursor.scanned] {
            *at -= usize::from(index < *at);
        }
        self.terms.remove(index)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.terms.len()
    }
}

/// A process's roots. Any term that is to outlive a collection must be in one of them.
#[derive(Default)]
pub struct Process {
    /// A few terms that may change freely.
    pub registers: Vec<Term>,
    /// Its frames.
    pub stack: Stack,
    /// What it has been sent.
    pub mailbox: Mailbox,
    pub(super) local: Local,
    /// The cycle that its cursors belong to.
    pub(super) cycle: u64,
    /// The last call for whole local collections that it has answered.
    pub(super) answered: u64,
}

/// Every process, by its number. The running one is kept where it takes no lookup.
#[derive(Default)]
pub struct Processes {
    pub running: Process,
    pub number: usize,
    parked: Vec<Process>,
    free: Vec<usize>,
}

impl Processes {
    /// No number is this high.
    pub fn end(&self) -> usize {
        self.parked.len()
    }

    pub fn add(&mut self) -> usize {
        self.free.pop().unwrap_or_else(|| {
            self.parked.push(Process::default());
            self.parked.len() - 1
        })
    }

    pub fn remove(&mut self, number: usize) -> Process {
        self.free.push(number);
        std::mem::take(self.get_mut(number))
    }

    pub fn get(&self, number: usize) -> &Process {
        if number == self.number { &self.running } else { &self.parked[number] }
    }

    #[inline]
    pub fn get_mut(&mut self, number: usize) -> &mut Process {
        if number == self.number { &mut self.running } else { &mut self.parked[number] }
    }

    pub fn switch_to(&mut self, number: usize) {
        std::mem::swap(&mut self.running, &mut self.parked[self.number]);
        std::mem::swap(&mut self.running, &mut self.parked[number]);
        self.number = number;
    }
}
