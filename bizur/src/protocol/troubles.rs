//! What the node finds wrong, for its log and for `status`.

use std::time::Duration;

use super::view::View;
use crate::trouble::TroubleLog;
use crate::{Trouble, TroubleKind};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// Refusals come in bursts.
const OVERLOAD_LASTS: Duration = Duration::from_secs(2);

pub struct Troubles {
    is_volatile: bool,
    overloaded_until: Duration,
    looks_at: Duration,
    log: TroubleLog,
}

impl Default for Troubles {
    fn default() -> Self {
        let (overloaded_until, looks_at) = Default::default();
        Self { is_volatile: false, overloaded_until, looks_at, log: TroubleLog::new("this node") }
    }
}

impl Troubles {
    pub fn is_look_due(&self, view: &View) -> bool {
        view.awake() >= self.looks_at
    }

    /// Takes what has happened since the last look, and logs what has begun or ended.
    pub fn look(&mut self, view: &View, pause: Duration, has_refused_work: bool) {
        self.looks_at = view.awake() + LOOK_INTERVAL;
        if has_refused_work {
            self.overloaded_until = view.awake() + OVERLOAD_LASTS;
        }
        self.log.note_pause(view.now(), pause);
        self.log.update(view.awake(), self.list(view));
    }

    /// Only the driver can know.
    pub fn note_volatile(&mut self) {
        self.is_volatile = true;
    }

    pub fn list(&self, view: &View) -> Vec<Trouble> {
        let stranded = view.shards_without_majority();
        let free = || format!("{} MiB are free", view.disk().space().free_bytes >> 20);
        let shards = || format!("{stranded} are out of service");
        let own = [
            (stranded > 0).then(|| Trouble::new(TroubleKind::NoMajority).with(shards())),
            view.disk().is_full().then(|| Trouble::new(TroubleKind::DiskFull).with(free())),
            view.has_stalled_disk(view.id()).then(|| Trouble::new(TroubleKind::DiskStalled)),
            view.slowness(),
            (view.awake() < self.overloaded_until).then(|| Trouble::new(TroubleKind::Overloaded)),
            self.is_volatile.then(|| Trouble::new(TroubleKind::Volatile)),
        ];
        let paths = view.liveness().troubles(view.awake(), &view.map().plan);
        paths.chain(own.into_iter().flatten()).collect()
    }
}
