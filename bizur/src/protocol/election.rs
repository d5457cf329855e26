//! Leader election, with a canvass first so that a cut-off node deposes nobody.

use std::time::Duration;

use super::context::{Context, Peer};
use super::leader::Leader;
use super::merit::Margin;
use super::replica::Vote;
use super::shard::{Role, Shard};
use super::timing::DETECTION;
use crate::ids::{Ballot, NodeId};
use crate::wire::{PeerMessage, ShardMessage};

/// Each member gives those ahead of it in the succession this long to win, or two round trips.
const STAGGER: Duration = Duration::from_millis(50);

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
    /// A leader that is still heard this long after its election ends the series.
    const TENURE: Duration = Duration::from_millis(500);
    /// A failover with a split vote is no cause for alarm.
    const ORDINARY: u32 = 3;
    const MOST_DOUBLINGS: u32 = 5;

    pub fn note_election(&mut self, now: Duration, heard_at: Duration) {
        *self = Self { elections: self.elections(heard_at).saturating_add(1), last_at: now };
    }

    fn elections(&self, heard_at: Duration) -> u32 {
        if heard_at < self.last_at + Self::TENURE { self.elections } else { 0 }
    }

    /// How long a leader that was last heard at that time may be silent.
    fn patience(&self, heard_at: Duration, detection: Duration) -> Duration {
        let doublings = self.elections(heard_at).saturating_sub(Self::ORDINARY);
        detection.max(DETECTION * (1 << doublings.min(Self::MOST_DOUBLINGS)))
    }
}

impl Shard {
    pub fn hear_leader(&mut self, cx: &Context, leader: NodeId) {
        (self.heard, self.heard_at) = (leader, cx.awake);
        if matches!(self.role, Role::Candidate(_)) {
            self.role = Role::Follower;
        }
    }

    pub fn tick_election(&mut self, cx: &mut Context) {
        if let Role::Candidate(Campaign { binding: true, .. }) = self.role {
            let config = cx.map.config(self.id);
            let outclassed = !cx.is_fit(self.id, cx.id)
                && config.members.iter().any(|&node| cx.is_fit(self.id, node));
            if outclassed || !config.has_majority(|node| !cx.is_gone(node)) {
                return self.hear_leader(cx, self.heard);
            }
            return self.solicit(cx);
        }
        let patience = self.churn.patience(self.heard_at, cx.liveness.detection(self.heard));
        let overdue = cx.since(self.heard_at).checked_sub(patience);
        let turn = || STAGGER.max(2 * cx.round_trip_in(self.id)) * self.rank(cx);
        if overdue.is_none_or(|overdue| !self.is_member(cx) || overdue < turn()) {
            self.role = Role::Follower;
        } else if let Some(ballot) = self.next_ballot(cx) {
            if !matches!(self.role, Role::Candidate(_)) {
                self.role = Role::Candidate(Campaign::new(ballot, false));
            }
            self.solicit(cx);
        }
    }

    /// How many members should try before this one.
    fn rank(&self, cx: &Context) -> u32 {
        let fit = cx.map.succession(self.id).filter(|&node| cx.is_fit(self.id, node));
        let mut order = Vec::from_iter(fit);
        order.sort_by_key(|&node| cx.is_outdone(self.id, node, Margin::TO_KEEP));
        order.iter().take_while(|&&node| node != cx.id).count() as u32
    }

    /// Above every ballot that this node has seen. There is none while its map lags its promise.
    fn next_ballot(&self, cx: &Context) -> Option<Ballot> {
        let Ballot { instance, election } = self.vote.promised;
        let election = election.checked_add(1)?;
        (instance == cx.map.config(self.id).instance).then_some(Ballot { instance, election })
    }

    /// Starts a binding election.
    pub fn stand(&mut self, cx: &mut Context) {
        let Some(ballot) = self.next_ballot(cx) else { return };
        self.promise(cx, ballot, Some(cx.id));
        self.role = Role::Candidate(Campaign::new(ballot, true));
        self.solicit(cx);
    }

