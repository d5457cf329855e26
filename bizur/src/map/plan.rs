//! Which nodes should hold which shards.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Address;
use crate::ids::NodeId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlannedNode {
    pub id: NodeId,
    pub address: Address,
    /// Removed or replaced. The entry stays, since shards may still name the node.
    pub leaving: bool,
}

/// The operator's wish. It is decided in shard 0's control bucket; each leader then moves its own
/// shard towards it, so no move depends on the process that asked for it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub epoch: u64,
    pub replicas: usize,
    pub nodes: Vec<PlannedNode>,
    /// For each shard, its nodes in the order in which they should lead.
    pub placement: Vec<Vec<NodeId>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PlanChange {
    /// Also gives a known node a new address.
    Add {
        id: NodeId,
        address: Address,
    },
    Remove {
        id: NodeId,
    },
    /// A node that lost its data takes the place of its former self.
    Replace {
        old: NodeId,
        new: NodeId,
    },
    /// A replaced node is back with its data, and takes its place again if the plan is still that
    /// of `epoch`.
    Reinstate {
        id: NodeId,
        epoch: u64,
    },
}

impl fmt::Display for PlanChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Add { id, address } => write!(f, "placing node {id:016x} at {address}"),
            Self::Remove { id } => write!(f, "removing node {id:016x}"),
            Self::Replace { old, new } => {
                write!(f, "replacing wiped node {old:016x} with {new:016x}")
            }
            Self::Reinstate { id, .. } => write!(f, "taking node {id:016x} back, with its data"),
        }
    }
}

impl Plan {
    pub fn found(founders: BTreeMap<NodeId, Address>, replicas: usize, shards: u16) -> Self {
        let nodes =
            founders.into_iter().map(|(id, address)| PlannedNode { id, address, leaving: false });
        let placement = vec![Vec::new(); shards.into()];
        let mut plan = Self { epoch: 1, replicas, nodes: nodes.collect(), placement };
        plan.rebalance();
        plan
    }

    pub fn node(&self, id: NodeId) -> Option<&PlannedNode> {
        self.nodes.iter().find(|node| node.id == id)
    }

    pub fn active(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().filter(|node| !node.leaving).map(|node| node.id)
    }

    pub fn active_at(&self, address: &Address) -> Option<NodeId> {
        self.nodes.iter().find(|node| !node.leaving && node.address == *address).map(|node| node.id)
    }

    /// How many nodes hold each shard.
    pub fn copies(&self) -> usize {
        self.replicas.min(self.active().count()).max(1)
    }

    /// The plan after `change`, or why there is none. Repeating a change changes nothing.
    pub fn changed(&self, change: &PlanChange) -> Result<Self, String> {
        let mut next = self.clone();
        match change {
            PlanChange::Add { id, address } => next.add(*id, address),
            PlanChange::Remove { id } => {
                if let Some(node) = self.node(*id).filter(|node| node.leaving)
                    && self.active_at(&node.address).is_some()
                {
                    return Err(format!(
                        "a new node has just taken over {}; ask again to remove that one",
                        node.address
                    ));
                }
                next.retire(*id);
            }
            PlanChange::Replace { old, new } => {
                // A delayed request must not oust a later successor, or undo a removal.
                if let Some(old) = self.node(*old).filter(|old| !old.leaving)
                    && self.node(*new).is_none()
                {
                    next.add(*new, &old.address);
                }
            }
            PlanChange::Reinstate { id, epoch } => {
                if let Some(node) = self.node(*id).filter(|_| *epoch == self.epoch) {
                    next.add(*id, &node.address);
                }
            }
        }
        if next.active().next().is_none() {
            return Err("it is the last node, so all data would be lost".into());
        }
        if next != *self {
            next.epoch += 1;
            next.rebalance();
        }
        Ok(next)
    }

    fn add(&mut self, id: NodeId, address: &Address) {
        if let Some(predecessor) = self.active_at(address).filter(|&other| other != id) {
            self.retire(predecessor);
            for nodes in self.placement.iter_mut().filter(|nodes| !nodes.contains(&id)) {
                nodes.iter_mut().filter(|node| **node == predecessor).for_each(|node| *node = id);
            }
        }
        let added = PlannedNode { id, address: address.clone(), leaving: false };
        match self.nodes.iter_mut().find(|node| node.id == id) {
            Some(known) => *known = added,
            None => self.nodes.push(added),
        }
    }

    fn retire(&mut self, id: NodeId) {
        self.nodes.iter_mut().filter(|node| node.id == id).for_each(|node| node.leaving = true);
    }

    fn rebalance(&mut self) {
        let copies = self.copies();
        let mut held = self.tally();
        for nodes in &mut self.placement {
            nodes.retain(|node| held.contains_key(node));
            nodes.iter().for_each(|node| *held.entry(*node).or_default() += 1);
        }
        let before = self.placement.clone();
        for (shard, nodes) in self.placement.iter_mut().enumerate() {
            while nodes.len() < copies {
                let free = held.iter_mut().filter(|(node, _)| !nodes.contains(node));
                let emptiest = free.min_by_key(|(node, count)| (**count, scatter(shard, **node)));
                let Some((node, count)) = emptiest else { break };
                nodes.push(*node);
                *count += 1;
            }
        }
        while self.even_out_one_replica(&mut held, &before).is_some() {}
        self.even_out_leaders();
    }

    fn tally(&self) -> BTreeMap<NodeId, usize> {
        self.active().map(|node| (node, 0)).collect()
    }

