//! A bucket's header: the bookkeeping that travels, and commits, with each of its writes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Version;
use crate::ids::{BucketId, ClientId, TransactionId};
use crate::wire::{Applied, Request};

/// Past this many, a client is forgotten once it is [`LONG_GONE_MICROS`] behind the newest.
const CLIENTS_KEPT: usize = 8;
const CLIENTS_AT_MOST: usize = 256;
const LONG_GONE_MICROS: u64 = 10 * 60 * 1_000_000;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Header {
    /// The version of the latest transaction.
    pub latest: u64,
    receipts: Vec<Receipts>,
    /// The highest sequence number whose receipt was dropped without its client's leave.
    forgotten_through: u64,
    /// A transaction with a stamp up to this has either committed or never will. So aborts need
    /// no records.
    pub aborted_through: u64,
    pub intents: Vec<Intent>,
    pub decisions: Vec<Decision>,
}

/// Lets a later leader recognise one client's retries.
#[derive(Debug, Serialize, Deserialize)]
struct Receipts {
    client: ClientId,
    /// The client has finished with all requests before this one.
    floor: u64,
    applied: Vec<(u64, Applied)>,
}

/// This bucket's share of a transaction that another bucket decides.
#[derive(Debug, Serialize, Deserialize)]
pub struct Intent {
    pub id: TransactionId,
    pub primary: BucketId,
    pub patience_ms: u32,
    pub version: Version,
    pub changes: Vec<(Bytes, Option<Bytes>)>,
    pub tested_keys: Vec<Bytes>,
    pub tested_prefixes: Vec<Bytes>,
}

/// A commit, remembered until every participant has cleared its intent.
#[derive(Debug, Serialize, Deserialize)]
pub struct Decision {
    pub id: TransactionId,
    pub participants: Vec<BucketId>,
}

pub enum Precedent {
    None,
    Applied(Applied),
    /// A delayed copy of a request that its client has finished with.
    Obsolete,
    Forgotten,
}

impl Header {
    /// An empty one whose next version follows `latest`.
    pub fn after(latest: u64) -> Self {
        Self { latest, ..Self::default() }
    }

    pub fn precedent(&self, request: &Request) -> Precedent {
        let receipts = self.receipts.iter().find(|receipts| receipts.client == request.client);
        let mut applied = receipts.iter().flat_map(|receipts| &receipts.applied);
        if let Some((_, applied)) = applied.find(|(seq, _)| *seq == request.seq) {
            Precedent::Applied(applied.clone())
        } else if receipts.is_some_and(|receipts| request.seq < receipts.floor) {
            Precedent::Obsolete
        } else if request.carried_over && request.seq <= self.forgotten_through {
            Precedent::Forgotten
        } else {
            Precedent::None
        }
    }

    pub fn newest_seq(&self) -> u64 {
        let fences = self.forgotten_through.max(self.aborted_through);
        self.receipts.iter().map(Receipts::last_seq).fold(fences, u64::max)
    }

    pub fn add_receipt(&mut self, request: &Request, applied: Applied) {
        let known = self.receipts.iter().position(|receipts| receipts.client == request.client);
        let index = known.unwrap_or_else(|| {
            self.forget_old_clients(request.seq);
            self.receipts.push(Receipts { client: request.client, floor: 0, applied: Vec::new() });
            self.receipts.len() - 1
        });
        let receipts = &mut self.receipts[index];
        receipts.floor = receipts.floor.max(request.bucket_floor);
        receipts.applied.retain(|(seq, _)| *seq >= receipts.floor);
        receipts.applied.push((request.seq, applied));
    }

    /// Drops the receipts of clients that have finished with them. A delayed attempt names no
    /// ballot above this leader's, and this leader ignores what is below the client's floor.
    pub fn drop_finished_receipts(&mut self, floor: impl Fn(ClientId) -> u64) {
        self.receipts.retain(|receipts| receipts.last_seq() >= floor(receipts.client));
    }

    /// Clocks only choose whom to forget. A wrong choice gives "outcome unknown", never a repeat.
    fn forget_old_clients(&mut self, newest: u64) {
        while self.receipts.len() >= CLIENTS_KEPT
            && let Some((oldest, index)) =
                self.receipts.iter().map(Receipts::last_seq).zip(0..).min()
            && (self.receipts.len() >= CLIENTS_AT_MOST
                || newest.saturating_sub(oldest) > LONG_GONE_MICROS)
        {
            self.receipts.swap_remove(index);
            self.forgotten_through = self.forgotten_through.max(oldest);
        }
    }
}

