//! Moves the shard, and its leadership, to where the plan wants them.
//!
//! New members are filled first, which is only a head start. Then a seal names the successor.
//! Its leader recovers every bucket from majorities of both the old members and the new, and when
//! the last is written back the old members may delete theirs.

use std::time::Duration;

use super::Leader;
use super::office::{Agenda, Allowance, spend};
use crate::ids::NodeId;
use crate::map::{Config, is_majority};
use crate::protocol::outbox::Outbox;
use crate::protocol::view::{Margin, View};
use crate::wire::{PeerMessage, ShardMessage};

const HANDOVER_RESEND: Duration = Duration::from_millis(500);

impl Leader {
    pub fn is_moving(&self, view: &View) -> bool {
        self.precopying || !view.config(self.shard).previous.is_empty()
    }

    pub(super) fn follow_plan(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        allowance: &mut Allowance,
    ) {
        let (config, target) = (view.config(self.shard), view.map().target(self.shard));
        if self.is_sealing() {
            // The seal may be waiting for our own disk.
            if !view.is_fit(self.shard, view.id()) {
                self.hand_over(view, outbox, allowance);
            }
            return;
        }
        if !config.previous.is_empty() {
            if self.unrecovered.is_empty() {
                self.announce(view, outbox, Config { previous: Vec::new(), ..config.clone() });
            }
        } else if view.map().is_misplaced(self.shard)
            && is_majority(target, |node| !view.is_gone(node))
        {
            self.precopying = self.precopying || spend(&mut allowance.moves);
            let ready = |node| self.followers.is_caught_up(view, node);
            if self.precopying
                && is_majority(target, ready)
                && target.iter().all(|&node| ready(node) || view.is_gone(node))
            {
                let successor = Config {
                    instance: config.instance + 1,
                    plan_epoch: view.map().plan.epoch,
                    members: target.to_vec(),
                    previous: config.members.clone(),
                };
                self.seal(agenda, successor);
            }
        } else {
            self.precopying = false;
        }
        if !self.is_moving(view) || !view.is_fit(self.shard, view.id()) {
            self.hand_over(view, outbox, allowance);
        }
    }

    pub(super) fn announce(&self, view: &View, outbox: &mut Outbox, config: Config) {
        let mut nodes: Vec<_> =
            view.map().involved(self.shard).chain(config.members.iter().copied()).collect();
        nodes.sort_unstable();
        nodes.dedup();
        for node in nodes {
            let message = ShardMessage::Config(config.clone());
            outbox.send(view, &node.into(), PeerMessage::Shard(self.shard, message));
        }
    }

    pub(super) fn hand_over(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        allowance: &mut Allowance,
    ) {
        let suits = |&node: &NodeId| {
            let margin = if node == view.id() { Margin::TO_KEEP } else { Margin::TO_GAIN };
            view.is_fit(self.shard, node)
                && (node == view.id()
                    || (view.liveness().has_served_probation(view.awake(), node)
                        && self.followers.is_caught_up(view, node)))
                && !view.is_outdone(self.shard, node, margin)
        };
        // A leader whose disk has stalled may be the very reason why nobody catches up.
        let all = || [view.id()].into_iter().chain(view.map().succession(self.shard));
        let any_fit = || all().find(|&node| view.is_fit(self.shard, node));
        let heir = view.map().succession(self.shard).find(suits).or_else(any_fit);
        if let Some(heir) = heir.filter(|&heir| heir != view.id())
            && view.since(self.handed_over_at) >= HANDOVER_RESEND + view.round_trip_in(self.shard)
            && spend(&mut allowance.handovers)
        {
            self.handed_over_at = view.awake();
            let message = ShardMessage::Handover { ballot: self.ballot };
            outbox.send(view, &heir.into(), PeerMessage::Shard(self.shard, message));
        }
    }
}
