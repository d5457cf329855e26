//! Cache leases. Other holders drop a bucket, or their leases run out, before a write to it is
//! even drafted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Leader;
use super::queue::{Job, Response};
use crate::ids::{ClientId, Slot};
use crate::protocol::context::{Context, Outgoing};
use crate::wire::{LEASE_TERM, LeaseMessage, Message, Operation, Recall, Route, Session};

/// The client's term, and 5% for clocks that run at different rates.
const TERM: Duration = LEASE_TERM.saturating_add(Duration::from_millis(25));
/// After a recall the bucket is not leased for this long, as it seems to be fought over.
const EMBARGO: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Leases {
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

impl Leases {
    /// Whether no earlier leader's lease is awaited, and no bucket was recalled lately.
    pub fn are_settled(&self) -> bool {
        self.inherited.is_empty() && self.embargoed_until.is_empty()
    }

    pub fn concern(&self, client: ClientId) -> bool {
        self.tenants.contains_key(&client) || self.inherited.contains(&client)
    }
}

impl Tenant {
    /// Refused while a recall is unanswered, so that a deaf client holds a writer up one term.
    fn extend(&mut self, now: Duration) -> bool {
        if self.recalls.is_empty() {
            self.expires_at = now + TERM;
        }
        self.recalls.is_empty()
    }
}

impl Leader {
    pub(super) fn inherit_leases(&mut self, cx: &mut Context, clients: BTreeSet<ClientId>) {
        self.leases.inherited = clients;
        self.tick_leases(cx);
        self.repeat_recalls(cx);
    }

    /// Whether its client vouches that no later leader had written when the read began.
    pub(super) fn is_read_in_session(&self, job: &Job) -> bool {
        let Job::Request(_, request) = job else { return false };
        let Operation::ReadInSession { session, .. } = *request.operation else { return false };
        let tenant = self.leases.tenants.get(&request.client);
        tenant.is_some_and(|it| session == Session { ballot: self.ballot, number: it.session })
    }

    /// The grant begins or prolongs a session only if the response that carries it is confirmed.
    pub(super) fn grant(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        client: ClientId,
    ) -> Option<Session> {
        if !self.name_lease_holder(cx, client) {
            return None;
        }
        let Leases { tenants, holders, embargoed_until, counter, .. } = &mut self.leases;
        let being_recalled =
            |holder| tenants.get(holder).is_some_and(|tenant| tenant.recalls.contains_key(&slot));
        if embargoed_until.contains_key(&slot)
            || holders.get(&slot).is_some_and(|all| all.iter().any(being_recalled))
        {
            return None;
        }
        let tenant = tenants.entry(client).or_insert_with(|| {
            *counter += 1;
            Tenant {
                session: *counter,
                expires_at: cx.now,
                buckets: BTreeSet::new(),
                recalls: BTreeMap::new(),
            }
        });
        if !tenant.extend(cx.now) {
            return None;
        }
        if tenant.buckets.insert(slot) {
            holders.entry(slot).or_default().push(client);
        }
        Some(Session { ballot: self.ballot, number: tenant.session })
    }

    pub fn renew(
        &mut self,
        cx: &mut Context,
        route: &Route,
        client: ClientId,
        session: Session,
        sent_at: Duration,
    ) {
        let Some(tenant) = self.leases.tenants.get_mut(&client) else { return };
        if session == (Session { ballot: self.ballot, number: tenant.session })
            && tenant.extend(cx.now)
        {
            let message = LeaseMessage::Renewed { sent_at, shard: self.shard, session };
            let response = Response::new(
                cx,
                Outgoing::Remote(route.clone(), Message::Lease { client, message }),
            );
            self.respond_when_confirmed(cx, response);
        }
    }

    /// Whether `writer` may change the bucket now. If not, the others' leases are being recalled.
    pub(super) fn clear_leases(&mut self, cx: &mut Context, slot: Slot, writer: ClientId) -> bool {
        let (bucket, ballot) = (self.bucket(slot), self.ballot);
        let Leases { tenants, holders, embargoed_until, inherited, counter } = &mut self.leases;
        let mut clear = inherited.is_empty() || slot.holds_blobs();
        for &holder in holders.get(&slot).into_iter().flatten().filter(|&&holder| holder != writer)
        {
            clear = false;
            if let Some(tenant) =
                tenants.get_mut(&holder).filter(|tenant| !tenant.recalls.contains_key(&slot))
            {
                *counter += 1;
                tenant.recalls.insert(slot, *counter);
                embargoed_until.insert(slot, cx.awake + EMBARGO);
                cx.stats.recalls += 1;
                send_recall(cx, holder, Recall::Bucket { bucket, ballot, number: *counter });
            }
        }
        clear
    }

    pub fn handle_released(&mut self, cx: &mut Context, client: ClientId, recall: Recall) {
        match recall {
            Recall::Bucket { bucket, ballot, number } if ballot == self.ballot => {
                let tenant = self.leases.tenants.get_mut(&client);
                if let Some(tenant) =
                    tenant.filter(|tenant| tenant.recalls.get(&bucket.slot) == Some(&number))
                {
                    tenant.recalls.remove(&bucket.slot);
                    tenant.buckets.remove(&bucket.slot);
                    self.release(cx, bucket.slot, client);
                }
            }
            Recall::Shard { ballot, .. } if ballot == self.ballot => {
                self.disinherit(cx, |other| other == client)
            }
            _ => {}
        }
    }

    pub fn handle_goodbye(&mut self, cx: &mut Context, client: ClientId) {
        self.end_sessions(cx, |other, _| other == client);
        self.disinherit(cx, |other| other == client);
    }

    pub(super) fn tick_leases(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.leases.embargoed_until.retain(|_, until| *until > cx.awake);
        self.end_sessions(cx, |_, tenant| tenant.expires_at <= now);
        if self.surveyed_at.is_some_and(|surveyed_at| surveyed_at + TERM <= now) {
            self.disinherit(cx, |_| true);
        }
        self.name_present_clients(cx);
    }

    pub(super) fn repeat_recalls(&self, cx: &mut Context) {
        let (shard, ballot) = (self.shard, self.ballot);
        for &client in &self.leases.inherited {
            send_recall(cx, client, Recall::Shard { shard, ballot });
        }
        for (&client, tenant) in &self.leases.tenants {
            for (&slot, &number) in &tenant.recalls {
                send_recall(
                    cx,
                    client,
                    Recall::Bucket { bucket: self.bucket(slot), ballot, number },
                );
            }
        }
    }

    fn end_sessions(&mut self, cx: &mut Context, over: impl Fn(ClientId, &Tenant) -> bool) {
        let ended: Vec<_> =
            self.leases.tenants.extract_if(|client, tenant| over(*client, tenant)).collect();
        for (client, tenant) in ended {
            for slot in tenant.buckets {
                self.release(cx, slot, client);
            }
        }
    }

    fn release(&mut self, cx: &mut Context, slot: Slot, client: ClientId) {
        if let Some(holders) = self.leases.holders.get_mut(&slot) {
            holders.retain(|holder| *holder != client);
            if holders.is_empty() {
                self.leases.holders.remove(&slot);
            }
        }
        if self.work.contains_key(&slot) {
            self.wake(cx, slot).unpark();
        }
    }

    fn disinherit(&mut self, cx: &mut Context, gone: impl Fn(ClientId) -> bool) {
        let waiting = !self.leases.inherited.is_empty();
        self.leases.inherited.retain(|client| !gone(*client));
        if waiting && self.leases.inherited.is_empty() {
            self.work.values_mut().for_each(|work| work.unpark());
            self.wake_all(cx);
        }
    }
}

fn send_recall(cx: &mut Context, client: ClientId, recall: Recall) {
    if let Some((route, _)) = cx.clients.get(&client) {
        cx.post(route.clone(), Message::Lease { client, message: LeaseMessage::Recall(recall) });
    }
}
