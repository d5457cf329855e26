//! Making a file and opening it in one request.

use std::sync::Arc;

use fsmeta::{Attr, Error, Filesystem, Handle, Kind, NewInode, Result};

use super::caller::Caller;
use super::dentries::{Dentries, Dentry};
use super::files::FileAccess;
use super::kernel_files::{KernelFiles, OpenMode, OpenedHandle};
use super::name_changes::NameChanges;
use super::requested_name::RequestedName;
use super::xattrs::ACCESS_ACL;

const STICKY_BIT: u16 = 0o1000;

/// How often `open(O_CREAT)` may find a name taken and then gone before it gives up.
const CREATE_ATTEMPTS: usize = 64;

pub struct FileCreator {
    filesystem: Filesystem,
    names: Arc<NameChanges>,
    dentries: Arc<Dentries>,
    files: Arc<KernelFiles>,
    access: Arc<FileAccess>,
}

impl FileCreator {
    pub fn new(
        filesystem: Filesystem,
        names: Arc<NameChanges>,
        dentries: Arc<Dentries>,
        files: Arc<KernelFiles>,
        access: Arc<FileAccess>,
    ) -> Self {
        Self { filesystem, names, dentries, files, access }
    }

    /// The kernel asks for this after its lookup found nothing, but another mount may have made
    /// the name since. Without `O_EXCL` that file is to be opened instead. `new` has the umask.
    pub async fn create(
        &self,
        name: RequestedName,
        new: (NewInode, u16),
        mode: OpenMode,
        caller: Caller,
    ) -> Result<(Dentry, OpenedHandle)> {
        self.names.change_name(&name, caller, self.create_or_open(&name, new, mode, caller)).await
    }

    async fn create_or_open(
        &self,
        name: &RequestedName,
        (new, umask): (NewInode, u16),
        mode: OpenMode,
        caller: Caller,
    ) -> Result<(Dentry, OpenedHandle)> {
        for _ in 0..CREATE_ATTEMPTS {
            match self.filesystem.with_umask(umask).create(name.parent, &name.bytes, new).await {
                Err(Error::Exists) if !mode.has(libc::O_EXCL) => {}
                created => return Ok(self.created(created?, name, mode, caller)),
            }
            let rival = match self.filesystem.lookup(name.parent, &name.bytes).await {
                Err(Error::NotFound) => continue,
                found => found?.attr,
            };
            let directory = self.filesystem.getattr(name.parent).await?.attr;
            let acl = self.filesystem.get_xattr(rival.ino, ACCESS_ACL).await;
            let mode_decides = rival.uid == new.uid || matches!(acl, Err(Error::NoAttribute));
            if !mode_decides || !may_surely_open(&rival, &directory, new, mode) {
                break;
            }
            let (attr, opened) = self.access.open(rival.ino, mode, caller).await?;
            return Ok((self.dentries.of_new_name(attr, name), opened));
        }
        // On ESTALE the kernel looks the name up again and makes its own checks, but only once.
        Err(Error::Stale)
    }

    pub fn created(
        &self,
        (attr, handle): (Attr, Handle),
        name: &RequestedName,
        mode: OpenMode,
        caller: Caller,
    ) -> (Dentry, OpenedHandle) {
        self.files.note_creation(attr, handle, caller);
        (self.dentries.of_new_name(attr, name), self.access.open_new(&attr, handle, mode))
    }
}

/// The kernel checks no permissions on a file that it believes it has just created. We do not
/// know the caller's other groups or its capabilities, so we admit only what needs neither.
fn may_surely_open(file: &Attr, directory: &Attr, caller: NewInode, mode: OpenMode) -> bool {
    let [owner, group, others] = [6, 3, 0].map(|shift| file.mode >> shift);
    let granted = if file.uid == caller.uid {
        owner
    } else if directory.mode & STICKY_BIT != 0 {
        0 // The `fs.protected_regular` setting decides.
    } else if file.gid == caller.gid {
        group
    } else {
        group & others
    };
    let needed = if mode.reads() { 0o4 } else { 0 } | if mode.writes() { 0o2 } else { 0 };
    file.kind == Kind::File && granted & needed == needed
}

#[cfg(test)]
mod tests {
    use fsmeta::{Ino, Timestamp};

    use super::*;

    fn attr(kind: Kind, mode: u16) -> Attr {
        let time = Timestamp { seconds: 0, nanos: 0 };
        Attr {
            ino: Ino(2),
            kind,
            mode,
            uid: 1,
            gid: 1,
            nlink: 1,
            rdev: 0,
            size: 0,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
            parent: None,
        }
    }

    #[test]
    fn a_rivals_file_is_opened_only_if_no_check_of_the_kernel_could_refuse() {
        use libc::{O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
        for (kind, file_mode, directory_mode, (uid, gid), flags, expected) in [
            (Kind::File, 0o600, 0o1777, (1, 9), O_RDWR, true),
            (Kind::File, 0o466, 0o777, (1, 1), O_WRONLY, false),
            (Kind::File, 0o660, 0o777, (9, 1), O_RDWR, true),
            (Kind::File, 0o644, 0o777, (9, 9), O_RDONLY, true),
            (Kind::File, 0o644, 0o777, (9, 9), O_RDONLY | O_TRUNC, false),
            (Kind::File, 0o606, 0o777, (9, 9), O_RDONLY, false),
            (Kind::File, 0o666, 0o1777, (9, 9), O_RDONLY, false),
            (Kind::Symlink, 0o777, 0o777, (1, 1), O_RDONLY, false),
        ] {
            let (file, directory) = (attr(kind, file_mode), attr(Kind::Directory, directory_mode));
            let mode = OpenMode { flags, clear_set_id: false };
            let admitted = may_surely_open(&file, &directory, NewInode { mode: 0, uid, gid }, mode);
            assert_eq!(admitted, expected, "{kind:?} {file_mode:o} for {uid}:{gid}, {flags:o}");
        }
    }
}
