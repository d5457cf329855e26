//! Leader election, with a canvass first so that a cut-off node deposes nobody.

use std::time::Duration;

use super::{Parts, Role, Shard};
use crate::ids::{Ballot, NodeId};
use crate::protocol::leader::{Leader, Office};
use crate::protocol::outbox::{Outbox, Peer};
use crate::protocol::replica::Vote;
use crate::protocol::view::{Margin, View};
use crate::timers::{DETECTION, LASTING_LEAD, STAGGER};
use crate::wire::{PeerMessage, ShardMessage};

pub struct Campaign {
    ballot: Ballot,
    /// Past the canvass.
    binding: bool,
    backers: Vec<NodeId>,
    /// No answer can be missing before this.
    repeats_at: Duration,
}

impl Campaign {
    fn new(ballot: Ballot, binding: bool) -> Self {
        Self { ballot, binding, backers: Vec::new(), repeats_at: Duration::ZERO }
    }
}

/// Elections in quick succession. A request that stalls each leader in turn for longer than the
/// detection time, such as a scan over a million tombstones, would otherwise depose them for ever.
#[derive(Default)]
pub struct Churn {
    elections: u32,
    last_at: Duration,
}

impl Churn {
    /// A failover with a split vote is no cause for alarm.
    const ORDINARY: u32 = 3;
    const MOST_DOUBLINGS: u32 = 5;

    pub fn note_election(&mut self, now: Duration, heard_at: Duration) {
        *self = Self { elections: self.elections(heard_at).saturating_add(1), last_at: now };
    }

    fn elections(&self, heard_at: Duration) -> u32 {
        if heard_at < self.last_at + LASTING_LEAD { self.elections } else { 0 }
    }

    /// How long a leader that was last heard at that time may be silent.
    fn patience(&self, heard_at: Duration, detection: Duration) -> Duration {
        let doublings = self.elections(heard_at).saturating_sub(Self::ORDINARY);
        detection.max(DETECTION * (1 << doublings.min(Self::MOST_DOUBLINGS)))
    }
}

impl Shard {
    pub fn hear_leader(&mut self, view: &View, leader: NodeId) {
        (self.heard, self.heard_at) = (leader, view.awake());
        if matches!(self.role, Role::Candidate(_)) {
            self.role = Role::Follower;
        }
    }

    pub(super) fn tick_election(&mut self, view: &View, outbox: &mut Outbox) {
        if let Role::Candidate(Campaign { binding: true, .. }) = self.role {
            let outclassed = !view.is_fit(self.id, view.id())
                && view.members(self.id).iter().any(|&node| view.is_fit(self.id, node));
            if outclassed || !view.reaches_majority(self.id) {
                return self.hear_leader(view, self.heard);
            }
            return self.solicit(view, outbox);
        }
        let patience = self.churn.patience(self.heard_at, view.liveness().detection(self.heard));
        let overdue = view.since(self.heard_at).checked_sub(patience);
        let turn = || STAGGER.max(2 * view.round_trip_in(self.id)) * self.rank(view);
        if overdue.is_none_or(|overdue| !view.is_member_of(self.id) || overdue < turn()) {
            self.role = Role::Follower;
        } else if let Some(ballot) = self.next_ballot(view) {
            if !matches!(self.role, Role::Candidate(_)) {
                self.role = Role::Candidate(Campaign::new(ballot, false));
            }
            self.solicit(view, outbox);
        }
    }

    /// How many members should try before this one.
    fn rank(&self, view: &View) -> u32 {
        let fit = view.map().succession(self.id).filter(|&node| view.is_fit(self.id, node));
        let mut order = Vec::from_iter(fit);
        order.sort_by_key(|&node| view.is_outdone(self.id, node, Margin::TO_KEEP));
        order.iter().take_while(|&&node| node != view.id()).count() as u32
    }

    /// Above every ballot that this node has seen. There is none while its map lags its promise.
    fn next_ballot(&self, view: &View) -> Option<Ballot> {
        let Ballot { instance, election } = self.vote.promised;
        let election = election.checked_add(1)?;
        (instance == view.config(self.id).instance).then_some(Ballot { instance, election })
    }

    /// Starts a binding election.
    pub(super) fn stand(&mut self, view: &View, parts: &mut Parts) {
        let Some(ballot) = self.next_ballot(view) else { return };
        self.promise(view, parts, ballot, Some(view.id()));
        self.role = Role::Candidate(Campaign::new(ballot, true));
        self.solicit(view, &mut parts.outbox);
    }

