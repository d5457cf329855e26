//! Finds out whether a thread that waits for us has been signalled.
//!
//! The kernel would tell us, but `fuser` does not pass its interrupt requests on.

#[derive(Debug, PartialEq)]
pub enum Pending {
    Nothing,
    /// The thread has a handler to run, or is to stop.
    Interruption,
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

pub fn pending(thread: u32) -> Pending {
    let Some(status) = Status::read(thread) else { return Pending::Nothing };
    status.pending(|| Status::read(status.process).map_or(0, |main| main.blocked))
}

struct Status {
    thread: u32,
    process: u32,
    for_thread: u64,
    for_process: u64,
    blocked: u64,
    ignored: u64,
    caught: u64,
}

impl Status {
    fn read(thread: u32) -> Option<Status> {
        // The thread's name, in the first line, need not be UTF-8.
        Status::parse(&String::from_utf8_lossy(
            &std::fs::read(format!("/proc/{thread}/status")).ok()?,
        ))
    }

    fn parse(text: &str) -> Option<Status> {
        let field = |name| Some(text.lines().find_map(|line| line.strip_prefix(name))?.trim());
        let mask = |name| u64::from_str_radix(field(name)?, 16).ok();
        // A thread that closes the files of its exiting process has no memory any more. The SIGKILL
        // that an orderly exit sends to every thread must not cut those closes short.
        let is_exiting = field("VmSize:").is_none();
        Some(Status {
            thread: field("Pid:")?.parse().ok()?,
            process: field("Tgid:")?.parse().ok()?,
            for_thread: if is_exiting { 0 } else { mask("SigPnd:")? },
            for_process: mask("ShdPnd:")?,
            blocked: mask("SigBlk:")?,
            ignored: mask("SigIgn:")?,
            caught: mask("SigCgt:")?,
        })
    }

    fn pending(&self, blocked_by_main_thread: impl FnOnce() -> u64) -> Pending {
        // A signal to the process goes to its main thread, unless that one blocks it.
        let mut for_process = self.for_process;
        if for_process != 0 && self.thread != self.process {
            for_process &= blocked_by_main_thread();
        }
        match (self.for_thread | for_process) & !self.blocked & !self.ignored {
            0 => Pending::Nothing,
            signals if signals & !self.caught & !HARMLESS != 0 => Pending::Death,
            _ => Pending::Interruption,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TERM: u64 = bit(libc::SIGTERM);
    const IDLE: Status = Status {
        thread: 7,
        process: 7,
        for_thread: 0,
        for_process: 0,
        blocked: 0,
        ignored: 0,
        caught: 0,
    };

    #[test]
    fn a_signal_is_fatal_unless_it_is_caught_blocked_or_harmless() {
        let signalled = Status { for_process: TERM, ..IDLE };
        assert_eq!(IDLE.pending(|| 0), Pending::Nothing);
        assert_eq!(signalled.pending(|| 0), Pending::Death);
        assert_eq!(Status { caught: TERM, ..signalled }.pending(|| 0), Pending::Interruption);
        assert_eq!(Status { blocked: TERM, ..signalled }.pending(|| 0), Pending::Nothing);
        let stopping = Status { for_thread: bit(libc::SIGTSTP), ..IDLE };
        assert_eq!(stopping.pending(|| 0), Pending::Interruption);
    }

    #[test]
    fn a_signal_for_the_main_thread_leaves_the_others_waiting() {
        let worker = Status { thread: 8, for_process: TERM, caught: TERM, ..IDLE };
        assert_eq!(worker.pending(|| 0), Pending::Nothing);
        assert_eq!(worker.pending(|| TERM), Pending::Interruption);
    }

    #[test]
    fn an_orderly_exit_is_not_a_death() {
        let status = |memory, for_process: u64| {
            let signals = format!("SigPnd:\t100\nShdPnd:\t{for_process:x}\nSigBlk:\t0\nSigIgn:\t0");
            let text = format!("Tgid:\t7\nPid:\t7\n{memory}{signals}\nSigCgt:\t0\n");
            Status::parse(&text).unwrap().pending(|| 0)
        };
        assert_eq!(status("VmSize:\t4 kB\n", 0), Pending::Death);
        assert_eq!(status("", 0), Pending::Nothing);
        assert_eq!(status("", TERM), Pending::Death);
    }

    #[test]
    fn this_kernels_status_file_is_understood() {
        let status = Status::read(std::process::id()).unwrap();
        assert_eq!(status.process, std::process::id());
        assert_ne!(status.ignored & bit(libc::SIGPIPE), 0, "Rust programs ignore SIGPIPE");
        assert_eq!(pending(0), Pending::Nothing);
    }
}
