//! What a request says about its caller, and what `/proc` adds while the caller waits for us.

use std::time::Duration;

use fsmeta::Ino;
use fuser::Request;

use super::procfs;

#[derive(Clone, Copy)]
pub struct Caller {
    /// Zero if it is the kernel, or outside our PID namespace.
    pub thread: u32,
    /// The kernel withholds both if the mount may be id-mapped.
    uid: Option<u32>,
    gid: Option<u32>,
}

pub struct SystemCall {
    pub number: libc::c_long,
    pub arguments: Vec<u64>,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    /// False if we may not know.
    pub fn is_root(self) -> bool {
        self.uid() == Some(0)
    }

    pub fn may_be_root(self) -> bool {
        self.uid().is_none_or(|uid| uid == 0)
    }

    fn uid(self) -> Option<u32> {
        self.uid.or_else(|| filesystem_id(&self.read("status"), "Uid:"))
    }

    /// False if we may not know.
    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == Some(gid) || {
            let status = self.read("status");
            let groups = procfs::field(&status, "Groups:");
            filesystem_id(&status, "Gid:") == Some(gid)
                || groups
                    .unwrap_or_default()
                    .split_whitespace()
                    .any(|group| group.parse() == Ok(gid))
        }
    }

    /// `None` if we may not know.
    pub async fn system_call(self) -> Option<SystemCall> {
        for _ in 0..1000 {
            let text = self.read("syscall");
            // It may have sent its request, but not gone to sleep yet.
            if !text.starts_with("running") {
                let mut words = text.split_whitespace();
                let number = words.next()?.parse().ok()?;
                let argument = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
                return Some(SystemCall { number, arguments: words.map_while(argument).collect() });
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        None
    }

    /// True if we may not know. Another filesystem's inode of that number counts too.
    pub async fn may_have_shared_mapping(self, ino: Ino) -> bool {
        let is_of_file = move |line: &str| {
            // Not only writable ones: `mprotect` leaves dirty pages dirty.
            let mut fields = line.split_whitespace().skip(1);
            fields.next().is_some_and(|rights| rights.ends_with('s'))
                && fields.nth(2).is_some_and(|number| number.parse() == Ok(ino.0))
        };
        // The list is locked while another of its threads waits for us in a page fault.
        let maps = tokio::task::spawn_blocking(move || self.read("maps")).await.unwrap_or_default();
        maps.is_empty() || maps.lines().any(is_of_file)
    }

    /// A path that it has passed to its system call. `None` if we may not know.
    pub async fn path_at(self, address: u64) -> Option<Vec<u8>> {
        // Its memory is locked while another of its threads waits for us in a page fault.
        tokio::task::spawn_blocking(move || procfs::path_at(self.thread, address)).await.ok()?
    }

    fn read(self, file: &str) -> String {
        procfs::read(self.thread, file).unwrap_or_default()
    }
}

/// It follows the real, effective and saved ones.
fn filesystem_id(status: &str, field: &str) -> Option<u32> {
    procfs::field(status, field)?.split_whitespace().nth(3)?.parse().ok()
}
