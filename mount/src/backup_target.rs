//! The TARGET of `backup` and `restore`, and showing what happens there.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use fsmeta::{BackupEvent, BackupInfo, BackupTarget};
use serde_json::{Value, json};

use crate::backup_directory::BackupDirectory;
use crate::connection::Connection;
use crate::object_store::S3Keys;
use crate::terminal::ProgressLine;

#[derive(clap::Args)]
pub struct TargetArgs {
    /// A directory, or s3://BUCKET/PREFIX with credentials in the AWS_* variables
    pub target: PathBuf,
    #[command(flatten)]
    pub keys: S3Keys,
}

impl TargetArgs {
    pub fn open(&self, connection: &Connection) -> Result<Box<dyn BackupTarget>> {
        let (path, text) = (&self.target, self.target.to_string_lossy());
        if text.starts_with("s3://") {
            return self.keys.backup_target(connection, &text);
        }
        ensure!(
            !text.contains("://") && !text.to_ascii_lowercase().starts_with("s3:"),
            "{path:?} is neither a directory nor s3://BUCKET/PREFIX"
        );
        ensure!(path.is_dir() || !path.exists(), "{path:?} is not a directory");
        Ok(Box::new(BackupDirectory::new(path).with_context(|| format!("cannot use {path:?}"))?))
    }
}

pub fn show_event(progress: &ProgressLine, event: BackupEvent) {
    match event {
        BackupEvent::Progress(step) => progress.show(step.phase, step.done, step.total),
        BackupEvent::Notice(line) => progress.suspend(|| _ = writeln!(io::stderr(), "{line}")),
        _ => {}
    }
}

pub fn time_taken(backup: &BackupInfo) -> Option<String> {
    backup.taken.map(|taken| humantime::format_rfc3339_seconds(taken.into()).to_string())
}

pub fn backup_json(backup: &BackupInfo) -> Value {
    let BackupInfo { name, inodes, bytes, .. } = backup;
    json!({ "name": name, "taken": time_taken(backup), "inodes": inodes, "bytes": bytes })
}
