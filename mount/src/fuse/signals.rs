//! Finds out whether a thread that waits for us has been signalled.
//!
//! The kernel would tell us, but `fuser` does not pass its interrupt requests on.

use super::procfs;

#[derive(Debug, PartialEq)]
pub enum PendingSignal {
    Nothing,
    /// The thread has a handler to run, or is to stop.
    Interruption,
    /// Likewise, and the signal is one by which people ask a program to end.
    Cancellation,
    Death,
}

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The signals whose default action leaves the process alive.
const HARMLESS: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGCONT)
    | bit(libc::SIGURG)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGSTOP)
    | bit(libc::SIGTSTP)
    | bit(libc::SIGTTIN)
    | bit(libc::SIGTTOU);

const CANCELLING: u64 =
    bit(libc::SIGINT) | bit(libc::SIGTERM) | bit(libc::SIGQUIT) | bit(libc::SIGHUP);

/// Any other signal to a process goes to its main thread, unless that one blocks it.
const AIMED: u64 = bit(libc::SIGCHLD) | bit(libc::SIGPROF) | bit(libc::SIGVTALRM);

/// Looks at one thread again and again.
///
/// `/proc` does not say which thread was chosen for a signal to a process. That must not be guessed:
/// if a wait for a lock is interrupted in any other, the program sees the kernel's own errno 512.
pub struct SignalWatch {
    thread: u32,
    /// The process's pending signals at the last two looks.
    earlier: [u64; 2],
}

impl SignalWatch {
    pub fn new(thread: u32) -> Self {
        Self { thread, earlier: [0; 2] }
    }

    pub fn look(&mut self) -> PendingSignal {
        let Some(status) = ThreadStatus::read(self.thread) else { return PendingSignal::Nothing };
        let lasting = status.for_process & self.earlier[0] & self.earlier[1];
        self.earlier = [status.for_process, self.earlier[0]];
        let others = std::iter::once(status.process)
            .flat_map(procfs::threads_of)
            .filter(|&it| it != self.thread);
        status.pending(lasting, others.filter_map(ThreadStatus::read))
    }
}

struct ThreadStatus {
    thread: u32,
    process: u32,
    for_thread: u64,
    for_process: u64,
    blocked: u64,
    ignored: u64,
    caught: u64,
    /// A signal would wake it at once.
    is_idle: bool,
}

impl ThreadStatus {
    fn read(thread: u32) -> Option<ThreadStatus> {
        ThreadStatus::parse(&procfs::read(thread, "status")?)
    }

    fn parse(text: &str) -> Option<ThreadStatus> {
        let field = |name| procfs::field(text, name);
        let mask = |name| u64::from_str_radix(field(name)?, 16).ok();
        // A thread that closes the files of its exiting process has no memory any more. The SIGKILL
        // that an orderly exit sends to every thread must not cut those closes short.
        let is_exiting = field("VmSize:").is_none();
        Some(ThreadStatus {
            thread: field("Pid:")?.parse().ok()?,
            process: field("Tgid:")?.parse().ok()?,
            for_thread: if is_exiting { 0 } else { mask("SigPnd:")? },
            for_process: mask("ShdPnd:")?,
            blocked: mask("SigBlk:")?,
            ignored: mask("SigIgn:")?,
            caught: mask("SigCgt:")?,
            is_idle: field("State:")?.starts_with(['S', 'Z']),
        })
    }

    /// `lasting` are the signals to the process that no thread has taken for a while.
    fn pending(&self, lasting: u64, others: impl Iterator<Item = ThreadStatus>) -> PendingSignal {
        let heeded = !self.blocked & !self.ignored;
        if (self.for_thread | self.for_process) & heeded & !self.caught & !HARMLESS != 0 {
            return PendingSignal::Death;
        }
        let as_main = if self.thread == self.process { self.for_process & !AIMED } else { 0 };
        let mut by_exclusion = lasting & heeded;
        if by_exclusion != 0 {
            others.filter(|other| !other.is_idle).for_each(|other| by_exclusion &= other.blocked);
        }
        match (self.for_thread | as_main | by_exclusion) & heeded {
            0 => PendingSignal::Nothing,
            signals if signals & CANCELLING != 0 => PendingSignal::Cancellation,
            _ => PendingSignal::Interruption,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TERM: u64 = bit(libc::SIGTERM);
    const IDLE: ThreadStatus = ThreadStatus {
        thread: 7,
        process: 7,
        for_thread: 0,
        for_process: 0,
        blocked: 0,
        ignored: 0,
        caught: 0,
        is_idle: false,
    };

    fn alone(status: ThreadStatus) -> PendingSignal {
        status.pending(0, std::iter::empty())
    }

    #[test]
    fn a_signal_is_fatal_unless_it_is_caught_blocked_or_harmless() {
        let signalled = ThreadStatus { for_process: TERM, ..IDLE };
        assert_eq!(alone(IDLE), PendingSignal::Nothing);
        assert_eq!(alone(ThreadStatus { caught: TERM, ..signalled }), PendingSignal::Cancellation);
        assert_eq!(alone(ThreadStatus { blocked: TERM, ..signalled }), PendingSignal::Nothing);
        assert_eq!(alone(signalled), PendingSignal::Death);
        assert_eq!(
            alone(ThreadStatus { for_thread: bit(libc::SIGTSTP), ..IDLE }),
            PendingSignal::Interruption
        );
    }

    #[test]
    fn a_signal_to_the_process_is_a_workers_only_if_it_can_be_nobody_elses() {
        let worker = ThreadStatus { thread: 8, for_process: TERM, caught: TERM, ..IDLE };
        let beside = |other| worker.pending(TERM, [other].into_iter());
        assert_eq!(beside(IDLE), PendingSignal::Nothing);
        assert_eq!(beside(ThreadStatus { blocked: TERM, ..IDLE }), PendingSignal::Cancellation);
        assert_eq!(beside(ThreadStatus { is_idle: true, ..IDLE }), PendingSignal::Cancellation);
        assert_eq!(alone(worker), PendingSignal::Nothing);
    }

    #[test]
    fn an_orderly_exit_is_not_a_death() {
        let status = |memory, for_process: u64| {
            let signals = format!("SigPnd:\t100\nShdPnd:\t{for_process:x}\nSigBlk:\t0\nSigIgn:\t0");
            let text = format!("State:\tD\nTgid:\t7\nPid:\t7\n{memory}{signals}\nSigCgt:\t0\n");
            alone(ThreadStatus::parse(&text).unwrap())
        };
        assert_eq!(status("VmSize:\t4 kB\n", 0), PendingSignal::Death);
        assert_eq!(status("", 0), PendingSignal::Nothing);
        assert_eq!(status("", TERM), PendingSignal::Death);
    }

    #[test]
    fn this_kernels_status_file_is_understood() {
        let status = ThreadStatus::read(std::process::id()).unwrap();
        assert_eq!(status.process, std::process::id());
        assert_ne!(status.ignored & bit(libc::SIGPIPE), 0, "Rust programs ignore SIGPIPE");
        assert_eq!(SignalWatch::new(0).look(), PendingSignal::Nothing);
    }
}
