//! Hands each message to the part that it is for.

use std::time::Duration;

use super::Node;
use crate::Grant;
use crate::ids::{BucketId, ClientId};
use crate::map::PLAN_SHARD;
use crate::protocol::outbox::{Effect, Peer};
use crate::protocol::shard::Parts;
use crate::wire::{
    CATALOGUE_LEVEL, CutRequest, LeaseMessage, Message, Operation, Outcome, PeerMessage, Permit,
    Recall, Request, Route, ShardMessage, Wanted,
};

impl Node {
    /// Whether a message from the holder of a grant may go on to [`Node::handle_message`].
    pub fn admits(
        &mut self,
        now: Duration,
        route: &Route,
        grant: &Grant,
        message: &Message,
    ) -> bool {
        self.view.advance(now);
        let permit =
            Permit { grant, shards: self.map().shards(), newest_seq: self.newest_seq.get() };
        self.doorkeeper.admits(&self.view, &mut self.parts.outbox, route, &permit, message)
    }

    /// Takes a message from the network.
    pub fn handle_message(&mut self, now: Duration, route: Route, message: Message) {
        self.view.advance(now);
        let (view, Parts { replica, outbox, repair, .. }) = (&self.view, &mut self.parts);
        let is_founded = view.map().is_founded();
        match message {
            Message::Peer { cluster, .. } if !is_founded || cluster != view.map().cluster => {
                self.discovery.handle_stranger(view, outbox, route)
            }
            Message::Peer { from, to, message, .. } => {
                if to == self.view.id() {
                    self.handle_peer(Peer { id: from, route: Some(route) }, message);
                }
            }
            Message::Request(request) => self.handle_request(route, request),
            Message::Lease { client, message } => self.handle_lease(route, client, message),
            Message::Cleared { primary, id } => {
                if let Some(leader) = self.shards.leader_mut(primary.shard) {
                    leader.handle_all_cleared(primary.slot, id);
                }
            }
            Message::Finished { client, floor } => {
                self.shards.leaders_mut().for_each(|leader| leader.handle_finished(client, floor))
            }
            Message::Ping { client } => self.handle_ping(route, client),
            Message::Pong(pong) => self.handle_pong(route, pong),
            Message::GetMap => self.send_map(route),
            Message::Map(map) => self.merge_map(*map),
            Message::Relayed(relayed) => {
                if let Some((route, inner)) = self.relay.handle(view, outbox, route, relayed) {
                    self.handle_message(now, route, inner);
                }
            }
            Message::GetPayload(id) => {
                // A refill must not slow itself down.
                if !view.liveness().is_route_of_a_node(&route) {
                    self.view.note_work(id.size());
                }
                outbox.push(Effect::ServePayload { to: route, wanted: Wanted::Whole(id) })
            }
            Message::GetExcerpt(excerpt) => {
                self.view.note_work(excerpt.range.len());
                outbox.push(Effect::ServePayload { to: route, wanted: Wanted::Excerpt(excerpt) })
            }
            Message::Payload { id, contents } if is_founded => {
                let contents = contents.filter(|contents| id.matches(contents));
                self.scrub.handle_payload(view, replica, outbox, &route, &id, contents.as_ref());
                self.parts.puller(view).handle_payload(&route, id, contents);
            }
            Message::ChasePayload(id) => outbox.post(route, Message::PayloadChased(id)),
            Message::PayloadChased(id) if is_founded => {
                self.scrub.handle_payload_chased(&route, &id);
                self.parts.puller(view).handle_payload_chased(&route, &id);
            }
            Message::Question { seq, question } => {
                let answer = self.answer(question);
                self.parts.outbox.post(route, Message::Answer { seq, answer });
            }
            Message::Answer { seq, answer } => {
                if self.scrub.handle_answer(&route, seq, answer) {
                    self.scrub.compare(view, replica, outbox, repair);
                }
            }
            Message::Reply(_)
            | Message::Payload { .. }
            | Message::Excerpt { .. }
            | Message::PayloadChased(_)
            | Message::Barred { .. }
            | Message::Postscript { .. } => {}
        }
    }

