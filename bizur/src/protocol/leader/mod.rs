//! A node as the leader of one shard under one ballot. All its state goes when the ballot does.

mod admission;
mod commit;
mod confirm;
mod control;
mod draft;
mod fairness;
mod header;
mod janitor;
mod leases;
mod memory;
mod queue;
mod reading;
mod reconfiguration;
mod recovery;
mod replication;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;

pub use self::admission::Admission;
pub use self::confirm::start_confirmation_round;
use self::control::ControlState;
use self::fairness::Fairness;
pub use self::header::Header;
use self::janitor::Janitor;
use self::leases::Leases;
use self::memory::Memory;
pub use self::queue::validate;
use self::queue::{Job, Response, Work};
use super::context::{Context, Peer};
use crate::ids::{Ballot, BucketId, BucketVersion, NodeId, ShardId, Slot};
use crate::wire::{BucketMessage, PeerMessage, ShardMessage};

/// What a node's leaders may start in the background on one tick, between them.
pub struct Budget {
    recoveries: usize,
    reminders: usize,
    handovers: usize,
    moves: usize,
    tick: u16,
}

impl Budget {
    const MOVES_AT_ONCE: usize = 8;
    /// Visiting every leader on every tick would add to an idle node's work for nothing.
    const TICKS_AT_REST: u16 = 8;

    pub fn for_tick(tick: u16, moving: usize) -> Self {
        Self {
            recoveries: 128,
            reminders: 128,
            handovers: 8,
            moves: Self::MOVES_AT_ONCE.saturating_sub(moving),
            tick,
        }
    }

    /// Whether it is this shard's turn even if its leader is at rest.
    pub fn covers_resting(&self, shard: ShardId) -> bool {
        shard % Self::TICKS_AT_REST == self.tick % Self::TICKS_AT_REST
    }
}

fn spend(allowance: &mut usize) -> bool {
    allowance.checked_sub(1).map(|left| *allowance = left).is_some()
}

/// A node that holds the shard, held it last or is about to. The leader is one of them.
struct Follower {
    id: NodeId,
    /// Its buckets' versions when it promised us, once it has said.
    surveyed: Option<FxHashMap<Slot, BucketVersion>>,
    /// Buckets whose latest write it has not acknowledged.
    lagging: BTreeMap<Slot, Lag>,
    confirmed_round: u64,
}

#[derive(Default)]
struct Lag {
    since: Duration,
    reminded_at: Duration,
}

pub struct Leader {
    pub shard: ShardId,
    pub ballot: Ballot,
    followers: Vec<Follower>,
    /// When enough followers had answered the survey. No earlier leader has granted since.
    surveyed_at: Option<Duration>,
    /// Buckets that somebody holds and that are not yet written back under this ballot.
    unrecovered: BTreeSet<Slot>,
    /// `None` until the control bucket is recovered. Nothing is served before.
    control: Option<ControlState>,
    /// The buckets that have anything to do.
    work: FxHashMap<Slot, Work>,
    /// Responses that wait for a confirmation round, with its number.
    confirming: VecDeque<(u64, Response)>,
    confirming_bytes: usize,
    confirmation_overdue: bool,
    memory: Memory,
    leases: Leases,
    fairness: Fairness,
    janitor: Janitor,
    /// The plan's new members are being filled, ahead of a seal.
    precopying: bool,
    handed_over_at: Duration,
    /// Questions are repeated at most once in a round trip.
    repeats_at: Duration,
}

impl Leader {
    pub fn new(cx: &mut Context, shard: ShardId, ballot: Ballot) -> Self {
        let mut leader = Self {
            shard,
            ballot,
            followers: Vec::new(),
            surveyed_at: None,
            unrecovered: BTreeSet::new(),
            control: None,
            work: FxHashMap::default(),
            confirming: VecDeque::new(),
            confirming_bytes: 0,
            confirmation_overdue: false,
            memory: Memory::default(),
            leases: Leases::default(),
            fairness: Fairness::default(),
            janitor: Janitor::default(),
            precopying: false,
            handed_over_at: Duration::ZERO,
            repeats_at: cx.awake + cx.round_trip_in(shard),
        };
        leader.survey(cx);
        leader.wake(cx, Slot::Control);
        leader
    }

    fn bucket(&self, slot: Slot) -> BucketId {
        BucketId { shard: self.shard, slot }
    }

    fn follower(&mut self, id: NodeId) -> Option<&mut Follower> {
        self.followers.iter_mut().find(|follower| follower.id == id)
    }

    fn follower_is(&self, id: NodeId, test: impl Fn(&Follower) -> bool) -> bool {
        self.followers.iter().any(|follower| follower.id == id && test(follower))
    }

    fn tell(&self, cx: &mut Context, to: NodeId, message: ShardMessage) {
        cx.send(to, PeerMessage::Shard(self.shard, message));
    }

    pub fn needs_fresh_ballot(&self) -> bool {
        self.memory.is_cluttered()
    }

    /// Whether nobody waits for anything that a tick does.
    pub fn is_at_rest(&self, cx: &Context) -> bool {
        self.work.is_empty()
            && self.confirming.is_empty()
            && self.unrecovered.is_empty()
            && self.janitor.is_idle()
            && self.leases.are_settled()
            && !self.is_moving(cx)
    }

    pub fn tick(&mut self, cx: &mut Context, budget: &mut Budget) {
        if cx.awake >= self.repeats_at {
            self.repeats_at = cx.awake + cx.round_trip_in(self.shard);
            self.survey(cx);
            self.repeat_confirmation(cx);
            self.repeat_recalls(cx);
        }
        self.remind_followers(cx, budget);
        if self.control.is_some() {
            self.sweep(cx, budget);
            self.tick_leases(cx);
            for slot in self.fairness.tick(cx.awake) {
                self.wake(cx, slot).unpark();
            }
            self.tick_janitor(cx);
            self.follow_plan(cx, budget);
        } else if !cx.is_fit(self.shard, cx.id) {
            self.hand_over(cx, budget);
        }
        // Whatever waited for the disk, or for a node that has died since, gets another look.
        self.wake_all(cx);
    }

    pub fn handle_bucket_message(
        &mut self,
        cx: &mut Context,
        from: Peer,
        slot: Slot,
        message: BucketMessage,
    ) {
        match message {
            BucketMessage::AckWrite { version } => self.handle_ack(cx, from.id, slot, version),
            BucketMessage::Resolved { id, participant } => {
                self.janitor.note_cleared(slot, id, participant)
            }
            BucketMessage::Settle { id, participant } => {
                self.enqueue(cx, slot, Job::Settle { from, id, participant })
            }
            BucketMessage::Resolve { id, commit, primary } => {
                self.enqueue(cx, slot, Job::Resolve { from, id, commit, primary });
            }
            _ => {}
        }
    }
}
