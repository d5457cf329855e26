//! A key space's snapshots and their schedule. It is one record, so each change of it is atomic.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::limits::{SNAPSHOT_NAME_BYTES, SNAPSHOTS, check};
use crate::schedule::{Period, Schedule};
use crate::{Error, Result};

/// A scheduled snapshot that is this late is overdue.
const GRACE_SECONDS: u64 = 600;

/// Names a snapshot for good. Later snapshots have higher ids.
///
/// The snapshot has exactly the writes whose [`Version`](crate::Version) is below this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub(crate) u64);

impl SnapshotId {
    /// The id with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The id as a number.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// One instant of a whole key space. [`Client::at`](crate::Client::at) reads it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Unlike its name, this is never used again.
    pub id: SnapshotId,
    /// What its taker called it.
    pub name: String,
    /// By its taker's clock.
    pub created: SystemTime,
    /// The part of the schedule that took it, and will delete it.
    pub period: Option<Period>,
}

/// The snapshots of a key space and their schedule, at one instant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalogue {
    /// An id up to this that is not listed never will be.
    pub(crate) settled_through: u64,
    /// While there are snapshots, clients that speak only version 1 are refused.
    pub(crate) bars_version_1: bool,
    schedule: Schedule,
    scheduled_at_seconds: u64,
    /// For each period, the number of the last one that got its snapshot.
    taken: [Option<u64>; Period::ALL.len()],
    snapshots: Vec<SnapshotInfo>,
}

/// A snapshot that is yet to be taken.
pub(crate) struct SnapshotOrder {
    pub name: String,
    /// The period, and which one of them.
    pub scheduled: Option<(Period, u64)>,
}

impl Catalogue {
    /// The oldest comes first.
    pub fn snapshots(&self) -> &[SnapshotInfo] {
        &self.snapshots
    }

    /// The snapshot that has this name.
    pub fn named(&self, name: &str) -> Option<&SnapshotInfo> {
        self.snapshots.iter().find(|snapshot| snapshot.name == name)
    }

    /// What the nodes take by themselves.
    pub fn schedule(&self) -> Schedule {
        self.schedule
    }

    /// The periods whose snapshot is more than ten minutes late.
    pub fn overdue(&self, now: SystemTime) -> Vec<Period> {
        let is_late = |period: &Period| {
            let due_at =
                self.taken[*period as usize].map_or(0, |it| period.start(it.saturating_add(1)));
            self.schedule.kept(*period) > 0
                && seconds(now)
                    > due_at.max(self.scheduled_at_seconds).saturating_add(GRACE_SECONDS)
        };
        Period::ALL.into_iter().filter(is_late).collect()
    }

    /// Whether the snapshot was deleted, or given up while it was being taken. True is final.
    pub fn is_gone(&self, id: SnapshotId) -> bool {
        id.0 <= self.settled_through && self.newest_through(id.0) != Some(id)
    }

    /// The newest snapshot up to `cut` that exists or may yet.
    pub(crate) fn newest_through(&self, cut: u64) -> Option<SnapshotId> {
        if cut > self.settled_through {
            return Some(SnapshotId(cut));
        }
        let later = self.snapshots.partition_point(|snapshot| snapshot.id.0 <= cut);
        self.snapshots[..later].last().map(|snapshot| snapshot.id)
    }

    pub(crate) fn set_schedule(&mut self, schedule: Schedule, now: SystemTime) {
        if schedule != self.schedule {
            (self.schedule, self.scheduled_at_seconds) = (schedule, seconds(now));
        }
    }

    /// What the schedule calls for now.
    pub(crate) fn due(&self, now: SystemTime) -> impl Iterator<Item = SnapshotOrder> {
        let current = Period::ALL.map(|period| (period, period.number_at(seconds(now))));
        current.into_iter().filter(|&(period, number)| self.is_due(period, number)).map(
            |(period, number)| SnapshotOrder {
                name: period.name(number),
                scheduled: Some((period, number)),
            },
        )
    }

