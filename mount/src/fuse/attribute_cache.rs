//! Lets the kernel keep attributes while a lease covers them, and takes them back in time.
//!
//! Two things end the kernel's copy, and each covers the other's weakness. The timeout holds when
//! this process is frozen, but starts only when the calling thread gets round to installing the
//! reply. The invalidation is exact, but needs this process to run.

use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use bizur::Bucket;
use fsmeta::Ino;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::timers::{ATTRIBUTE_MARGIN, ATTRIBUTE_SWEEP, PAUSE_AFTER_RECALL};

pub struct AttributeCache {
    loans: Mutex<AttributeLoans>,
    first_loan: Notify,
    invalidate: Box<dyn Fn(Ino, FoundIn) + Send + Sync>,
}

/// The directory's node, if the attributes went out in the reply to a lookup.
type FoundIn = Option<u64>;

/// When a read began, and what was left of its lease.
#[derive(Clone, Copy)]
pub struct LeasedRead {
    pub asked: Instant,
    pub fresh_for: Duration,
}

#[derive(Default)]
struct AttributeLoans {
    /// When each loan ends. Bounded by the requests that fit into one lease term.
    ends: FxHashMap<Bucket, FxHashMap<Ino, (Instant, FoundIn)>>,
    /// When each bucket was last recalled. Bounded by the number of buckets.
    recalls: FxHashMap<Bucket, Instant>,
}

impl AttributeCache {
    pub fn new(invalidate: impl Fn(Ino, FoundIn) + Send + Sync + 'static) -> Self {
        Self {
            loans: Mutex::default(),
            first_loan: Notify::new(),
            invalidate: Box::new(invalidate),
        }
    }

    /// How long the kernel may keep these attributes.
    pub fn lend(&self, ino: Ino, found_in: FoundIn, read: LeasedRead, now: Instant) -> Duration {
        self.note(ino, read, now, |loan, end| _ = loan.insert_entry((end, found_in)))
    }

    /// Sees to it that an inode's attributes are taken back no later than the lease under which its
    /// ACL, or one of its names, was read. False if that is over already.
    pub fn guard(&self, ino: Ino, read: LeasedRead, now: Instant) -> bool {
        !self.note(ino, read, now, |loan, end| _ = loan.or_insert((end, None))).is_zero()
    }

    pub fn recalled_at(&self, bucket: Bucket) -> Option<Instant> {
        self.loans.lock().recalls.get(&bucket).copied()
    }

    fn note(
        &self,
        ino: Ino,
        LeasedRead { asked, fresh_for }: LeasedRead,
        now: Instant,
        store: impl FnOnce(Entry<Ino, (Instant, FoundIn)>, Instant),
    ) -> Duration {
        let end = asked + fresh_for.saturating_sub(ATTRIBUTE_MARGIN);
        if end <= now {
            return Duration::ZERO;
        }
        let mut loans = self.loans.lock();
        if loans.recalls.get(&ino.bucket()).is_some_and(|&at| asked < at + PAUSE_AFTER_RECALL) {
            return Duration::ZERO;
        }
        if loans.ends.is_empty() {
            self.first_loan.notify_one();
        }
        store(loans.ends.entry(ino.bucket()).or_default().entry(ino), end);
        end - now
    }

    /// Once this returns, the kernel trusts no attributes from these buckets.
    pub fn recall(&self, buckets: &[Bucket], now: Instant) {
        let mut loans = self.loans.lock();
        for bucket in buckets {
            loans.recalls.insert(*bucket, now);
            for (ino, (_, found_in)) in loans.ends.remove(bucket).unwrap_or_default() {
                (self.invalidate)(ino, found_in);
            }
        }
    }

    /// For a change of our own that the kernel believes has failed, but that may still apply.
    pub fn recall_all(&self, now: Instant) {
        let buckets: Vec<Bucket> = self.loans.lock().ends.keys().copied().collect();
        self.recall(&buckets, now);
    }

    /// Takes back each loan as it ends. Sleeps while there are none.
    pub async fn sweep_forever(&self) {
        loop {
            if !self.sweep(Instant::now()) {
                self.first_loan.notified().await;
            }
            tokio::time::sleep(ATTRIBUTE_SWEEP).await;
        }
    }

    /// Returns whether any loan is left.
    fn sweep(&self, now: Instant) -> bool {
        let mut loans = self.loans.lock();
        loans.ends.retain(|_, ends| {
            let ended = ends.extract_if(|_, (end, _)| *end <= now);
            ended.for_each(|(ino, (_, found_in))| (self.invalidate)(ino, found_in));
            !ends.is_empty()
        });
        !loans.ends.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, channel};

    use super::*;

    const LEASE: Duration = Duration::from_millis(500);
    const FILE: Ino = Ino(0x1_0007);
    const ELSEWHERE: Ino = Ino(0x1_0008);

    fn cache() -> (AttributeCache, Receiver<Ino>, Instant) {
        let (sender, invalidated) = channel();
        (AttributeCache::new(move |ino, _| sender.send(ino).unwrap()), invalidated, Instant::now())
    }

    fn read(asked: Instant, fresh_for: Duration) -> LeasedRead {
        LeasedRead { asked, fresh_for }
    }

    #[test]
    fn a_loan_ends_before_its_lease() {
        let (cache, invalidated, start) = cache();
        assert_eq!(cache.lend(FILE, None, read(start, LEASE), start), LEASE - ATTRIBUTE_MARGIN);
        assert!(cache.sweep(start + LEASE / 2));
        assert_eq!(invalidated.try_iter().count(), 0);
        assert!(!cache.sweep(start + LEASE - ATTRIBUTE_MARGIN));
        assert_eq!(invalidated.try_iter().collect::<Vec<_>>(), [FILE]);
    }

    #[test]
    fn nothing_is_lent_without_enough_lease() {
        let (cache, _invalidated, start) = cache();
        assert_eq!(cache.lend(FILE, None, read(start, Duration::ZERO), start), Duration::ZERO);
        assert_eq!(cache.lend(FILE, None, read(start, ATTRIBUTE_MARGIN), start), Duration::ZERO);
        assert_eq!(cache.lend(FILE, None, read(start, LEASE), start + LEASE), Duration::ZERO);
    }

    #[test]
    fn a_recall_invalidates_its_bucket_only() {
        let (cache, invalidated, start) = cache();
        cache.lend(FILE, None, read(start, LEASE), start);
        cache.lend(ELSEWHERE, None, read(start, LEASE), start);
        cache.recall(&[FILE.bucket()], start);
        assert_eq!(invalidated.try_iter().collect::<Vec<_>>(), [FILE]);
        cache.recall_all(start);
        assert_eq!(invalidated.try_iter().collect::<Vec<_>>(), [ELSEWHERE]);
    }

    #[test]
    fn what_was_read_before_a_recall_is_not_lent_after_it() {
        let (cache, _invalidated, asked) = cache();
        let recalled = asked + Duration::from_millis(1);
        let later = recalled + PAUSE_AFTER_RECALL;
        cache.recall(&[FILE.bucket()], recalled);
        assert_eq!(cache.lend(FILE, None, read(asked, LEASE), later), Duration::ZERO);
        assert_eq!(cache.lend(FILE, None, read(later, LEASE), later), LEASE - ATTRIBUTE_MARGIN);
    }
}
