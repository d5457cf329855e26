//! Raises the cluster's levels once its members allow it.
//!
//! When every member speaks a version, the floor rises to it and shuts older nodes out. When every
//! member has stored that floor, the version is enabled.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::{Context, Peer};
use crate::ids::NodeId;
use crate::wire::{Levels, PROTOCOL_VERSION, PeerMessage, Versions};

const ASK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Upgrade {
    levels: Levels,
    answers: BTreeMap<NodeId, Versions>,
    asked_at: Duration,
}

impl Upgrade {
    pub fn new(levels: Levels) -> Self {
        Self { levels, answers: BTreeMap::new(), asked_at: Duration::ZERO }
    }

    pub fn levels(&self) -> Levels {
        self.levels
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if self.levels.enabled >= PROTOCOL_VERSION
            || !cx.map.is_founded()
            || cx.since(self.asked_at) < ASK_INTERVAL
        {
            return;
        }
        self.asked_at = cx.awake;
        let members = Vec::from_iter(cx.map.current_nodes().map(|node| node.id));
        // A node with another plan may know of members that we do not.
        self.answers.retain(|_, answer| answer.plan_epoch == cx.map.plan.epoch);
        let least = |of: fn(&Versions) -> u16| {
            members.iter().map(|node| self.answers.get(node).map_or(0, of)).min().unwrap_or(0)
        };
        let allowed = Levels { floor: least(|it| it.speaks), enabled: least(|it| it.levels.floor) };
        self.raise(cx, allowed);
        for member in members {
            let is_done = |answer: &Versions| answer.levels.floor >= PROTOCOL_VERSION;
            if !self.answers.get(&member).is_some_and(is_done) {
                cx.send_after_promises(&member.into(), PeerMessage::AskVersions(self.versions(cx)));
            }
        }
    }

    pub fn handle_question(&mut self, cx: &mut Context, from: &Peer, theirs: Versions) {
        self.handle_answer(cx, from.id, theirs);
        cx.send_after_promises(from, PeerMessage::Versions(self.versions(cx)));
    }

    pub fn handle_answer(&mut self, cx: &mut Context, from: NodeId, theirs: Versions) {
        self.raise(cx, theirs.levels);
        if cx.map.plan.node(from).is_some() {
            self.answers.insert(from, theirs);
        }
    }

    fn versions(&self, cx: &Context) -> Versions {
        Versions { speaks: PROTOCOL_VERSION, levels: self.levels, plan_epoch: cx.map.plan.epoch }
    }

    fn raise(&mut self, cx: &mut Context, to: Levels) {
        let raised = |ours: u16, theirs: u16| ours.max(theirs.min(PROTOCOL_VERSION));
        let levels = Levels {
            floor: raised(self.levels.floor, to.floor),
            enabled: raised(self.levels.enabled, to.enabled),
        };
        if levels != self.levels {
            self.levels = levels;
            cx.replica.save_levels(&levels);
        }
    }
}
