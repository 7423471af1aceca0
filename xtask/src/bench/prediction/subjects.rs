//! The programs: their data, how each is started, and a piece of its work.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use prmm_tests::check::NOBODY;
use prmm_tests::{Cgroup, Heap, Running, Runtime, eventually, holds, scratch_dir};

use crate::bench::on_disk;
use crate::shell::{self, Run, root};

const POSTGRES: &str = "/usr/lib/postgresql/15/bin";
const REDIS_KEYS: u32 = 250_000;
/// A round of requests: the keys that they fall on, and how many. Two in three go to 4% of the keys.
const REDIS_SKEW: [(u32, u32); 3] =
    [(REDIS_KEYS / 25, 200_000), (REDIS_KEYS / 5, 100_000), (REDIS_KEYS, 128)];
/// Its file has four times as many rows as are read, and takes 390 MiB.
const SQLITE_HOT_ROWS: u32 = 100_000;
const LUCENE_HOT_MIB: u64 = 150;
const GUNICORN_PATHS: [&str; 5] = ["/get", "/html", "/gzip", "/bytes/2000", "/"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Subject {
    Postgres,
    Sqlite,
    Lucene,
    Gunicorn,
    Make,
    Redis,
    H2,
}

pub fn install() -> Result<()> {
    on_disk::prepare()?;
    // `redis-tools` has the server's program too, under another name, and starts no service.
    shell::install(&[
        "g++",
        "gunicorn",
        "make",
        "postgresql-15",
        "python3-httpbin",
        "redis-tools",
        "sqlite3",
    ])
}

/// A program, and a folder with its data.
pub struct Prepared {
    pub subject: Subject,
    dir: tempfile::TempDir,
}

fn quietly(mut command: Command) -> Result<()> {
    let output = command.output()?;
    holds!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr))
}

impl Prepared {
    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A command in its folder. `line` is split at spaces.
    fn command(&self, line: &str) -> Command {
        let mut command = shell::command(line);
        command.current_dir(self.dir.path()).env("LC_ALL", "C.UTF-8");
        command
    }

    /// PostgreSQL refuses to run as root.
    fn postgres(&self, line: &str) -> Command {
        let mut command = self.command(&format!("{POSTGRES}/{line}"));
        command
            .uid(NOBODY)
            .gid(NOBODY)
            .env("PGHOST", self.dir.path())
            .env("PGDATABASE", "postgres");
        command
    }

    fn redis_benchmark(&self, keys: u32, requests: u32, test: &str) -> Result<()> {
        let options = format!("-q -c 2 -P 32 -d 1000 -r {keys} -n {requests} -t {test}");
        quietly(self.command(&format!("redis-benchmark -s socket {options}")))
    }

