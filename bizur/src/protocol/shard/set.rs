//! All of a node's shards, and what they do together.

use std::collections::BTreeMap;

use super::{Parts, Shard};
use crate::ids::{NodeId, ShardId};
use crate::protocol::leader::{Allowance, Leader, Office};
use crate::protocol::outbox::Outbox;
use crate::protocol::replica::{Replica, Vote};
use crate::protocol::view::View;
use crate::wire::PeerMessage;

/// Every shard of the cluster, held or not. There are none until the node knows its cluster.
#[derive(Default)]
pub struct Shards {
    all: Vec<Shard>,
    ticks: u16,
}

impl Shards {
    /// Takes a vote for each shard of the view's map.
    pub fn open(&mut self, view: &View, replica: &Replica, votes: Vec<Vote>) {
        self.all = (0..).zip(votes).map(|(id, vote)| Shard::new(view, replica, id, vote)).collect();
    }

    pub fn get_mut(&mut self, id: ShardId) -> Option<&mut Shard> {
        self.all.get_mut(usize::from(id))
    }

    pub fn leader(&self, id: ShardId) -> Option<&Leader> {
        self.all.get(usize::from(id))?.leader()
    }

    pub fn leader_mut(&mut self, id: ShardId) -> Option<&mut Leader> {
        self.get_mut(id)?.leader_mut()
    }

    pub fn leaders(&self) -> impl Iterator<Item = &Leader> {
        self.all.iter().filter_map(Shard::leader)
    }

    pub fn leaders_mut(&mut self) -> impl Iterator<Item = &mut Leader> {
        self.all.iter_mut().filter_map(Shard::leader_mut)
    }

    pub fn tick(&mut self, view: &View, parts: &mut Parts) {
        let moving = self.leaders().filter(|leader| leader.is_moving(view)).count();
        self.ticks = self.ticks.wrapping_add(1);
        let mut allowance = Allowance::for_tick(self.ticks, moving);
        // A random start keeps the first shards from using up every allowance.
        let start = view.random().usize(0..=self.all.len());
        let (later, first) = self.all.split_at_mut(start);
        for shard in first.iter_mut().chain(later) {
            shard.tick(view, parts, &mut allowance);
        }
    }

    /// One message to each witness serves all the leaders that have asked for a round.
    pub fn start_confirmation_round(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
    ) {
        let Some((round, waiting)) = office.agenda.begin_round() else { return };
        let mut asked = BTreeMap::<NodeId, Vec<_>>::new();
        for shard in waiting {
            let Some(leader) = self.leader_mut(shard) else { continue };
            for witness in leader.join_round(view, outbox, &mut office.agenda, round) {
                asked.entry(witness).or_default().push((shard, leader.ballot()));
            }
        }
        for (witness, shards) in asked {
            outbox.send(view, &witness.into(), PeerMessage::Confirm { round, shards });
        }
    }
}
