//! Follows values through one function's registers, and notes what each instruction does with them.

use std::collections::HashMap;

use super::Analysis;
use super::flows::{NOTHING, Node, RECEIVED, SENT, Site, Use};
use crate::heap::Kind;
use crate::machine::Error;
use crate::machine::code::{Arg, Callee, Label, Op, RAISE, REGISTERS};
use crate::machine::natives::Flow;
use crate::machine::value::natural;

/// Formatting is most of the code that a small program reaches, and seldom makes a message.
const UNFOLLOWED: [&str; 2] = ["io", "io_lib"];

/// The value in each register and slot that has a known one.
type Values = HashMap<Result<usize, usize>, Node>;

struct Walk<'w, 'a, 'b> {
    analysis: &'w mut Analysis<'a, 'b>,
    result: Node,
    unknown: Node,
    /// `None` where no instruction falls through.
    values: Option<Values>,
    /// What is known at each place that is jumped to.
    joins: HashMap<Label, Values>,
    /// The last native, whose tuple may be about to change.
    last_native: Label,
}

impl Analysis<'_, '_> {
    pub(super) fn walk(&mut self, entry: Label) -> Result<(), Error> {
        let ((parameters, result), unknown) = (self.function(entry), self.unknown());
        let values = Some(
            parameters.into_iter().enumerate().map(|(index, node)| (Ok(index), node)).collect(),
        );
        let end = self.machine.program.function_at(entry).1;
        let code = self.machine.program.code[entry as usize..end as usize].to_vec();
        let targets: std::collections::HashSet<Label> = code.iter().flat_map(targets).collect();
        let mut walk =
            Walk { analysis: self, result, unknown, values, joins: HashMap::new(), last_native: 0 };
        for (at, op) in (entry..).zip(code) {
            if targets.contains(&at) {
                walk.jump(at);
                walk.values = Some(walk.joins.entry(at).or_default().clone());
            }
            walk.instruction(at, op)?;
        }
        Ok(())
    }
}

fn targets(op: &Op) -> Vec<Label> {
    match *op {
        Op::Select { table, fail, .. } => table.iter().map(|&(_, to)| to).chain([fail]).collect(),
        Op::Jump(to)
        | Op::Skip(to)
        | Op::Is { fail: to, .. }
        | Op::IsTuple { fail: to, .. }
        | Op::Compare { fail: to, .. }
        | Op::Native { fail: to, .. }
        | Op::Peek { fail: to, .. }
        | Op::Wait { retry: to, .. }
        | Op::Try { handler: to, .. } => Vec::from_iter((to != RAISE).then_some(to)),
        _ => Vec::new(),
    }
}

