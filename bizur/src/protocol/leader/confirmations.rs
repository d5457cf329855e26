//! Confirmation rounds. An answer that wrote nothing is true only if we still led after its
//! request arrived. One round shows that for all such answers in all shards.

use std::collections::VecDeque;

use super::office::Agenda;
use super::queues::Response;
use crate::ids::ShardId;
use crate::protocol::outbox::Outbox;

/// With this much waiting for a round, a leader answers no more until the round is over. That bounds
/// its memory, and the time for which a flood of large reads holds up the node.
const UNCONFIRMED_BYTES: usize = 4 << 20;

pub struct Confirmations {
    shard: ShardId,
    /// Each with the number of the round that it waits for.
    waiting: VecDeque<(u64, Response)>,
    bytes: usize,
    is_overdue: bool,
}

impl Confirmations {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, waiting: VecDeque::new(), bytes: 0, is_overdue: false }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// How many more bytes of answers may be made.
    pub fn room(&self) -> usize {
        UNCONFIRMED_BYTES.saturating_sub(self.bytes)
    }

    pub fn respond_when_confirmed(&mut self, agenda: &mut Agenda, response: Response) {
        self.bytes += response.bytes();
        self.waiting.push_back((agenda.ask_for_round(self.shard), response));
    }

    pub fn repeat(&mut self, agenda: &mut Agenda) {
        if !self.is_empty() {
            self.is_overdue = true;
            agenda.ask_for_round(self.shard);
        }
    }

    /// Whether those who were asked last time were too few.
    pub fn take_overdue(&mut self) -> bool {
        std::mem::take(&mut self.is_overdue)
    }

    pub fn release(&mut self, outbox: &mut Outbox, is_confirmed: impl Fn(u64) -> bool) {
        while let Some((_, response)) = self.waiting.pop_front_if(|(round, _)| is_confirmed(*round))
        {
            self.bytes -= response.bytes();
            outbox.emit(response.outgoing);
        }
    }

    pub fn into_waiting(self) -> impl Iterator<Item = Response> {
        self.waiting.into_iter().map(|(_, response)| response)
    }
}
