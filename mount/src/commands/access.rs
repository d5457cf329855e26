//! `bizurfs access`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bizur::{Access, Client, CredentialInfo, Grant, RotationStep, Volume};
use serde_json::{Value, json};

use crate::connection::{Connection, Visitor};
use crate::entrance::Entrance;
use crate::terminal::{say, say_json, table};

#[derive(clap::Subcommand)]
#[command(disable_help_subcommand = true)]
pub enum AccessCommand {
    /// Write a credential for the volume that --volume names. It then serves as --secret-file
    Grant {
        /// What to call the credential: letters, digits and ._@-, starting with neither . nor -
        name: String,
        /// Allow only reading
        #[arg(long)]
        read_only: bool,
        /// The new file, which is never overwritten
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Write a credential again under the present secret, while that is being changed
    Renew {
        name: String,
        /// The new file, which is never overwritten
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// List the credentials that are in force
    List {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// End a credential for good, also for the mounts that are using it
    Revoke { name: String },
}

pub async fn run(connection: &Connection, action: AccessCommand) -> Result<()> {
    if let AccessCommand::Grant { out, .. } | AccessCommand::Renew { out, .. } = &action {
        ensure!(
            out.symlink_metadata().is_err(),
            "{out:?} already exists, and was kept\nWrite another file, and move it there."
        );
    }
    let (entrance, volume) =
        (connection.entrance(Visitor::Administrator)?, connection.volume.as_deref());
    let client = entrance.enter(None, connection.options()).await?;
    let roster = client.roster().await?;
    let is_volume = |name: &str| roster.volumes().iter().any(|it| it.name() == name);
    if let Some(unknown) = volume.filter(|name| !is_volume(name)) {
        return Err(bizur::Error::NoSuchVolume(unknown.into()).into());
    }
    let chosen =
        roster.credentials().iter().filter(|it| volume.is_none_or(|name| it.volume == name));
    let chosen = Vec::from_iter(chosen);
    let require_chosen = |name: &String| match chosen.iter().any(|it| it.name == *name) {
        true => Ok(()),
        false if let Some(other) = roster.credentials().iter().find(|it| it.name == *name) => {
            bail!("the credential {name:?} is for the volume {:?}", other.volume)
        }
        false => Err(bizur::Error::NoSuchCredential(name.clone()).into()),
    };
    match action {
        AccessCommand::Grant { name, read_only, out } => {
            ensure!(
                volume.is_some() || !is_volume(&name) || name == Volume::DEFAULT,
                "{name:?} would be the credential's name, and open the default volume\n\
                 Add --volume {name}, or --volume default if that is meant."
            );
            let volume = volume.unwrap_or(Volume::DEFAULT);
            let access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
            fsmeta::prepare_volume(
                &entrance.enter(Some(volume), connection.filesystem_options()).await?,
            )
            .await?;
            let grant = client.grant_access(&name, volume, access).await;
            let grant = grant.with_context(|| format!("cannot grant {name:?}"))?;
            save_or_revoke(&entrance, &client, (&name, &grant), &out).await
        }
        AccessCommand::Renew { name, out } => {
            require_chosen(&name)?;
            ensure!(
                entrance.secret.rotated().1 != RotationStep::Switched,
                "it would be signed with the secret that is on its way out\n\
                 Renew it after step 2 of `bizurfs secret --rotate`."
            );
            save(&entrance, (&name, &client.renew_access(&name).await?), &out)
        }
        AccessCommand::List { json } => list(&chosen, json),
        AccessCommand::Revoke { name } => {
            require_chosen(&name)?;
            client.revoke_access(&name).await?;
            Ok(say(format!("Revoked {name}. No node serves it any more."))?)
        }
    }
}

async fn save_or_revoke(
    entrance: &Entrance,
    client: &Client,
    (name, grant): (&str, &Grant),
    out: &Path,
) -> Result<()> {
    let saved = save(entrance, (name, grant), out);
    if saved.is_err() && !out.exists() {
        client.revoke_access(name).await?;
    }
    saved
}

fn save(entrance: &Entrance, (name, grant): (&str, &Grant), out: &Path) -> Result<()> {
    entrance.secret.credential(grant)?.save(out)?;
    let (access, volume) = (words_for(grant.access()), grant.volume().name());
    Ok(say(format!(
        "Wrote {name} to {out:?}: {access}, for the volume {volume}. Use it as --secret-file."
    ))?)
}

fn words_for(access: Access) -> &'static str {
    if access == Access::ReadOnly { "read-only" } else { "read-write" }
}

fn list(credentials: &[&CredentialInfo], as_json: bool) -> Result<()> {
    if as_json {
        let object = |it: &&CredentialInfo| json!({ "name": it.name, "volume": it.volume, "read_only": it.access == Access::ReadOnly });
        let objects = Value::from_iter(credentials.iter().map(object));
        return Ok(say_json(&json!({ "credentials": objects }))?);
    } else if credentials.is_empty() {
        return Ok(say("No credentials.")?);
    }
    let mut rows = vec![["NAME", "VOLUME", "ACCESS"].map(String::from)];
    rows.extend(
        credentials.iter().map(|it| [&it.name, &it.volume, words_for(it.access)].map(String::from)),
    );
    Ok(say(table(&rows))?)
}
