//! Runs one request to its reply, without ever holding up a FUSE thread.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::pin::Pin;
use std::sync::{Arc, Once};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use fsmeta::{Error, Result};
use fuser::{Errno, INodeNo, Request};
use futures_util::future::OptionFuture;
use tokio::runtime::Handle;

use super::directories::DentryPlace;
use super::parts::MountParts;
use super::paths::Subject;
use super::polling::Polling;
use super::procfs;
use super::reply::KernelReply;
use super::requested_name::RequestedName;
use super::signals::{PendingSignal, SignalWatch};
use super::snapshots::is_entrance;
use crate::timers::{OUTAGE, SIGNAL_INTERVAL};

/// These may be given up at any point. A read is not among them: failing one for a mapping kills.
const CHANGING_NOTHING: [&str; 11] = [
    "lookup",
    "getattr",
    "readlink",
    "open",
    "opendir",
    "readdir",
    "statfs",
    "getxattr",
    "listxattr",
    "lseek",
    "getlk",
];

pub struct Dispatcher {
    pub mount: Arc<MountParts>,
    pub runtime: Handle,
    pub polling: Polling,
}

impl Dispatcher {
    pub fn name(&self, parent: INodeNo, name: &OsStr) -> RequestedName {
        RequestedName::new(self.mount.ino(parent), parent.0, name.as_bytes())
    }

    /// Most requests are answered from the cache, and a thread hop would cost more than they do.
    /// So the work starts here, and moves to the runtime only if it has to wait.
    pub fn serve<R, F>(
        &self,
        operation: &'static str,
        request: &Request,
        subject: impl Into<Subject>,
        reply: R,
        work: impl FnOnce(Arc<MountParts>) -> F,
    ) where
        R: KernelReply,
        F: Future<Output = Result<R::Value>> + Send + 'static,
    {
        let _context = self.runtime.enter();
        let (subject, thread, started) = (subject.into(), request.pid(), Instant::now());
        let call = KernelRequest { operation, subject, thread, started };
        let mut work = Box::pin(work(self.mount.clone()));
        match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => {
                call.finish(&self.mount, reply, outcome);
                self.mount.kernel.device().inspect(|device| self.polling.await_request(device));
            }
            Poll::Pending => drop(self.runtime.spawn(call.wait(self.mount.clone(), reply, work))),
        }
    }
}

struct KernelRequest {
    operation: &'static str,
    subject: Subject,
    /// The calling thread, or 0 if it is the kernel or outside our PID namespace.
    thread: u32,
    started: Instant,
}

impl KernelRequest {
    async fn wait<R: KernelReply, F>(
        self,
        mount: Arc<MountParts>,
        mut reply: R,
        mut work: Pin<Box<F>>,
    ) where
        F: Future<Output = Result<R::Value>>,
    {
        let mut signals = SignalWatch::new(self.thread);
        loop {
            if let Ok(outcome) = tokio::time::timeout(SIGNAL_INTERVAL, &mut work).await {
                return self.finish(&mount, reply, outcome);
            }
            let is_long = self.started.elapsed() >= OUTAGE;
            let changes_nothing = CHANGING_NOTHING.contains(&self.operation);
            if is_long
                && (changes_nothing || self.operation == "lock")
                && !procfs::shows(self.thread)
            {
                warn_of_hidden_callers();
            }
            match signals.look() {
                PendingSignal::Nothing => {}
                PendingSignal::Cancellation if is_long && changes_nothing => break,
                PendingSignal::Interruption | PendingSignal::Cancellation => reply.interrupt(),
                PendingSignal::Death => break,
            }
        }
        // The caller cannot die, or run its handler, until we answer.
        let work = R::OUTLIVES_CALLER.then_some(work);
        mount.lender.abandon(self.thread);
        reply.fail(Errno::EINTR);
        match OptionFuture::from(work).await {
            Some(Ok(value)) => R::undo(value, &mount).await,
            Some(Err(error)) => self.note_failure(&mount, &error),
            None => {}
        }
        mount.metrics.observe(self.operation, self.thread, self.started);
    }

    fn finish<R: KernelReply>(self, mount: &MountParts, reply: R, outcome: Result<R::Value>) {
        // First, so that a call which has returned is counted.
        mount.metrics.observe(self.operation, self.thread, self.started);
        match outcome {
            Ok(value) => reply.send(value),
            Err(error) => {
                self.note_failure(mount, &error);
                reply.fail(self.errno(mount, &error));
            }
        }
    }

    /// When a lookup of a directory that it knows fails with anything but `EINTR`, the kernel takes
    /// it for gone: it detaches the mounts beneath it, and `getcwd` fails there for good.
    fn errno(&self, mount: &MountParts, error: &Error) -> Errno {
        let Subject { node, name } = &self.subject;
        let is_known = |name: &[u8]| {
            let place = DentryPlace::new(*node, name);
            mount.directories.has(place) || mount.snapshots.has(place)
        };
        match (self.operation, error, name) {
            (_, Error::Cluster(bizur::Error::Barred(_)), _) => Errno::from_i32(error.errno()),
            ("lookup", Error::Cluster(_), Some(name)) if is_known(name) => Errno::EINTR,
            // The live tree has no such entry, so the kernel meant the virtual one.
            ("rmdir" | "rename", Error::NotFound, Some(name)) if is_entrance(*node, name) => {
                Errno::EROFS
            }
            _ => Errno::from_i32(error.errno()),
        }
    }

    /// Most errors are answers, such as "no such file". An operator needs to hear of the others.
    fn note_failure(&self, mount: &MountParts, error: &Error) {
        if matches!(error.errno(), libc::EIO | libc::EACCES) || matches!(error, Error::NoSpace) {
            mount.lender.recall_attributes();
            mount.metrics.count_failure(self.operation);
            mount.failure_log.note_failure(self.operation, &self.subject, error);
        }
    }
}

fn warn_of_hidden_callers() {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        tracing::warn!(
            "a program is waiting that this mount cannot see in /proc, so no signal can end its \
             wait; run the mount in the PID namespace of its users (for a container, --pid=host)"
        );
    });
}
