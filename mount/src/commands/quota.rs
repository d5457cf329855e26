//! `bizurfs quota`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail, ensure};
use bizur::Client;
use clap::ArgGroup;
use fsmeta::{Ino, QuotaReport};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::connection::{Connection, Visitor};
use crate::fuse::MountOrigin;
use crate::local::AdministeredFilesystem;
use crate::sizes::{Limit, parse_bytes, parse_count};
use crate::terminal::{ProgressLine, escape, say, say_json, table};

#[derive(clap::Args)]
#[command(disable_help_subcommand = true)]
pub struct Args {
    #[command(subcommand)]
    action: QuotaAction,
    /// Use the local filesystem in this directory, which must not be mounted
    #[arg(long, global = true, value_name = "DIR")]
    data: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum QuotaAction {
    /// Give a directory a quota, or change it. A limit that is not named stays as it is
    #[command(group(ArgGroup::new("limits").required(true).multiple(true).args(["bytes", "files"])))]
    Set {
        /// A directory on a mount of this machine, or else from the volume's root
        path: PathBuf,
        /// Such as 10G or 10GiB (powers of 1024), 500MB (powers of 1000), or none
        #[arg(long, value_name = "SIZE", value_parser = parse_bytes, allow_hyphen_values = true)]
        bytes: Option<Limit>,
        /// Files, directories and links, such as 5000, 100k or 2M, or none
        #[arg(long, value_name = "N", value_parser = parse_count, allow_hyphen_values = true)]
        files: Option<Limit>,
    },
    /// Show the quota that a directory is under, or all of the volume
    Show {
        path: Option<PathBuf>,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove a directory's quota
    Remove { path: PathBuf },
}

pub async fn run(connection: &Connection, Args { action, data }: Args) -> Result<()> {
    let (path, visitor) = match &action {
        QuotaAction::Set { path, .. } | QuotaAction::Remove { path } => {
            (Some(path), Visitor::Administrator)
        }
        QuotaAction::Show { path, .. } => (path.as_ref(), Visitor::Anybody),
    };
    let origin = path.filter(|_| data.is_none()).and_then(|path| MountOrigin::of_path(path));
    let connection =
        origin.as_ref().map_or(Ok(connection.clone()), |it| leading_to(it, connection))?;
    let target = AdministeredFilesystem::open_for(visitor, &connection, data).await?;
    let client = &target.client;
    let find = async |path: &Path| match &origin {
        Some(origin) if origin.cluster == client.cluster().await? => Ok(origin.ino),
        Some(origin) => bail!("{path:?} is on a mount of another cluster, {}", origin.source),
        None => find_in_volume(client, path).await,
    };
    let (progress, done) = (ProgressLine::new(), AtomicU64::new(0));
    let advance =
        |names| progress.show("names", names + done.fetch_add(names, Ordering::Relaxed), None);
    match &action {
        QuotaAction::Set { path, bytes, files } => {
            let directory = find(path).await?;
            let old =
                fsmeta::quota_of(client, directory).await?.filter(|it| it.directory == directory);
            let mut quota = old.map(|old| old.quota).unwrap_or_default();
            quota.bytes = bytes.map_or(quota.bytes, |Limit(limit)| limit);
            quota.files = files.map_or(quota.files, |Limit(limit)| limit);
            let set = fsmeta::set_quota(client, directory, quota, &advance).await;
            set.with_context(|| format!("cannot set a quota on {path:?}"))?;
            drop(progress);
            Ok(say(listing(fsmeta::quota_of(client, directory).await?.as_slice()))?)
        }
        QuotaAction::Remove { path } => {
            let removed = fsmeta::remove_quota(client, find(path).await?, &advance).await;
            removed.with_context(|| format!("cannot remove the quota of {path:?}"))?;
            drop(progress);
            Ok(say(format!("Removed the quota of {path:?}."))?)
        }
        QuotaAction::Show { path: Some(path), json } => {
            let report = fsmeta::quota_of(client, find(path).await?).await?;
            let report = report.with_context(|| format!("{path:?} is under no quota"))?;
            Ok(if *json { say_json(&object(&report)) } else { say(listing(&[report])) }?)
        }
        QuotaAction::Show { path: None, json } => {
            let reports = fsmeta::quotas(client).await?;
            let objects = Value::from_iter(reports.iter().map(object));
            Ok(if *json {
                say_json(&json!({ "quotas": objects }))
            } else {
                say(listing(&reports))
            }?)
        }
    }
}

/// The mount says which volume is meant, and which cluster unless the user does.
fn leading_to(origin: &MountOrigin, connection: &Connection) -> Result<Connection> {
    ensure!(
        origin.is_in_cluster,
        "that path is on a mount without peers, whose data no other process can reach\n\
         Unmount it, and give --data DIR and the path from its root."
    );
    let mut connection = connection.with_volume(Some(&origin.volume))?;
    if connection.peers.is_none() {
        connection.peers = Some(origin.source.parse()?);
    }
    Ok(connection)
}

async fn find_in_volume(client: &Client, path: &Path) -> Result<Ino> {
    // A wrong working directory must not put a limit on the whole volume.
    ensure!(
        !path.starts_with(".") && !path.as_os_str().is_empty(),
        "{path:?} is on no mount\nA path from the volume's root begins with a slash."
    );
    match fsmeta::find_directory(client, path.as_os_str().as_bytes()).await {
        Err(fsmeta::Error::Invalid) => {
            bail!("{path:?} is on no mount, and a volume's paths have no `..`")
        }
        found => found.with_context(|| format!("cannot find {path:?} on a mount or in the volume")),
    }
}

fn object(report: &QuotaReport) -> Value {
    json!({
        "path": String::from_utf8_lossy(&report.path),
        "bytes": report.quota.bytes,
        "files": report.quota.files,
        "used_bytes": report.used_bytes,
        "used_files": report.used_files,
        "complete": report.is_complete,
    })
}

fn listing(reports: &[QuotaReport]) -> String {
    let size = |bytes| HumanBytes(bytes).to_string();
    let row = |it: &QuotaReport| {
        [
            escape(&it.path),
            size(it.used_bytes),
            it.quota.bytes.map_or("none".into(), size),
            it.used_files.to_string(),
            it.quota.files.map_or("none".into(), |files| files.to_string()),
            if it.is_complete { "" } else { "unfinished: set or remove it again" }.into(),
        ]
    };
    let heading = ["PATH", "USED", "LIMIT", "FILES", "LIMIT", ""].map(String::from);
    match reports {
        [] => "No quotas in this volume.".into(),
        _ => table(&Vec::from_iter([heading].into_iter().chain(reports.iter().map(row)))),
    }
}
