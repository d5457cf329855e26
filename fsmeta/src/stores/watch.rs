//! Finding out that a store does not work before a file needs it, and that it works again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::Stores;
use crate::Result;
use crate::tasks::{Tasks, unless};
use crate::timers::{HEARTBEATS_PER_STORE_CHECK, STORE_CHECKS_PER_ROUTINE_REQUEST};

/// A new mount waits this long for the first check, so that its warnings reach whoever mounts.
const FIRST_CHECK_PATIENCE: Duration = Duration::from_secs(2);

impl Stores {
    /// Starts the checks, and waits a moment for the first.
    pub async fn watch(self: &Arc<Self>, tasks: &Tasks, heartbeat: Duration) {
        let (checked, first_check) = oneshot::channel::<()>();
        let (stores, clock) = (self.clone(), tasks.clone());
        tasks.spawn(async move {
            let (mut checked, mut known) = (Some(checked), BTreeSet::new());
            for round in 0.. {
                let is_routine = round % STORE_CHECKS_PER_ROUTINE_REQUEST == 0;
                if let Err(error) = stores.check(&mut known, is_routine).await {
                    tracing::debug!(%error, "cannot learn which object stores are in use");
                }
                checked.take();
                clock.sleep(heartbeat * HEARTBEATS_PER_STORE_CHECK).await;
            }
        });
        unless(tasks.sleep(FIRST_CHECK_PATIENCE), first_check).await;
    }

    /// `known` holds the stores that were checked before. A store logs its own failures, and keeps
    /// the latest as its trouble.
    async fn check(&self, known: &mut BTreeSet<u16>, is_routine: bool) -> Result<()> {
        let superblock = self.superblock().await?;
        self.opened.lock().retain(|&store, _| superblock.is_in_use(store));
        known.retain(|&store| superblock.is_in_use(store));
        let mut due = Vec::new();
        for (store, _) in superblock.stores_in_use() {
            let is_new = known.insert(store);
            match self.open(&superblock, store) {
                Ok(objects) if is_new || is_routine || self.is_in_trouble(store) => {
                    due.push(objects)
                }
                Err(error) if is_new => {
                    let unusable = match store == superblock.current_store {
                        true => "large files can be neither read nor written",
                        false => "the files that are stored there cannot be read",
                    };
                    tracing::warn!("on this mount, {unusable}: {error}");
                }
                _ => {}
            }
        }
        let checks = due.iter().map(|objects| async move {
            if objects.list_probes().await.is_ok() && objects.store.trouble().is_some() {
                objects.probe(self.client.runtime().random()).await.ok();
            }
        });
        join_all(Vec::from_iter(checks)).await;
        Ok(())
    }
}
