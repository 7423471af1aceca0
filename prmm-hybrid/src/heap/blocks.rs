//! The blocks that local heaps are made of: a free list for each power of two.

use std::ops::Range;

use super::arena::{Arena, LOCAL, ensure_room};

/// Blocks of this class are a page, and smaller ones are cut from them.
const PAGE_CLASS: usize = 9;
const CLASSES: usize = 48;
/// This much that is free is always kept for reuse: 4 MiB.
const KEPT_WORDS: usize = 1 << 19;

/// A block that is filled from `start` to `top`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Block {
    pub start: usize,
    pub top: usize,
    pub end: usize,
}

impl Block {
    pub fn used(&self) -> Range<usize> {
        self.start..self.top
    }
}

pub struct Blocks {
    unused: Range<usize>,
    free: [Vec<usize>; CLASSES],
    /// Free, and given back to the kernel.
    released: [Vec<usize>; CLASSES],
    /// The words in free blocks of a page or more.
    free_words: usize,
    pub taken_words: usize,
}

impl Blocks {
    pub fn new(arena: &Arena) -> Self {
        let lists = || std::array::from_fn(|_| Vec::new());
        let unused = arena.range(LOCAL);
        Self { unused, free: lists(), released: lists(), free_words: 0, taken_words: 0 }
    }

    pub fn take(&mut self, words: usize) -> Block {
        let size = words.next_power_of_two().max(16);
        let start = self.take_class(size.ilog2() as usize);
        self.taken_words += size;
        Block { start, top: start, end: start + size }
    }

    fn take_class(&mut self, class: usize) -> usize {
        if let Some(start) = self.free[class].pop() {
            self.free_words -= usize::from(class >= PAGE_CLASS) << class;
            return start;
        }
        if class < PAGE_CLASS {
            let page = self.take_class(PAGE_CLASS);
            self.free[class].extend((page..page + (1 << PAGE_CLASS)).step_by(1 << class).skip(1));
            return page;
        }
        self.released[class].pop().unwrap_or_else(|| {
            self.unused.start += 1 << class;
            ensure_room(self.unused.start, self.unused.end, "local heaps");
            self.unused.start - (1 << class)
        })
    }

    pub fn give(&mut self, arena: &mut Arena, block: Block) {
        let size = block.end - block.start;
        let Some(class) = size.checked_ilog2().map(|class| class as usize) else { return };
        self.taken_words -= size;
        self.free[class].push(block.start);
        if class >= PAGE_CLASS {
            self.free_words += size;
            self.release(arena, self.taken_words.max(KEPT_WORDS));
        }
    }

    fn release(&mut self, arena: &mut Arena, kept_words: usize) {
        let mut class = CLASSES - 1;
        while self.free_words > kept_words {
            match self.free[class].pop() {
                Some(start) => {
                    arena.words.release(start..start + (1 << class));
                    self.released[class].push(start);
                    self.free_words -= 1 << class;
                }
                None => class -= 1,
            }
        }
    }

    /// Gives the kernel every page that is wholly free.
    pub fn trim(&mut self, arena: &mut Arena) {
        for class in 0..PAGE_CLASS {
            let mut starts = std::mem::take(&mut self.free[class]);
            starts.sort_unstable();
            for page in starts.chunk_by(|a, b| a >> PAGE_CLASS == b >> PAGE_CLASS) {
                if page.len() == 1 << (PAGE_CLASS - class) {
                    self.free[PAGE_CLASS].push(page[0]);
                    self.free_words += 1 << PAGE_CLASS;
                } else {
                    self.free[class].extend(page);
                }
            }
        }
        self.release(arena, 0);
    }
}
