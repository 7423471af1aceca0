//! The services: how each is started, what it is filled with, and what is asked of it.

pub mod clients;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;
use clients::Connection;
use prmm_tests::http::{get, post};

use crate::bench::requests::Client;
use crate::bench::stock_go::servers::{Server, free_port};
use crate::shell::{self, root, unpack};
use crate::workloads;

/// ZooKeeper's nodes, the caches' keys and the messages that wait in ActiveMQ, and the bytes in each.
pub const ITEMS: u32 = 16_000;
const ITEM_BYTES: usize = 8000;
const RECORDS: u32 = 100_000;
const ETCD_KEYS: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Service {
    Zookeeper,
    Activemq,
    Tomcat,
    Jetty,
    Influxdb,
    Etcd,
    JsonServer,
    HttpServer,
    Redis,
    Memcached,
    Nginx,
    Gunicorn,
}

fn node_modules() -> Result<PathBuf> {
    workloads::npm("services", &root().join("tests/services"))
}

pub fn install() -> Result<()> {
    workloads::install_unless("java -version", &["default-jdk-headless"])?;
    let java = ["libactivemq-java", "libjetty9-java", "libzookeeper-java", "tomcat10-common"];
    let others = ["gunicorn", "libevent-2.1-7", "libpcre2-8-0", "python3-httpbin", "redis-tools"];
    shell::install(&[&java[..], &others].concat())?;
    let servers =
        ["etcd-server", "influxdb", "memcached", "nginx", "tomcat10", "tomcat10-examples"];
    servers.into_iter().try_for_each(|package| unpack(package).map(drop))?;
    node_modules().map(drop)
}

fn java(collector: &str, jars: &str, rest: &str) -> String {
    let jars: String = jars.split(' ').map(|jar| format!(":/usr/share/java/{jar}.jar")).collect();
    format!("java -XX:+Use{collector}GC -cp .{jars} {rest}")
}

/// One of `count` things, in an order that looks random.
fn pick(number: u32, count: u32) -> u32 {
    number.wrapping_mul(2_654_435_761) % count
}

/// A value to store. It is words and numbers that compress to about a half, as what services keep does.
pub fn item(number: u32) -> String {
    text(number, ITEM_BYTES)
}

fn text(seed: u32, bytes: usize) -> String {
    const WORDS: [&str; 8] =
        ["customer", "order", "status", "shipped", "warehouse", "quantity", "price", "updated"];
    let (mut random, mut text) = (fastrand::Rng::with_seed(seed.into()), String::from("x"));
    while text.len() < bytes {
        text += WORDS[random.usize(..WORDS.len())];
        text += &random.u32(..100_000).to_string();
    }
    text.truncate(bytes);
    text
}

impl Service {
    /// The requests that it gets a second. They take about a tenth of a core.
    pub fn rate(self) -> u32 {
        match self {
            Self::Influxdb => 20,
            Self::JsonServer | Self::Gunicorn => 100,
            Self::Etcd | Self::HttpServer | Self::Tomcat | Self::Activemq => 200,
            Self::Jetty | Self::Nginx => 400,
            Self::Zookeeper | Self::Redis | Self::Memcached => 1000,
        }
    }

    pub fn is_java(self) -> bool {
        matches!(self, Self::Zookeeper | Self::Activemq | Self::Tomcat | Self::Jetty)
    }

    /// The one setting that is usual in a container, as a variable.
    pub fn usual_setting(self, limit_mib: u64) -> Option<(String, String)> {
        let (name, value) = match self {
            _ if self.is_java() => ("JAVA_TOOL_OPTIONS", "-XX:MaxRAMPercentage=75".into()),
            Self::Influxdb | Self::Etcd => ("GOMEMLIMIT", format!("{}MiB", limit_mib * 9 / 10)),
            Self::JsonServer | Self::HttpServer => {
                ("NODE_OPTIONS", format!("--max-old-space-size={}", limit_mib * 3 / 4))
            }
            _ => return None,
        };
        Some((name.into(), value))
    }

