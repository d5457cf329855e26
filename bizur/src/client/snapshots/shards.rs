//! Asking all shards at once.

use std::pin::pin;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};

use super::SnapshotSpace;
use crate::Catalogue;
use crate::client::Client;
use crate::ids::{BucketId, ShardId, Slot};
use crate::wire::{CutRequest, Operation, Outcome};

/// What the shards said when they were told which cuts to keep.
#[derive(Default)]
pub(super) struct ShardsReport {
    pub silent: usize,
    /// They are still recovering.
    pub unready: usize,
    pub newest_cut: u64,
}

impl Client {
    /// One outcome for each shard. It stops waiting after `patience`, or after one that `is_final`.
    pub(super) async fn ask_shards(
        &self,
        patience: Duration,
        request: impl Fn(ShardId) -> CutRequest,
        is_final: impl Fn(&Outcome) -> bool,
    ) -> Vec<Option<Outcome>> {
        let shards = self.0.shards.get().copied().unwrap_or(1);
        let calls = FuturesUnordered::new();
        for shard in 0..shards {
            let (bucket, asked) = (BucketId { shard, slot: Slot::Control }, request(shard));
            calls.push(async move { (shard, self.call(bucket, Operation::Cuts(asked)).await) });
        }
        let mut outcomes = vec![None; shards.into()];
        let mut answers = pin!(calls.take_until(self.0.runtime.sleep(patience)));
        while let Some((shard, outcome)) = answers.next().await {
            let stops = outcome.as_ref().is_ok_and(&is_final);
            outcomes[usize::from(shard)] = outcome.ok();
            if stops {
                break;
            }
        }
        outcomes
    }
}

impl SnapshotSpace<'_> {
    /// Has the shards drop the cuts that are gone.
    pub(super) async fn announce(&self, catalogue: &Catalogue, patience: Duration) -> ShardsReport {
        let ids = catalogue.snapshots().iter().map(|snapshot| snapshot.id.get()).collect();
        let keep = CutRequest::Keep { space: self.space, through: catalogue.settled_through, ids };
        let mut report = ShardsReport::default();
        for outcome in self.client.ask_shards(patience, |_| keep.clone(), |_| false).await {
            match outcome {
                Some(Outcome::Kept { newest, can_hold }) => {
                    report.newest_cut = report.newest_cut.max(newest);
                    report.unready += usize::from(!can_hold);
                }
                Some(_) => report.unready += 1,
                None => report.silent += 1,
            }
        }
        report
    }
}
