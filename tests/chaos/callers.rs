//! Threads that keep making calls, and a way to see that they get on.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use bizurfs_tests::{keep_descriptors_private, wait_until};

/// All callers start a burst on the same beat, so that calls overlap although the load is light.
const BEAT: Duration = Duration::from_millis(100);
pub const CALLS_PER_BEAT: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    /// Faults strike only around it, so it must make progress and see no error.
    Bystander,
    /// Its own mount may be frozen, cut off or killed.
    Exposed,
    /// Must see no error either, but its calls are long: it makes one to a beat, and none waits for it.
    Unhurried,
}

pub struct Callers {
    began: Instant,
    stopping: AtomicBool,
    errors_excused: AtomicBool,
    outage: AtomicBool,
    bystanders: Mutex<Vec<Arc<AtomicUsize>>>,
    errors: Mutex<Vec<String>>,
}

impl Callers {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            stopping: AtomicBool::new(false),
            errors_excused: AtomicBool::new(false),
            outage: AtomicBool::new(false),
            bystanders: Mutex::default(),
            errors: Mutex::default(),
        }
    }

    /// Runs `prepare` on a new thread, then the call that it returns, until the first error.
    pub fn start<'scope, Call: FnMut() -> Result<(), String>>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        standing: Standing,
        prepare: impl FnOnce() -> Call + Send + 'scope,
    ) {
        let beats = Arc::new(AtomicUsize::new(0));
        if standing == Standing::Bystander {
            self.bystanders.lock().unwrap().push(beats.clone());
        }
        let burst = if standing == Standing::Unhurried { 1 } else { CALLS_PER_BEAT };
        let (prepared, ready) = mpsc::channel();
        scope.spawn(move || {
            // A program started to end a fault would otherwise inherit this thread's open files,
            // and wait in closing them for the very mount that the fault has stalled.
            keep_descriptors_private();
            let mut call = prepare();
            prepared.send(()).unwrap();
            while !self.stopping.load(Ordering::SeqCst) {
                let past_beat = self.began.elapsed().as_nanos() % BEAT.as_nanos();
                thread::sleep(BEAT - Duration::from_nanos(past_beat as u64));
                if let Err(error) = (0..burst).try_for_each(|_| call()) {
                    return self.failed(standing, error);
                }
                beats.fetch_add(1, Ordering::SeqCst);
            }
        });
        ready.recv().expect("the caller could not prepare");
    }

    fn failed(&self, standing: Standing, error: String) {
        if standing != Standing::Exposed || !self.errors_excused.load(Ordering::SeqCst) {
            self.errors.lock().unwrap().push(format!("{:.3?}: {error}", self.began.elapsed()));
        }
    }

    /// From now on, exposed callers may end with an error.
    pub fn excuse_errors(&self) {
        self.errors_excused.store(true, Ordering::SeqCst);
    }

    /// All nodes are about to be down.
    pub fn note_outage(&self) {
        self.outage.store(true, Ordering::SeqCst);
    }

    pub fn has_seen_an_outage(&self) -> bool {
        self.outage.load(Ordering::SeqCst)
    }

    /// Waits until every bystander has made two whole bursts of calls.
    #[track_caller]
    pub fn advance(&self) {
        let bystanders = self.bystanders.lock().unwrap().clone();
        let beats = || bystanders.iter().map(|beats| beats.load(Ordering::SeqCst));
        let before: Vec<_> = beats().collect();
        wait_until("every caller to make progress", || {
            self.require_no_error();
            beats().zip(&before).all(|(now, before)| now > before + 2)
        });
    }

    #[track_caller]
    pub fn require_no_error(&self) {
        let errors = self.errors.lock().unwrap().join("\n");
        assert!(errors.is_empty(), "errors reached programs:\n{errors}");
    }

    /// The callers stop when this is dropped, be it by a panic.
    pub fn running(&self) -> Running<'_> {
        Running(self)
    }
}

pub struct Running<'a>(&'a Callers);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.stopping.store(true, Ordering::SeqCst);
    }
}
