//! The storm: faults strike at random, and each ends a while later.

use std::time::Duration;

use super::Run;
use super::plan::pick;
use crate::world::Peer;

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
    pub const ALL: [Fault; 16] = [
        Fault::Crash,
        Fault::PowerCut,
        Fault::Partition,
        Fault::IsolateNode,
        Fault::IsolateClient,
        Fault::OneWayCuts,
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

/// How a fault ends.
pub(super) enum Remedy {
    Restart(usize),
    MendNetwork,
    Resume(Peer),
    FreeDisk(usize),
}

impl Run {
    pub(super) fn storm(&mut self) {
        let end = self.world.now() + self.plan.storm;
        while self.world.now() < end {
            let gap = self.plan.fault_gap.mul_f64(2.0 * self.rng.f64());
            self.pass(gap);
            self.aim();
            if let Some(&fault) = self.rng.choice(&self.plan.faults) {
                self.strike(fault);
            }
        }
    }

    /// Lets time pass, ending the faults that are due.
    fn pass(&mut self, length: Duration) {
        let end = self.world.now() + length;
        self.remedies.sort_by_key(|(due, _)| std::cmp::Reverse(*due));
        while let Some((due, remedy)) = self.remedies.pop_if(|(due, _)| *due <= end) {
            self.world.run_for(due.saturating_sub(self.world.now()));
            self.apply(remedy);
        }
        self.world.run_for(end.saturating_sub(self.world.now()));
    }

    /// Most moments are idle. This moves on to one at which a write is under way.
    fn aim(&mut self) {
        let (commits, mut events) = (self.world.commits(), self.rng.u32(..30));
        self.world.run_until(self.plan.fault_gap, |world| {
            events = events.saturating_sub((world.commits() > commits).into());
            events == 0
        });
    }

    pub(super) fn apply(&mut self, remedy: Remedy) {
        match remedy {
            Remedy::Restart(node) if self.members.is_gone(node) => {}
            Remedy::Restart(node) => self.world.restart(node),
            Remedy::MendNetwork => self.world.mend_network(),
            Remedy::Resume(peer) => {
                self.world.note(format!("{peer} thaws"));
                self.world.resume(peer);
            }
            Remedy::FreeDisk(node) => self.world.set_disk_full(node, false),
        }
    }

    /// Shorter than a detection time, about one, about a lease term, or longer than all of them.
    fn fault_length(&mut self) -> Duration {
        let longest = pick(&mut self.rng, &[20, 200, 300, 700, 2_000]);
        Duration::from_millis(self.rng.u64(longest / 4..longest))
    }

    fn later(&mut self, remedy: Remedy) {
        let due = self.world.now() + self.fault_length();
        self.remedies.push((due, remedy));
    }

    fn strike(&mut self, fault: Fault) {
        let node = pick(&mut self.rng, &self.members.present());
        let caller = self.rng.usize(..self.callers.len());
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
                let victim = pick(&mut self.rng, &peers);
                for other in
                    peers.into_iter().filter(|&peer| peer != victim && self.rng.u8(..3) > 0)
                {
                    let (from, to) = if outward { (victim, other) } else { (other, victim) };
                    self.world.note(format!("{from} cannot reach {to}"));
                    self.world.cut_one_way(from, to);
                }
                self.later(Remedy::MendNetwork);
            }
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

    /// Clients still reach it, and may be told what is no longer true.
    pub(super) fn isolate_from_nodes(&mut self, node: usize) {
        self.world.note(format!("node {node} is cut off from the other nodes"));
        for other in (0..self.world.node_count()).filter(|&other| other != node) {
            self.world.cut(Peer::Node(node), Peer::Node(other));
        }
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
