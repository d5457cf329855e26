//! A machine that runs one node: its process, its disk and its clock.

mod damage;

use std::sync::Arc;
use std::time::Duration;

use bizur::internals::{
    Batch, BucketState, Effect, Fault, Health, Lane, Node, NodeConfig, NodeStats, TICK,
};
use bizur::{Address, BlobId};

use self::damage::Room;
use super::clock::Clock;
use super::disk::{Disk, Undo};
use super::packet::Packet;
use super::{Event, Peer, World};

/// Several heartbeats, since nobody has to dial again here.
const LISTENING: Duration = Duration::from_millis(150);

/// The work that a node has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    /// Sent and received.
    pub messages: u64,
    pub message_bytes: u64,
    pub syncs: u64,
    pub records_written: u64,
}

impl Meter {
    pub(super) fn count_message(&mut self, bytes: usize) {
        self.messages += 1;
        self.message_bytes += bytes as u64;
    }
}

pub(super) enum Input {
    Packet(Packet),
    Tick,
    Committed(Lane),
}

/// What happens to a running process. It is void once that process has ended.
pub(super) enum Step {
    Tick,
    Flush,
    /// A commit moves on: it becomes visible, then durable, then the node is told.
    Disk(Lane),
}

enum Commit {
    Submitted(Batch),
    Visible(Batch, Undo),
    Durable(Batch),
}

struct Process {
    node: Node,
    clock: Clock,
    /// While paused, the inputs that wait.
    backlog: Option<Vec<Input>>,
    commits: [Option<Commit>; 2],
    flush_due: bool,
    /// Those of the scrub's last batch.
    damaged_blobs: Vec<BlobId>,
}

pub(super) struct Host {
    pub(super) address: Address,
    pub(super) meter: Meter,
    peers: Vec<Address>,
    disk: Arc<Disk>,
    room: Room,
    /// Whether the node must not found a cluster, whatever its options say.
    rejoins: bool,
    disk_hangs_until: Duration,
    starts: u32,
    process: Option<Process>,
}

fn slot(lane: Lane) -> usize {
    match lane {
        Lane::Records => 0,
        Lane::Blobs => 1,
    }
}

impl World {
    /// The address of a node, which need not exist yet.
    pub fn address(node: usize) -> Address {
        format!("n{node}.test:7411").parse().expect("a valid address")
    }

    /// Starts a new machine, as a founder if it is among `peers`, else waiting to be added.
    pub fn start_node(&mut self, peers: &[usize]) -> usize {
        let index = self.hosts.len();
        self.network.names.insert(World::address(index), index);
        self.hosts.push(Host {
            address: World::address(index),
            meter: Meter::default(),
            peers: peers.iter().copied().map(World::address).collect(),
            disk: Arc::new(Disk::new(self.shape.batch_limit)),
            room: Room::Plenty,
            rejoins: false,
            disk_hangs_until: Duration::ZERO,
            starts: 0,
            process: None,
        });
        self.restart(index);
        index
    }

    /// Starts a node that is down, on the disk that it had.
    pub fn restart(&mut self, index: usize) {
        if self.is_up(index) {
            return;
        }
        self.note(format!("node {index} starts"));
        let clock = Clock::draw(&mut self.rng, self.weather.clock_error_ppm);
        let host = &mut self.hosts[index];
        let config = NodeConfig {
            peers: host.peers.clone(),
            founder: host.peers.contains(&host.address) && !host.rejoins,
            listens_for: if host.peers.len() < 3 { LISTENING } else { Duration::ZERO },
            replicas: self.shape.replicas,
            shards: self.shape.shards,
            seed: self.rng.u64(..),
        };
        host.disk.set_unreadable(false);
        let opened = Node::open(config, host.disk.clone(), clock.read(self.now));
        let mut node = opened.unwrap_or_else(|fault| panic!("node {index} cannot start: {fault}"));
        let payloads = host.disk.payloads.lock().keys().cloned().collect();
        node.handle_stored_payloads(payloads);
        host.starts += 1;
        let (commits, damaged_blobs) = Default::default();
        host.process =
            Some(Process { node, clock, backlog: None, commits, flush_due: false, damaged_blobs });
        let first_tick = self.draw(Duration::ZERO..=TICK);
        self.schedule_step(first_tick, index, Step::Tick);
    }

