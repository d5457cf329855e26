//! What follows from the view: who is alive, and who should lead. All of it holds for this node too.

use std::time::Duration;

use super::{Margin, View};
use crate::Trouble;
use crate::ids::{NodeId, ShardId};
use crate::map::is_majority;
use crate::wire::Condition;

impl View {
    pub fn is_alive(&self, node: NodeId) -> bool {
        node == self.id || self.liveness.is_alive(self.awake, node)
    }

    pub fn is_gone(&self, node: NodeId) -> bool {
        node != self.id && self.liveness.is_gone(self.awake, node)
    }

    /// Whether those of the shard's members that are not gone make a majority.
    pub fn reaches_majority(&self, shard: ShardId) -> bool {
        self.config(shard).has_majority(|node| !self.is_gone(node))
    }

    /// Of those that this node holds.
    pub fn shards_without_majority(&self) -> usize {
        let is_stranded = |&id: &ShardId| self.is_member_of(id) && !self.reaches_majority(id);
        (0..self.map.shards()).filter(is_stranded).count()
    }

    pub fn has_stalled_disk(&self, node: NodeId) -> bool {
        if node == self.id {
            return self.disk.is_stalled(self.awake);
        }
        self.liveness.has_stalled_disk(node)
    }

    pub fn lacks_space(&self, node: NodeId) -> bool {
        if node == self.id {
            return self.disk.is_full();
        }
        self.liveness.is_full(node) && !self.is_gone(node)
    }

    /// To the farthest member.
    pub fn round_trip_in(&self, shard: ShardId) -> Duration {
        let round_trips = self.members(shard).iter().map(|&node| self.liveness.round_trip(node));
        round_trips.max().unwrap_or_default()
    }

    /// Whether the node would make a good leader of the shard.
    pub fn is_fit(&self, shard: ShardId, node: NodeId) -> bool {
        let works = |node| self.is_alive(node) && !self.has_stalled_disk(node);
        let has_room = |&other: &NodeId| works(other) && !self.lacks_space(other);
        works(node)
            && self.reaches_previous_members(shard, node)
            && !(self.lacks_space(node) && self.members(shard).iter().any(has_room))
    }

    /// While a shard moves, its leader can serve nothing without a majority of the old members too.
    fn reaches_previous_members(&self, shard: ShardId, node: NodeId) -> bool {
        let previous = &self.config(shard).previous;
        let reaches = |it: &Condition| is_majority(previous, |old| !it.unreachable.contains(&old));
        previous.is_empty() || self.condition_of(node).is_none_or(reaches)
    }

    /// Whether another member would lead the shard clearly better.
    pub fn is_outdone(&self, shard: ShardId, node: NodeId, margin: Margin) -> bool {
        let members = self.members(shard);
        // A member of version 1 knows no merit, and would hand the shard straight back.
        if members.iter().any(|&it| self.condition_of(it).is_none() && self.is_alive(it)) {
            return false;
        }
        let heeds_cuts = self.merit.heeds_cuts(self.awake, margin);
        let standing = |node| {
            let Condition { lag_micros, unreachable, .. } = self.condition_of(node)?;
            let missed = unreachable.iter().filter(|it| heeds_cuts && members.contains(it));
            Some((missed.count(), *lag_micros))
        };
        let Some((missed, lag)) = standing(node) else { return false };
        let is_better = |(its_missed, its_lag)| {
            its_missed < missed || (its_missed == missed && margin.is_exceeded(lag, its_lag))
        };
        members.iter().any(|&it| standing(it).is_some_and(is_better) && self.is_fit(shard, it))
    }

    /// Whether clients are at work here or on a neighbour.
    pub fn are_clients_busy(&self) -> bool {
        let is_busy =
            |node| self.condition_of(node).is_some_and(|it| it.is_busy) && self.is_alive(node);
        self.liveness.neighbours().chain([self.id]).any(is_busy)
    }

    /// Why this node is slow, if it is.
    pub fn slowness(&self) -> Option<Trouble> {
        self.merit.slowness(self.awake, &self.liveness)
    }

    fn condition_of(&self, node: NodeId) -> Option<&Condition> {
        if node == self.id { Some(self.condition()) } else { self.liveness.condition(node) }
    }
}
