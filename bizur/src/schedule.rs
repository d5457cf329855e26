//! When the nodes take snapshots by themselves, and how many they keep.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The last second that has a name.
const END_OF_YEAR_9999: u64 = 253_402_300_799;

/// How often a scheduled snapshot is taken. Days and weeks begin at midnight UTC, weeks on Monday.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
}

impl Period {
    /// The shortest comes first.
    pub const ALL: [Self; 3] = [Self::Hourly, Self::Daily, Self::Weekly];

    /// Its length, and how long before 1970 the first one began.
    fn seconds(self) -> (u64, u64) {
        match self {
            Self::Hourly => (HOUR, 0),
            Self::Daily => (DAY, 0),
            Self::Weekly => (7 * DAY, 3 * DAY),
        }
    }

    pub(crate) fn number_at(self, seconds: u64) -> u64 {
        let (length, head_start) = self.seconds();
        (seconds.min(END_OF_YEAR_9999) + head_start) / length
    }

    pub(crate) fn start(self, number: u64) -> u64 {
        let (length, head_start) = self.seconds();
        number.saturating_mul(length).saturating_sub(head_start).min(END_OF_YEAR_9999)
    }

    /// Such as `daily-2026-12-25`.
    pub(crate) fn name(self, number: u64) -> String {
        let start = UNIX_EPOCH + Duration::from_secs(self.start(number));
        let letters = if self == Self::Hourly { 13 } else { 10 };
        format!("{self}-{:.letters$}", humantime::format_rfc3339_seconds(start).to_string())
    }

    /// Whether `name` is like those that [`Period::name`] makes.
    pub(crate) fn may_name(self, name: &str) -> bool {
        let shape = |name: &str| name.replace(|letter: char| letter.is_ascii_digit(), "0");
        shape(name) == shape(&self.name(0))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
        })
    }
}

/// How many snapshots of each period are kept. The default takes none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule([u16; Period::ALL.len()]);

impl Schedule {
    /// Takes one each `period`, and then deletes all but the latest `count` of them. With 0, none
    /// is taken or deleted.
    #[must_use]
    pub fn keeping(mut self, period: Period, count: u16) -> Self {
        self.0[period as usize] = count;
        self
    }

    /// The count given to [`Schedule::keeping`].
    pub fn kept(self, period: Period) -> u16 {
        self.0[period as usize]
    }
}
