//! How a command finds a cluster, and what it says when it cannot.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bizur::{Address, AddressError, Client, ClientOptions, Secret, SecretError};

use crate::entrance::Entrance;
use crate::paths;

const PEERS_VARIABLE: &str = "BIZURFS_PEERS";
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The options that any command takes, anywhere on its line.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster options")]
pub struct Connection {
    /// Nodes of the cluster: HOST[:PORT],... [default for clients: $BIZURFS_PEERS]
    #[arg(long, global = true, value_name = "ADDR,...")]
    pub peers: Option<Peers>,

    /// The cluster's secret, or a credential [default: $BIZURFS_SECRET_FILE, or /etc/bizurfs/secret for root and
    /// $XDG_CONFIG_HOME/bizurfs/secret for others]
    #[arg(long, global = true, value_name = "FILE")]
    secret_file: Option<PathBuf>,

    /// The volume to work in [default: that of the credential, or `default`]
    #[arg(long, global = true, value_name = "NAME")]
    pub volume: Option<String>,
    /// How long to wait for a cluster that does not answer [default: 30; status: 10]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_timeout)]
    pub timeout: Option<Duration>,
}

/// Whom a command is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Visitor {
    /// Only a holder of the secret.
    Administrator,
    Anybody,
}

/// A list of nodes.
#[derive(Clone)]
pub struct Peers {
    pub addresses: Vec<Address>,
    /// `mount -a` recognises a mount by the very text of its fstab line.
    pub as_typed: String,
}

impl FromStr for Peers {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Ok(Self { addresses: Address::parse_list(text)?, as_typed: text.into() })
    }
}

impl Peers {
    pub fn are_on_loopback(&self) -> bool {
        self.addresses.iter().all(Address::is_loopback)
    }
}

impl Connection {
    /// `--peers`, or else the environment's.
    pub fn optional_peers(&self) -> Result<Option<Peers>> {
        if self.peers.is_some() {
            return Ok(self.peers.clone());
        }
        let parse = |text: std::ffi::OsString| text.to_string_lossy().parse();
        paths::variable(PEERS_VARIABLE).map(parse).transpose().context(PEERS_VARIABLE)
    }

    pub fn secret_file(&self) -> Result<PathBuf> {
        self.secret_file.clone().map_or_else(paths::secret_file, Ok)
    }

    pub fn secret(&self) -> Result<Secret> {
        let path = self.secret_file()?;
        let warn_if_public = |_: &Secret| {
            if path.metadata().is_ok_and(|file| file.is_file() && file.mode() & libc::S_IROTH != 0)
            {
                tracing::warn!(
                    "every user may read the secret {path:?}, and so all that it opens; `chmod 600` it"
                );
            }
        };
        Secret::read(&path).inspect(warn_if_public).map_err(|error| match error {
            SecretError::Missing(_) => anyhow!(
                "{error}\nFor a new cluster, create it with `bizurfs secret`. \
                 --secret-file names another place."
            ),
            _ => error.into(),
        })
    }

    /// The options of a client of the key-value store.
    pub fn options(&self) -> ClientOptions {
        let mut options = ClientOptions::default();
        options.timeout = self.timeout.unwrap_or(options.timeout);
        options
    }

    /// The options of a client of the filesystem.
    pub fn filesystem_options(&self) -> ClientOptions {
        let mut options = self.options();
        options.keyspace = fsmeta::KEYSPACE;
        options
    }

    /// Another place may name the volume too, but no other one.
    pub fn with_volume(&self, name: Option<&str>) -> Result<Self> {
        if let Some((one, other)) = self.volume.as_deref().zip(name) {
            ensure!(one == other, "two volumes are named: {one:?} and {other:?}");
        }
        Ok(Self { volume: self.volume.clone().or(name.map(String::from)), ..self.clone() })
    }

    pub fn entrance(&self, visitor: Visitor) -> Result<Entrance> {
        let peers = self.optional_peers()?.with_context(|| {
            format!("no cluster was named\nPass --peers HOST,HOST,... or set {PEERS_VARIABLE}.")
        })?;
        let secret = self.secret()?;
        if visitor == Visitor::Administrator && secret.grant().is_some() {
            return Err(bizur::Error::NeedsSecret.into());
        }
        Ok(Entrance { peers: peers.addresses, secret })
    }

    /// A client of the chosen volume's filesystem.
    pub async fn enter(&self, visitor: Visitor, options: ClientOptions) -> Result<Client> {
        self.entrance(visitor)?.enter(self.volume.as_deref(), options).await
    }

    /// A client for a command that is not about files.
    pub async fn connect(&self, options: ClientOptions) -> Result<Client> {
        ensure!(self.volume.is_none(), "this command is about no volume\nLeave out --volume.");
        self.enter(Visitor::Administrator, options).await
    }
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().trim_end_matches('s').parse().ok();
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|timeout| !timeout.is_zero() && *timeout <= LONGEST_TIMEOUT)
        .ok_or("expected a number of seconds, above 0 and at most a year")
}

/// An error's causes on one line and, if it came from the cluster, what to do on a second.
pub fn explain(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain().map(ToString::to_string) {
        // Some errors repeat their source in their own message.
        if !text.contains(&cause) {
            text = if text.is_empty() { cause } else { format!("{text}: {cause}") };
        }
    }
    match error.chain().find_map(cluster_error).and_then(remedy) {
        Some(remedy) => format!("{text}\n{remedy}"),
        None => text,
    }
}

/// Whether waiting may cure it.
pub fn is_outage(error: &anyhow::Error) -> bool {
    use bizur::Error::{Unavailable, Unknown, Unreachable};
    matches!(error.chain().find_map(cluster_error), Some(Unreachable(_) | Unavailable | Unknown))
}

fn cluster_error<'a>(cause: &'a (dyn std::error::Error + 'static)) -> Option<&'a bizur::Error> {
    match cause.downcast_ref() {
        Some(fsmeta::Error::Cluster(error)) => Some(error),
        _ => cause.downcast_ref(),
    }
}

fn remedy(error: &bizur::Error) -> Option<&'static str> {
    use bizur::Error;
    Some(match error {
        Error::Unreachable(_) => {
            "Check the addresses, that all founding nodes have been started, and that UDP reaches them."
        }
        Error::WrongSecret(_) => {
            "Copy the secret file from a node of that cluster, or name it with --secret-file. \
             A credential may need to be renewed."
        }
        Error::NoSuchVolume(_) => "`bizurfs volume list` shows them.",
        Error::NoSuchCredential(_) => "`bizurfs access list` shows them.",
        Error::NeedsSecret => {
            "Ask the cluster's administrator, or name the secret with --secret-file."
        }
        Error::Incompatible(_) => "Run the same version of bizurfs on all machines.",
        Error::Unavailable | Error::Unknown => {
            "Run `bizurfs status` to see which nodes are missing."
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_a_positive_number_of_seconds() {
        assert_eq!(parse_timeout("30"), Ok(Duration::from_secs(30)));
        assert_eq!(parse_timeout("0.5s"), Ok(Duration::from_millis(500)));
        for bad in ["", "0", "-1", "NaN", "inf", "1e18", "5m", "soon"] {
            assert!(parse_timeout(bad).is_err(), "{bad}");
        }
    }
}