    /// Two nodes may disagree about when a period ends. One that is further behind the last taker
    /// shows that that one's clock was wrong.
    fn is_due(&self, period: Period, number: u64) -> bool {
        let taken = self.taken[period as usize];
        self.schedule.kept(period) > 0
            && taken.is_none_or(|taken| number > taken || number + 1 < taken)
            && self.named(&period.name(number)).is_none()
    }

    /// Lists a snapshot, and drops the scheduled ones that it makes too many.
    pub(crate) fn add(
        &mut self,
        order: &SnapshotOrder,
        id: SnapshotId,
        now: SystemTime,
    ) -> Result<SnapshotInfo> {
        let is_unwanted = order.scheduled.is_some_and(|(period, it)| !self.is_due(period, it));
        if is_unwanted || self.named(&order.name).is_some() {
            return Err(Error::SnapshotExists);
        }
        if let Some((period, number)) = order.scheduled {
            self.taken[period as usize] = Some(number);
            let is_like = |snapshot: &SnapshotInfo| snapshot.period == Some(period);
            let count = self.snapshots.iter().filter(|it| is_like(it)).count();
            let surplus = (count + 1).saturating_sub(self.schedule.kept(period).into());
            self.snapshots.extract_if(.., |it| is_like(it)).take(surplus).for_each(drop);
        }
        check("snapshots", self.snapshots.len() + 1, SNAPSHOTS)?;
        let (name, period) = (order.name.clone(), order.scheduled.map(|(period, _)| period));
        let snapshot = SnapshotInfo { id, name, created: now.max(UNIX_EPOCH), period };
        self.snapshots.push(snapshot.clone());
        self.settled_through = id.0;
        Ok(snapshot)
    }

    pub(crate) fn remove(&mut self, name: &str) -> Result<()> {
        let removed = self.snapshots.extract_if(.., |snapshot| snapshot.name == name).next();
        removed.map(drop).ok_or(Error::NoSuchSnapshot)
    }
}

