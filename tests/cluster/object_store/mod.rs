//! Contents in a real S3 server on loopback.

mod backups;
mod gate;
mod snapshots;
mod troubles;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bizurfs_tests::{
    Cluster, Process, files_under, installed, random_bytes, require_mounts, run, wait_until,
    with_checksums,
};

const KEY_ID: &str = "test-key";
const SECRET: &str = "test-secret-4f9c2e";
const STORE: &str = "s3://shared/team files";
const MIB: usize = 1 << 20;

struct Setup {
    server: Process,
    cluster: Cluster,
    /// Stands in for the instance metadata service, so that no mistake can reach a real one.
    metadata: TcpListener,
    endpoint: String,
}

impl Setup {
    fn start() -> Option<Self> {
        if !installed(&["s3s-fs"]) {
            return None;
        }
        let metadata = TcpListener::bind("127.0.0.1:0").unwrap();
        // While this holds the port on 127.0.0.1, the kernel hands it to no other test.
        let port = metadata.local_addr().unwrap().port().to_string();
        let endpoint = format!("127.0.0.2:{port}");
        let cluster = Cluster::builder(1)
            .env("AWS_ACCESS_KEY_ID", KEY_ID)
            .env("AWS_SECRET_ACCESS_KEY", SECRET)
            .env("AWS_ENDPOINT_URL", &format!("http://{endpoint}"))
            .env("AWS_METADATA_ENDPOINT", &format!("http://127.0.0.1:{port}"))
            .env("AWS_ALLOW_HTTP", "true")
            .env("NO_PROXY", "*")
            .start();
        cluster.directory("s3/shared/team files");
        let mut command = cluster.command("s3s-fs");
        command.args(["--host", "127.0.0.2", "--port", &port]);
        command.args(["--access-key", KEY_ID, "--secret-key", SECRET, "s3"]);
        let setup = Self { server: cluster.spawn("s3", command), cluster, metadata, endpoint };
        setup.wait_for_server();
        Some(setup)
    }

    fn wait_for_server(&self) {
        wait_until("the S3 server", || TcpStream::connect(&self.endpoint).is_ok());
    }

    fn objects(&self) -> Vec<PathBuf> {
        files_under(&self.cluster.path("s3/shared"))
    }
}

#[test]
fn contents_go_to_a_shared_bucket_and_leave_it_again() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    let foreign = cluster.path("s3/shared/team files/1-0-1-0-4-0000000000000000");
    fs::write(&foreign, "ours").unwrap();
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let data = random_bytes(1, 3 * MIB);

    fs::write(a.join("before"), &data).unwrap();
    cluster.run(&["contents", STORE]).success();
    fs::write(a.join("during"), &data).unwrap();
    fs::write(a.join("small"), "small").unwrap();
    cluster.run(&["contents", "cluster"]).success();
    fs::write(a.join("after"), &data).unwrap();
    for name in ["before", "during", "after"] {
        assert!(fs::read(b.join(name)).unwrap() == data, "{name}");
    }
    let sizes = setup.objects().into_iter().map(|path| path.metadata().unwrap().len());
    assert_eq!(sizes.sum::<u64>(), (with_checksums(data.len()) + "ours".len()) as u64);
    assert_eq!(cluster.fsck()["stored_bytes"], 3 * with_checksums(data.len()) + "small".len());

    let c = cluster.mount("c");
    let mut page = [0; 4096];
    File::open(c.join("during")).unwrap().read_exact_at(&mut page, 3 * MIB as u64 / 2).unwrap();
    assert!(page == data[3 * MIB / 2..][..4096]);

    let object = setup.objects().into_iter().find(|path| *path != foreign).unwrap();
    fs::write(object, "rotten").unwrap();
    assert_eq!(
        cluster.run(&["fsck", "--repair", "--json"]).json()["problems"][0]["kind"],
        "lost_blob"
    );
    fs::remove_file(b.join("during")).unwrap();
    wait_until("the objects to go", || setup.objects() == [foreign.clone()]);
    cluster.fsck();

    let stored = |text: &str| {
        run(cluster.command("grep").args(["-rqF", text]).arg(cluster.data(0))).code == Some(0)
    };
    assert!(stored(STORE) && !stored(SECRET) && !stored(&setup.endpoint));
}

#[test]
fn an_outage_beyond_the_timeout_fails_fsync_and_leaves_the_file_as_it_was() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    setup.cluster.run(&["contents", STORE]).success();
    let (a, b) = (setup.cluster.mount_args("a", &["--timeout", "8"]), setup.cluster.mount("b"));
    let data = random_bytes(1, MIB);
    fs::write(a.join("file"), &data).unwrap();

    setup.server.kill();
    let mut file = File::options().write(true).open(a.join("file")).unwrap();
    file.write_all(&random_bytes(2, 2 * MIB)).unwrap();
    assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    drop(file);
    fs::write(a.join("small"), "needs no store").unwrap();

    setup.server.restart();
    setup.wait_for_server();
    for mount in [a, b] {
        assert!(fs::read(mount.join("file")).unwrap() == data);
    }
    assert_eq!(
        setup.cluster.fsck()["stored_bytes"],
        with_checksums(data.len()) + "needs no store".len()
    );
}

/// Answers one request as an instance's metadata service would.
fn answer_as_metadata_service(mut connection: &TcpStream) {
    let lines = BufReader::new(connection).lines().map(Result::unwrap);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let body = match head[0].contains("/security-credentials/role") {
        true => format!(
            r#"{{"AccessKeyId": "{KEY_ID}", "SecretAccessKey": "{SECRET}",
                 "Token": "token", "Expiration": "2999-01-01T00:00:00Z"}}"#
        ),
        false => "role".into(),
    };
    let head = format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}", body.len());
    write!(connection, "{head}\r\n\r\n{body}").unwrap();
}

#[test]
fn a_store_is_chosen_only_with_credentials_that_work() {
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    let switch = || cluster.client_command(&["contents", STORE]);
    let keyless = || {
        let mut command = switch();
        command.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
        command.env_remove("BIZURFS_INSTANCE_CREDENTIALS");
        command
    };
    assert!(run(&mut keyless()).failure().contains("set AWS_ACCESS_KEY_ID"));
    assert!(run(switch().env("AWS_SECRET_ACCESS_KEY", "wrong")).failure().contains("403"));
    assert!(cluster.run(&["contents"]).success().contains("cluster"));
    setup.metadata.set_nonblocking(true).unwrap();
    assert!(setup.metadata.accept().is_err(), "the metadata service was asked");

    let mut opted_in = keyless();
    opted_in.env("BIZURFS_INSTANCE_CREDENTIALS", "1");
    let switching = cluster.spawn("contents", opted_in);
    wait_until("the switch", || {
        if let Ok((connection, _)) = setup.metadata.accept() {
            answer_as_metadata_service(&connection);
        }
        !switching.is_running()
    });
    assert!(switching.wait().success(), "{}", switching.log());
    assert!(cluster.run(&["contents"]).success().contains(STORE));
}
