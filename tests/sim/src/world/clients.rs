//! Client processes and the tasks that run in them.

use std::sync::Arc;
use std::time::Duration;

use bizur::internals::{Inbox, Route, client_over};
use bizur::{Client, ClientOptions, Grant};
use parking_lot::Mutex;

use super::clock::Clock;
use super::packet::Packet;
use super::{Peer, World};

/// How long [`World::finish`] waits. Nothing that is able to end takes so long.
const PATIENCE: Duration = Duration::from_secs(180);

/// A client, and its number in the world.
#[derive(Clone)]
pub struct Caller {
    pub index: usize,
    pub client: Client,
}

impl Caller {
    pub fn peer(&self) -> Peer {
        Peer::Client(self.index)
    }

    /// Starts a task in this client's process.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Pending<T> {
        let result = Arc::new(Mutex::new(None));
        let pending = Pending(result.clone());
        self.client.runtime().spawn(Box::pin(async move {
            let value = task.await;
            *result.lock() = Some(value);
        }));
        pending
    }
}

/// The result of a task, once it has one.
pub struct Pending<T>(Arc<Mutex<Option<T>>>);

impl<T> Pending<T> {
    pub fn is_done(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn take(&self) -> Option<T> {
        self.0.lock().take()
    }
}

pub(super) struct Socket {
    inbox: Inbox,
    pub(super) grant: Option<Grant>,
    /// While paused, what has arrived.
    backlog: Option<Vec<Packet>>,
}

impl World {
    /// Starts a client that is told of these nodes.
    pub fn start_client(&mut self, peers: &[usize], options: ClientOptions) -> Caller {
        self.start_client_under(None, peers, options)
    }

    /// The nodes take the grant as its certificate would show it.
    pub fn start_client_under(
        &mut self,
        grant: Option<Grant>,
        peers: &[usize],
        options: ClientOptions,
    ) -> Caller {
        let clock = Clock::draw(&mut self.rng, self.weather.clock_error_ppm);
        let environment = self.executor.start_process(clock);
        let peers: Vec<_> = peers.iter().copied().map(World::address).collect();
        let (client, inbox) =
            client_over(&peers, options, grant.clone(), environment.clone(), environment);
        self.sockets.push(Socket { inbox, grant, backlog: None });
        Caller { index: self.sockets.len() - 1, client }
    }

    /// Ends a client at once: it says nothing more, though what it has sent may still arrive.
    pub fn kill(&mut self, caller: &Caller) {
        self.note(format!("{} dies", caller.peer()));
        self.dismiss(caller);
    }

    /// The same for a client that only looked on, and so is not worth a line in the log.
    pub fn dismiss(&mut self, caller: &Caller) {
        self.executor.kill(caller.index);
    }

    /// Runs the world until a task has ended.
    #[track_caller]
    pub fn finish<T>(&mut self, pending: &Pending<T>) -> T {
        self.run_until(PATIENCE, |_| pending.is_done());
        pending.take().unwrap_or_else(|| panic!("a task still waits after {PATIENCE:?}"))
    }

    /// Runs a task in a client's process, to its end.
    #[track_caller]
    pub fn call<T, F>(&mut self, caller: &Caller, task: impl FnOnce(Client) -> F) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        self.finish(&caller.spawn(task(caller.client.clone())))
    }

    pub(super) fn pause_client(&mut self, index: usize) {
        self.executor.pause(index);
        self.sockets[index].backlog.get_or_insert_default();
    }

    pub(super) fn resume_client(&mut self, index: usize) {
        let Some(backlog) = self.sockets[index].backlog.take() else { return };
        self.executor.resume(index);
        // The program may run before the socket is read, or after.
        if self.rng.bool() {
            self.run_clients();
        }
        backlog.into_iter().for_each(|packet| self.give_client(index, packet));
    }

    pub(super) fn give_client(&mut self, index: usize, packet: Packet) {
        let socket = &mut self.sockets[index];
        match (&mut socket.backlog, &packet.route) {
            _ if self.executor.is_dead(index) => {}
            (Some(backlog), _) => backlog.push(packet),
            (None, Route::Dialed(address)) => socket.inbox.deliver(address, packet.message()),
            (None, _) => unreachable!("nobody dials a client"),
        }
    }

    pub(super) fn run_clients(&mut self) {
        for (index, address, message) in self.executor.run_ready() {
            let client = Peer::Client(index);
            let Some(message) = message else {
                self.redial(client, &address);
                continue;
            };
            self.executor.note_path(index, &address, self.path(client, &address));
            self.send(client, &Route::Dialed(address), &message);
        }
    }
}
