//! Compares a node's buckets with the other members', a page at a time.
//!
//! Only copies at one version can be compared, so a bucket that is written just then is passed over.

use std::time::Duration;

use super::findings::Findings;
use crate::ids::{BucketId, NodeId, ShardId, Slot};
use crate::protocol::outbox::{Outbox, Peer};
use crate::protocol::repair::{Repair, Urgency};
use crate::protocol::replica::{Digests, Generation, Replica};
use crate::protocol::view::View;
use crate::wire::{Answer, Cursor, Message, Question, Route, SpanDigest};

/// About 10,000 rows a second.
const ROWS_PER_TICK: usize = 256;
/// What a round's messages cost.
const ROWS_PER_ROUND: usize = 16;
const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_SLOT: Slot = Slot::Records(0);

pub struct Comparison {
    /// Those that are left, the present one last.
    shards: Vec<ShardId>,
    from: Cursor,
    step: Option<Step>,
    /// Work that the ticks have yet to pay for.
    owed_rows: usize,
}

enum Step {
    Asking(Round),
    /// With the generation that is to be replaced.
    Copying(BucketId, Option<Generation>),
}

struct Round {
    shard: ShardId,
    seq: u64,
    began_at: Duration,
    awaited: Vec<(NodeId, Route)>,
    ours: Digests,
    theirs: Vec<(NodeId, Vec<SpanDigest>)>,
}

impl Comparison {
    pub fn new(shards: Vec<ShardId>) -> Self {
        Self { shards, from: Cursor::start_of(FIRST_SLOT), step: None, owed_rows: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.shards.is_empty() && self.step.is_none()
    }

    /// Pays for a tick's worth of work.
    pub fn tick(&mut self) {
        self.owed_rows = self.owed_rows.saturating_sub(ROWS_PER_TICK);
    }

    /// Returns whether it was awaited.
    pub fn handle_answer(&mut self, from: &Route, seq: u64, answer: Answer) -> bool {
        if let Some(Step::Asking(round)) = &mut self.step
            && let Answer::Digests { spans, next } = answer
            && round.seq == seq
            && let Some(index) = round.awaited.iter().position(|(_, route)| route == from)
        {
            round.theirs.push((round.awaited.swap_remove(index).0, spans));
            let next = next.filter(|next| *next > self.from);
            round.ours.next = round.ours.next.take().into_iter().chain(next).min();
            return true;
        }
        false
    }

    pub fn advance(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        repair: &mut Repair,
        findings: &mut Findings,
    ) {
        loop {
            match self.step.take_if(|step| step.is_over(view, repair)) {
                Some(Step::Asking(round)) => match round.outvoted(view, findings) {
                    Some((span, source)) => {
                        let bucket = BucketId { shard: round.shard, slot: span.start.slot };
                        self.step = Some(Step::Copying(bucket, replica.generation(bucket)));
                        let mut puller = repair.puller(view, replica, outbox);
                        puller.pull(bucket, source.into(), span.version.ballot, Urgency::Forced);
                        self.go_on_after(replica, bucket);
                    }
                    None => self.go_on_from(round.ours.next),
                },
                Some(Step::Copying(bucket, old)) if replica.generation(bucket) == old => {
                    findings.note_differing(bucket)
                }
                Some(Step::Copying(bucket, _)) => findings.note_bucket_repaired(bucket),
                None if self.step.is_some() || self.owed_rows >= ROWS_PER_TICK => return,
                None => match self.shards.last() {
                    Some(&shard) => self.ask(view, replica, outbox, shard),
                    None => return,
                },
            }
        }
    }

    fn ask(&mut self, view: &View, replica: &Replica, outbox: &mut Outbox, shard: ShardId) {
        let members = &view.config(shard).members;
        if !members.contains(&view.id()) {
            return self.go_on_from(None);
        }
        let others = members.iter().filter(|&&node| node != view.id() && !view.is_gone(node));
        let awaited = Vec::from_iter(
            others.filter_map(|&node| Some((node, Peer::from(node).best_route(view)?))),
        );
        let seq = view.random().u64(..);
        for (_, route) in &awaited {
            let question = Question::Digests { shard, from: self.from.clone() };
            outbox.post(route.clone(), Message::Question { seq, question });
        }
        let ours = replica.digests(shard, &self.from);
        self.owed_rows += ROWS_PER_ROUND + ours.rows;
        let round = Round { shard, seq, began_at: view.awake(), awaited, ours, theirs: Vec::new() };
        self.step = Some(Step::Asking(round));
    }

    fn go_on_after(&mut self, replica: &Replica, bucket: BucketId) {
        let mut slots = replica.versions_from(bucket.shard, bucket.slot).map(|(slot, _)| slot);
        self.go_on_from(slots.find(|slot| *slot > bucket.slot).map(Cursor::start_of));
    }

    fn go_on_from(&mut self, next: Option<Cursor>) {
        self.from = next.unwrap_or_else(|| {
            self.shards.pop();
            Cursor::start_of(FIRST_SLOT)
        });
    }
}

impl Round {
    /// The first of our spans that a majority has otherwise, and one of that majority. Those before
    /// it on which there is no majority are noted.
    fn outvoted(&self, view: &View, findings: &mut Findings) -> Option<(&SpanDigest, NodeId)> {
        self.ours.spans.iter().find_map(|span| {
            let digest_on = |node| {
                let (_, spans) = self.theirs.iter().find(|(other, _)| *other == node)?;
                let same =
                    spans.iter().find(|it| (&it.start, it.version) == (&span.start, span.version));
                same.map(|it| it.digest)
            };
            let has_majority = |digest| {
                let digest_on =
                    |node| if node == view.id() { Some(span.digest) } else { digest_on(node) };
                view.config(self.shard).has_majority(|node| digest_on(node) == Some(digest))
            };
            let mut dissent = (self.theirs.iter())
                .filter_map(|&(node, _)| Some((node, digest_on(node)?)))
                .filter(|(_, digest)| *digest != span.digest)
                .peekable();
            if dissent.peek().is_none() || has_majority(span.digest) {
                return None;
            }
            let source = dissent.find(|(_, digest)| has_majority(*digest));
            if source.is_none() {
                findings.note_differing(BucketId { shard: self.shard, slot: span.start.slot });
            }
            Some((span, source?.0))
        })
    }
}

impl Step {
    fn is_over(&self, view: &View, repair: &Repair) -> bool {
        match self {
            Self::Asking(round) => {
                round.awaited.is_empty() || view.since(round.began_at) >= PATIENCE
            }
            Self::Copying(bucket, _) => !repair.is_pulling(*bucket),
        }
    }
}
