//! The kinds of fault. Each ends a while after it has struck.

use std::time::Duration;

use bizur::internals::Channel;

use super::Run;
use crate::chance::pick;
use crate::world::{Fate, Peer};

/// Each death leaves calls of unknown outcome, and the checker's work doubles with each of those.
const MOST_DEATHS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash,
    PowerCut,
    Partition,
    IsolateNode,
    IsolateClient,
    OneWayCuts,
    HalfReachable,
    Delay,
    Distance,
    SlowLink,
    SwappedAddresses,
    StalledStreams,
    Reconnect,
    FreezeNode,
    FreezeClient,
    KillClient,
    HungDisk,
    FailingDisk,
    FullDisk,
    Wipe,
    AddNode,
    RemoveNode,
}

impl Fault {
    pub const ALL: [Fault; 22] = [
        Fault::Crash,
        Fault::PowerCut,
        Fault::Partition,
        Fault::IsolateNode,
        Fault::IsolateClient,
        Fault::OneWayCuts,
        Fault::HalfReachable,
        Fault::Delay,
        Fault::Distance,
        Fault::SlowLink,
        Fault::SwappedAddresses,
        Fault::StalledStreams,
        Fault::Reconnect,
        Fault::FreezeNode,
        Fault::FreezeClient,
        Fault::KillClient,
        Fault::HungDisk,
        Fault::FailingDisk,
        Fault::FullDisk,
        Fault::Wipe,
        Fault::AddNode,
        Fault::RemoveNode,
    ];
}

/// The processes that a fault strikes: one of them, or both.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) node: usize,
    /// A position among the living callers.
    pub(super) caller: usize,
}

/// How a fault ends.
pub(super) enum Remedy {
    Restart(usize),
    MendNetwork,
    ClearDelays,
    MendName(usize),
    Resume(Peer),
    FreeDisk(usize),
}

impl Run {
    pub(super) fn apply(&mut self, remedy: Remedy) {
        match remedy {
            Remedy::Restart(node) if self.members.is_gone(node) => {}
            Remedy::Restart(node) => self.world.restart(node),
            Remedy::MendNetwork => {
                self.world.mend_network();
                self.world.release();
            }
            Remedy::ClearDelays => self.world.clear_delays(),
            Remedy::MendName(node) => self.world.point_name(node, node),
            Remedy::Resume(peer) => {
                self.world.note(format!("{peer} thaws"));
                self.world.resume(peer);
            }
            Remedy::FreeDisk(node) => self.world.set_disk_full(node, false),
        }
    }

    /// Shorter than a detection time, about one, about a lease term, or longer than all of them.
    pub(super) fn fault_length(&mut self) -> Duration {
        let longest = pick(&mut self.rng, &[20, 200, 300, 700, self.plan.longest_fault_ms]);
        Duration::from_millis(self.rng.u64(longest / 4..longest))
    }

    fn later(&mut self, remedy: Remedy) {
        let due = self.world.now() + self.fault_length();
        self.remedies.push((due, remedy));
    }

    pub(super) fn strike(&mut self, fault: Fault, Target { node, caller }: Target) {
        let client = self.callers[caller].peer();
        match fault {
            Fault::Crash => {
                self.world.crash(node);
                self.later(Remedy::Restart(node));
            }
            Fault::PowerCut => {
                for node in self.members.present() {
                    self.world.crash(node);
                    self.later(Remedy::Restart(node));
                }
            }
            Fault::Partition => {
                let mut group = self.world.peers();
                group.retain(|_| self.rng.bool());
                self.cut_off(&group);
            }
            Fault::IsolateNode => {
                self.isolate_from_nodes(node);
                self.later(Remedy::MendNetwork);
            }
            Fault::IsolateClient => self.cut_off(&[client]),
            Fault::OneWayCuts => {
                let (peers, outward) = (self.world.peers(), self.rng.bool());
                let victim = pick(&mut self.rng, &[client, Peer::Node(node)]);
                for other in
                    peers.into_iter().filter(|&peer| peer != victim && self.rng.u8(..3) > 0)
                {
                    let (from, to) = if outward { (victim, other) } else { (other, victim) };
                    self.world.note(format!("{from} cannot reach {to}"));
                    self.world.cut_one_way(from, to);
                }
                self.later(Remedy::MendNetwork);
            }
            Fault::HalfReachable => {
                self.make_half_reachable(node);
                self.later(Remedy::MendNetwork);
            }
            Fault::Delay | Fault::Distance | Fault::SlowLink => {
                let peer = pick(&mut self.rng, &[client, Peer::Node(node)]);
                let round_trip = Duration::from_millis(pick(&mut self.rng, &[30, 120, 300]));
                match fault {
                    Fault::Delay => self.world.set_delay(round_trip),
                    Fault::Distance => self.world.set_distance(peer, round_trip),
                    _ => self.world.set_rate(peer, pick(&mut self.rng, &[30_000, 300_000])),
                }
                // Timers need a while to follow.
                let due = self.world.now() + 4 * self.fault_length();
                self.remedies.push((due, Remedy::ClearDelays));
            }
            Fault::SwappedAddresses => self.swap_addresses(node),
            Fault::StalledStreams => self.stall_streams(node),
            Fault::Reconnect => {
                let peer = pick(&mut self.rng, &[client, Peer::Node(node)]);
                self.world.note(format!("{peer} reconnects"));
                self.world.reconnect(peer);
            }
            Fault::FreezeNode => self.freeze(Peer::Node(node)),
            Fault::FreezeClient => self.freeze(client),
            Fault::KillClient if self.deaths < MOST_DEATHS => self.replace_client(caller),
            Fault::KillClient => {}
            Fault::HungDisk => {
                let length = self.fault_length();
                self.world.hang_disk(node, length);
            }
            // The node must stop by itself at its first failed read.
            Fault::FailingDisk => {
                self.world.note(format!("the disk of node {node} fails"));
                self.world.disk(node).set_unreadable(true);
                let length = self.fault_length();
                self.world.run_until(length, |world| !world.is_up(node));
                self.world.crash(node);
                self.later(Remedy::Restart(node));
            }
            Fault::FullDisk => {
                self.world.set_disk_full(node, true);
                self.later(Remedy::FreeDisk(node));
            }
            Fault::Wipe => {
                if self.wipe(node) {
                    self.later(Remedy::Restart(node));
                }
            }
            Fault::AddNode => self.add_node(),
            Fault::RemoveNode => self.remove_node(node),
        }
    }

