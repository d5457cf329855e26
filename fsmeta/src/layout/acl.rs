//! POSIX ACLs, in the form in which Linux passes them as extended attributes.
//!
//! Of a stored access ACL only the named entries and the owning group's count. The rest is in the
//! inode's mode, so a `chmod` need not know of ACLs.

use bytes::{BufMut, Bytes};

use crate::{Error, Result};

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;
const NO_ID: u32 = u32::MAX;
/// The kernel reads an ACL into one page.
const MOST_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclKind {
    Access,
    /// What a directory's new inodes inherit.
    Default,
}

impl AclKind {
    pub fn named(name: &[u8]) -> Option<Self> {
        [Self::Access, Self::Default].into_iter().find(|kind| kind.name() == name)
    }

    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Access => b"system.posix_acl_access",
            Self::Default => b"system.posix_acl_default",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl(Vec<AclEntry>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AclEntry {
    tag: u16,
    permissions: u16,
    id: u32,
}

impl Acl {
    /// `None` for one without entries, which stands for none.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        if bytes.len() > MOST_BYTES {
            return Err(Error::AttributeTooLarge);
        }
        let entries = if bytes.is_empty() { Some(bytes) } else { bytes.strip_prefix(&VERSION) };
        let (entries, []) = entries.ok_or(Error::Invalid)?.as_chunks::<8>() else {
            return Err(Error::Invalid);
        };
        let entry = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| {
            let (tag, permissions) = (u16::from_le_bytes([t0, t1]), u16::from_le_bytes([p0, p1]));
            let id = if matches!(tag, USER | GROUP) { u32::from_le_bytes(id) } else { NO_ID };
            AclEntry { tag, permissions, id }
        };
        match Self(entries.iter().map(entry).collect()) {
            acl if acl.0.is_empty() => Ok(None),
            acl if acl.is_valid() => Ok(Some(acl)),
            _ => Err(Error::Invalid),
        }
    }

    fn is_valid(&self) -> bool {
        let count = |tag| self.0.iter().filter(|entry| entry.tag == tag).count();
        let (named, masks) = (count(USER) + count(GROUP), count(MASK));
        self.0.is_sorted_by_key(|entry| entry.tag)
            && self.0.iter().all(|entry| entry.permissions <= 0o7)
            && [OWNER, OWNING_GROUP, OTHERS].map(count) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && self.0.len() == 3 + masks + named
    }

    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = VERSION.to_vec();
        for entry in &self.0 {
            bytes.put_u16_le(entry.tag);
            bytes.put_u16_le(entry.permissions);
            bytes.put_u32_le(entry.id);
        }
        bytes.into()
    }

    /// Whether a mode says all that it does.
    pub fn is_minimal(&self) -> bool {
        self.0.len() == 3
    }

    /// Where a mode has the permissions of an entry with this tag, if it does.
    fn shift_of(&self, tag: u16) -> Option<u16> {
        match tag {
            OWNER => Some(6),
            MASK => Some(3),
            OWNING_GROUP if self.is_minimal() => Some(3),
            OTHERS => Some(0),
            _ => None,
        }
    }

    /// The nine permission bits.
    pub fn mode(&self) -> u16 {
        self.0.iter().filter_map(|it| Some(it.permissions << self.shift_of(it.tag)?)).sum()
    }

    pub fn with_mode(&self, mode: u16) -> Self {
        let follow = |&entry: &AclEntry| match self.shift_of(entry.tag) {
            Some(shift) => AclEntry { permissions: mode >> shift & 0o7, ..entry },
            None => entry,
        };
        Self(self.0.iter().map(follow).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(entries: &[(u16, u16)]) -> Result<Option<Acl>> {
        let entry = |&(tag, permissions)| AclEntry { tag, permissions, id: 1000 };
        Acl::parse(&Acl(entries.iter().map(entry).collect()).to_bytes())
    }

    #[test]
    fn the_mask_takes_the_groups_place_in_the_mode() {
        let minimal = parse(&[(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 1)]).unwrap().unwrap();
        assert_eq!((minimal.mode(), minimal.with_mode(0o4750).mode()), (0o641, 0o750));
        let entries = |mask| [(OWNER, 6), (USER, 7), (OWNING_GROUP, 4), (MASK, mask), (OTHERS, 0)];
        let [wide, narrow] = [7, 1].map(|mask| parse(&entries(mask)).unwrap().unwrap());
        assert_eq!((wide.mode(), wide.with_mode(0o610)), (0o670, narrow));
    }

    #[test]
    fn what_linux_would_refuse_is_refused() {
        for entries in [
            &[(OWNER, 6), (OTHERS, 0)][..],
            &[(OWNING_GROUP, 4), (OWNER, 6), (OTHERS, 0)],
            &[(OWNER, 8), (OWNING_GROUP, 4), (OTHERS, 0)],
            &[(OWNER, 6), (USER, 6), (OWNING_GROUP, 4), (OTHERS, 0)],
            &[(OWNER, 6), (OWNING_GROUP, 4), (MASK, 4), (MASK, 4), (OTHERS, 0)],
            &[(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0), (0x40, 0)],
        ] {
            assert!(matches!(parse(entries), Err(Error::Invalid)), "{entries:?}");
        }
        assert!(Acl::parse(b"\x01\0\0\0").is_err() && Acl::parse(b"\x02\0\0\0x").is_err());
        assert!(matches!([Acl::parse(b""), parse(&[])], [Ok(None), Ok(None)]));
    }
}
