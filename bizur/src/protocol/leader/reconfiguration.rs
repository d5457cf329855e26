//! Moves the shard, and its leadership, to where the plan wants them.
//!
//! New members are filled first, which is only a head start. Then a seal names the successor.
//! Its leader recovers every bucket from majorities of both the old members and the new, and when
//! the last is written back the old members may delete theirs.

use std::time::Duration;

use super::{Budget, Leader, spend};
use crate::map::{Config, is_majority};
use crate::protocol::context::Context;
use crate::protocol::merit::Margin;
use crate::wire::ShardMessage;

const HANDOVER_RESEND: Duration = Duration::from_millis(500);

impl Leader {
    pub fn is_moving(&self, cx: &Context) -> bool {
        self.precopying || !cx.map.config(self.shard).previous.is_empty()
    }

    pub(super) fn follow_plan(&mut self, cx: &mut Context, budget: &mut Budget) {
        let (config, target) = (cx.map.config(self.shard), cx.map.target(self.shard));
        if self.is_sealing() {
            return;
        }
        if !config.previous.is_empty() {
            if self.unrecovered.is_empty() {
                self.announce(cx, Config { previous: Vec::new(), ..config.clone() });
            }
        } else if cx.map.is_misplaced(self.shard) && is_majority(target, |node| !cx.is_gone(node)) {
            self.precopying = self.precopying || spend(&mut budget.moves);
            let ready = |node| self.is_caught_up(cx, node);
            if self.precopying
                && is_majority(target, ready)
                && target.iter().all(|&node| ready(node) || cx.is_gone(node))
            {
                let successor = Config {
                    instance: config.instance + 1,
                    plan_epoch: cx.map.plan.epoch,
                    members: target.to_vec(),
                    previous: config.members.clone(),
                };
                self.seal(cx, successor);
            }
        } else {
            self.precopying = false;
        }
        if !self.is_moving(cx) || !cx.is_fit(self.shard, cx.id) {
            self.hand_over(cx, budget);
        }
    }

    pub(super) fn announce(&self, cx: &mut Context, config: Config) {
        let mut nodes: Vec<_> =
            cx.map.involved(self.shard).chain(config.members.iter().copied()).collect();
        nodes.sort_unstable();
        nodes.dedup();
        for node in nodes {
            self.tell(cx, node, ShardMessage::Config(config.clone()));
        }
    }

    pub(super) fn hand_over(&mut self, cx: &mut Context, budget: &mut Budget) {
        let suits = |&node: &u64| {
            let margin = if node == cx.id { Margin::TO_KEEP } else { Margin::TO_GAIN };
            cx.is_fit(self.shard, node)
                && (node == cx.id || (cx.has_served_probation(node) && self.is_caught_up(cx, node)))
                && !cx.is_outdone(self.shard, node, margin)
        };
        // A leader whose disk has stalled may be the very reason why nobody catches up.
        let all = || [cx.id].into_iter().chain(cx.map.succession(self.shard));
        let any_fit = || all().find(|&node| cx.is_fit(self.shard, node));
        let heir = cx.map.succession(self.shard).find(suits).or_else(any_fit);
        if let Some(heir) = heir.filter(|&heir| heir != cx.id)
            && cx.since(self.handed_over_at) >= HANDOVER_RESEND + cx.round_trip_in(self.shard)
            && spend(&mut budget.handovers)
        {
            self.handed_over_at = cx.awake;
            self.tell(cx, heir, ShardMessage::Handover { ballot: self.ballot });
        }
    }
}
