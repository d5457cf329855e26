//! A target in memory, which can freeze its user at any step and lose what was not synced.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{BackupTarget, Result};

type Objects = BTreeMap<String, Bytes>;

#[derive(Default)]
pub struct MemoryTarget {
    pub objects: Mutex<Objects>,
    synced: Mutex<Objects>,
}

impl MemoryTarget {
    /// The names that have `part` in them.
    pub fn names(&self, part: &str) -> Vec<String> {
        self.objects.lock().keys().filter(|name| name.contains(part)).cloned().collect()
    }

    pub fn flip_a_bit(&self, name: &str) {
        let mut objects = self.objects.lock();
        let mut contents = objects[name].to_vec();
        contents[0] ^= 1;
        objects.insert(name.into(), contents.into());
    }

    /// What the worst power cut would leave: all manifests, but of the rest only what is synced
    /// and not deleted.
    pub fn after_power_cut(&self) -> Self {
        let (objects, synced) = (self.objects.lock(), self.synced.lock());
        let survives = |name: &String| {
            name.contains("/manifests/") || objects.contains_key(name) && synced.contains_key(name)
        };
        let all = synced.iter().chain(&*objects).filter(|(name, _)| survives(name));
        let left = all.map(|(name, contents)| (name.clone(), contents.clone())).collect();
        Self { objects: Mutex::new(left), ..Self::default() }
    }

    /// A way in whose calls wait from the first for which `trigger` holds. It gets the call's verb
    /// and name, and how many came before.
    pub fn freezing_at(
        &self,
        trigger: impl Fn(&str, usize) -> bool + Send + Sync + 'static,
    ) -> FreezingTarget<'_> {
        let (trigger, state) = (Box::new(trigger), watch::Sender::new(Ice::NotYet));
        FreezingTarget { target: self, trigger, calls: AtomicUsize::new(0), state }
    }
}

impl BackupTarget for MemoryTarget {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        self.objects.lock().insert(name, contents);
        async { Ok(()) }.boxed()
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        async move { Ok(self.objects.lock().get(&name).cloned()) }.boxed()
    }

    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>> {
        self.objects.lock().remove(&name);
        async { Ok(()) }.boxed()
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<(String, u64)>> {
        let mut objects = self.objects.lock().clone();
        objects.retain(|name, _| name.starts_with(&format!("{directory}/")));
        stream::iter(objects).map(|(name, contents)| Ok((name, contents.len() as u64))).boxed()
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        let objects = self.objects.lock().clone();
        *self.synced.lock() = objects;
        async { Ok(()) }.boxed()
    }
}

#[derive(PartialEq)]
enum Ice {
    NotYet,
    Frozen,
    Thawed,
}

type Trigger = Box<dyn Fn(&str, usize) -> bool + Send + Sync>;

pub struct FreezingTarget<'a> {
    target: &'a MemoryTarget,
    trigger: Trigger,
    calls: AtomicUsize,
    state: watch::Sender<Ice>,
}

impl FreezingTarget<'_> {
    /// Runs `work` until it freezes, or else to its end. It stands still while it is not polled.
    pub async fn run_until_frozen<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut state = self.state.subscribe();
        tokio::select! {
            output = work => Some(output),
            _ = state.wait_for(|ice| *ice == Ice::Frozen) => None,
        }
    }

    pub fn thaw(&self) {
        self.state.send_replace(Ice::Thawed);
    }

    async fn pass(&self, call: String) {
        let earlier = self.calls.fetch_add(1, Ordering::Relaxed);
        if *self.state.borrow() == Ice::NotYet && (self.trigger)(&call, earlier) {
            self.state.send_replace(Ice::Frozen);
        }
        self.state.subscribe().wait_for(|ice| *ice != Ice::Frozen).await.unwrap();
    }
}

impl BackupTarget for FreezingTarget<'_> {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        let partial = format!("{name}.{}.partial", fastrand::u64(..));
        async move {
            self.target.put(partial.clone(), Bytes::new()).await?;
            self.pass(format!("put {name}")).await;
            self.target.delete(partial).await?;
            self.target.put(name, contents).await
        }
        .boxed()
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        self.pass(format!("get {name}")).then(|()| self.target.get(name)).boxed()
    }

    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>> {
        self.pass(format!("delete {name}")).then(|()| self.target.delete(name)).boxed()
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<(String, u64)>> {
        self.target.list(directory)
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        self.pass("sync".into()).then(|()| self.target.sync()).boxed()
    }
}
