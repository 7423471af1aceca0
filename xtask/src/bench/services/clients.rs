//! Clients for the services that do not speak HTTP. Each keeps one connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};

pub struct Connection(BufReader<TcpStream>);

/// As ZooKeeper writes a text or a buffer, and a whole message.
fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

impl Connection {
    pub fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        stream.set_write_timeout(Some(Duration::from_secs(10)))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send(&mut self, text: &str) -> Result<()> {
        Ok(self.0.get_mut().write_all(text.as_bytes())?)
    }

    /// Reads up to the next `end`, and fails unless that starts with `start`.
    pub fn expect(&mut self, start: &str, end: u8) -> Result<()> {
        let mut bytes = Vec::new();
        self.0.read_until(end, &mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        ensure!(
            bytes.ends_with(&[end]) && text.trim_start().starts_with(start),
            "it answered {text:.200}"
        );
        Ok(())
    }

    /// Sends a command, and expects lines that start so.
    pub fn ask(&mut self, command: &str, starts: &[&str]) -> Result<()> {
        self.send(command)?;
        starts.iter().try_for_each(|start| self.expect(start, b'\n'))
    }

    fn exchange(&mut self, message: &[u8]) -> Result<Vec<u8>> {
        self.0.get_mut().write_all(&counted(message))?;
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut answer = vec![0; u32::from_be_bytes(length) as usize];
        self.0.read_exact(&mut answer)?;
        Ok(answer)
    }

    /// With a new session of 30 s.
    pub fn to_zookeeper(port: u16) -> Result<Self> {
        let mut own = Self::open(port)?;
        own.exchange(
            &[&[0; 12], &30_000u32.to_be_bytes()[..], &[0; 8], &counted(&[0; 16])].concat(),
        )?;
        Ok(own)
    }

    fn call(&mut self, operation: u32, node: u32, rest: &[&[u8]]) -> Result<()> {
        let path = counted(format!("/n{node}").as_bytes());
        let answer = self.exchange(
            &[&[1, operation].map(u32::to_be_bytes).concat()[..], &path, &rest.concat()].concat(),
        )?;
        ensure!(answer.get(12..16) == Some(&[0; 4]), "ZooKeeper refused: {:?}", answer.get(12..16));
        Ok(())
    }

    /// Anyone may do anything to it.
    pub fn create_node(&mut self, node: u32, data: &[u8]) -> Result<()> {
        let access =
            [[1u32, 31].map(u32::to_be_bytes).concat(), counted(b"world"), counted(b"anyone")];
        self.call(1, node, &[&counted(data), &access.concat(), &[0; 4]])
    }

    pub fn read_node(&mut self, node: u32) -> Result<()> {
        self.call(4, node, &[&[0]])
    }

    pub fn write_node(&mut self, node: u32, data: &[u8]) -> Result<()> {
        self.call(5, node, &[&counted(data), &(-1i32).to_be_bytes()])
    }
}
