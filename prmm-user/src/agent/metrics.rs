//! Serves `/metrics` over HTTP. A scraper is as untrusted as any client, and has limits too.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::Shared;
use crate::model::Viewer;
use crate::model::snapshot::Role;
use crate::view::metrics;

const MOST_CONNECTIONS: usize = 32;
const MOST_REQUEST_BYTES: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(5);
/// Connections are accepted at most this often, which bounds the time spent on answers.
const SPACING: Duration = Duration::from_millis(50);

/// Binds `address`. A port alone means loopback.
pub fn listen(address: &str) -> Result<std::net::TcpListener> {
    let port = address.trim().trim_start_matches(':').parse::<u16>();
    let listener = std::net::TcpListener::bind(
        port.map_or(address.trim().to_owned(), |port| format!("127.0.0.1:{port}")),
    );
    let listener = listener.with_context(|| {
        format!("cannot serve metrics at {address:?}; give a free address such as 127.0.0.1:9464")
    })?;
    listener.set_nonblocking(true)?;
    log::info!("serving metrics at http://{}/metrics", listener.local_addr()?);
    Ok(listener)
}

pub async fn serve(listener: TcpListener, agent: Shared) {
    let open = Rc::new(());
    loop {
        if let Ok((stream, _)) = listener.accept().await
            && Rc::strong_count(&open) <= MOST_CONNECTIONS
        {
            let (agent, open) = (agent.clone(), open.clone());
            tokio::task::spawn_local(async move {
                if let Ok(Err(error)) = timeout(PATIENCE, answer(stream, &agent)).await {
                    log::debug!("a scrape failed: {error:#}");
                }
                drop(open);
            });
        }
        sleep(SPACING).await;
    }
}

async fn answer(mut stream: TcpStream, agent: &Shared) -> Result<()> {
    let mut bytes = Vec::new();
    let (method, path) = loop {
        ensure!(
            bytes.len() < MOST_REQUEST_BYTES
                && (&mut stream).take(1024).read_buf(&mut bytes).await? > 0,
            "the request has no end"
        );
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes)?.is_complete() {
            break (
                request.method.unwrap_or_default().to_owned(),
                request.path.unwrap_or_default().to_owned(),
            );
        }
    };
    let (status, body) = match (method.as_str(), path.split('?').next()) {
        ("GET" | "HEAD", Some("/metrics")) => {
            let snapshot = agent.borrow().snapshot(Viewer::All, Role::Sampled);
            ("200 OK", metrics::render(&snapshot)?)
        }
        ("GET" | "HEAD", _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        metrics::CONTENT_TYPE,
        body.len()
    );
    Ok(stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes()).await?)
}
