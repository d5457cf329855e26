//! `bizurfs top`.

mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::Result;
use bizur::Client;
use tokio::time::{sleep, timeout};

use self::screen::Screen;
use self::view::{StatusSample, TopView};
use crate::connection::{Connection, Visitor};
use crate::health::mount_list::MountList;
use crate::health::snapshots::SnapshotSummary;
use crate::signals::StopSignals;
use crate::terminal::say;

const INTERVAL: Duration = Duration::from_secs(1);
/// A list of mounts or snapshots that takes longer is left out, so that the nodes stay in view.
const LIST_PATIENCE: Duration = Duration::from_secs(6);

#[derive(clap::Args)]
pub struct Args {
    /// End after this many updates
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let client = connection.enter(Visitor::Administrator, connection.filesystem_options()).await?;
    let (mut signals, count) = (StopSignals::catch()?, args.count.unwrap_or(u64::MAX));
    let watching = async {
        if !(io::stdout().is_terminal() && io::stdin().is_terminal()) {
            return watch(&client, count, |view| say(view.text())).await;
        }
        let screen = Screen::open()?;
        tokio::select! {
            watched = watch(&client, count, |view| screen.show(view)) => watched,
            quit = screen.until_quit() => Ok(quit?),
        }
    };
    signals.interrupt(watching).await.unwrap_or(Ok(()))
}

async fn watch(
    client: &Client,
    count: u64,
    show: impl Fn(TopView) -> io::Result<()>,
) -> Result<()> {
    let mut earlier = StatusSample { status: client.status().await?, taken_at: Instant::now() };
    for _ in 0..count {
        sleep(INTERVAL.saturating_sub(earlier.taken_at.elapsed())).await;
        match client.status().await {
            Ok(status) => {
                let sample = StatusSample { status, taken_at: Instant::now() };
                let (mounts, snapshots) = tokio::join!(
                    timeout(LIST_PATIENCE, MountList::read(client, &sample.status)),
                    timeout(LIST_PATIENCE, SnapshotSummary::read(client, &sample.status)),
                );
                let (mounts, snapshots) = (mounts.ok().flatten(), snapshots.ok().flatten());
                show(TopView::new(&earlier, &sample, mounts.as_ref(), snapshots.as_ref()))?;
                earlier = sample;
            }
            Err(error) => {
                show(TopView { headline: error.to_string(), ..TopView::default() })?;
                sleep(INTERVAL).await;
            }
        }
    }
    Ok(())
}