    pub(super) fn handle_peer(&mut self, from: Peer, message: PeerMessage) {
        let (view, parts) = (&self.view, &mut self.parts);
        let Parts { replica, outbox, office, .. } = parts;
        match message {
            PeerMessage::Heartbeat(heartbeat) => self.handle_heartbeat(from, heartbeat, None),
            PeerMessage::Pulse(heartbeat, vitals) => {
                self.handle_heartbeat(from, heartbeat, Some(*vitals))
            }
            _ if self.witness.awaits(from.id) => {}
            PeerMessage::AskVersions(theirs) => {
                self.upgrade.handle_question(view, replica, outbox, &from, theirs)
            }
            PeerMessage::Versions(theirs) => {
                self.upgrade.handle_answer(view, replica, from.id, theirs)
            }
            PeerMessage::AskRoster(query) => {
                if let Some(leader) = self.shards.leader_mut(BucketId::CATALOGUES.shard) {
                    leader.handle_roster_query(office, from, query);
                }
            }
            PeerMessage::Roster { query, version, record } => {
                self.doorkeeper.handle_roster(query, version, record)
            }
            PeerMessage::Confirm { round, mut shards } => {
                shards.retain(|&(id, ballot)| {
                    self.shards.get_mut(id).is_some_and(|it| it.heed(view, parts, &from, ballot))
                });
                parts.outbox.send(view, &from, PeerMessage::Confirmed { round, shards });
            }
            PeerMessage::Confirmed { round, shards } => {
                for (id, ballot) in shards {
                    if let Some(leader) =
                        self.shards.leader_mut(id).filter(|it| it.ballot() == ballot)
                    {
                        leader.handle_confirmed(view, outbox, &mut office.agenda, from.id, round);
                    }
                }
            }
            PeerMessage::Shard(id, ShardMessage::Config(config)) => self.adopt_config(id, config),
            PeerMessage::Shard(id, message) => {
                if let Some(shard) = self.shards.get_mut(id) {
                    shard.handle_message(view, parts, from, message);
                }
            }
            PeerMessage::Bucket(bucket, message) => {
                if let Some(shard) = self.shards.get_mut(bucket.shard) {
                    shard.handle_bucket_message(view, parts, from, bucket, message);
                }
            }
            PeerMessage::ChangePlan(change) => {
                if let Some(leader) = self.shards.leader_mut(PLAN_SHARD) {
                    // The node that asked repeats itself until it sees the result.
                    let _ = leader.change_plan(view, &mut office.agenda, &change);
                }
            }
        }
    }

    fn handle_request(&mut self, route: Route, request: Request) {
        self.doorkeeper.note_relayed(&self.view, &route);
        self.newest_seq.note(request.seq);
        // A stamp may come to fence a bucket, and its other users must then be let past it.
        request.operation.transaction().inspect(|id| self.newest_seq.note(id.stamp));
        self.view.note_work(request.operation.size_hint());
        let (view, Parts { outbox, office, .. }) = (&self.view, &mut self.parts);
        // An older node could neither read a cut nor save history.
        let is_early = matches!(*request.operation, Operation::Cuts(CutRequest::Hold { .. }))
            && self.upgrade.levels().enabled < CATALOGUE_LEVEL;
        match self.shards.leader_mut(request.bucket.shard) {
            Some(_) if is_early => outbox.post(route, request.reply(Outcome::Conflict)),
            Some(leader)
                if request.cluster == view.map().cluster && request.ballot == leader.ballot() =>
            {
                leader.handle_request(view, outbox, office, route, request);
            }
            _ => outbox.post(route, request.reply(Outcome::NotLeader)),
        }
    }

    fn handle_lease(&mut self, route: Route, client: ClientId, message: LeaseMessage) {
        let (view, office) = (&self.view, &mut self.parts.office);
        office.clients.hear(view.awake(), client, &route);
        match message {
            LeaseMessage::Renew { sent_at, sessions } => {
                for (shard, session) in sessions {
                    if let Some(leader) = self.shards.leader_mut(shard) {
                        leader.renew(view, office, &route, client, session, sent_at);
                    }
                }
            }
            LeaseMessage::Released(recall) => {
                let (Recall::Bucket { bucket: BucketId { shard, .. }, .. }
                | Recall::Shard { shard, .. }) = recall;
                if let Some(leader) = self.shards.leader_mut(shard) {
                    leader.handle_released(&mut office.agenda, client, recall);
                }
            }
            LeaseMessage::Goodbye => {
                office.clients.forget(client);
                for leader in self.shards.leaders_mut() {
                    leader.handle_goodbye(&mut office.agenda, client);
                }
            }
            LeaseMessage::Renewed { .. } | LeaseMessage::Recall(_) => {}
        }
    }
}
