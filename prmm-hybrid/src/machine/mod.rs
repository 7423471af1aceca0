//! A machine for Erlang, which runs the assembly that the installed compiler makes.

mod beam;
pub(crate) mod code;
mod interpret;
mod load;
pub(crate) mod natives;
mod order;
mod otp;
mod schedule;
mod signals;
mod translate;
pub(crate) mod value;

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::Instant;

use code::{Callee, Label, Op, Program, REGISTERS};
use natives::Native;
pub use otp::Compiled;
use schedule::Scheduler;
use signals::Names;
use value::{Atoms, NIL, atom, count};

use crate::governor::Governor;
use crate::heap::{Broken, Heap, Kind, Mode, Space, Term};
use crate::statistics::Statistics;
use crate::{Settings, analysis};

/// Why a program could not be run to its end.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It could not be compiled.
    #[error("{0}")]
    Compiling(String),
    /// It needs something that the machine lacks.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// Its first module has nothing to start with.
    #[error("the module {0} exports no main/0")]
    NoMain(String),
    /// An exit signal ended its first process.
    #[error("an exit signal ended the process that ran main/0")]
    Killed,
    /// Nothing can happen any more.
    #[error("every process waits for a message, with no time-out")]
    Deadlock,
    /// Its output could not be written.
    #[error("cannot write the program's output: {0}")]
    Output(io::Error),
    /// There are too few addresses for a heap.
    #[error("cannot reserve addresses for the heap: {0}")]
    Reserving(io::Error),
    /// The verifier found a fault.
    #[error(transparent)]
    Broken(#[from] Broken),
    /// It could not take part.
    #[error(transparent)]
    Joining(#[from] prmm_client::JoinError),
}

/// What stops an instruction.
pub(crate) enum Fault {
    /// An exception of the class `error`, on which a guard fails.
    Error(Term),
    /// Any exception: its class, its reason, and its stack trace if it has one already.
    Raised(Box<(Term, Term, Option<Term>)>),
    /// An exit signal has ended the running process.
    Killed(Term),
    Halted(u8),
    Fatal(Box<Error>),
}

pub(crate) type Outcome = Result<Term, Fault>;

impl Fault {
    const BADARG: Self = Self::Error(atom::BADARG);

    fn raised(class: Term, reason: Term, trace: Option<Term>) -> Self {
        Self::Raised(Box::new((class, reason, trace)))
    }

    fn unsupported(what: &str) -> Self {
        Error::Unsupported(what.into()).into()
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Fatal(Box::new(error))
    }
}

pub(crate) struct Machine<'a> {
    compiled: &'a Compiled,
    pub program: Program,
    natives: HashMap<&'static str, &'static Native>,
    pub atoms: Atoms,
    heap: Heap,
    governor: Governor,
    scheduler: Scheduler,
    names: Names,
    /// The registers, and then the constants.
    pub x: Vec<Term>,
    /// Where the running instruction makes its objects.
    space: Space,
    /// The calls and returns that are left of this turn.
    turn: i32,
    empty_map: Term,
    /// Where a process starts, where it returns to, and where an exception goes that it does not catch.
    start: Label,
    exit: Label,
    uncaught: Label,
    /// How many references and unique integers have been made.
    uniques: i64,
    began: Instant,
    out: &'a mut dyn Write,
    /// Whether the output is UTF-8, or else Latin-1.
    is_unicode: bool,
}

/// How a program ended.
pub struct Ending {
    /// Its exit status.
    pub status: u8,
    /// What its run took.
    pub statistics: Statistics,
}

/// Runs `main/0` of a program's first module. It ends when that returns.
pub fn run(compiled: &Compiled, settings: &Settings, out: &mut dyn Write) -> Result<Ending, Error> {
    let mut heap = Heap::new(settings.mode, settings.nursery_words).map_err(Error::Reserving)?;
    let mut machine = Machine {
        compiled,
        program: Program::default(),
        natives: natives::all().map(|native| (native.name, native)).collect(),
        atoms: Atoms::default(),
        governor: Governor::new(settings, &mut heap)?,
        empty_map: heap.object(Space::Literal, Kind::Map, &[count(0)]),
        heap,
        scheduler: Scheduler::default(),
        names: Names::new(),
        x: vec![NIL; REGISTERS],
        space: Space::Local,
        turn: 0,
        start: 0,
        exit: 0,
        uncaught: 0,
        uniques: 0,
        began: Instant::now(),
        out,
        is_unicode: compiled.release > 25,
    };
    let main = machine.prepare(settings.analyses && settings.mode != Mode::Private)?;
    machine.governor.statistics.start();
    let status = machine.schedule(main);
    let flushed = machine.out.flush().map_err(Error::Output);
    let statistics = machine.governor.statistics.finish(machine.heap.counts());
    Ok(Ending { status: status.and_then(|status| flushed.map(|()| status))?, statistics })
}

impl Machine<'_> {
    /// Loads the program, and gives the pid of its first process.
    fn prepare(&mut self, analyses: bool) -> Result<Term, Error> {
        let call = Op::Call { callee: Callee::Fun { arity: 0 }, is_tail: true };
        self.start = self.add_function((atom::HYBRID, atom::PROCESS, 1), call);
        self.exit = self.add_function((atom::HYBRID, atom::EXIT, 1), Op::Exit);
        self.load(&self.compiled.prelude)?;
        let first = self.program.functions.len();
        let modules = self.compiled.modules.iter().map(|file| self.load(file));
        let module =
            modules.collect::<Result<Vec<_>, _>>()?.first().copied().unwrap_or(atom::UNDEFINED);
        let own: Vec<Label> =
            self.program.functions[first..].iter().map(|function| function.start + 1).collect();
        let [main, uncaught, boot] =
            ["main", "uncaught", "boot"].map(|name| self.atoms.intern(name));
        let exports = &self.program.exports;
        if !exports.contains_key(&(module, main, 0)) {
            return Err(Error::NoMain(self.atoms.name(module).unwrap_or_default().into()));
        }
        self.uncaught = exports[&(atom::HYBRID, uncaught, 3)];
        let fields = [count(exports[&(atom::HYBRID, boot, 1)] as usize), count(0), module];
        if analyses {
            analysis::mark(self, &own)?;
        }
        let fun = self.heap.object(Space::Literal, Kind::Closure, &fields);
        self.spawn(fun).map_err(|_| Error::Killed)
    }
}
