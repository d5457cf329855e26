//! An inode's times. The model has no clock, so it learns each time from the first call to show it.

use super::Kind;

/// In nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub accessed: i64,
    pub modified: i64,
    pub changed: i64,
}

impl Times {
    pub const NANOS_PER_SECOND: i64 = 1_000_000_000;
}

/// What is known of one time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Time {
    #[default]
    Any,
    Is(i64),
    /// Read from some host's clock, which may be behind that of the last.
    IsNot(i64),
    Exceeds(i64),
    AtLeast(i64),
}

impl Time {
    fn observe(&mut self, told: i64) -> bool {
        match std::mem::replace(self, Time::Is(told)) {
            Time::Any => true,
            Time::Is(known) => told == known,
            Time::IsNot(old) => told != old,
            Time::Exceeds(old) => told > old,
            Time::AtLeast(old) => told >= old,
        }
    }

    fn leave(&mut self, becomes: fn(i64) -> Time) {
        if let Time::Is(old) | Time::AtLeast(old) = *self {
            *self = becomes(old);
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct KnownTimes {
    accessed: Time,
    modified: Time,
    changed: Time,
}

impl KnownTimes {
    pub(super) fn observe(&mut self, told: Times) -> bool {
        self.accessed.observe(told.accessed)
            && self.modified.observe(told.modified)
            && self.changed.observe(told.changed)
    }

    /// A file's change time only grows. Creates in a directory do not wait for each other, and each
    /// leaves its own time, so nothing is promised of a directory's next.
    pub(super) fn change(&mut self, kind: Kind) {
        match kind {
            Kind::Directory => self.changed = Time::Any,
            _ => self.changed.leave(Time::Exceeds),
        }
    }

    /// A change that changes nothing else may leave the change time alone too.
    pub(super) fn repeat(&mut self, kind: Kind) {
        match kind {
            Kind::File => self.changed.leave(Time::AtLeast),
            _ => self.change(kind),
        }
    }

    pub(super) fn modify(&mut self, kind: Kind) {
        self.modified.leave(Time::IsNot);
        self.change(kind);
    }

    pub(super) fn set(&mut self, kind: Kind, accessed: Option<i64>, modified: Option<i64>) {
        self.accessed = accessed.map_or(self.accessed, Time::Is);
        self.modified = modified.map_or(self.modified, Time::Is);
        self.change(kind);
    }
}
