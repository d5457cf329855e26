//! Making and deleting volumes, and granting and revoking access to them.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::Client;
use crate::ids::Slot;
use crate::reserved::{ROSTER, catalogue_key};
use crate::timers::LONGEST_ROSTER_TERM;
use crate::{Access, Catalogue, Error, Grant, Result, Roster, Schedule, Volume};

impl Client {
    /// The cluster's volumes and credentials.
    pub async fn roster(&self) -> Result<Roster> {
        self.require_secret()?;
        Ok(self.read_listing(ROSTER.into()).await?.0)
    }

    /// Names an empty key space. There is room for 253.
    pub async fn create_volume(&self, name: &str) -> Result<Volume> {
        self.require_secret()?;
        loop {
            let (mut roster, version) = self.read_listing::<Roster>(ROSTER.into()).await?;
            let volume = roster.add_volume(name, self.empty_keyspace(&roster).await?)?;
            if self.write_listing(ROSTER.into(), &roster, version, true).await? {
                return Ok(volume);
            }
        }
    }

    /// The grant with which a holder of the secret works in a volume. It ends with that volume,
    /// so a client that has slept never wakes in a successor.
    pub async fn enter_volume(&self, name: &str) -> Result<Grant> {
        self.own_grant(name, Access::Administration).await
    }

    /// The grant with which to call [`Client::close_volume`] and [`Client::remove_volume`].
    pub async fn enter_volume_to_delete(&self, name: &str) -> Result<Grant> {
        if name == Volume::DEFAULT {
            return Err(Error::Rejected("the default volume cannot be deleted".into()));
        }
        self.own_grant(name, Access::Deletion).await
    }

    /// Bars all other clients of this one's volume, and returns when no node serves them any more.
    pub async fn close_volume(&self) -> Result<()> {
        let volume = self.volume_to_delete()?;
        self.change_roster(false, |roster| roster.set_closed(volume, true)).await?;
        self.outwait_rosters().await;
        Ok(())
    }

    /// Lets new clients into a volume that was closed.
    pub async fn reopen_volume(&self) -> Result<()> {
        let volume = self.volume_to_delete()?;
        self.change_roster(false, |roster| roster.set_closed(volume, false)).await.map(drop)
    }

    /// Takes a closed volume and its credentials off the roster. What it still holds stays, and
    /// keeps its key space from being used again.
    pub async fn remove_volume(&self) -> Result<()> {
        let volume = self.volume_to_delete()?;
        let remove = |roster: &mut Roster| {
            if !roster.is_being_deleted(volume) {
                return Err(Error::Rejected("the volume is not closed".into()));
            }
            roster.remove_volume(volume);
            Ok(())
        };
        self.change_roster(false, remove).await.map(drop)
    }

    /// Lists a new credential. [`Secret::credential`](crate::Secret::credential) makes its file.
    pub async fn grant_access(&self, name: &str, volume: &str, access: Access) -> Result<Grant> {
        let roster = self.change_roster(true, |it| it.add_credential(name, volume, access)).await?;
        roster.grant_of(self.cluster().await?, name)
    }

    /// The grant of a credential that is in force, to be signed with another secret.
    pub async fn renew_access(&self, name: &str) -> Result<Grant> {
        self.roster().await?.grant_of(self.cluster().await?, name)
    }

    /// Ends a credential for good, even on full disks. Near nodes stop serving it within a second.
    /// This returns when even the furthest has.
    pub async fn revoke_access(&self, name: &str) -> Result<()> {
        self.change_roster(false, |roster| roster.remove_credential(name)).await?;
        self.outwait_rosters().await;
        Ok(())
    }

    async fn own_grant(&self, name: &str, access: Access) -> Result<Grant> {
        let volume = self.roster().await?.volume(name)?;
        Ok(Grant { cluster: self.cluster().await?, serial: volume.serial, volume, access })
    }

    fn volume_to_delete(&self) -> Result<&Volume> {
        self.require_secret()?;
        let grant = self.grant().filter(|grant| grant.access == Access::Deletion);
        grant.map(Grant::volume).ok_or(Error::Rejected("this client deletes no volume".into()))
    }

    async fn change_roster(
        &self,
        grows: bool,
        edit: impl Fn(&mut Roster) -> Result<()>,
    ) -> Result<Roster> {
        self.require_secret()?;
        loop {
            let (mut roster, version) = self.read_listing(ROSTER.into()).await?;
            edit(&mut roster)?;
            if self.write_listing(ROSTER.into(), &roster, version, grows).await? {
                return Ok(roster);
            }
        }
    }

    async fn outwait_rosters(&self) {
        // A node's clock may run slow.
        self.0.runtime.sleep(LONGEST_ROSTER_TERM * 21 / 20).await;
    }

    /// Programs may use key spaces without naming them.
    async fn empty_keyspace(&self, roster: &Roster) -> Result<u8> {
        for space in roster.free_keyspaces() {
            let catalogue: Catalogue = self.read_listing(catalogue_key(space)).await?.0;
            let walk = |first| self.walk_stored(first, Ok(Bytes::from(vec![space])));
            if catalogue.snapshots().is_empty()
                && catalogue.schedule() == Schedule::default()
                && walk(Slot::Records(0)).chain(walk(Slot::Blobs(0))).try_next().await?.is_none()
            {
                return Ok(space);
            }
        }
        Err(Error::Rejected("the cluster has no room for another volume; delete one".into()))
    }
}
