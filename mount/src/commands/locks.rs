//! `bizurfs locks`.

use anyhow::Result;
use fsmeta::{Lock, LockKind, LockReport};
use serde_json::{Value, json};

use crate::connection::{Connection, Visitor};
use crate::health::mount_list::{hexadecimal, name_of};
use crate::terminal::{escape, say, say_json, table};

/// The kernel's end of a range that has none.
const END_OF_FILE: u64 = i64::MAX as u64;

#[derive(clap::Args)]
pub struct Args {
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let client = connection.enter(Visitor::Anybody, connection.filesystem_options()).await?;
    let locks = fsmeta::lock_reports(&client).await?;
    if args.json {
        say_json(&json!({ "locks": Value::from_iter(locks.iter().map(object)) }))?;
    } else if locks.is_empty() {
        say("No locks.")?;
    } else {
        let heading = ["FILE", "STATE", "KIND", "BYTES", "MOUNT", "PID"].map(String::from);
        say(table(&Vec::from_iter([heading].into_iter().chain(locks.iter().map(row)))))?;
    }
    Ok(())
}

fn row(report: &LockReport) -> [String; 6] {
    let Lock { start, end, pid, .. } = report.lock;
    let [state, kind] = words(report).map(String::from);
    let file = report.path.as_deref().map_or(format!("removed inode {}", report.ino), escape);
    let bytes = match (start, end) {
        (0, END_OF_FILE..) => "all".into(),
        (_, END_OF_FILE..) => format!("{start}-"),
        _ => format!("{start}-{end}"),
    };
    [file, state, kind, bytes, name_of(&report.mount), pid.to_string()]
}

fn object(report: &LockReport) -> Value {
    let (LockReport { ino, path, mount, lock, .. }, [state, kind]) = (report, words(report));
    json!({
        "path": path.as_deref().map(String::from_utf8_lossy),
        "inode": ino.to_string(),
        "state": state,
        "kind": kind,
        "start": lock.start,
        "end": (lock.end < END_OF_FILE).then_some(lock.end),
        "mount": hexadecimal(mount.id),
        "host": mount.host,
        "mount_point": mount.mount_point,
        "pid": lock.pid,
    })
}

fn words(report: &LockReport) -> [&'static str; 2] {
    [
        if report.is_waiting { "waiting" } else { "held" },
        if report.lock.kind == LockKind::Shared { "shared" } else { "exclusive" },
    ]
}
