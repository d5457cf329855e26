//! What the node finds wrong, for its log and for `status`.

use std::time::Duration;

use super::context::Context;
use crate::trouble::TroubleLog;
use crate::{Trouble, TroubleKind};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// Refusals come in bursts.
const OVERLOAD_LASTS: Duration = Duration::from_secs(2);

pub struct Troubles {
    /// Only the driver can know.
    pub is_volatile: bool,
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
    pub fn tick(&mut self, cx: &mut Context) {
        if cx.awake >= self.looks_at {
            self.look(cx);
        }
    }

    pub fn look(&mut self, cx: &mut Context) {
        self.looks_at = cx.awake + LOOK_INTERVAL;
        if cx.admission.take_refusal() {
            self.overloaded_until = cx.awake + OVERLOAD_LASTS;
        }
        self.log.note_pause(cx.now, cx.take_pause());
        self.log.update(cx.awake, self.list(cx));
    }

    pub fn list(&self, cx: &Context) -> Vec<Trouble> {
        let stranded = shards_without_majority(cx);
        let free = || format!("{} MiB are free", cx.space.free_bytes >> 20);
        let shards = || format!("{stranded} are out of service");
        let own = [
            (stranded > 0).then(|| Trouble::new(TroubleKind::NoMajority).with(shards())),
            cx.is_full().then(|| Trouble::new(TroubleKind::DiskFull).with(free())),
            cx.is_disk_stalled().then(|| Trouble::new(TroubleKind::DiskStalled)),
            cx.slowness(),
            (cx.awake < self.overloaded_until).then(|| Trouble::new(TroubleKind::Overloaded)),
            self.is_volatile.then(|| Trouble::new(TroubleKind::Volatile)),
        ];
        cx.path_troubles().chain(own.into_iter().flatten()).collect()
    }
}

/// Of those that this node holds.
pub fn shards_without_majority(cx: &Context) -> usize {
    let held = cx.map.configs.iter().filter(|config| config.members.contains(&cx.id));
    held.filter(|config| !config.has_majority(|node| !cx.is_gone(node))).count()
}
