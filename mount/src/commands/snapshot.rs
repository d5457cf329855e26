//! `bizurfs snapshot`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bizur::{Client, Period, Schedule, SnapshotInfo};
use fsmeta::StoreProvider;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::connection::{Connection, Visitor};
use crate::health::mount_list::name_of;
use crate::health::snapshots::{describe_schedule, snapshot_json, time_of};
use crate::local::AdministeredFilesystem;
use crate::object_store::S3Keys;
use crate::terminal::{ProgressLine, count, escape, say, say_json, table};

/// Its mounts would delete contents that a snapshot needs.
const FIRST_VERSION: &str = "0.1.0";
const FIRST_PROTOCOL: u16 = 1;

#[derive(clap::Args)]
#[command(disable_help_subcommand = true)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Use the local filesystem in this directory, which must not be mounted
    #[arg(long, global = true, value_name = "DIR")]
    data: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot, which every mount then shows as /.snapshots/NAME
    Create {
        /// Letters, digits and ._:+@-, starting with neither . nor -
        name: String,
        /// Go on although mounts of version 0.1.0 run; the nodes then refuse them
        #[arg(long)]
        force: bool,
    },
    /// List the snapshots, oldest first, with the space that they hold
    List {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot, and give back the space that only it holds
    Delete {
        name: String,
        #[command(flatten)]
        keys: S3Keys,
    },
    /// Show or change how many snapshots the nodes take and keep by themselves
    Schedule(ScheduleChange),
}

#[derive(clap::Args)]
struct ScheduleChange {
    /// Take one each hour, and keep the last N; 0 turns that off
    #[arg(long, value_name = "N")]
    hourly: Option<u16>,
    /// The same for each day
    #[arg(long, value_name = "N")]
    daily: Option<u16>,
    /// The same for each week
    #[arg(long, value_name = "N")]
    weekly: Option<u16>,
    /// Go on although mounts of version 0.1.0 run; the nodes then refuse them
    #[arg(long)]
    force: bool,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let only_looks = matches!(args.action, Action::List { .. });
    let visitor = if only_looks { Visitor::Anybody } else { Visitor::Administrator };
    let target = AdministeredFilesystem::open_for(visitor, connection, args.data).await?;
    let client = &target.client;
    match args.action {
        Action::Create { name, force } => {
            let taking = create(client, &name, force).await;
            let taken = taking.with_context(|| format!("cannot take the snapshot {name:?}"))?;
            Ok(say(format!("Took {0}. Every mount shows it as /.snapshots/{0}.", taken.name))?)
        }
        Action::List { json } => list(client, json).await,
        Action::Delete { name, keys } => delete(client, &name, keys.provider(connection)?).await,
        Action::Schedule(change) => schedule(client, change).await,
    }
}

async fn create(client: &Client, name: &str, force: bool) -> Result<SnapshotInfo> {
    if !force {
        spare_old_mounts(client).await?;
    }
    Ok(fsmeta::create_snapshot(client, name).await?)
}

pub async fn spare_old_mounts(client: &Client) -> Result<()> {
    // The first snapshot has shut them out already.
    if !client.snapshots().await?.snapshots().is_empty() {
        return Ok(());
    }
    let reports = fsmeta::mount_reports(client).await?;
    let old = reports.iter().filter(|report| report.version == FIRST_VERSION);
    let names = Vec::from_iter(old.map(|report| name_of(&report.mount))).join(", ");
    if names.is_empty() {
        return Ok(());
    }
    ensure!(
        client.status().await?.protocol_level > FIRST_PROTOCOL,
        "the cluster is not yet upgraded\nUpgrade every node, and these mounts: {names}"
    );
    bail!(
        "mounts of version {FIRST_VERSION} would damage snapshots: {names}\n\
         Upgrade or unmount them. With --force, the nodes refuse them until they are upgraded."
    )
}

async fn list(client: &Client, as_json: bool) -> Result<()> {
    let catalogue = client.snapshots().await?;
    let snapshots = catalogue.snapshots();
    // The names are in one shard, and the sizes in all.
    let sizes = match snapshots {
        [] => Ok(Default::default()),
        _ => fsmeta::snapshot_bytes(client).await,
    };
    let sizes = sizes.inspect_err(|error| tracing::warn!("the sizes are not known: {error}")).ok();
    let bytes = |it: &SnapshotInfo| sizes.as_ref().map(|all| all.get(&it.id).copied().unwrap_or(0));
    let total: Option<u64> = snapshots.iter().map(bytes).sum();
    if as_json {
        let object = |snapshot| {
            let mut object = snapshot_json(snapshot);
            object["bytes"] = bytes(snapshot).into();
            object
        };
        let objects = Value::from_iter(snapshots.iter().map(object));
        return Ok(say_json(&json!({ "snapshots": objects, "total_bytes": total }))?);
    }
    if snapshots.is_empty() {
        return Ok(say("No snapshots.")?);
    }
    let shown = |bytes: Option<u64>| bytes.map_or("-".into(), |it| HumanBytes(it).to_string());
    let mut rows = vec![["NAME", "TAKEN", "HOLDS"].map(String::from)];
    rows.extend(
        snapshots.iter().map(|it| [escape(it.name.as_bytes()), time_of(it), shown(bytes(it))]),
    );
    rows.push([count(snapshots.len(), "snapshot"), String::new(), shown(total)]);
    Ok(say(table(&rows))?)
}

async fn delete(client: &Client, name: &str, stores: Arc<dyn StoreProvider>) -> Result<()> {
    match client.delete_snapshot(name).await {
        Err(bizur::Error::NoSuchSnapshot) => {
            bail!("there is no snapshot {name:?}\n`bizurfs snapshot list` shows them.")
        }
        deleted => deleted.with_context(|| format!("cannot delete the snapshot {name:?}"))?,
    }
    say(format!("Deleted {}.", escape(name.as_bytes())))?;
    let progress = ProgressLine::new();
    progress.announce("giving back its space");
    let released = fsmeta::release_held_blobs(client, Some(stores)).await;
    drop(progress);
    if let Err(error) = released {
        tracing::warn!("not all of its space is back, and mounts will do the rest: {error}");
    }
    Ok(())
}

async fn schedule(client: &Client, change: ScheduleChange) -> Result<()> {
    let ScheduleChange { hourly, daily, weekly, force } = change;
    let given = [(Period::Hourly, hourly), (Period::Daily, daily), (Period::Weekly, weekly)];
    let given = Vec::from_iter(given.into_iter().filter_map(|(period, n)| Some((period, n?))));
    let old = client.snapshots().await?.schedule();
    let new = given.iter().fold(old, |schedule, &(period, count)| schedule.keeping(period, count));
    if !given.is_empty() {
        set_schedule(client, new, force).await.context("cannot change the schedule")?;
    }
    Ok(say(describe_schedule(new))?)
}

async fn set_schedule(client: &Client, schedule: Schedule, force: bool) -> Result<()> {
    if !force && schedule != Schedule::default() {
        spare_old_mounts(client).await?;
    }
    Ok(fsmeta::schedule_snapshots(client, schedule).await?)
}
