//! A process's own heap, and its generational copying collector (section 4.1).

use std::mem::{replace, take};
use std::ops::Range;

use super::Store;
use super::arena::{Arena, LOCAL};
use super::binaries::Handle;
use super::blocks::{Block, Blocks};
use super::process::{Cursor, Process};
use super::term::{Header, Term};

/// The least that is allocated between collections. With a few survivors it fits a block of 256.
const LEAST_ALLOWANCE: usize = 200;
/// In an object's first word, this says that the second is its copy. No object starts so.
const MOVED: u64 = 0;

#[derive(Default)]
pub struct Local {
    /// The young generation: the block being filled, and those filled before it.
    young: Block,
    filled: Vec<Block>,
    /// Allocation in `young` takes the slow path here.
    limit: usize,
    /// What the young generation may hold, over the least allowance.
    allowance: usize,
    pub is_due: bool,
    /// These have survived one collection, and are promoted by the next.
    survivors: Range<usize>,
    pub old: Block,
    /// The places in `old` that point to the message area's young generation (section 5.2).
    pub remembered: Vec<usize>,
    pub handles: Vec<Handle>,
    /// Over the young blocks laid end to end.
    pub young_cursor: Cursor,
    /// The words of `old`, and the entries of `remembered`, that this cycle has dealt with.
    pub old_scanned: usize,
    pub remembered_scanned: usize,
}

impl Local {
    pub fn young_blocks(&self) -> impl Iterator<Item = Range<usize>> {
        self.filled.iter().chain([&self.young]).map(Block::used)
    }

    fn young_words(&self) -> usize {
        self.young_blocks().map(|block| block.len()).sum()
    }

    pub fn words(&self) -> usize {
        self.young_words() + self.old.used().len()
    }

    /// It never collects. Past its allowance it goes on, and says that a collection is due.
    #[inline(always)]
    pub fn allocate(&mut self, blocks: &mut Blocks, size: usize) -> usize {
        if self.young.top + size > self.limit {
            self.extend(blocks, size);
        }
        self.young.top += size;
        self.young.top - size
    }

    #[cold]
    fn extend(&mut self, blocks: &mut Blocks, size: usize) {
        let used = self.young_words();
        let left = (LEAST_ALLOWANCE + self.allowance).saturating_sub(used);
        self.is_due = size > left;
        if self.young.top + size > self.young.end {
            let wanted = if self.is_due { used / 4 } else { left.min(2 * used) };
            let full = replace(&mut self.young, blocks.take(size.max(wanted)));
            self.filled.extend((full.end > 0).then_some(full));
        }
        self.limit =
            self.young.end.min(if self.is_due { usize::MAX } else { self.young.top + left });
    }

    /// Frees it whole, with no tracing.
    pub fn free(self, Store { arena, blocks, binaries }: &mut Store) {
        self.handles.into_iter().for_each(|handle| _ = binaries.release(handle));
        for block in self.filled.into_iter().chain([self.young, self.old]) {
            blocks.give(arena, block);
        }
    }
}

/// One run of Cheney's algorithm, into two spaces.
struct Copier<'a> {
    arena: &'a mut Arena,
    young: Block,
    old: Block,
    promoted: Range<usize>,
}

impl Copier<'_> {
    #[inline(always)]
    fn forward(&mut self, term: Term) -> Term {
        let at = term.address();
        if self.arena.region(term) != LOCAL || (self.old.start..self.old.end).contains(&at) {
            return term;
        }
        if self.arena.words[at] == MOVED {
            return self.arena.get(at + 1);
        }
        let (size, _) = self.arena.shape(term);
        let to = if self.promoted.contains(&at) { &mut self.old } else { &mut self.young };
        let copy = term.moved_to(to.top);
        to.top += size;
        self.arena.copy(at, copy.address(), size);
        (self.arena.words[at], self.arena.words[at + 1]) = (MOVED, copy.0);
        copy
    }

    /// Forwards the word at `at`, and gives the next.
    #[inline(always)]
    fn scan(&mut self, at: usize) -> usize {
        if let Some(header) = Header::of(self.arena.words[at]) {
            return at + header.skip();
        }
        let term = self.forward(self.arena.get(at));
        self.arena.set(at, term);
        at + 1
    }
}

/// Collects the young generation, or with `is_whole` both. It follows no pointer out of the heap.
///
/// Objects never change, so none points to a younger one, and no write barrier is needed.
pub fn collect(process: &mut Process, store: &mut Store, is_whole: bool) {
    let Store { arena, blocks, binaries } = store;
    let Process { registers, stack, mailbox, local, .. } = process;
    let (mut words, mut promoted) = (local.young_words(), take(&mut local.survivors));
    let mut abandoned = Block::default();
    if is_whole || (local.old.end > 0 && local.old.top + promoted.len() > local.old.end) {
        abandoned = take(&mut local.old);
        (words, promoted) = (words + abandoned.used().len(), 0..0);
        (local.remembered, local.remembered_scanned, local.old_scanned) = Default::default();
        stack.terms.shrink_to(2 * stack.terms.len() + 64);
        mailbox.terms.shrink_to(2 * mailbox.terms.len() + 64);
    } else if local.old.end == 0 && !promoted.is_empty() {
        local.old = blocks.take(2 * promoted.len() + 32);
    }
    let young = if words > 0 { blocks.take(words) } else { Block::default() };
    let mut copier = Copier { arena, young, old: local.old, promoted };
    for root in registers.iter_mut().chain(&mut stack.terms).chain(&mut mailbox.terms) {
        *root = copier.forward(*root);
    }
    let mut at = young.start;
    while at < copier.young.top {
        at = copier.scan(at);
    }
    at = local.old.top;
    while at < copier.old.top {
        let next = copier.scan(at);
        if copier.arena.is_young(copier.arena.get(at)) {
            local.remembered.push(at);
        }
        at = next;
    }
    let Copier { young, old, .. } = copier;
    local.handles.retain_mut(|handle| {
        if old.used().contains(&handle.address) {
            return true;
        }
        let is_moved = arena.words[handle.address] == MOVED;
        match is_moved {
            true => handle.address = arena.get(handle.address + 1).address(),
            false => _ = binaries.release(*handle),
        }
        is_moved
    });
    for block in local.filled.drain(..).chain([local.young, abandoned]) {
        blocks.give(arena, block);
    }
    // The next collection costs about as much as this one, so as much is allocated before it.
    let roots = stack.terms.len() + mailbox.terms.len() + local.handles.len();
    local.allowance = 2 * young.used().len() + roots + old.used().len() / 8;
    (local.young, local.old, local.survivors) = (young, old, young.used());
    (local.limit, local.is_due, local.young_cursor) = (young.top, false, Cursor::default());
}
