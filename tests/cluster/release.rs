//! The command lines and reports of release 0.1.0, which every later one must still take and give.

use bizurfs_tests::{Cluster, Sandbox, require_mounts};

#[test]
fn every_released_command_line_is_still_understood() {
    let sandbox = Sandbox::new();
    for line in [
        "demo directory",
        "mount m --data d -o ro --options rw --background --metrics localhost:1",
        "umount m -l",
        "umount m --lazy",
        "node --listen a --join b --data d --engine sled --metrics localhost:1",
        "node --listen a --peers a --memory --replicas 1",
        "secret --secret-file f",
        "status --json --timeout 1.5",
        "cluster add a",
        "cluster remove a",
        "kv get k",
        "kv set k v --if-absent",
        "kv set k v --if-value old",
        "kv delete k --if-value old",
        "kv keys prefix",
        "fsck --repair --json --data d",
        "contents cluster --data d",
        "bench kv --operation set --depth 1 --keys 1 --value-size 1 --seconds 1 --warm-up 1 --keep-keys --json",
    ] {
        // The words before it are parsed first, so an unknown one is still an error.
        assert!(sandbox.shell(&format!("bizurfs {line} --help")).success().contains("Usage"));
    }
    sandbox.shell("bizurfs status --jason --help").failure();
}

#[test]
fn every_released_mount_option_and_field_of_status_is_still_there() {
    require_mounts!();
    let cluster = Cluster::start(1);
    let options = "ro,rw,suid,nosuid,dev,nodev,noexec,exec,sync,async,allow_root,allow_other,\
        defaults,default_permissions,dirsync,_netdev,auto,noauto,nofail,x-any,comment=any,\
        cache=none,entry_timeout=0,attr_timeout=0,fsname=name,subtype=bizurfs";
    let _mount = cluster.mount_args("a", &["-o", options]);

    let status = cluster.status();
    for (object, fields) in [
        (
            &status,
            "healthy cluster replicas shards leaderless_shards shards_without_majority \
             degraded_shards moving_shards problems",
        ),
        (
            &status["nodes"][0],
            "id address state leaving shards_led shards_held buckets_behind total_bytes \
             free_bytes full disk_stalled",
        ),
        (&status["mounts"][0], "id host mount_point since"),
    ] {
        fields.split(' ').for_each(|field| assert!(!object[field].is_null(), "{field}: {status}"));
    }
    assert_eq!(status["nodes"][0]["version"], env!("CARGO_PKG_VERSION"));
}
