//! Programs for the other runtimes, and for none.

use super::{BARE, Need, Program};

pub const ECL: Program = Program {
    name: "ecl",
    about: "ECL loads CL-PPCRE from source, and splits a text",
    needs: &[Need::Installed(&["cl-ppcre", "ecl"])],
    line: "$JOBS/ecl.sh",
    ..BARE
};
pub const CSC: Program = Program {
    name: "dotnet",
    about: "Roslyn compiles 15,000 lines on .NET 8",
    needs: &[Need::Dotnet],
    line: "$JOBS/csc.sh",
    ..BARE
};
pub const JSON_TOOL: Program = Program {
    name: "python-large",
    about: "Python sorts a large JSON file, and compiles modules in forked workers",
    needs: &[Need::Installed(&["python3"])],
    line: "$JOBS/json.sh",
    ..BARE
};
pub const RDOC: Program = Program {
    name: "ruby",
    about: "RDoc documents a part of Ruby's library",
    needs: &[Need::Installed(&["ruby"])],
    line: "rdoc --quiet --op out /usr/lib/ruby/3.1.0/net",
    ..BARE
};
pub const TRIM_ALL: Program = Program {
    name: "trim-all",
    about: "g++ compiles a part of its library, under --trim all",
    needs: &[Need::Installed(&["g++"])],
    line: "env PRMM_TRIM=all g++ -std=c++20 -fsyntax-only -x c++ -include regex -include future /dev/null",
    ..BARE
};
pub const GUILE: Program = Program {
    name: "guile",
    about: "Guile compiles one of its modules",
    needs: &[Need::Installed(&["guile-3.0"])],
    line: "$JOBS/guile.sh",
    ..BARE
};
pub const MAKE: Program = Program {
    name: "make-sanitizers",
    about: "make builds an example of zlib's under two sanitizers, and runs it",
    needs: &[Need::Installed(&["gcc", "libc6-dev", "make"]), Need::Unpacked("zlib1g-dev")],
    line: "make --file $JOBS/sanitizers.mk",
    ..BARE
};
pub const MIX: Program = Program {
    name: "mix",
    about: "Elixir's Mix makes, compiles and tests a project",
    needs: &[Need::Installed(&["elixir"])],
    line: "$JOBS/mix.sh",
    masks: &[r"Finished in (.*)"],
    ..BARE
};
pub const MONO: Program = Program {
    name: "mono",
    about: "Mono's C# compiler compiles 15,000 lines",
    needs: &[Need::Installed(&["mono-mcs"])],
    line: "$JOBS/mcs.sh",
    ..BARE
};
pub const PYTHON: Program = Program {
    name: "python",
    about: "Python's 2to3 rewrites a module",
    needs: &[Need::Installed(&["python3", "python3-lib2to3"])],
    line: "python3 -m lib2to3 /usr/lib/python3.11/argparse.py",
    ..BARE
};
pub const RABBITMQ: Program = Program {
    name: "rabbitmq",
    about: "RabbitMQ starts, queues and delivers messages, and stops",
    needs: &[
        Need::Installed(&[
            "amqp-tools",
            "erlang-eldap",
            "erlang-inets",
            "erlang-os-mon",
            "erlang-syntax-tools",
            "erlang-tools",
            "erlang-xmerl",
        ]),
        Need::Unpacked("rabbitmq-server"),
    ],
    line: "$JOBS/rabbitmq.sh",
    masks: &[r"(?m)^[\d-]{10} [\d:.+-]+", r"\] <0\.(\d+)\.0>"],
    ..BARE
};
pub const SCRIPT: Program = Program {
    name: "script",
    about: "a shell script starts each runtime, and captures its streams and status",
    needs: &[Need::Installed(&["erlang-base", "guile-3.0", "libh2-java", "mono-mcs"])],
    line: "$JOBS/captures.sh",
    ..BARE
};
pub const REDIS: Program = Program {
    name: "redis",
    about: "Redis takes 100,000 keys, and saves them in a forked child",
    needs: &[Need::Installed(&["redis-tools"])],
    line: "$JOBS/redis.sh",
    ..BARE
};
pub const POSTGRES: Program = Program {
    name: "postgres",
    about: "PostgreSQL makes a cluster, and joins a table in parallel",
    needs: &[
        Need::Installed(&["libicu72", "libldap-2.5-0", "libxml2", "postgresql-client-15"]),
        Need::Unpacked("postgresql-15"),
    ],
    line: "$JOBS/postgres.sh",
    ..BARE
};
pub const NGINX: Program = Program {
    name: "nginx",
    about: "nginx's workers serve a file to 8 clients",
    needs: &[Need::Installed(&["apache2-utils", "libpcre2-8-0"]), Need::Unpacked("nginx")],
    line: "$JOBS/nginx.sh",
    ..BARE
};
pub const GUNICORN: Program = Program {
    name: "gunicorn",
    about: "Gunicorn's workers serve a page to 8 clients",
    needs: &[Need::Installed(&["apache2-utils", "python3-gunicorn"])],
    line: "$JOBS/gunicorn.sh",
    ..BARE
};
pub const PUMA: Program = Program {
    name: "puma",
    about: "Puma's workers serve a page to 8 clients",
    needs: &[Need::Installed(&["apache2-utils", "puma", "ruby-rack"])],
    line: "$JOBS/puma.sh",
    ..BARE
};
pub const PYTEST: Program = Program {
    name: "pytest",
    about: "pytest runs tests in two workers",
    needs: &[Need::Installed(&["python3-pytest-xdist"])],
    line: "$JOBS/pytest.sh",
    ..BARE
};
pub const CMAKE: Program = Program {
    name: "cmake",
    about: "CMake and Ninja build and test an example of zlib's",
    needs: &[
        Need::Installed(&["cmake", "gcc", "libc6-dev", "ninja-build"]),
        Need::Unpacked("zlib1g-dev"),
    ],
    line: "$JOBS/cmake.sh",
    ..BARE
};
pub const GIT: Program = Program {
    name: "git",
    about: "Git commits and packs Python's library",
    needs: &[Need::Installed(&["git", "python3"])],
    line: "$JOBS/git.sh",
    ..BARE
};
pub const REBAR: Program = Program {
    name: "rebar",
    about: "rebar3 makes, compiles and tests a project",
    needs: &[Need::Installed(&["erlang-eunit", "rebar3"])],
    line: "$JOBS/rebar.sh",
    masks: &[r"Finished in (.*)"],
    ..BARE
};
pub const SBCL: Program = Program {
    name: "sbcl",
    about: "SBCL, whose collector prmm does not know, compiles CL-PPCRE",
    needs: &[Need::Installed(&["cl-ppcre", "sbcl"])],
    line: "$JOBS/sbcl.sh",
    ..BARE
};
