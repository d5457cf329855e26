//! One caller that takes, lists, reads and deletes snapshots.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use bizur::Error;
use fastrand::Rng;
use parking_lot::Mutex;

use super::ledger::{Ledger, Stage};
use super::{SnapshotHabits, Subject};
use crate::chance::pick;
use crate::check::{History, Moment, time_of};
use crate::load::crew::Pace;

pub(super) struct Taker<S: Subject> {
    pub(super) subject: S,
    pub(super) number: u32,
    pub(super) history: History<S::Model>,
    pub(super) ledger: Arc<Mutex<Ledger<S::Model>>>,
    pub(super) log: Arc<Mutex<Vec<(Duration, String)>>>,
    pub(super) rng: Rng,
}

impl<S: Subject> Taker<S> {
    pub(super) async fn work(mut self, habits: SnapshotHabits, mut pace: Pace) {
        // How long a change of snapshots takes varies widely with the run's delays.
        let mut last_took = Duration::from_millis(50);
        while pace.next().await {
            let living = self.ledger.lock().living();
            let runtime = self.subject.client().runtime().clone();
            let is_full = living.len() > habits.kept;
            let result = match (self.rng.u8(..6), self.rng.choice(living)) {
                (0, _) => self.list().await,
                (1 | 2, Some(name)) => self.read(&name).await,
                (draw, Some(name)) if is_full || draw == 3 => {
                    let is_unread = self.ledger.lock().get(&name).contents.is_none();
                    match is_unread {
                        true => self.read(&name).await,
                        false => {
                            let deleting = pace.perhaps_abandon(last_took / 2, self.delete(&name));
                            deleting.await.unwrap_or(Ok(()))
                        }
                    }
                }
                _ => {
                    let began_at = runtime.now();
                    match pace.perhaps_abandon(last_took, self.create()).await {
                        Some(Ok(name)) => {
                            last_took = runtime.now() - began_at;
                            // The first look may as well come after more faults.
                            let is_at_once = pick(&mut self.rng, &[true, true, false]);
                            if is_at_once { self.read(&name).await } else { Ok(()) }
                        }
                        other => other.transpose().map(drop),
                    }
                }
            };
            pace.judge_many(match result {
                // A node may have gone out before the new cluster had raised its level.
                Err(Error::Rejected(why)) if why.contains("all known to be upgraded") => Ok(()),
                // Time ran out. Unlike a write's unknown outcome, this costs the checker nothing.
                Err(Error::Rejected(_) | Error::Unknown) if !pace.is_patient() => {
                    Err(Error::Unavailable)
                }
                other => other,
            });
            for _ in 1..habits.pauses {
                pace.think().await;
            }
        }
    }

    pub(super) async fn read_all(&mut self) -> Result<(), Error> {
        self.list().await?;
        if self.ledger.lock().living().is_empty() {
            self.create().await?;
        }
        let living = self.ledger.lock().living();
        for name in living {
            self.read(&name).await?;
        }
        Ok(())
    }

    async fn create(&self) -> Result<String, Error> {
        let name = self.ledger.lock().begin(self.number, self.now());
        let result = self.logged(format!("create {name}"), self.subject.create(&name)).await;
        let mut ledger = self.ledger.lock();
        match &result {
            Ok(snapshot) => ledger.note_found(&name, snapshot.id, self.now()),
            Err(Error::Unknown) => {}
            Err(error) => {
                assert!(ledger.get(&name).found.is_none(), "{name} exists, despite {error:?}");
                ledger.advance(&name, Stage::Gone);
            }
        }
        result.map(|_| name)
    }

    async fn list(&self) -> Result<(), Error> {
        let before = self.ledger.lock().stages();
        let catalogue = self.subject.client().snapshots().await?;
        self.ledger.lock().note_catalogue(&before, &catalogue, self.now());
        Ok(())
    }

    /// A snapshot that is being deleted may refuse a read, but never gives a wrong answer.
    async fn read(&mut self, name: &str) -> Result<(), Error> {
        let (id, ended) = self.ledger.lock().get(name).found.expect("it is known to have existed");
        let contents = match self.subject.read(id, &mut self.rng).await {
            Err(Error::NoSuchSnapshot) => {
                self.ledger.lock().note_absence(name);
                return Ok(());
            }
            contents => contents?,
        };
        let mut ledger = self.ledger.lock();
        let known = ledger.get(name);
        if let Some(first) = &known.contents {
            assert!(*first == contents, "snapshot {name} held {first}\nand now holds {contents}");
        } else {
            let op = S::op(name.into());
            self.history.add_snapshot(known.taker, known.began..ended, op, contents.clone());
            known.contents = Some(contents);
        }
        Ok(())
    }

    pub(super) async fn delete(&self, name: &str) -> Result<(), Error> {
        self.ledger.lock().begin_delete(name);
        let deleting = self.subject.client().delete_snapshot(name);
        match self.logged(format!("delete {name}"), deleting).await {
            Err(Error::NoSuchSnapshot) => {
                let deletes = self.ledger.lock().get(name).deletes;
                assert!(deletes > 1, "snapshot {name} was gone before its only delete");
            }
            deleted => deleted?,
        }
        self.ledger.lock().advance(name, Stage::Gone);
        Ok(())
    }

    fn now(&self) -> Moment {
        self.history.now(time_of(self.subject.client()))
    }

    /// For the reader of a replay.
    async fn logged<T: Debug>(&self, what: String, call: impl Future<Output = T>) -> T {
        let note = |line: String| {
            let line = format!("caller {}: {line}", self.number);
            self.log.lock().push((time_of(self.subject.client()), line));
        };
        note(format!("{what} begins"));
        let result = call.await;
        note(format!("{what} -> {result:?}"));
        result
    }
}
