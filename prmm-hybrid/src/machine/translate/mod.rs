//! From the compiler's instructions to the machine's, of which there are far fewer.

mod binaries;
mod terms;

use super::Machine;
use super::beam::{Module, Operand};
use super::code::{Arg, Callee, FLOATS, Function, Label, Name, Op, RAISE};
use super::value::{NIL, atom, count, natural};
use crate::heap::{Space, Term};

const X0: Operand = Operand::X(0);

pub struct Translator<'a, 'b> {
    machine: &'a mut Machine<'b>,
    module: &'a Module,
    labels: Vec<Label>,
    last_label: usize,
    /// Whether an operand was a literal that the machine cannot hold.
    has_bitstring: bool,
}

impl<'a, 'b> Translator<'a, 'b> {
    /// Adds the module to the program, and gives its name.
    pub fn translate(machine: &'a mut Machine<'b>, module: &'a Module) -> Option<Term> {
        let (program, name) = (&machine.program, *module.atoms.first()?);
        let before = (program.code.len(), program.functions.len(), program.imports.len());
        let opcodes = &machine.compiled.opcodes;
        let labels = vec![RAISE; module.code.len()];
        let mut this = Self { machine, module, labels, last_label: 0, has_bitstring: false };
        // The first pass is only to learn where the labels are.
        for _ in 0..2 {
            let program = &mut this.machine.program;
            program.code.truncate(before.0);
            program.functions.truncate(before.1);
            program.imports.truncate(before.2);
            for (opcode, operands) in &module.code {
                let instruction = &opcodes[*opcode].0;
                if this.instruction(instruction, operands).is_none() {
                    let what = match std::mem::take(&mut this.has_bitstring) {
                        true => "a bitstring that is not whole bytes",
                        false => format!("the instruction {instruction}").leak(),
                    };
                    this.emit(Op::Refuse(what));
                }
            }
        }
        for &[function, arity, label] in &module.exports {
            let name = (name, this.atom(function)?, arity);
            let entry = this.machine.replacement(name).unwrap_or(*this.labels.get(label)?);
            this.machine.program.exports.insert(name, entry);
        }
        this.machine.program.modules.push(name);
        Some(name)
    }

    fn emit(&mut self, op: Op) -> Option<()> {
        self.machine.program.code.push(op);
        Some(())
    }

    fn atom(&self, index: usize) -> Option<Term> {
        self.module.atoms.get(index.checked_sub(1)?).copied()
    }

    fn named(&mut self, name: &str) -> Operand {
        Operand::Constant(Some(self.machine.atoms.intern(name)))
    }

    fn term(&mut self, operand: &Operand) -> Option<Term> {
        match *operand {
            Operand::Number(number) => Some(count(number)),
            Operand::Constant(term) => {
                self.has_bitstring |= term.is_none();
                term
            }
            _ => None,
        }
    }

    fn number(&mut self, operand: &Operand) -> Option<usize> {
        natural(self.term(operand)?).ok()
    }

    fn arg(&mut self, operand: &Operand) -> Option<Arg> {
        match *operand {
            Operand::X(index) => Some(Arg::x(index)),
            Operand::Y(index) => Some(Arg::y(index)),
            Operand::Float(index) => Some(Arg::x(FLOATS + index)),
            _ => self.term(operand).map(|term| self.machine.constant(term)),
        }
    }

