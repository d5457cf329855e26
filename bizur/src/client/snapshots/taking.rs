//! Takes a snapshot: hold all shards, cut them all, and then list it.
//!
//! The snapshot's instant is when the last shard has come to rest, since none has resumed by then.

use std::time::Duration;

use super::SnapshotSpace;
use crate::catalogue::SnapshotOrder;
use crate::timers::{FIRST_HOLD, LONGEST_HOLD};
use crate::wire::{CutRequest, HoldToken, Outcome};
use crate::{Catalogue, Error, Result, SnapshotId, SnapshotInfo};

/// Two to hold and cut, and those of the transactions that have to end first.
const ROUND_TRIPS_TO_CUT: u32 = 8;
const UNREADY_PAUSE: Duration = Duration::from_millis(100);

impl SnapshotSpace<'_> {
    pub(super) async fn take(&self, order: &SnapshotOrder) -> Result<SnapshotInfo> {
        let (runtime, timeout) = (&self.client.0.runtime, self.client.0.options.timeout);
        let (began_at, mut hold) = (runtime.now(), FIRST_HOLD);
        loop {
            let (catalogue, version) = self.read().await?;
            catalogue.clone().add(order, SnapshotId(u64::MAX), runtime.wall_clock())?;
            if version.is_none() {
                // The keeper finds the cuts of a taker that dies only through their catalogue.
                self.write(&catalogue, None, true).await?;
                continue;
            }
            // So that no shard pauses for one that is away.
            let report = self.announce(&catalogue, timeout).await;
            if report.silent > 0 {
                return Err(Error::Rejected(format!(
                    "a snapshot needs every shard, but {} do not answer; bring their nodes back",
                    report.silent
                )));
            }
            let mut pause = UNREADY_PAUSE;
            if report.unready == 0 {
                if let Some(id) = self.cut_all(&catalogue, hold).await
                    && let Some(snapshot) = self.list(order, id).await?
                {
                    return Ok(snapshot);
                }
                // Writes get at least as long as they may have been held.
                pause = hold + hold * (runtime.random() % 1024) as u32 / 1024;
                hold = LONGEST_HOLD.min(2 * hold);
            }
            if runtime.now() + pause - began_at >= timeout {
                let why = "the shards did not all come to rest in time for a snapshot; try again";
                return Err(Error::Rejected(why.into()));
            }
            runtime.sleep(pause).await;
        }
    }

    /// `None` if not every shard is known to have cut.
    async fn cut_all(&self, catalogue: &Catalogue, hold: Duration) -> Option<SnapshotId> {
        let (client, attempt) = (self.client, self.client.0.runtime.random());
        let hold = hold + ROUND_TRIPS_TO_CUT * client.0.lock().routing.span_of(0);
        let Some((tokens, highest)) = self.hold_all(attempt, hold).await else {
            client.ask_shards(hold, |_| CutRequest::Release { attempt }, |_| false).await;
            return None;
        };
        let id = highest.max(catalogue.settled_through).saturating_add(1);
        let bars_version_1 = catalogue.bars_version_1;
        let cut = |shard| CutRequest::Cut { token: tokens[usize::from(shard)], id, bars_version_1 };
        let outcomes = client.ask_shards(client.0.options.timeout, cut, |_| false).await;
        if outcomes.iter().all(|outcome| matches!(outcome, Some(Outcome::Done))) {
            return Some(SnapshotId(id));
        }
        self.give_up(id).await;
        None
    }

    /// Each shard's token, and the highest version in any.
    async fn hold_all(&self, attempt: u64, hold: Duration) -> Option<(Vec<HoldToken>, u64)> {
        let (space, for_ms) = (self.space, hold.as_millis() as u32);
        let is_refusal = |outcome: &Outcome| !matches!(outcome, Outcome::Held { .. });
        let request = |_| CutRequest::Hold { space, attempt, for_ms };
        let (mut tokens, mut overall) = (Vec::new(), 0);
        for outcome in self.client.ask_shards(hold, request, is_refusal).await {
            let Outcome::Held { token, highest } = outcome? else { return None };
            tokens.push(token);
            overall = highest.max(overall);
        }
        Some((tokens, overall))
    }

    /// `None` if the cut was given up meanwhile.
    async fn list(&self, order: &SnapshotOrder, id: SnapshotId) -> Result<Option<SnapshotInfo>> {
        let now = self.client.0.runtime.wall_clock();
        let add = |catalogue: &mut Catalogue| {
            (!catalogue.is_gone(id)).then(|| catalogue.add(order, id, now)).transpose()
        };
        let listed = self.change(add).await;
        if !matches!(listed, Ok(_) | Err(Error::Unknown | Error::Unavailable)) {
            self.give_up(id.get()).await;
        }
        Ok(listed?.1)
    }

    async fn give_up(&self, id: u64) {
        if let Err(error) = self.settle(id).await {
            tracing::debug!(%error, "an unused cut is left to the keeper");
        }
    }
}
