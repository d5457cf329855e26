//! What `/proc` says of the threads that call us.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

/// If it belongs to another PID namespace, the kernel's numbers name strangers there.
static IS_OURS: LazyLock<bool> = LazyLock::new(|| {
    let status = fs::read("/proc/self/status").unwrap_or_default();
    field(&String::from_utf8_lossy(&status), "NSpid:").is_some_and(|pids| !pids.contains('\t'))
});

/// Whether anything can be learnt of a thread. Those outside our PID namespace arrive as 0.
pub fn shows(thread: u32) -> bool {
    thread != 0 && *IS_OURS
}

/// A thread's name need not be UTF-8.
pub fn read(thread: u32, file: &str) -> Option<String> {
    let bytes = shows(thread).then(|| fs::read(format!("/proc/{thread}/{file}")))?.ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The path at an address in a thread's memory. No page beyond its end is touched, since that might
/// have to be read from this very mount.
pub fn path_at(thread: u32, mut address: u64) -> Option<Vec<u8>> {
    const PAGE_BYTES: u64 = 4096;
    let memory = shows(thread).then(|| fs::File::open(format!("/proc/{thread}/mem")))?.ok()?;
    let mut path = Vec::new();
    while path.len() < libc::PATH_MAX as usize {
        let mut piece = vec![0; (PAGE_BYTES - address % PAGE_BYTES) as usize];
        memory.read_exact_at(&mut piece, address).ok()?;
        path.extend(piece.iter().take_while(|&&byte| byte != 0));
        if piece.contains(&0) {
            return Some(path);
        }
        address = address.checked_add(piece.len() as u64)?;
    }
    None
}

pub fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    Some(status.lines().find_map(|line| line.strip_prefix(name))?.trim())
}

pub fn threads_of(process: u32) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}
