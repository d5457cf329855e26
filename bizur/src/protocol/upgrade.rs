//! Raises the cluster's levels once its members allow it.
//!
//! When every member speaks a version, the floor rises to it and shuts older nodes out. When every
//! member has stored that floor, the version is enabled.

use std::collections::BTreeMap;
use std::time::Duration;

use super::outbox::{Outbox, Peer};
use super::replica::Replica;
use super::view::View;
use crate::ids::NodeId;
use crate::timers::TICK;
use crate::wire::{Levels, PROTOCOL_VERSION, PeerMessage, Versions};

/// The first questions follow each other sooner, so that a new cluster has its level when it is healthy.
const LONGEST_ASK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Upgrade {
    levels: Levels,
    answers: BTreeMap<NodeId, Versions>,
    asked_at: Duration,
    interval: Duration,
}

impl Upgrade {
    pub fn new(levels: Levels) -> Self {
        Self {
            levels,
            answers: BTreeMap::new(),
            asked_at: Duration::ZERO,
            interval: Duration::ZERO,
        }
    }

    pub fn levels(&self) -> Levels {
        self.levels
    }

    pub fn tick(&mut self, view: &View, replica: &mut Replica, outbox: &mut Outbox) {
        if self.levels.enabled >= PROTOCOL_VERSION
            || !view.map().is_founded()
            || view.since(self.asked_at) < self.interval
        {
            return;
        }
        self.asked_at = view.awake();
        self.interval = (self.interval + TICK / 4).min(LONGEST_ASK_INTERVAL);
        let members = Vec::from_iter(view.map().current_nodes().map(|node| node.id));
        // A node with another plan may know of members that we do not.
        self.answers.retain(|_, answer| answer.plan_epoch == view.map().plan.epoch);
        let least = |of: fn(&Versions) -> u16| {
            members.iter().map(|node| self.answers.get(node).map_or(0, of)).min().unwrap_or(0)
        };
        let allowed = Levels { floor: least(|it| it.speaks), enabled: least(|it| it.levels.floor) };
        self.raise(replica, allowed);
        for member in members {
            let is_done = |answer: &Versions| answer.levels.floor >= PROTOCOL_VERSION;
            if !self.answers.get(&member).is_some_and(is_done) {
                let question = PeerMessage::AskVersions(self.versions(view));
                outbox.send_after(view, replica.promise_point(), &member.into(), question);
            }
        }
    }

    pub fn handle_question(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        from: &Peer,
        theirs: Versions,
    ) {
        self.handle_answer(view, replica, from.id, theirs);
        let answer = PeerMessage::Versions(self.versions(view));
        outbox.send_after(view, replica.promise_point(), from, answer);
    }

    pub fn handle_answer(
        &mut self,
        view: &View,
        replica: &mut Replica,
        from: NodeId,
        theirs: Versions,
    ) {
        self.raise(replica, theirs.levels);
        if view.map().plan.node(from).is_some() {
            self.answers.insert(from, theirs);
        }
    }

    fn versions(&self, view: &View) -> Versions {
        Versions {
            speaks: PROTOCOL_VERSION,
            levels: self.levels,
            plan_epoch: view.map().plan.epoch,
        }
    }

    fn raise(&mut self, replica: &mut Replica, to: Levels) {
        let raised = |ours: u16, theirs: u16| ours.max(theirs.min(PROTOCOL_VERSION));
        let levels = Levels {
            floor: raised(self.levels.floor, to.floor),
            enabled: raised(self.levels.enabled, to.enabled),
        };
        if levels != self.levels {
            self.levels = levels;
            replica.save_levels(&levels);
        }
    }
}
