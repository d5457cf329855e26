//! A proxy before the S3 server, which can be busy or slow.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

const BUSY: &[u8] = b"HTTP/1.1 503 Slow Down\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

pub struct Gate {
    pub url: String,
    passage: Arc<Passage>,
}

/// What all connections share.
struct Passage {
    is_busy: AtomicBool,
    /// Zero for no limit.
    bits_per_second: AtomicU64,
    free_at: Mutex<Instant>,
}

impl Gate {
    pub fn before(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let free_at = Mutex::new(Instant::now());
        let passage =
            Arc::new(Passage { is_busy: false.into(), bits_per_second: 0.into(), free_at });
        let (shared, server) = (passage.clone(), server.to_owned());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (passage, server) = (shared.clone(), TcpStream::connect(&server));
                thread::spawn(move || passage.serve(&client, &server?));
            }
        });
        Self { url, passage }
    }

    pub fn set_busy(&self, is_busy: bool) {
        self.passage.is_busy.store(is_busy, Ordering::Relaxed);
    }

    pub fn limit(&self, bits_per_second: u64) {
        self.passage.bits_per_second.store(bits_per_second, Ordering::Relaxed);
    }
}

impl Passage {
    fn serve(&self, mut client: &TcpStream, server: &TcpStream) -> io::Result<()> {
        thread::scope(|scope| {
            scope.spawn(|| self.carry(server, client));
            let carried = self.carry(client, server);
            server.shutdown(Shutdown::Both).and(carried)
        })?;
        client.write_all(BUSY)?;
        // Closing with a request unread would reset the connection, and lose the answer.
        io::copy(&mut client, &mut io::sink()).map(drop)
    }

    /// Returns `Ok` when something comes while the gate is busy.
    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        let mut buffer = [0; 16 << 10];
        loop {
            let length = from.read(&mut buffer)?;
            if length == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else if self.is_busy.load(Ordering::Relaxed) {
                return Ok(());
            }
            let rate = self.bits_per_second.load(Ordering::Relaxed);
            if let Some(micros) = (length as u64 * 8_000_000).checked_div(rate) {
                let mut free_at = self.free_at.lock().unwrap();
                *free_at = Instant::now().max(*free_at) + Duration::from_micros(micros);
                let wait = free_at.saturating_duration_since(Instant::now());
                drop(free_at);
                thread::sleep(wait);
            }
            to.write_all(&buffer[..length])?;
        }
    }
}
