//! mount(8), fstab and systemd.

use std::fs;

use bizurfs_tests::{Cluster, Sandbox, installed, is_mounted, refused, require_mounts};

const MANUAL: &str = include_str!("../../../docs/command-line.md");
const SERVICE: &str = include_str!("../../../packaging/bizurfs-node.service");

/// mount(8) looks for helpers in /sbin only. The mount namespace is the sandbox's own.
fn install_helpers(sandbox: &Sandbox, names: &str) {
    let script = format!(
        "mkdir m sbin
         for name in {names}; do ln -s \"$PWD/bin/bizurfs\" sbin/$name; done
         mount -t overlay overlay -o lowerdir=sbin:/sbin /sbin"
    );
    sandbox.shell(&script).success();
}

#[test]
fn remount_the_kernels_name_of_the_type_and_sloppy_options_work() {
    require_mounts!();
    let cluster = Cluster::start(1);
    install_helpers(&cluster, "mount.bizurfs mount.fuse.bizurfs");
    let peers = cluster.peers();

    cluster.shell(&format!("mount -t fuse.bizurfs {peers} m; echo kept > m/file")).success();
    refused(cluster.shell("exec 3>>m/file; mount -o remount,ro m"), &["busy", "for writing"]);
    cluster.shell("mount -o remount,ro m").success();
    refused(cluster.shell("touch m/new"), &["Read-only"]);
    cluster.shell("mount -o remount,rw m; touch m/new; umount m").success();

    let sloppy = cluster.shell(&format!("mount -s -t bizurfs {peers} m -o soft; cat m/file"));
    assert!(sloppy.stderr.contains("soft"), "{sloppy}");
    assert_eq!(sloppy.success(), "kept\n");
}

#[test]
fn set_id_programs_and_devices_work_from_fstab_only_if_asked_for() {
    require_mounts!();
    let sandbox = Sandbox::new();
    install_helpers(&sandbox, "mount.bizurfs mount.fuse.bizurfs");
    let (data, directory) = (sandbox.path("d"), sandbox.path("m"));
    let forbidden = |options: &str| {
        let (data, directory) = (data.display(), directory.display());
        let line = format!("local {directory} bizurfs data={data},{options} 0 0\n");
        fs::write(sandbox.path("fstab"), line).unwrap();
        let script = "mount --fstab fstab --all; findmnt -no VFS-OPTIONS m; bizurfs umount m";
        let outcome = sandbox.shell(script);
        let is_new = outcome.stderr.contains("made a new, empty filesystem");
        let flags = outcome.success();
        (is_new, ["nosuid", "nodev"].map(|flag| flags.contains(flag)))
    };

    assert_eq!(forbidden("defaults"), (true, [true, true]));
    assert_eq!(forbidden("allow_suid"), (false, [false, true]));
    assert_eq!(forbidden("allow_suid,allow_dev"), (false, [false, false]));
}

#[test]
fn a_mount_that_may_wait_outlasts_its_timeout_until_the_nodes_boot() {
    require_mounts!();
    let cluster = Cluster::builder(3).prepare();
    let directory = cluster.directory("m");
    let arguments = ["mount", "m", "--background", "--timeout", "2", "-o", "wait=forever"];
    let mount = cluster.spawn("mount", cluster.client_command(&arguments));
    mount.wait_for_line("waiting for the cluster to come up");

    (0..3).for_each(|node| cluster.start_node(node));

    assert!(mount.wait().success() && is_mounted(&directory));
}

#[test]
fn systemd_orders_the_manuals_fstab_lines_after_their_disks_and_finds_no_cycle() {
    if !installed(&["systemd-analyze"]) {
        return;
    }
    let sandbox = Sandbox::new();
    let is_ours = |line: &&str| line.contains("  bizurfs  ") && line.trim_end().ends_with("0 0");
    let disks = ["/dev/a /var/lib/bizurfs/node ext4 _netdev 0 0", "/dev/b /srv ext4 nofail 0 0"];
    let fstab = Vec::from_iter(MANUAL.lines().filter(is_ours).chain(disks)).join("\n");
    fs::write(sandbox.path("fstab"), fstab).unwrap();
    let plan = |service: &str| {
        let service = service.replace("/usr/bin/bizurfs", "/bin/true");
        fs::write(sandbox.directory("units").join("bizurfs-node.service"), service).unwrap();
        let script = r#"export SYSTEMD_FSTAB=$PWD/fstab SYSTEMD_UNIT_PATH=$PWD/units:
            [ -e units/srv.mount ] ||
                /lib/systemd/system-generators/systemd-fstab-generator "$PWD"/units{,,}
            SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no \
                bizurfs-node.service mnt-bz.mount mnt-local.mount 2>&1 || true"#;
        sandbox.shell(script).success()
    };

    let ours = plan(SERVICE);
    assert!(!ours.contains("ordering cycle"), "{ours}");
    assert!(ours.contains("After: srv.mount") && ours.contains("After: bizurfs-node.service"));
    let early = "[Unit]\nBefore=remote-fs-pre.target\nWants=remote-fs-pre.target";
    assert!(plan(&SERVICE.replace("[Unit]", early)).contains("ordering cycle"));
}
