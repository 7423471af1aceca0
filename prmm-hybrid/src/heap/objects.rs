//! Making objects and reading them. Nothing here collects, so terms stay valid throughout.

use std::ops::Range;

use super::arena::{LOCAL, ensure_room};
use super::binaries::Handle;
use super::term::{Header, Kind, Term};
use super::{Heap, Mode, Space};

/// A binary of up to this many bytes is kept in its object.
const SMALL_BINARY: usize = 64;
/// The one object of one word. It is a literal, so that every other has room for a forwarding pointer.
const EMPTY_TUPLE: Term = Term::boxed(0);

impl Heap {
    /// Nothing shared may point to a local heap. So an object with a local part is local too, and
    /// is copied if it is ever sent.
    #[inline(always)]
    fn allocate(&mut self, space: Space, size: usize, parts: &[Term]) -> usize {
        let is_local = |&part: &Term| self.store.arena.region(part) == LOCAL;
        match space {
            Space::Shared if self.mode != Mode::Private && !parts.iter().any(is_local) => {
                self.young.allocate(size)
            }
            Space::Literal => {
                self.literal_top += size;
                ensure_room(self.literal_top, self.store.arena.range(0).end, "literals");
                self.literal_top - size
            }
            _ => self.processes.running.local.allocate(&mut self.store.blocks, size),
        }
    }

    /// Makes a cons cell: two words, with no header.
    #[inline(always)]
    pub fn cons(&mut self, space: Space, head: Term, tail: Term) -> Term {
        let at = self.allocate(space, 2, &[head, tail]);
        self.store.arena.words[at..at + 2].copy_from_slice(&[head.0, tail.0]);
        Term::cons(at)
    }

    /// Makes an object that holds terms. Only a tuple may hold none.
    #[inline(always)]
    pub fn object(&mut self, space: Space, kind: Kind, fields: &[Term]) -> Term {
        if fields.is_empty() {
            return EMPTY_TUPLE;
        }
        let at = self.allocate(space, 1 + fields.len(), fields);
        let words = &mut self.store.arena.words[at..=at + fields.len()];
        words[0] = Header::new(kind, fields.len()).0;
        words[1..].iter_mut().zip(fields).for_each(|(word, field)| *word = field.0);
        Term::boxed(at)
    }

    /// Makes an object that holds one plain word or more.
    #[inline]
    pub fn plain(&mut self, space: Space, kind: Kind, words: &[u64]) -> Term {
        let at = self.allocate(space, 1 + words.len(), &[]);
        self.store.arena.words[at] = Header::new(kind, words.len()).0;
        self.store.arena.words[at + 1..=at + words.len()].copy_from_slice(words);
        Term::boxed(at)
    }

    /// Changes a field of a local object. Unless the term is an immediate, there must have been no
    /// collection or step since the object was made.
    pub fn set_field(&mut self, object: Term, index: usize, term: Term) {
        assert_eq!(self.store.arena.region(object), LOCAL, "only a local object can change");
        self.store.arena.set(object.address() + 1 + index, term);
    }

    /// A cons cell's head and tail.
    #[inline(always)]
    pub fn split(&self, term: Term) -> Option<(Term, Term)> {
        let arena = &self.store.arena;
        term.is_cons().then(|| (arena.get(term.address()), arena.get(term.address() + 1)))
    }

    /// A boxed object's kind, and how many fields or words it has.
    #[inline(always)]
    pub fn kind(&self, term: Term) -> Option<(Kind, usize)> {
        let header = term.is_boxed().then(|| Header(self.store.arena.words[term.address()]))?;
        Some((header.kind(), header.len()))
    }

    /// One field of an object that holds terms.
    #[inline(always)]
    pub fn field(&self, object: Term, index: usize) -> Term {
        self.store.arena.get(object.address() + 1 + index)
    }

    /// The words of an object that holds plain ones.
    #[inline]
    pub fn words(&self, object: Term) -> &[u64] {
        let at = object.address();
        &self.store.arena.words[at + 1..=at + Header(self.store.arena.words[at]).len()]
    }

    /// A binary's contents.
    #[inline]
    pub fn bytes_of(&self, term: Term) -> Option<&[u8]> {
        match (self.kind(term)?.0, self.words(term)) {
            (Kind::Bytes, [len, words @ ..]) => Some(&bytemuck::cast_slice(words)[..*len as usize]),
            (Kind::Binary, &[id, start, len]) => {
                Some(&self.store.binaries.all[id as usize].bytes[start as usize..][..len as usize])
            }
            _ => None,
        }
    }

    /// Makes a binary.
    pub fn binary(&mut self, space: Space, bytes: Vec<u8>) -> Term {
        let len = bytes.len();
        if len > SMALL_BINARY {
            self.young.add_binary(len);
            let id = self.store.binaries.add(bytes);
            return self.handle(space, id, 0..len);
        }
        let mut words = [len as u64; 1 + SMALL_BINARY / 8];
        bytemuck::cast_slice_mut(&mut words[1..])[..len].copy_from_slice(&bytes);
        self.plain(space, Kind::Bytes, &words[..1 + len.div_ceil(8)])
    }

    /// A part of a binary. A large part shares its bytes.
    pub fn part(&mut self, space: Space, binary: Term, range: Range<usize>) -> Option<Term> {
        let bytes = self.bytes_of(binary)?.get(range.clone())?;
        Some(match *self.words(binary) {
            [id, start, _] if range.len() > SMALL_BINARY => self.handle(
                space,
                id as usize,
                start as usize + range.start..start as usize + range.end,
            ),
            _ => self.binary(space, bytes.to_vec()),
        })
    }

    /// A binary with more at its end. One that ends where its bytes do is extended, and not copied.
    pub fn append(&mut self, space: Space, binary: Term, more: &[u8]) -> Option<Term> {
        if let (Kind::Binary, &[id, start, len]) = (self.kind(binary)?.0, self.words(binary))
            && let bytes = &mut self.store.binaries.all[id as usize].bytes
            && bytes.len() as u64 == start + len
            && start <= len
        {
            bytes.extend(more);
            let range = start as usize..bytes.len();
            self.store.binaries.bytes += more.len();
            self.young.add_binary(more.len());
            return Some(self.handle(space, id as usize, range));
        }
        Some(self.binary(space, [self.bytes_of(binary)?, more].concat()))
    }

    fn handle(&mut self, space: Space, id: usize, range: Range<usize>) -> Term {
        let term =
            self.plain(space, Kind::Binary, &[id, range.start, range.len()].map(|n| n as u64));
        self.count_handle(self.processes.number, term);
        term
    }

    /// Enters a new object that refers to a large binary in its space's list.
    pub(super) fn count_handle(&mut self, owner: usize, term: Term) {
        let handle = Handle { address: term.address(), id: self.words(term)[0] as usize };
        self.store.binaries.all[handle.id].handles += 1;
        match self.store.arena.region(term) {
            LOCAL => self.processes.get_mut(owner).local.handles.push(handle),
            _ if self.store.arena.is_young(term) => self.young.nursery.handles.push(handle),
            _ => self.literal_handles.push(handle),
        }
    }
}