    fn solicit(&mut self, cx: &mut Context) {
        let Role::Candidate(campaign) = &mut self.role else { return };
        if cx.awake < campaign.repeats_at {
            return;
        }
        campaign.repeats_at = cx.awake + cx.round_trip_in(self.id);
        let Campaign { ballot, binding, .. } = *campaign;
        let config = cx.map.config(self.id).clone();
        for &member in &config.members {
            if cx.is_gone(member) {
                continue;
            }
            if !config.previous.is_empty() {
                self.tell(cx, &member.into(), ShardMessage::Config(config.clone()));
            }
            let request = if binding {
                ShardMessage::PleaseVote { ballot }
            } else {
                ShardMessage::Canvass { ballot }
            };
            self.tell(cx, &member.into(), request);
        }
    }

    pub fn handle_canvass(&mut self, cx: &mut Context, from: &Peer, ballot: Ballot) {
        if ballot <= self.vote.promised {
            return self.nack(cx, from, ballot);
        }
        let leaderless = match &self.role {
            Role::Leader(_) => !cx.map.config(self.id).has_majority(|node| cx.is_alive(node)),
            Role::Candidate(campaign) => !campaign.binding,
            // Less than the detection time, as two followers hear the last heartbeat a little apart.
            Role::Follower => cx.since(self.heard_at) >= cx.liveness.detection(self.heard) * 3 / 4,
        };
        if leaderless {
            self.tell(cx, from, ShardMessage::Support { ballot });
        }
    }

    pub fn handle_support(&mut self, cx: &mut Context, from: NodeId, ballot: Ballot) {
        if self.count_backer(cx, from, ballot, false) {
            self.stand(cx);
        }
    }

    pub fn handle_please_vote(&mut self, cx: &mut Context, from: &Peer, ballot: Ballot) {
        if ballot.instance > cx.map.config(self.id).instance {
            return;
        }
        let Vote { promised, candidate } = self.vote;
        if ballot > promised || (ballot == promised && candidate.is_none()) {
            self.promise(cx, ballot, Some(from.id));
        } else if ballot < promised || candidate != Some(from.id) {
            return self.nack(cx, from, ballot);
        }
        // Its first heartbeat cannot come sooner.
        (self.heard, self.heard_at) = (from.id, cx.awake + cx.round_trip_in(self.id));
        let vote = PeerMessage::Shard(self.id, ShardMessage::AckVote { ballot });
        cx.send_after_promises(from, vote);
    }

    pub fn handle_vote(&mut self, cx: &mut Context, from: NodeId, ballot: Ballot) {
        if self.count_backer(cx, from, ballot, true) {
            cx.stats.elections += 1;
            tracing::debug!(shard = self.id, ?ballot, "elected");
            self.role = Role::Leader(Box::new(Leader::new(cx, self.id, ballot)));
        }
    }

    /// Whether that makes a majority. It must include the candidate's own vote, once synced:
    /// otherwise it could crash, win the same ballot again and reuse its versions.
    fn count_backer(&mut self, cx: &Context, from: NodeId, ballot: Ballot, binding: bool) -> bool {
        let Role::Candidate(campaign) = &mut self.role else { return false };
        if (campaign.ballot, campaign.binding) != (ballot, binding)
            || campaign.backers.contains(&from)
        {
            return false;
        }
        campaign.backers.push(from);
        let backs = |node| campaign.backers.contains(&node);
        backs(cx.id) && cx.map.config(self.id).has_majority(backs)
    }

    pub fn handle_nack(&mut self, cx: &mut Context, promised: Ballot) {
        if promised > self.vote.promised && promised.instance <= cx.map.config(self.id).instance {
            self.promise(cx, promised, None);
        } else if matches!(&self.role, Role::Candidate(own) if own.binding && own.ballot == promised)
        {
            // The vote is split. Chance keeps it from splitting again.
            self.role = Role::Follower;
            self.heard_at = cx.awake - cx.liveness.detection(self.heard).mul_f64(cx.random.f64());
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
