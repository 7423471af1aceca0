//! The installed Erlang/OTP, which compiles the program and supplies its libraries.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::Error;

/// The first release whose compiler makes only instructions that the machine knows.
const OLDEST_RELEASE: u32 = 25;

const SURVEY: &str = r#"
    io:format("~s~n~ts~n", [erlang:system_info(otp_release), code:lib_dir()]),
    Name = fun Name(N) ->
        try beam_opcodes:opname(N) of {Op, Arity} -> io:format("~s ~w~n", [Op, Arity]), Name(N + 1)
        catch _:_ -> halt() end
    end,
    Name(1)."#;

/// A program in the compiler's assembly, in its binary form.
pub struct Compiled {
    /// The program's own modules. `main/0` is the first's.
    pub(super) modules: Vec<Vec<u8>>,
    pub(super) prelude: Vec<u8>,
    pub(super) release: u32,
    /// Each instruction's name and operand count, from opcode 1.
    pub(super) opcodes: Vec<(String, usize)>,
    /// OTP's applications.
    applications: Vec<PathBuf>,
}

fn failed(what: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> Error {
    move |error| Error::Compiling(format!("{what}: {error}"))
}

impl Compiled {
    /// Has `erlc` compile `files`. It writes only to a temporary folder.
    pub fn new(files: &[PathBuf]) -> Result<Self, Error> {
        for file in files {
            fs::File::open(file).map_err(failed(format!("cannot read {}", file.display())))?;
            if file.extension() != Some(OsStr::new("erl")) {
                return Err(Error::Compiling(format!("{} is no .erl file", file.display())));
            }
            let is_namesake = |other: &&PathBuf| other.file_name() == file.file_name();
            if files.iter().filter(is_namesake).count() > 1 || file.ends_with("hybrid.erl") {
                return Err(Error::Compiling(format!("the name of {} is taken", file.display())));
            }
        }
        let dir = tempfile::tempdir().map_err(failed("cannot make a temporary folder"))?;
        let prelude = dir.path().join("hybrid.erl");
        fs::write(&prelude, include_str!("hybrid.erl"))
            .map_err(failed("cannot write the prelude"))?;
        let mut erl = Command::new("erl");
        erl.args(["-noinput", "-boot", "no_dot_erlang", "-eval", SURVEY]);
        let mut erlc = Command::new("erlc");
        // A name that starts with a dash or a plus would be taken for an option.
        erlc.args(["-W0", "-o"]).arg(dir.path()).arg(&prelude);
        erlc.args(files.iter().map(|file| Path::new(".").join(file)));
        let (said, survey) = std::thread::scope(|scope| {
            let survey = scope.spawn(|| output(&mut erl));
            (
                output(&mut erlc),
                survey.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        });
        let survey = said.and(survey)?;
        let mut lines = survey.lines();
        let release = lines.next().and_then(|line| line.parse().ok()).unwrap_or(0);
        if release < OLDEST_RELEASE {
            return Err(Error::Compiling(format!(
                "Erlang/OTP {OLDEST_RELEASE} or later is needed"
            )));
        }
        let applications = fs::read_dir(lines.next().unwrap_or_default());
        let applications = applications.map_err(failed("cannot list OTP's libraries"))?;
        let opcode = |line: &str| {
            let (name, count) = line.split_once(' ')?;
            Some((name.to_owned(), count.parse().ok()?))
        };
        let made = |file: &PathBuf| {
            let beam = dir.path().join(file.file_name().unwrap_or_default()).with_extension("beam");
            fs::read(beam).map_err(failed(format!("erlc made nothing of {}", file.display())))
        };
        Ok(Self {
            modules: files.iter().map(made).collect::<Result<_, _>>()?,
            prelude: made(&prelude)?,
            release,
            opcodes: lines.map_while(opcode).collect(),
            applications: applications.flatten().map(|entry| entry.path()).collect(),
        })
    }

    /// One of OTP's modules, and whether it is of those that need no running system.
    pub(super) fn library(&self, module: &str) -> Option<(Vec<u8>, bool)> {
        self.applications.iter().filter(|_| !module.contains('/')).find_map(|application| {
            let bytes = fs::read(application.join(format!("ebin/{module}.beam"))).ok()?;
            let name = application.file_name()?.to_str()?.split('-').next()?;
            Some((bytes, module == "erlang" || name == "stdlib" && module != "io"))
        })
    }
}

fn output(command: &mut Command) -> Result<String, Error> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output =
        output.map_err(failed(format!("cannot run {name}, which comes with Erlang/OTP")))?;
    let [said, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    match output.status.success() {
        true => Ok(said.into_owned()),
        false => Err(Error::Compiling(format!("{name} failed:\n{}", (said + errors).trim_end()))),
    }
}
