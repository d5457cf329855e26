//! What `/proc` says of the threads that call us.

use std::fs;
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

pub fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    Some(status.lines().find_map(|line| line.strip_prefix(name))?.trim())
}

pub fn threads_of(process: u32) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}
