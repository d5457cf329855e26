//! Lets a program make a real `/.snapshots`, although lookups find the virtual one.
//!
//! The kernel looks a name up before it makes it, and fails the call if it exists. It does not say
//! why it asks, but `/proc` does.

use super::ENTRANCE_NAME;
use crate::fuse::caller::{Caller, SystemCall};

/// Whether a thread that waits for us is about to make that name. False if we may not know.
pub async fn is_making_it(caller: Caller) -> bool {
    let Some(call) = caller.system_call().await else { return false };
    let Some((address, is_mkdir)) = new_path(&call) else { return false };
    caller.path_at(address).await.is_some_and(|path| ends_at_entrance(&path, is_mkdir))
}

/// Where a call has the path that it would make, and whether it is a `mkdir`.
fn new_path(SystemCall { number, arguments }: &SystemCall) -> Option<(u64, bool)> {
    let creates =
        |flags: usize| arguments.get(flags).is_some_and(|it| it & libc::O_CREAT as u64 != 0);
    let (position, is_mkdir) = match *number {
        #[cfg(target_arch = "x86_64")]
        libc::SYS_mkdir => (0, true),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_mknod | libc::SYS_creat => (0, false),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_open if creates(1) => (0, false),
        #[cfg(target_arch = "x86_64")]
        libc::SYS_symlink | libc::SYS_link | libc::SYS_rename => (1, false),
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        libc::SYS_renameat => (3, false),
        libc::SYS_mkdirat => (1, true),
        libc::SYS_mknodat => (1, false),
        libc::SYS_openat if creates(2) => (1, false),
        libc::SYS_symlinkat => (2, false),
        libc::SYS_linkat | libc::SYS_renameat2 => (3, false),
        _ => return None,
    };
    Some((*arguments.get(position)?, is_mkdir))
}

/// Not if it only leads through. With a slash at its end, as in `mv x /.snapshots/`, a path means the
/// directory that is there.
fn ends_at_entrance(path: &[u8], is_mkdir: bool) -> bool {
    let mut names = path.split(|&byte| byte == b'/');
    names.any(|name| name == ENTRANCE_NAME) && names.all(|rest| is_mkdir && rest.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_that_ends_there_makes_it() {
        for (path, by_mkdir, by_others) in [
            (".snapshots", true, true),
            ("/mnt/.snapshots", true, true),
            ("/mnt/.snapshots/", true, false),
            ("/mnt/.snapshots/new", false, false),
            ("/mnt/.snapshots/old/.snapshots", false, false),
            ("/mnt/my.snapshots", false, false),
            ("", false, false),
        ] {
            let made = [true, false].map(|is_mkdir| ends_at_entrance(path.as_bytes(), is_mkdir));
            assert_eq!(made, [by_mkdir, by_others], "{path}");
        }
    }
}