impl SnapshotOrder {
    /// Names become directories, objects and words of commands.
    pub fn named(name: &str) -> Result<Self> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._:+@-".contains(&byte);
        if !(1..=SNAPSHOT_NAME_BYTES).contains(&name.len())
            || name.starts_with(['.', '-'])
            || !name.bytes().all(is_plain)
        {
            return Err(Error::Rejected(format!(
                "a snapshot's name has 1 to {SNAPSHOT_NAME_BYTES} ASCII letters, digits and signs \
                 from ._:+@- and starts with neither a dot nor a dash"
            )));
        }
        if Period::ALL.iter().any(|period| period.may_name(name)) {
            return Err(Error::Rejected("names of this form are kept for the schedule".into()));
        }
        Ok(Self { name: name.into(), scheduled: None })
    }
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).as_ref().map_or(0, Duration::as_secs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode_record;
    use crate::limits::VALUE_BYTES;

    const HOUR: u64 = 3600;
    /// Friday, 2026-12-25, 08:00 UTC.
    const FRIDAY: u64 = 1_798_185_600;

    fn time(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn scheduled(schedule: Schedule) -> Catalogue {
        let mut catalogue = Catalogue::default();
        catalogue.set_schedule(schedule, time(FRIDAY));
        catalogue
    }

    /// Does what is due, and returns the names that there then are.
    fn run(catalogue: &mut Catalogue, now: u64) -> Vec<String> {
        for order in Vec::from_iter(catalogue.due(time(now))) {
            let id = SnapshotId(catalogue.settled_through + 1);
            catalogue.add(&order, id, time(now)).unwrap();
            assert_eq!(catalogue.add(&order, id, time(now)), Err(Error::SnapshotExists));
        }
        catalogue.snapshots().iter().map(|snapshot| snapshot.name.clone()).collect()
    }

    #[test]
    fn the_encoding_is_pinned() {
        let mut catalogue = Catalogue::default();
        catalogue.set_schedule(Schedule::default().keeping(Period::Daily, 7), time(8));
        let order = SnapshotOrder { name: "n".into(), scheduled: Some((Period::Daily, 6)) };
        catalogue.add(&order, SnapshotId(5), time(9)).unwrap();
        let bytes = [1, 5, 0, 0, 7, 0, 8, 0, 1, 6, 0, 1, 5, 1, b'n', 9, 0, 1, 1];
        assert_eq!(encode_record(&catalogue), bytes[..]);
    }

    #[test]
    fn each_period_gets_one_snapshot_and_keeps_its_count() {
        let schedule = Period::ALL.into_iter().fold(Schedule::default(), |it, p| it.keeping(p, 2));
        let mut catalogue = scheduled(schedule);
        let first = ["hourly-2026-12-25T08", "daily-2026-12-25", "weekly-2026-12-21"];
        assert_eq!(run(&mut catalogue, FRIDAY), first);
        catalogue.remove(first[0]).unwrap();
        assert_eq!(run(&mut catalogue, FRIDAY + HOUR - 1), first[1..]);
        let names =
            (1..=64).map(|hours| run(&mut catalogue, FRIDAY + hours * HOUR)).last().unwrap();
        let (daily, hourly) = ("daily-2026-12-27", "hourly-2026-12-27T23");
        let monday = ["hourly-2026-12-28T00", "daily-2026-12-28", "weekly-2026-12-28"];
        assert_eq!(names, [&[first[2], daily, hourly][..], &monday].concat());
    }

    #[test]
    fn a_wrong_clock_costs_one_snapshot_and_does_not_stop_the_schedule() {
        let mut catalogue = scheduled(Schedule::default().keeping(Period::Hourly, 4));
        run(&mut catalogue, FRIDAY);
        assert_eq!(run(&mut catalogue, FRIDAY - 1).len(), 1, "a node that is a second behind");
        assert_eq!(run(&mut catalogue, u64::MAX >> 2).len(), 2);
        assert_eq!(run(&mut catalogue, FRIDAY + HOUR)[2], "hourly-2026-12-25T09");
    }

    #[test]
    fn a_snapshot_is_overdue_ten_minutes_into_its_period() {
        let mut catalogue = scheduled(Schedule::default().keeping(Period::Hourly, 1));
        assert_eq!(catalogue.overdue(time(FRIDAY + 600)), []);
        assert_eq!(catalogue.overdue(time(FRIDAY + 601)), [Period::Hourly]);
        run(&mut catalogue, FRIDAY + 700);
        assert_eq!(catalogue.overdue(time(FRIDAY + HOUR + 600)), []);
        assert_eq!(catalogue.overdue(time(FRIDAY + HOUR + 601)), [Period::Hourly]);
    }

    #[test]
    fn the_most_snapshots_fit_one_record_and_one_more_is_refused() {
        let mut catalogue = Catalogue::default();
        let mut add = |number: usize| {
            let order = SnapshotOrder::named(&format!("{number:0SNAPSHOT_NAME_BYTES$}")).unwrap();
            catalogue.add(&order, SnapshotId((1 << 60) + number as u64), SystemTime::now())
        };
        (0..SNAPSHOTS).for_each(|number| drop(add(number).unwrap()));
        assert_eq!(add(SNAPSHOTS), Err(Error::TooLarge { what: "snapshots", limit: SNAPSHOTS }));
        assert!(encode_record(&catalogue).len() <= VALUE_BYTES);
    }

    #[test]
    fn malformed_names_are_refused() {
        let long = "n".repeat(SNAPSHOT_NAME_BYTES + 1);
        for name in ["", ".", "..", "-f", "a/b", "a b", "a\n", "é", "daily-2026-12-25", &long] {
            assert!(SnapshotOrder::named(name).is_err(), "{name:?}");
        }
        for name in ["a", "2026-12-25T08:00:00+01:00", "daily-report", "v1.2_rc@x"] {
            assert!(SnapshotOrder::named(name).is_ok(), "{name:?}");
        }
    }
}
