//! A replicated key-value store on Bizur, a consensus algorithm with independent buckets and no
//! log, over QUIC.
//!
//! A [`Server`] is one node. A [`Client`] reads, writes and runs [`Transaction`]s; every call is
//! linearizable and takes effect at most once, and a change that returns is synced on a majority.
//!
//! ```
//! use bizur::{Client, ClientOptions, Error, Key, Secret, Server, ServerOptions, Transaction};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let secret = Secret::generate();
//! let server = Server::start(ServerOptions::new("127.0.0.1:0".parse()?, secret.clone()))?;
//! let client = Client::connect(&[server.address()], &secret, ClientOptions::default()).await?;
//!
//! let owner = Key::hashed("owner");
//! let claim = |name| Transaction::new().require_absent(owner.clone()).put(owner.clone(), name);
//! client.commit(claim("first")).await?;
//! assert_eq!(client.commit(claim("second")).await.unwrap_err(), Error::Refused { condition: 0 });
//! assert_eq!(client.get(&owner).await?.unwrap().value, "first");
//! # Ok(())
//! # }
//! ```

#![cfg_attr(not(feature = "internals"), warn(missing_docs))]

mod address;
mod awake;
mod blob_id;
mod catalogue;
mod client;
mod codec;
mod error;
#[cfg(any(test, feature = "internals"))]
mod fuzzing;
mod grant;
mod ids;
mod key;
pub mod limits;
mod map;
mod net;
mod passport;
mod path;
mod protocol;
mod query;
mod reserve;
mod reserved;
mod roster;
mod runtime;
mod schedule;
mod secret;
mod server;
mod status;
mod storage;
mod timers;
mod transaction;
mod trouble;
mod wire;

pub use address::{Address, AddressError};
pub use blob_id::BlobId;
pub use catalogue::{Catalogue, SnapshotId, SnapshotInfo};
pub use client::{Client, ClientOptions};
pub use error::{Error, Result};
pub use grant::{Access, Grant, Volume};
pub use key::{Bucket, Key, Record, Version};
pub use query::{Entry, Link, Page, Scan, Snapshot};
pub use roster::{CredentialInfo, Roster};
pub use runtime::Runtime;
pub use schedule::{Period, Schedule};
pub use secret::{RotationStep, Secret, SecretError};
pub use server::{Server, ServerError, ServerOptions};
pub use status::{
    Activity, ClientStats, ClusterStatus, NodeState, NodeStatus, ScrubStatus, Space, Tally,
};
pub use storage::Engine;
pub use transaction::{Committed, Transaction};
pub use trouble::{Trouble, TroubleKind};

/// The state machines, for the simulator and the fuzzers. No compatibility is promised.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    use std::sync::Arc;

    pub use crate::client::{Inbox, Network};
    pub use crate::codec::*;
    pub use crate::ids::*;
    pub use crate::map::*;
    pub use crate::path::*;
    pub use crate::protocol::*;
    pub use crate::storage::{MemoryStorage, NodeData, Storage, StorageError};
    pub use crate::timers::{LEASE_TERM, ROSTER_TERM};
    pub use crate::wire::*;
    use crate::{Address, Client, ClientOptions, Grant, Runtime};

    pub mod fuzzing {
        pub use crate::fuzzing::*;
    }

    pub fn client_over(
        peers: &[Address],
        options: ClientOptions,
        grant: Option<Grant>,
        network: Arc<dyn Network>,
        runtime: Arc<dyn Runtime>,
    ) -> (Client, Inbox) {
        Client::over(peers, options, grant, network, runtime)
    }
}
