//! The node as its driver sees it: inputs go in, and effects come out.

mod gossip;
mod inspection;
mod messages;

use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "internals")]
pub use self::inspection::{BucketState, NodeStats};
use super::doorkeeper::Doorkeeper;
use super::fault::Fault;
use super::founding::{Discovery, NodeConfig};
use super::leader::validate;
use super::numbering::NewestSeq;
use super::outbox::Effect;
use super::relay::Relay;
use super::replica::{Lane, Rehearsal, Replica};
use super::scrub::Scrub;
use super::shard::{Parts, Shards};
use super::troubles::Troubles;
use super::upgrade::Upgrade;
use super::view::View;
use super::witness::Witness;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::map::ClusterMap;
use crate::path::{ConnectionFailure, PathState};
use crate::reserved::CATALOGUES;
use crate::storage::Storage;
use crate::wire::Request;
use crate::{Address, BlobId, Space};

/// A node's part in every shard.
pub struct Node {
    view: View,
    parts: Parts,
    shards: Shards,
    discovery: Discovery,
    doorkeeper: Doorkeeper,
    upgrade: Upgrade,
    witness: Witness,
    scrub: Scrub,
    newest_seq: NewestSeq,
    relay: Relay,
    troubles: Troubles,
    stored_bytes: Option<u64>,
}

impl Node {
    /// Resumes from what `storage` holds, or starts as a new node if that is nothing.
    pub fn open(
        config: NodeConfig,
        storage: Arc<dyn Storage>,
        now: Duration,
    ) -> Result<Self, Fault> {
        let (replica, saved) = Replica::load(storage, config.seed)?;
        let view = View::new(saved.node, saved.map, config.seed, now);
        let mut shards = Shards::default();
        shards.open(&view, &replica, saved.votes);
        let (outbox, repair, office) = Default::default();
        Ok(Self {
            doorkeeper: Doorkeeper::new(config.seed),
            upgrade: Upgrade::new(saved.levels),
            witness: Witness::new(&view, &replica, config.seed as u32, saved.sightings),
            scrub: Scrub::default(),
            newest_seq: NewestSeq::in_headers(&replica),
            relay: Relay::default(),
            troubles: Troubles::default(),
            stored_bytes: None,
            discovery: Discovery::new(config, &view),
            view,
            parts: Parts { replica, outbox, repair, office },
            shards,
        })
    }

    /// The reads that a request would make now, for a driver whose disk is slow.
    pub fn rehearsal(&self, request: &Request) -> Option<Rehearsal> {
        self.shards.leader(request.bucket.shard)?;
        validate(self.view.map(), request).ok()?;
        self.parts.replica.rehearsal(request)
    }

    /// Call before each tick, with what the transport knows of the path to an address.
    pub fn measure_paths(&mut self, path_to: impl Fn(&Address) -> Option<PathState>) {
        self.view.measure_paths(path_to);
    }

    /// Only improves reports. Returns whether it is a neighbour, of which the node will tell.
    pub fn handle_connection_failure(
        &mut self,
        address: &Address,
        error: &ConnectionFailure,
    ) -> bool {
        self.view.note_connection_failure(address, error)
    }

    /// Call every [`TICK`](super::TICK).
    pub fn handle_tick(&mut self, now: Duration) {
        self.view.advance(now);
        self.discovery.tick(&self.view, &mut self.parts.outbox);
        self.view.review_merit();
        self.send_heartbeats();
        let view = &self.view;
        self.shards.tick(view, &mut self.parts);
        self.parts.puller(view).tick();
        let Parts { replica, outbox, repair, office } = &mut self.parts;
        office.clients.tick(view.awake());
        replica.collect_garbage(|replica, id| repair.drop_payload_if_unlisted(view, replica, id));
        let doubted = self.doorkeeper.tick(view, outbox);
        if !doubted.is_empty() {
            self.shards.leaders_mut().for_each(|it| it.drop_requests(&mut office.agenda, &doubted));
        }
        self.upgrade.tick(view, replica, outbox);
        self.witness.tick(view, replica);
        self.scrub.tick(view, replica, outbox, repair);
        self.relay.tick(view.awake());
        if self.troubles.is_look_due(view) {
            self.look_for_troubles();
        }
    }

    fn look_for_troubles(&mut self) {
        let pause = self.view.take_pause();
        self.troubles.look(&self.view, pause, self.parts.office.admission.take_refusal());
    }

    /// The lane's batch is durable.
    pub fn handle_committed(&mut self, now: Duration, lane: Lane) {
        self.view.advance(now);
        self.view.note_committed(lane);
        if let Some(reached) = self.parts.replica.finish_commit(lane) {
            self.parts.outbox.release(&self.parts.replica, reached);
        }
    }

