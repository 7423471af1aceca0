//! Programs in Go.

use super::{BARE, Need, Program};

pub const GOFMT: Program = Program {
    name: "go-static",
    about: "the newest Go's gofmt and go, which are static, check their own sources",
    needs: &[Need::Workloads],
    line: "$JOBS/gofmt.sh",
    ..BARE
};
pub const GOJQ: Program = Program {
    name: "go-dynamic",
    about: "Debian's gojq groups records, and its promtool tests rules",
    needs: &[Need::Unpacked("gojq"), Need::Unpacked("prometheus")],
    line: "$JOBS/gojq.sh",
    ..BARE
};
pub const ETCD: Program = Program {
    name: "etcd",
    about: "etcd stores 500 versions of a key",
    needs: &[Need::Installed(&["apache2-utils", "curl"]), Need::Unpacked("etcd-server")],
    line: "$JOBS/etcd.sh",
    ..BARE
};
pub const NATS: Program = Program {
    name: "nats",
    about: "NATS passes 20,000 messages to a subscriber",
    needs: &[Need::Installed(&["netcat-openbsd"]), Need::Unpacked("nats-server")],
    line: "$JOBS/nats.sh",
    ..BARE
};
pub const CADDY: Program = Program {
    name: "caddy",
    about: "Caddy serves a file to 8 clients",
    needs: &[Need::Installed(&["apache2-utils"]), Need::Unpacked("caddy")],
    line: "$JOBS/caddy.sh",
    ..BARE
};
pub const INFLUXDB: Program = Program {
    name: "influxdb",
    about: "InfluxDB takes and sums 100,000 points",
    needs: &[Need::Installed(&["curl"]), Need::Unpacked("influxdb")],
    line: "$JOBS/influxdb.sh",
    ..BARE
};
pub const VICTORIA_METRICS: Program = Program {
    name: "victoria-metrics",
    about: "VictoriaMetrics, which sizes its caches by the limit, takes 20,000 series",
    needs: &[Need::Installed(&["curl", "libzstd1"]), Need::Unpacked("victoria-metrics")],
    line: "$JOBS/victoria-metrics.sh",
    ..BARE
};
pub const RESTIC: Program = Program {
    name: "restic",
    about: "restic backs up a folder, and reads a file back",
    needs: &[Need::Unpacked("restic"), Need::NodePrograms],
    line: "$JOBS/restic.sh",
    ..BARE
};
pub const ESBUILD: Program = Program {
    name: "esbuild",
    about: "esbuild minifies TypeScript's compiler",
    needs: &[Need::Unpacked("esbuild"), Need::NodePrograms],
    line: "$JOBS/esbuild.sh",
    ..BARE
};
pub const GO_BUILD: Program = Program {
    name: "go-build",
    about: "the newest Go builds some packages, with a compiler for each",
    needs: &[Need::Workloads],
    line: "$JOBS/go-build.sh",
    ..BARE
};
