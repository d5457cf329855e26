//! POSIX ACLs: as on ext4, and binding on every mount at once.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::Path;

use bizurfs_tests::{full_size, installed, require_mounts};
use fastrand::Rng;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Gid, Uid, mkfifo, setfsgid, setfsuid};
use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};

use crate::pair::{AS_NOBODY, Pair, errno};

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
const IDS: [u32; 3] = [1, 2, 3];
const PATHS: [&str; 6] = ["a", "b", "a/a", "a/b", "b/a", "a/a/a"];

fn random_acl(rng: &mut Rng) -> Vec<u8> {
    let mut named =
        |tag| Vec::from_iter(IDS.into_iter().filter(|_| rng.u8(..3) == 0).map(|id| (tag, id)));
    let (users, groups) = (named(0x02u16), named(0x08));
    let has_mask = users.len() + groups.len() > 0 || rng.bool();
    let mask = Vec::from_iter(has_mask.then_some((0x10, 0)));
    let entries = [&[(0x01, 0)], &users[..], &[(0x04, 0)], &groups, &mask, &[(0x20, 0)]].concat();
    let mut bytes = 2u32.to_le_bytes().to_vec();
    for (tag, id) in entries {
        let permissions = rng.u16(..8) | rng.u16(..8);
        bytes.extend(
            [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat(),
        );
    }
    bytes
}

fn describe(path: &Path) -> io::Result<String> {
    let (metadata, mut buffer) = (fs::metadata(path)?, [0u8; 256]);
    let acls = ACLS.map(|name| getxattr(path, name, &mut buffer).map(|len| buffer[..len].to_vec()));
    let listed = listxattr(path, &mut buffer)?;
    Ok(format!("{:o} {}:{} {listed} {acls:?}", metadata.mode(), metadata.uid(), metadata.gid()))
}

/// Does what the seed says, as the user that it says.
fn act(root: &Path, seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let [name, other] = [(); 2].map(|()| PATHS[rng.usize(..PATHS.len())]);
    let (path, acl) = (&root.join(name), ACLS[rng.usize(..2)]);
    let (user, group, mode) = (rng.u32(..4), rng.u32(1..4), rng.u32(..0o4000) | rng.u32(..0o1000));
    umask(Mode::from_bits_truncate(rng.u32(..0o1000) & rng.u32(..0o100)));
    setfsgid(Gid::from_raw(group));
    setfsuid(Uid::from_raw(user));
    let (what, result) = match rng.u8(..16) {
        0 | 1 => ("mkdir", DirBuilder::new().mode(mode).create(path)),
        2 => {
            ("create", File::options().write(true).create_new(true).mode(mode).open(path).map(drop))
        }
        3 => ("mkfifo", mkfifo(path, Mode::from_bits_truncate(mode)).map_err(Into::into)),
        4..8 => {
            (acl, setxattr(path, acl, &random_acl(rng), XattrFlags::empty()).map_err(Into::into))
        }
        8 => ("remove the ACL", removexattr(path, acl).map_err(Into::into)),
        9 => ("chmod", fs::set_permissions(path, Permissions::from_mode(mode))),
        10 => ("chown", chown(path, Some(rng.u32(1..4)), Some(rng.u32(1..4)))),
        11 => ("rename", fs::rename(path, root.join(other))),
        12 if path.is_dir() => ("rmdir", fs::remove_dir(path)),
        12 => ("unlink", fs::remove_file(path)),
        13 => ("write", File::options().read(true).write(true).open(path).map(drop)),
        _ => {
            ("read", File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).map(drop))
        }
    };
    setfsuid(Uid::from_raw(0));
    setfsgid(Gid::from_raw(0));
    format!("{user}:{group} {what} {name} {other} {mode:o}: {:?}", errno(result))
}

#[test]
fn random_operations_on_two_mounts_agree_with_ext4() {
    require_mounts!();
    let pair = Pair::public();
    pair.shell("truncate -s 32M image; mkfs.ext4 -q image; mkdir ext4; mount -o loop image ext4");
    let (mut refusals, mut with_acls) = (0, 0);
    for run in 0..if full_size() { 400 } else { 20 } {
        pair.shell(&format!("mkdir -m 777 ext4/{run} a/{run}"));
        let [ext4, a, b] = ["ext4", "a", "b"].map(|it| pair.cluster.path(format!("{it}/{run}")));
        for seed in run * 1000..run * 1000 + 150 {
            let [here, there] = if seed % 3 == 0 { [&a, &b] } else { [&b, &a] };
            let action = act(&ext4, seed);
            assert_eq!(act(here, seed), action, "seed {seed}");
            refusals += usize::from(action.ends_with(&format!("({})", libc::EACCES)));
            for name in PATHS {
                let look = |root: &Path| describe(&root.join(name)).map_err(|it| it.kind());
                let expected = look(&ext4);
                with_acls += usize::from(expected.as_ref().is_ok_and(|it| it.contains("Ok")));
                for root in [here, there] {
                    assert_eq!(look(root), expected, "{name} after seed {seed}, {action}");
                }
            }
        }
    }
    assert!(refusals > 100 && with_acls > 1000, "{refusals} and {with_acls} show little");
    pair.cluster.fsck();
}

#[test]
fn a_change_binds_on_the_other_mount_at_once_however_it_caches() {
    require_mounts!();
    if !installed(&["setfacl"]) {
        return;
    }
    for cache in ["names", "lease", "none"] {
        let pair = Pair::with(&["-o", &format!("allow_other,cache={cache}")]);
        // Neither change moves the mode.
        let script = format!(
            "mkdir a/d; echo secret > a/d/file; setfacl -m u:7:rwx a/d a/d/file
            for path in d d/file d d/file; do
                {AS_NOBODY} cat b/d/file b/d/file
                setfacl -m u:nobody:- a/$path
                {AS_NOBODY} cat b/d/file 2> /dev/null || echo refused
                setfacl -x u:nobody a/$path
            done"
        );
        assert_eq!(pair.shell(&script), "secret\nsecret\nrefused\n".repeat(4), "{cache}");
    }
}

#[test]
fn copying_tools_and_snapshots_keep_them() {
    require_mounts!();
    if !installed(&["setfacl", "rsync"]) {
        return;
    }
    let pair = Pair::public();
    let script = "mkdir -p tree/d; touch tree/plain; setfacl -m u:1:r-x,d:g:2:rwx tree/d
        touch tree/d/inherits; mkdir tree/d/e; setfacl -m u:nobody:-,m::r tree/d/inherits
        cp -a tree a/cp; rsync -aA tree/ a/rsync; mkdir a/tar; tar --acls -cC tree . | tar --acls -xC a/tar";
    pair.shell(script);
    pair.cluster.run(&["snapshot", "create", "s"]).success();
    let acls = |path: &str| pair.shell(&format!("cd {path}; find . | sort | xargs getfacl -n"));
    assert!(acls("tree").contains("default:group:2:rwx"));
    for copy in ["b/cp", "b/rsync", "b/tar", "b/.snapshots/s/cp"] {
        assert_eq!(acls(copy), acls("tree"), "{copy}");
    }
    let denied = pair.cluster.shell(&format!("{AS_NOBODY} cat b/.snapshots/s/cp/d/inherits"));
    assert!(denied.failure().contains("Permission denied"));
}
