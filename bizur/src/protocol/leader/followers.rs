//! What a leader knows of the nodes that hold its shard, held it last or are about to. It is one of
//! them itself.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::ids::{BucketVersion, NodeId, ShardId, Slot};
use crate::protocol::view::View;
use crate::timers::{BEHIND, REMIND_AWAITED, REMIND_LAGGING};

pub struct Followers {
    shard: ShardId,
    all: Vec<Follower>,
    /// When enough had answered the survey. No earlier leader has granted a lease since.
    surveyed_at: Option<Duration>,
}

pub struct Follower {
    id: NodeId,
    /// Its buckets' versions when it promised us, once it has said.
    surveyed: Option<FxHashMap<Slot, BucketVersion>>,
    /// Buckets whose latest write it has not acknowledged.
    lagging: BTreeMap<Slot, Lag>,
    confirmed_round: u64,
}

#[derive(Default)]
struct Lag {
    since: Duration,
    reminded_at: Duration,
    /// The bucket's latest write, if that began or prolonged this lag.
    awaited: Option<BucketVersion>,
}

impl Followers {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, all: Vec::new(), surveyed_at: None }
    }

    pub fn follow_map(&mut self, view: &View) {
        let involved = || view.map().involved(self.shard);
        self.all.retain(|follower| involved().any(|node| node == follower.id));
        for id in involved() {
            if self.all.iter().all(|follower| follower.id != id) {
                let lagging = BTreeMap::new();
                self.all.push(Follower { id, surveyed: None, lagging, confirmed_round: 0 });
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Follower> {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Follower> {
        self.all.iter_mut()
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Follower> {
        self.iter_mut().find(|follower| follower.id == id)
    }

    fn is(&self, id: NodeId, test: impl Fn(&Follower) -> bool) -> bool {
        self.iter().any(|follower| follower.id == id && test(follower))
    }

    pub fn surveyed_at(&self) -> Option<Duration> {
        self.surveyed_at
    }

    /// Call when one more has answered the survey.
    pub fn review_survey(&mut self, view: &View) {
        if self.surveyed_at.is_none() && self.suffice_to_recover(view, Follower::has_answered) {
            self.surveyed_at = Some(view.now());
        }
    }

    /// Whether those that pass the test have, between them, every write that was ever committed.
    pub fn suffice_to_recover(&self, view: &View, test: impl Fn(&Follower) -> bool) -> bool {
        view.config(self.shard).can_recover(|node| self.is(node, &test))
    }

    pub fn is_caught_up(&self, view: &View, node: NodeId) -> bool {
        view.is_alive(node) && self.is(node, |follower| follower.buckets_behind(view) == 0)
    }

    /// Whom to ask in a confirmation round: all other members, or just enough for a majority, those
    /// that answered last.
    pub fn witnesses(&self, view: &View, all: bool) -> Vec<NodeId> {
        let members = view.members(self.shard);
        let others = self.iter().filter(|it| it.id != view.id() && members.contains(&it.id));
        let mut others = Vec::from_iter(others);
        if !all {
            others.sort_by_key(|it| (!view.is_alive(it.id), Reverse(it.confirmed_round)));
            others.truncate(members.len() / 2);
        }
        others.into_iter().map(Follower::id).collect()
    }

    /// Returns whether the node is a follower.
    pub fn note_confirmed(&mut self, from: NodeId, round: u64) -> bool {
        let Some(follower) = self.get_mut(from) else { return false };
        follower.confirmed_round = follower.confirmed_round.max(round);
        true
    }

    pub fn have_confirmed(&self, view: &View, round: u64) -> bool {
        view.config(self.shard).has_majority(|node| self.is(node, |it| it.confirmed_round >= round))
    }
}

impl Follower {
    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn has_answered(&self) -> bool {
        self.surveyed.is_some()
    }

    /// Takes its answer to the survey, and the buckets in which that differs from our replica.
    pub fn note_surveyed(&mut self, versions: FxHashMap<Slot, BucketVersion>, unlike: Vec<Slot>) {
        self.surveyed = Some(versions);
        self.lagging.extend(unlike.into_iter().map(|slot| (slot, Lag::default())));
    }

    /// `None` until it has answered.
    pub fn surveyed_version(&self, slot: Slot) -> Option<BucketVersion> {
        Some(self.surveyed.as_ref()?.get(&slot).copied().unwrap_or_default())
    }

    pub fn correct_survey(&mut self, slot: Slot, version: BucketVersion) {
        if let Some(surveyed) = &mut self.surveyed {
            surveyed.insert(slot, version);
        }
    }

    pub fn note_write(&mut self, now: Duration, slot: Slot, version: BucketVersion) {
        let lag = self.lagging.entry(slot).or_insert(Lag { since: now, ..Lag::default() });
        (lag.reminded_at, lag.awaited) = (now, Some(version));
    }

    /// `latest` looks the bucket's version up, which is seldom needed.
    pub fn note_ack(
        &mut self,
        now: Duration,
        (slot, version): (Slot, BucketVersion),
        latest: impl FnOnce() -> BucketVersion,
    ) {
        let Entry::Occupied(mut lag) = self.lagging.entry(slot) else { return };
        if version == lag.get().awaited.unwrap_or_else(latest) {
            lag.remove();
        } else {
            lag.get_mut().since = now;
        }
    }

    pub fn is_lagging(&self) -> bool {
        !self.lagging.is_empty()
    }

    /// Offers each bucket whose acknowledgement is late, and says whether it is so late as to need
    /// a reminder even if no write awaits it. `remind` returns whether it has sent one.
    pub fn remind(&mut self, view: &View, mut remind: impl FnMut(Slot, bool) -> bool) {
        let round_trip = view.liveness().round_trip(self.id);
        for (&slot, lag) in &mut self.lagging {
            let silence = view.since(lag.reminded_at).saturating_sub(round_trip);
            if silence >= REMIND_AWAITED && remind(slot, silence >= REMIND_LAGGING) {
                lag.reminded_at = view.awake();
            }
        }
    }

    pub fn buckets_behind(&self, view: &View) -> usize {
        let patience = BEHIND + view.liveness().round_trip(self.id);
        let behind = self.lagging.values().filter(|lag| view.since(lag.since) >= patience).count();
        behind.max(self.surveyed.is_none().into())
    }
}
