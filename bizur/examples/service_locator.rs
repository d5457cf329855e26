//! A service locator: `cargo run --example service_locator`.
//!
//! The instances of a service share a bucket, so one scan lists them as they were at one instant.
//! A consumer caches that list under a lease: asking again costs no request, yet no answer is ever
//! stale, because a change first recalls the lease.

use bizur::{Bucket, Client, ClientOptions, Error, Key, Scan, Secret, Server, ServerOptions};

/// With an empty `instance`, the prefix of all the service's instances.
fn key(service: &str, instance: &str) -> Key {
    Key::new(Bucket::of(service.as_bytes()), format!("services/{service}/{instance}"))
}

async fn register(client: &Client, service: &str, instance: &str, url: &str) -> Result<(), Error> {
    client.set(key(service, instance), url.to_owned()).await.map(drop)
}

async fn withdraw(client: &Client, service: &str, instance: &str) -> Result<(), Error> {
    client.delete(key(service, instance)).await
}

/// The first page of instances, which holds up to 1,024.
async fn locate(client: &Client, service: &str) -> Result<Vec<String>, Error> {
    let page = client.scan(&Scan::prefix(key(service, ""))).await?;
    let urls = page.entries.iter().map(|entry| String::from_utf8_lossy(&entry.record.value).into());
    let urls: Vec<String> = urls.collect();
    println!("{service} is at {urls:?} ({} cache hits so far)", client.stats().cache_hits);
    Ok(urls)
}

#[tokio::main(flavor = "current_thread")]
pub async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secret = Secret::generate();
    let server = Server::start(ServerOptions::new("127.0.0.1:0".parse()?, secret.clone()))?;
    let peers = [server.address()];
    let provider = Client::connect(&peers, &secret, ClientOptions::default()).await?;
    let mut caching = ClientOptions::default();
    caching.cache_bytes = 1 << 20;
    let consumer = Client::connect(&peers, &secret, caching).await?;

    register(&provider, "search", "a", "http://a.example").await?;
    register(&provider, "search", "b", "http://b.example").await?;
    register(&provider, "mail", "a", "smtp://a.example").await?;
    for _ in 0..3 {
        assert_eq!(locate(&consumer, "search").await?, ["http://a.example", "http://b.example"]);
    }

    withdraw(&provider, "search", "a").await?;
    assert_eq!(locate(&consumer, "search").await?, ["http://b.example"]);
    consumer.close().await;
    Ok(())
}
