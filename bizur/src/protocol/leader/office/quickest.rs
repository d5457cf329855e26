//! Which neighbours have lately been quickest to acknowledge, so that the others' copies can wait.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::NodeId;
use crate::map::is_majority;
use crate::protocol::view::View;

/// When each neighbour was last among a write's majority.
#[derive(Default)]
pub struct Quickest(BTreeMap<NodeId, Duration>);

impl Quickest {
    pub fn follow_map(&mut self, view: &View) {
        let counted_at = |node| (node, self.0.get(&node).copied().unwrap_or_default());
        self.0 = view.liveness().neighbours().map(counted_at).collect();
    }

    pub fn note_counted(&mut self, now: Duration, node: NodeId) {
        if let Some(counted_at) = self.0.get_mut(&node) {
            *counted_at = now;
        }
    }

    /// Whether a write's majority is likely to be complete without `node`. If that proves wrong,
    /// the node is counted and so moves up.
    pub fn is_spare(&self, view: &View, node: NodeId, members: &[NodeId]) -> bool {
        let rank = |node| Some((self.0.get(&node)?, node));
        let own = rank(node);
        is_majority(members, |other| other == view.id() || rank(other) > own)
    }
}
