//! The jobs: each program on the runtimes that it is tried with.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use regex_lite::Regex;

use super::inputs;
use super::programs::{Program, go::*, java::*, node::*, others::*};
use super::stage::{Recipe, Setting};
use super::surroundings::Surroundings;
use crate::{releases, workloads};

/// The release of Java that Debian 12 has, and the only one sure to have a compiler.
const SYSTEM_JAVA: u32 = 17;

#[derive(Clone, Copy)]
pub struct Job {
    pub program: Program,
    java: Option<u32>,
    /// As in `-XX:+Use<this>GC`; `None` leaves the choice to the JVM.
    collector: Option<&'static str>,
    node: Option<u32>,
    pub quick: bool,
    pub surroundings: Surroundings,
}

/// It is a benchmark too.
pub const BUILD_JOB: Job = Job {
    program: BUILD,
    java: Some(SYSTEM_JAVA),
    collector: None,
    node: Some(22),
    quick: false,
    surroundings: Surroundings::Bare,
};

pub fn all() -> Vec<Job> {
    let on_system = |program| Job { program, java: None, node: None, ..BUILD_JOB };
    let java = |program, major| Job { java: Some(major), ..on_system(program) };
    let with =
        |program, major, collector| Job { collector: Some(collector), ..java(program, major) };
    let node = |program, major| Job { node: Some(major), ..on_system(program) };
    let quick = |job| Job { quick: true, ..job };
    let jobs = [
        with(TOMCAT, 11, "G1"),
        with(LUCENE, 11, "Serial"),
        with(GROOVY, 11, "Parallel"),
        with(H2, 11, "Z"),
        with(LUCENE, 11, "Shenandoah"),
        with(H2, 11, "ConcMarkSweep"),
        java(RHINO, 11),
        with(DERBY, 11, "G1"),
        with(JETTY, 11, "Parallel"),
        java(SAXON, 11),
        java(MAVEN, 17),
        with(JAVAC, 17, "G1"),
        with(ANT, 17, "Serial"),
        with(TOMCAT, 17, "Parallel"),
        with(LUCENE, 17, "Z"),
        with(GROOVY, 17, "Shenandoah"),
        java(GRADLE, 17),
        java(CLOJURE, 17),
        java(ZOOKEEPER, 17),
        java(ACTIVEMQ, 17),
        java(JUNIT, 17),
        java(JYTHON, 17),
        java(SCALA, 17),
        java(DERBY, 17),
        quick(with(H2, 21, "G1")),
        with(LUCENE, 21, "Serial"),
        with(ANT, 21, "Parallel"),
        with(H2, 21, "Z"),
        with(LUCENE, 21, "Shenandoah"),
        with(JETTY, 21, "G1"),
        with(DERBY, 21, "Serial"),
        with(ZOOKEEPER, 21, "Parallel"),
        with(SAXON, 21, "Z"),
        with(CLOJURE, 21, "Shenandoah"),
        java(HSQLDB, 21),
        with(RHINO, 21, "Serial"),
        with(TOMCAT, 25, "G1"),
        with(H2, 25, "Serial"),
        with(LUCENE, 25, "Parallel"),
        with(TOMCAT, 25, "Z"),
        with(H2, 25, "Shenandoah"),
        with(SAXON, 25, "G1"),
        with(CLOJURE, 25, "Serial"),
        with(HSQLDB, 25, "Parallel"),
        with(RHINO, 25, "Z"),
        with(JETTY, 25, "Shenandoah"),
        java(ZOOKEEPER, 25),
        java(DERBY, 25),
        node(ESLINT, 18),
        node(JEST, 19),
        node(WEBPACK, 22),
        node(NPM, 21),
        node(TSC, 20),
        node(JEST, 23),
        node(NODE_TEST, 20),
        quick(node(TSC, 24)),
        quick(node(ESLINT, 25)),
        node(WEBPACK, 26),
        node(NPM, 22),
        node(NODE_TEST, 22),
        node(JEST, 24),
        node(NODE_TEST, 24),
        node(NPM, 24),
        node(TSC, 26),
        node(ESLINT, 26),
        node(NODE_TEST, 26),
        on_system(GOFMT),
        on_system(ETCD),
        quick(on_system(GOJQ)),
        on_system(NATS),
        on_system(CADDY),
        on_system(INFLUXDB),
        on_system(VICTORIA_METRICS),
        on_system(RESTIC),
        on_system(ESBUILD),
        on_system(GO_BUILD),
        on_system(RABBITMQ),
        on_system(MIX),
        on_system(REBAR),
        quick(on_system(GUILE)),
        on_system(ECL),
        quick(on_system(MONO)),
        on_system(CSC),
        on_system(SBCL),
        on_system(PYTHON),
        on_system(JSON_TOOL),
        on_system(GUNICORN),
        on_system(PYTEST),
        on_system(RDOC),
        on_system(PUMA),
        on_system(TRIM_ALL),
        on_system(REDIS),
        on_system(POSTGRES),
        on_system(NGINX),
        on_system(CMAKE),
        quick(on_system(MAKE)),
        on_system(GIT),
        quick(Job { node: Some(22), ..java(SCRIPT, 17) }),
        BUILD_JOB,
        Job { node: Some(26), ..java(SCRIPT, 25) },
    ];
    let surround = |(place, job)| Job { surroundings: Surroundings::of_job(place), ..job };
    jobs.into_iter().enumerate().map(surround).collect()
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
            surroundings: self.surroundings,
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
