//! `bizurfs evict`.

use anyhow::{Result, bail, ensure};
use fsmeta::MountInfo;

use crate::connection::{Connection, Visitor};
use crate::health::mount_list::{hexadecimal, name_of};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// HOST:DIR, a HOST that has one mount, or an id that `bizurfs status` gives
    mount: String,
}

pub async fn run(connection: &Connection, Args { mount: wanted }: Args) -> Result<()> {
    let client = connection.enter(Visitor::Administrator, connection.filesystem_options()).await?;
    let mounts = fsmeta::mounts(&client).await?;
    let is_meant = |mount: &&MountInfo| {
        let place = format!("{}:{}", mount.host, mount.mount_point);
        let names = [hexadecimal(mount.id), mount.host.clone(), name_of(mount), place];
        names.iter().any(|name| name.trim_end_matches('/') == wanted.trim().trim_end_matches('/'))
    };
    let mount = match Vec::from_iter(mounts.iter().filter(is_meant))[..] {
        [] => bail!(
            "there is no mount {wanted:?}\n`bizurfs status` lists them; name one as HOST:DIR."
        ),
        [mount] => mount,
        ref several => {
            let ids =
                several.iter().map(|it| format!("{} for {}", hexadecimal(it.id), name_of(it)));
            bail!("{wanted:?} names several mounts\nGive {}.", Vec::from_iter(ids).join(", or "))
        }
    };
    let name = name_of(mount);
    ensure!(fsmeta::evict(&client, mount.id).await?, "{name} has just left by itself");
    client.close().await;
    Ok(say(format!(
        "Evicted {name}; its locks are free. If it still runs, it rejoins without them."
    ))?)
}