    /// Cuts the power. A commit that is not yet synced is lost, unless the disk got to it anyway.
    pub fn crash(&mut self, index: usize) {
        let Some(process) = self.hosts[index].process.take() else { return };
        self.note(format!("node {index} crashes"));
        self.reconnect(Peer::Node(index));
        for commit in process.commits.into_iter().flatten() {
            if let Commit::Visible(_, undo) = commit
                && self.rng.u8(..4) > 0
            {
                self.hosts[index].disk.undo(undo);
            }
        }
    }

    /// Crashes a node and gives it an empty disk.
    pub fn wipe(&mut self, index: usize) {
        self.crash(index);
        self.note(format!("node {index} is wiped"));
        self.hosts[index].disk = Arc::new(Disk::new(self.shape.batch_limit));
    }

    pub fn hang_disk(&mut self, index: usize, length: Duration) {
        self.note(format!("the disk of node {index} hangs for {length:?}"));
        self.hosts[index].disk_hangs_until = self.now + length;
    }

    pub fn node_count(&self) -> usize {
        self.hosts.len()
    }

    pub fn is_up(&self, index: usize) -> bool {
        self.hosts[index].process.is_some()
    }

    /// Up, and not frozen.
    pub(super) fn is_running(&self, index: usize) -> bool {
        self.hosts[index].process.as_ref().is_some_and(|process| process.backlog.is_none())
    }

    pub fn disk(&self, index: usize) -> &Disk {
        &self.hosts[index].disk
    }

    /// Each node's work since this was last asked.
    pub fn take_meters(&mut self) -> Vec<Meter> {
        self.hosts.iter_mut().map(|host| std::mem::take(&mut host.meter)).collect()
    }

    /// `None` while the node is down.
    pub fn stats(&self, index: usize) -> Option<NodeStats> {
        Some(self.hosts[index].process.as_ref()?.node.stats())
    }

    /// `None` while the node is down.
    pub fn health(&self, index: usize) -> Option<Health> {
        Some(self.hosts[index].process.as_ref()?.node.health())
    }

    /// The buckets that a node holds; none while it is down.
    pub fn inspect(&self, index: usize) -> Vec<BucketState> {
        self.hosts[index].process.as_ref().map_or(Vec::new(), |process| process.node.inspect())
    }

    pub(super) fn pause_node(&mut self, index: usize) {
        if let Some(process) = &mut self.hosts[index].process {
            process.backlog.get_or_insert_default();
        }
    }

    pub(super) fn resume_node(&mut self, index: usize) {
        let Some(process) = &mut self.hosts[index].process else { return };
        let Some(mut backlog) = process.backlog.take() else { return };
        // The timer may fire before the socket is read, or after.
        backlog.insert(if self.rng.bool() { 0 } else { backlog.len() }, Input::Tick);
        backlog.into_iter().for_each(|input| self.give(index, input));
    }

    fn schedule_step(&mut self, delay: Duration, node: usize, step: Step) {
        self.schedule(delay, Event::Node { node, start: self.hosts[node].starts, step });
    }

    pub(super) fn take_step(&mut self, index: usize, start: u32, step: Step) {
        let host = &mut self.hosts[index];
        let Some(process) = host.process.as_mut().filter(|_| host.starts == start) else { return };
        match step {
            Step::Tick => {
                let period = process.clock.true_length(TICK);
                self.schedule_step(period, index, Step::Tick);
                self.measure_paths(index);
                self.give(index, Input::Tick);
            }
            Step::Flush => {
                process.flush_due = false;
                if process.backlog.is_none() {
                    process.node.flush(process.clock.read(self.now));
                    self.drain(index);
                }
            }
            Step::Disk(lane) => self.advance_commit(index, lane),
        }
    }

    fn measure_paths(&mut self, index: usize) {
        let Some(mut process) = self.hosts[index].process.take() else { return };
        process.node.measure_paths(|address| self.path(Peer::Node(index), address));
        self.hosts[index].process = Some(process);
    }

