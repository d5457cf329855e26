//! Lets the writes that a node leads share a sync with those that it is about to be sent.
//!
//! A client's wave of requests reaches all leaders at once. If each synced its own share at once,
//! the others' copies would arrive during that sync, and every call would wait for two in a row.

use std::time::{Duration, Instant};

use crate::timers::JOINT_SYNC_DELAY;
use crate::wire::{BucketMessage, Message, PeerMessage};

/// So many commits in one turn are taken for a share of a wave.
const SHARE_OF_A_WAVE: usize = 8;
/// A node that has had no copy for this long expects none: it is alone, or leads all that is busy.
const EXPECTATION: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct JointSync {
    /// In this turn.
    commits: usize,
    has_copies: bool,
    had_copies_at: Option<Instant>,
    due_at: Option<Instant>,
}

impl JointSync {
    pub(super) fn note_received(&mut self, message: &Message) {
        match message {
            Message::Request(request) => {
                self.commits += usize::from(request.operation.must_not_repeat())
            }
            Message::Peer { message: PeerMessage::Bucket(_, message), .. } => {
                self.has_copies |= matches!(
                    message,
                    BucketMessage::ReplicaWrite { .. } | BucketMessage::PatchedWrite(_)
                )
            }
            _ => {}
        }
    }

    /// Ends a turn. Returns whether the records may go to the disk.
    pub(super) fn allows_commit(&mut self, now: Instant) -> bool {
        let Self { commits, has_copies, had_copies_at, due_at } = std::mem::take(self);
        self.had_copies_at = if has_copies { Some(now) } else { had_copies_at };
        let expects_copies = had_copies_at.is_some_and(|at| now < at + EXPECTATION);
        let wanted = (commits >= SHARE_OF_A_WAVE && expects_copies).then(|| now + JOINT_SYNC_DELAY);
        self.due_at = due_at.or(wanted).filter(|&due_at| !has_copies && now < due_at);
        self.due_at.is_none()
    }

    pub(super) fn due_at(&self) -> Option<Instant> {
        self.due_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_share_of_a_wave_waits_and_only_until_copies_come_or_its_time_is_up() {
        let start = Instant::now();
        let mut sync = JointSync::default();
        let mut turn = |now, commits, has_copies| {
            (sync.commits, sync.has_copies) = (commits, has_copies);
            sync.allows_commit(now)
        };
        assert!(turn(start, SHARE_OF_A_WAVE, false), "a lone node waits");
        assert!(turn(start, SHARE_OF_A_WAVE, true) && turn(start, SHARE_OF_A_WAVE - 1, false));
        assert!(!turn(start, SHARE_OF_A_WAVE, false) && !turn(start, 0, false));
        assert!(turn(start, 0, true) && turn(start, 0, false));

        assert!(!turn(start, SHARE_OF_A_WAVE, false));
        assert!(!turn(start + JOINT_SYNC_DELAY / 2, SHARE_OF_A_WAVE, false));
        assert!(turn(start + JOINT_SYNC_DELAY, SHARE_OF_A_WAVE, false), "a stream puts it off");
        assert!(turn(start + EXPECTATION, SHARE_OF_A_WAVE, false));
    }
}
