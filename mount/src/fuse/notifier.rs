//! A second process, which delivers the notices that can block.
//!
//! A thread that waits in such a notice cannot be killed, and keeps the connection open. If the
//! mount died meanwhile, nobody would answer the request that it waits for, and both would hang for
//! good. So the waiting is done here, and this process fails all requests once the mount is gone.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::capabilities::WRITE_BYTES;
use super::notices::{self, DEVICE, Notices};

/// `auto_unmount` acts on our error, but not on that of a request which our end cuts short.
const LINGER: Duration = Duration::from_secs(2);

/// The mount's line to the process.
pub struct Notifier {
    socket: Mutex<UnixStream>,
    jobs: Arc<Mutex<Jobs>>,
}

#[derive(Default)]
struct Jobs {
    /// Each gets an error number, or 0.
    waiting: FxHashMap<u32, mpsc::Sender<u32>>,
    next: u32,
    has_ended: bool,
}

impl Notifier {
    pub fn start(device: &File) -> io::Result<Notifier> {
        let (socket, theirs) = UnixStream::pair()?;
        let (answers, jobs) = (socket.try_clone()?, Arc::<Mutex<Jobs>>::default());
        let mut process = Command::new("/proc/self/exe")
            .arg0("bizurfs")
            .arg("notifier")
            .env_clear()
            .current_dir("/")
            .process_group(0)
            .stdin(OwnedFd::from(theirs))
            .stdout(clone_device(device)?)
            .stderr(Stdio::null())
            .spawn()?;
        let notifier = Notifier { socket: Mutex::new(socket), jobs: jobs.clone() };
        thread::Builder::new().name("notifier".into()).spawn(move || {
            while let Ok([job, errno]) = read_pair(&answers) {
                jobs.lock().waiting.remove(&job).map(|waiter| waiter.send(errno));
            }
            *jobs.lock() = Jobs { has_ended: true, ..Jobs::default() };
            process.wait()
        })?;
        Ok(notifier)
    }

    pub fn has_ended(&self) -> bool {
        self.jobs.lock().has_ended
    }

    /// Blocks. `None` if the process ended first.
    pub fn deliver(&self, Notices(notices): &Notices) -> Option<io::Result<()>> {
        let (waiter, answer) = mpsc::channel();
        let job = {
            let mut jobs = Some(self.jobs.lock()).filter(|jobs| !jobs.has_ended)?;
            let job = jobs.next.wrapping_add(1);
            jobs.next = job;
            jobs.waiting.insert(job, waiter);
            job
        };
        let message = [&pair(job, notices.len() as u32)[..], notices].concat();
        self.socket.lock().write_all(&message).ok()?;
        Some(match answer.recv().ok()? {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno.cast_signed())),
        })
    }
}

/// Unlike a duplicate, a clone does not keep alive the requests that the mount has read.
fn clone_device(device: &File) -> io::Result<File> {
    const CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
    let clone = File::options().read(true).write(true).open(DEVICE)?;
    let original = device.as_raw_fd().cast_unsigned();
    #[allow(unsafe_code)]
    // SAFETY: this request reads one `u32`, which outlives the call.
    let status = unsafe { libc::ioctl(clone.as_raw_fd(), CLONE, &raw const original) };
    if status == 0 { Ok(clone) } else { Err(io::Error::last_os_error()) }
}

/// The life of the process. Its input is the line to the mount, and its output the device.
pub fn run_notifier() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.local_addr().map_err(|_| io::Error::other("only a mount can run this command"))?;
    // A service is stopped by signalling all its processes, and this one must be the last.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    let device = Arc::new(File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let answering = Mutex::new(&socket);
    let answer = |job, outcome: io::Result<()>| {
        let errno = outcome.err().map_or(0, |error| error.raw_os_error().unwrap_or(libc::EIO));
        let _unless_the_mount_is_gone = answering.lock().write_all(&pair(job, errno as u32));
    };
    let (failing, unmounted) = mpsc::channel();
    thread::scope(|scope| {
        while let Ok((job, notices)) = read_job(&socket) {
            let (answer, device) = (&answer, &device);
            let deliver = move || answer(job, notices.deliver(device));
            if let Err(error) = thread::Builder::new().spawn_scoped(scope, deliver) {
                answer(job, Err(error));
            }
        }
        let device = device.clone();
        thread::Builder::new().spawn(move || {
            fail_requests(&device);
            failing.send(())
        })
    })?;
    let _either_way = unmounted.recv_timeout(LINGER);
    Ok(())
}

fn fail_requests(mut device: &File) {
    // The kernel refuses a reader that could not take the largest write.
    let mut request = vec![0; 2 * WRITE_BYTES as usize];
    loop {
        match device.read(&mut request).map_err(|error| error.raw_os_error()) {
            Ok(_) => {
                let number = request[8..].first_chunk().map_or(0, |it| u64::from_ne_bytes(*it));
                let _unless_it_needs_no_reply = notices::reply(device, number, Err(libc::ENOTCONN));
            }
            Err(Some(libc::EINTR | libc::EAGAIN | libc::ENOENT)) => {}
            Err(_) => return,
        }
    }
}

fn read_job(mut socket: &UnixStream) -> io::Result<(u32, Notices)> {
    let [job, length] = read_pair(socket)?;
    let mut notices = vec![0; length as usize];
    socket.read_exact(&mut notices).map(|()| (job, Notices(notices)))
}

fn pair(first: u32, second: u32) -> [u8; 8] {
    (u64::from(first) << 32 | u64::from(second)).to_be_bytes()
}

fn read_pair(mut socket: &UnixStream) -> io::Result<[u32; 2]> {
    let mut words = [[0; 4]; 2];
    socket.read_exact(words.as_flattened_mut()).map(|()| words.map(u32::from_be_bytes))
}
