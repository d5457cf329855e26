//! `bizurfs restore`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use fsmeta::{BackupInfo, RestoreOptions};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::backup_target::{TargetArgs, backup_json, show_event, time_taken};
use crate::connection::Connection;
use crate::local::AdministeredFilesystem;
use crate::terminal::{ProgressLine, count, say, say_json, table};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: TargetArgs,
    /// Only list the backups there, the latest last. This needs no cluster
    #[arg(long, conflicts_with_all = ["check", "name", "partial", "data"])]
    list: bool,
    /// Only read the backup, and name what is missing or damaged. This needs no cluster
    #[arg(long, conflicts_with_all = ["partial", "data"])]
    check: bool,
    /// Take this backup instead of the latest
    #[arg(long)]
    name: Option<String>,
    /// Let mounts in even if objects of the backup are missing or damaged
    #[arg(long)]
    partial: bool,
    /// Print the list or the summary as JSON
    #[arg(long)]
    json: bool,
    /// Restore to a local filesystem in this directory, which may be new
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let target = args.place.open(connection)?;
    let backups = fsmeta::list_backups(&*target).await?;
    ensure!(!backups.is_empty(), "there is no backup in {:?}", args.place.target);
    if args.list && args.json {
        let backups = Value::from_iter(backups.iter().map(backup_json));
        return Ok(say_json(&json!({ "backups": backups }))?);
    } else if args.list {
        return Ok(say(listing(&backups))?);
    }
    let (verb, backup) = if args.check {
        let progress = ProgressLine::new();
        let show = |event| show_event(&progress, event);
        ("Verified", fsmeta::check_backup(&*target, args.name.as_deref(), &show).await?)
    } else {
        let mut options = RestoreOptions::default();
        (options.name, options.partial) = (args.name, args.partial);
        options.stores = Some(args.place.keys.provider(connection)?);
        let destination = AdministeredFilesystem::open_or_create(connection, args.data).await?;
        let progress = ProgressLine::new();
        let show = |event| show_event(&progress, event);
        ("Restored", fsmeta::restore(&destination.client, &*target, options, &show).await?)
    };
    if args.json {
        return Ok(say_json(&backup_json(&backup))?);
    }
    Ok(say(format!(
        "{verb} backup {} of {}: {}, {}.",
        backup.name,
        time_taken(&backup).unwrap_or_default(),
        count(backup.inodes, "inode"),
        HumanBytes(backup.bytes)
    ))?)
}

fn listing(backups: &[BackupInfo]) -> String {
    let mut rows = vec![["NAME", "TAKEN", "INODES", "SIZE"].map(String::from)];
    rows.extend(backups.iter().map(|it| match time_taken(it) {
        Some(taken) => {
            [it.name.clone(), taken, it.inodes.to_string(), HumanBytes(it.bytes).to_string()]
        }
        None => [it.name.as_str(), "damaged", "-", "-"].map(String::from),
    }));
    table(&rows)
}
