//! What each runtime needs added to its environment or command line. Nothing here reads the system.
//!
//! Additions go before the user's own options, so that theirs win.
#![allow(missing_docs)]

use std::path::Path;

use base64::Engine;
use prmm_client::units::MIB;
use prmm_common::protocol::Request;

use crate::{LIBRARY, SCRIPTS};

const NODE_PRELOAD: &str = SCRIPTS[0].0;
const ERLANG_SCRIPT: &str = SCRIPTS[1].0;

/// Above this the JVM gives up compressed pointers.
const COMPRESSED_POINTERS_BYTES: u64 = 31 << 30;
/// A runtime's fixed maximum is this many times the present limit, so that the limit can be raised.
const ROOM_TO_RISE: u64 = 4;
/// Options with which a user bounds the JVM's heap.
const JAVA_LIMITS: [&str; 4] = ["-Xmx", "-XX:MaxHeapSize", "-XX:MaxRAM", "-XX:MinRAM"];
/// Options that may hide such a bound, or that an `-Xmx` of ours might contradict.
const JAVA_UNKNOWNS: [&str; 8] = [
    "@",
    "-XX:Flags=",
    "-XX:VMOptionsFile=",
    "-Xms",
    "-Xmn",
    "-XX:Initial",
    "-XX:MinHeapSize",
    "-XX:NewSize",
];

