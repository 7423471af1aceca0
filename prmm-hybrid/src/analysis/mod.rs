//! Message analysis (section 3.2): marks the allocations that may be sent, so that they are made in
//! the message area, and the sends whose message is then sure to be there.
//!
//! The first is a guess, since a send copies what is local, and an object with a local part is local.
//! The second is proved within one function, so it holds whoever calls that.

mod flows;
mod walk;

use std::collections::{HashMap, HashSet};

use flows::{Flows, NOTHING, Node};

use crate::heap::Space;
use crate::machine::code::{Label, Op};
use crate::machine::{Error, Machine};

struct Analysis<'a, 'b> {
    machine: &'a mut Machine<'b>,
    flows: Flows,
    /// The parameters and the result of each function that has been reached, by its entry.
    functions: HashMap<Label, (Vec<Node>, Node)>,
    unwalked: Vec<Label>,
    /// If the first of a pair may be local, so may the second.
    doubts: HashMap<Node, Vec<Node>>,
    /// The values that may be local whatever is marked, and those that are unless their instruction is.
    unknown: Vec<Node>,
    made: Vec<(Label, Node)>,
    /// Each send and its message.
    sends: Vec<(Label, Node)>,
    /// The instructions whose tuples are changed once made, and so must be local.
    pinned: HashSet<Label>,
}

/// Marks what can be reached from the functions with these entries. Code that is reached only
/// through a name in a variable stays as it is.
pub fn mark(machine: &mut Machine, entries: &[Label]) -> Result<(), Error> {
    let mut analysis = Analysis {
        machine,
        flows: Flows::new(),
        functions: HashMap::new(),
        unwalked: Vec::new(),
        doubts: HashMap::new(),
        unknown: Vec::new(),
        made: Vec::new(),
        sends: Vec::new(),
        pinned: HashSet::new(),
    };
    entries.iter().for_each(|&entry| _ = analysis.function(entry));
    while let Some(entry) = analysis.unwalked.pop() {
        analysis.walk(entry)?;
    }
    let Analysis { machine, flows, mut doubts, mut unknown, made, sends, pinned, .. } = analysis;
    let marked: HashSet<Label> = flows.sent().filter(|at| !pinned.contains(at)).collect();
    unknown.extend(made.into_iter().filter(|(at, _)| !marked.contains(at)).map(|(_, node)| node));
    let mut doubtful = HashSet::new();
    while let Some(node) = unknown.pop() {
        doubtful.insert(node);
        unknown.extend(doubts.remove(&node).into_iter().flatten());
    }
    let code = &mut machine.program.code;
    for at in marked {
        if let Op::Cons { space, .. } | Op::Object { space, .. } | Op::Native { space, .. } =
            &mut code[at as usize]
        {
            *space = Space::Shared;
        }
    }
    for (at, message) in sends {
        code[at as usize] = Op::Send { is_sure: !doubtful.contains(&message) };
    }
    Ok(())
}

impl Analysis<'_, '_> {
    fn function(&mut self, entry: Label) -> (Vec<Node>, Node) {
        if !self.functions.contains_key(&entry) {
            let (_, _, arity) = self.machine.program.function_at(entry).0.name;
            let nodes = ((0..arity).map(|_| self.unknown()).collect(), self.unknown());
            self.functions.insert(entry, nodes);
            self.unwalked.push(entry);
        }
        self.functions[&entry].clone()
    }

    fn unknown(&mut self) -> Node {
        let node = self.flows.node();
        self.unknown.push(node);
        node
    }

    /// A value that is sure to be shared if all of these are.
    fn derived(&mut self, from: &[Node]) -> Node {
        let node = self.flows.node();
        from.iter().for_each(|&from| self.doubt(from, node));
        node
    }

    fn doubt(&mut self, from: Node, to: Node) {
        if from != NOTHING {
            self.doubts.entry(from).or_default().push(to);
        }
    }
}
