//! Finds out that a node's data has gone back, as after a restored copy or a disk that lied.
//!
//! Such data is consistent in itself, so only others can tell. Each node counts its commits, and
//! its neighbours remember the highest count that they have heard. After a start it takes nothing
//! from a neighbour until that one has said what it remembers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fault::Fault;
use super::replica::Replica;
use super::view::View;
use crate::ids::NodeId;
use crate::wire::{Sighting, Vitals};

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
    pub fn new(
        view: &View,
        replica: &Replica,
        run: u32,
        sightings: BTreeMap<NodeId, Sighting>,
    ) -> Self {
        let others =
            view.map().plan.nodes.iter().map(|node| node.id).filter(|&node| node != view.id());
        Self {
            run,
            began_with: replica.synced_commits(),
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
    pub fn await_only_neighbours(&mut self, view: &View) {
        self.unheard.retain(|&node| view.liveness().is_neighbour(node));
    }

    pub fn vitals(&self, view: &View, replica: &Replica, to: NodeId, newest_seq: u64) -> Vitals {
        Vitals {
            me: Sighting { run: self.run, commits: replica.synced_commits() },
            began_with: self.began_with,
            you: self.sightings.get(&to).copied().unwrap_or_default(),
            newest_seq,
            condition: view.condition().clone(),
        }
    }

    /// A node of version 1 has no vitals, and remembers nothing.
    pub fn hear(
        &mut self,
        view: &View,
        from: NodeId,
        vitals: Option<&Vitals>,
    ) -> Result<(), Fault> {
        self.unheard.remove(&from);
        let Some((vitals, node)) = vitals.zip(view.map().plan.node(from)) else { return Ok(()) };
        if !follows(vitals.you, self.run, self.began_with) {
            return Err(Fault::GoneBack {
                has: self.began_with,
                had: vitals.you.commits,
                witness: node.address.clone(),
            });
        }
        // A run that has gone back must not overwrite the evidence, however far it gets.
        let seen = self.sightings.entry(from).or_default();
        if follows(*seen, vitals.me.run, vitals.began_with) && vitals.me.commits > seen.commits {
            *seen = vitals.me;
            self.unsaved_since.get_or_insert(view.awake());
        }
        Ok(())
    }

    pub fn tick(&mut self, view: &View, replica: &mut Replica) {
        if self.unsaved_since.take_if(|since| view.since(*since) >= SAVE_INTERVAL).is_some() {
            replica.save_sightings(&self.sightings);
        }
    }
}

/// Whether a run that began with so many commits has all that was seen.
fn follows(seen: Sighting, run: u32, began_with: u64) -> bool {
    seen.run == run || seen.commits <= began_with
}
