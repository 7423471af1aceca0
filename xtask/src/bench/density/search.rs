//! The search for the least size that meets some terms.

use super::terms::{Ratios, Terms};

#[derive(Clone, Copy, Debug)]
pub struct Tried {
    pub mib: u64,
    /// What no limit counted.
    pub outside_mib: u64,
    pub ratios: Option<Ratios>,
}

/// Halves the ratio between a size that is too small and one that is enough. Each run counts for all terms.
#[derive(Clone, Debug)]
pub struct Search {
    bounds: (u64, u64),
    /// It ends once those two are this near, as a share of the smaller.
    within: f64,
    tried: Vec<Tried>,
}

impl Search {
    pub fn new(bounds: (u64, u64), within: f64) -> Self {
        Self { bounds, within, tried: Vec::new() }
    }

    /// The least that has been seen to be enough.
    pub fn least(&self, terms: Terms) -> Option<Tried> {
        self.tried.iter().copied().filter(|it| terms.are_met(it.ratios)).min_by_key(|it| it.mib)
    }

    /// The same, or else the most that is searched.
    pub fn enough_mib(&self, terms: Terms) -> u64 {
        self.least(terms).map_or(self.bounds.1, |it| it.mib)
    }

    /// The size to try next, for the first of these that is not settled.
    pub fn next(&self, all: &[Terms]) -> Option<u64> {
        all.iter().find_map(|&terms| {
            let high = self.enough_mib(terms);
            let sizes = self.tried.iter().map(|it| it.mib);
            let low = sizes.filter(|&mib| mib < high).max().unwrap_or(self.bounds.0);
            (high as f64 > low as f64 * (1.0 + self.within)).then(|| (low * high).isqrt())
        })
    }

    pub fn learn(&mut self, tried: Tried) {
        self.tried.push(tried);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What it finds for each of the terms, from the ratios of each run by its number and size.
    fn found(ratios: impl Fn(usize, u64) -> Option<Ratios>) -> [Option<u64>; 2] {
        let mut search = Search::new((400, 2000), 0.06);
        while let Some(mib) = search.next(&Terms::BOTH) {
            search.learn(Tried { mib, outside_mib: 0, ratios: ratios(search.tried.len(), mib) });
        }
        Terms::BOTH.map(|terms| Some(search.least(terms)?.mib))
    }

    #[test]
    fn a_search_gives_only_a_size_that_it_has_seen_to_be_enough() {
        let least = |need| found(|_, mib| (mib >= need).then_some([1.0; 2]));
        assert_eq!([900, 1990].map(least), [[Some(939); 2], [None; 2]]);
    }

    #[test]
    fn cpu_time_can_take_more_memory_than_latency_does() {
        let ratios = |_, mib| (mib >= 900).then_some([1.0, if mib < 1500 { 1.2 } else { 1.1 }]);
        let [latency, both] = found(ratios);
        assert!(latency == Some(939) && (Some(1500)..Some(1590)).contains(&both), "{both:?}");
    }
}
