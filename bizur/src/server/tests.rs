//! Cases that need a hand inside a running server.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::{Server, ServerOptions};
use crate::wire::LEASE_TERM;
use crate::{Client, ClientOptions, Key, Secret};

#[tokio::test]
async fn a_stall_between_the_clock_and_the_socket_does_not_backdate_leases() {
    let secret = Secret::generate();
    let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone());
    let server = Server::start(options).unwrap();
    let connect = async |cache_bytes| {
        let timeout = Duration::from_secs(120);
        let options = ClientOptions { cache_bytes, timeout, ..ClientOptions::default() };
        Client::connect(&[server.address()], &secret, options).await.unwrap()
    };
    let (reader, writer, key) = (connect(1 << 20).await, connect(0).await, Key::hashed("key"));
    writer.set(key.clone(), "old").await.unwrap();
    while reader.stats().cache_hits == 0 {
        reader.get(&key).await.unwrap();
    }

    let driver = server.supervisor.driver().unwrap();
    let (stalling, has_stalled) = mpsc::channel();
    let stall = thread::spawn(move || {
        driver.tell(|host, now| {
            stalling.send(()).unwrap();
            thread::sleep(2 * LEASE_TERM);
            host.handle_wake(now);
        })
    });
    has_stalled.recv().unwrap();
    // The reader's lease has run out by then, and the new one lasts well beyond the stall.
    tokio::time::sleep(LEASE_TERM.mul_f64(1.9)).await;
    reader.get(&key).await.unwrap();
    stall.join().unwrap();
    // A tick ends the sessions that seem to be over.
    tokio::time::sleep(LEASE_TERM / 2).await;
    writer.set(key.clone(), "new").await.unwrap();
    assert_eq!(reader.get(&key).await.unwrap().unwrap().value, "new");
}
