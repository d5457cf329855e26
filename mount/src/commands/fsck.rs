//! `bizurfs fsck`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use fsmeta::{FsckOptions, Problem, ProblemKind, Report};
use indicatif::HumanBytes;

use crate::connection::Connection;
use crate::local::AdministeredFilesystem;
use crate::object_store;
use crate::terminal::{ProgressLine, count, say, say_json};

#[derive(clap::Args)]
pub struct Args {
    /// Mend what can be mended. No data is discarded: what is unreachable goes to lost+found
    #[arg(long)]
    repair: bool,
    /// Pass over the snapshots, each of which takes as long as the live records
    #[arg(long)]
    no_snapshots: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Check the local filesystem in this directory, which must not be mounted
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    keys: object_store::S3Keys,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let stores = Some(args.keys.provider(connection)?);
    let target = AdministeredFilesystem::open(connection, args.data).await?;
    let options = FsckOptions { repair: args.repair, stores };
    let report = {
        let progress = ProgressLine::new();
        let show = |step: fsmeta::Progress| progress.show(step.phase, step.done, step.total);
        if args.no_snapshots {
            fsmeta::fsck_live(&target.client, options, &show).await?
        } else {
            fsmeta::fsck(&target.client, options, &show).await?
        }
    };
    if args.json {
        say_json(&report)?;
    } else {
        print(&report)?;
    }
    let left = report.problems.iter().filter(|problem| !problem.repaired).count();
    let replicas_differ = |it: &Problem| it.kind == ProblemKind::ReplicasDiffer && !it.repaired;
    let is_for_good = |it: &Problem| it.is_in_snapshot() && it.kind != ProblemKind::DamagedCopy;
    let remedy = if args.repair && report.problems.iter().any(replicas_differ) {
        "Nothing was discarded, since the odd copy may be the good one: see \"When replicas differ\" \
         in the manual."
    } else if report.problems.iter().all(|it| it.repaired || is_for_good(it)) {
        "Only snapshots are damaged, and they cannot be changed. Copy out what you need, and \
         delete those named in the report."
    } else if args.repair {
        "Restore the files named in the report from a backup, or delete them."
    } else {
        "Run `bizurfs fsck --repair`; it discards no data."
    };
    ensure!(report.is_sound(), "the filesystem has {}\n{remedy}", count(left, "problem"));
    Ok(())
}

fn print(report: &Report) -> std::io::Result<()> {
    report.problems.iter().try_for_each(say)?;
    say(format!(
        "{}: files {}, directories {}, orphans {}, stored {}",
        if report.is_sound() { "sound" } else { "damaged" },
        report.files,
        report.directories,
        report.orphans,
        HumanBytes(report.stored_bytes)
    ))
}