    /// Below `reserve_bytes` of free space, the node's shards refuse to grow.
    pub fn handle_space(&mut self, space: Space, reserve_bytes: u64) {
        let was_full = self.view.disk().is_full();
        self.view.note_space(space, reserve_bytes);
        // A refused file's blobs may be gone again before the next regular look.
        if self.view.disk().is_full() && !was_full {
            self.look_for_troubles();
        }
    }

    /// Drops those of these payloads that a crash left without a record.
    pub fn handle_stored_payloads(&mut self, ids: Vec<BlobId>) {
        for id in ids {
            self.parts.repair.drop_payload_if_unlisted(&self.view, &mut self.parts.replica, id);
        }
    }

    /// Starts a pass of the scrub. It ends only if [`Node::next_blobs_to_scrub`] is called.
    pub fn begin_scrub(&mut self) {
        self.scrub.begin(&self.view);
    }

    /// Takes those of the last batch that have no intact contents, and gives the next batch to
    /// read: maybe an empty one, or `None` when the pass is over.
    pub fn next_blobs_to_scrub(&mut self, damaged: Vec<BlobId>) -> Option<Vec<BlobId>> {
        self.scrub.is_running().then(|| self.scrub.next_blobs(&self.parts.replica, damaged))
    }

    /// For `df`: what the node's data takes of its disk.
    pub fn note_stored_bytes(&mut self, bytes: u64) {
        self.stored_bytes = Some(bytes);
    }

    /// For reports: its data does not survive a reboot.
    pub fn note_volatile(&mut self) {
        self.troubles.note_volatile();
    }

    /// For reports.
    pub fn note_damaged_files(&mut self, are_kept: bool) {
        self.scrub.note_damaged_files(are_kept);
    }

    /// Call after each burst of inputs: all that they asked for then shares writes and rounds.
    pub fn flush(&mut self, now: Duration) {
        self.flush_lanes(now, &[Lane::Records, Lane::Blobs]);
    }

    /// The same, but that another lane's changes stay in memory until a later call.
    pub fn flush_lanes(&mut self, now: Duration, lanes: &[Lane]) {
        self.view.advance(now);
        while self.do_next_deferred() {}
        let Parts { replica, outbox, office, .. } = &mut self.parts;
        self.shards.start_confirmation_round(&self.view, outbox, office);
        for &lane in lanes {
            if let Some(batch) = replica.start_commit(lane) {
                self.view.note_commit_began(lane);
                outbox.push(Effect::Commit { lane, batch });
            }
        }
    }

    /// Returns whether a part had left anything to do.
    fn do_next_deferred(&mut self) -> bool {
        let Parts { replica, outbox, repair, office } = &mut self.parts;
        if let Some(message) = outbox.take_loopback() {
            self.handle_peer(self.view.id().into(), message);
        } else if let Some(pulled) = repair.take_finished() {
            if let Some(shard) = self.shards.get_mut(pulled.bucket.shard) {
                shard.handle_pulled(&self.view, &mut self.parts, &pulled);
            }
        } else if let Some(BucketId { shard, slot }) = office.agenda.take_woken() {
            if let Some(leader) = self.shards.leader_mut(shard) {
                leader.pump(&self.view, replica, outbox, repair, office, slot);
            }
        } else if let Some(plan) = office.agenda.take_decided_plan() {
            self.adopt_plan(plan);
        } else {
            return self.follow_map();
        }
        true
    }

    /// The next thing to do. After [`Effect::Stop`] nothing else may be done.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        // Whatever followed a failed read rests on a false answer, and must not leave the node.
        if self.parts.replica.has_failed() {
            self.parts.outbox.discard_effects();
            return self.parts.replica.take_fault().map(Effect::Stop);
        }
        self.parts.outbox.take_effect()
    }

    /// Its cluster, as far as it knows.
    pub fn map(&self) -> &ClusterMap {
        self.view.map()
    }

    /// Whether it is a member, and no shard is on its way to or from it.
    pub fn is_settled(&self) -> bool {
        let is_moving = |shard| self.view.is_involved_in(shard) && self.map().is_moving(shard);
        self.view.is_active() && !(0..self.map().shards()).any(is_moving)
    }

    /// The addresses of all nodes, if there are snapshots and this node is to look after them.
    pub fn keepers_peers(&self) -> Option<Vec<Address>> {
        let (replica, end) = (&self.parts.replica, prefix_end(CATALOGUES));
        let is_keeper = self.shards.leader(BucketId::CATALOGUES.shard).is_some()
            && replica.has_any(BucketId::CATALOGUES, CATALOGUES, &end);
        is_keeper.then(|| self.map().current_nodes().map(|node| node.address.clone()).collect())
    }

    /// Messages from nodes must not be handed over if their link speaks an older protocol.
    pub fn protocol_floor(&self) -> u16 {
        self.upgrade.levels().floor
    }
}