    fn args<'o>(
        &mut self,
        operands: impl IntoIterator<Item = &'o Operand>,
    ) -> Option<&'static [Arg]> {
        let args = operands.into_iter().map(|operand| self.arg(operand));
        Some(args.collect::<Option<Vec<_>>>()?.leak())
    }

    /// An atom in a label's place says that nothing can fail.
    fn label(&self, operand: &Operand) -> Option<Label> {
        if let Operand::Label(label) = *operand {
            self.labels.get(label).copied()
        } else {
            Some(RAISE)
        }
    }

    fn import(&mut self, operand: &Operand) -> Option<Name> {
        let &[module, function, arity] = self.module.imports.get(self.number(operand)?)?;
        Some((self.atom(module)?, self.atom(function)?, arity))
    }

    fn native<'o>(
        &mut self,
        name: &str,
        args: impl IntoIterator<Item = &'o Operand>,
        to: Option<&Operand>,
        fail: Option<&Operand>,
    ) -> Option<()> {
        let Some(&native) = self.machine.natives.get(name) else {
            return self.emit(Op::Refuse(name.to_owned().leak()));
        };
        let (args, to) = (self.args(args)?, to.map_or(Some(Arg::UNUSED), |to| self.arg(to))?);
        let fail = fail.map_or(Some(RAISE), |fail| self.label(fail))?;
        self.emit(Op::Native { native, args, to, fail, space: Space::Local })
    }

    fn copy(&mut self, from: &Operand, to: &Operand) -> Option<()> {
        let (from, to) = (self.arg(from)?, self.arg(to)?);
        self.emit(Op::Move { from, to })
    }

    /// A frame's size makes it a tail call.
    fn call(&mut self, callee: Callee, frame: Option<&Operand>) -> Option<()> {
        if let Some(size @ 1..) = frame.and_then(|frame| self.number(frame)) {
            self.emit(Op::Deallocate(size as u32));
        }
        self.emit(Op::Call { callee, is_tail: frame.is_some() })
    }

    fn call_import(&mut self, import: &Operand, frame: Option<&Operand>) -> Option<()> {
        let name = self.import(import)?;
        let program = &self.machine.program;
        // OTP's modules have this for the body of each function that its own emulator supplies.
        if self.machine.show(name).starts_with("erlang:nif_error/") {
            return self.emit(Op::Refuse(self.machine.show(program.functions.last()?.name).leak()));
        }
        let Some(op) = self.machine.inlined(name) else {
            let callee = Callee::Import(program.imports.len() as u32);
            self.machine.program.imports.push(name);
            return self.call(callee, frame);
        };
        self.emit(op);
        frame.map_or(Some(()), |frame| {
            self.instruction("deallocate", std::slice::from_ref(frame))?;
            self.emit(Op::Return)
        })
    }

    /// The compiler leaves it to the loader to make a tail call of a fun's.
    fn finish(&mut self) -> Option<()> {
        if let [.., call, last @ Op::Deallocate(_)] =
            &mut self.machine.program.code[self.last_label..]
            && let Op::Call { callee: Callee::Fun { .. }, is_tail } = call
        {
            *is_tail = true;
            std::mem::swap(call, last);
        }
        self.emit(Op::Return)
    }

    fn instruction(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let nil = Operand::Constant(Some(NIL));
        match (name, operands) {
            ("label", [Operand::Number(label)]) => {
                self.last_label = self.machine.program.code.len();
                *self.labels.get_mut(*label)? = self.last_label as Label;
                Some(())
            }
            ("func_info", [module, function, arity]) => {
                let name = (self.term(module)?, self.term(function)?, self.number(arity)?);
                let start = self.machine.program.code.len() as Label;
                self.machine.program.functions.push(Function { name, start });
                let reason = self.named("function_clause");
                self.native("erlang:error/1", [&reason], None, None)
            }
            ("line" | "executable_line" | "test_heap" | "int_code_end" | "nif_start", _) => {
                Some(())
            }
            ("recv_marker_bind" | "recv_marker_clear" | "recv_marker_use", _) => Some(()),
            ("move" | "fmove", [from, to]) => self.copy(from, to),
            ("try_end" | "try_case" | "catch_end" | "recv_marker_reserve", [to]) => {
                self.copy(&nil, to)
            }
            ("init_yregs", [Operand::List(slots)]) => {
                slots.iter().try_for_each(|to| self.copy(&nil, to))
            }
            ("swap", [a, b]) => {
                let (a, b) = (self.arg(a)?, self.arg(b)?);
                let moves = [(a, Arg::SPARE), (b, a), (Arg::SPARE, b)];
                moves.into_iter().try_for_each(|(from, to)| self.emit(Op::Move { from, to }))
            }
            ("bif0", [import, to]) => {
                let name = self.import(import).map(|name| self.machine.show(name))?;
                self.native(&name, [], Some(to), None)
            }
            ("bif1" | "bif2" | "bif3", [fail, import, args @ .., to])
            | ("gc_bif1" | "gc_bif2" | "gc_bif3", [fail, _, import, args @ .., to]) => {
                let name = self.import(import).map(|name| self.machine.show(name))?;
                self.native(&name, args, Some(to), Some(fail))
            }
            ("fconv", args @ [_, to]) => self.native("hybrid:float/1", &args[..1], Some(to), None),
            ("fnegate", [_, a, to]) => self.native("erlang:-/1", [a], Some(to), None),
            ("fadd" | "fsub" | "fmul" | "fdiv", [_, a, b, to]) => {
                let sign = ["fadd", "fsub", "fmul", "fdiv"]
                    .iter()
                    .zip("+-*/".chars())
                    .find(|&(&op, _)| op == name)?
                    .1;
                self.native(&format!("erlang:{sign}/2"), [a, b], Some(to), None)
            }
            _ => (self.control(name, operands))
                .or_else(|| self.exceptions(name, operands))
                .or_else(|| self.tests(name, operands))
                .or_else(|| self.data(name, operands))
                .or_else(|| self.binaries(name, operands)),
        }
    }

    fn control(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let none = Operand::Number(0);
        let op = match (name, operands) {
            ("call" | "call_only" | "call_last", [arity, entry, frame @ ..]) => {
                let callee =
                    Callee::Code { entry: self.label(entry)?, arity: self.number(arity)? as u16 };
                return self.call(callee, frame.first().or((name != "call").then_some(&none)));
            }
            ("call_ext" | "call_ext_only" | "call_ext_last", [_, import, frame @ ..]) => {
                return self
                    .call_import(import, frame.first().or((name != "call_ext").then_some(&none)));
            }
            ("apply" | "apply_last", [arity, frame @ ..]) => {
                let arity = self.number(arity)? as u16;
                return self.call(Callee::Named { arity }, frame.first());
            }
            ("call_fun", [arity, fun @ ..]) | ("call_fun2", [_, arity, fun @ ..]) => {
                let arity = self.number(arity)?;
                fun.iter().try_for_each(|fun| self.copy(fun, &Operand::X(arity)))?;
                return self.call(Callee::Fun { arity: arity as u16 }, None);
            }
            ("return", []) => return self.finish(),
            ("jump", [to]) => Op::Jump(self.label(to)?),
            ("allocate" | "allocate_heap", [size, ..]) => Op::Allocate(self.number(size)? as u32),
            ("deallocate" | "trim", [size, ..]) => Op::Deallocate(self.number(size)? as u32),
            ("send", []) => Op::Send { is_sure: false },
            ("loop_rec", [fail, to]) => Op::Peek { to: self.arg(to)?, fail: self.label(fail)? },
            ("loop_rec_end", [to]) => Op::Skip(self.label(to)?),
            ("remove_message" | "timeout", []) => Op::Received { takes: name != "timeout" },
            ("wait" | "wait_timeout", [retry, timeout @ ..]) => {
                let never = Operand::Constant(Some(atom::INFINITY));
                Op::Wait {
                    timeout: self.arg(timeout.first().unwrap_or(&never))?,
                    retry: self.label(retry)?,
                }
            }
            _ => return None,
        };
        self.emit(op)
    }

    fn exceptions(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let reason = match (name, operands) {
            ("try" | "catch", [slot, handler]) => {
                let (slot, handler) = (self.arg(slot)?, self.label(handler)?);
                return self.emit(Op::Try { slot, handler, is_catch: name == "catch" });
            }
            ("build_stacktrace", []) => {
                return self.emit(Op::Field { from: Arg::x(0), index: 1, to: Arg::x(0) });
            }
            ("raw_raise", []) => {
                self.emit(Op::Field { from: Arg::x(2), index: 1, to: Arg::x(2) });
                return self.native("erlang:raise/3", &[0, 1, 2].map(Operand::X), Some(&X0), None);
            }
            ("raise", _) => return self.native("hybrid:reraise/2", operands, None, None),
            ("if_end", []) => {
                let reason = self.named("if_clause");
                return self.native("erlang:error/1", [&reason], None, None);
            }
            ("badmatch" | "badrecord", _) => self.named(name),
            ("case_end", _) => self.named("case_clause"),
            ("try_case_end", _) => self.named("try_clause"),
            _ => return None,
        };
        self.native("hybrid:fail/2", [&reason, operands.first()?], None, None)
    }
}
