//! Runs the clients' tasks in virtual time, in an order that the seed decides.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bizur::internals::{Message, Network, PathState};
use bizur::{Address, Runtime};
use fastrand::Rng;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::clock::Clock;

/// More polls than this at one instant mean that some task spins.
const POLLS_PER_INSTANT: u32 = 1_000_000;

/// What tasks and the executor both touch. Nothing is woken or dropped under its lock.
struct Shared {
    now: Duration,
    /// No two readings of a wall clock are equal, even if no time passes between them.
    last_wall_reading: Duration,
    rng: Rng,
    last_id: u64,
    timers: BTreeMap<(Duration, u64), Waker>,
    ready: Vec<u64>,
    spawned: Vec<(usize, BoxFuture<'static, ()>)>,
    /// Without a message, the client wants a new connection.
    sent: Vec<(usize, Address, Option<Message>)>,
    /// As of the last message that each client sent there.
    paths: BTreeMap<(usize, Address), Option<PathState>>,
}

impl Shared {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

struct Task {
    process: usize,
    future: BoxFuture<'static, ()>,
    waker: Waker,
}

struct TaskWaker {
    id: u64,
    shared: Arc<Mutex<Shared>>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let ready = &mut self.shared.lock().ready;
        if !ready.contains(&self.id) {
            ready.push(self.id);
        }
    }
}

enum Process {
    Running,
    /// With the tasks that were woken meanwhile.
    Paused(Vec<u64>),
    Dead,
}

pub(super) struct Executor {
    shared: Arc<Mutex<Shared>>,
    tasks: BTreeMap<u64, Task>,
    processes: Vec<Process>,
}

impl Executor {
    pub(super) fn new(seed: u64) -> Executor {
        let shared = Shared {
            now: Duration::ZERO,
            last_wall_reading: Duration::ZERO,
            rng: Rng::with_seed(seed),
            last_id: 0,
            timers: BTreeMap::new(),
            ready: Vec::new(),
            spawned: Vec::new(),
            sent: Vec::new(),
            paths: BTreeMap::new(),
        };
        Executor { shared: Arc::new(Mutex::new(shared)), tasks: BTreeMap::new(), processes: vec![] }
    }

    /// Processes are numbered from zero, in the order of their start.
    pub(super) fn start_process(&mut self, clock: Clock) -> Arc<Environment> {
        self.processes.push(Process::Running);
        let process = self.processes.len() - 1;
        Arc::new(Environment { process, clock, shared: self.shared.clone() })
    }

    pub(super) fn pause(&mut self, process: usize) {
        if let Process::Running = self.processes[process] {
            self.processes[process] = Process::Paused(Vec::new());
        }
    }

    pub(super) fn resume(&mut self, process: usize) {
        if let Process::Paused(woken) = &mut self.processes[process] {
            self.shared.lock().ready.append(woken);
            self.processes[process] = Process::Running;
        }
    }

    /// Whatever the tasks send or spawn as they are dropped goes nowhere.
    pub(super) fn kill(&mut self, process: usize) {
        self.processes[process] = Process::Dead;
        self.tasks.retain(|_, task| task.process != process);
    }

    pub(super) fn is_dead(&self, process: usize) -> bool {
        matches!(self.processes[process], Process::Dead)
    }

    pub(super) fn note_path(&mut self, process: usize, to: &Address, path: Option<PathState>) {
        self.shared.lock().paths.insert((process, to.clone()), path);
    }

    pub(super) fn next_timer(&self) -> Option<Duration> {
        self.shared.lock().timers.first_key_value().map(|(&(deadline, _), _)| deadline)
    }

    /// Moves time on, and wakes those who slept until then.
    pub(super) fn advance(&mut self, now: Duration) {
        let mut shared = self.shared.lock();
        shared.now = now;
        let mut due = Vec::new();
        while let Some(timer) = shared.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            due.push(timer.remove());
        }
        drop(shared);
        due.into_iter().for_each(Waker::wake);
    }

    /// Polls until every task waits, and returns what the living sent.
    pub(super) fn run_ready(&mut self) -> Vec<(usize, Address, Option<Message>)> {
        let mut polls = 0;
        while let Some(id) = self.next_ready() {
            polls += 1;
            assert!(polls < POLLS_PER_INSTANT, "a task spins without waiting");
            self.poll(id);
        }
        let mut sent = std::mem::take(&mut self.shared.lock().sent);
        sent.retain(|&(process, ..)| !self.is_dead(process));
        sent
    }

    fn next_ready(&mut self) -> Option<u64> {
        let mut spawned = std::mem::take(&mut self.shared.lock().spawned);
        spawned.retain(|&(process, _)| !self.is_dead(process));
        let shared = &mut *self.shared.lock();
        for (process, future) in spawned {
            let id = shared.new_id();
            let waker = Arc::new(TaskWaker { id, shared: self.shared.clone() }).into();
            self.tasks.insert(id, Task { process, future, waker });
            shared.ready.push(id);
        }
        let pick = shared.rng.choice(0..shared.ready.len())?;
        Some(shared.ready.swap_remove(pick))
    }

    fn poll(&mut self, id: u64) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        if let Process::Paused(woken) = &mut self.processes[task.process] {
            woken.push(id);
        } else if task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_ready() {
            self.tasks.remove(&id);
        }
    }
}

impl Drop for Executor {
    /// Tasks and wakers point back at what holds them, so the cycles are cut by hand.
    fn drop(&mut self) {
        self.tasks.clear();
        loop {
            let mut shared = self.shared.lock();
            let left = (std::mem::take(&mut shared.spawned), std::mem::take(&mut shared.timers));
            drop(shared);
            if left.0.is_empty() && left.1.is_empty() {
                return;
            }
        }
    }
}

/// One client process's view of time, chance and the network.
pub(super) struct Environment {
    process: usize,
    clock: Clock,
    shared: Arc<Mutex<Shared>>,
}

impl Runtime for Environment {
    fn now(&self) -> Duration {
        self.clock.read(self.shared.lock().now)
    }

    fn wall_clock(&self) -> SystemTime {
        let shared = &mut *self.shared.lock();
        shared.last_wall_reading =
            shared.now.max(shared.last_wall_reading + Duration::from_nanos(1));
        UNIX_EPOCH + self.clock.wall_error + shared.last_wall_reading
    }

    fn random(&self) -> u64 {
        self.shared.lock().rng.u64(..)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let mut shared = self.shared.lock();
        let timer = (shared.now.saturating_add(self.clock.true_length(duration)), shared.new_id());
        Box::pin(Sleep { timer, shared: self.shared.clone() })
    }

    fn spawn(&self, future: BoxFuture<'static, ()>) {
        self.shared.lock().spawned.push((self.process, future));
    }
}

impl Network for Environment {
    fn send(&self, to: &Address, message: Message) {
        self.shared.lock().sent.push((self.process, to.clone(), Some(message)));
    }

    fn path(&self, to: &Address) -> Option<PathState> {
        *self.shared.lock().paths.get(&(self.process, to.clone()))?
    }

    fn redial(&self, to: &Address) {
        self.shared.lock().sent.push((self.process, to.clone(), None));
    }
}

struct Sleep {
    timer: (Duration, u64),
    shared: Arc<Mutex<Shared>>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.shared.lock().now >= self.timer.0 {
            return Poll::Ready(());
        }
        let _replaced = self.shared.lock().timers.insert(self.timer, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        let _removed = self.shared.lock().timers.remove(&self.timer);
    }
}
