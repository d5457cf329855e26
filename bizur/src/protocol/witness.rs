//! Finds out that a node's data has gone back, as after a restored copy or a disk that lied.
//!
//! Such data is consistent in itself, so only others can tell. Each node counts its commits, and
//! its neighbours remember the highest count that they have heard. After a start it takes nothing
//! from a neighbour until that one has said what it remembers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Fault;
use super::context::Context;
use crate::ids::NodeId;
use crate::wire::{Condition, Sighting, Vitals};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Witness {
    run: u32,
    began_with: u64,
    /// Neighbours from before the start that have not been heard since.
    unheard: BTreeSet<NodeId>,
    sightings: BTreeMap<NodeId, Sighting>,
    unsaved_since: Option<Duration>,
}

impl Witness {
    pub fn new(cx: &Context, run: u32, sightings: BTreeMap<NodeId, Sighting>) -> Self {
        let others = cx.map.plan.nodes.iter().map(|node| node.id).filter(|&node| node != cx.id);
        Self {
            run,
            began_with: cx.replica.store.synced_commits(),
            unheard: others.collect(),
            sightings,
            unsaved_since: None,
        }
    }

    /// Whether the node may yet tell us that we have forgotten what we promised.
    pub fn awaits(&self, node: NodeId) -> bool {
        self.unheard.contains(&node)
    }

    /// Only neighbours send heartbeats, and only they rely on our promises.
    pub fn await_only(&mut self, neighbours: &[NodeId]) {
        self.unheard.retain(|node| neighbours.contains(node));
    }

    pub fn vitals(
        &self,
        cx: &Context,
        to: NodeId,
        newest_seq: u64,
        condition: &Condition,
    ) -> Vitals {
        Vitals {
            me: Sighting { run: self.run, commits: cx.replica.store.synced_commits() },
            began_with: self.began_with,
            you: self.sightings.get(&to).copied().unwrap_or_default(),
            newest_seq,
            condition: condition.clone(),
        }
    }

    /// A node of version 1 has no vitals, and remembers nothing.
    pub fn hear(&mut self, cx: &Context, from: NodeId, vitals: Option<&Vitals>) {
        self.unheard.remove(&from);
        let Some((vitals, node)) = vitals.zip(cx.map.plan.node(from)) else { return };
        if !follows(vitals.you, self.run, self.began_with) {
            return cx.replica.store.fail(Fault::GoneBack {
                has: self.began_with,
                had: vitals.you.commits,
                witness: node.address.clone(),
            });
        }
        // A run that has gone back must not overwrite the evidence, however far it gets.
        let seen = self.sightings.entry(from).or_default();
        if follows(*seen, vitals.me.run, vitals.began_with) && vitals.me.commits > seen.commits {
            *seen = vitals.me;
            self.unsaved_since.get_or_insert(cx.awake);
        }
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if self.unsaved_since.take_if(|since| cx.since(*since) >= SAVE_INTERVAL).is_some() {
            cx.replica.save_sightings(&self.sightings);
        }
    }
}

/// Whether a run that began with so many commits has all that was seen.
fn follows(seen: Sighting, run: u32, began_with: u64) -> bool {
    seen.run == run || seen.commits <= began_with
}