    fn even_out_one_replica(
        &mut self,
        held: &mut BTreeMap<NodeId, usize>,
        before: &[Vec<NodeId>],
    ) -> Option<()> {
        let (&to, &fewest) = held.iter().min_by_key(|(_, count)| **count)?;
        let (&from, _) =
            held.iter().max_by_key(|(_, count)| **count).filter(|(_, most)| **most > fewest + 1)?;
        // Redirecting a replica that has to move anyway is free.
        let (_, nodes) = (self.placement.iter_mut().enumerate())
            .filter(|(_, nodes)| nodes.contains(&from) && !nodes.contains(&to))
            .min_by_key(|(shard, _)| (before[*shard].contains(&from), scatter(*shard, to)))?;
        *nodes.iter_mut().find(|node| **node == from)? = to;
        *held.get_mut(&from)? -= 1;
        *held.get_mut(&to)? += 1;
        Some(())
    }

    fn even_out_leaders(&mut self) {
        let mut led = self.tally();
        for leader in self.placement.iter().filter_map(|nodes| nodes.first()) {
            *led.entry(*leader).or_default() += 1;
        }
        for start in self.active().collect::<Vec<_>>().repeat(2) {
            while let Some(relieved) = self.shift_one_leader(start, &led) {
                *led.entry(start).or_default() -= 1;
                *led.entry(relieved).or_default() += 1;
            }
        }
        // A dead leader's shards then fall evenly to the others.
        for (shard, nodes) in self.placement.iter_mut().enumerate() {
            if let Some(deputies) = nodes.get_mut(1..) {
                deputies.sort_by_key(|node| scatter(shard, *node));
            }
        }
    }

    /// Passes one leadership from `start`, along a chain of shards if need be, to a node that
    /// leads at least two fewer. Returns that node.
    fn shift_one_leader(&mut self, start: NodeId, led: &BTreeMap<NodeId, usize>) -> Option<NodeId> {
        let mut reached = vec![(start, None)];
        let mut visited = 0;
        while let Some(&(leader, _)) = reached.get(visited) {
            if led[&leader] + 1 < led[&start] {
                let mut step = reached[visited];
                while let (heir, Some((shard, earlier))) = step {
                    let nodes: &mut Vec<_> = &mut self.placement[shard];
                    let place = nodes.iter().position(|&node| node == heir)?;
                    nodes.swap(0, place);
                    step = reached[earlier];
                }
                return Some(leader);
            }
            for (shard, nodes) in self.placement.iter().enumerate() {
                for &heir in nodes.iter().filter(|_| nodes[0] == leader) {
                    if reached.iter().all(|(node, _)| *node != heir) {
                        reached.push((heir, Some::<(usize, usize)>((shard, visited))));
                    }
                }
            }
            visited += 1;
        }
        None
    }
}

/// Breaks ties so that nodes do not pair up.
fn scatter(shard: usize, node: NodeId) -> u64 {
    xxh3_64_with_seed(&node.to_be_bytes(), shard as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(id: NodeId) -> Address {
        format!("node{id}").parse().unwrap()
    }

    fn founded(nodes: u64) -> Plan {
        Plan::found((1..=nodes).map(|id| (id, address(id))).collect(), 3, 256)
    }

    fn held_by(plan: &Plan, id: NodeId) -> usize {
        plan.placement.iter().filter(|nodes| nodes.contains(&id)).count()
    }

    fn assert_even(plan: &Plan) {
        let led = |id| plan.placement.iter().filter(|nodes| nodes[0] == id).count();
        for counts in [
            plan.active().map(|id| held_by(plan, id)).collect::<Vec<_>>(),
            plan.active().map(led).collect(),
        ] {
            assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{counts:?}");
        }
        assert!(plan.placement.iter().all(|nodes| nodes.len() == plan.copies()));
    }

    fn moves(from: &Plan, to: &Plan) -> usize {
        let pairs = from.placement.iter().zip(&to.placement);
        pairs.map(|(old, new)| new.iter().filter(|node| !old.contains(node)).count()).sum()
    }

    #[test]
    fn founders_share_replicas_and_leaders_evenly() {
        for nodes in [1, 2, 3, 5, 12, 48, 192] {
            assert_even(&founded(nodes));
        }
    }

    #[test]
    fn growing_and_shrinking_stay_even_and_move_only_what_they_must() {
        let mut plan = founded(1);
        for id in 2..=12 {
            let next = plan.changed(&PlanChange::Add { id, address: address(id) }).unwrap();
            assert_even(&next);
            assert_eq!(moves(&plan, &next), held_by(&next, id));
            plan = next;
        }
        for id in 1..=9 {
            let next = plan.changed(&PlanChange::Remove { id }).unwrap();
            assert_even(&next);
            assert_eq!(moves(&plan, &next), held_by(&plan, id));
            plan = next;
        }
    }

    #[test]
    fn a_successor_takes_exactly_its_predecessors_shards_once() {
        let plan = founded(5);
        let next = plan.changed(&PlanChange::Replace { old: 2, new: 9 }).unwrap();
        assert_eq!(
            (held_by(&next, 9), moves(&plan, &next)),
            (held_by(&plan, 2), held_by(&plan, 2))
        );
        assert_eq!(next.changed(&PlanChange::Replace { old: 2, new: 8 }).unwrap(), next);
    }

    #[test]
    fn the_last_node_cannot_be_removed() {
        assert!(founded(1).changed(&PlanChange::Remove { id: 1 }).is_err());
    }
}
