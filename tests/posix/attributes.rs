//! Modes, owners, times and extended attributes, set on one mount and read on the other.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use bizurfs_tests::{installed, random_bytes, require_mounts};
use nix::unistd::{Uid, setfsuid};
use rustix::fs::{
    AtFlags, StatxFlags, XattrFlags, getxattr, getxattr_query, listxattr, removexattr, setxattr,
    statx,
};
use rustix::io::Errno;

use crate::pair::{AS_NOBODY, Pair};

const CHANGES: [&str; 6] = [
    "echo more 1<> a/file",
    "echo more >> a/file",
    ": > a/file",
    "truncate -s 1 a/file",
    "fallocate -l 100 a/file",
    "dd if=/dev/zero of=a/file bs=4k count=1 oflag=direct conv=notrunc",
];

#[test]
fn the_time_that_was_set_is_the_time_that_stays() {
    require_mounts!();
    let pair = Pair::start();
    // The sleep outlasts the delay of buffered writes, which must not stamp the file again.
    let script = "echo text > source; touch -d @1234567890.123456789 source
        cp -p source a/copy
        touch -d @-1000000000.25 a/old; touch -d @8000000000.5 a/new
        sleep 1.5; cat b/copy > /dev/null
        stat -c '%.9X %.9Y' b/copy b/old b/new";
    let expected = ["1234567890.123456789", "-1000000000.250000000", "8000000000.500000000"];
    assert_eq!(pair.shell(script), expected.map(|time| format!("{time} {time}\n")).concat());
}

#[test]
fn a_set_group_id_directory_passes_on_its_group() {
    require_mounts!();
    let script = "umask 027; mkdir a/team; chgrp 1234 a/team; chmod 2775 a/team
        touch b/team/file; mkdir b/team/directory
        stat -c '%g %a' a/team/file a/team/directory";
    assert_eq!(Pair::start().shell(script), "1234 640\n1234 2750\n");
}

#[test]
fn changing_a_file_as_an_ordinary_user_clears_its_set_id_bits() {
    require_mounts!();
    let pair = Pair::public();
    for change in CHANGES {
        for (user, mode) in [("", "6777"), (AS_NOBODY, "777")] {
            let script = format!(
                "echo text > b/file; chmod 6777 b/file; {user} sh -c '{change}'
                stat -c %a a/file b/file"
            );
            assert_eq!(pair.shell(&script), format!("{mode}\n{mode}\n"), "{user} {change}");
        }
    }
    assert_eq!(pair.shell("chmod 6755 a/file; chown 1 a/file; stat -c %a b/file"), "755\n");
}

#[test]
fn set_group_id_without_group_execute_survives_only_the_changes_of_members() {
    require_mounts!();
    let pair = Pair::public();
    let member = "setpriv --reuid=nobody --regid=nogroup --groups=7,1234";
    for change in CHANGES.into_iter().chain(["chgrp nogroup a/file"]) {
        for (user, mode) in [("", "2666"), (member, "2666"), (AS_NOBODY, "666")] {
            let script = format!(
                "echo text > b/file; chown nobody:1234 b/file; chmod 2666 b/file
                {user} sh -c '{change}'; stat -c %a a/file b/file"
            );
            assert_eq!(pair.shell(&script), format!("{mode}\n{mode}\n"), "{user} {change}");
        }
    }
}

#[test]
fn the_kernel_learns_at_once_that_set_id_bits_are_gone() {
    require_mounts!();
    let pair = Pair::public();
    let path = pair.a.join("file");
    let watcher = File::create(&path).unwrap();
    // Asking for the mode alone, so that a changed size does not make the kernel refresh it.
    let mode = || statx(&watcher, "", AtFlags::EMPTY_PATH, StatxFlags::MODE).unwrap().stx_mode;
    for append in [true, false] {
        watcher.set_permissions(Permissions::from_mode(0o4777)).unwrap();
        assert_eq!(mode() & 0o7777, 0o4777);
        let root = setfsuid(Uid::from_raw(1000));
        let file = File::options().write(true).append(append).truncate(!append).open(&path);
        let written = file.and_then(|mut file| file.write_all(if append { b"x" } else { b"" }));
        setfsuid(root);
        written.unwrap();
        assert_eq!(mode() & 0o7777, 0o777, "append: {append}");
    }
}

