//! Keeps clients' sequence numbers level with each other, whatever their clocks say.
//!
//! A bucket forgets the lowest numbers first. A client whose clock is behind would so be forgotten
//! while it runs, and get "outcome unknown" for each write that meets a failover. So nodes
//! tell each other the newest number, and clients too, who skip ahead to it.

use super::header::Header;
use super::replica::Replica;
use crate::codec::decode_record;
use crate::ids::Slot;

/// No clock gets here, and passing such a number on would leave clients none to use.
const IMPLAUSIBLE: u64 = 1 << 62;

/// The highest sequence number that any client is known to have used.
#[derive(Clone, Copy, Default)]
pub struct NewestSeq(u64);

impl NewestSeq {
    pub fn in_headers(replica: &Replica) -> Self {
        let mut newest = Self::default();
        for bucket in replica.buckets().filter(|bucket| bucket.slot != Slot::Control) {
            if let Ok(header) = decode_record::<Header>(replica.header(bucket)) {
                newest.note(header.newest_seq());
            }
        }
        newest
    }

    pub fn get(self) -> u64 {
        self.0
    }

    pub fn note(&mut self, seq: u64) {
        if seq < IMPLAUSIBLE {
            self.0 = self.0.max(seq);
        }
    }
}