    fn get(&self, path: &str) -> Result<()> {
        let (mut stream, mut answer) = (UnixStream::connect(self.path("socket"))?, Vec::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        stream.read_to_end(&mut answer)?;
        holds!(answer.get(9..12) == Some(b"200"), "{path}: {}", String::from_utf8_lossy(&answer))
    }

    pub fn new(subject: Subject) -> Result<Self> {
        let own = Self { subject, dir: scratch_dir()? };
        match subject {
            Subject::Postgres => {
                std::os::unix::fs::chown(own.dir.path(), Some(NOBODY), Some(NOBODY))?;
                quietly(own.postgres("initdb --no-sync -D data"))?;
                let cgroup = Cgroup::new()?;
                let _server = own.start(&cgroup)?;
                quietly(own.postgres("pgbench -i -q -s 20"))?;
                quietly(own.postgres("psql -c checkpoint"))?;
            }
            Subject::Sqlite => {
                let rows = format!(
                    "select value, randomblob(950) from generate_series(0, {})",
                    4 * SQLITE_HOT_ROWS
                );
                let fill =
                    format!("create table t(id integer primary key, v); insert into t {rows}");
                own.command("sqlite3 data").arg(fill).run()?;
            }
            Subject::Lucene => on_disk::make("lucene", &own.path("data"))?,
            Subject::Redis => {
                std::os::unix::fs::symlink("/usr/bin/redis-check-rdb", own.path("redis-server"))?
            }
            Subject::Make => {
                fs::copy(root().join("tests/jobs/headers.mk"), own.path("Makefile"))?;
            }
            Subject::Gunicorn | Subject::H2 => {}
        }
        Ok(own)
    }

    /// Starts it with none of its data cached, and waits until it can work.
    pub fn start(&self, cgroup: &Cgroup) -> Result<Running> {
        on_disk::uncache(&self.path("data"))?;
        if self.subject == Subject::Lucene {
            // Its own files are a tenth of what it maps, and in a container it would be charged for them.
            on_disk::uncache(&fs::canonicalize("/usr/bin/java")?.with_file_name("../lib"))?;
        }
        let start = |command| Running::start(cgroup.enclose(command)?);
        let listening = |process: Running, ask: &dyn Fn() -> Result<()>| {
            eventually(15.0, || if cgroup.oom_kills()? > 0 { Ok(Ok(())) } else { ask().map(Ok) })?
                .and_then(|()| holds!(cgroup.oom_kills()? == 0, "it was killed"))
                .with_context(|| process.stderr())
                .map(|()| process)
        };
        match self.subject {
            Subject::Postgres => {
                // The last server was killed. Its System V segment went with its namespace.
                for name in ["data/postmaster.pid", ".s.PGSQL.5432.lock"] {
                    let _ = fs::remove_file(self.path(name));
                }
                let settings = "-c listen_addresses= -c fsync=off -c autovacuum=off -c dynamic_shared_memory_type=mmap";
                let user = format!(
                    "unshare --ipc setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups"
                );
                let line = format!(
                    "{user} {POSTGRES}/postgres -D data {settings} -k {}",
                    self.dir.path().display()
                );
                listening(start(self.command(&line))?, &|| quietly(self.postgres("pg_isready")))
            }
            Subject::Sqlite => start(self.command("sqlite3 -readonly data")),
            Subject::Lucene => Running::ready(cgroup.enclose(on_disk::java(
                "lucene",
                &self.path("data"),
                &Heap::Fixed(64),
            ))?),
            Subject::Gunicorn => {
                let line = "/usr/bin/gunicorn --preload --workers 5 --bind unix:socket httpbin:app";
                let mut server = listening(start(self.command(line))?, &|| self.get("/get"))?;
                // A worker's first full collection, after about 1,500 requests, copies much that it shared.
                (0..50).try_for_each(|_| self.work(&mut server))?;
                Ok(server)
            }
            Subject::Make => {
                let mut shell = self.command("sh -c");
                shell.arg("while read -r _; do make -s -j2 || exit; echo work; done");
                start(shell)
            }
            Subject::Redis => {
                let mut server = Command::new(self.path("redis-server"));
                server
                    .args(["--port", "0", "--save", "", "--unixsocket", "socket"])
                    .current_dir(self.dir.path());
                let server = listening(start(server)?, &|| {
                    Ok(UnixStream::connect(self.path("socket")).map(drop)?)
                })?;
                // The keys that will be hot are stored first, and so lie together.
                self.redis_benchmark(REDIS_KEYS / 5, REDIS_KEYS, "set")?;
                self.redis_benchmark(REDIS_KEYS, 2 * REDIS_KEYS, "set")?;
                Ok(server)
            }
            Subject::H2 => Running::ready(
                cgroup.enclose("h2-serial".parse::<Runtime>()?.command(&Heap::Fixed(300)))?,
            ),
        }
    }

    /// Whether it has to warm up. The others do the same from their start each time.
    pub fn is_server(&self) -> bool {
        !matches!(self.subject, Subject::Make | Subject::H2)
    }

    /// A piece of work, which takes from a fraction of a second to a few.
    pub fn work(&self, process: &mut Running) -> Result<()> {
        match self.subject {
            Subject::Postgres => quietly(self.postgres("pgbench -n -S -M prepared -c 8 -T 2")),
            Subject::Sqlite => {
                let row = format!(
                    "select length(v) from t where id = abs(random() % {SQLITE_HOT_ROWS}) + 0 * value"
                );
                process.tell(&format!(
                    "select 'work', sum(({row})) from generate_series(1, 20000);"
                ))?;
                process.expect("work").map(drop)
            }
            Subject::Lucene => process.work(LUCENE_HOT_MIB, 20).map(drop),
            Subject::Gunicorn => std::thread::scope(|scope| {
                let client =
                    || GUNICORN_PATHS.repeat(20).into_iter().try_for_each(|path| self.get(path));
                let other = scope.spawn(client);
                client().and(other.join().unwrap_or_else(|_| anyhow::bail!("a client panicked")))
            }),
            Subject::Make => process.ask("work").map(drop),
            Subject::Redis => REDIS_SKEW
                .into_iter()
                .try_for_each(|(keys, count)| self.redis_benchmark(keys, count, "get")),
            Subject::H2 => process.work(0, 30).map(drop),
        }
    }
}

/// The PIDs in a cgroup.
pub fn pids_in(dir: &Path) -> Vec<i32> {
    let listed = fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
    listed.lines().filter_map(|line| line.parse().ok()).collect()
}
