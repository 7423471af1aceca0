//! Which allocations can each value have come from? This is Andersen's analysis, with funs.

use std::collections::{HashSet, VecDeque};

use crate::machine::code::Label;

/// A value in the program.
pub type Node = usize;

/// No allocation reaches this node.
pub const NOTHING: Node = 0;
/// All that is sent, and all that is received.
pub const SENT: Node = 1;
pub const RECEIVED: Node = 2;

/// The work grows with the cube of the code that is reached. After this many steps the longer flows
/// are left unfound, which only costs copying.
const MOST_STEPS: usize = 1_000_000;

/// The objects that one instruction makes.
#[derive(Clone, Default)]
pub struct Site {
    pub at: Option<Label>,
    /// If `is_uniform`, the one field stands for all.
    pub fields: Vec<Node>,
    pub is_uniform: bool,
    /// What else it may hold, though no instruction reads that out.
    pub hidden: Option<Node>,
    /// For a fun: its function's parameters, and its result.
    pub function: Option<(Vec<Node>, Node)>,
}

/// What is done with a value.
#[derive(Clone)]
pub enum Use {
    Copy(Node),
    /// One field, or any, goes to this node.
    Read(Option<usize>, Node),
    /// It is called with these, and the result goes to this node.
    Call(Vec<Node>, Node),
    Send,
}

#[derive(Default)]
pub struct Flows {
    sites: Vec<Site>,
    uses: Vec<Vec<Use>>,
    /// The sites that have reached each node, and been put to its uses.
    reached: Vec<Vec<usize>>,
    facts: HashSet<(Node, usize)>,
    pending: VecDeque<(Node, usize)>,
    copies: HashSet<(Node, Node)>,
    steps: usize,
}

impl Flows {
    pub fn new() -> Self {
        let mut flows = Self::default();
        for _ in NOTHING..=RECEIVED {
            flows.node();
        }
        flows.add_use(SENT, Use::Send);
        // What was sent is marked already, so all that matters of a message is the funs in it.
        flows.add_site(
            RECEIVED,
            Site { fields: vec![RECEIVED], is_uniform: true, ..Site::default() },
        );
        flows
    }

    pub fn node(&mut self) -> Node {
        self.uses.push(Vec::new());
        self.reached.push(Vec::new());
        self.uses.len() - 1
    }

    pub fn add_site(&mut self, node: Node, site: Site) {
        self.sites.push(site);
        self.reach(node, self.sites.len() - 1);
    }

    /// Every use is added before [`Flows::sent`] is called.
    pub fn add_use(&mut self, node: Node, used: Use) {
        self.uses[node].push(used);
    }

    fn reach(&mut self, node: Node, site: usize) {
        self.steps += 1;
        if self.facts.insert((node, site)) {
            self.pending.push_back((node, site));
        }
    }

    fn copy(&mut self, from: Node, to: Node) {
        if from != NOTHING && self.copies.insert((from, to)) {
            self.uses[from].push(Use::Copy(to));
            for index in 0..self.reached[from].len() {
                self.reach(to, self.reached[from][index]);
            }
        }
    }

    /// The instructions whose objects may be sent.
    pub fn sent(mut self) -> impl Iterator<Item = Label> {
        while let Some((node, site)) = self.pending.pop_front().filter(|_| self.steps < MOST_STEPS)
        {
            self.reached[node].push(site);
            for index in 0..self.uses[node].len() {
                match self.uses[node][index].clone() {
                    Use::Copy(to) => self.reach(to, site),
                    used => self.apply(used, site),
                }
            }
        }
        self.reached.swap_remove(SENT).into_iter().filter_map(move |site| self.sites[site].at)
    }

    fn apply(&mut self, used: Use, index: usize) {
        self.steps += 1;
        let Site { fields, is_uniform, hidden, function, .. } = self.sites[index].clone();
        match (used, function) {
            (Use::Read(Some(index), to), _) if !is_uniform => {
                _ = fields.get(index).map(|&field| self.copy(field, to))
            }
            (Use::Read(_, to), _) => fields.into_iter().for_each(|field| self.copy(field, to)),
            (Use::Call(args, to), Some((parameters, result)))
                if args.len() + fields.len() == parameters.len() =>
            {
                args.into_iter()
                    .zip(parameters)
                    .for_each(|(arg, parameter)| self.copy(arg, parameter));
                self.copy(result, to);
            }
            (Use::Send, function) => {
                fields.into_iter().chain(hidden).for_each(|field| self.copy(field, SENT));
                function.inspect(|_| self.reach(RECEIVED, index));
            }
            _ => {}
        }
    }
}
