//! What the other mounts' heartbeats show: who is silent, and how recent their open sets are.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::Tuning;
use crate::layout::{MountId, MountRecord};
use crate::records::Seen;
use crate::timers::{BEATS_TO_BE_SURE, silence_per_look};

#[derive(Default)]
pub struct OtherMounts {
    others: BTreeMap<MountId, OtherMount>,
    last_read_at: Option<Duration>,
    /// The gone mounts that nobody has cleaned up after, with their `blobs_settled`.
    gone: BTreeMap<MountId, u64>,
    senior: bool,
}

struct OtherMount {
    /// Its latest beats, each with the start of the last read that showed it.
    beats: VecDeque<(u64, Duration)>,
    silence: Duration,
    /// Its open set covers every orphan that was made before this time.
    horizon: Option<Duration>,
}

impl OtherMounts {
    /// Takes in a read of the registry that began at `read_at`. Returns the mounts to evict.
    pub fn observe(
        &mut self,
        me: MountId,
        registry: &BTreeMap<MountId, Seen<MountRecord>>,
        read_at: Duration,
        tuning: &Tuning,
    ) -> Vec<MountId> {
        let waited = read_at.saturating_sub(self.last_read_at.unwrap_or(read_at));
        let waited = waited.min(silence_per_look(tuning.heartbeat));

        let (live, gone): (Vec<_>, Vec<_>) = registry.iter().partition(|(_, record)| record.live);
        self.gone = gone.into_iter().map(|(&id, record)| (id, record.blobs_settled)).collect();
        self.senior = live.first().is_some_and(|&(&id, _)| id == me);
        self.others.retain(|id, _| registry.get(id).is_some_and(|record| record.live));
        for (&id, record) in live.into_iter().filter(|&(&id, _)| id != me) {
            // A newcomer registered after the last read, and whoever opens an orphan touches it.
            let horizon = self.last_read_at;
            let new = || OtherMount { beats: VecDeque::new(), silence: Duration::ZERO, horizon };
            self.others.entry(id).or_insert_with(new).observe(record.beat, read_at, waited);
        }
        self.last_read_at = Some(read_at);
        let silent = self.others.iter().filter(|(_, other)| other.silence >= tuning.eviction);
        silent.map(|(&id, _)| id).collect()
    }

    pub fn saw_live(&self, id: MountId) -> bool {
        self.others.contains_key(&id)
    }

    /// The other live mounts, and the time before which their open sets cover every orphan.
    pub fn horizon(&self) -> Option<(Vec<MountId>, Duration)> {
        let horizons = self.others.values().map(|other| other.horizon);
        let horizon = horizons.chain([self.last_read_at]).min()??;
        Some((self.others.keys().copied().collect(), horizon))
    }

    /// The gone mounts to clean up after, if that falls to this one as the longest registered.
    pub fn sweep_duty(&self) -> Option<BTreeMap<MountId, u64>> {
        self.senior.then(|| self.gone.clone())
    }

    pub fn swept(&mut self, id: MountId) {
        self.gone.remove(&id);
    }
}

impl OtherMount {
    fn observe(&mut self, beat: u64, read_at: Duration, waited: Duration) {
        let repeated = self.beats.pop_back_if(|(last, _)| *last == beat).is_some();
        self.silence = if repeated { self.silence + waited } else { Duration::ZERO };
        self.beats.push_back((beat, read_at));
        while let Some((_, seen_at)) =
            self.beats.pop_front_if(|(old, _)| beat.saturating_sub(*old) >= BEATS_TO_BE_SURE)
        {
            self.horizon = Some(seen_at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_set_counts_only_two_beats_after_a_read() {
        let second = Duration::from_secs(1);
        let mut other =
            OtherMount { beats: VecDeque::new(), silence: Duration::ZERO, horizon: None };
        let mut horizons = Vec::new();
        for (time, beat) in [(1, 7), (2, 7), (3, 8), (4, 9), (5, 9), (6, 12)] {
            other.observe(beat, second * time, second);
            horizons.push(other.horizon.map(|horizon| horizon.as_secs()));
        }
        assert_eq!(horizons, [None, None, None, Some(2), Some(2), Some(5)]);
    }
}
