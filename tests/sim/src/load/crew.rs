//! Paces the callers of a load, and watches that each gets on.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bizur::{Error, Runtime};
use fastrand::Rng;
use futures_util::future::{Either, select};

use crate::chance::pick;
use crate::world::{Caller, Pending, World};

/// So many calls in a row must succeed for a caller to count as getting on.
const PROGRESS_CALLS: u32 = 5;
const PROGRESS_LIMIT: Duration = Duration::from_secs(20);

/// After so many unknown outcomes a run's callers rest until the calm, or the checker could not
/// finish.
const MOST_UNKNOWN: u32 = 5;

#[derive(Default)]
struct Signals {
    calm: AtomicBool,
    stop: AtomicBool,
    unknown: AtomicU32,
}

struct Worker {
    client: usize,
    streak: Arc<AtomicU32>,
    task: Pending<()>,
}

pub(crate) struct Crew {
    pub(super) rng: Rng,
    think: Duration,
    patient: bool,
    signals: Arc<Signals>,
    workers: Vec<Worker>,
    hired: u32,
}

impl Crew {
    pub(crate) fn new(rng: Rng, think: Duration, patient: bool) -> Crew {
        let (signals, workers, hired) = Default::default();
        Crew { rng, think, patient, signals, workers, hired }
    }

    /// Starts a caller in a client's process.
    pub(super) fn hire<F>(&mut self, caller: &Caller, work: impl FnOnce(Pace) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.hired += 1;
        let streak = Arc::new(AtomicU32::new(0));
        let task = caller.spawn(work(Pace {
            number: self.hired * 10 + caller.index as u32 % 10,
            rng: self.rng.fork(),
            think: self.think,
            sloth: pick(&mut self.rng, &[1, 1, 1, 8]),
            patient: self.patient,
            runtime: caller.client.runtime().clone(),
            signals: self.signals.clone(),
            streak: streak.clone(),
        }));
        self.workers.push(Worker { client: caller.index, streak, task });
    }

    pub(crate) fn forget(&mut self, dead: &Caller) {
        self.workers.retain(|worker| worker.client != dead.index);
    }

    pub(crate) fn await_progress(&mut self, world: &mut World) {
        self.signals.calm.store(true, Relaxed);
        self.workers.iter().for_each(|worker| worker.streak.store(0, Relaxed));
        let mut stuck: Vec<&Worker> = self.workers.iter().collect();
        world.run_until(PROGRESS_LIMIT, |_| {
            stuck.retain(|worker| worker.streak.load(Relaxed) < PROGRESS_CALLS);
            stuck.is_empty()
        });
        if let Some(worker) = stuck.first() {
            panic!("client {} makes no progress in {PROGRESS_LIMIT:?}", worker.client);
        }
    }

    pub(crate) fn stop(&mut self, world: &mut World) {
        self.signals.stop.store(true, Relaxed);
        self.workers.drain(..).for_each(|worker| world.finish(&worker.task));
    }
}

/// One caller's side of the [`Crew`].
pub(super) struct Pace {
    /// Unique. Its last digit is that of the client.
    pub(super) number: u32,
    pub(super) rng: Rng,
    think: Duration,
    /// In the storm some callers are this much slower, and so have older news when they call.
    sloth: u32,
    patient: bool,
    runtime: Arc<dyn Runtime>,
    signals: Arc<Signals>,
    streak: Arc<AtomicU32>,
}

impl Pace {
    /// Waits until it is time for the next call. `false` means stop.
    pub(super) async fn next(&mut self) -> bool {
        self.think().await;
        while self.signals.unknown.load(Relaxed) >= MOST_UNKNOWN && !self.signals.calm.load(Relaxed)
        {
            self.runtime.sleep(self.think).await;
        }
        !self.signals.stop.load(Relaxed)
    }

    pub(super) fn is_patient(&self) -> bool {
        self.patient
    }

    /// Calls come in bursts, and now and then after a pause that outlasts a lease.
    pub(super) async fn think(&mut self) {
        let stormy = !self.signals.calm.load(Relaxed);
        let longest = match self.rng.u8(..100) {
            0 if stormy => Duration::from_secs(1),
            0..50 => self.think / 100,
            _ if stormy => self.think * 4 * self.sloth,
            _ => self.think * 4,
        };
        self.runtime.sleep(longest.mul_f64(self.rng.f64())).await;
    }

    /// In the storm, often drops a call within `longest`, as its caller's death would.
    pub(super) async fn perhaps_abandon<T>(
        &mut self,
        longest: Duration,
        call: impl Future<Output = T>,
    ) -> Option<T> {
        if self.signals.calm.load(Relaxed) || self.rng.u8(..5) > 0 {
            return Some(call.await);
        }
        self.within(longest, call).await
    }

    /// An impatient caller now and then drops a call halfway.
    pub(super) async fn perhaps_drop<T>(
        &mut self,
        call: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let stormy = !self.patient && !self.signals.calm.load(Relaxed);
        if !stormy || self.rng.u8(..50) > 0 {
            return Ok(call.await);
        }
        self.within(self.think, call).await.ok_or(Error::Unknown)
    }

    async fn within<T>(&mut self, longest: Duration, call: impl Future<Output = T>) -> Option<T> {
        match select(pin!(call), self.runtime.sleep(longest.mul_f64(self.rng.f64()))).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// For a caller whose steps are many calls each, so that one step shows progress.
    pub(super) fn judge_many(&self, result: Result<(), Error>) {
        (0..PROGRESS_CALLS).for_each(|_| self.judge(result.clone()));
    }

    /// Judges how a call ended. Only an impatient client may time out.
    pub(super) fn judge(&self, result: Result<(), Error>) {
        match result {
            Ok(()) => {
                self.streak.fetch_add(1, Relaxed);
                return;
            }
            Err(Error::NoSpace) => {}
            Err(Error::Unknown) if !self.patient => _ = self.signals.unknown.fetch_add(1, Relaxed),
            Err(Error::Unavailable | Error::Unreachable(_)) if !self.patient => {}
            Err(error) => panic!("caller {} got an error: {error:?}", self.number),
        }
        self.streak.store(0, Relaxed);
    }
}
