//! `bizurfs kv`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Context, Result, bail};
use bizur::{Client, Error, Key, Transaction};
use futures_util::TryStreamExt;

use crate::connection::Connection;
use crate::terminal::escape;

#[derive(clap::Subcommand)]
pub enum KvCommand {
    /// Print a key's value and a newline; fails if the key is absent
    Get { key: OsString },
    /// Set a key
    #[command(allow_negative_numbers = true)]
    Set {
        key: OsString,
        value: OsString,
        /// Fail unless the key is absent
        #[arg(long, conflicts_with = "if_value")]
        if_absent: bool,
        /// Fail unless the key has this value
        #[arg(long, value_name = "OLD")]
        if_value: Option<OsString>,
    },
    /// Delete a key, if it is there
    #[command(allow_negative_numbers = true)]
    Delete {
        key: OsString,
        /// Fail unless the key has this value
        #[arg(long, value_name = "OLD")]
        if_value: Option<OsString>,
    },
    /// List the keys in order, one on a line, with control characters escaped
    Keys {
        /// List only those that start with this
        prefix: Option<OsString>,
    },
}

pub async fn run(connection: &Connection, operation: KvCommand) -> Result<()> {
    let client = connection.connect(connection.options()).await?;
    match operation {
        KvCommand::Get { key } => get(&client, hashed(key)).await,
        KvCommand::Set { key, value, if_absent, if_value } => {
            let key = hashed(key);
            let mut set = Transaction::new().put(key.clone(), value.into_vec());
            if if_absent {
                set = set.require_absent(key.clone());
            }
            change(&client, &key, set, if_value).await
        }
        KvCommand::Delete { key, if_value } => {
            let key = hashed(key);
            change(&client, &key, Transaction::new().delete(key.clone()), if_value).await
        }
        KvCommand::Keys { prefix } => list(&client, prefix.unwrap_or_default().as_bytes()).await,
    }
}

fn hashed(key: OsString) -> Key {
    Key::hashed(key.into_vec())
}

async fn get(client: &Client, key: Key) -> Result<()> {
    let record = client.get(&key).await?;
    let record = record.with_context(|| format!("there is no key \"{}\"", escape(key.bytes())))?;
    Ok(io::stdout().write_all(&[&record.value[..], b"\n"].concat())?)
}

async fn change(
    client: &Client,
    key: &Key,
    transaction: Transaction,
    if_value: Option<OsString>,
) -> Result<()> {
    let (transaction, obstacle) = match if_value {
        Some(old) => {
            (transaction.require_value(key.clone(), old.into_vec()), "does not have that value")
        }
        None => (transaction, "already exists"),
    };
    let outcome = client.commit(transaction).await;
    client.close().await;
    match outcome {
        Err(Error::Refused { .. }) => {
            bail!("the key \"{}\" {obstacle}, so nothing was changed", escape(key.bytes()))
        }
        outcome => Ok(outcome.map(drop)?),
    }
}

async fn list(client: &Client, prefix: &[u8]) -> Result<()> {
    // Copied, since a key shares its buffer with the values of its page.
    let keys = client.entries(prefix).map_ok(|entry| entry.key.bytes().to_vec());
    let mut keys: Vec<_> = keys.try_collect().await?;
    keys.sort_unstable();
    let mut output = BufWriter::new(io::stdout().lock());
    for key in keys {
        writeln!(output, "{}", escape(&key))?;
    }
    Ok(output.flush()?)
}
