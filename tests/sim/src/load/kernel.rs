//! A mount whose kernel keeps attributes for as long as it was told, or until they are recalled.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fsmeta::{Error, Ino};
use parking_lot::Mutex;

use super::FsCaller;
use super::crew::Pace;
use super::fs_caller::stat;
use super::program::Rumours;
use crate::chance::pick;
use crate::check::fs::{Op, Outcome};

/// Each inode's attributes and their expiry. `None` while they are being fetched.
type Attributes = BTreeMap<Ino, Option<(Outcome, Duration)>>;

/// Only stats, so every change that it must see is another mount's.
pub(super) async fn watch(fs_caller: FsCaller, mut pace: Pace, rumours: Arc<Mutex<Rumours>>) {
    let kept = Arc::new(Mutex::new(Attributes::new()));
    let (client, recalled) = (fs_caller.filesystem.client(), kept.clone());
    client.on_recall(move |buckets| {
        recalled.lock().retain(|ino, _| !buckets.contains(&ino.bucket()))
    });
    while pace.next().await {
        let ino = pick(&mut pace.rng, &rumours.lock().inodes());
        let id = fs_caller.begin(Op::Stat { ino });
        match getattr(&fs_caller, &kept, Ino(ino)).await {
            Ok(outcome) => {
                fs_caller.end(id, outcome);
                pace.judge(Ok(()));
            }
            Err(error) => {
                fs_caller.history.cancel(id);
                pace.judge(Err(error));
            }
        }
    }
}

async fn getattr(
    fs_caller: &FsCaller,
    kept: &Mutex<Attributes>,
    ino: Ino,
) -> Result<Outcome, bizur::Error> {
    let now = || fs_caller.filesystem.client().runtime().now();
    if let Some(Some((outcome, expiry))) = kept.lock().get(&ino)
        && now() < *expiry
    {
        return Ok(outcome.clone());
    }
    kept.lock().insert(ino, None);
    match fs_caller.filesystem.getattr(ino).await {
        Ok(fsmeta::Stat { attr, fresh_for }) => {
            let outcome = Outcome::Found(stat(&attr));
            // A recall meanwhile has removed the entry, and so defeats this answer.
            kept.lock()
                .entry(ino)
                .and_modify(|entry| *entry = Some((outcome.clone(), now() + fresh_for)));
            Ok(outcome)
        }
        Err(Error::Stale) => Ok(Outcome::Failed(libc::ESTALE)),
        Err(Error::Cluster(error)) => Err(error),
        Err(error) => panic!("cannot stat {ino}: {error:?}"),
    }
}
