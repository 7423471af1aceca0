//! The metrics, the alert rules and the dashboard, in a real Prometheus.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, scratch_dir, workload};
use serde_json::Value;

use crate::commands::oddly_named;

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/monitoring");

fn get(address: &str, path: &str) -> Result<(String, String)> {
    let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("no body")?;
    Ok((head.split(' ').nth(1).context("no status")?.into(), body.into()))
}

fn promtool(arguments: &str, input: &str) -> Result<()> {
    let mut tool = Command::new("promtool")
        .args(arguments.split(' '))
        .current_dir(MONITORING)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    tool.stdin.take().unwrap().write_all(input.as_bytes())?;
    let output = tool.wait_with_output()?;
    holds!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    )
}

/// Every `expr` in a dashboard.
fn queries(value: &Value) -> Vec<String> {
    let inner = value
        .as_array()
        .into_iter()
        .flatten()
        .chain(value.as_object().into_iter().flat_map(|object| object.values()));
    value["expr"].as_str().map(String::from).into_iter().chain(inner.flat_map(queries)).collect()
}

#[test]
fn prometheus_scrapes_the_metrics_and_answers_the_rules_and_the_dashboard() -> Result<()> {
    let _host = Host::share()?;
    let (dir, (odd, flags)) = (scratch_dir()?, oddly_named()?);
    let agent = Agent::start(&format!("{flags} --metrics 127.0.0.1:0"))?;
    let cgroup = Cgroup::limited(100 * MIB, false)?;
    let participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    let said = agent.process.expect_on_stderr(&["/metrics"])?;
    let address = said
        .split_once("http://")
        .and_then(|(_, rest)| rest.split_once('/'))
        .context("no address")?
        .0;
    eventually(IN_TIME, || agent.figure(participant.pid(), "wss_bytes"))?;
    let (status, metrics) = get(address, "/metrics")?;
    assert_eq!((status.as_str(), get(address, "/")?.0.as_str()), ("200", "404"));
    promtool("check metrics", &metrics)?;
    promtool("test rules rules-test.yml", "")?;

    let config = format!(
        "{{global: {{scrape_interval: 500ms}}, rule_files: [{MONITORING}/rules.yml], scrape_configs: [{{job_name: prmm, static_configs: [{{targets: ['{address}']}}]}}]}}"
    );
    std::fs::write(dir.path().join("config.yml"), config)?;
    let web = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
    let mut prometheus = Command::new("prometheus");
    prometheus.current_dir(dir.path()).args([
        "--config.file=config.yml",
        "--storage.tsdb.path=data",
        "--scrape.discovery-reload-interval=100ms",
        &format!("--web.listen-address={web}"),
    ]);
    let _prometheus = Running::start(prometheus)?;
    let query = |text: &str| {
        let encoded: String = text.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let answer: Value =
            serde_json::from_str(&get(&web, &format!("/api/v1/query?query={encoded}"))?.1)?;
        answer["data"]["result"].get(0).cloned().with_context(|| format!("{text} gave {answer}"))
    };
    let series = eventually(IN_TIME, || {
        query(&format!("prmm_process_resident_bytes{{pid=\"{}\"}}", odd[3].pid()))
    })?;
    assert!(
        series["metric"]["comm"] == "</script><b>"
            && series["value"][1].as_str().unwrap().parse::<u64>()? / MIB / 8 == 4,
        "{series}"
    );
    let panels = queries(&serde_json::from_str(&std::fs::read_to_string(format!(
        "{MONITORING}/dashboard.json"
    ))?)?);
    assert!(panels.len() > 8);
    panels.iter().try_for_each(|text| {
        eventually(IN_TIME, || {
            query(&text.replace("$instance", ".*").replace("$__rate_interval", "1m"))
        })
        .map(drop)
    })
}
