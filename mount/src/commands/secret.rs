//! `bizurfs secret`.

use anyhow::Result;
use bizur::Secret;

use crate::connection::Connection;
use crate::terminal::say;

pub fn run(connection: &Connection) -> Result<()> {
    let path = connection.secret_file()?;
    Secret::create(&path)?;
    say(format!("Created {path:?}. Copy it to every machine that runs a node or mounts."))?;
    Ok(())
}
