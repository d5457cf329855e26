//! Decides which messages of those with a grant reach the node.
//!
//! It goes by a roster that it has read lately, and keeps none on disk. So a node that was away,
//! frozen or cut off serves no grant until it has heard of every revocation.

use std::time::Duration;

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};

use super::outbox::Outbox;
use super::view::View;
use crate::codec::decode_record;
use crate::ids::{BucketId, ClientId};
use crate::roster::Validity;
use crate::timers::{
    IDLE_TIMEOUT, LONGEST_ROSTER_TERM, ROSTER_INTERVAL, ROSTER_TERM, URGENT_ROSTER_INTERVAL,
};
use crate::wire::{Message, Outcome, PeerMessage, Permit, RosterQuery, Route, speaker};
use crate::{Grant, Roster};

/// One to the roster's leader and one to confirm it, twice over.
const ROUND_TRIPS_PER_TERM: u32 = 4;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Doorkeeper {
    run: u64,
    roster: Roster,
    version: u64,
    /// When the query was sent that the roster answered.
    current_at: Option<Duration>,
    asked_at: Option<Duration>,
    /// A cluster without grants reads no roster, except while a client is relayed.
    wanted_until: Duration,
    /// A guest's connection speaks for one client, which bounds how many the node must remember.
    speakers: FxHashMap<Route, (ClientId, Duration)>,
    /// The version that was in force at the last tick, if any was.
    last_in_force: Option<u64>,
    silent_until: Duration,
}

impl Doorkeeper {
    pub fn new(run: u64) -> Self {
        Self { run, ..Self::default() }
    }

    /// What is neither admitted nor answered counts as lost, and is sent again.
    pub fn admits(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        route: &Route,
        permit: &Permit,
        message: &Message,
    ) -> bool {
        if !view.map().is_founded() {
            return false;
        }
        self.wanted_until = view.now() + IDLE_TIMEOUT;
        match self.validity(view, permit.grant) {
            Validity::InForce if !permit.grant.is_for_a_guest() => return true,
            Validity::InForce => {
                let is_covered = permit.covers(message);
                if is_covered && self.is_its_own(view, route, message) {
                    return true;
                }
                // Another node may have heard of a higher number. This one soon will.
                if !is_covered && permit.unnumbered().covers(message) {
                    return false;
                }
                self.warn(view, permit.grant, "it asked for more than it allows");
                if let Message::Request(request) = message {
                    let refusal = Outcome::Rejected("the credential does not allow this".into());
                    outbox.post(route.clone(), request.reply(refusal));
                }
            }
            Validity::Unknown => self.ask_if_due(view, outbox, URGENT_ROSTER_INTERVAL),
            Validity::Ended(reason) => {
                self.warn(view, permit.grant, &reason);
                outbox.post(route.clone(), Message::Barred { cluster: view.map().cluster, reason });
            }
        }
        false
    }

    /// A relay has admitted it, and does not say whether it is a guest.
    pub fn note_relayed(&mut self, view: &View, route: &Route) {
        if let &Route::Relayed { client, .. } = route {
            self.wanted_until = view.now() + IDLE_TIMEOUT;
            self.speakers.insert(route.clone(), (client, view.now()));
        }
    }

    fn is_current(&self, view: &View) -> bool {
        let round_trip = view.round_trip_in(BucketId::CATALOGUES.shard);
        let term = (ROSTER_TERM + ROUND_TRIPS_PER_TERM * round_trip).min(LONGEST_ROSTER_TERM);
        self.current_at.is_some_and(|at| view.now() < at + term)
    }

    fn validity(&self, view: &View, grant: &Grant) -> Validity {
        if grant.cluster != view.map().cluster {
            Validity::Ended("this credential is for another cluster".into())
        } else if self.is_current(view) {
            self.roster.validity(grant)
        } else {
            Validity::Unknown
        }
    }

    fn is_its_own(&mut self, view: &View, route: &Route, message: &Message) -> bool {
        let Some(client) = speaker(message) else { return true };
        let (first, heard_at) = self.speakers.entry(route.clone()).or_insert((client, view.now()));
        *heard_at = view.now();
        *first == client
    }

    fn warn(&mut self, view: &View, grant: &Grant, why: &str) {
        if view.now() >= self.silent_until {
            self.silent_until = view.now() + WARNING_INTERVAL;
            tracing::warn!(volume = ?grant.volume().name(), "refused a credential: {why}");
        }
    }

    /// Returns the routes whose requests must come through the door again if they still wait. A
    /// guest can keep its own waiting for as long as it likes.
    pub fn tick(&mut self, view: &View, outbox: &mut Outbox) -> FxHashSet<Route> {
        if view.now() < self.wanted_until {
            self.ask_if_due(view, outbox, ROSTER_INTERVAL);
        }
        let in_force = self.is_current(view).then_some(self.version);
        let earlier = std::mem::replace(&mut self.last_in_force, in_force);
        let mut doubted = FxHashSet::default();
        self.speakers.retain(|route, (_, heard_at)| {
            let is_heard = view.now() < *heard_at + IDLE_TIMEOUT;
            if !is_heard || (earlier.is_some() && earlier != in_force) {
                doubted.insert(route.clone());
            }
            is_heard
        });
        doubted
    }

    fn ask_if_due(&mut self, view: &View, outbox: &mut Outbox, interval: Duration) {
        if self.asked_at.is_none_or(|at| view.now() >= at + interval) {
            self.asked_at = Some(view.now());
            let query =
                RosterQuery { run: self.run, asked_at: view.now(), known_version: self.version };
            outbox.send_to_members(view, BucketId::CATALOGUES.shard, PeerMessage::AskRoster(query));
        }
    }

    pub fn handle_roster(&mut self, query: RosterQuery, version: u64, record: Option<Bytes>) {
        if query.run != self.run {
            return;
        }
        if let Some(record) = record.filter(|_| version > self.version) {
            match decode_record(&record) {
                Ok(roster) => (self.roster, self.version) = (roster, version),
                Err(error) => tracing::debug!(%error, "cannot read the roster"),
            }
        }
        if version <= self.version {
            self.current_at = self.current_at.max(Some(query.asked_at));
        }
    }
}
