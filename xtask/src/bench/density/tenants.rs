//! The six services. ZooKeeper, json-server and InfluxDB keep the same data at any load. Tomcat's sessions and some of
//! Redis's keys last for 10 s, and pandas holds a frame for as long as a request.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use prmm_tests::http::get;

use crate::bench::requests::Client;
use crate::bench::services::clients::Connection;
use crate::bench::services::{self, ITEMS, Service, item};
use crate::shell::{self, root};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenant {
    Zookeeper,
    Tomcat,
    JsonServer,
    Influxdb,
    Pandas,
    Redis,
}

pub const TENANTS: [Tenant; 6] = {
    use Tenant::{Influxdb, JsonServer, Pandas, Redis, Tomcat, Zookeeper};
    [Zookeeper, Tomcat, JsonServer, Influxdb, Pandas, Redis]
};

/// The rows of a usual request to pandas, and of one in 25.
const ROWS: (u32, u32) = (100_000, 2_000_000);

pub type Variable = (String, String);

pub fn install() -> Result<()> {
    services::install()?;
    shell::install(&["python3-flask", "python3-pandas"])
}

/// Half of all requests go to an eighth of the items.
fn popular(number: u32) -> u32 {
    let share = fastrand::Rng::with_seed(number.into()).f64();
    (share * share * share * f64::from(ITEMS)) as u32
}

impl Tenant {
    fn service(self) -> Option<Service> {
        match self {
            Self::Zookeeper => Some(Service::Zookeeper),
            Self::Tomcat => Some(Service::Tomcat),
            Self::JsonServer => Some(Service::JsonServer),
            Self::Influxdb => Some(Service::Influxdb),
            Self::Pandas => None,
            Self::Redis => Some(Service::Redis),
        }
    }

    /// Its requests a second at a peak, which take up to a third of a core.
    pub fn rate(self) -> u32 {
        match self {
            Self::Zookeeper => 500,
            Self::Tomcat => 200,
            Self::JsonServer => 50,
            Self::Influxdb | Self::Pandas => 5,
            Self::Redis => 1000,
        }
    }

    /// The one setting that is usual in a container.
    pub fn one_flag(self, limit_mib: u64) -> Option<Variable> {
        self.service()?.usual_setting(limit_mib)
    }

    /// The setting for a heap of this size, if it has one.
    pub fn fixed_heap(self, mib: u64) -> Option<Variable> {
        let (name, value) = match self {
            Self::Zookeeper | Self::Tomcat => ("JAVA_TOOL_OPTIONS", format!("-Xmx{mib}m")),
            Self::JsonServer => ("NODE_OPTIONS", format!("--max-old-space-size={mib}")),
            Self::Influxdb => ("GOMEMLIMIT", format!("{mib}MiB")),
            Self::Pandas | Self::Redis => return None,
        };
        Some((name.into(), value))
    }

    /// Writes what it needs into `dir`, where it is to run.
    pub fn command(self, dir: &Path, port: u16) -> Result<Command> {
        let sources = root().join("tests/services");
        let Some(service) = self.service() else {
            fs::copy(sources.join("orders.py"), dir.join("orders.py"))?;
            let line = format!("/usr/bin/gunicorn --threads 4 --bind 127.0.0.1:{port} orders:app");
            return Ok(shell::command(&line));
        };
        let command = service.command(dir, port)?;
        if self == Self::Tomcat {
            fs::copy(sources.join("context.xml"), dir.join("conf/context.xml"))?;
            fs::copy(sources.join("cart.jsp"), dir.join("webapps/ROOT/index.jsp"))?;
        }
        Ok(command)
    }

    pub fn answers(self, port: u16) -> Result<()> {
        self.service().map_or_else(|| self.client(port)?(1), |service| service.answers(port))
    }

    pub fn fill(self, port: u16, is_dead: impl Fn() -> bool) -> Result<()> {
        self.service().map_or(Ok(()), |service| service.fill(port, is_dead))
    }

    pub fn client(self, port: u16) -> Result<Client> {
        let Some(service) = self.service() else {
            let rows = |number| if number % 25 == 0 { ROWS.1 } else { ROWS.0 };
            return Ok(Box::new(move |number| get(port, &format!("/{}", rows(number))).map(drop)));
        };
        let mut usual = service.client(port)?;
        if self != Self::Redis {
            return Ok(Box::new(move |number| usual(popular(number))));
        }
        let (mut to, item) = (Connection::open(port)?, item(0));
        Ok(Box::new(move |number| match number % 2 {
            0 => usual(popular(number)),
            _ => to.ask(&format!("SET s{} {item} EX 10\r\n", fastrand::u64(..)), &["+OK"]),
        }))
    }
}
