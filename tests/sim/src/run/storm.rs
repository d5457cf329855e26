//! When faults strike and whom, and how the storm ends.

use std::time::Duration;

use super::Run;
use super::faults::{Fault, Target};
use crate::chance::pick;
use crate::world::{Peer, Weather};

/// The ways in which a node stays out after the storm.
const OUTAGES: [Fault; 5] =
    [Fault::Crash, Fault::HalfReachable, Fault::FreezeNode, Fault::IsolateNode, Fault::HungDisk];

impl Run {
    pub(super) fn storm(&mut self) {
        let end = self.world.now() + self.plan.storm;
        while self.world.now() < end {
            let gap = self.plan.fault_gap.mul_f64(2.0 * self.rng.f64());
            self.pass(gap);
            let target = self.aim();
            self.assail(target);
        }
    }

    /// Most bugs need two things to go wrong together, which independent faults seldom do.
    fn assail(&mut self, target: Target) {
        if self.rng.u8(..100) < self.plan.falter_percent {
            self.stall_streams(target.node);
            self.pass_a_moment();
        }
        while let Some(&fault) = self.rng.choice(&self.plan.faults) {
            self.strike(fault, target);
            if self.rng.u8(..100) >= self.plan.follow_up_percent {
                return;
            }
            self.pass_a_moment();
        }
    }

    /// About a round trip, or about a detection time.
    fn pass_a_moment(&mut self) {
        let longest = Duration::from_millis(pick(&mut self.rng, &[5, 50, 200]));
        let length = longest.mul_f64(self.rng.f64());
        self.pass(length);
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

    /// Most moments are idle. This moves on to one at which something is under way, and mostly
    /// picks those who take part in it.
    fn aim(&mut self) -> Target {
        let present = self.members.present();
        let (node, caller) = (pick(&mut self.rng, &present), self.rng.usize(..self.callers.len()));
        let mut target = Target { node, caller };
        let Some(&topic) = self.rng.choice(&self.plan.aims).filter(|_| self.rng.u8(..4) > 0) else {
            self.await_a_write();
            return target;
        };
        let mut parties =
            Vec::from_iter(self.world.overhear(topic, self.plan.fault_gap).into_iter().flatten());
        self.rng.shuffle(&mut parties);
        for party in parties {
            match party {
                Peer::Node(node) if present.contains(&node) => target.node = node,
                _ => {
                    let caller = self.callers.iter().position(|caller| caller.peer() == party);
                    target.caller = caller.unwrap_or(target.caller);
                }
            }
        }
        target
    }

    fn await_a_write(&mut self) {
        let (commits, mut events) = (self.world.commits(), self.rng.u32(..30));
        self.world.run_until(self.plan.fault_gap, |world| {
            events = events.saturating_sub((world.commits() > commits).into());
            events == 0
        });
    }

    /// Healing everything would hide a cluster that needs all its nodes to get going again. So one
    /// goes out while the storm still rages, and stays out until all callers have made progress.
    pub(super) fn end_storm(&mut self) {
        if !self.can_lose_a_node() {
            return self.heal();
        }
        let (target, outage) = (self.aim(), pick(&mut self.rng, &OUTAGES));
        let node = target.node;
        self.put_out(node, outage);
        self.assail(target);
        let overlap = self.fault_length().min(Duration::from_secs(2));
        self.pass(overlap);
        self.heal();
        // The last faults may have wiped a disk.
        if self.can_lose_a_node() {
            self.put_out(node, outage);
            self.crew.await_progress(&mut self.world);
        }
        self.world.note(format!("node {node} is back"));
        self.world.mend_network();
        self.world.resume(Peer::Node(node));
        self.world.hang_disk(node, Duration::ZERO);
        self.world.restart(node);
    }

    fn put_out(&mut self, node: usize, outage: Fault) {
        match outage {
            Fault::Crash => self.world.crash(node),
            Fault::FreezeNode => self.world.pause(Peer::Node(node)),
            Fault::HalfReachable => self.make_half_reachable(node),
            Fault::IsolateNode => self.isolate_from_nodes(node),
            _ => self.world.hang_disk(node, Duration::from_secs(3600)),
        }
    }

    fn heal(&mut self) {
        self.world.note("the faults end");
        self.world.weather =
            Weather { loss_per_mille: 0, straggler_per_mille: 0, ..self.plan.weather.clone() };
        std::mem::take(&mut self.remedies).into_iter().for_each(|(_, remedy)| self.apply(remedy));
    }
}
