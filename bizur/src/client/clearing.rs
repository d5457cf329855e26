//! Clears a decided transaction's intents, after its caller has the reply. It is only a shortcut:
//! if the client dies first, the shards' leaders do the same.

use futures_util::future::join_all;

use super::Client;
use crate::ids::{BucketId, TransactionId};
use crate::timers::CLEARING_DELAY;
use crate::wire::{Message, Operation, Outcome};

pub struct Decided {
    pub id: TransactionId,
    pub primary: BucketId,
    pub participants: Vec<BucketId>,
    pub commit: bool,
}

impl Client {
    pub(super) fn clear_intents(&self, decided: Decided) {
        if !decided.commit {
            // A rival is likely to be waiting.
            return self.start_clearing(decided);
        }
        let mut state = self.0.lock();
        state.uncleared.push(decided);
        if state.uncleared.len() == 1 {
            drop(state);
            let client = self.clone();
            self.0.runtime.spawn(Box::pin(async move {
                client.0.runtime.sleep(CLEARING_DELAY).await;
                client.clear_now(|_| true);
            }));
        }
    }

    /// Ends the wait of the transactions that have an intent in a chosen bucket.
    pub(super) fn clear_now(&self, chosen: impl Fn(&BucketId) -> bool) {
        let is_due = |decided: &mut Decided| decided.participants.iter().any(&chosen);
        let due: Vec<_> = self.0.lock().uncleared.extract_if(.., is_due).collect();
        due.into_iter().for_each(|decided| self.start_clearing(decided));
    }

    fn start_clearing(&self, Decided { id, primary, participants, commit }: Decided) {
        let resolve =
            |bucket| self.start(bucket, Operation::Resolve { id, commit }, false).outcome();
        let cleared = join_all(participants.into_iter().map(resolve).collect::<Vec<_>>());
        let client = self.clone();
        self.0.runtime.spawn(Box::pin(async move {
            if cleared.await.iter().all(|outcome| matches!(outcome, Ok(Outcome::Done))) && commit {
                let routing = &client.0.lock().routing;
                if let Some((_, leader)) = routing.leader(primary.shard) {
                    routing.send(leader, Message::Cleared { primary, id });
                }
            }
        }));
    }
}
