//! `bizurfs volume`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bizur::{Roster, Volume};
use serde_json::{Value, json};

use crate::connection::Connection;
use crate::local::AdministeredFilesystem;
use crate::object_store::S3Keys;
use crate::terminal::{say, say_json, table};

#[derive(clap::Args)]
#[command(disable_help_subcommand = true)]
pub struct Args {
    #[command(subcommand)]
    action: VolumeAction,
    /// Use the local filesystem in this directory, which must not be mounted
    #[arg(long, global = true, value_name = "DIR")]
    data: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum VolumeAction {
    /// Make an empty volume
    Create {
        /// Letters, digits and ._@-, starting with neither . nor -
        name: String,
    },
    /// List the volumes
    List {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a volume that has no files, snapshots or mounts, and end its credentials
    Delete {
        name: String,
        #[command(flatten)]
        keys: S3Keys,
    },
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    ensure!(connection.volume.is_none(), "this command takes no --volume\nGive the name alone.");
    let cluster = AdministeredFilesystem::open(connection, args.data).await?;
    let (entrance, options) = (&cluster.entrance, connection.filesystem_options());
    match args.action {
        VolumeAction::Create { name } => {
            let created = cluster.client.create_volume(&name).await;
            created.with_context(|| format!("cannot create the volume {name:?}"))?;
            fsmeta::prepare_volume(&entrance.enter(Some(&name), options).await?).await?;
            Ok(say(format!(
                "Created the volume {name}. Mount it with --volume {name}, or hand it to others with \
                 `bizurfs access grant`."
            ))?)
        }
        VolumeAction::List { json } => list(&cluster.client.roster().await?, json),
        VolumeAction::Delete { name, keys } => {
            let stores = Some(keys.provider(connection)?);
            let client = entrance.enter_to_delete(&name, options).await?;
            let deleted = fsmeta::delete_volume(&client, stores).await;
            deleted.with_context(|| format!("cannot delete the volume {name:?}"))?;
            Ok(say(format!("Deleted the volume {name}."))?)
        }
    }
}

fn list(roster: &Roster, as_json: bool) -> Result<()> {
    let volumes = roster.volumes();
    let credentials = |volume: &Volume| {
        roster.credentials().iter().filter(|it| it.volume == volume.name()).count()
    };
    if as_json {
        let object = |it: &Volume| {
            let deleting = roster.is_being_deleted(it);
            json!({ "name": it.name(), "credentials": credentials(it), "being_deleted": deleting })
        };
        return Ok(say_json(&json!({ "volumes": Value::from_iter(volumes.iter().map(object)) }))?);
    }
    let mut rows = vec![["NAME", "CREDENTIALS", ""].map(String::from)];
    rows.extend(volumes.iter().map(|it| {
        let note = if roster.is_being_deleted(it) { "being deleted; run that again" } else { "" };
        [it.name().into(), credentials(it).to_string(), note.into()]
    }));
    Ok(say(table(&rows))?)
}