/// What a launch is planned from.
pub struct Launch<'a> {
    pub adapters: &'a Path,
    pub variable: &'a dyn Fn(&str) -> Option<String>,
    /// The arguments, if the program is `java` itself.
    pub java_arguments: Option<&'a [String]>,
    /// The agent's socket, if there is one.
    pub socket: Option<&'a Path>,
    pub machine_bytes: u64,
    /// The tightest limit.
    pub limit_bytes: u64,
    pub available_bytes: u64,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Additions {
    /// Each variable's whole new value, and the part that is new.
    pub variables: Vec<(&'static str, String, String)>,
    /// To go before the program's own arguments.
    pub arguments: Vec<String>,
}

impl Launch<'_> {
    fn file(&self, name: &str) -> String {
        self.adapters.join(name).display().to_string()
    }

    pub fn additions(&self) -> Additions {
        let mut additions = Additions::default();
        let mut prepend = |name, separator: &str, new: String| {
            let old = (self.variable)(name).filter(|old| !old.is_empty() && !separator.is_empty());
            additions.variables.push((
                name,
                old.map_or(new.clone(), |old| format!("{new}{separator}{old}")),
                new,
            ));
        };
        // Under another `prmm run`, everything is there already.
        if (self.variable)("NODE_OPTIONS")
            .is_some_and(|options| options.contains(&self.file(NODE_PRELOAD)))
        {
            return additions;
        }
        prepend("PRMM_ADAPTERS", "", self.file(LIBRARY));
        prepend("LD_PRELOAD", ":", self.file(LIBRARY));
        prepend("MONO_ENV_OPTIONS", " ", "--profile=prmm".into());
        // The JVM announces this variable on standard error, so `java` itself gets arguments instead.
        if self.java_arguments.is_none() {
            prepend("JAVA_TOOL_OPTIONS", " ", self.java_options().join(" "));
        }
        prepend("NODE_OPTIONS", " ", self.node_options());
        prepend("ERL_AFLAGS", " ", format!("-run file script {}", self.file(ERLANG_SCRIPT)));
        if !(self.variable)("MONO_GC_PARAMS")
            .is_some_and(|own| own.contains("heap-limit") || own.contains("max-heap-size"))
        {
            prepend(
                "MONO_GC_PARAMS",
                ",",
                format!("soft-heap-limit={}m", (self.available_bytes / 2 / MIB).max(16)),
            );
        }
        // In systemd's protocol, /dev/null means that the user has turned it off.
        if let Some(socket) = self
            .socket
            .filter(|_| (self.variable)("MEMORY_PRESSURE_WATCH").as_deref() != Some("/dev/null"))
        {
            prepend("MEMORY_PRESSURE_WATCH", "", socket.display().to_string());
            prepend(
                "MEMORY_PRESSURE_WRITE",
                "",
                base64::prelude::BASE64_STANDARD.encode(Request::Pressure.to_string()),
            );
        }
        additions.arguments = self.java_arguments.map(|_| self.java_options()).unwrap_or_default();
        additions
    }

    fn most_heap_bytes(&self) -> u64 {
        (self.limit_bytes.saturating_mul(ROOM_TO_RISE)).min(self.machine_bytes)
    }

    /// By default a JVM takes a quarter of the limit and no more.
    fn java_options(&self) -> Vec<String> {
        let variables = ["JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS"]
            .map(|name| (self.variable)(name).unwrap_or_default());
        let arguments = self.java_arguments.into_iter().flatten().map(String::as_str);
        let own: Vec<&str> = variables
            .iter()
            .flat_map(|options| options.split_whitespace())
            .chain(arguments)
            .collect();
        let has = |starts: &[&str]| {
            own.iter().any(|option| {
                starts.iter().any(|start| option.trim_start_matches(['"', '\'']).starts_with(start))
            })
        };
        let mut options = vec![format!("-agentpath:{}", self.file(LIBRARY))];
        if has(&JAVA_LIMITS) {
            return options;
        }
        if self.java_arguments.is_none() || has(&JAVA_UNKNOWNS) {
            // Any size of the user's outranks a percentage, where an `-Xmx` could outrank theirs.
            let percent =
                (100 * COMPRESSED_POINTERS_BYTES / self.limit_bytes.max(1)).clamp(25, 100);
            options.extend(
                ["Max", "Min"].map(|which| format!("-XX:{which}RAMPercentage={percent}.0")),
            );
        } else {
            options.push(format!(
                "-Xmx{}m",
                self.most_heap_bytes().min(COMPRESSED_POINTERS_BYTES).max(self.limit_bytes / 4)
                    / MIB
            ));
            // The default is a 64th of the limit, from which a small heap grows by many collections.
            let initial_bytes = (self.available_bytes / 4).min(96 * MIB);
            if initial_bytes > self.limit_bytes / 64 {
                options.push(format!("-XX:InitialHeapSize={}m", (initial_bytes / MIB).max(8)));
            }
        }
        options
    }

    /// V8's two maxima can be set only at launch, and by default are small shares of the limit.
    fn node_options(&self) -> String {
        let semi_space_mib = 1 << (self.available_bytes / 24 / MIB).clamp(2, 16).ilog2();
        format!(
            "--require={} --max-old-space-size={} --max-semi-space-size={semi_space_mib}",
            self.file(NODE_PRELOAD),
            self.most_heap_bytes() / MIB
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(java: Option<&str>, variables: &[(&str, &str)]) -> Additions {
        let arguments: Option<Vec<String>> =
            java.map(|line| line.split(' ').map(String::from).collect());
        let launch = Launch {
            adapters: Path::new("/a"),
            variable: &|name| {
                variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string())
            },
            java_arguments: arguments.as_deref(),
            socket: Some(Path::new("/run/prmm/agent.sock")),
            machine_bytes: 16 << 30,
            limit_bytes: 512 * MIB,
            available_bytes: 500 * MIB,
        };
        launch.additions()
    }

    fn value(additions: &Additions, name: &str) -> Option<String> {
        additions.variables.iter().find(|(key, ..)| *key == name).map(|(_, value, _)| value.clone())
    }

    #[test]
    fn a_jvm_gets_room_unless_the_user_has_bounded_it() {
        let added = |line| plan(Some(line), &[]).arguments[1..].join(" ");
        assert_eq!(added("-jar a.jar"), "-Xmx2048m -XX:InitialHeapSize=96m");
        assert_eq!([added("-Xmx1g Main"), added("-XX:MaxRAMPercentage=75 Main")], ["", ""]);
        for unseen in ["@options Main", "-Xms3g Main"] {
            assert_eq!(added(unseen), "-XX:MaxRAMPercentage=100.0 -XX:MinRAMPercentage=100.0");
        }
        assert_eq!(plan(Some("Main"), &[("JAVA_TOOL_OPTIONS", "-Xmx1g")]).arguments.len(), 1);
    }

    #[test]
    fn the_users_options_are_kept_and_come_last() {
        let own = [
            ("NODE_OPTIONS", "--max-old-space-size=99"),
            ("LD_PRELOAD", "/x.so"),
            ("MONO_GC_PARAMS", "max-heap-size=1g"),
            ("MEMORY_PRESSURE_WATCH", "/dev/null"),
        ];
        let additions = plan(None, &own);
        assert_eq!(value(&additions, "LD_PRELOAD").unwrap(), "/a/libprmm_adapters.so:/x.so");
        assert_eq!(
            value(&additions, "NODE_OPTIONS").unwrap(),
            "--require=/a/index.cjs --max-old-space-size=2048 --max-semi-space-size=16 --max-old-space-size=99"
        );
        assert_eq!(
            [value(&additions, "MONO_GC_PARAMS"), value(&additions, "MEMORY_PRESSURE_WATCH")],
            [None, None]
        );
    }

    #[test]
    fn a_run_inside_a_run_adds_nothing_twice() {
        let outer = plan(None, &[]);
        let inherited: Vec<_> =
            outer.variables.iter().map(|(name, value, _)| (*name, value.as_str())).collect();
        assert_eq!(plan(None, &inherited), Additions::default());
    }
}
