//! Keeps a deep queue of requests together, so that they share packets, wake-ups and syncs.
//!
//! Callers ask again as soon as they are answered, and each packet of answers so becomes a smaller
//! packet to every node. Left alone, 64 calls soon travel a few at a time. So while a deep wave of requests
//! is coming back, new ones wait for most of the rest, and form the next.

/// Fewer requests than this never hold another up.
const DEEP: usize = 32;
/// The next wave does not wait for the slowest of this many.
const STRAGGLERS_ONE_IN: usize = 8;

/// Knows requests by their sequence numbers.
#[derive(Default)]
pub struct Wave {
    /// Its requests are those after this one.
    after: u64,
    last_sent: u64,
    unanswered: usize,
    /// The most that were unanswered at once.
    depth: usize,
    is_returning: bool,
    held: Vec<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Departure {
    Now,
    /// With the next wave. `is_first` asks for a timer, after which that is due.
    Later {
        is_first: bool,
    },
}

impl Wave {
    /// Tells this wave from the others.
    pub fn id(&self) -> u64 {
        self.after
    }

    pub fn admit(&mut self, seq: u64) -> Departure {
        if self.is_returning && self.depth >= DEEP {
            self.held.push(seq);
            return Departure::Later { is_first: self.held.len() == 1 };
        }
        (self.last_sent, self.unanswered) = (seq, self.unanswered + 1);
        self.depth = self.depth.max(self.unanswered);
        Departure::Now
    }

    pub fn holds(&self, seq: u64) -> bool {
        self.held.binary_search(&seq).is_ok()
    }

    /// Takes an admitted request that was answered or given up.
    pub fn note_ended(&mut self, seq: u64) {
        if seq > self.last_sent {
            self.held.retain(|held| *held != seq);
        } else if seq > self.after {
            (self.unanswered, self.is_returning) = (self.unanswered - 1, true);
        }
    }

    /// Whether the next is due.
    pub fn is_back(&self) -> bool {
        self.is_returning && self.unanswered <= self.depth / STRAGGLERS_ONE_IN
    }

    /// Returns the requests that were held, which are to be sent now.
    pub fn begin_next(&mut self) -> Vec<u64> {
        let held = std::mem::take(&mut self.held);
        let (after, depth) = (self.last_sent, held.len());
        let last_sent = held.last().copied().unwrap_or(after);
        *self = Self { after, last_sent, unanswered: depth, depth, ..Self::default() };
        held
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(depth: u64) -> Wave {
        let mut wave = Wave::default();
        (1..=depth).for_each(|seq| assert_eq!(wave.admit(seq), Departure::Now));
        wave
    }

    #[test]
    fn a_shallow_queue_is_never_held_up() {
        let depth = DEEP as u64 - 1;
        let mut wave = sent(depth);
        for seq in 1..1000 {
            wave.note_ended(seq);
            assert_eq!(wave.admit(seq + depth), Departure::Now);
        }
    }

    #[test]
    fn the_next_wave_waits_for_all_but_the_stragglers_and_those_do_not_count_in_it() {
        let mut wave = sent(64);
        for seq in 1..56 {
            wave.note_ended(seq);
            assert!(!wave.is_back());
            assert_eq!(wave.admit(seq + 64), Departure::Later { is_first: seq == 1 });
        }
        wave.note_ended(65);
        assert!(!wave.is_back() && !wave.holds(65) && wave.holds(66));
        wave.note_ended(56);
        let id = wave.id();
        assert!(wave.is_back());
        assert_eq!(wave.begin_next(), Vec::from_iter(66..120));

        (57..=64).for_each(|seq| wave.note_ended(seq));
        assert!(wave.id() != id && !wave.is_back());
        assert_eq!(wave.admit(120), Departure::Now);
    }
}
