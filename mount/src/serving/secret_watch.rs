//! Keeps a mount up with its secret file, so that it outlives a change of the cluster's secret.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use bizur::{Client, Secret};

const INTERVAL: Duration = Duration::from_secs(1);

pub async fn follow(file: Option<PathBuf>, client: &Client) -> Infallible {
    // A pipe can be read only once.
    let Some(path) = file.filter(|path| path.is_file()) else {
        return std::future::pending().await;
    };
    let mut known = None;
    loop {
        // On another thread, since the path may lead through a mount that hangs, or through this one.
        let file = path.clone();
        let read = tokio::task::spawn_blocking(move || Secret::read(&file)).await;
        // It may be half copied, or have been removed for safety's sake.
        if let Ok(Ok(secret)) = read
            && known.as_ref() != Some(&secret)
        {
            match client.replace_secret(&secret) {
                Ok(()) if known.is_none() => {}
                Ok(()) => tracing::info!("{path:?} has changed, and is used from now on"),
                Err(error) => tracing::warn!("{path:?} has changed, but is not used: {error}"),
            }
            known = Some(secret);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
