//! A cluster's volumes and credentials. It is one record, so each change of it is atomic.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::grant::{Access, Grant, MOST_SERIALS, Volume};
use crate::limits::{CREDENTIALS, ROSTER_NAME_BYTES, check};
use crate::{Error, Result};

/// The last key space has the store's own keys.
const KEYSPACES: RangeInclusive<u8> = 2..=254;

/// The volumes and credentials of a cluster, at one instant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Volumes and credentials are numbered together. A number up to this that is not listed never
    /// will be, so revoking needs no record.
    last_serial: u32,
    last_keyspace: u8,
    /// Each with whether it is being deleted.
    volumes: Vec<(Volume, bool)>,
    credentials: Vec<CredentialInfo>,
}

/// A credential that is in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CredentialInfo {
    /// What its granter called it.
    pub name: String,
    /// The name of its volume.
    pub volume: String,
    /// What it allows there.
    pub access: Access,
    serial: u32,
}

/// What a roster says of a grant.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Validity {
    InForce,
    /// It is newer than this roster.
    Unknown,
    Ended(String),
}

impl Roster {
    /// The default volume, and then the others by age.
    pub fn volumes(&self) -> Vec<Volume> {
        let made = self.volumes.iter().map(|(volume, _)| volume.clone());
        [Volume::default_volume()].into_iter().chain(made).collect()
    }

    /// Whether the deletion of this volume has begun, and not ended.
    pub fn is_being_deleted(&self, volume: &Volume) -> bool {
        self.volumes.iter().any(|(listed, is_closed)| listed == volume && *is_closed)
    }

    /// The oldest comes first.
    pub fn credentials(&self) -> &[CredentialInfo] {
        &self.credentials
    }

    pub(crate) fn volume(&self, name: &str) -> Result<Volume> {
        let named = self.volumes().into_iter().find(|volume| volume.name == name);
        named.ok_or_else(|| Error::NoSuchVolume(name.into()))
    }

    pub(crate) fn validity(&self, grant: &Grant) -> Validity {
        let name = &grant.volume.name;
        let is_listed =
            grant.volume.is_default() || self.volumes.iter().any(|it| it.0 == grant.volume);
        let is_held =
            || self.credentials.iter().any(|credential| credential.serial == grant.serial);
        if grant.serial > self.last_serial {
            Validity::Unknown
        } else if !is_listed {
            Validity::Ended(format!("the volume {name:?} was deleted"))
        } else if self.is_being_deleted(&grant.volume) && grant.access != Access::Deletion {
            Validity::Ended(format!("the volume {name:?} is being deleted"))
        } else if grant.is_for_a_guest() && !is_held() {
            Validity::Ended(format!("this credential for the volume {name:?} was revoked"))
        } else {
            Validity::InForce
        }
    }

    /// The key spaces that no volume has. The one that was given out last comes last, and programs
    /// that choose their own tend to choose low ones.
    pub(crate) fn free_keyspaces(&self) -> Vec<u8> {
        let is_free = |space: &u8| self.volumes.iter().all(|(it, _)| it.keyspace != *space);
        let mut free = Vec::from_iter(KEYSPACES.rev().filter(is_free));
        free.sort_by_key(|&space| space >= self.last_keyspace);
        free
    }

    pub(crate) fn add_volume(&mut self, name: &str, keyspace: u8) -> Result<Volume> {
        check_name("a volume", name)?;
        if self.volume(name).is_ok() {
            return Err(Error::Rejected(format!("there is a volume {name:?} already")));
        }
        let volume = Volume { name: name.into(), serial: self.next_serial()?, keyspace };
        self.volumes.push((volume.clone(), false));
        self.last_keyspace = keyspace;
        Ok(volume)
    }

    pub(crate) fn set_closed(&mut self, volume: &Volume, is_closed: bool) -> Result<()> {
        let listed = self.volumes.iter_mut().find(|(listed, _)| listed == volume);
        listed.ok_or_else(|| Error::NoSuchVolume(volume.name.clone()))?.1 = is_closed;
        Ok(())
    }

    /// Its credentials go with it.
    pub(crate) fn remove_volume(&mut self, volume: &Volume) {
        if self.volumes.extract_if(.., |(listed, _)| listed == volume).next().is_some() {
            self.credentials.retain(|credential| credential.volume != volume.name);
        }
    }

    pub(crate) fn add_credential(
        &mut self,
        name: &str,
        volume: &str,
        access: Access,
    ) -> Result<()> {
        check_name("a credential", name)?;
        if !matches!(access, Access::ReadOnly | Access::ReadWrite) {
            return Err(Error::Rejected("no credential allows administration".into()));
        }
        if self.is_being_deleted(&self.volume(volume)?) {
            return Err(Error::Rejected(format!("the volume {volume:?} is being deleted")));
        }
        if self.credential(name).is_ok() {
            return Err(Error::Rejected(format!("there is a credential {name:?} already")));
        }
        check("credentials", self.credentials.len() + 1, CREDENTIALS)?;
        let (name, volume, serial) = (name.into(), volume.into(), self.next_serial()?);
        self.credentials.push(CredentialInfo { name, volume, access, serial });
        Ok(())
    }

