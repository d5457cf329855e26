//! Waiters for a file's locks, who take turns across mounts.
//!
//! Each waiter is a record beside the lock record, and the versions give their order. The queue
//! only says when to try: the lock record alone decides who holds a lock, so a mount that ignores
//! the queue is unfair but safe.
//!
//! A waiter gives way only to an earlier one that could have its lock now. Giving way to one that is
//! itself blocked would make deadlocks that a local disk does not have.

use std::time::Duration;

use bizur::{Client, Key, Transaction};
use futures_util::TryStreamExt;

use crate::layout::{LockTable, Value, Waiter, keys};
use crate::records;
use crate::registry::Registration;
use crate::tasks::{Tasks, unless};
use crate::timers::{
    FIRST_LOCK_POLL, LOCK_TURN_PATIENCE, MOST_LOCK_TURNS_SLEPT, SHORTEST_LOCK_TURN,
    SLOWEST_LOCK_POLL,
};
use crate::{Ino, Lock, Result};

/// A file's locks and its waiters, oldest first.
#[derive(Default)]
struct LockQueue {
    held: LockTable,
    waiters: Vec<(Key, Waiter)>,
}

impl LockQueue {
    async fn read(client: &Client, ino: Ino) -> Result<Self> {
        let (table, mut queue) = (keys::locks(ino), LockQueue::default());
        let mut entries: Vec<_> = records::scan_all(client, table.clone()).try_collect().await?;
        entries.sort_by_key(|entry| entry.record.version);
        for entry in entries {
            if entry.key == table {
                queue.held = LockTable::decode(&entry.record.value)?;
            } else if let Ok(waiter) = Waiter::decode(&entry.record.value) {
                queue.waiters.push((entry.key, waiter));
            }
        }
        Ok(queue)
    }

    async fn is_blocked(&self, registration: &Registration, waiter: Waiter) -> Result<bool> {
        for (&holder, locks) in &self.held.0 {
            if locks.iter().any(|lock| waiter.conflicts_with(holder, lock))
                && registration.is_live(holder).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn remove(&self, client: &Client, is_gone: impl Fn(&Waiter) -> bool) -> Result<()> {
        for (key, _) in self.waiters.iter().filter(|(_, waiter)| is_gone(waiter)) {
            client.commit(leave(Transaction::new(), key)).await?;
        }
        Ok(())
    }
}

pub fn leave(transaction: Transaction, key: &Key) -> Transaction {
    transaction.delete(key.clone()).even_when_full()
}

/// One waiter's place in the queue, which it gives up when dropped.
pub struct QueuePlace<'a> {
    client: &'a Client,
    tasks: &'a Tasks,
    registration: &'a Registration,
    ino: Ino,
    wanted: Lock,
    /// Its record, from the moment that one may exist.
    pub key: Option<Key>,
    is_queued: bool,
    /// How many conflicting waiters came before it.
    ahead: usize,
    pause: Duration,
    last_look: Duration,
    /// To whom it last gave way, and for how long in all.
    gave_way: Option<(Key, Duration)>,
}

impl<'a> QueuePlace<'a> {
    pub fn new(
        client: &'a Client,
        tasks: &'a Tasks,
        registration: &'a Registration,
        ino: Ino,
        wanted: Lock,
    ) -> Self {
        Self {
            client,
            tasks,
            registration,
            last_look: tasks.now(),
            ino,
            wanted,
            key: None,
            is_queued: false,
            ahead: 0,
            pause: FIRST_LOCK_POLL,
            gave_way: None,
        }
    }

    /// Whether the lock seems free, and nobody has a better claim to it.
    pub async fn is_due(&mut self) -> Result<bool> {
        let (client, registration, me) = (self.client, self.registration, self.waiter());
        let queue = LockQueue::read(client, self.ino).await?;
        let position = queue.waiters.iter().position(|(key, _)| Some(key) == self.key.as_ref());
        // Others pass over a place that was taken before this mount was evicted.
        self.is_queued = position.is_some_and(|position| queue.waiters[position].1 == me);
        let earlier = &queue.waiters[..position.unwrap_or(queue.waiters.len())];
        let rivals = || {
            let others = earlier.iter();
            others.filter(|(_, other)| me.conflicts_with(other.mount, other.wanted))
        };
        let ahead = rivals().count();
        if std::mem::replace(&mut self.ahead, ahead) != ahead {
            self.pause = FIRST_LOCK_POLL;
        }
        let now = self.tasks.now();
        let waited = now.saturating_sub(std::mem::replace(&mut self.last_look, now));

        if queue.is_blocked(registration, me).await? {
            return Ok(false);
        }
        for (key, rival) in rivals() {
            if queue.is_blocked(registration, *rival).await? {
                continue;
            }
            if registration.is_live(rival.mount).await?
                && self.give_way(key, waited) < LOCK_TURN_PATIENCE
            {
                return Ok(false);
            }
            // Among our own, only a record whose waiter has left can stand still.
            let is_own = rival.mount == me.mount;
            let is_gone = |it: &Waiter| if is_own { it == rival } else { it.mount == rival.mount };
            queue.remove(client, is_gone).await?;
            return Ok(false);
        }
        Ok(true)
    }

    /// Joins the queue if need be, and returns when it is time to look again.
    pub async fn wait(&mut self, unlocked_here: impl Future) -> Result<()> {
        let (client, waiter) = (self.client, self.waiter());
        if !self.is_queued {
            let new_key = || keys::waiter(self.ino, waiter.mount, client.runtime().random());
            let key = self.key.get_or_insert_with(new_key).clone();
            client.commit(Transaction::new().put(key, waiter.encode()).even_when_full()).await?;
        }
        let turns = SHORTEST_LOCK_TURN * self.ahead.min(MOST_LOCK_TURNS_SLEPT) as u32;
        let sleep = self.tasks.sleep(self.pause.max(turns));
        if self.ahead == 0 {
            unless(unlocked_here, sleep).await;
        } else {
            sleep.await;
        }
        self.pause = (self.pause * 3 / 2).min(SLOWEST_LOCK_POLL);
        Ok(())
    }

    fn waiter(&self) -> Waiter {
        Waiter { mount: self.registration.id(), wanted: self.wanted }
    }

    fn give_way(&mut self, to: &Key, waited: Duration) -> Duration {
        let before = self.gave_way.take().filter(|(key, _)| key == to);
        let total = before.map_or(Duration::ZERO, |(_, total)| total + waited);
        self.gave_way = Some((to.clone(), total));
        total
    }
}

impl Drop for QueuePlace<'_> {
    fn drop(&mut self) {
        let Some(key) = self.key.take() else { return };
        let client = self.client.clone();
        // If this fails, the next waiter removes the record when its patience ends.
        self.tasks.spawn(async move { drop(client.commit(leave(Transaction::new(), &key)).await) });
    }
}

pub async fn drop_dead_waiters(
    client: &Client,
    registration: &Registration,
    ino: Ino,
) -> Result<()> {
    let queue = LockQueue::read(client, ino).await?;
    let mut dead = Vec::new();
    for (_, waiter) in &queue.waiters {
        if !registration.is_live(waiter.mount).await? {
            dead.push(waiter.mount);
        }
    }
    queue.remove(client, |waiter| dead.contains(&waiter.mount)).await
}
