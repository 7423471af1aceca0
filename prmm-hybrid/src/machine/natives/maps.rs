//! Maps, as weight-balanced trees in the order of their keys. Every subtree is a map.

use std::cmp::Ordering::{Equal, Greater, Less};

use super::Flow::{Immediate, Part, Unknown, Update};
use super::{Native, native};
use crate::heap::{Kind, Term};
use crate::machine::value::{SMALL, atom, boolean, count, natural};
use crate::machine::{Fault, Machine, Outcome};

/// A side may weigh this many times the other, and a rotation is double past the second ratio.
/// These are the one pair of integers that keeps such a tree balanced (Hirai and Yamamoto, 2011).
const RATIOS: (usize, usize) = (3, 2);

pub const ALL: &[Native] = &[
    native("erlang:map_size/1", Immediate, |m, a| m.map(a[0]).map(|map| count(m.size(map)))),
    native("erlang:is_map_key/2", Immediate, |m, a| {
        m.map(a[1]).map(|map| boolean(m.lookup(map, a[0]).is_some()))
    }),
    native("erlang:map_get/2", Part(1), |m, a| m.fetch(a[1], a[0])),
    native("maps:get/2", Part(1), |m, a| m.fetch(a[1], a[0])),
    native("maps:put/3", Update(2), |m, a| m.map(a[2]).map(|map| m.put(map, a[0], a[1]))),
    native("maps:remove/2", Update(1), |m, a| m.map(a[1]).map(|map| m.remove(map, a[0]))),
    native("hybrid:key_at/2", Part(1), |m, a| {
        Ok(m.entry_at(a[1], natural(a[0])?).ok_or(Fault::BADARG)?.0)
    }),
    native("hybrid:value_at/2", Part(1), |m, a| {
        Ok(m.entry_at(a[1], natural(a[0])?).ok_or(Fault::BADARG)?.1)
    }),
    native("hybrid:put_map_assoc", Update(0), |m, a| {
        Ok(a[1..].chunks(2).fold(m.map(a[0])?, |map, pair| m.put(map, pair[0], pair[1])))
    }),
    native("hybrid:put_map_exact", Update(0), |m, a| {
        a[1..]
            .chunks(2)
            .try_fold(a[0], |map, pair| m.fetch(map, pair[0]).map(|_| m.put(map, pair[0], pair[1])))
    }),
    native("erlang:get/1", Unknown, |m, a| {
        Ok(m.lookup(m.heap.running().registers[0], a[0]).unwrap_or(atom::UNDEFINED))
    }),
    native("hybrid:dictionary/0", Unknown, |m, _| Ok(m.heap.running().registers[0])),
    native("hybrid:set_dictionary/1", Immediate, |m, a| {
        m.heap.running_mut().registers[0] = m.map(a[0])?;
        Ok(atom::OK)
    }),
];

/// A key and its value.
type Entry = (Term, Term);

impl Machine<'_> {
    fn map(&mut self, term: Term) -> Outcome {
        if self.size_as(term, Kind::Map).is_some() {
            Ok(term)
        } else {
            self.fail(atom::BADMAP, term)
        }
    }

    fn size(&self, map: Term) -> usize {
        self.heap.field(map, 0).value(SMALL).unwrap_or(0) as usize
    }

    /// The root's entry and its two sides, unless the map is empty.
    fn root(&self, map: Term) -> Option<(Entry, [Term; 2])> {
        let field = |index| self.heap.field(map, index);
        (self.size_as(map, Kind::Map)? > 1).then(|| ((field(1), field(2)), [field(3), field(4)]))
    }

    fn node(&mut self, (key, value): Entry, [left, right]: [Term; 2]) -> Term {
        let size = count(1 + self.size(left) + self.size(right));
        self.heap.object(self.space, Kind::Map, &[size, key, value, left, right])
    }

    fn balanced(&mut self, entry: Entry, sides: [Term; 2]) -> Term {
        let weight = |this: &Self, map| this.size(map) + 1;
        let heavy = usize::from(weight(self, sides[1]) > weight(self, sides[0]));
        // From the light side to the heavy.
        let order = |light, other| if heavy == 1 { [light, other] } else { [other, light] };
        let light = sides[1 - heavy];
        let is_lopsided = weight(self, sides[heavy]) > RATIOS.0 * weight(self, light);
        let Some((child, below)) = self.root(sides[heavy]).filter(|_| is_lopsided) else {
            return self.node(entry, sides);
        };
        let (inner, outer) = (below[1 - heavy], below[heavy]);
        match self.root(inner).filter(|_| weight(self, inner) >= RATIOS.1 * weight(self, outer)) {
            Some((grandchild, lowest)) => {
                let near = self.node(entry, order(light, lowest[1 - heavy]));
                let far = self.node(child, order(lowest[heavy], outer));
                self.node(grandchild, order(near, far))
            }
            None => {
                let near = self.node(entry, order(light, inner));
                self.node(child, order(near, outer))
            }
        }
    }

    fn lookup(&self, mut map: Term, key: Term) -> Option<Term> {
        loop {
            let (entry, sides) = self.root(map)?;
            match self.compare(key, entry.0, true) {
                Equal => return Some(entry.1),
                order => map = sides[usize::from(order == Greater)],
            }
        }
    }

    fn fetch(&mut self, map: Term, key: Term) -> Outcome {
        let map = self.map(map)?;
        self.lookup(map, key).map_or_else(|| self.fail(atom::BADKEY, key), Ok)
    }

    pub fn put(&mut self, map: Term, key: Term, value: Term) -> Term {
        let Some((entry, mut sides)) = self.root(map) else {
            return self.node((key, value), [map; 2]);
        };
        let side = match self.compare(key, entry.0, true) {
            Equal => return self.node((key, value), sides),
            order => usize::from(order == Greater),
        };
        sides[side] = self.put(sides[side], key, value);
        self.balanced(entry, sides)
    }

    fn remove(&mut self, map: Term, key: Term) -> Term {
        let Some((mut entry, mut sides)) = self.root(map) else { return map };
        let (side, key) = match self.compare(key, entry.0, true) {
            Less => (0, key),
            Greater => (1, key),
            Equal => {
                let Some(next) = self.entry_at(sides[1], 0) else { return sides[0] };
                entry = next;
                (1, next.0)
            }
        };
        sides[side] = self.remove(sides[side], key);
        self.balanced(entry, sides)
    }

    fn entry_at(&self, map: Term, index: usize) -> Option<Entry> {
        let (entry, [left, right]) = self.root(map)?;
        match index.checked_sub(self.size(left)) {
            None => self.entry_at(left, index),
            Some(0) => Some(entry),
            Some(past) => self.entry_at(right, past - 1),
        }
    }

    pub fn entries(&self, map: Term) -> Vec<Entry> {
        (0..).map_while(|index| self.entry_at(map, index)).collect()
    }
}
