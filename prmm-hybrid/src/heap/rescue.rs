//! Finds what is live in the from-space, and copies it to the old generation.
//!
//! An object is copied only after all that it points to. So the old generation never points to the
//! young, a root that has been replaced leads to no stale pointer, and no read barrier is needed.

use std::ops::Range;

use super::arena::{Arena, OLD};
use super::old::Old;
use super::process::{Cursor, Process};
use super::quota::Quota;
use super::term::{Header, Term};
use super::young::Young;

/// One step's view of the heap. Each method gives `None` if the quantum ends first, and may then be
/// called again.
pub struct Rescue<'a> {
    pub arena: &'a mut Arena,
    pub young: &'a mut Young,
    pub old: &'a mut Old,
    pub quota: &'a mut Quota,
    /// The gray stack: objects that wait for a child's copy, and the next term of each to look at.
    pub gray: &'a mut Vec<(Term, usize)>,
    pub copied_words: &'a mut usize,
    /// Whether this cycle also finds the old generation's roots.
    pub is_marking: bool,
}

impl Rescue<'_> {
    #[inline(always)]
    fn is_waiting(&self, term: Term) -> bool {
        self.arena.region(term) == self.young.from.region && self.young.forwarded(term).is_none()
    }

    /// What is to be held in place of a term that is not waiting for its copy.
    #[inline(always)]
    fn replacement(&mut self, term: Term) -> Term {
        let region = self.arena.region(term);
        if region == self.young.from.region {
            return self.young.forwarded(term).unwrap_or(term);
        }
        if region == OLD && self.is_marking {
            self.old.shade(self.arena, term);
        }
        term
    }

    pub fn gray_stack(&mut self) -> Option<()> {
        while let Some(&(term, next)) = self.gray.last() {
            let (size, terms) = self.arena.shape(term);
            let child =
                (next.max(terms.start)..terms.end).find(|&at| self.is_waiting(self.arena.get(at)));
            if let Some(at) = child {
                self.quota.work(2)?;
                let top = self.gray.len() - 1;
                self.gray[top].1 = at + 1;
                self.gray.push((self.arena.get(at), 0));
                continue;
            }
            self.quota.work(2 * size - 2)?;
            let (from, to) = (term.address(), self.old.allocate(size));
            self.arena.copy(from, to, size);
            for at in terms {
                let replacement = self.replacement(self.arena.get(at));
                self.arena.set(at - from + to, replacement);
            }
            self.young.forward(term, term.moved_to(to));
            *self.copied_words += size;
            self.gray.pop();
        }
        Some(())
    }

    /// The gray stack is emptied after each root, which puts off the next process (section 5.2).
    #[inline(always)]
    fn root(&mut self, term: Term) -> Option<Term> {
        if self.is_waiting(term) {
            self.gray.push((term, 0));
            self.gray_stack()?;
        }
        Some(self.replacement(term))
    }

    /// Deals with the word at `at`. Gives how far on the next is, and whether this one is not young.
    #[inline(always)]
    fn word(&mut self, at: usize) -> Option<(usize, bool)> {
        self.quota.scan(1)?;
        if let Some(header) = Header::of(self.arena.words[at]) {
            return Some((header.skip(), true));
        }
        let term = self.root(self.arena.get(at))?;
        self.arena.set(at, term);
        Some((1, !self.arena.is_young(term)))
    }

    fn terms<'t>(
        &mut self,
        terms: impl Iterator<Item = &'t mut Term>,
        cursor: &mut Cursor,
    ) -> Option<()> {
        for term in terms {
            self.quota.scan(1)?;
            *term = self.root(*term)?;
            cursor.pass(1, !self.arena.is_young(*term));
        }
        Some(())
    }

    /// What was allocated during the cycle may point to the from-space.
    pub fn nursery(&mut self) -> Option<()> {
        while self.young.scanned < self.young.nursery.used.end {
            self.young.scanned += self.word(self.young.scanned)?.0;
        }
        Some(())
    }

    /// Once this succeeds with the nursery scanned, the process can reach nothing in the from-space.
    pub fn process(&mut self, process: &mut Process) -> Option<()> {
        let Process { registers, stack, mailbox, local, .. } = process;
        while self.is_marking && local.old_scanned < local.old.used().len() {
            local.old_scanned += self.word(local.old.start + local.old_scanned)?.0;
        }
        while let Some(&at) = local.remembered.get(local.remembered_scanned) {
            match self.word(at)? {
                (_, true) => _ = local.remembered.swap_remove(local.remembered_scanned),
                (_, false) => local.remembered_scanned += 1,
            }
        }
        let mut cursor = local.young_cursor;
        let done = self.blocks(local.young_blocks(), &mut cursor);
        local.young_cursor = cursor;
        done?;
        self.terms(mailbox.terms.range_mut(mailbox.cursor.scanned..), &mut mailbox.cursor)?;
        self.terms(stack.terms[stack.cursor.scanned..].iter_mut(), &mut stack.cursor)?;
        registers.iter_mut().try_for_each(|term| self.root(*term).map(|new| *term = new))
    }

    fn blocks(
        &mut self,
        blocks: impl Iterator<Item = Range<usize>>,
        cursor: &mut Cursor,
    ) -> Option<()> {
        let mut before = 0;
        for block in blocks {
            while cursor.scanned < before + block.len() {
                let (count, is_clean) = self.word(block.start + cursor.scanned - before)?;
                cursor.pass(count, is_clean);
            }
            before += block.len();
        }
        Some(())
    }
}
