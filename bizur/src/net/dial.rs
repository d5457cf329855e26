//! Keeping a connection to one address.
//!
//! QUIC backs off exponentially from a silent peer, and would be slow to notice its return. So
//! while messages have no working connection, fresh handshakes start at a steady pace, and the
//! first to finish takes over. The pace slackens while a stalled connection may yet recover.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use quinn_proto::ConnectionHandle;

use super::send_queues::SendQueues;
use crate::Address;
use crate::timers::SLOWEST_REDIAL_INTERVAL;
use crate::wire::{Message, OLDEST_PROTOCOL};

const REDIAL_INTERVAL: Duration = Duration::from_millis(200);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUP_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How many of a name's addresses are tried, all at once.
const TARGETS: usize = 4;
const UNENCODED_MESSAGES: usize = 64;

pub(super) struct Dial {
    /// The established connection that messages take.
    pub(super) connection: Option<ConnectionHandle>,
    /// What waits for the first or next connection.
    pub(super) waiting: SendQueues,
    /// Those that wait too, but whose form depends on the version that it will speak.
    pub(super) unencoded: Vec<Message>,
    pub(super) last_used: Instant,
    /// The earliest time for the next attempt.
    next_attempt: Instant,
    redial_interval: Duration,
    /// Whether a message has found no working connection since the last attempt.
    is_wanted: bool,
    /// Whether the last attempt is still without result.
    is_unanswered: bool,
    targets: Vec<SocketAddr>,
    lookup: Option<JoinHandle<io::Result<Vec<SocketAddr>>>>,
    next_lookup: Instant,
    next_disowning: Instant,
}

/// A round of handshakes to start.
pub(super) struct DialAttempt {
    pub(super) targets: Vec<SocketAddr>,
    pub(super) last_was_unanswered: bool,
}

impl Dial {
    pub(super) fn new(now: Instant, waiting: SendQueues) -> Self {
        Self {
            connection: None,
            waiting,
            unencoded: Vec::new(),
            last_used: now,
            next_attempt: now,
            redial_interval: REDIAL_INTERVAL,
            is_wanted: false,
            is_unanswered: false,
            targets: Vec::new(),
            lookup: None,
            next_lookup: now,
            next_disowning: now,
        }
    }

    /// Keeps a message for the next connection, unless too much is waiting already.
    pub(super) fn hold(&mut self, message: &Message) -> bool {
        if message.first_protocol() == OLDEST_PROTOCOL {
            return self.waiting.push(message);
        }
        let fits = self.unencoded.len() < UNENCODED_MESSAGES;
        self.unencoded.extend(fits.then(|| message.clone()));
        fits
    }

    /// Asks for a new connection, and returns when to call `poll_attempt`.
    pub(super) fn want(&mut self) -> Instant {
        self.is_wanted = true;
        if self.connection.is_none() && self.redial_interval > REDIAL_INTERVAL {
            // The stalled connection has ended, so there is nothing to be patient with.
            self.redial_interval = REDIAL_INTERVAL;
            self.next_attempt = self.last_used;
        }
        self.next_attempt
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.is_wanted.then_some(self.next_attempt)
    }

    pub(super) fn handle_established(&mut self, connection: ConnectionHandle) {
        self.connection = Some(connection);
        self.is_wanted = false;
        self.is_unanswered = false;
    }

    /// The connection has reached the wrong node. Returns it for closing, unless the name was
    /// looked up anew for that reason a moment ago.
    pub(super) fn disown(&mut self, now: Instant) -> Option<ConnectionHandle> {
        let connection = self.connection.filter(|_| now >= self.next_disowning)?;
        (self.next_disowning, self.next_lookup) = (now + LOOKUP_INTERVAL, now);
        // A lookup that has ended unused may be old.
        self.lookup.take_if(|lookup| lookup.is_finished());
        self.targets.clear();
        Some(connection)
    }

    pub(super) fn handle_refused(&mut self) {
        self.is_unanswered = false;
    }

    /// The attempt that is due, if one is, or why the name leads nowhere.
    pub(super) fn poll_attempt(
        &mut self,
        now: Instant,
        address: &Address,
    ) -> Option<io::Result<DialAttempt>> {
        self.deadline().filter(|due| now >= *due)?;
        let resolved = self.resolve(now, address);
        if self.targets.is_empty() && self.lookup.is_some() {
            self.next_attempt = now + LOOKUP_POLL_INTERVAL;
            return None;
        }
        self.is_wanted = false;
        self.redial_interval = match self.connection {
            Some(_) if now < self.next_attempt + SLOWEST_REDIAL_INTERVAL => {
                (2 * self.redial_interval).min(SLOWEST_REDIAL_INTERVAL)
            }
            _ => REDIAL_INTERVAL,
        };
        self.next_attempt = now + self.redial_interval;
        if self.targets.is_empty() {
            return resolved.err().map(Err);
        }
        let last_was_unanswered = std::mem::replace(&mut self.is_unanswered, true);
        Some(Ok(DialAttempt { targets: self.targets.clone(), last_was_unanswered }))
    }

    /// Refreshes `targets` without waiting. They stay as they were while the resolver is down.
    fn resolve(&mut self, now: Instant, address: &Address) -> io::Result<()> {
        if let Ok(literal) = address.as_str().parse() {
            self.targets = vec![literal];
        } else if let Some(lookup) = self.lookup.take_if(|lookup| lookup.is_finished()) {
            self.next_lookup = now + LOOKUP_INTERVAL;
            self.targets = lookup.join().map_err(|_| io::Error::other("the resolver failed"))??;
        } else if self.lookup.is_none() && now >= self.next_lookup {
            let name = address.clone();
            let look_up = move || Ok(name.as_str().to_socket_addrs()?.take(TARGETS).collect());
            self.lookup = Some(thread::Builder::new().name("bizur-resolve".into()).spawn(look_up)?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::quota::MemoryQuota;

    /// The milliseconds at which attempts start, with a message waiting all the time.
    fn attempts(dial: &mut Dial, start: Instant, during: std::ops::Range<u64>) -> Vec<u64> {
        let address = "127.0.0.1".parse().unwrap();
        let starts_at = |millis: &u64| {
            dial.last_used = start + Duration::from_millis(*millis);
            dial.want();
            dial.poll_attempt(dial.last_used, &address).is_some()
        };
        during.filter(starts_at).collect()
    }

    #[test]
    fn attempts_slow_down_only_beside_a_stalled_connection() {
        let start = Instant::now();
        let mut dial = Dial::new(start, SendQueues::new(MemoryQuota::new(0)));
        assert_eq!(attempts(&mut dial, start, 0..600), [0, 200, 400]);
        dial.handle_established(ConnectionHandle(0));
        assert_eq!(attempts(&mut dial, start, 600..6000), [600, 1000, 1800, 3400, 5400]);
        dial.connection = None;
        assert_eq!(attempts(&mut dial, start, 6000..6500), [6000, 6200, 6400]);
    }
}