    /// Writes what it needs into `dir`.
    pub fn command(self, dir: &Path, port: u16) -> Result<Command> {
        let (jobs, at) = (root().join("tests/jobs"), format!("127.0.0.1:{port}"));
        let write = |name: &str, text: &str| {
            fs::create_dir_all(dir.join(name).with_file_name(""))?;
            fs::write(dir.join(name), text)
        };
        let with_port = |file: &str| {
            fs::read_to_string(jobs.join(file)).map(|text| text.replace("8080", &port.to_string()))
        };
        let program = |package: &str, path: &str| {
            anyhow::Ok(unpack(package)?.join(path).display().to_string())
        };
        write("page.txt", &(0..5000).map(|line| format!("{line}\n")).collect::<String>())?;
        let line = match self {
            Self::Zookeeper => {
                let listen = format!("clientPort={port}\nclientPortAddress=127.0.0.1");
                write(
                    "zoo.cfg",
                    &format!(
                        "{listen}\ndataDir=data\nforceSync=no\nadmin.enableServer=false\nsnapCount=1000000\n"
                    ),
                )?;
                java(
                    "Serial",
                    "zookeeper slf4j-nop",
                    "org.apache.zookeeper.server.ZooKeeperServerMain zoo.cfg",
                )
            }
            Self::Activemq => java(
                "G1",
                "slf4j-nop slf4j-api hawtbuf geronimo-j2ee-management-1.1-spec geronimo-jms_1.1_spec activemq-broker \
                 activemq-client activemq-console activemq-openwire-legacy activemq-stomp",
                &format!(
                    "org.apache.activemq.console.command.ShellCommand start broker:(stomp://{at})?persistent=false&useJmx=false"
                ),
            ),
            Self::Tomcat => {
                write("conf/server.xml", &with_port("tomcat/server.xml")?)?;
                write("conf/context.xml", &with_port("tomcat/context.xml")?)?;
                write(
                    "conf/web.xml",
                    &fs::read_to_string(program("tomcat10", "usr/share/tomcat10/etc/web.xml")?)?,
                )?;
                let examples =
                    "usr/share/tomcat10-examples/examples/jsp/jsp2/el/basic-arithmetic.jsp";
                let page = fs::read_to_string(program("tomcat10-examples", examples)?)?;
                write("webapps/ROOT/index.jsp", &format!("<%@ page session=\"false\" %>{page}"))?;
                let home = "/usr/share/tomcat10";
                let path = format!("{home}/bin/bootstrap.jar:{home}/bin/tomcat-juli.jar");
                format!(
                    "java -XX:+UseG1GC -cp {path} -Dcatalina.home={home} -Dcatalina.base=. org.apache.catalina.startup.Bootstrap start"
                )
            }
            Self::Jetty => {
                write("jetty.xml", &with_port("jetty.xml")?)?;
                let jars = "jetty9-http jetty9-io jetty9-server jetty9-util jetty9-xml servlet-api";
                java("Parallel", jars, "org.eclipse.jetty.xml.XmlConfiguration jetty.xml")
            }
            Self::Influxdb => format!(
                "{} {}",
                Server::Influxdb.program()?,
                Server::Influxdb.configure(dir, port, 0)?
            ),
            Self::Etcd => format!(
                "{} --data-dir data --listen-client-urls http://{at} --advertise-client-urls http://{at} \
                 --listen-peer-urls http://127.0.0.1:{} --election-timeout 500",
                program("etcd-server", "usr/bin/etcd")?,
                free_port()?
            ),
            Self::JsonServer => {
                let record = |id| serde_json::json!({"id": id, "note": text(id, 300)});
                let table =
                    |table: u32| (format!("t{table}"), (0..RECORDS / 100).map(record).collect());
                write(
                    "db.json",
                    &serde_json::Value::Object((0..100).map(table).collect()).to_string(),
                )?;
                let program = node_modules()?.join("json-server/lib/cli/bin.js");
                format!("node {} --quiet --host 127.0.0.1 --port {port} db.json", program.display())
            }
            Self::HttpServer => {
                let program = node_modules()?.join("http-server/bin/http-server");
                format!("node {} --silent -a 127.0.0.1 -p {port} .", program.display())
            }
            Self::Redis => {
                symlink("/usr/bin/redis-check-rdb", dir.join("redis-server"))?;
                write("redis.conf", &format!("bind 127.0.0.1\nport {port}\nsave \"\"\n"))?;
                format!("{}/redis-server redis.conf", dir.display())
            }
            Self::Memcached => format!(
                "{} -u root -m 1024 -l 127.0.0.1 -p {port}",
                program("memcached", "usr/bin/memcached")?
            ),
            Self::Nginx => {
                let paths = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
                    .map(|it| format!("{it}_temp_path .;"))
                    .concat();
                let http =
                    format!("http {{ access_log off; {paths} server {{ listen {at}; root .; }} }}");
                write(
                    "nginx.conf",
                    &format!(
                        "daemon off; user root; worker_processes 2; pid pid; events {{}} {http}"
                    ),
                )?;
                format!(
                    "{} -p {} -c nginx.conf -e stderr",
                    program("nginx", "usr/sbin/nginx")?,
                    dir.display()
                )
            }
            Self::Gunicorn => {
                format!("/usr/bin/gunicorn --preload --workers 4 --bind {at} httpbin:app")
            }
        };
        let mut command = shell::command(&line);
        command.current_dir(dir).env("LC_ALL", "C.UTF-8");
        Ok(command)
    }

