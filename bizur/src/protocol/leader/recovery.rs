//! Recovery. One survey reads the versions of all buckets; a bucket's first write under the new
//! ballot is its write-back. A sweep writes back those that nobody uses.

use super::{Budget, Follower, Lag, Leader, spend};
use crate::ids::{BucketId, BucketVersion, NodeId, Slot};
use crate::protocol::context::Context;
use crate::protocol::repair::Urgency;
use crate::wire::ShardMessage;

const SWEPT_AT_ONCE: usize = 16;

impl Leader {
    /// Brings the followers in line with the map, and asks those that have not answered.
    pub(super) fn survey(&mut self, cx: &mut Context) {
        self.followers
            .retain(|follower| cx.map.involved(self.shard).any(|node| node == follower.id));
        for id in cx.map.involved(self.shard) {
            if self.follower(id).is_none() {
                self.followers.push(Follower {
                    id,
                    surveyed: None,
                    lagging: Default::default(),
                    confirmed_round: 0,
                });
            }
        }
        for follower in &self.followers {
            if follower.surveyed.is_none() && !cx.is_gone(follower.id) {
                let config = cx.map.config(self.shard).clone();
                self.tell(cx, follower.id, ShardMessage::Config(config));
                self.tell(cx, follower.id, ShardMessage::Survey { ballot: self.ballot });
            }
        }
    }

    pub fn handle_surveyed(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        versions: Vec<(Slot, BucketVersion)>,
    ) {
        let unanswered =
            |follower: &&mut Follower| follower.id == from && follower.surveyed.is_none();
        let Some(follower) = self.followers.iter_mut().find(unanswered) else { return };
        let theirs = follower.surveyed.insert(versions.into_iter().collect());
        let ours = cx.replica.versions(self.shard).map(|(slot, _)| slot);
        for slot in ours.chain(theirs.keys().copied()) {
            let version = cx.replica.version(BucketId { shard: self.shard, slot });
            if version.ballot != self.ballot {
                self.unrecovered.insert(slot);
            }
            if theirs.get(&slot) != Some(&version) {
                follower.lagging.insert(slot, Lag::default());
            }
        }
        let answered = |node| self.follower_is(node, |follower| follower.surveyed.is_some());
        if self.surveyed_at.is_none() && cx.map.config(self.shard).can_recover(answered) {
            self.surveyed_at = Some(cx.now);
        }
        self.wake_all(cx);
    }

    /// Whether our copy of the bucket has every write ever committed. If not, it is being fetched.
    pub(super) fn holds_latest(&mut self, cx: &mut Context, slot: Slot) -> bool {
        let bucket = self.bucket(slot);
        let ours = cx.replica.version(bucket);
        if ours.ballot == self.ballot {
            return true;
        }
        let version_on = |follower: &Follower| {
            Some(follower.surveyed.as_ref()?.get(&slot).copied().unwrap_or_default())
        };
        let not_ahead =
            |follower: &Follower| version_on(follower).is_some_and(|version| version <= ours);
        let is_enough = self.surveyed_at.is_some()
            && cx.map.config(self.shard).can_recover(|node| self.follower_is(node, not_ahead));
        let others = self.followers.iter().filter(|it| !cx.is_gone(it.id) && it.id != cx.id);
        let sources = others.filter_map(|follower| {
            let newer = version_on(follower).filter(|version| *version > ours)?;
            Some((!cx.has_stalled_disk(follower.id), newer, follower.id))
        });
        // A stalled disk may never answer, so it is waited for only if nothing else will do.
        match sources.max().filter(|(is_well, ..)| *is_well || !is_enough) {
            Some((.., source)) => {
                cx.pull(bucket, source.into(), self.ballot, Urgency::Awaited);
                false
            }
            None => is_enough,
        }
    }

    /// A source that crashed may have lost the unsynced version that it reported.
    pub fn handle_pulled(
        &mut self,
        cx: &mut Context,
        source: NodeId,
        slot: Slot,
        version: BucketVersion,
    ) {
        if let Some(surveyed) =
            self.follower(source).and_then(|follower| follower.surveyed.as_mut())
        {
            surveyed.insert(slot, version);
        }
        self.wake(cx, slot);
    }

    pub(super) fn sweep(&mut self, cx: &mut Context, budget: &mut Budget) {
        let next: Vec<_> = self.unrecovered.iter().take(SWEPT_AT_ONCE).copied().collect();
        // Blob buckets come last. Each may have to be fetched whole, so fewer go at once.
        let most =
            if next.first().is_some_and(|slot| slot.holds_blobs()) { 2 } else { SWEPT_AT_ONCE };
        for slot in next.into_iter().take(most) {
            if !self.work.contains_key(&slot) && spend(&mut budget.recoveries) {
                self.wake(cx, slot);
            }
        }
    }
}
