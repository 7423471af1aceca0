//! Debian's Go servers, each holding the same series, and what is asked of it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use prmm_tests::{IN_TIME, eventually, http};

use crate::shell;

const SHARDS: u32 = 50;
const SERIES_A_SHARD: u32 = 2000;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Server {
    Prometheus,
    Pushgateway,
    Influxdb,
}

fn samples(shard: u32) -> String {
    let line = |n| format!("load{{shard=\"{shard}\",host=\"h{n}\",zone=\"z{}\"}} {n}\n", n % 7);
    (0..SERIES_A_SHARD).map(line).collect()
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Serves every series to whoever asks, for as long as this process runs. Gives its port.
pub fn export() -> Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (port, body) =
        (listener.local_addr()?.port(), (0..SHARDS).map(samples).collect::<String>());
    let answer = format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 4096]).and_then(|_| stream.write_all(answer.as_bytes()));
        }
    });
    Ok(port)
}

impl Server {
    /// Installing any of them would start it.
    pub fn program(self) -> Result<String> {
        let (package, name) = match self {
            Self::Prometheus => ("prometheus", "prometheus"),
            Self::Pushgateway => ("prometheus-pushgateway", "prometheus-pushgateway"),
            Self::Influxdb => ("influxdb", "influxd"),
        };
        Ok(shell::unpack(package)?.join("usr/bin").join(name).display().to_string())
    }

    /// Its arguments, to run in `dir`, where this writes its configuration.
    pub fn configure(self, dir: &Path, port: u16, exporter: u16) -> Result<String> {
        let listen = format!("--web.listen-address=127.0.0.1:{port}");
        let (arguments, text) = match self {
            Self::Prometheus => (
                format!("{listen} --config.file=config --storage.tsdb.path=data"),
                format!(
                    "{{global: {{scrape_interval: 2s}}, scrape_configs: [{{job_name: load, \
                     static_configs: [{{targets: ['127.0.0.1:{exporter}']}}]}}]}}"
                ),
            ),
            Self::Pushgateway => (
                format!("{listen} --persistence.file= --push.disable-consistency-check"),
                String::new(),
            ),
            Self::Influxdb => (
                "-config config".into(),
                format!(
                    "reporting-enabled = false\nbind-address = '127.0.0.1:{}'\n[meta]\ndir = 'meta'\n\
                     [data]\ndir = 'data'\nwal-dir = 'wal'\nquery-log-enabled = false\n[monitor]\n\
                     store-enabled = false\n[http]\nbind-address = '127.0.0.1:{port}'\nlog-enabled = false\n",
                    free_port()?
                ),
            ),
        };
        std::fs::write(dir.join("config"), text)?;
        Ok(arguments)
    }

    /// Returns once it holds every series, or `is_dead`.
    pub fn fill(self, port: u16, is_dead: impl Fn() -> bool) -> Result<()> {
        let until = |attempt: &dyn Fn() -> Result<()>| {
            eventually(IN_TIME, || if is_dead() { Ok(()) } else { attempt() })
        };
        match self {
            Self::Prometheus => until(&|| self.ask(port)),
            Self::Pushgateway => (0..SHARDS).try_for_each(|shard| {
                let path = format!("/metrics/job/j{shard}");
                until(&|| http::post(port, &path, &samples(shard)).map(drop))
            }),
            Self::Influxdb => {
                until(&|| http::post(port, "/query?q=CREATE+DATABASE+d", "").map(drop))?;
                (0..SHARDS).try_for_each(|shard| {
                    let lines =
                        samples(shard).replace('"', "").replace('{', ",").replace("} ", " value=");
                    until(&|| http::post(port, "/write?db=d", &lines).map(drop))
                })
            }
        }
    }

    /// One request, which must be answered from the series.
    pub fn ask(self, port: u16) -> Result<()> {
        let path = match self {
            Self::Prometheus => "/api/v1/query?query=sum+by(zone)(load{shard=~%221.%22})",
            Self::Pushgateway => "/metrics",
            Self::Influxdb => {
                "/query?db=d&q=SELECT+sum(value)+FROM+load+WHERE+%22shard%22='7'+GROUP+BY+zone"
            }
        };
        let answer = http::get(port, path)?;
        ensure!(answer.contains("z6"), "it answered {answer:.200}");
        Ok(())
    }
}