impl Walk<'_, '_, '_> {
    fn get(&self, arg: Arg) -> Node {
        match arg.place() {
            Ok(REGISTERS..) => NOTHING,
            place => self
                .values
                .as_ref()
                .and_then(|values| values.get(&place))
                .map_or(self.unknown, |&node| node),
        }
    }

    fn set(&mut self, arg: Arg, node: Node) {
        self.values.as_mut().map(|values| values.insert(arg.place(), node));
    }

    fn used(&mut self, node: Node, used: Use) {
        self.analysis.flows.add_use(node, used);
    }

    /// The first jump to a place says which registers are known there. A later one brings an unknown
    /// value for any that it lacks.
    fn jump(&mut self, to: Label) {
        let Some(values) = &self.values else { return };
        let analysis = &mut *self.analysis;
        let fresh = || values.keys().map(|&place| (place, analysis.flows.node())).collect();
        for (place, &join) in self.joins.entry(to).or_insert_with(fresh).iter() {
            let value = *values.get(place).unwrap_or(&self.unknown);
            analysis.flows.add_use(value, Use::Copy(join));
            analysis.doubt(value, join);
        }
    }

    fn read(&mut self, from: Node, index: Option<usize>) -> Node {
        let node = self.analysis.derived(&[from]);
        self.used(from, Use::Read(index, node));
        node
    }

    /// A list's items.
    fn items(&mut self, list: Node) -> Node {
        let cells = self.analysis.unknown();
        self.used(list, Use::Copy(cells));
        self.used(cells, Use::Read(Some(1), cells));
        self.read(cells, Some(0))
    }

    fn make(&mut self, at: Label, site: Site) -> Node {
        let node = self.analysis.derived(&site.fields);
        self.analysis.made.push((at, node));
        self.analysis.flows.add_site(node, Site { at: Some(at), ..site });
        node
    }

    fn instruction(&mut self, at: Label, op: Op) -> Result<(), Error> {
        if let Op::Try { handler, .. } = op {
            // An exception can come from anywhere after this, so the handler is sure of nothing.
            self.jump(handler);
            let values = self.values.replace(Values::new());
            self.jump(handler);
            self.values = values;
        } else {
            targets(&op).into_iter().for_each(|to| self.jump(to));
        }
        match op {
            Op::Move { from, to } => self.set(to, self.get(from)),
            Op::Allocate(size) => {
                (0..size as usize).for_each(|depth| self.set(Arg::y(depth), NOTHING))
            }
            Op::Deallocate(size) => {
                let lower = |(place, node): (Result<usize, usize>, _)| match place {
                    Ok(_) => Some((place, node)),
                    Err(depth) => Some((Err(depth.checked_sub(size as usize)?), node)),
                };
                self.values =
                    self.values.take().map(|values| values.into_iter().filter_map(lower).collect());
            }
            Op::Call { callee, is_tail } => {
                let result = self.call(callee)?;
                self.values.iter_mut().for_each(|values| values.retain(|place, _| place.is_err()));
                self.set(Arg::x(0), result);
                if is_tail {
                    self.instruction(at, Op::Return)?;
                }
            }
            Op::Return => {
                self.used(self.get(Arg::x(0)), Use::Copy(self.result));
                self.values = None;
            }
            Op::Field { from, index, to } => {
                let field = self.read(self.get(from), Some(index as usize));
                self.set(to, field);
            }
            Op::Split { from, head, tail } => {
                let [first, second] = [0, 1].map(|index| self.read(self.get(from), Some(index)));
                self.set(head, first);
                self.set(tail, second);
            }
            Op::SetField { .. } => _ = self.analysis.pinned.insert(self.last_native),
            Op::Cons { head, tail, to, .. } => {
                let cell = self.make(
                    at,
                    Site { fields: vec![self.get(head), self.get(tail)], ..Site::default() },
                );
                self.set(to, cell);
            }
            Op::Object { kind, fields, to, .. } => {
                let object = self.object(at, kind, fields);
                self.set(to, object);
            }
            Op::Native { native, args, to, .. } => {
                if native.name == "erlang:setelement/3" {
                    self.last_native = at;
                }
                let result = self.native(
                    at,
                    native.flow,
                    &Vec::from_iter(args.iter().map(|&arg| self.get(arg))),
                );
                self.set(to, result);
            }
            Op::Send { .. } => {
                let message = self.get(Arg::x(1));
                self.used(message, Use::Copy(SENT));
                self.analysis.sends.push((at, message));
                self.set(Arg::x(0), message);
            }
            Op::Peek { to, .. } => self.set(to, RECEIVED),
            Op::Try { slot, .. } => self.set(slot, NOTHING),
            Op::Jump(_) | Op::Skip(_) | Op::Select { .. } | Op::Exit | Op::Refuse(_) => {
                self.values = None
            }
            Op::Is { .. }
            | Op::IsTuple { .. }
            | Op::Compare { .. }
            | Op::Received { .. }
            | Op::Wait { .. } => {}
        }
        Ok(())
    }

    fn object(&mut self, at: Label, kind: Kind, args: &[Arg]) -> Node {
        let mut site =
            Site { fields: args.iter().map(|&arg| self.get(arg)).collect(), ..Site::default() };
        if kind == Kind::Closure
            && let Some(entry) =
                args[0].place().ok().and_then(|index| natural(self.analysis.machine.x[index]).ok())
        {
            // Its fields are its entry, its arity and its free variables, which are its last parameters.
            site.fields.drain(..2);
            let (parameters, result) = self.analysis.function(entry as Label);
            for (&free, &parameter) in site.fields.iter().rev().zip(parameters.iter().rev()) {
                self.used(free, Use::Copy(parameter));
            }
            site.function = Some((parameters, result));
        }
        self.make(at, site)
    }

    fn call(&mut self, callee: Callee) -> Result<Node, Error> {
        let machine = &mut *self.analysis.machine;
        let entry = match callee {
            Callee::Code { entry, .. } => Some(entry),
            Callee::Import(index) => {
                let name = machine.program.imports[index as usize];
                let is_followed =
                    machine.atoms.name(name.0).is_some_and(|name| !UNFOLLOWED.contains(&name));
                if is_followed { machine.resolve(name)? } else { None }
            }
            Callee::Fun { arity } => {
                let args = (0..arity.into()).map(|index| self.get(Arg::x(index))).collect();
                let result = self.analysis.unknown();
                self.used(self.get(Arg::x(arity.into())), Use::Call(args, result));
                return Ok(result);
            }
            Callee::Named { .. } | Callee::Applied { .. } => None,
        };
        let Some((parameters, result)) = entry.map(|entry| self.analysis.function(entry)) else {
            return Ok(self.unknown);
        };
        for (index, parameter) in parameters.into_iter().enumerate() {
            self.used(self.get(Arg::x(index)), Use::Copy(parameter));
        }
        Ok(result)
    }

    fn native(&mut self, at: Label, flow: Flow, args: &[Node]) -> Node {
        match flow {
            Flow::Immediate => NOTHING,
            Flow::Unknown => self.unknown,
            Flow::Fresh => self.make(at, Site::default()),
            Flow::Part(index) => self.read(args[index], None),
            Flow::Send(index) => {
                self.used(args[index], Use::Copy(SENT));
                NOTHING
            }
            Flow::Update(whole) => {
                let parts = self.read(args[whole], None);
                for (_, &arg) in args.iter().enumerate().filter(|&(index, _)| index != whole) {
                    self.used(arg, Use::Copy(parts));
                    self.analysis.doubt(arg, parts);
                }
                let hidden = Some(args[whole]);
                self.make(
                    at,
                    Site { fields: vec![parts], is_uniform: true, hidden, ..Site::default() },
                )
            }
            Flow::Gather => {
                let fields = vec![self.items(args[0])];
                self.make(at, Site { fields, is_uniform: true, ..Site::default() })
            }
            Flow::Append => {
                let (items, list) = (self.items(args[0]), self.analysis.unknown());
                let cells = self.make(at, Site { fields: vec![items, list], ..Site::default() });
                self.used(cells, Use::Copy(list));
                self.used(args[1], Use::Copy(list));
                list
            }
        }
    }
}
