//! A [`Client`] on the real network, driven by one tokio task.

use std::io;
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::thread::{self, ThreadId};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::time::Sleep;

use super::tokio_runtime::TokioRuntime;
use super::{Client, ClientOptions, Inbox, Network};
use crate::net::{Endpoint, Event};
use crate::path::PathState;
use crate::wire::{Channel, Message, Route};
use crate::{Address, Error, Secret};

impl Client {
    /// A client of the cluster that any of `peers` belongs to. Does not wait for the cluster.
    ///
    /// Must be called inside a tokio runtime with I/O and time enabled, which then has to keep
    /// running. The client itself may be used from any thread.
    pub fn new(peers: &[Address], secret: &Secret, options: ClientOptions) -> Result<Self, Error> {
        let handle =
            Handle::try_current().map_err(|error| Error::Unreachable(error.to_string()))?;
        let no_socket = |error| Error::Unreachable(format!("cannot open a UDP socket: {error}"));
        let endpoint = Endpoint::client(secret).map_err(no_socket)?;
        let socket = watch(&endpoint).map_err(no_socket)?;
        let shared = Arc::new(Mutex::new(SharedEndpoint {
            wakes_at: endpoint.deadline(),
            endpoint,
            task: None,
            task_thread: None,
            is_closed: false,
        }));
        let runtime = Arc::new(TokioRuntime::new(handle.clone()));
        let (client, inbox) =
            Self::over(peers, options, secret.grant(), Arc::new(Sender(shared.clone())), runtime);
        handle.spawn(EndpointTask { shared, socket, inbox, events: Vec::new() }.run());
        Ok(client)
    }

    /// [`Client::new`], then [`Client::ready`].
    pub async fn connect(
        peers: &[Address],
        secret: &Secret,
        options: ClientOptions,
    ) -> Result<Self, Error> {
        let client = Self::new(peers, secret, options)?;
        client.ready().await?;
        Ok(client)
    }

    /// Uses another secret for the connections that it makes from now on, so that it outlives a
    /// [rotation](Secret::rotate). A credential must be a renewal of the one that it has.
    pub fn replace_secret(&self, secret: &Secret) -> Result<(), Error> {
        let secret = match self.grant() {
            Some(grant) if secret.grant().is_none() => &secret.credential(grant)?,
            _ => secret,
        };
        if secret.grant().as_ref() != self.grant() {
            return Err(Error::Rejected("it is another credential than the one in use".into()));
        }
        let network = self.0.lock().routing.network();
        network.replace_secret(secret);
        Ok(())
    }
}

/// A second handle on the socket, only to learn from tokio when it is readable.
fn watch(endpoint: &Endpoint) -> io::Result<UdpSocket> {
    UdpSocket::from_std(endpoint.as_fd().try_clone_to_owned()?.into())
}

struct SharedEndpoint {
    endpoint: Endpoint,
    /// Taken by whoever wakes the task.
    task: Option<Waker>,
    task_thread: Option<ThreadId>,
    /// When the task's timer fires.
    wakes_at: Instant,
    is_closed: bool,
}

impl SharedEndpoint {
    fn wake_task(&mut self) {
        if let Some(task) = self.task.take() {
            task.wake();
        }
    }
}

struct Sender(Arc<Mutex<SharedEndpoint>>);

impl Network for Sender {
    fn send(&self, to: &Address, message: Message) {
        let mut shared = self.0.lock();
        let now = Instant::now();
        shared.endpoint.send(now, &Route::Dialed(to.clone()), &message);
        // Within the runtime the task runs next, and sends what all others have queued in one
        // packet. From outside, waking it would take longer than sending.
        let is_outside =
            tokio::task::try_id().is_none() && shared.task_thread != Some(thread::current().id());
        if is_outside && !matches!(message.channel(), Channel::Bulk(_)) {
            shared.endpoint.transmit(now);
            if shared.endpoint.deadline() >= shared.wakes_at {
                return;
            }
        }
        shared.wake_task();
    }

    fn path(&self, to: &Address) -> Option<PathState> {
        self.0.lock().endpoint.path(Instant::now(), to)
    }

    fn redial(&self, to: &Address) {
        let mut shared = self.0.lock();
        shared.endpoint.redial(Instant::now(), to);
        shared.wake_task();
    }

    fn replace_secret(&self, secret: &Secret) {
        self.0.lock().endpoint.replace_secret(secret);
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let mut shared = self.0.lock();
        shared.endpoint.close_all(Instant::now());
        shared.is_closed = true;
        shared.wake_task();
    }
}

struct EndpointTask {
    shared: Arc<Mutex<SharedEndpoint>>,
    socket: UdpSocket,
    inbox: Inbox,
    events: Vec<Event>,
}

impl EndpointTask {
    async fn run(mut self) {
        let mut timer = pin!(tokio::time::sleep_until(Instant::now().into()));
        std::future::poll_fn(|context| self.turn(context, timer.as_mut())).await;
    }

    fn turn(&mut self, context: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<()> {
        let mut shared = self.shared.lock();
        if shared.is_closed {
            return Poll::Ready(());
        }
        let now = Instant::now();
        let mut has_more = false;
        while !has_more && let Poll::Ready(readable) = self.socket.poll_recv_ready(context) {
            if readable.is_err() {
                return Poll::Ready(()); // The runtime is shutting down.
            }
            let receive = || match shared.endpoint.receive(now, &mut self.events) {
                true => Ok(()),
                false => Err(io::ErrorKind::WouldBlock.into()),
            };
            has_more = self.socket.try_io(Interest::READABLE, receive).is_ok();
        }
        shared.endpoint.expire(now, &mut self.events);
        shared.endpoint.transmit(now);

        // A timer that fires early costs less than moving it for every packet.
        let deadline = shared.endpoint.deadline();
        if deadline < shared.wakes_at || timer.is_elapsed() {
            shared.wakes_at = deadline;
            timer.as_mut().reset(deadline.into());
        }
        shared.task = Some(context.waker().clone());
        shared.task_thread = Some(thread::current().id());
        if has_more || deadline <= now || timer.poll(context).is_ready() {
            shared.wake_task();
        }
        drop(shared);

        for event in self.events.drain(..) {
            match event {
                Event::Message(Route::Dialed(from), _, message) => {
                    self.inbox.deliver(&from, message)
                }
                Event::Message(..) => unreachable!("a client only dials"),
                Event::Failed(address, error) => self.inbox.connection_failed(&address, error),
            }
        }
        Poll::Pending
    }
}
