//! The operator: adds, removes and wipes nodes, but never destroys more than a shard can bear.

use std::collections::BTreeSet;
use std::time::Duration;

use bizur::{ClientOptions, Error};

use super::Run;
use crate::world::{Caller, Pending, World, is_settled};

const MOST_MACHINES: usize = 8;

/// A refused change is asked for again this often, for the reason may be a passing fault.
const ASK_AGAIN: Duration = Duration::from_millis(300);

pub(super) struct Members {
    /// Those that were founders or have been asked to join, and have not been asked to leave.
    staying: BTreeSet<usize>,
    leaving: BTreeSet<usize>,
    /// Whether the cluster has been seen whole since it was founded or a disk was lost.
    pub(super) whole: bool,
    /// Each change has an operator of its own, so that several can be under way at once.
    /// `true` marks an add.
    changes: Vec<(bool, Pending<()>)>,
    retired: BTreeSet<usize>,
}

impl Members {
    pub(super) fn new(founders: Vec<usize>) -> Members {
        let (leaving, changes, retired) = Default::default();
        Members { staying: founders.into_iter().collect(), leaving, whole: false, changes, retired }
    }

    pub(super) fn present(&self) -> Vec<usize> {
        self.staying.union(&self.leaving).copied().collect()
    }

    pub(super) fn staying(&self) -> Vec<usize> {
        self.staying.iter().copied().collect()
    }

    pub(super) fn is_gone(&self, node: usize) -> bool {
        self.retired.contains(&node)
    }

    pub(super) fn changes_decided(&self) -> bool {
        self.changes.iter().all(|(_, change)| change.is_done())
    }

    /// Switches off the machines that have been removed.
    pub(super) fn retire(&mut self, world: &mut World) {
        for node in std::mem::take(&mut self.leaving) {
            world.crash(node);
            self.retired.insert(node);
        }
    }
}

impl Run {
    /// Whether every shard keeps a majority if one more node is lost.
    pub(super) fn can_lose_a_node(&self) -> bool {
        self.members.whole && self.plan.shape.founders.min(self.plan.shape.replicas) >= 3
    }

    pub(super) fn wipe(&mut self, node: usize) -> bool {
        if !self.members.whole && self.members.changes_decided() {
            self.members.whole = self.is_settled_within(Duration::from_millis(100));
        }
        let bearable = self.can_lose_a_node();
        if bearable {
            self.members.whole = false;
            self.world.wipe(node);
        }
        bearable
    }

    pub(super) fn add_node(&mut self) {
        if self.world.node_count() < MOST_MACHINES {
            let node = self.world.start_node(&self.members.present());
            self.members.staying.insert(node);
            self.change(node, true);
        }
    }

    pub(super) fn remove_node(&mut self, node: usize) {
        // A removal may overtake an add, and must not leave too few nodes to spare one.
        let undecided_adds = self.members.changes.iter().filter(|(add, it)| *add && !it.is_done());
        let may_shrink =
            self.members.staying.len() > self.plan.shape.replicas + undecided_adds.count();
        let is_member = node < self.plan.shape.founders || self.members.changes_decided();
        if may_shrink && is_member && self.members.staying.remove(&node) {
            self.members.leaving.insert(node);
            self.change(node, false);
        }
    }

    fn change(&mut self, node: usize, add: bool) {
        self.world.note(format!("node {node} is to be {}", if add { "added" } else { "removed" }));
        let operator = self.operator();
        let (client, address) = (operator.client.clone(), World::address(node));
        let change = operator.spawn(async move {
            loop {
                let result = match add {
                    true => client.add_node(&address).await,
                    false => client.remove_node(&address).await,
                };
                match result {
                    Ok(()) => return,
                    Err(
                        Error::Rejected(_)
                        | Error::Unknown
                        | Error::Unavailable
                        | Error::Unreachable(_),
                    ) => {
                        client.runtime().sleep(ASK_AGAIN).await;
                    }
                    Err(error) => panic!("changing node {node}: {error}"),
                }
            }
        });
        self.members.changes.push((add, change));
    }

    pub(super) fn operator(&mut self) -> Caller {
        self.world.start_client(&self.members.present(), ClientOptions::default())
    }

    /// Whether `status` says, at the first asking, that all is well with the nodes that stay.
    fn is_settled_within(&mut self, limit: Duration) -> bool {
        let operator = self.operator();
        let client = operator.client.clone();
        let asked = operator.spawn(async move { client.status().await });
        self.world.run_until(limit, |_| asked.is_done());
        self.world.dismiss(&operator);
        let staying = self.members.staying();
        asked.take().is_some_and(|status| status.is_ok_and(|s| is_settled(&s, &staying)))
    }
}
