//! A program on a filesystem in memory, whose every durable change waits for one bare call.

use std::collections::HashSet;
use std::net::SocketAddrV4;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use libseccomp::{ScmpArgCompare, ScmpCompareOp, ScmpNotifReq};
use parking_lot::Mutex;

use super::BareClient;
use crate::interception::Program;

const CHANGES: &str = "creat mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2 \
    link linkat symlink symlinkat utimensat chmod fchmod fchmodat fsync";
const THREADS: usize = 8;

pub fn run(nodes: &[SocketAddrV4], program: &Program) -> Result<ExitCode> {
    let creates = libc::O_CREAT as u64;
    let creates = ScmpArgCompare::new(2, ScmpCompareOp::MaskedEqual(creates), creates);
    let calls = CHANGES.split(' ').chain(["close"]).map(|name| (name, None));
    let (creators, mut handlers) = (Arc::<Mutex<HashSet<u32>>>::default(), Vec::new());
    for _ in 0..THREADS {
        let (client, nodes, creators) = (BareClient::new()?, nodes.to_vec(), creators.clone());
        handlers.push(move |call: &ScmpNotifReq| {
            let node = nodes[call.pid as usize % nodes.len()];
            if is_durable_change(call, &creators)
                && let Err(error) = client.send(node, 1).and_then(|()| client.receive())
            {
                eprintln!("{error:#}");
                std::process::exit(1);
            }
        });
    }
    program.run_intercepting(calls.chain([("openat", Some(creates))]), handlers)
}

/// A new file's contents go with its thread's next change, or else with its `close`.
fn is_durable_change(call: &ScmpNotifReq, creators: &Mutex<HashSet<u32>>) -> bool {
    let has_created = creators.lock().remove(&call.pid);
    match i32::from(call.data.syscall).into() {
        libc::SYS_openat => {
            creators.lock().insert(call.pid);
            true
        }
        libc::SYS_close => {
            let file = format!("/proc/{}/fd/{}", call.pid, call.data.args[0]);
            has_created && std::fs::metadata(file).is_ok_and(|file| file.len() > 0)
        }
        _ => true,
    }
}
