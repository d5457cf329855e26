//! Where a mount finds its filesystem.

use std::path::PathBuf;

use anyhow::Result;

use crate::connection::{Connection, Peers};
use crate::mounting::helper::LOCAL_SOURCE;
use crate::mounting::mount_point::MountPoint;
use crate::{local, paths};

pub enum MountSource {
    Cluster(Peers),
    Local(PathBuf),
    Salvage(Vec<PathBuf>),
}

impl MountSource {
    pub fn choose(connection: &Connection, data: Option<PathBuf>, at: &MountPoint) -> Result<Self> {
        let data = match data {
            Some(data) => local::sole_source(connection, data)?,
            None => match connection.optional_peers()? {
                Some(peers) => return Ok(Self::Cluster(peers)),
                None => paths::local_data()?,
            },
        };
        Ok(Self::Local(at.require_outside(data)?))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Cluster(peers) => &peers.as_typed,
            Self::Local(_) => LOCAL_SOURCE,
            Self::Salvage(_) => "salvage",
        }
    }
}
