//! Looks for the contents of one blob among the nodes that may hold it.

use std::time::Duration;

use crate::BlobId;
use crate::ids::{NodeId, ShardId};
use crate::protocol::outbox::{Outbox, Peer};
use crate::protocol::view::View;
use crate::wire::{Message, Route};

/// It doubles with each question that goes unanswered.
const PATIENCE: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: usize = 3;

#[derive(Default)]
pub struct Search {
    /// Only a node's own word shows that it lacks the blob: a silent one may just be slow.
    lacking: Vec<NodeId>,
    asked: Option<Enquiry>,
    unanswered: usize,
}

struct Enquiry {
    node: NodeId,
    route: Route,
    /// Or when it was last chased.
    at: Duration,
    is_chased: bool,
}

impl Search {
    pub fn is_asking(&self) -> bool {
        self.asked.is_some()
    }

    /// Asks the next of `holders` when that is due. Returns whether anybody is left to ask.
    pub fn advance(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        id: &BlobId,
        holders: &[Peer],
    ) -> bool {
        let patience = PATIENCE * (1 << self.unanswered.min(MOST_DOUBLINGS));
        if let Some(asked) = &mut self.asked {
            let is_late = view.since(asked.at) >= patience;
            let can_chase = view.liveness().can_be_chased(asked.node);
            if view.is_gone(asked.node) || (is_late && !can_chase) {
                (self.asked, self.unanswered) = (None, self.unanswered + 1);
            } else if is_late {
                (asked.at, asked.is_chased) = (view.awake(), true);
                // The route by which it wrote to us may have ended since.
                let routes = holders
                    .iter()
                    .filter(|it| it.id == asked.node)
                    .filter_map(|it| it.best_route(view));
                asked.route = routes.last().unwrap_or(asked.route.clone());
                outbox.post(asked.route.clone(), Message::ChasePayload(id.clone()));
            }
        }
        if self.asked.is_none() {
            let hopeful = holders.iter().filter(|it| self.may_be_on(it.id) && !view.is_gone(it.id));
            let hopeful =
                Vec::from_iter(hopeful.filter_map(|it| Some((it.id, it.best_route(view)?))));
            let Some(turn) = self.unanswered.checked_rem(hopeful.len()) else { return false };
            let (node, route) = hopeful[turn].clone();
            outbox.post(route.clone(), Message::GetPayload(id.clone()));
            self.asked = Some(Enquiry { node, route, at: view.awake(), is_chased: false });
        }
        true
    }

    /// The contents would have come before this.
    pub fn handle_chased(&mut self, from: &Route) {
        if self.asked.take_if(|asked| asked.is_chased && asked.route == *from).is_some() {
            self.unanswered += 1;
        }
    }

    pub fn handle_lack(&mut self, from: &Route) {
        if let Some(asked) = self.asked.take_if(|asked| asked.route == *from) {
            self.lacking.push(asked.node);
        }
    }

    pub fn may_be_on(&self, node: NodeId) -> bool {
        !self.lacking.contains(&node)
    }
}

/// The other nodes that may hold the shard's blobs, `likeliest` first.
pub fn holders(view: &View, shard: ShardId, likeliest: Option<&Peer>) -> Vec<Peer> {
    let mut holders = Vec::from_iter(likeliest.cloned());
    for node in view.map().involved(shard) {
        if node != view.id() && holders.iter().all(|holder| holder.id != node) {
            holders.push(node.into());
        }
    }
    holders
}
