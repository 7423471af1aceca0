//! The jobs: other people's programs, and the runtimes that each is run on.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use regex_lite::Regex;

use super::inputs::{self, Need};
use super::stage::{Recipe, Setting};
use crate::{releases, workloads};

/// The release of Java that Debian 12 has, and the only one sure to have a compiler.
const SYSTEM_JAVA: u32 = 17;

#[derive(Clone, Copy)]
pub struct Program {
    name: &'static str,
    pub about: &'static str,
    pub needs: &'static [Need],
    /// Shell that fills the job's folder, outside its cgroup.
    setup: &'static str,
    /// Split at spaces; then the variables of [`Job::recipe`] are put in.
    line: &'static str,
    /// For what differs between two plain runs.
    masks: &'static [&'static str],
}

const BARE: Program = Program { name: "", about: "", needs: &[], setup: "", line: "", masks: &[] };

const ANT: Program = Program {
    name: "ant",
    about: "Ant packs and rewrites sources, and captures the output of two JVMs",
    needs: &[Need::Installed(&["ant", "libh2-java"]), Need::JdkSources],
    setup: r#"cp "$JOBS/ant/build.xml" ."#,
    line: "ant",
    masks: &[r"\(1 row, (\d+) ms\)", r"Total time: (.*)"],
};
const BUILD: Program = Program {
    name: "build",
    about: "Ant compiles and tests in forked JVMs, while TypeScript compiles",
    needs: &[Need::Installed(&["ant", "libh2-java"]), Need::JdkSources, Need::NodePrograms],
    line: "$JOBS/build/build.sh",
    masks: &[r"Total time: (.*)"],
    ..BARE
};
const GROOVY: Program = Program {
    name: "groovy",
    about: "Groovy compiles and runs a script",
    needs: &[Need::Installed(&["groovy"])],
    line: "groovy -e println((1..100000).collect{[id:it]}.groupBy{it.id%97}.size())",
    ..BARE
};
const H2: Program = Program {
    name: "h2",
    about: "H2 fills, indexes and joins a table in memory",
    needs: &[Need::Installed(&["libh2-java"])],
    line: "java $JAVA_OPTS -cp /usr/share/java/h2.jar org.h2.tools.RunScript -url jdbc:h2:mem: \
        -script $JOBS/orders.sql -showResults",
    ..BARE
};
const JAVAC: Program = Program {
    name: "javac",
    about: "javac compiles a package of the JDK",
    needs: &[Need::JdkSources],
    line: "$JOBS/javac.sh",
    ..BARE
};
const LUCENE: Program = Program {
    name: "lucene",
    about: "Lucene indexes and searches sources",
    needs: &[Need::Installed(&["liblucene8-java"]), Need::JdkSources],
    line: "$JOBS/lucene.sh",
    masks: &[r"(\d+) total milliseconds"],
    ..BARE
};
const MAVEN: Program = Program {
    name: "maven",
    about: "Maven compiles a project and makes its jar",
    needs: &[Need::Installed(&[
        "junit5",
        "libmaven-compiler-plugin-java",
        "libmaven-jar-plugin-java",
        "libmaven-resources-plugin-java",
        "maven",
    ])],
    setup: r#"cp "$JOBS/maven/pom.xml" ."#,
    line: "mvn --offline --batch-mode -Dmaven.repo.local=/usr/share/maven-repo compile jar:jar",
    masks: &[r"Total time: (.*)", r"Finished at: (.*)"],
};
const TOMCAT: Program = Program {
    name: "tomcat",
    about: "Tomcat compiles a page and serves it to 8 clients",
    needs: &[
        Need::Installed(&["apache2-utils", "tomcat10-common"]),
        Need::Unpacked("tomcat10"),
        Need::Unpacked("tomcat10-examples"),
    ],
    line: "$JOBS/tomcat.sh",
    ..BARE
};

