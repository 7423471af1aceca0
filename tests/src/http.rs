//! Requests to a service on loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};

/// The body of the answer, which must be a success.
pub fn get(port: u16, path: &str) -> Result<String> {
    send(port, &format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n"))
}

/// As [`get`].
pub fn post(port: u16, path: &str, body: &str) -> Result<String> {
    let length = body.len();
    send(port, &format!("POST {path} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}"))
}

/// Checks a workload's health every 2 s for as long as it answers, if its `ready` line has given a port.
pub fn probe(ready: &str) {
    if let Ok(port) = ready.parse() {
        std::thread::spawn(move || {
            while get(port, "/").is_ok() {
                std::thread::sleep(Duration::from_secs(2));
            }
        });
    }
}

fn send(port: u16, request: &str) -> Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(request.as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let is_success = answer.split(' ').nth(1).is_some_and(|status| status.starts_with('2'));
    ensure!(is_success, "the service answered {answer:.500}");
    Ok(answer.split_once("\r\n\r\n").map_or("", |(_, body)| body).into())
}
