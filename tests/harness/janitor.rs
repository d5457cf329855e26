//! A process that cleans up after a test, even one that was killed or hangs in a mount.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

pub(crate) struct Janitor {
    /// Keeps the process group alive, so that its id is never somebody else's.
    anchor: Child,
    dismiss: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Janitor {
    pub(crate) fn start(directory: &Path, time_limit: Duration) -> Self {
        let mut anchor = Command::new("sleep");
        let anchor = anchor.arg("infinity").process_group(0).spawn().unwrap();

        let mut script = Command::new("bash");
        script.args(["-c", include_str!("janitor.sh"), "janitor"]);
        script.arg(directory).arg(anchor.id().to_string());
        script.arg(time_limit.as_secs().to_string());
        script.stdin(Stdio::piped()).process_group(0);
        // A killed test keeps its files open while one of its threads waits on a mount. So the
        // janitor also watches its parent: the thread below, which dies at once.
        #[allow(unsafe_code)]
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe {
            script.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?));
        }

        let (dismiss, dismissed) = mpsc::channel();
        let thread = thread::spawn(move || {
            let mut script = script.spawn().unwrap();
            let _ = dismissed.recv();
            script.wait().unwrap(); // Closes its input first.
        });
        Self { anchor, dismiss, thread: Some(thread) }
    }

    /// The process group that the janitor will kill.
    pub(crate) fn group(&self) -> i32 {
        self.anchor.id().cast_signed()
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        let _ = self.dismiss.send(());
        let _ = self.thread.take().map(JoinHandle::join);
        let _ = self.anchor.kill();
        let _ = self.anchor.wait();
    }
}
