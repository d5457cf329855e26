//! `bizurfs contents`.

use std::path::PathBuf;

use anyhow::Result;
use fsmeta::ContentsLocation;

use crate::connection::Connection;
use crate::local::AdministeredFilesystem;
use crate::object_store::S3Keys;
use crate::terminal::{ProgressLine, escape, say};

#[derive(clap::Args)]
#[command(disable_help_subcommand = true)]
pub struct Args {
    /// `cluster`, or s3://BUCKET/PREFIX with credentials in the AWS_* variables. Without it, the
    /// present choice is shown
    #[arg(value_parser = parse_location)]
    location: Option<ContentsLocation>,
    #[command(subcommand)]
    action: Option<Action>,
    /// Use the local filesystem in this directory, which must not be mounted
    #[arg(long, global = true, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    keys: S3Keys,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Stop using a former object store, which may be gone already. Refused while a file needs it
    Forget {
        /// Its address: s3://BUCKET/PREFIX
        url: String,
    },
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let stores = args.keys.provider(connection)?;
    let target = AdministeredFilesystem::open(connection, args.data).await?;
    if let Some(location) = args.location {
        fsmeta::set_contents_location(&target.client, location, Some(stores)).await?;
    }
    let Some(Action::Forget { url }) = args.action else {
        return Ok(say(fsmeta::contents_location(&target.client).await?)?);
    };
    let progress = ProgressLine::new();
    progress.announce("looking for files that need it");
    fsmeta::forget_store(&target.client, &url).await?;
    drop(progress);
    let url = escape(url.as_bytes());
    Ok(say(format!("{url} is forgotten; this filesystem needs nothing that is left there"))?)
}

fn parse_location(text: &str) -> Result<ContentsLocation, &'static str> {
    match text {
        "cluster" => Ok(ContentsLocation::Cluster),
        url if url.starts_with("s3://") => Ok(ContentsLocation::Store(url.into())),
        _ => Err("expected `cluster`, s3://BUCKET/PREFIX or `forget URL`"),
    }
}
