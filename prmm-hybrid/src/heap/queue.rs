//! A queue of processes, in which any can be found, removed or moved last in constant time.

/// A ring through entry 0, with a process at its number plus one.
pub struct Queue {
    /// The previous and the next.
    links: Vec<Option<[u32; 2]>>,
    len: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { links: vec![Some([0, 0])], len: 0 }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn contains(&self, process: usize) -> bool {
        self.links.get(process + 1).is_some_and(Option::is_some)
    }

    pub fn front(&self) -> Option<usize> {
        (self.links[0]?[1] as usize).checked_sub(1)
    }

    #[inline]
    pub fn insert(&mut self, process: usize) {
        if !self.contains(process) {
            self.move_last(process);
        }
    }

    pub fn move_last(&mut self, process: usize) {
        self.remove(process);
        if self.links.len() < process + 2 {
            self.links.resize(process + 2, None);
        }
        let (last, entry) = (self.links[0].map_or(0, |[last, _]| last), process as u32 + 1);
        self.links[process + 1] = Some([0, 0]);
        self.join(last, entry);
        self.join(entry, 0);
        self.len += 1;
    }

    pub fn remove(&mut self, process: usize) {
        if let Some([before, after]) = self.links.get_mut(process + 1).and_then(Option::take) {
            self.join(before, after);
            self.len -= 1;
        }
    }

    fn join(&mut self, before: u32, after: u32) {
        for (entry, side, to) in [(before, 1, after), (after, 0, before)] {
            if let Some(links) = &mut self.links[entry as usize] {
                links[side] = to;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_move_changes_a_members_place() {
        let mut queue = Queue::default();
        [4, 0, 9, 2, 0].into_iter().for_each(|process| queue.insert(process));
        queue.move_last(4);
        queue.remove(9);
        assert_eq!(queue.len(), 3);
        let order = std::iter::from_fn(|| queue.front().inspect(|&front| queue.remove(front)));
        assert_eq!(order.collect::<Vec<_>>(), [0, 2, 4]);
    }
}
