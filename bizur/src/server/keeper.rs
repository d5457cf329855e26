//! The thread on which one node of a cluster looks after its snapshots, as a client.

use std::io;
use std::time::Duration;

use super::driver::Driver;
use crate::{Address, Client, ClientOptions, Secret};

const DUTY_CHECK: Duration = Duration::from_millis(500);
/// The node's stop waits for this thread.
const STOP_CHECK: Duration = Duration::from_millis(100);

/// A cluster without snapshots pays for no client.
pub(super) fn keep_snapshots(driver: &Driver, secret: &Secret) -> io::Result<()> {
    while driver.pause(DUTY_CHECK) {
        let peers = driver.host.lock().node.keepers_peers();
        if let Some(peers) = peers
            && let Err(error) = serve_while_on_duty(driver, &peers, secret)
        {
            tracing::warn!(%error, "cannot look after the snapshots");
            driver.pause(100 * DUTY_CHECK);
        }
    }
    Ok(())
}

fn serve_while_on_duty(driver: &Driver, peers: &[Address], secret: &Secret) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let client =
            Client::new(peers, secret, ClientOptions::default()).map_err(io::Error::other)?;
        let relieved = async {
            // A lone node that has got a new port lists its old one for a moment.
            let is_on_duty = || driver.host.lock().node.keepers_peers().as_deref() == Some(peers);
            while !driver.is_stopped() && is_on_duty() {
                tokio::time::sleep(STOP_CHECK).await;
            }
        };
        tokio::select! {
            never = client.keep_snapshots() => match never {},
            () = relieved => Ok(()),
        }
    })
}
