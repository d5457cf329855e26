//! A turn for a client that keeps losing a key to quicker ones.
//!
//! Whoever changes a key without pause never has to read it, and so beats everyone who must. No
//! answer depends on any of this: it only makes some commits wait.

use std::time::Duration;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::ids::{ClientId, Slot};
use crate::wire::{Commit, Test};

/// Fewer are ordinary races, which backing off settles.
const LOSSES: u32 = 4;
/// A turn is twice as long as its client's last attempt took, up to this.
const LONGEST_TURN: Duration = Duration::from_secs(4);
const FORGET: Duration = Duration::from_secs(10);
const MOST_LOSERS: usize = 1024;
const MOST_KEYS: usize = 8;

/// A key's hash. A collision costs a short wait.
type KeyId = u64;

#[derive(Default)]
pub struct Fairness {
    /// By the first key that their commits require unchanged.
    losers: FxHashMap<(Slot, KeyId, ClientId), Loser>,
    turns: FxHashMap<Slot, Turn>,
    /// A bucket is open to all for at least as long as its last turn took.
    open_until: FxHashMap<Slot, Duration>,
}

struct Loser {
    losses: u32,
    /// The sum of the versions that it required.
    required: u64,
    lost_at: Duration,
}

struct Turn {
    client: ClientId,
    /// All that it requires unchanged, or it would lose on the next.
    keys: Vec<KeyId>,
    began_at: Duration,
    ends_at: Duration,
}

impl Fairness {
    /// Whether the commit would change a key during another client's turn.
    pub fn must_wait(&self, slot: Slot, client: ClientId, commit: &Commit) -> bool {
        let turn = self.turns.get(&slot).filter(|turn| turn.client != client);
        turn.is_some_and(|turn| {
            commit.edits.iter().any(|(key, _)| turn.keys.contains(&xxh3_64(key)))
        })
    }

    /// Notes a commit whose conditions were tested, and which one was false. Returns whether that
    /// has ended a turn.
    pub fn note_attempt(
        &mut self,
        now: Duration,
        (slot, client): (Slot, ClientId),
        commit: &Commit,
        failed: Option<usize>,
    ) -> bool {
        let is_race = |index| matches!(commit.conditions.get(index), Some((_, Test::Version(_))));
        let is_loss = failed.is_some_and(is_race);
        if !is_loss && self.losers.is_empty() && self.turns.is_empty() {
            return false;
        }
        let Some((key, _)) = required(commit).next() else { return false };
        let is_its_turn = |turn: &Turn| turn.client == client && turn.keys[0] == key;
        let has_ended = self.turns.get(&slot).is_some_and(is_its_turn);
        if has_ended {
            self.end_turn(now, slot);
        }
        let earlier = self.losers.remove(&(slot, key, client));
        if is_loss {
            self.note_loss(now, (slot, key, client), earlier, commit);
        }
        has_ended
    }

    fn note_loss(
        &mut self,
        now: Duration,
        id: (Slot, KeyId, ClientId),
        earlier: Option<Loser>,
        commit: &Commit,
    ) {
        let (slot, _, client) = id;
        let versions = required(commit).map(|(_, version)| version).fold(0, u64::wrapping_add);
        let took = now - earlier.as_ref().map_or(now, |loser| loser.lost_at);
        // One that does not read again between its attempts would gain nothing from a turn.
        let losses = earlier.map_or(1, |it| it.losses + u32::from(it.required != versions));
        let is_free = !self.turns.contains_key(&slot)
            && self.open_until.get(&slot).is_none_or(|&until| until <= now);
        if losses >= LOSSES && is_free {
            let keys = required(commit).map(|(key, _)| key).take(MOST_KEYS).collect();
            let ends_at = now + LONGEST_TURN.min(2 * took);
            self.turns.insert(slot, Turn { client, keys, began_at: now, ends_at });
        } else if self.losers.len() < MOST_LOSERS {
            self.losers
                .insert(id, Loser { losses: losses.min(LOSSES), required: versions, lost_at: now });
        }
    }

    fn end_turn(&mut self, now: Duration, slot: Slot) {
        if let Some(turn) = self.turns.remove(&slot) {
            self.open_until.insert(slot, now + (now - turn.began_at));
        }
    }

    /// Returns the buckets whose turn has run out unused.
    pub fn tick(&mut self, now: Duration) -> Vec<Slot> {
        self.losers.retain(|_, loser| now < loser.lost_at + FORGET);
        self.open_until.retain(|_, until| now < *until);
        let over = self.turns.iter().filter(|(_, turn)| turn.ends_at <= now);
        let over = Vec::from_iter(over.map(|(&slot, _)| slot));
        over.iter().for_each(|&slot| self.end_turn(now, slot));
        over
    }
}

/// The keys that a commit requires unchanged, with their versions.
fn required(commit: &Commit) -> impl Iterator<Item = (KeyId, u64)> {
    commit.conditions.iter().filter_map(|(key, test)| match test {
        Test::Version(version) => Some((xxh3_64(key), version.get())),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Version;
    use crate::wire::Edit;

    const SLOT: Slot = Slot::Records(0);

    fn swap(version: u64) -> Commit {
        let conditions = vec![("key".into(), Test::Version(Version(version)))];
        Commit { conditions, edits: vec![("key".into(), Edit::Delete)], ..Commit::default() }
    }

    /// Client 1 loses at each of these milliseconds. Returns whether client 2 must then wait.
    fn lose(fairness: &mut Fairness, times: &[u64], version: impl Fn(u64) -> u64) -> bool {
        for &at in times {
            fairness.note_attempt(
                Duration::from_millis(at),
                (SLOT, 1),
                &swap(version(at)),
                Some(0),
            );
        }
        fairness.must_wait(SLOT, 2, &swap(0))
    }

    #[test]
    fn a_turn_is_earned_by_trying_afresh_and_ends_with_the_next_try_or_by_itself() {
        let (fairness, millis) = (&mut Fairness::default(), Duration::from_millis);
        assert!(!lose(fairness, &[1, 2, 3, 4, 5], |_| 0));
        assert!(lose(fairness, &[10, 20, 30], |at| at));
        assert!(!fairness.must_wait(SLOT, 1, &swap(0)));
        assert!(fairness.tick(millis(49)).is_empty());
        assert_eq!(fairness.tick(millis(50)), [SLOT]);

        assert!(!lose(fairness, &[51, 52, 53, 69], |at| at), "the others have had no time");
        assert!(lose(fairness, &[70], |at| at));
        assert!(fairness.note_attempt(millis(71), (SLOT, 1), &swap(71), None));
        assert!(!fairness.must_wait(SLOT, 2, &swap(0)));
    }
}