const ESLINT: Program = Program {
    name: "eslint",
    about: "ESLint checks a part of RxJS",
    needs: &[Need::NodePrograms],
    setup: r#"ln -s "$MODULES" . && cp -r "$JOBS/node/eslint.config.cjs" "$MODULES/rxjs/dist/cjs/internal/observable" ."#,
    line: "eslint observable",
    ..BARE
};
const JEST: Program = Program {
    name: "jest",
    about: "Jest transforms and runs tests of RxJS",
    needs: &[Need::NodePrograms],
    setup: r#"ln -s "$MODULES" . && cp "$JOBS/node/streams.test.cjs" ."#,
    line: "jest --config {} --cacheDirectory cache --testRegex test.cjs",
    masks: &[
        r"(?m)keeps its order(| \(\d+ m?s\))$",
        r"(?m)test\.cjs(| \([\d.]+ s\))$",
        r"Time: +(.*)",
    ],
};
const NPM: Program = Program {
    name: "npm",
    about: "npm installs RxJS from archives, and runs a script",
    needs: &[Need::NodePrograms],
    setup: r#"for name in rxjs tslib; do tar --create --file $name.tar --directory "$MODULES" $name; done"#,
    line: "$JOBS/npm.sh",
    masks: &[r"packages in (\w+)"],
};
const TSC: Program = Program {
    name: "tsc",
    about: "TypeScript checks RxJS",
    needs: &[Need::NodePrograms],
    line: "node $MODULES/typescript/bin/tsc --noEmit --strict --skipLibCheck --target es2018 \
        --moduleResolution node $MODULES/rxjs/src/index.ts",
    ..BARE
};
const WEBPACK: Program = Program {
    name: "webpack",
    about: "webpack bundles and minifies a part of RxJS",
    needs: &[Need::NodePrograms],
    line: "$JOBS/webpack.sh",
    ..BARE
};

