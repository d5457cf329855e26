//! A directory to mount on: checking it, recovering it after a crash, and unmounting.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statvfs::statvfs;

use super::mount_table::{options_of, type_mounted_on};
use crate::fuse::Remount;
use crate::paths;

const OUR_TYPE: &str = "fuse.bizurfs";
/// The kernel reports a dead mount at once, so one that takes longer is alive.
const PROBE_PATIENCE: Duration = Duration::from_secs(2);
/// For a mount that was unmounted a moment ago, whose process may still hold its data.
const PREDECESSOR_PATIENCE: Duration = Duration::from_secs(3);
const CLAIM_POLL: Duration = Duration::from_millis(10);

/// The canonical path of a directory. Nothing here waits on a mount without a time limit.
pub struct MountPoint(PathBuf);

/// A lock on the directory beneath a mount, by which others see that its process still runs.
pub struct MountPointClaim {
    _directory: File,
}

impl MountPoint {
    pub fn resolve(typed: &Path) -> Result<Self> {
        canonical(typed).map(Self).map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                anyhow!("the mount point {typed:?} does not exist\nCheck the path, or create it with mkdir.")
            }
            _ => unusable(typed, &error),
        })
    }

    /// Resolves a data directory, which the mount must not hide.
    pub fn require_outside(&self, data: PathBuf) -> Result<PathBuf> {
        let data = paths::resolve_existing_part(&path::absolute(data)?);
        ensure!(
            !data.starts_with(self.path()),
            "the data directory {data:?} would be hidden by the mount\n\
             Give --data a directory outside the mount point."
        );
        Ok(data)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether bizurfs is mounted here, dead or alive.
    pub fn is_mounted(&self) -> Result<bool> {
        Ok(self.mounted_type()?.is_some_and(|kind| kind == OUR_TYPE))
    }

    /// Checks that a mount may be made here, after clearing away a dead one.
    pub fn claim(&self) -> Result<MountPointClaim> {
        let path = self.path();
        while self.is_mounted()? {
            ensure!(
                self.is_dead(),
                "bizurfs is already mounted on {path:?}\n\
                 Choose another directory, or run `bizurfs umount` on this one first."
            );
            self.unmount(true)?;
            tracing::info!("cleared away the dead mount on {path:?}");
        }
        // Empty volumes of containers, and automount points, are there to be mounted on.
        match self.mounted_type()? {
            Some(kind) if kind.starts_with("fuse") || !self.is_empty()? => bail!(
                "the mount point {path:?} is busy: a {kind} filesystem is mounted there\n\
                 Choose another directory, or unmount that first."
            ),
            None if !self.is_empty()? => {
                tracing::warn!("{path:?} is not empty; its files are hidden while it is mounted");
            }
            _ => {}
        }
        self.wait_until_unclaimed(PREDECESSOR_PATIENCE);
        let directory = File::open(path).map_err(|error| unusable(path, &error))?;
        // Where locks do not work, `umount` merely returns a little early.
        let _ = directory.try_lock_shared();
        Ok(MountPointClaim { _directory: directory })
    }

    /// Whether the process of the last mount here ended within `patience`.
    pub fn wait_until_unclaimed(&self, patience: Duration) -> bool {
        let Ok(directory) = File::open(self.path()) else { return true };
        let deadline = Instant::now() + patience;
        while let Err(TryLockError::WouldBlock) = directory.try_lock() {
            if Instant::now() >= deadline {
                return false;
            }
            thread::sleep(CLAIM_POLL);
        }
        true
    }

    fn require_mounted(&self) -> Result<&Path> {
        let path = self.path();
        ensure!(
            self.is_mounted()?,
            "bizurfs is not mounted on {path:?}\n`findmnt -t {OUR_TYPE}` lists its mounts."
        );
        Ok(path)
    }

    pub fn remount(&self, wanted: &Remount) -> Result<()> {
        let path = self.require_mounted()?;
        let options = options_of(path)?.unwrap_or_default();
        let has = |flag| options.split(',').any(|option| option == flag);
        let mut flags = MsFlags::MS_REMOUNT | MsFlags::MS_NOATIME;
        flags.set(MsFlags::MS_RDONLY, wanted.read_only);
        flags.set(MsFlags::MS_NOEXEC, wanted.no_exec);
        flags.set(MsFlags::MS_SYNCHRONOUS, wanted.sync);
        flags.set(MsFlags::MS_NOSUID, wanted.set_id.map_or(has("nosuid"), |allowed| !allowed));
        flags.set(MsFlags::MS_NODEV, wanted.devices.map_or(has("nodev"), |allowed| !allowed));
        match mount(None::<&str>, path, None::<&str>, flags, None::<&str>) {
            Ok(()) => Ok(()),
            Err(Errno::EBUSY) => bail!(
                "{path:?} is busy: programs have files open for writing\n\
                 End them (`fuser -vm` lists them), and try again."
            ),
            Err(errno) => bail!("cannot remount {path:?}: {}\nRun this as root.", errno.desc()),
        }
    }

    /// Unmounts bizurfs, and nothing else. A `lazy` unmount does not mind open files.
    pub fn unmount(&self, lazy: bool) -> Result<()> {
        let path = self.require_mounted()?;
        let flags = if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
        let cause = match umount2(path, flags | MntFlags::UMOUNT_NOFOLLOW) {
            Ok(()) => return Ok(()),
            Err(Errno::EPERM) => match unmount_as_user(path, lazy) {
                Ok(()) => return Ok(()),
                Err(complaint) => complaint,
            },
            Err(errno) => errno.desc().into(),
        };
        if cause.contains(Errno::EBUSY.desc()) {
            bail!(
                "{path:?} is busy: programs have files or directories open in it\n\
                 End them (`fuser -vm` lists them), or detach it now with --lazy."
            );
        }
        bail!("cannot unmount {path:?}: {cause}\nRun this as root, or as the user who mounted it.")
    }

    fn mounted_type(&self) -> Result<Option<String>> {
        type_mounted_on(self.path()).context("cannot read the list of mounts in /proc")
    }

    fn is_empty(&self) -> Result<bool> {
        let entries = fs::read_dir(self.path()).map_err(|error| unusable(self.path(), &error));
        Ok(entries?.next().is_none())
    }

    fn is_dead(&self) -> bool {
        let path = self.0.clone();
        let (reply, answer) = mpsc::channel();
        thread::spawn(move || reply.send(statvfs(&path).err()));
        let error = answer.recv_timeout(PROBE_PATIENCE);
        matches!(error, Ok(Some(Errno::ENOTCONN | Errno::ECONNABORTED)))
    }
}

fn canonical(typed: &Path) -> io::Result<PathBuf> {
    let absolute = path::absolute(typed)?;
    // Resolving the last component would ask the mount on it, which may be dead or waiting.
    if let (Some(parent), Some(name)) = (absolute.parent(), absolute.file_name()) {
        let path = parent.canonicalize()?.join(name);
        if type_mounted_on(&path)?.is_some() {
            return Ok(path);
        }
        return path.canonicalize();
    }
    absolute.canonicalize()
}

fn unusable(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot use {path:?} as a mount point: {error}\nChoose a directory that you own.")
}

fn unmount_as_user(path: &Path, lazy: bool) -> Result<(), String> {
    let mut command = Command::new("fusermount3");
    command.arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(path).env("LC_ALL", "C");
    let output =
        command.output().map_err(|error| format!("fusermount3 (package fuse3): {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(crate::terminal::escape(output.stderr.trim_ascii()))
}