#[test]
fn changing_a_program_drops_its_capabilities() {
    require_mounts!();
    if !installed(&["setcap"]) {
        return;
    }
    let pair = Pair::start();
    pair.shell("echo text > a/program; chmod +x a/program");
    for change in ["echo more 1<>", "echo more >>", ": >", "truncate -s 1", "chown 1"] {
        let script = format!(
            "setcap cap_net_raw=p b/program; getcap a/program; {change} a/program; getcap b/program"
        );
        assert_eq!(pair.shell(&script), "a/program cap_net_raw=p\n", "{change}");
    }
}

#[test]
fn a_write_drops_capabilities_that_were_set_after_the_open_but_not_after_the_write() {
    require_mounts!();
    let pair = Pair::start();
    // Version 2, with CAP_CHOWN permitted. No child process runs, whose close would commit.
    let (name, mut value) = ("security.capability", [0; 20]);
    (value[3], value[4]) = (2, 1);
    for (append, setter) in [(true, 0), (true, 1), (false, 0), (false, 1)] {
        let paths = pair.paths(&format!("{append}-{setter}"));
        let mut file =
            File::options().create(true).write(true).append(append).open(&paths[0]).unwrap();
        file.write_all(b"before").unwrap();
        if setter == 1 {
            file.sync_all().unwrap();
        }
        setxattr(&paths[setter], name, &value, XattrFlags::empty()).unwrap();
        file.sync_all().unwrap();
        assert_eq!(getxattr_query(&paths[1], name), Ok(value.len()));
        file.write_all(b"after").and_then(|()| file.sync_all()).unwrap();
        assert_eq!(getxattr_query(&paths[1], name), Err(Errno::NODATA), "{paths:?}");
    }
    pair.cluster.fsck();
}

#[test]
fn special_files_work() {
    require_mounts!();
    let pair = Pair::public();
    let script = "mknod a/zero c 1 5; mknod a/disk b 259 70000; mkfifo a/pipe
        head -c 2 b/zero | od -An -tx1; stat -c '%F %Hr:%Lr' b/disk
        echo through > b/pipe & cat b/pipe";
    assert_eq!(pair.shell(script), " 00 00\nblock special file 259:70000\nthrough\n");
    let _listener = UnixListener::bind(pair.a.join("socket")).unwrap();
    UnixStream::connect(pair.a.join("socket")).unwrap();
    assert_eq!(pair.shell("stat -c %F b/socket"), "socket\n");
}

#[test]
fn extended_attributes_honour_their_flags_and_buffers() {
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = &pair.paths("file");
    File::create(on_a).unwrap();
    let (name, value) = ("user.largest", random_bytes(1, 65536));
    let mut buffer = vec![0; value.len()];

    assert_eq!(getxattr(on_b, name, &mut buffer[..]), Err(Errno::NODATA));
    assert_eq!(setxattr(on_a, name, b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(setxattr(on_a, name, b"", XattrFlags::CREATE), Ok(()));
    assert_eq!(setxattr(on_b, name, b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(setxattr(on_a, name, &value, XattrFlags::REPLACE), Ok(()));

    assert_eq!(getxattr_query(on_b, name), Ok(value.len()));
    assert_eq!(getxattr(on_b, name, &mut buffer[1..]), Err(Errno::RANGE));
    assert_eq!(getxattr(on_b, name, &mut buffer[..]), Ok(value.len()));
    assert!(buffer == value);
    let listed = listxattr(on_b, &mut buffer[..]).unwrap();
    assert_eq!(&buffer[..listed], b"user.largest\0");

    assert_eq!(removexattr(on_b, name), Ok(()));
    assert_eq!(removexattr(on_a, name), Err(Errno::NODATA));
    assert_eq!(listxattr(on_a, &mut buffer[..]), Ok(0));
}

#[test]
fn trusted_attributes_are_listed_for_root_alone() {
    require_mounts!();
    if !installed(&["getfattr"]) {
        return;
    }
    let script = format!(
        "touch a/file; setfattr -n trusted.x a/file; setfattr -n user.x a/file
        getfattr -m - b/file; {AS_NOBODY} getfattr -m - b/file"
    );
    let expected = "# file: b/file\ntrusted.x\nuser.x\n\n# file: b/file\nuser.x\n\n";
    assert_eq!(Pair::public().shell(&script), expected);
}
