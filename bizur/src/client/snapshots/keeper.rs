//! What snapshots need done when no program is there to do it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use super::SnapshotSpace;
use crate::client::Client;
use crate::client::reserved::decode_listing;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::reserved::CATALOGUES;
use crate::{Catalogue, Error, Result, Version};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How often the shards are asked for cuts whose takers have died.
const ROUTINE: Duration = Duration::from_secs(600);
const RETRY_AFTER: Duration = Duration::from_secs(20);

/// What the keeper knows of one key space.
#[derive(Default)]
struct Duties {
    announced: Option<Version>,
    next_routine: Duration,
    next_take: Duration,
}

impl Client {
    /// Runs the schedules of all key spaces, and has the shards drop what is deleted or was never
    /// listed. One node does this for its cluster; more keepers do no harm.
    #[doc(hidden)]
    pub async fn keep_snapshots(&self) -> Infallible {
        let mut duties = BTreeMap::new();
        loop {
            if let Err(error) = self.look_after_snapshots(&mut duties).await {
                tracing::debug!(%error, "cannot look after the snapshots just now");
            }
            self.0.runtime.sleep(LOOK_INTERVAL).await;
        }
    }

    async fn look_after_snapshots(&self, duties: &mut BTreeMap<u8, Duties>) -> Result<()> {
        self.ready().await?;
        let mut from = Some(CATALOGUES.into());
        while let Some(first) = from {
            let page = self.read_page(BucketId::CATALOGUES, first, prefix_end(CATALOGUES)).await?;
            for row in page.rows {
                let Some((&space, record)) = row.key.last().zip(row.record) else { continue };
                let (catalogue, duties) =
                    (decode_listing(&record)?, duties.entry(space).or_default());
                let space = SnapshotSpace { client: self, space };
                space.run_schedule(&catalogue, duties).await;
                space.tidy(&catalogue, record.version, duties).await?;
            }
            from = page.next;
        }
        Ok(())
    }
}

impl SnapshotSpace<'_> {
    async fn run_schedule(&self, catalogue: &Catalogue, duties: &mut Duties) {
        let runtime = &self.client.0.runtime;
        for order in Vec::from_iter(catalogue.due(runtime.wall_clock())) {
            if runtime.now() < duties.next_take {
                return;
            }
            let (name, keyspace) = (&order.name, self.space);
            match self.take(&order).await {
                Ok(_) => tracing::info!(keyspace, "took the snapshot {name}"),
                Err(Error::SnapshotExists) => {}
                Err(error) => {
                    tracing::warn!(keyspace, "cannot take the snapshot {name}: {error}");
                    duties.next_take = runtime.now() + RETRY_AFTER;
                }
            }
        }
    }

    async fn tidy(
        &self,
        catalogue: &Catalogue,
        version: Version,
        duties: &mut Duties,
    ) -> Result<()> {
        let now = self.client.0.runtime.now();
        let is_routine = now >= duties.next_routine;
        if duties.announced == Some(version) && !is_routine {
            return Ok(());
        }
        let report = self.announce(catalogue, self.client.0.options.timeout).await;
        if report.silent + report.unready > 0 {
            return Ok(());
        }
        duties.announced = Some(version);
        if is_routine {
            // At worst this makes a live taker try again.
            self.settle(report.newest_cut).await?;
            duties.next_routine = now + ROUTINE;
        }
        Ok(())
    }
}
