//! Cases that need a hand inside a running server.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use bytes::Bytes;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::resource::{UsageWho, getrusage};
use parking_lot::Mutex;

use super::cold_reads::has_waited_for_disk;
use super::run::Run;
use super::{Server, ServerOptions};
use crate::storage::{MemoryStorage, NodeData, Storage};
use crate::timers::LEASE_TERM;
use crate::{Client, ClientOptions, Key, Scan, Secret, Transaction};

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

/// The first read of anything named "cold" takes until the test lets it go.
struct SlowDisk {
    records: MemoryStorage,
    cold_read: Mutex<Option<(tokio::sync::oneshot::Sender<()>, mpsc::Receiver<()>)>>,
}

impl SlowDisk {
    fn fetch(&self, key: &[u8]) {
        let cold_read = self.cold_read.lock().take_if(|_| key.ends_with(b"cold"));
        if let Some((begun, may_end)) = cold_read {
            begun.send(()).unwrap();
            let _when_dropped = may_end.recv();
        }
    }
}

impl Storage for SlowDisk {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.fetch(key);
        self.records.get(key)
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        self.fetch(from);
        self.records.scan(from, to, visit)
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        self.records.commit(changes)
    }

    fn batch_limit(&self) -> usize {
        self.records.batch_limit()
    }
}

#[tokio::test]
async fn once_its_disk_has_been_slow_a_node_serves_others_during_a_read() {
    let disk = Arc::new(SlowDisk { records: Default::default(), cold_read: Mutex::default() });
    let mut data = NodeData::in_memory();
    (data.records, data.engine) = (disk.clone(), disk.clone());
    let secret = Secret::generate();
    let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone());
    let (socket, address) = options.bind().unwrap();
    let run = Run::serve(data, &options, socket, &address).unwrap();
    let options = ClientOptions { cache_bytes: 0, ..ClientOptions::default() };
    let client = Client::connect(&[address], &secret, options).await.unwrap();
    let cold = Key::hashed("cold");
    client.set(cold.clone(), "value").await.unwrap();

    for kind_of_read in 0..3 {
        let ((begun, has_begun), (end, may_end)) =
            (tokio::sync::oneshot::channel(), mpsc::channel());
        *disk.cold_read.lock() = Some((begun, may_end));
        run.driver.tell(|host, now| host.cold_reads.note_slow_read(now));
        let read = async {
            match kind_of_read {
                0 => client.get(&cold).await.map(|record| record.is_some()),
                1 => client.scan(&Scan::prefix(cold.clone())).await.map(|it| it.entries.len() == 1),
                _ => client
                    .commit(Transaction::new().require_present(cold.clone()))
                    .await
                    .map(|_| true),
            }
        };
        let meanwhile = async {
            has_begun.await.unwrap();
            let served = client.set(Key::new(cold.bucket(), "warm"), "value").await;
            drop(end);
            served
        };
        let (found, served) = tokio::join!(read, meanwhile);
        served.unwrap();
        assert!(found.unwrap());
    }
}

#[test]
fn slow_work_is_blamed_on_the_disk_only_if_it_read_from_one() {
    let long_ago = Instant::now() - Duration::from_secs(1);
    // The first looks may themselves page some code in.
    assert!((0..10).any(|_| !has_waited_for_disk(long_ago)));

    // Beside this program, since the usual place may be in memory.
    let program = std::env::current_exe().unwrap();
    let mut file = tempfile::tempfile_in(program.parent().unwrap()).unwrap();
    let blocks = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().block_reads();
    file.write_all(&[1; 4096]).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    let before = blocks();
    file.read_exact_at(&mut [0; 4096], 0).unwrap();
    if blocks() > before {
        assert!(has_waited_for_disk(long_ago));
    } else {
        eprintln!("SKIPPED: this filesystem reads from no disk");
    }
}
