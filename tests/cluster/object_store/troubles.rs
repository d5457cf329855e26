//! Stores that are busy, slow, keyless or gone.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;
use std::thread;
use std::time::Duration;

use bizurfs_tests::{
    Mount, binary, full_size, random_bytes, refused, require_mounts, run, wait_until,
};

use super::gate::Gate;
use super::{KEY_ID, MIB, SECRET, STORE, Setup};

impl Setup {
    fn with_store() -> Option<Self> {
        let setup = Self::start()?;
        setup.cluster.run(&["contents", STORE]).success();
        Some(setup)
    }

    fn mount_with(&self, name: &str, adjust: impl FnOnce(&mut Command) -> &mut Command) -> Mount {
        self.cluster.mount_with(name, |path| {
            let mut command = self.cluster.client_command(&["mount"]);
            adjust(command.arg(path));
            command
        })
    }

    fn mount_behind(&self, gate: &Gate, timeout: &str) -> Mount {
        self.mount_with("a", |it| {
            it.env("AWS_ENDPOINT_URL", &gate.url).args(["--timeout", timeout])
        })
    }

    fn wait_for_problem(&self, words: &str) {
        wait_until(&format!("status to say {words:?}"), || {
            let status = self.cluster.run(&["status"]);
            status.code == Some(1) && status.stdout.contains(words)
        });
    }
}

fn without_keys(command: &mut Command) -> &mut Command {
    let keys = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "BIZURFS_INSTANCE_CREDENTIALS"];
    keys.into_iter().fold(command, Command::env_remove)
}

fn save(mount: &Mount, name: &str, contents: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(mount.join(name))?;
    file.write_all(contents)?;
    file.sync_all()
}

#[test]
fn writes_and_reads_wait_for_a_busy_store_and_status_says_so() {
    require_mounts!();
    let Some(setup) = Setup::with_store() else { return };
    let gate = Gate::before(&setup.endpoint);
    let (a, b) = (setup.mount_behind(&gate, "120"), setup.cluster.mount("b"));
    let data = random_bytes(1, 3 * MIB);
    save(&b, "old", &data).unwrap();

    gate.set_busy(true);
    thread::scope(|scope| {
        // In other processes: a child of this one would wait for its open files.
        scope.spawn(|| setup.cluster.shell("cp b/old a/new").success());
        scope.spawn(|| setup.cluster.shell("cmp a/old b/old").success());
        thread::sleep(Duration::from_secs(12));
        setup.wait_for_problem("s3://shared/team files: it answers 503");
        gate.set_busy(false);
    });
    assert!(fs::read(b.join("new")).unwrap() == data);
    setup.cluster.wait_healthy();
    let log = a.process().log();
    assert!(log.contains("it answers 503") && log.contains("team files again"), "{log}");
}

#[test]
fn copies_that_together_outlast_the_timeout_all_cross_a_slow_link() {
    require_mounts!();
    let Some(setup) = Setup::with_store() else { return };
    let (timeout, megabits) = if full_size() { ("30", 10) } else { ("12", 25) };
    let gate = Gate::before(&setup.endpoint);
    let (a, b) = (setup.mount_behind(&gate, timeout), setup.cluster.mount("b"));
    let data = random_bytes(1, 7 * MIB);
    fs::write(setup.cluster.path("source"), &data).unwrap();

    gate.limit(megabits * 1_000_000);
    thread::scope(|scope| {
        for name in 0..8 {
            let mut copy = setup.cluster.command("cp");
            copy.arg("source").arg(a.join(name.to_string()));
            scope.spawn(move || run(&mut copy).success());
        }
    });
    for name in 0..8 {
        assert!(fs::read(b.join(name.to_string())).unwrap() == data);
    }
    assert_eq!(setup.objects().len(), 8 * 7);
}

