//! Compares a node's buckets with the other members', a page at a time.
//!
//! Only copies at one version can be compared, so a bucket that is written just then is passed over.

use std::time::Duration;

use super::findings::Findings;
use crate::ids::{BucketId, NodeId, ShardId, Slot};
use crate::protocol::context::Context;
use crate::protocol::repair::Urgency;
use crate::protocol::replica::{Digests, Generation};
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

    pub fn tick(&mut self, cx: &mut Context, findings: &mut Findings) {
        self.owed_rows = self.owed_rows.saturating_sub(ROWS_PER_TICK);
        self.advance(cx, findings);
    }

    pub fn handle_answer(
        &mut self,
        cx: &mut Context,
        findings: &mut Findings,
        from: &Route,
        seq: u64,
        answer: Answer,
    ) {
        if let Some(Step::Asking(round)) = &mut self.step
            && let Answer::Digests { spans, next } = answer
            && round.seq == seq
            && let Some(index) = round.awaited.iter().position(|(_, route)| route == from)
        {
            round.theirs.push((round.awaited.swap_remove(index).0, spans));
            let next = next.filter(|next| *next > self.from);
            round.ours.next = round.ours.next.take().into_iter().chain(next).min();
            self.advance(cx, findings);
        }
    }

    fn advance(&mut self, cx: &mut Context, findings: &mut Findings) {
        loop {
            match self.step.take_if(|step| step.is_over(cx)) {
                Some(Step::Asking(round)) => self.judge(cx, findings, round),
                Some(Step::Copying(bucket, old)) if cx.replica.generation(bucket) == old => {
                    findings.note_differing(bucket)
                }
                Some(Step::Copying(bucket, _)) => findings.note_bucket_repaired(bucket),
                None if self.step.is_some() || self.owed_rows >= ROWS_PER_TICK => return,
                None => match self.shards.last() {
                    Some(&shard) => self.ask(cx, shard),
                    None => return,
                },
            }
        }
    }

    fn ask(&mut self, cx: &mut Context, shard: ShardId) {
        let members = &cx.map.config(shard).members;
        if !members.contains(&cx.id) {
            return self.go_on_from(None);
        }
        let others = members.iter().filter(|&&node| node != cx.id && !cx.is_gone(node));
        let awaited =
            Vec::from_iter(others.filter_map(|&node| Some((node, cx.route_to(&node.into())?))));
        let seq = cx.random.u64(..);
        for (_, route) in &awaited {
            let question = Question::Digests { shard, from: self.from.clone() };
            cx.post(route.clone(), Message::Question { seq, question });
        }
        let ours = cx.replica.digests(shard, &self.from);
        self.owed_rows += ROWS_PER_ROUND + ours.rows;
        let round = Round { shard, seq, began_at: cx.awake, awaited, ours, theirs: Vec::new() };
        self.step = Some(Step::Asking(round));
    }

    fn judge(&mut self, cx: &mut Context, findings: &mut Findings, round: Round) {
        let Round { shard, ours, theirs, .. } = round;
        for span in &ours.spans {
            let digest_on = |node| {
                let (_, spans) = theirs.iter().find(|(other, _)| *other == node)?;
                let same =
                    spans.iter().find(|it| (&it.start, it.version) == (&span.start, span.version));
                same.map(|it| it.digest)
            };
            let has_majority = |digest| {
                let digest_on =
                    |node| if node == cx.id { Some(span.digest) } else { digest_on(node) };
                cx.map.config(shard).has_majority(|node| digest_on(node) == Some(digest))
            };
            let mut dissent = (theirs.iter())
                .filter_map(|&(node, _)| Some((node, digest_on(node)?)))
                .filter(|(_, digest)| *digest != span.digest)
                .peekable();
            if dissent.peek().is_none() || has_majority(span.digest) {
                continue;
            }
            let bucket = BucketId { shard, slot: span.start.slot };
            let Some((source, _)) = dissent.find(|(_, digest)| has_majority(*digest)) else {
                findings.note_differing(bucket);
                continue;
            };
            self.step = Some(Step::Copying(bucket, cx.replica.generation(bucket)));
            cx.pull(bucket, source.into(), span.version.ballot, Urgency::Forced);
            let mut slots = cx.replica.versions_from(shard, bucket.slot).map(|(slot, _)| slot);
            return self.go_on_from(slots.find(|slot| *slot > bucket.slot).map(Cursor::start_of));
        }
        self.go_on_from(ours.next);
    }

    fn go_on_from(&mut self, next: Option<Cursor>) {
        self.from = next.unwrap_or_else(|| {
            self.shards.pop();
            Cursor::start_of(FIRST_SLOT)
        });
    }
}

impl Step {
    fn is_over(&self, cx: &Context) -> bool {
        match self {
            Self::Asking(round) => round.awaited.is_empty() || cx.since(round.began_at) >= PATIENCE,
            Self::Copying(bucket, _) => !cx.pulls.is_pulling(*bucket),
        }
    }
}