    fn solicit(&mut self, view: &View, outbox: &mut Outbox) {
        let Role::Candidate(campaign) = &mut self.role else { return };
        if view.awake() < campaign.repeats_at {
            return;
        }
        campaign.repeats_at = view.awake() + view.round_trip_in(self.id);
        let Campaign { ballot, binding, .. } = *campaign;
        let config = view.config(self.id);
        for &member in &config.members {
            if view.is_gone(member) {
                continue;
            }
            if !config.previous.is_empty() {
                self.tell(view, outbox, &member.into(), ShardMessage::Config(config.clone()));
            }
            let request = if binding {
                ShardMessage::PleaseVote { ballot }
            } else {
                ShardMessage::Canvass { ballot }
            };
            self.tell(view, outbox, &member.into(), request);
        }
    }

    pub(super) fn handle_canvass(
        &self,
        view: &View,
        outbox: &mut Outbox,
        from: &Peer,
        ballot: Ballot,
    ) {
        if ballot <= self.vote.promised {
            return self.nack(view, outbox, from, ballot);
        }
        let leaderless = match &self.role {
            Role::Leader(_) => !view.config(self.id).has_majority(|node| view.is_alive(node)),
            Role::Candidate(campaign) => !campaign.binding,
            // Less than the detection time, as two followers hear the last heartbeat a little apart.
            Role::Follower => {
                view.since(self.heard_at) >= view.liveness().detection(self.heard) * 3 / 4
            }
        };
        if leaderless {
            self.tell(view, outbox, from, ShardMessage::Support { ballot });
        }
    }

    pub(super) fn handle_support(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: NodeId,
        ballot: Ballot,
    ) {
        if self.count_backer(view, from, ballot, false) {
            self.stand(view, parts);
        }
    }

    pub(super) fn handle_please_vote(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: &Peer,
        ballot: Ballot,
    ) {
        if ballot.instance > view.config(self.id).instance {
            return;
        }
        let Vote { promised, candidate } = self.vote;
        if ballot > promised || (ballot == promised && candidate.is_none()) {
            self.promise(view, parts, ballot, Some(from.id));
        } else if ballot < promised || candidate != Some(from.id) {
            return self.nack(view, &mut parts.outbox, from, ballot);
        }
        // Its first heartbeat cannot come sooner.
        (self.heard, self.heard_at) = (from.id, view.awake() + view.round_trip_in(self.id));
        let vote = PeerMessage::Shard(self.id, ShardMessage::AckVote { ballot });
        parts.outbox.send_after(view, parts.replica.promise_point(), from, vote);
    }

    pub(super) fn handle_vote(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        from: NodeId,
        ballot: Ballot,
    ) {
        if self.count_backer(view, from, ballot, true) {
            tracing::debug!(shard = self.id, ?ballot, "elected");
            self.role = Role::Leader(Box::new(Leader::new(view, outbox, office, self.id, ballot)));
        }
    }

    /// Whether that makes a majority. It must include the candidate's own vote, once synced:
    /// otherwise it could crash, win the same ballot again and reuse its versions.
    fn count_backer(&mut self, view: &View, from: NodeId, ballot: Ballot, binding: bool) -> bool {
        let Role::Candidate(campaign) = &mut self.role else { return false };
        if (campaign.ballot, campaign.binding) != (ballot, binding)
            || campaign.backers.contains(&from)
        {
            return false;
        }
        campaign.backers.push(from);
        let backs = |node| campaign.backers.contains(&node);
        backs(view.id()) && view.config(self.id).has_majority(backs)
    }

    pub(super) fn handle_nack(&mut self, view: &View, parts: &mut Parts, promised: Ballot) {
        if promised > self.vote.promised && promised.instance <= view.config(self.id).instance {
            self.promise(view, parts, promised, None);
        } else if matches!(&self.role, Role::Candidate(own) if own.binding && own.ballot == promised)
        {
            // The vote is split. Chance keeps it from splitting again.
            self.role = Role::Follower;
            self.heard_at =
                view.awake() - view.liveness().detection(self.heard).mul_f64(view.random().f64());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_grows_while_leaders_fall_at_once_and_returns_when_one_lasts() {
        let mut churn = Churn::default();
        let second = Duration::from_secs(1);
        let patience_ms = (1..=10).map(|time| {
            churn.note_election(second * time, second * (time - 1));
            churn.patience(second * time, DETECTION).as_millis()
        });
        assert!(patience_ms.eq([100, 100, 100, 200, 400, 800, 1600, 3200, 3200, 3200]));
        assert_eq!(churn.patience(second * 11, DETECTION), DETECTION);
    }
}
