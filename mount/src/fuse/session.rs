//! Mounting and unmounting.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fsmeta::Filesystem;
use fuser::SessionUnmounter;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::dispatch::Dispatcher;
use super::notices::DEVICE;
use super::parts::MountParts;
use super::polling::Polling;
use super::router::Router;
use super::{Metrics, MountOptions, MountOrigin};

/// How long programs get to close their files once the mount has been detached.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error(
        "FUSE is not available: cannot open {DEVICE}: {0}\n\
         Run `modprobe fuse` as root; a container needs `--device {DEVICE} --cap-add SYS_ADMIN`."
    )]
    NoDevice(io::Error),
    #[error(
        "mounting without privileges needs fusermount3, which is not installed\n\
         Install the fuse3 package, or mount as root."
    )]
    NoHelper,
    #[error(
        "allow_other, allow_root and auto_unmount are reserved to root on this host\n\
         Add the line `user_allow_other` to /etc/fuse.conf, or mount as root."
    )]
    OthersNotAllowed,
    #[error(
        "cannot mount on {0:?}: {1}\n\
         Use a directory that you own and can write to, or mount as root with CAP_SYS_ADMIN."
    )]
    NotPermitted(PathBuf, String),
    #[error("cannot mount on {0:?}: {1}")]
    Other(PathBuf, String),
}

impl MountError {
    /// `fuser` passes on what `fusermount3` printed, so text is all there is to go by.
    fn explain(mount_point: &Path, error: &io::Error) -> MountError {
        if let Err(error) = require_device() {
            return error;
        }
        let cause = error.to_string().trim().to_owned();
        let says = |words| cause.contains(words);
        if says("no FUSE mount helper") {
            MountError::NoHelper
        } else if says("user_allow_other") {
            MountError::OthersNotAllowed
        } else if says("no write access") || says("not permitted") || says("Permission denied") {
            MountError::NotPermitted(mount_point.to_owned(), cause)
        } else {
            MountError::Other(mount_point.to_owned(), cause)
        }
    }
}

/// Fails if this process has no access to FUSE.
pub fn require_device() -> Result<(), MountError> {
    let device = std::fs::File::options().read(true).write(true).open(DEVICE);
    device.map(drop).map_err(MountError::NoDevice)
}

/// Mounts `filesystem` and serves it. `origin` is that of the directory to mount.
///
/// Requests that have to wait run on the current tokio runtime, so its threads must never touch
/// the mount themselves.
pub fn mount(
    filesystem: Filesystem,
    mount_point: &Path,
    origin: MountOrigin,
    options: &MountOptions,
    metrics: Metrics,
) -> Result<FuseSession, MountError> {
    let explain = |error| MountError::explain(mount_point, &error);
    let mut config = options.kernel_config(&origin.source);
    if filesystem.client().is_read_only() && !config.mount_options.contains(&fuser::MountOption::RO)
    {
        config.mount_options.push(fuser::MountOption::RO);
    }
    let mount = Arc::new(MountParts::new(filesystem, mount_point, origin, options, metrics));
    let (runtime, polling) = (tokio::runtime::Handle::current(), Polling::new(options.polls()));
    let router = Router { live: Dispatcher { mount: mount.clone(), runtime, polling } };
    let mut session = fuser::Session::new(router, mount_point, &config).map_err(explain)?;
    let device = session.as_fd().try_clone_to_owned().map_err(explain)?;
    mount.kernel.connect(device.into());

    let unmounter = Some(session.unmount_callable());
    let (end, ended) = oneshot::channel();
    let serve = move || drop(end.send(session.run()));
    std::thread::Builder::new().name("fuse".into()).spawn(serve).map_err(explain)?;
    let chores = tokio::spawn(async move { mount.do_chores().await });
    Ok(FuseSession { unmounter, ended: Some(ended), chores })
}

/// A mounted filesystem. Dropping this detaches it.
pub struct FuseSession {
    unmounter: Option<SessionUnmounter>,
    ended: Option<oneshot::Receiver<io::Result<()>>>,
    chores: JoinHandle<()>,
}

impl FuseSession {
    /// Waits until the filesystem has been unmounted, by whomever. Cancel-safe.
    pub async fn ended(&mut self) -> io::Result<()> {
        let Some(ended) = &mut self.ended else { return Ok(()) };
        let outcome = ended.await;
        self.ended = None;
        outcome.map_err(io::Error::other)?
    }

    /// Detaches the filesystem, even while it is in use. Files that are still open a moment later
    /// stop working when this process exits.
    pub async fn unmount(mut self) -> io::Result<()> {
        if let Some(mut unmounter) = self.unmounter.take() {
            // The kernel may first write back dirty pages, which needs the runtime.
            tokio::task::spawn_blocking(move || unmounter.unmount()).await??;
        }
        tokio::time::timeout(UNMOUNT_PATIENCE, self.ended()).await.unwrap_or(Ok(()))
    }
}

impl Drop for FuseSession {
    fn drop(&mut self) {
        self.chores.abort();
        if let Some(Err(error)) = self.unmounter.as_mut().map(SessionUnmounter::unmount) {
            tracing::warn!("cannot unmount: {error}");
        }
    }
}