const ECL: Program = Program {
    name: "ecl",
    about: "ECL loads CL-PPCRE from source, and splits a text",
    needs: &[Need::Installed(&["cl-ppcre", "ecl"])],
    line: "$JOBS/ecl.sh",
    ..BARE
};
const CSC: Program = Program {
    name: "dotnet",
    about: "Roslyn compiles 15,000 lines on .NET 8",
    needs: &[Need::Dotnet],
    line: "$JOBS/csc.sh",
    ..BARE
};
const GOFMT: Program = Program {
    name: "go-static",
    about: "the newest Go's gofmt and go, which are static, check their own sources",
    needs: &[Need::Workloads],
    line: "$JOBS/gofmt.sh",
    ..BARE
};
const GOJQ: Program = Program {
    name: "go-dynamic",
    about: "Debian's gojq groups records, and its promtool tests rules",
    needs: &[Need::Unpacked("gojq"), Need::Unpacked("prometheus")],
    line: "$JOBS/gojq.sh",
    ..BARE
};
const JSON_TOOL: Program = Program {
    name: "python-large",
    about: "Python sorts a large JSON file, and compiles modules in forked workers",
    needs: &[Need::Installed(&["python3"])],
    line: "$JOBS/json.sh",
    ..BARE
};
const RDOC: Program = Program {
    name: "ruby",
    about: "RDoc documents a part of Ruby's library",
    needs: &[Need::Installed(&["ruby"])],
    line: "rdoc --quiet --op out /usr/lib/ruby/3.1.0/net",
    ..BARE
};
const TRIM_ALL: Program = Program {
    name: "trim-all",
    about: "g++ compiles a part of its library, under --trim all",
    needs: &[Need::Installed(&["g++"])],
    line: "env PRMM_TRIM=all g++ -std=c++20 -fsyntax-only -x c++ -include regex -include future /dev/null",
    ..BARE
};
const GUILE: Program = Program {
    name: "guile",
    about: "Guile compiles one of its modules",
    needs: &[Need::Installed(&["guile-3.0"])],
    line: "$JOBS/guile.sh",
    ..BARE
};
const MAKE: Program = Program {
    name: "make-sanitizers",
    about: "make builds an example of zlib's under two sanitizers, and runs it",
    needs: &[Need::Installed(&["gcc", "libc6-dev", "make"]), Need::Unpacked("zlib1g-dev")],
    line: "make --file $JOBS/sanitizers.mk",
    ..BARE
};
const MIX: Program = Program {
    name: "mix",
    about: "Elixir's Mix makes, compiles and tests a project",
    needs: &[Need::Installed(&["elixir"])],
    line: "$JOBS/mix.sh",
    masks: &[r"Finished in (.*)"],
    ..BARE
};
const MONO: Program = Program {
    name: "mono",
    about: "Mono's C# compiler compiles 15,000 lines",
    needs: &[Need::Installed(&["mono-mcs"])],
    line: "$JOBS/mcs.sh",
    ..BARE
};
const PYTHON: Program = Program {
    name: "python",
    about: "Python's 2to3 rewrites a module",
    needs: &[Need::Installed(&["python3", "python3-lib2to3"])],
    line: "python3 -m lib2to3 /usr/lib/python3.11/argparse.py",
    ..BARE
};
const RABBITMQ: Program = Program {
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
const SCRIPT: Program = Program {
    name: "script",
    about: "a shell script starts each runtime, and captures its streams and status",
    needs: &[Need::Installed(&["erlang-base", "guile-3.0", "libh2-java", "mono-mcs"])],
    line: "$JOBS/captures.sh",
    ..BARE
};

#[derive(Clone, Copy)]
pub struct Job {
    pub program: Program,
    java: Option<u32>,
    /// As in `-XX:+Use<this>GC`; `None` leaves the choice to the JVM.
    collector: Option<&'static str>,
    node: Option<u32>,
    pub quick: bool,
}

/// It is a benchmark too.
pub const BUILD_JOB: Job =
    Job { program: BUILD, java: Some(SYSTEM_JAVA), collector: None, node: Some(22), quick: false };

pub fn all() -> Vec<Job> {
    let on_system =
        |program| Job { program, java: None, collector: None, node: None, quick: false };
    let java = |program, major| Job { java: Some(major), ..on_system(program) };
    let with =
        |program, major, collector| Job { collector: Some(collector), ..java(program, major) };
    let node = |program, major| Job { node: Some(major), ..on_system(program) };
    let quick = |job| Job { quick: true, ..job };
    vec![
        with(TOMCAT, 11, "G1"),
        with(LUCENE, 11, "Serial"),
        with(GROOVY, 11, "Parallel"),
        with(H2, 11, "Z"),
        with(LUCENE, 11, "Shenandoah"),
        with(H2, 11, "ConcMarkSweep"),
        java(MAVEN, 17),
        with(JAVAC, 17, "G1"),
        with(ANT, 17, "Serial"),
        with(TOMCAT, 17, "Parallel"),
        with(LUCENE, 17, "Z"),
        with(GROOVY, 17, "Shenandoah"),
        quick(with(H2, 21, "G1")),
        with(LUCENE, 21, "Serial"),
        with(ANT, 21, "Parallel"),
        with(H2, 21, "Z"),
        with(LUCENE, 21, "Shenandoah"),
        with(TOMCAT, 25, "G1"),
        with(H2, 25, "Serial"),
        with(LUCENE, 25, "Parallel"),
        with(TOMCAT, 25, "Z"),
        with(H2, 25, "Shenandoah"),
        node(ESLINT, 18),
        node(JEST, 19),
        node(TSC, 20),
        node(NPM, 21),
        node(WEBPACK, 22),
        node(JEST, 23),
        quick(node(TSC, 24)),
        quick(node(ESLINT, 25)),
        node(WEBPACK, 26),
        on_system(RABBITMQ),
        on_system(MIX),
        quick(on_system(GUILE)),
        on_system(ECL),
        quick(on_system(MONO)),
        on_system(PYTHON),
        on_system(JSON_TOOL),
        on_system(RDOC),
        on_system(TRIM_ALL),
        on_system(CSC),
        on_system(GOFMT),
        quick(on_system(GOJQ)),
        BUILD_JOB,
        quick(on_system(MAKE)),
        quick(Job { node: Some(22), ..java(SCRIPT, 17) }),
    ]
}

impl Job {
    /// Such as `h2-java21-g1`.
    pub fn name(&self) -> String {
        let parts = [
            Some(self.program.name.into()),
            self.java.map(|major| format!("java{major}")),
            self.collector.map(str::to_lowercase),
            self.node.map(|major| format!("node{major}")),
        ];
        parts.into_iter().flatten().collect::<Vec<String>>().join("-")
    }

    /// The homes of its Java and its Node, which this installs if they are missing.
    pub fn runtimes(&self) -> Result<[Option<PathBuf>; 2]> {
        let java = |major| {
            if major != SYSTEM_JAVA {
                return releases::java(major);
            }
            workloads::install_unless("/usr/bin/javac -version", &["default-jdk-headless"])?;
            let javac = fs::canonicalize("/usr/bin/javac")?;
            Ok(javac.ancestors().nth(2).context("javac is in no JDK")?.into())
        };
        Ok([self.java.map(java).transpose()?, self.node.map(releases::node).transpose()?])
    }

    pub fn recipe(&self) -> Result<Recipe> {
        let Program { line, setup, masks, .. } = self.program;
        let [java, node] = self.runtimes()?;
        let homes = java.iter().chain(&node).map(|home| home.join("bin"));
        // The pinned npm goes before the one that a release of Node may bring.
        let modules = [inputs::node_modules().join(".bin")].into_iter();
        let path = modules.chain(homes).chain(["/usr/bin".into(), "/bin".into()]);
        let options = match (self.collector, self.java) {
            (Some("Z"), Some(11)) => "-XX:+UnlockExperimentalVMOptions -XX:+UseZGC".into(),
            (Some(collector), _) => format!("-XX:+Use{collector}GC"),
            (None, _) => String::new(),
        };
        let mut variables: Vec<(&str, OsString)> = vec![
            ("PATH", std::env::join_paths(path)?),
            ("LANG", "C.UTF-8".into()),
            ("JOBS", inputs::sources().into()),
            ("WORKLOADS", workloads::dir().into()),
            ("DEBIAN", inputs::unpacked().into()),
            ("MODULES", inputs::node_modules().into()),
        ];
        if let Some(home) = java {
            variables.push(("JAVA_HOME", home.into()));
            variables.extend(
                ["JAVA_OPTS", "ANT_OPTS", "MAVEN_OPTS"].map(|name| (name, (&options).into())),
            );
        }
        let expand = |word: &str| {
            let put = |word: String, (name, value): &(&str, OsString)| {
                word.replace(&format!("${name}"), &value.to_string_lossy())
            };
            variables.iter().fold(word.into(), put).into()
        };
        Ok(Recipe {
            name: self.name(),
            words: line.replace("$JAVA_OPTS", &options).split_whitespace().map(expand).collect(),
            setting: Setting::Fresh { variables, setup },
            masks: masks.iter().map(|mask| Regex::new(mask)).collect::<Result<_, _>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_jobs_cover_each_collector_of_each_java_and_each_node() {
        let names: Vec<String> = all().iter().map(Job::name).collect();
        let collectors = ["g1", "serial", "parallel", "z", "shenandoah"];
        let javas =
            [11, 17, 21, 25].map(|major| collectors.map(|name| format!("-java{major}-{name}")));
        for end in javas.into_iter().flatten().chain((18..=26).map(|major| format!("-node{major}")))
        {
            assert!(names.iter().any(|name| name.ends_with(&end)), "{end}");
        }
    }
}