    /// Cuts some paths of one node, each in one direction or in both.
    pub(super) fn make_half_reachable(&mut self, node: usize) {
        let victim = Peer::Node(node);
        for other in self.world.peers().into_iter().filter(|&peer| peer != victim) {
            let [outward, inward] = [(victim, other), (other, victim)];
            for (from, to) in
                pick(&mut self.rng, &[&[][..], &[], &[outward], &[inward], &[outward, inward]])
            {
                self.world.note(format!("{from} cannot reach {to}"));
                self.world.cut_one_way(*from, *to);
            }
        }
    }

    /// Two nodes restart with each other's IP address, and their names follow later.
    fn swap_addresses(&mut self, node: usize) {
        let other = pick(&mut self.rng, &self.members.present());
        for (node, other) in [(node, other), (other, node)] {
            self.world.crash(node);
            self.world.hang_up(node);
            self.world.point_name(node, other);
            self.world.restart(node);
            self.later(Remedy::MendName(node));
        }
    }

    /// Clients still reach it, and may be told what is no longer true.
    pub(super) fn isolate_from_nodes(&mut self, node: usize) {
        self.world.note(format!("node {node} is cut off from the other nodes"));
        for other in (0..self.world.node_count()).filter(|&other| other != node) {
            self.world.cut(Peer::Node(node), Peer::Node(other));
        }
    }

    /// Streams do not wait for each other, so some may stall while heartbeats pass, or the reverse.
    /// What they carry then arrives late, or is lost with the connection.
    pub(super) fn stall_streams(&mut self, node: usize) {
        let (victim, outward) = (Peer::Node(node), self.rng.u8(..4) > 0);
        let mut others = self.world.peers();
        match self.rng.u8(..5) {
            0 => others.retain(|_| self.rng.bool()),
            1 => others.retain(|peer| matches!(peer, Peer::Client(_))),
            _ => others.retain(|peer| matches!(peer, Peer::Node(_))),
        }
        let [control, small, bulk] = [25, 75, 75].map(|percent| self.rng.u8(..100) < percent);
        let fate = pick(&mut self.rng, &[Fate::Hold, Fate::Drop, Fate::Drop]);
        self.world.note(format!(
            "streams {} {victim} stall for {others:?}: control {control}, small {small}, bulk {bulk}",
            if outward { "from" } else { "to" }
        ));
        self.world.script(move |from, to, message| {
            let (near, far) = if outward { (from, to) } else { (to, from) };
            let stalls = match message.channel() {
                Channel::Control => control,
                Channel::Small(_) => small,
                Channel::Bulk(_) => bulk,
            };
            if stalls && near == victim && others.contains(&far) { fate } else { Fate::Deliver }
        });
        self.later(Remedy::MendNetwork);
    }

    fn cut_off(&mut self, group: &[Peer]) {
        self.world.partition(group);
        self.later(Remedy::MendNetwork);
    }

    fn freeze(&mut self, peer: Peer) {
        self.world.pause(peer);
        self.later(Remedy::Resume(peer));
    }
}
