//! Confirmation rounds. An answer that wrote nothing is true only if we still led after its
//! request arrived. One round shows that for all such answers in all shards.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Leader;
use super::queue::Response;
use crate::ids::{Ballot, NodeId};
use crate::protocol::context::Context;
use crate::protocol::shard::Shard;
use crate::wire::PeerMessage;

/// With this much waiting for a round, a leader answers no more until the round is over. That bounds
/// its memory, and the time for which a flood of large reads holds up the node.
pub(super) const UNCONFIRMED_BYTES: usize = 4 << 20;

pub fn start_confirmation_round(cx: &mut Context, shards: &mut [Shard]) {
    if cx.unconfirmed.is_empty() {
        return;
    }
    cx.round += 1;
    let mut waiting = std::mem::take(&mut cx.unconfirmed);
    waiting.sort_unstable();
    waiting.dedup();
    let mut asked = BTreeMap::<NodeId, Vec<_>>::new();
    for shard in waiting {
        let Some(leader) = shards[usize::from(shard)].leader_mut() else { continue };
        for witness in leader.witnesses(cx) {
            asked.entry(witness).or_default().push((shard, leader.ballot));
        }
        leader.handle_confirmed(cx, cx.id, leader.ballot, cx.round);
    }
    for (witness, shards) in asked {
        cx.send(witness, PeerMessage::Confirm { round: cx.round, shards });
    }
}

impl Leader {
    pub(super) fn respond_when_confirmed(&mut self, cx: &mut Context, response: Response) {
        self.confirming_bytes += response.bytes();
        self.confirming.push_back((cx.round + 1, response));
        cx.unconfirmed.push(self.shard);
    }

    /// Just enough members for a majority, those that answered last; or all, if that was too few.
    fn witnesses(&mut self, cx: &Context) -> Vec<NodeId> {
        let members = &cx.map.config(self.shard).members;
        let mut others: Vec<_> = self
            .followers
            .iter()
            .filter(|follower| follower.id != cx.id && members.contains(&follower.id))
            .collect();
        if !std::mem::take(&mut self.confirmation_overdue) {
            others.sort_by_key(|follower| {
                (!cx.is_alive(follower.id), Reverse(follower.confirmed_round))
            });
            others.truncate(members.len() / 2);
        }
        others.into_iter().map(|follower| follower.id).collect()
    }

    pub(super) fn repeat_confirmation(&mut self, cx: &mut Context) {
        if !self.confirming.is_empty() {
            self.confirmation_overdue = true;
            cx.unconfirmed.push(self.shard);
        }
    }

    pub fn handle_confirmed(&mut self, cx: &mut Context, from: NodeId, ballot: Ballot, round: u64) {
        let current = ballot == self.ballot;
        let Some(follower) = self.follower(from).filter(|_| current) else { return };
        follower.confirmed_round = follower.confirmed_round.max(round);
        let was_held_up = self.confirming_bytes >= UNCONFIRMED_BYTES;
        while let Some(&(needed, _)) = self.confirming.front()
            && cx
                .map
                .config(self.shard)
                .has_majority(|node| self.follower_is(node, |it| it.confirmed_round >= needed))
            && let Some((_, response)) = self.confirming.pop_front()
        {
            self.confirming_bytes -= response.bytes();
            cx.emit(response.outgoing);
        }
        if was_held_up && self.confirming_bytes < UNCONFIRMED_BYTES {
            self.wake_all(cx);
        }
    }
}