    pub(super) fn give(&mut self, index: usize, input: Input) {
        let host = &mut self.hosts[index];
        let Some(process) = &mut host.process else { return };
        let now = process.clock.read(self.now);
        match (&mut process.backlog, input) {
            (Some(_), Input::Tick) => return,
            (Some(backlog), input) => return backlog.push(input),
            (None, Input::Packet(packet)) => {
                let message = packet.message();
                let grant = match packet.from {
                    Peer::Client(client) => self.sockets[client].grant.as_ref(),
                    Peer::Node(_) => None,
                };
                if grant
                    .is_none_or(|grant| process.node.admits(now, &packet.route, grant, &message))
                {
                    process.node.handle_message(now, packet.route, message);
                }
            }
            (None, Input::Committed(lane)) => process.node.handle_committed(now, lane),
            (None, Input::Tick) => {
                let (space, reserve_bytes) = host.room.on(&host.disk);
                process.node.handle_space(space, reserve_bytes);
                process.node.handle_tick(now);
                let batch =
                    process.node.next_blobs_to_scrub(std::mem::take(&mut process.damaged_blobs));
                process
                    .damaged_blobs
                    .extend(batch.into_iter().flatten().filter(|id| host.disk.read(id).is_none()));
            }
        }
        if !std::mem::replace(&mut process.flush_due, true) {
            let delay = self.draw(self.weather.burst_length.clone());
            self.schedule_step(delay, index, Step::Flush);
        }
    }

    fn drain(&mut self, index: usize) {
        let next = |world: &mut World| world.hosts[index].process.as_mut()?.node.poll_effect();
        while let Some(effect) = next(self) {
            match effect {
                Effect::Send { to, message } | Effect::SendSpare { to, message } => {
                    self.send(Peer::Node(index), &to, &message)
                }
                Effect::Redial(address) => self.redial(Peer::Node(index), &address),
                Effect::Commit { lane, batch } => self.submit(index, lane, batch),
                Effect::ServePayload { to, wanted } => {
                    let contents = self.disk(index).read_wanted(&wanted);
                    self.send(Peer::Node(index), &to, &wanted.answer(contents));
                }
                Effect::Stop(Fault::GoneBack { .. }) if self.disk(index).is_a_copy() => {
                    self.refill(index)
                }
                Effect::Stop(Fault::Supplanted { is_used: false, .. }) => self.refill(index),
                Effect::Stop(fault) => {
                    assert!(self.disk(index).is_unreadable(), "node {index} stopped: {fault}");
                    self.crash(index);
                }
            }
        }
    }

    fn submit(&mut self, index: usize, lane: Lane, batch: Batch) {
        let host = &mut self.hosts[index];
        host.meter.syncs += 1;
        host.meter.records_written += batch.changes.len() as u64;
        self.commits += 1;
        let commits = &mut host.process.as_mut().expect("only a running node commits").commits;
        let earlier = commits[slot(lane)].replace(Commit::Submitted(batch));
        assert!(earlier.is_none(), "node {index} has two commits in one lane");
        self.schedule_disk(index, lane);
    }

    fn schedule_disk(&mut self, index: usize, lane: Lane) {
        let delay = self.draw(self.weather.sync_time.clone()) / 3;
        self.schedule_step(delay, index, Step::Disk(lane));
    }

    fn advance_commit(&mut self, index: usize, lane: Lane) {
        let host = &mut self.hosts[index];
        if host.disk_hangs_until > self.now {
            // Looks again soon, for the hang may be called off.
            return self.schedule_step(TICK, index, Step::Disk(lane));
        }
        let commit = &mut host.process.as_mut().expect("checked by the caller").commits[slot(lane)];
        *commit = Some(match commit.take().expect("a commit is in flight") {
            Commit::Submitted(batch) => {
                let undo = host.disk.write(&batch);
                Commit::Visible(batch, undo)
            }
            Commit::Visible(batch, _) => Commit::Durable(batch),
            Commit::Durable(batch) => {
                host.disk.drop_payloads(&batch.dropped_payloads);
                return self.give(index, Input::Committed(lane));
            }
        });
        self.schedule_disk(index, lane);
    }
}
