//! Cache leases. Other holders drop a bucket, or their leases run out, before a write to it is
//! even drafted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::office::{Clients, Office};
use crate::ids::{Ballot, BucketId, ClientId, ShardId, Slot};
use crate::protocol::outbox::Outbox;
use crate::protocol::view::View;
use crate::timers::{EMBARGO, LEADERS_LEASE_TERM};
use crate::wire::{Recall, Session};

pub struct Leases {
    shard: ShardId,
    ballot: Ballot,
    tenants: FxHashMap<ClientId, Tenant>,
    holders: FxHashMap<Slot, Vec<ClientId>>,
    embargoed_until: FxHashMap<Slot, Duration>,
    /// Clients that may still trust an earlier leader's grants.
    inherited: BTreeSet<ClientId>,
    /// Numbers sessions and recalls.
    counter: u64,
}

struct Tenant {
    session: u64,
    expires_at: Duration,
    buckets: BTreeSet<Slot>,
    recalls: BTreeMap<Slot, u64>,
}

/// Where writes may no longer have to wait.
#[derive(Default)]
#[must_use]
pub struct Freed {
    pub buckets: Vec<Slot>,
    pub whole_shard: bool,
}

impl Tenant {
    /// Refused while a recall is unanswered, so that a deaf client holds a writer up one term.
    fn extend(&mut self, now: Duration) -> bool {
        if self.recalls.is_empty() {
            self.expires_at = now + LEADERS_LEASE_TERM;
        }
        self.recalls.is_empty()
    }
}

impl Leases {
    pub fn new(shard: ShardId, ballot: Ballot) -> Self {
        let (tenants, holders, embargoed_until, inherited) = Default::default();
        Self { shard, ballot, tenants, holders, embargoed_until, inherited, counter: 0 }
    }

    /// Whether no earlier leader's lease is awaited, and no bucket was recalled lately.
    pub fn are_settled(&self) -> bool {
        self.inherited.is_empty() && self.embargoed_until.is_empty()
    }

    pub fn concern(&self, client: ClientId) -> bool {
        self.tenants.contains_key(&client) || self.inherited.contains(&client)
    }

    pub fn inherit(&mut self, clients: BTreeSet<ClientId>) {
        self.inherited = clients;
    }

    /// Whether this is the client's present session.
    pub fn has_session(&self, client: ClientId, session: Session) -> bool {
        let tenant = self.tenants.get(&client);
        tenant.is_some_and(|it| session == Session { ballot: self.ballot, number: it.session })
    }

    pub fn grant(&mut self, now: Duration, slot: Slot, client: ClientId) -> Option<Session> {
        let Self { tenants, holders, embargoed_until, counter, .. } = self;
        let being_recalled =
            |holder| tenants.get(holder).is_some_and(|tenant| tenant.recalls.contains_key(&slot));
        if embargoed_until.contains_key(&slot)
            || holders.get(&slot).is_some_and(|all| all.iter().any(being_recalled))
        {
            return None;
        }
        let tenant = tenants.entry(client).or_insert_with(|| {
            *counter += 1;
            let (buckets, recalls) = Default::default();
            Tenant { session: *counter, expires_at: now, buckets, recalls }
        });
        if !tenant.extend(now) {
            return None;
        }
        if tenant.buckets.insert(slot) {
            holders.entry(slot).or_default().push(client);
        }
        Some(Session { ballot: self.ballot, number: tenant.session })
    }

    pub fn renew(&mut self, now: Duration, client: ClientId, session: Session) -> bool {
        self.has_session(client, session)
            && self.tenants.get_mut(&client).is_some_and(|tenant| tenant.extend(now))
    }

