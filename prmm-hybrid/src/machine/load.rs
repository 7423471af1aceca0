//! Finds the code for a function's name: a native, the prelude's, or that of a module, which is
//! loaded when it is first needed.

use super::code::{Arg, Callee, Function, Label, Name, Op, RAISE};
use super::natives::Native;
use super::translate::Translator;
use super::value::atom;
use super::{Error, Machine};
use crate::heap::{Space, Term};

impl Machine<'_> {
    /// Gives the module's name.
    pub fn load(&mut self, file: &[u8]) -> Result<Term, Error> {
        let space = std::mem::replace(&mut self.space, Space::Literal);
        let module = self.read_module(file);
        let name = module.as_ref().and_then(|module| Translator::translate(self, module));
        self.space = space;
        let mut opcodes = module.iter().flat_map(|module| &module.code);
        if opcodes.any(|&(opcode, _)| self.compiled.opcodes[opcode].0 == "on_load") {
            return Err(Error::Unsupported("the attribute on_load".into()));
        }
        let release = self.compiled.release;
        name.ok_or_else(|| Error::Unsupported(format!("the format of OTP {release}'s modules")))
    }

    pub fn constant(&mut self, term: Term) -> Arg {
        *self.program.constants.entry(term).or_insert_with(|| {
            self.x.push(term);
            Arg::x(self.x.len() - 1)
        })
    }

    /// As `module:function/arity`.
    pub fn show(&self, (module, function, arity): Name) -> String {
        let [module, function] =
            [module, function].map(|atom| self.atoms.name(atom).unwrap_or("?"));
        match function.contains(':') && module == "hybrid" {
            true => format!("{function}/{arity}"),
            false => format!("{module}:{function}/{arity}"),
        }
    }

    pub fn native(&self, name: Name) -> Option<&'static Native> {
        self.natives.get(self.show(name).as_str()).copied()
    }

    /// The instruction that does a function's work in place of a call, if there is one.
    pub fn inlined(&self, name: Name) -> Option<Op> {
        const FIRST: [Arg; 4] = [Arg::x(0), Arg::x(1), Arg::x(2), Arg::x(3)];
        if let "erlang:!/2" | "erlang:send/2" = self.show(name).as_str() {
            return Some(Op::Send { is_sure: false });
        }
        let (native, args) = (self.native(name)?, FIRST.get(..name.2)?);
        Some(Op::Native { native, args, to: Arg::x(0), fail: RAISE, space: Space::Local })
    }

    /// `None` if OTP has no such function either.
    pub fn resolve(&mut self, name: Name) -> Result<Option<Label>, Error> {
        if let Some(&entry) = self.program.exports.get(&name) {
            return Ok(Some(entry));
        }
        if let Some(entry) = self.replacement(name) {
            self.program.exports.insert(name, entry);
            return Ok(Some(entry));
        }
        let module = self.atoms.name(name.0).filter(|_| !self.program.modules.contains(&name.0));
        Ok(match module.and_then(|module| self.compiled.library(module)) {
            Some((file, true)) => {
                self.load(&file).map(|_| self.program.exports.get(&name).copied())?
            }
            Some(_) => Some(self.add_function(name, Op::Refuse(self.show(name).leak()))),
            None => None,
        })
    }

    /// What the machine has in place of a function of OTP's.
    pub fn replacement(&mut self, name @ (module, function, arity): Name) -> Option<Label> {
        let applied = Op::Call { callee: Callee::Applied { arity: arity as u16 }, is_tail: true };
        let is_apply = matches!(self.show(name).as_str(), "erlang:apply/2" | "erlang:apply/3");
        if let Some(op) = self.inlined(name).or(is_apply.then_some(applied)) {
            return Some(self.add_function(name, op));
        }
        let joined = format!("{}:{}", self.atoms.name(module)?, self.atoms.name(function)?);
        self.program.exports.get(&(atom::HYBRID, self.atoms.existing(&joined)?, arity)).copied()
    }

    /// Adds a function of one instruction.
    pub fn add_function(&mut self, name: Name, op: Op) -> Label {
        let start = self.program.code.len() as Label;
        self.program.functions.push(Function { name, start });
        self.program.code.extend([Op::Return, op, Op::Return]);
        self.program.exports.insert(name, start + 1);
        start + 1
    }
}
