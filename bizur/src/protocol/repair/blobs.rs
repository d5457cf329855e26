//! Fetches the contents of the blobs that a staged copy lists.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use bytes::Bytes;

use super::search::{Search, holders};
use crate::BlobId;
use crate::ids::{NodeId, ShardId};
use crate::protocol::outbox::{Outbox, Peer};
use crate::protocol::replica::{Lane, Replica};
use crate::protocol::view::View;
use crate::wire::Route;

const IN_FLIGHT: usize = 2;
/// How long a copy waits for a silent member that may have what the others lack. The scrub
/// fetches the blob if it returns later.
const MEMBER_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct BlobFetch {
    wanted: BTreeMap<BlobId, Search>,
    /// Nobody who answers has these. Most likely they were deleted meanwhile.
    missing: BTreeMap<BlobId, Search>,
    /// Whether the source has been heard since the last went missing.
    is_listing_fresh: bool,
    waiting_since: Option<Duration>,
    fetched: BTreeSet<BlobId>,
    /// Fetched for a listing that had to start again, and not met in the new one so far.
    carried_over: BTreeSet<BlobId>,
}

/// What a copy needs next.
pub enum Need {
    Patience,
    /// The source's latest writes, to learn which missing blobs were deleted.
    FreshListing,
    Nothing,
}

impl BlobFetch {
    /// For a new listing of the same bucket, so that no blob is fetched twice.
    pub fn start_again(mut self) -> Self {
        self.carried_over.append(&mut self.fetched);
        Self { carried_over: self.carried_over, ..Self::default() }
    }

    pub fn is_carried_over(&self, id: &BlobId) -> bool {
        self.carried_over.contains(id)
    }

    /// The blobs that no generation is going to delete.
    pub fn into_strays(self) -> BTreeSet<BlobId> {
        self.carried_over
    }

    pub fn wants_any(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub fn is_asking(&self) -> bool {
        self.wanted.values().take(IN_FLIGHT).any(Search::is_asking)
    }

    pub fn handle_chased(&mut self, from: &Route, id: &BlobId) {
        self.wanted.get_mut(id).into_iter().for_each(|search| search.handle_chased(from));
    }

    pub fn note_listed(&mut self, id: BlobId) {
        self.missing.remove(&id);
        if self.carried_over.remove(&id) || self.fetched.contains(&id) {
            self.fetched.insert(id);
        } else {
            self.wanted.insert(id, Search::default());
        }
    }

    pub fn note_deleted(&mut self, id: &BlobId) {
        self.wanted.remove(id);
        self.missing.remove(id);
        self.fetched.remove(id);
        self.carried_over.remove(id);
    }

    pub fn note_fresh_listing(&mut self) {
        self.is_listing_fresh = true;
    }

    pub fn advance(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        shard: ShardId,
        source: &Peer,
        may_ask: bool,
    ) -> Need {
        if self.wanted.is_empty() && self.missing.is_empty() {
            return Need::Nothing;
        }
        let holders = holders(view, shard, Some(source));
        if !replica.is_backlogged(Lane::Blobs) {
            self.ask(view, outbox, &holders, may_ask);
        }
        if !self.wanted.is_empty() {
            return Need::Patience;
        }
        if !self.is_listing_fresh {
            return Need::FreshListing;
        }
        let waited = view.since(*self.waiting_since.get_or_insert(view.awake()));
        let may_return_with_it = |holder: &Peer| {
            self.missing.values().any(|search| search.may_be_on(holder.id))
                // The source has just been heard, however gone its heartbeats make it seem.
                && (holder.id == source.id || is_worth_waiting_for(view, shard, holder.id, waited))
        };
        if holders.iter().any(may_return_with_it) {
            self.wanted = mem::take(&mut self.missing);
            return Need::Patience;
        }
        // What is lost must not hold up the rest of the bucket.
        Need::Nothing
    }

    fn ask(&mut self, view: &View, outbox: &mut Outbox, holders: &[Peer], may_ask: bool) {
        let (mut in_flight, mut hopeless) = (0, Vec::new());
        for (id, search) in &mut self.wanted {
            if in_flight == IN_FLIGHT || !(may_ask || search.is_asking()) {
                break;
            }
            match search.advance(view, outbox, id, holders) {
                true => in_flight += 1,
                false => hopeless.push(id.clone()),
            }
        }
        self.is_listing_fresh &= hopeless.is_empty();
        self.missing.extend(hopeless.iter().filter_map(|id| self.wanted.remove_entry(id)));
    }

    /// `contents` have been checked. Returns whether they are to be stored.
    pub fn handle_answer(&mut self, from: &Route, id: &BlobId, contents: Option<&Bytes>) -> bool {
        if contents.is_none() {
            self.wanted.get_mut(id).into_iter().for_each(|search| search.handle_lack(from));
            return false;
        }
        let sought = self.wanted.remove(id).or_else(|| self.missing.remove(id));
        sought.is_some() && self.fetched.insert(id.clone())
    }
}

fn is_worth_waiting_for(view: &View, shard: ShardId, node: NodeId, waited: Duration) -> bool {
    let is_removed = view.map().plan.node(node).is_none_or(|node| node.leaving);
    // One that the shard is moving away from would delete its copy once the move is over.
    let keeps_the_shard = view.map().target(shard).contains(&node);
    !view.is_gone(node) || waited < MEMBER_PATIENCE || !(is_removed || keeps_the_shard)
}