    /// Whether `writer` may change the bucket now. If not, the others' leases are being recalled.
    pub fn clear(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        slot: Slot,
        writer: ClientId,
    ) -> bool {
        let (bucket, ballot) = (BucketId { shard: self.shard, slot }, self.ballot);
        let Self { tenants, holders, embargoed_until, inherited, counter, .. } = self;
        let mut clear = inherited.is_empty() || slot.holds_blobs();
        for &holder in holders.get(&slot).into_iter().flatten().filter(|&&holder| holder != writer)
        {
            clear = false;
            if let Some(tenant) =
                tenants.get_mut(&holder).filter(|tenant| !tenant.recalls.contains_key(&slot))
            {
                *counter += 1;
                tenant.recalls.insert(slot, *counter);
                embargoed_until.insert(slot, view.awake() + EMBARGO);
                office.counts.recalls += 1;
                let recall = Recall::Bucket { bucket, ballot, number: *counter };
                office.clients.send_recall(outbox, holder, recall);
            }
        }
        clear
    }

    pub fn repeat_recalls(&self, outbox: &mut Outbox, clients: &Clients) {
        let (shard, ballot) = (self.shard, self.ballot);
        for &client in &self.inherited {
            clients.send_recall(outbox, client, Recall::Shard { shard, ballot });
        }
        for (&client, tenant) in &self.tenants {
            for (&slot, &number) in &tenant.recalls {
                let bucket = BucketId { shard, slot };
                clients.send_recall(outbox, client, Recall::Bucket { bucket, ballot, number });
            }
        }
    }

    pub fn handle_released(&mut self, client: ClientId, recall: Recall) -> Freed {
        let mut freed = Freed::default();
        match recall {
            Recall::Bucket { bucket, ballot, number } if ballot == self.ballot => {
                let tenant = self.tenants.get_mut(&client);
                if let Some(tenant) =
                    tenant.filter(|tenant| tenant.recalls.get(&bucket.slot) == Some(&number))
                {
                    tenant.recalls.remove(&bucket.slot);
                    tenant.buckets.remove(&bucket.slot);
                    self.release(bucket.slot, client);
                    freed.buckets.push(bucket.slot);
                }
            }
            Recall::Shard { ballot, .. } if ballot == self.ballot => {
                freed.whole_shard = self.disinherit(|other| other == client);
            }
            _ => {}
        }
        freed
    }

    pub fn handle_goodbye(&mut self, client: ClientId) -> Freed {
        Freed {
            buckets: self.end_sessions(|other, _| other == client),
            whole_shard: self.disinherit(|other| other == client),
        }
    }

    /// No earlier leader has granted a lease since `surveyed_at`.
    pub fn tick(&mut self, view: &View, surveyed_at: Option<Duration>) -> Freed {
        let now = view.now();
        self.embargoed_until.retain(|_, until| *until > view.awake());
        let have_earlier_run_out = surveyed_at.is_some_and(|at| at + LEADERS_LEASE_TERM <= now);
        Freed {
            buckets: self.end_sessions(|_, tenant| tenant.expires_at <= now),
            whole_shard: self.disinherit(|_| have_earlier_run_out),
        }
    }

    /// Returns the buckets that they held.
    fn end_sessions(&mut self, over: impl Fn(ClientId, &Tenant) -> bool) -> Vec<Slot> {
        let ended = Vec::from_iter(self.tenants.extract_if(|client, tenant| over(*client, tenant)));
        let mut buckets = Vec::new();
        for (client, tenant) in ended {
            tenant.buckets.iter().for_each(|&slot| self.release(slot, client));
            buckets.extend(tenant.buckets);
        }
        buckets
    }

    fn release(&mut self, slot: Slot, client: ClientId) {
        if let Some(holders) = self.holders.get_mut(&slot) {
            holders.retain(|holder| *holder != client);
            if holders.is_empty() {
                self.holders.remove(&slot);
            }
        }
    }

    /// Returns whether those were the last.
    fn disinherit(&mut self, gone: impl Fn(ClientId) -> bool) -> bool {
        let was_waiting = !self.inherited.is_empty();
        self.inherited.retain(|client| !gone(*client));
        was_waiting && self.inherited.is_empty()
    }
}
