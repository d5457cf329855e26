//! How the node's own disk is doing. `room` says what follows from a full one.

use std::time::Duration;

use crate::Space;
use crate::protocol::replica::Lane;
use crate::timers::DISK_STALL;

#[derive(Default)]
pub struct Disk {
    space: Space,
    reserve_bytes: u64,
    /// For each lane, when the commit under way began.
    commits: [Option<Duration>; 2],
}

impl Disk {
    pub fn space(&self) -> Space {
        self.space
    }

    pub fn is_full(&self) -> bool {
        self.space.free_bytes < self.reserve_bytes
    }

    pub fn is_out_of_room(&self) -> bool {
        self.space.free_bytes < self.reserve_bytes / 2
    }

    /// There is no room to write a second copy of anything, even if the first is then deleted.
    pub fn is_exhausted(&self) -> bool {
        self.space.free_bytes < self.reserve_bytes / 4
    }

    pub fn is_stalled(&self, now: Duration) -> bool {
        self.commits.iter().flatten().any(|&began_at| now > began_at + DISK_STALL)
    }

    pub fn note_space(&mut self, space: Space, reserve_bytes: u64) {
        (self.space, self.reserve_bytes) = (space, reserve_bytes);
    }

    pub fn note_commit_began(&mut self, lane: Lane, now: Duration) {
        self.commits[lane as usize] = Some(now);
    }

    /// Ends the lane's commit, and returns when it began.
    pub fn take_commit(&mut self, lane: Lane) -> Option<Duration> {
        self.commits[lane as usize].take()
    }
}
