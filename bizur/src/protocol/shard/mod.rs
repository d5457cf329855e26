//! A node as a member of one shard: what it has promised, and the role that it has.

mod election;
mod following;
mod set;

use std::time::Duration;

use self::election::{Campaign, Churn};
pub use self::set::Shards;
use super::leader::{Allowance, Leader, Office};
use super::outbox::{Outbox, Peer};
use super::repair::{Puller, Repair};
use super::replica::{Replica, Vote};
use super::view::View;
use crate::ids::{Ballot, NodeId, ShardId};
use crate::wire::{PeerMessage, ShardMessage};

/// The parts of a node that a promise touches: it is stored, and ends the pulls and the leadership
/// of earlier ballots. Whatever cannot make one takes just the parts that it needs.
pub struct Parts {
    pub replica: Replica,
    pub outbox: Outbox,
    pub repair: Repair,
    pub office: Office,
}

impl Parts {
    pub fn puller<'a>(&'a mut self, view: &'a View) -> Puller<'a> {
        self.repair.puller(view, &mut self.replica, &mut self.outbox)
    }
}

enum Role {
    Follower,
    Candidate(Campaign),
    Leader(Box<Leader>),
}

pub struct Shard {
    id: ShardId,
    vote: Vote,
    role: Role,
    /// The leader, or the candidate with our vote, that was last heard, and when.
    heard: NodeId,
    heard_at: Duration,
    churn: Churn,
}

impl Shard {
    fn new(view: &View, replica: &Replica, id: ShardId, vote: Vote) -> Self {
        // A write may have reached the disk ahead of the promise that came with it.
        let written = replica.versions(id).map(|(_, version)| version.ballot).max();
        let floor = Ballot { instance: view.config(id).instance, election: 0 };
        let implied = written.unwrap_or_default().max(floor);
        let vote = if implied > vote.promised {
            Vote { promised: implied, candidate: None }
        } else {
            vote
        };
        Self {
            id,
            vote,
            role: Role::Follower,
            heard: view.id(),
            heard_at: view.awake(),
            churn: Churn::default(),
        }
    }

    pub fn promised(&self) -> Ballot {
        self.vote.promised
    }

    fn leader(&self) -> Option<&Leader> {
        if let Role::Leader(leader) = &self.role { Some(leader) } else { None }
    }

    fn leader_mut(&mut self) -> Option<&mut Leader> {
        if let Role::Leader(leader) = &mut self.role { Some(leader) } else { None }
    }

    fn tick(&mut self, view: &View, parts: &mut Parts, allowance: &mut Allowance) {
        let Parts { replica, outbox, office, .. } = parts;
        match &mut self.role {
            Role::Leader(it) if it.is_at_rest(view) && !allowance.covers_resting(self.id) => {}
            Role::Leader(_) if !view.reaches_majority(self.id) => self.step_down(view, outbox),
            Role::Leader(leader) if leader.needs_fresh_ballot() => self.stand(view, parts),
            Role::Leader(leader) => leader.tick(view, replica, outbox, office, allowance),
            _ => self.tick_election(view, outbox),
        }
    }

    /// Whether the sender may act under `ballot`. If so, no lower one is heeded from now on.
    pub fn heed(&mut self, view: &View, parts: &mut Parts, from: &Peer, ballot: Ballot) -> bool {
        if ballot.instance > view.config(self.id).instance {
            return false;
        }
        if ballot < self.vote.promised {
            self.nack(view, &mut parts.outbox, from, ballot);
            return false;
        }
        if ballot > self.vote.promised {
            self.promise(view, parts, ballot, None);
        }
        true
    }

    fn nack(&self, view: &View, outbox: &mut Outbox, to: &Peer, refused: Ballot) {
        let config = view.config(self.id);
        if refused.instance < config.instance {
            self.tell(view, outbox, to, ShardMessage::Config(config.clone()));
        }
        self.tell(view, outbox, to, ShardMessage::Nack { promised: self.vote.promised });
    }

    fn tell(&self, view: &View, outbox: &mut Outbox, to: &Peer, message: ShardMessage) {
        outbox.send(view, to, PeerMessage::Shard(self.id, message));
    }

    /// All work begun under an earlier ballot ends here.
    fn promise(
        &mut self,
        view: &View,
        parts: &mut Parts,
        promised: Ballot,
        candidate: Option<NodeId>,
    ) {
        self.step_down(view, &mut parts.outbox);
        parts.repair.abort_all(view, &mut parts.replica, self.id);
        if candidate.is_some() {
            self.churn.note_election(view.awake(), self.heard_at);
        }
        self.vote = Vote { promised, candidate };
        parts.replica.save_vote(self.id, &self.vote);
    }

    fn step_down(&mut self, view: &View, outbox: &mut Outbox) {
        if let Role::Leader(leader) = std::mem::replace(&mut self.role, Role::Follower) {
            leader.resign(outbox);
            self.heard_at = view.awake() + view.round_trip_in(self.id);
        }
    }

    /// Call when the shard's members have changed in the view. Knowing of a successor is a promise
    /// to the successor: the sealed instance is over.
    pub fn follow_config(&mut self, view: &View, parts: &mut Parts) {
        let first = Ballot { instance: view.config(self.id).instance, election: 0 };
        if first > self.vote.promised {
            self.promise(view, parts, first, None);
            self.heard_at = view.awake() - view.liveness().detection(self.heard);
            self.tick_election(view, &mut parts.outbox);
        }
    }

    pub fn handle_message(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: Peer,
        message: ShardMessage,
    ) {
        let Parts { replica, outbox, office, .. } = parts;
        match message {
            // It changes the view, so the node has taken it.
            ShardMessage::Config(_) => {}
            ShardMessage::Canvass { ballot } => self.handle_canvass(view, outbox, &from, ballot),
            ShardMessage::Support { ballot } => self.handle_support(view, parts, from.id, ballot),
            ShardMessage::PleaseVote { ballot } => {
                self.handle_please_vote(view, parts, &from, ballot)
            }
            ShardMessage::AckVote { ballot } => {
                self.handle_vote(view, outbox, office, from.id, ballot)
            }
            ShardMessage::Nack { promised } => self.handle_nack(view, parts, promised),
            ShardMessage::Handover { ballot } => {
                if ballot == self.vote.promised && view.is_member_of(self.id) {
                    self.stand(view, parts);
                }
            }
            ShardMessage::Survey { ballot } => self.handle_survey(view, parts, &from, ballot),
            ShardMessage::Surveyed { ballot, versions } => {
                if let Some(leader) = self.leader_mut().filter(|leader| leader.ballot() == ballot) {
                    leader.handle_surveyed(view, replica, &mut office.agenda, from.id, versions);
                }
            }
        }
    }

    fn handle_survey(&mut self, view: &View, parts: &mut Parts, from: &Peer, ballot: Ballot) {
        if self.heed(view, parts, from, ballot) {
            let versions = parts.replica.versions(self.id).collect();
            let surveyed = PeerMessage::Shard(self.id, ShardMessage::Surveyed { ballot, versions });
            parts.outbox.send_after(view, parts.replica.promise_point(), from, surveyed);
        }
    }
}
