//! Mounting and unmounting: local, in the background, through mount(8), and as an ordinary user.

use std::fs::{self, File};
use std::io::Write;

use bizurfs_tests::{Cluster, Sandbox, binary, is_mounted, refused, require_mounts};
use nix::sys::signal::Signal;

#[test]
fn a_local_mount_says_where_its_data_is_and_keeps_it() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let script = "mkdir 'a b,c'
        for round in 1 2 3; do
            bizurfs mount './a b,c/' --data 'my data, here' --background
            echo $round >> 'a b,c/file'
            bizurfs umount 'a b,c/'
            bizurfs fsck --data 'my data, here/' >/dev/null
        done
        ln -s 'a b,c' link
        bizurfs mount link --data 'my data, here' --background -o ro
        cat link/file
        touch link/new 2>/dev/null || bizurfs umount link";

    let outcome = sandbox.shell(script);

    assert!(outcome.stderr.contains("local"), "{outcome}");
    assert!(outcome.stderr.contains(sandbox.path("my data, here").to_str().unwrap()), "{outcome}");
    assert_eq!(outcome.success(), "1\n2\n3\n");
    assert!(!is_mounted(&sandbox.path("a b,c")));
    let report = sandbox.shell("bizurfs fsck --json --data 'my data, here'").json();
    assert_eq!((&report["files"], &report["problems"]), (&1.into(), &serde_json::json!([])));
}

#[test]
fn a_signal_unmounts_and_saves_what_open_files_have_written() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let mount = sandbox.mount_with("m", |path| {
        // The tests themselves may be running under `nohup`.
        let mut command = sandbox.command("env");
        command.args(["--default-signal=HUP", "bizurfs", "mount", "--data", "d"]).arg(path);
        command
    });
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let mut open = File::create(mount.join("file")).unwrap();
        open.write_all(signal.as_str().as_bytes()).unwrap();

        mount.process().signal(signal);

        assert!(mount.process().wait().success());
        assert!(!is_mounted(mount.path()));
        mount.remount();
        assert_eq!(fs::read_to_string(mount.join("file")).unwrap(), signal.as_str());
    }
}

#[test]
fn a_dead_mount_point_is_recovered_by_mount_and_by_umount() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("m", &["--data", "d"]);
    fs::write(mount.join("file"), "kept").unwrap();

    mount.kill();
    assert!(is_mounted(mount.path()));
    mount.remount();
    assert_eq!(fs::read_to_string(mount.join("file")).unwrap(), "kept");

    mount.kill();
    sandbox.shell("bizurfs umount m/").success();
    assert!(!is_mounted(mount.path()));
}

#[test]
fn a_busy_mount_stays_unless_the_unmount_is_lazy() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("m", &["--data", "d"]);
    let mut open = File::create(mount.join("file")).unwrap();

    refused(sandbox.shell("bizurfs umount m"), &["busy", "--lazy"]);
    sandbox.shell("bizurfs umount --lazy m").success();

    assert!(!is_mounted(mount.path()));
    open.write_all(b"late").unwrap();
    drop(open);
    assert!(mount.process().wait().success());
    mount.remount();
    assert_eq!(fs::read_to_string(mount.join("file")).unwrap(), "late");
}

#[test]
fn mount_8_and_fstab_lines_use_the_helper() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let (peers, secret) = (cluster.peers(), cluster.secret_file());
    let (directory, secret) = (cluster.directory("m"), secret.display());
    let line = format!(
        "{peers} {} bizurfs _netdev,nofail,noexec,allow_other,secret_file={secret},timeout=20 0 0\n",
        directory.display()
    );
    fs::write(cluster.path("fstab"), line).unwrap();
    // mount(8) looks for helpers in /sbin only. This mount namespace is the test's own.
    let install = "mkdir sbin; ln -s \"$PWD/bin/bizurfs\" sbin/mount.bizurfs
        mount -t overlay overlay -o lowerdir=sbin:/sbin /sbin";
    cluster.shell(install).success();

    let script = format!(
        "mount --fake -t bizurfs {peers} m; ! mountpoint -q m || exit
         mount -t bizurfs {peers} m
         echo shared > m/file
         umount m
         unset BIZURFS_SECRET_FILE
         mount --fstab fstab --all
         mount --fstab fstab --all
         cat m/file
         findmnt --noheadings --raw --output SOURCE,FSTYPE m
         findmnt --noheadings --options noexec --output OPTIONS m | grep -c allow_other
         umount m"
    );
    assert_eq!(cluster.shell(&script).success(), format!("shared\n{peers} fuse.bizurfs\n1\n"));
    refused(cluster.shell(&format!("mount -t bizurfs {peers} m -o nosiud")), &["nosiud", "nosuid"]);
}

#[test]
fn an_ordinary_user_mounts_with_the_default_paths() {
    require_mounts!();
    let sandbox = Sandbox::new();
    // The build directory may be closed to others, and some containers close /dev/fuse too.
    fs::copy(binary(), sandbox.directory("home").join("bizurfs")).unwrap();
    let script = format!(
        "chown nobody home
         mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229
         mount --bind dev/fuse /dev/fuse
         cd home
         setpriv --reuid nobody --regid nogroup --clear-groups \
             env -i HOME=\"$PWD\" PATH=\"$PWD:/usr/bin:/bin\" bash -ec '
             mkdir m
             bizurfs mount m --background
             echo mine > m/file
             stat -c %U m m/file
             bizurfs umount m
             bizurfs node --listen {0} --peers {0} --data .local/share/bizurfs/local &
             bizurfs mount m --peers {0},{0} --background
             cat m/file
             bizurfs umount m
             kill $!
             ls .config/bizurfs'",
        sandbox.address(0)
    );
    assert_eq!(sandbox.shell(&script).success(), "nobody\nnobody\nmine\nsecret\n");
}
