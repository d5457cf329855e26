//! Where idle workers wait for packets, for a deadline, or for the end.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

const SOCKET: u64 = 0;
const OTHER: u64 = 1;

/// Packets and deadlines each wake one waiting thread. The end wakes all.
pub(super) struct Poller {
    epoll: Epoll,
    socket: OwnedFd,
    timer: TimerFd,
    end: EventFd,
}

impl Poller {
    pub(super) fn new(socket: BorrowedFd<'_>) -> std::io::Result<Self> {
        let poller = Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            socket: socket.try_clone_to_owned()?,
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?,
            end: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?,
        };
        let once_per_expiry = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
        poller.epoll.add(&poller.socket, next_packet())?;
        poller.epoll.add(&poller.timer, EpollEvent::new(once_per_expiry, OTHER))?;
        poller.epoll.add(&poller.end, EpollEvent::new(EpollFlags::EPOLLIN, OTHER))?;
        Ok(poller)
    }

    /// Waits. If it returns true, the caller has the socket to itself, and no packet wakes
    /// anybody until it calls `release_socket`.
    pub(super) fn wait(&self) -> bool {
        let mut events = [EpollEvent::empty(); 3];
        let count = match self.epoll.wait(&mut events, EpollTimeout::NONE) {
            Err(Errno::EINTR) => 0,
            other => other.expect("the descriptor and the buffer are ours"),
        };
        events[..count].iter().any(|event| event.data() == SOCKET)
    }

    pub(super) fn release_socket(&self) {
        self.epoll.modify(&self.socket, &mut next_packet()).expect("the socket was added");
    }

    /// Replaces the deadline.
    pub(super) fn wake_after(&self, delay: Duration) {
        // Zero would mean never.
        let expiry = Expiration::OneShot(delay.max(Duration::from_nanos(1)).into());
        self.timer.set(expiry, TimerSetTimeFlags::empty()).expect("the delay is in range");
    }

    /// From now on nobody waits.
    pub(super) fn end(&self) {
        self.end.write(1).expect("the counter is far from full");
    }
}

fn next_packet() -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, SOCKET)
}