    /// Whether it can be filled yet.
    pub fn answers(self, port: u16) -> Result<()> {
        match self {
            Self::Influxdb => get(port, "/ping").map(drop),
            Self::Zookeeper | Self::Redis | Self::Memcached => self.client(port).map(drop),
            _ => self.client(port)?(0),
        }
    }

    pub fn fill(self, port: u16, is_dead: impl Fn() -> bool) -> Result<()> {
        let each = |mut connection: Connection,
                    store: &dyn Fn(&mut Connection, u32) -> Result<()>| {
            (0..ITEMS).try_for_each(|number| store(&mut connection, number))
        };
        match self {
            Self::Zookeeper => each(Connection::to_zookeeper(port)?, &|to, node| {
                to.create_node(node, item(node).as_bytes())
            }),
            Self::Activemq => each(stomp(port)?, &|to, number| {
                to.send(&format!("SEND\ndestination:/queue/waiting\n\n{}\0", item(number)))
            }),
            Self::Redis => each(Connection::open(port)?, &|to, key| {
                to.ask(&format!("SET k{key} {}\r\n", item(key)), &["+OK"])
            }),
            Self::Memcached => each(Connection::open(port)?, &|to, key| {
                to.ask(&format!("set k{key} 0 0 {ITEM_BYTES}\r\n{}\r\n", item(key)), &["STORED"])
            }),
            Self::Influxdb => Server::Influxdb.fill(port, is_dead),
            Self::Etcd => (0..ETCD_KEYS).try_for_each(|key| {
                let item = item(key);
                post(port, "/v3/kv/put", &format!(r#"{{"key": "{key:08}", "value": "{item}"}}"#))
                    .map(drop)
            }),
            _ => Ok(()),
        }
    }

    pub fn client(self, port: u16) -> Result<Client> {
        let http = |path: fn(u32) -> String| -> Client {
            Box::new(move |number| get(port, &path(number)).map(drop))
        };
        let item = item(ITEMS);
        Ok(match self {
            Self::Zookeeper => {
                let mut to = Connection::to_zookeeper(port)?;
                Box::new(move |number| match number % 20 {
                    0 => to.write_node(pick(number, ITEMS), item.as_bytes()),
                    _ => to.read_node(pick(number, ITEMS)),
                })
            }
            Self::Activemq => {
                let (mut to, queue) =
                    (stomp(port)?, format!("destination:/queue/q{}", free_port()?));
                to.send(&format!("SUBSCRIBE\n{queue}\n\n\0"))?;
                Box::new(move |_| {
                    to.send(&format!("SEND\n{queue}\n\n{item}\0"))
                        .and_then(|()| to.expect("MESSAGE", 0))
                })
            }
            Self::Redis | Self::Memcached => {
                let mut to = Connection::open(port)?;
                let lines: &[&str] =
                    if self == Self::Redis { &["$8000", "x"] } else { &["VALUE", "x", "END"] };
                Box::new(move |number| to.ask(&format!("get k{}\r\n", pick(number, ITEMS)), lines))
            }
            Self::Influxdb => Box::new(move |_| Server::Influxdb.ask(port)),
            Self::Etcd => Box::new(move |number| {
                let range =
                    format!(r#"{{"key": "{:08}", "serializable": true}}"#, pick(number, ETCD_KEYS));
                post(port, "/v3/kv/range", &range).map(drop)
            }),
            Self::Tomcat => http(|_| "/index.jsp".into()),
            Self::JsonServer => {
                http(|number| format!("/t{}/{}", number % 100, pick(number, RECORDS / 100)))
            }
            Self::Gunicorn => http(|number| ["/get", "/html", "/xml"][number as usize % 3].into()),
            Self::Jetty | Self::HttpServer | Self::Nginx => http(|_| "/page.txt".into()),
        })
    }
}

fn stomp(port: u16) -> Result<Connection> {
    let mut to = Connection::open(port)?;
    to.send("CONNECT\n\n\0")?;
    to.expect("CONNECTED", 0).map(|()| to)
}
