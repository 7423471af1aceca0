//! Requests at a fixed rate. Each one's latency runs from when it was due, so a pause counts against
//! all that it holds up.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use prmm_tests::http::get;

const CONNECTIONS: usize = 8;

/// Makes the request that has this number.
pub type Client = Box<dyn FnMut(u32) -> Result<()> + Send>;

/// Asks for `/`. See [`send_by`].
pub fn send(port: u16, rate: u32, seconds: u32) -> Result<Vec<f64>> {
    let client = |_| -> Client { Box::new(move |_| get(port, "/").map(drop)) };
    send_by(&mut (0..CONNECTIONS).map(client).collect::<Vec<_>>(), rate, rate * seconds)
}

/// The latencies in milliseconds, the shortest first. It fails if any request does.
pub fn send_by(clients: &mut [Client], rate: u32, count: u32) -> Result<Vec<f64>> {
    let (began, next) = (Instant::now(), AtomicU32::new(0));
    let take_turns = |client: &mut Client| -> Result<Vec<f64>> {
        let tickets = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let time = |ticket| {
            let due = began + Duration::from_secs(1) * ticket / rate;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            client(ticket).map(|()| due.elapsed().as_secs_f64() * 1000.0)
        };
        tickets.take_while(|&ticket| ticket < count).map(time).collect()
    };
    let each: Result<Vec<Vec<f64>>> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            clients.iter_mut().map(|client| scope.spawn(|| take_turns(client))).collect();
        threads
            .into_iter()
            .map(|one| one.join().map_err(|_| anyhow!("a client panicked"))?)
            .collect()
    });
    let mut latencies = each?.concat();
    latencies.sort_by(f64::total_cmp);
    Ok(latencies)
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Ipv4Addr, TcpListener};

    use super::*;

    #[test]
    fn a_pause_counts_against_requests_that_could_not_yet_be_sent() -> Result<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let port = listener.local_addr()?.port();
        std::thread::spawn(move || {
            for (count, mut stream) in listener.incoming().flatten().enumerate() {
                std::thread::sleep(Duration::from_millis(if count == 0 { 600 } else { 0 }));
                stream.read_exact(&mut [0; 35]).unwrap();
                stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n").unwrap();
            }
        });
        let latencies = send(port, 100, 1)?;
        // The first 30 were due at least 300 ms before the pause ended. Only 8 had been sent.
        assert!(latencies.len() == 100 && latencies[70] >= 300.0, "{latencies:?}");
        Ok(())
    }
}
