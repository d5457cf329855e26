//! Reading what `--metrics` serves.

use std::io::{Read, Write};
use std::net::TcpStream;

/// The whole response, headers included.
pub fn http_get(address: &str, path: &str) -> String {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).unwrap();
    response
}

/// The sum of the samples whose line starts with `prefix`.
pub fn metric(address: &str, prefix: &str) -> f64 {
    let page = http_get(address, "/metrics");
    assert!(page.starts_with("HTTP/1.1 200") && page.ends_with("# EOF\n"), "{page}");
    assert!(page.contains(prefix), "{prefix} is not in {page}");
    let samples = page.lines().filter(|line| line.starts_with(prefix));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