impl Receipts {
    fn last_seq(&self) -> u64 {
        self.applied.iter().map(|(seq, _)| *seq).max().unwrap_or(0)
    }
}

impl Intent {
    pub fn changes(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        self.changes.iter().any(|(key, _)| matches(key))
    }

    /// Whether a write of `key` could make the transaction's conditions false, or be overwritten.
    pub fn guards(&self, key: &[u8]) -> bool {
        self.changes(|changed| changed == key)
            || self.tested_keys.iter().any(|tested| tested == key)
            || self.tested_prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    pub fn size(&self) -> usize {
        let changed = self.changes.iter().flat_map(|(key, value)| [key].into_iter().chain(value));
        64 + changed
            .chain(&self.tested_keys)
            .chain(&self.tested_prefixes)
            .map(Bytes::len)
            .sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::codec::encode_record;
    use crate::ids::{Ballot, Slot};
    use crate::wire::{Commit, Operation};

    const BUCKET: BucketId = BucketId { shard: 4, slot: Slot::Records(5) };

    fn request(client: ClientId, seq: u64, carried_over: bool) -> Request {
        let operation = Arc::new(Operation::Commit(Commit::default()));
        let ballot = Ballot::default();
        Request {
            cluster: 0,
            client,
            seq,
            bucket: BUCKET,
            ballot,
            carried_over,
            shard_floor: 0,
            bucket_floor: seq,
            operation,
            is_of_version_1: false,
        }
    }

    fn applied() -> Applied {
        Applied { version: Version(9), sums: vec![-1] }
    }

    #[test]
    fn the_encoding_is_pinned() {
        let id = TransactionId { stamp: 2, client: 3 };
        let mut header = Header { latest: 9, aborted_through: 6, ..Header::default() };
        header.add_receipt(&request(7, 8, false), applied());
        header.decisions.push(Decision { id, participants: vec![BUCKET] });
        header.intents.push(Intent {
            id,
            primary: BUCKET,
            patience_ms: 100,
            version: Version(9),
            changes: vec![("k".into(), Some("v".into()))],
            tested_keys: vec!["t".into()],
            tested_prefixes: vec!["p".into()],
        });
        let receipts = [1, 7, 8, 1, 8, 9, 1, 1];
        let intents = [1, 2, 3, 4, 0, 5, 100, 9, 1, 1, b'k', 1, 1, b'v', 1, 1, b't', 1, 1, b'p'];
        let decisions = [1, 2, 3, 1, 4, 0, 5];
        assert_eq!(
            encode_record(&header),
            [&[1, 9][..], &receipts, &[0, 6], &intents, &decisions].concat()
        );
    }

    #[test]
    fn a_retry_older_than_the_bucket_remembers_is_unknown_and_never_applied() {
        let mut header = Header::default();
        for client in 1..=CLIENTS_AT_MOST as u64 + 1 {
            header.add_receipt(&request(client, client, false), applied());
        }
        assert!(matches!(header.precedent(&request(1, 1, true)), Precedent::Forgotten));
        assert!(matches!(header.precedent(&request(2, 2, true)), Precedent::Applied(_)));
        assert!(matches!(header.precedent(&request(1, 2, true)), Precedent::None));
    }

    #[test]
    fn a_finished_client_leaves_no_receipt_and_costs_no_other_its_retry() {
        let mut header = Header::default();
        header.add_receipt(&request(1, 10, false), applied());
        header.add_receipt(&request(2, 20, false), applied());
        header.drop_finished_receipts(|client| if client == 2 { 21 } else { 10 });
        assert_eq!(Vec::from_iter(header.receipts.iter().map(|receipts| receipts.client)), [1]);
        assert!(matches!(header.precedent(&request(3, 15, true)), Precedent::None));
    }

    #[test]
    fn a_request_that_its_client_has_finished_with_is_obsolete() {
        let mut header = Header::default();
        header.add_receipt(&request(1, 10, false), applied());
        header.add_receipt(&request(1, 11, false), applied());
        assert!(matches!(header.precedent(&request(1, 10, true)), Precedent::Obsolete));
    }
}