    pub(crate) fn remove_credential(&mut self, name: &str) -> Result<()> {
        let serial = self.credential(name)?.serial;
        self.credentials.retain(|credential| credential.serial != serial);
        Ok(())
    }

    pub(crate) fn grant_of(&self, cluster: u64, name: &str) -> Result<Grant> {
        let &CredentialInfo { ref volume, access, serial, .. } = self.credential(name)?;
        Ok(Grant { cluster, serial, volume: self.volume(volume)?, access })
    }

    fn credential(&self, name: &str) -> Result<&CredentialInfo> {
        let named = self.credentials.iter().find(|credential| credential.name == name);
        named.ok_or_else(|| Error::NoSuchCredential(name.into()))
    }

    fn next_serial(&mut self) -> Result<u32> {
        let most = MOST_SERIALS as usize - 1;
        check("volumes and credentials ever made", self.last_serial as usize + 1, most)?;
        self.last_serial += 1;
        Ok(self.last_serial)
    }
}

/// Names become words of commands and of fstab lines.
fn check_name(of: &str, name: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._@-".contains(&byte);
    if (1..=ROSTER_NAME_BYTES).contains(&name.len())
        && !name.starts_with(['.', '-'])
        && name.bytes().all(is_plain)
    {
        return Ok(());
    }
    Err(Error::Rejected(format!(
        "the name of {of} has 1 to {ROSTER_NAME_BYTES} ASCII letters, digits and signs from ._@- \
         and starts with neither a dot nor a dash"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{encode, encode_record};
    use crate::limits::VALUE_BYTES;

    fn add_volume(roster: &mut Roster, name: &str) -> Volume {
        roster.add_volume(name, roster.free_keyspaces()[0]).unwrap()
    }

    #[test]
    fn the_encodings_are_pinned() {
        let mut roster = Roster::default();
        roster.add_volume("v", 9).unwrap();
        roster.add_credential("c", "v", Access::ReadWrite).unwrap();
        let bytes = [1, 2, 9, 1, 1, b'v', 1, 9, 0, 1, 1, b'c', 1, b'v', 1, 2];
        assert_eq!(encode_record(&roster), bytes[..]);
        let grant = roster.grant_of(7, "c").unwrap();
        assert_eq!(encode(&grant), [7, 2, 1, b'v', 1, 9, 1]);
        assert_eq!((grant.volume.salt(), Volume::default_volume().salt()), (0x8fef, 0));
    }

    #[test]
    fn no_grant_outlives_its_credential_or_volume_though_their_names_return() {
        let mut roster = Roster::default();
        let (before, volume) = (roster.clone(), add_volume(&mut roster, "v"));
        let grant = |roster: &mut Roster| {
            roster.add_credential("c", "v", Access::ReadOnly).unwrap();
            roster.grant_of(7, "c").unwrap()
        };
        let first = grant(&mut roster);
        assert_eq!(before.validity(&first), Validity::Unknown);
        assert_eq!(roster.validity(&first), Validity::InForce);
        roster.remove_credential("c").unwrap();
        let second = grant(&mut roster);
        let is_ended = |roster: &Roster, it| matches!(roster.validity(it), Validity::Ended(_));
        assert!(is_ended(&roster, &first) && !is_ended(&roster, &second));

        let [owner, remover] = [Access::Administration, Access::Deletion].map(|access| Grant {
            cluster: 7,
            serial: 1,
            volume: volume.clone(),
            access,
        });
        roster.set_closed(&volume, true).unwrap();
        assert_eq!(
            [&second, &owner, &remover].map(|it| is_ended(&roster, it)),
            [true, true, false]
        );
        roster.remove_volume(&volume);
        roster.add_volume("v", volume.keyspace).unwrap();
        grant(&mut roster);
        assert!([&second, &owner, &remover].iter().all(|it| is_ended(&roster, it)));
    }

    #[test]
    fn a_key_space_rests_as_long_as_it_can() {
        let mut roster = Roster::default();
        let first = add_volume(&mut roster, "first");
        roster.remove_volume(&first);
        let later =
            Vec::from_iter((0..253).map(|n| add_volume(&mut roster, &n.to_string()).keyspace));
        assert_eq!((later[0], later[252], first.keyspace), (253, 254, 254));
        assert_eq!(roster.free_keyspaces(), [0; 0]);
    }

    #[test]
    fn the_fullest_roster_fits_one_record() {
        let (mut roster, name) = (Roster::default(), |n: usize| format!("{n:0ROSTER_NAME_BYTES$}"));
        KEYSPACES.for_each(|n| drop(add_volume(&mut roster, &name(n.into()))));
        let mut add = |n| roster.add_credential(&name(n), &name(2), Access::ReadOnly);
        (0..CREDENTIALS).for_each(|n| add(n).unwrap());
        assert_eq!(add(CREDENTIALS), Err(Error::TooLarge { what: "credentials", limit: 1024 }));
        assert!(encode_record(&roster).len() <= VALUE_BYTES);
    }

    #[test]
    fn malformed_names_are_refused() {
        for name in ["", "default", ".a", "-a", "a b", "a,b", "a/b", "é", &"n".repeat(65)] {
            assert!(Roster::default().add_volume(name, 2).is_err(), "{name:?}");
        }
    }
}
