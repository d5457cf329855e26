//! `bizurfs contents`.

use std::path::PathBuf;

use anyhow::Result;
use fsmeta::ContentsLocation;

use crate::connection::Connection;
use crate::local::Target;
use crate::object_store;
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// `cluster`, or s3://BUCKET/PREFIX with credentials in the AWS_* variables. Without it, the
    /// present choice is shown
    #[arg(value_parser = parse_location)]
    location: Option<ContentsLocation>,
    /// Use the local filesystem in this directory, which must not be mounted
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let target = Target::open(connection, args.data).await?;
    if let Some(location) = args.location {
        let stores = Some(object_store::provider());
        fsmeta::set_contents_location(&target.client, location, stores).await?;
    }
    say(fsmeta::contents_location(&target.client).await?)?;
    Ok(())
}

fn parse_location(text: &str) -> Result<ContentsLocation, &'static str> {
    match text {
        "cluster" => Ok(ContentsLocation::Cluster),
        url if url.starts_with("s3://") => Ok(ContentsLocation::Store(url.into())),
        _ => Err("expected `cluster` or s3://BUCKET/PREFIX"),
    }
}
