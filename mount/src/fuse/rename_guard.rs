//! Keeps two identical renames on two mounts from both succeeding.
//!
//! For a rename the kernel looks up the source and then the target. If another mount makes the
//! same rename in between, it finds one inode twice, and reports success without asking us. On
//! `ESTALE` it starts again, once, and then looks up every name, lent or not.

use fsmeta::{Attr, Ino, Kind};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::caller::Caller;
use super::directories::DentryPlace;

const REMEMBERED_THREADS: usize = 4096;

#[derive(Default)]
pub struct RenameGuard(Mutex<Threads>);

#[derive(Default)]
struct Threads {
    /// What each thread's latest lookup found, if that has only one name.
    latest: FxHashMap<u32, (Ino, DentryPlace)>,
    /// Those that are starting a rename again. A second `ESTALE` would reach the program.
    retrying: FxHashSet<u32>,
}

impl RenameGuard {
    /// Whether this lookup must fail with `ESTALE`.
    pub async fn refuses(
        &self,
        caller: Caller,
        attr: &Attr,
        place: DentryPlace,
        is_lent_elsewhere: bool,
    ) -> bool {
        if caller.thread == 0 || (attr.nlink > 1 && attr.kind != Kind::Directory) {
            return false;
        }
        let has_moved = {
            let Threads { latest, retrying } = &mut *self.0.lock();
            if latest.len().max(retrying.len()) >= REMEMBERED_THREADS {
                latest.clear();
                retrying.clear();
            }
            let previous = latest.insert(caller.thread, (attr.ino, place));
            previous.is_some_and(|(ino, earlier)| ino == attr.ino && earlier != place)
                || (is_lent_elsewhere && !retrying.contains(&caller.thread))
        };
        let refuses = has_moved && is_renaming(caller).await;
        if refuses {
            self.0.lock().retrying.insert(caller.thread);
        }
        refuses
    }

    /// The thread has met a missing name or asked for a rename, so any retry is over.
    pub fn end_retry(&self, thread: u32) {
        self.0.lock().retrying.remove(&thread);
    }

    /// After a change of our own, which the kernel knows of.
    pub fn clear(&self) {
        self.0.lock().latest.clear();
    }
}

/// Whether a thread that waits for us is in a rename. False if we may not know.
async fn is_renaming(caller: Caller) -> bool {
    const RENAMES: &[libc::c_long] = &[
        #[cfg(target_arch = "x86_64")]
        libc::SYS_rename,
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        libc::SYS_renameat,
        libc::SYS_renameat2,
    ];
    caller.system_call().await.is_some_and(|call| RENAMES.contains(&call.number))
}
