//! `bizurfs backup`.

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use fsmeta::{BackupOptions, BackupReport};
use indicatif::HumanBytes;

use super::snapshot::spare_old_mounts;
use crate::backup_target::{TargetArgs, backup_json, show_event};
use crate::connection::Connection;
use crate::local::AdministeredFilesystem;
use crate::signals::StopSignals;
use crate::terminal::{ProgressLine, count, say, say_json};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: TargetArgs,
    /// Afterwards, delete all but this filesystem's last N backups there
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroU32>,
    /// Copy this snapshot, instead of taking one for the purpose
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Copy everything again, also what the target seems to have
    #[arg(long)]
    full: bool,
    /// Go on although mounts of version 0.1.0 run; the nodes refuse them meanwhile
    #[arg(long)]
    force: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Back up the local filesystem in this directory, which must not be mounted
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let target = args.place.open(connection)?;
    let mut options = BackupOptions::default();
    (options.keep, options.snapshot, options.full) = (args.keep, args.snapshot, args.full);
    options.stores = Some(args.place.keys.provider(connection)?);
    let source = AdministeredFilesystem::open(connection, args.data).await?;
    if !args.force {
        spare_old_mounts(&source.client).await?;
    }
    let report = {
        let (progress, mut signals) = (ProgressLine::new(), StopSignals::catch()?);
        let show = |event| show_event(&progress, event);
        fsmeta::back_up(&source.client, &*target, options, &show, signals.received()).await?
    };
    if args.json {
        let mut summary = backup_json(&report.backup);
        summary["written_bytes"] = report.written_bytes.into();
        summary["pruned"] = report.pruned.clone().into();
        summary["lost_blobs"] = report.lost_blobs.into();
        say_json(&summary)?;
    } else {
        say(summary(&report))?;
    }
    ensure!(
        report.lost_blobs == 0,
        "the backup lacks {} that the filesystem has lost, so none was pruned\n\
         Run `bizurfs fsck`, and replace or delete the files that it names.",
        count(report.lost_blobs, "blob")
    );
    Ok(())
}

fn summary(BackupReport { backup, written_bytes, pruned, .. }: &BackupReport) -> String {
    let mut line = format!(
        "Made backup {}: {}, {}. Wrote {} ({written_bytes} bytes).",
        backup.name,
        count(backup.inodes, "inode"),
        HumanBytes(backup.bytes),
        HumanBytes(*written_bytes)
    );
    if !pruned.is_empty() {
        line += &format!(" Pruned {}.", count(pruned.len(), "backup"));
    }
    line
}
