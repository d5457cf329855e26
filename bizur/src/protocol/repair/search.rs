//! Looks for the contents of one blob among the nodes that may hold it.

use std::time::Duration;

use crate::BlobId;
use crate::ids::{NodeId, ShardId};
use crate::protocol::context::{Context, Peer};
use crate::wire::{Message, Route};

/// It doubles with each question that goes unanswered.
const PATIENCE: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: usize = 3;

#[derive(Default)]
pub struct Search {
    /// Only a node's own word shows that it lacks the blob: a silent one may just be slow.
    lacking: Vec<NodeId>,
    asked: Option<(NodeId, Route, Duration)>,
    unanswered: usize,
}

impl Search {
    /// Asks the next of `holders` when that is due. Returns whether anybody is left to ask.
    pub fn advance(&mut self, cx: &mut Context, id: &BlobId, holders: &[Peer]) -> bool {
        let patience = PATIENCE * (1 << self.unanswered.min(MOST_DOUBLINGS));
        if self
            .asked
            .take_if(|(node, _, at)| cx.is_gone(*node) || cx.since(*at) >= patience)
            .is_some()
        {
            self.unanswered += 1;
        }
        if self.asked.is_none() {
            let hopeful = holders.iter().filter(|it| self.may_be_on(it.id) && !cx.is_gone(it.id));
            let hopeful = Vec::from_iter(hopeful.filter_map(|it| Some((it.id, cx.route_to(it)?))));
            let Some(turn) = self.unanswered.checked_rem(hopeful.len()) else { return false };
            let (node, route) = hopeful[turn].clone();
            cx.post(route.clone(), Message::GetPayload(id.clone()));
            self.asked = Some((node, route, cx.awake));
        }
        true
    }

    pub fn handle_lack(&mut self, from: &Route) {
        if let Some((node, ..)) = self.asked.take_if(|(_, asked, _)| asked == from) {
            self.lacking.push(node);
        }
    }

    pub fn may_be_on(&self, node: NodeId) -> bool {
        !self.lacking.contains(&node)
    }
}

/// The other nodes that may hold the shard's blobs, `likeliest` first.
pub fn holders(cx: &Context, shard: ShardId, likeliest: Option<&Peer>) -> Vec<Peer> {
    let mut holders = Vec::from_iter(likeliest.cloned());
    for node in cx.map.involved(shard) {
        if node != cx.id && holders.iter().all(|holder| holder.id != node) {
            holders.push(node.into());
        }
    }
    holders
}
