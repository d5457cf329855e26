//! What else can befall a node's disk: it fills, rots or goes back.

use std::sync::Arc;

use bizur::Space;

use crate::world::{Disk, World};

const DISK_BYTES: u64 = 1 << 40;
const RESERVE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub(super) enum Room {
    Plenty,
    /// Another program has left this much of the reserve.
    Left(u64),
    /// A disk of this size, which the node's own data fills. A quarter is its reserve.
    Small(u64),
}

impl Room {
    /// The space, and the reserve.
    pub(super) fn on(self, disk: &Disk) -> (Space, u64) {
        let (total_bytes, free_bytes, reserve_bytes) = match self {
            Room::Plenty => (DISK_BYTES, DISK_BYTES, RESERVE_BYTES),
            Room::Left(bytes) => (DISK_BYTES, bytes, RESERVE_BYTES),
            Room::Small(bytes) => (bytes, bytes.saturating_sub(disk.used_bytes()), bytes / 4),
        };
        (Space { total_bytes, free_bytes }, reserve_bytes)
    }
}

impl World {
    /// Lets another program take some or all of the node's reserve, or give it back.
    pub fn set_disk_full(&mut self, index: usize, full: bool) {
        if matches!(self.hosts[index].room, Room::Left(_)) != full {
            let eighths = [0, 3, 6][self.rng.usize(..3)];
            let room = if full { Room::Left(RESERVE_BYTES / 8 * eighths) } else { Room::Plenty };
            self.hosts[index].room = room;
            let state =
                if full { format!("full, with {eighths}/8 of its reserve") } else { "free".into() };
            self.note(format!("the disk of node {index} is {state}"));
        }
    }

    pub fn set_disk_size(&mut self, index: usize, bytes: u64) {
        self.hosts[index].room = Room::Small(bytes);
    }

    /// Spoils or removes one of the blobs that a node stores. Returns whether it had any.
    pub fn rot_blob(&mut self, index: usize) -> bool {
        let mut payloads = self.hosts[index].disk.payloads.lock();
        let Some(id) = self.rng.choice(payloads.keys()).cloned() else { return false };
        match self.rng.bool() {
            true => payloads.insert(id, "rot".into()),
            false => payloads.remove(&id),
        };
        drop(payloads);
        self.note(format!("a blob of node {index} rots"));
        true
    }

    /// Starts a pass of the node's scrub, if the node is up.
    pub fn scrub(&mut self, index: usize) {
        if let Some(process) = &mut self.hosts[index].process {
            process.damaged_blobs.clear();
            process.node.begin_scrub();
        }
    }

    /// A snapshot of a node's disk. The node is told when it runs from one that has gone back.
    pub fn copy_disk(&self, index: usize) -> Arc<Disk> {
        Arc::new(self.disk(index).copy())
    }

    /// Crashes a node and gives it another disk. Returns the one that it had.
    pub fn swap_disk(&mut self, index: usize, disk: Arc<Disk>) -> Arc<Disk> {
        self.crash(index);
        self.note(format!("node {index} gets another disk"));
        std::mem::replace(&mut self.hosts[index].disk, disk)
    }

    /// What a server does with data that it cannot use, once the cluster can spare it.
    pub(super) fn refill(&mut self, index: usize) {
        self.wipe(index);
        self.hosts[index].rejoins = true;
        self.restart(index);
    }
}
