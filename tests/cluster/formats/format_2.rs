//! What format 2 adds to a sample: a volume with a quota, ACLs, snapshots and credentials.

use std::fs;
use std::time::Duration;

use bizurfs_tests::{Cluster, refused};
use futures_util::TryStreamExt;

use super::in_directory;

/// That of a cluster's first volume.
pub(super) const KEYSPACE: u8 = 254;

pub(super) const KINDS: [&str; 3] = ["cghilnprvw", "MRScefgilmnopstvx", "MRSUcehikntx"];

/// The folder of an archive that is no part of the data directory. It has the secret and credentials.
pub(super) const KEYS: &str = "keys";

const VOLUME: &str = r#"
    mkdir keys; cp "$BIZURFS_SECRET_FILE" keys/secret
    bizurfs volume create red
    bizurfs quota set / --volume red --bytes 10M --files 100
    bizurfs access grant team --volume red --out keys/team
    bizurfs access grant guest --volume red --read-only --out keys/guest
    bizurfs access grant former --volume red --out keys/former
    bizurfs access revoke former"#;

const FILES: &str = r#"
    cd red
    mkdir shared; setfacl -m u:12:rwx,d:g:34:r-x shared
    echo old > shared/changed; seq 40000 > removed; seq 30000 > kept
    bizurfs snapshot create before --volume red
    echo new > shared/changed; rm removed; echo later > added
    bizurfs snapshot create after --volume red
    bizurfs backup ../backups --volume red
    echo last > added"#;

const CHECKS: &str = r#"
    same "$(ls . .snapshots/before | xargs)" '.: added kept shared .snapshots/before: kept removed shared'
    same "$(cat {.,.snapshots/after}/added {.,.snapshots/before}/shared/changed | xargs)" 'last later new old'
    cmp .snapshots/before/removed <(seq 40000); cmp <(tail -c 9 kept) <(seq 30000 | tail -c 9)
    same "$(getfacl -cnE shared | grep '[0-9]' | xargs)" 'user:12:rwx default:group:34:r-x'
    same "$(getfacl -cnE shared/changed | grep '[0-9]')" 'group:34:r-x'
    same "$(df --output=size,itotal,iused . | tail -1 | xargs)" '10240 100 4'
    [ "$(stat -c %W kept)" -gt 0 ]"#;

pub(super) async fn add(cluster: &Cluster) {
    cluster.client_shell(VOLUME).success();
    let mount = cluster.mount_args("red", &["--volume", "red"]);
    cluster.client_shell(FILES).success();
    // The blob of the removed file comes to be known as a snapshot's.
    let client = cluster.connect(KEYSPACE).await;
    while client.entries(b"h").try_next().await.unwrap().is_none() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    cluster.client_shell("bizurfs snapshot schedule --weekly 2 --volume red").success();
    mount.unmount();
}

/// Moves them out of the first node's directory, and gives the cluster the sample's secret.
pub(super) fn take_keys(cluster: &Cluster) {
    fs::rename(cluster.data(0).join(KEYS), cluster.path(KEYS)).unwrap();
    fs::rename(cluster.path("keys/secret"), cluster.secret_file()).unwrap();
}

pub(super) fn check(cluster: &Cluster) {
    let key = |name| cluster.path(KEYS).join(name).display().to_string();
    for (name, may_write) in [("guest", false), ("team", true)] {
        let mount = cluster.mount_args(name, &["--secret-file", &key(name)]);
        in_directory(cluster, mount.path(), CHECKS);
        assert_eq!(fs::write(mount.join("new"), "new").is_ok(), may_write);
    }
    let former = format!("mkdir empty; bizurfs mount empty --peers {}", cluster.peers());
    refused(cluster.shell(&format!("{former} --secret-file keys/former")), &["revoked"]);
    assert!(
        cluster
            .client_shell("bizurfs snapshot schedule --volume red")
            .success()
            .contains("2 weekly")
    );
    cluster
        .client_shell("bizurfs snapshot delete before --volume red; bizurfs fsck --volume red")
        .success();
}
