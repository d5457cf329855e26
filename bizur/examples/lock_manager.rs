//! A lock manager: `cargo run --example lock_manager`.
//!
//! A lock is a key. Whoever creates it holds the lock, and the key's version is a fencing token: a
//! write that requires it fails once the lock has passed on. So breaking the lock of a holder that
//! seems dead is safe even if it was only slow.

use std::time::{Duration, Instant};

use bizur::{
    Client, ClientOptions, Error, Key, Secret, Server, ServerOptions, Transaction, Version,
};
use futures_util::future::try_join_all;

const BREAK_AFTER: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

struct Lock {
    key: Key,
    token: Version,
}

impl Lock {
    /// Waits until the lock is free, or until one holder has kept it too long.
    async fn acquire(client: &Client, name: &str, owner: &str) -> Result<Lock, Error> {
        let key = Key::hashed(format!("locks/{name}"));
        let mut watched: Option<(Version, Instant)> = None;
        loop {
            let holder = client.get(&key).await?.map(|record| record.version);
            let claim = match (holder, watched) {
                (None, _) => Transaction::new().require_absent(key.clone()),
                (Some(token), Some((same, since))) if token == same => {
                    if since.elapsed() < BREAK_AFTER {
                        tokio::time::sleep(POLL_INTERVAL).await;
                        continue;
                    }
                    Transaction::new().require_version(key.clone(), token)
                }
                (Some(token), _) => {
                    watched = Some((token, Instant::now()));
                    continue;
                }
            };
            match client.commit(claim.put(key.clone(), owner.to_owned())).await {
                Ok(committed) => {
                    let token = committed.version(key.bucket()).expect("the claim wrote there");
                    return Ok(Lock { key, token });
                }
                Err(Error::Refused { .. }) => {} // Somebody was quicker.
                Err(error) => return Err(error),
            }
        }
    }

    /// Commits `work` and releases the lock. Does neither, and returns false, if the lock was lost.
    async fn release_with(self, client: &Client, work: Transaction) -> Result<bool, Error> {
        let fenced = work.require_version(self.key.clone(), self.token).delete(self.key);
        match client.commit(fenced).await {
            Ok(_) => Ok(true),
            Err(Error::Refused { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// Adds a name to the guest book: a read and a write that must not interleave with others.
async fn sign(client: &Client, book: &Key, name: &str) -> Result<(), Error> {
    loop {
        let lock = Lock::acquire(client, "book", name).await?;
        let before = client.get(book).await?.map(|record| record.value).unwrap_or_default();
        let after = [&before[..], name.as_bytes(), b"\n"].concat();
        let token = lock.token.get();
        if lock.release_with(client, Transaction::new().put(book.clone(), after)).await? {
            println!("{name} signed under token {token}");
            return Ok(());
        }
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = Secret::generate();
    let server = Server::start(ServerOptions::new("127.0.0.1:0".parse()?, secret.clone()))?;
    let client = Client::connect(&[server.address()], &secret, ClientOptions::default()).await?;
    let book = Key::hashed("guest book");

    let stalled = Lock::acquire(&client, "book", "sleeper").await?;
    println!("sleeper took the lock and stalled");
    let workers = ["worker 1", "worker 2", "worker 3"];
    try_join_all(workers.map(|name| sign(&client, &book, name))).await?;

    let overwrite = Transaction::new().put(book.clone(), "sleeper\n");
    assert!(!stalled.release_with(&client, overwrite).await?);
    println!("sleeper woke up, and its write was refused");

    let signed = client.get(&book).await?.ok_or("the book is gone")?.value;
    let mut names: Vec<_> = str::from_utf8(&signed)?.lines().collect();
    names.sort_unstable();
    assert_eq!(names, workers);
    Ok(())
}