#[test]
fn a_mount_without_keys_that_work_says_so_and_destroys_no_file() {
    require_mounts!();
    let Some(setup) = Setup::with_store() else { return };
    let keyed = setup.cluster.mount("keyed");
    let (old, new) = (random_bytes(1, MIB), random_bytes(2, 2 * MIB));
    save(&keyed, "large", &old).unwrap();

    for (has_keys, words) in [(false, "no credentials"), (true, "403 Forbidden")] {
        save(&keyed, "small", b"old").unwrap();
        let mount = setup.mount_with(&has_keys.to_string(), |command| match has_keys {
            true => command.env("AWS_SECRET_ACCESS_KEY", "wrong"),
            false => without_keys(command),
        });
        wait_until("a warning", || mount.process().log().contains(words));
        setup.wait_for_problem(words);

        assert_eq!(save(&mount, "large", &new).unwrap_err().raw_os_error(), Some(libc::EIO));
        assert!(fs::read(keyed.join("large")).unwrap() == old);
        save(&mount, "small", &new).unwrap();
        assert!(fs::read(keyed.join("small")).unwrap() == new);
        mount.unmount();
        setup.cluster.wait_healthy();
    }
    assert_eq!(setup.cluster.status()["mounts"][0]["version"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn fstab_is_warned_of_missing_keys_and_can_give_them() {
    require_mounts!();
    let Some(setup) = Setup::with_store() else { return };
    let cluster = &setup.cluster;
    symlink(binary(), cluster.path("mount.bizurfs")).unwrap();
    let (directory, keys) = (cluster.directory("a"), cluster.path("my keys"));
    let mount = |options: &str| {
        // As at boot, it has none of the test's variables.
        let mut helper = cluster.command(cluster.path("mount.bizurfs"));
        helper.env_remove("BIZURFS_INSTANCE_CREDENTIALS").env("NO_PROXY", "*");
        run(helper.arg(cluster.peers()).arg(&directory).args(["-o", options]))
    };
    let umount = || run(cluster.bizurfs(&["umount"]).arg(&directory)).success();

    let keyless = mount("rw");
    assert!(keyless.stderr.contains("can be neither read nor written"), "{keyless}");
    umount();

    let option = format!("_netdev,env_file={}", keys.display());
    refused(mount(&option), &["my keys", "No such file"]);
    fs::write(&keys, format!("AWS_SECRET_ACCESS_KEY {SECRET}")).unwrap();
    let complaint = mount(&option).failure();
    assert!(complaint.contains("line 1") && !complaint.contains(SECRET), "{complaint}");

    // Were the endpoint for S3 ignored, requests would go to the other, where nothing listens.
    let text = format!(
        "\u{feff}# For the team\r\nexport AWS_ACCESS_KEY_ID={KEY_ID}\r\n\
         export AWS_SECRET_ACCESS_KEY='{SECRET}'  # rotated\r\nAWS_ALLOW_HTTP=true\r\n\
         AWS_ENDPOINT_URL_S3=\"http://{}\"\r\nAWS_ENDPOINT_URL=http://{}\r\n",
        setup.endpoint,
        cluster.address(9)
    );
    fs::write(&keys, text).unwrap();
    mount(&option).success();
    fs::write(directory.join("file"), random_bytes(1, MIB)).unwrap();
    cluster.run(&["status"]).success();
    umount();
    assert_eq!(setup.objects().len(), 1);
    let fsck = || cluster.client_command(&["fsck"]);
    refused(run(without_keys(&mut fsck())), &["no credentials"]);
    run(without_keys(&mut fsck()).arg("--env-file").arg(&keys)).success();
}

#[test]
fn the_endpoint_for_s3_counts_before_the_general_one() {
    let Some(setup) = Setup::start() else { return };
    let mut switch = setup.cluster.client_command(&["contents", STORE]);
    switch.env("AWS_ENDPOINT_URL", format!("http://{}", setup.cluster.address(9)));
    run(switch.env("AWS_ENDPOINT_URL_S3", format!("http://{}", setup.endpoint))).success();
}

#[test]
fn a_store_that_is_gone_can_be_forgotten_once_no_file_needs_it() {
    require_mounts!();
    let Some(setup) = Setup::with_store() else { return };
    let cluster = &setup.cluster;
    let mount = cluster.mount("a");
    save(&mount, "file", &random_bytes(1, 2 * MIB)).unwrap();
    let forget = || run(without_keys(&mut cluster.client_command(&["contents", "forget", STORE])));
    refused(forget(), &["new contents go there"]);
    cluster.run(&["contents", "cluster"]).success();
    refused(forget(), &[&format!("-inum {}", mount.join("file").metadata().unwrap().ino())]);

    fs::remove_dir_all(cluster.path("s3/shared")).unwrap();
    fs::remove_file(mount.join("file")).unwrap();
    refused(cluster.run(&["fsck"]), &["NoSuchBucket", "bizurfs contents forget"]);
    setup.server.kill();
    forget().success();

    mount.kill();
    cluster.fsck();
    let _next = cluster.mount("b");
    wait_until("the space to return", || cluster.fsck()["orphans"] == 0);
    cluster.run(&["status"]).success();
}
