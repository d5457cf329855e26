//! Other people's test suites. After each, fsck must find the filesystem sound.

use bizurfs_tests::{
    Cluster, full_size, installed, keep_descriptors_private, require_mounts, wait_until,
};

/// Runs a script in the root of a mount, and returns what it printed.
fn run_suite(script: &str) -> String {
    keep_descriptors_private();
    let cluster = Cluster::start(3);
    let _mount = cluster.mount_args("a", &["-o", "allow_other,suid,dev"]);
    let output = cluster.shell(&format!("mkdir local; cd a; exec 2>&1; {script}")).success();
    cluster.fsck();
    output
}

#[test]
fn pjdfstest() {
    require_mounts!();
    if !installed(&["pjdfstest"]) {
        return;
    }
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/posix/pjdfstest.toml");
    let output = run_suite(&format!("pjdfstest -c '{config}' -p \"$PWD\" -s \"$PWD/../local\""));
    let summary = output.lines().find(|line| line.starts_with("Summary")).unwrap();
    println!("{summary}");
    let count = |what| {
        let item = summary.split([',', ':']).find_map(|item| item.strip_suffix(what));
        item.unwrap().trim().parse::<u32>().unwrap()
    };
    assert_eq!(count(" failed"), 0, "{output}");
    assert!(count(" passed") >= 380, "{output}");
}

#[test]
fn fsx() {
    require_mounts!();
    if !installed(&["fsx"]) {
        return;
    }
    let operations = if full_size() { 100_000 } else { 2000 };
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/posix/fsx.toml");
    // The last seed also punches holes and the like, in a file of several chunks.
    let output = run_suite(&format!(
        "for seed in 1 2 3; do fsx -N {operations} -S $seed -P ../local $seed & done
        fsx -N {} -S 4 -P ../local -f '{config}' 4
        wait",
        operations / 4
    ));
    assert_eq!(output.matches("All operations completed A-OK").count(), 4, "{output}");
}

#[test]
fn stress_ng() {
    /// The filesystem class, less the stressors that never touch the given directory or that
    /// need what `docs/semantics.md` lists as unsupported.
    const STRESSORS: &str = "access,chdir,chmod,chown,copy-file,dentry,dir,dirdeep,dirmany,\
        dnotify,fallocate,fcntl,filename,flock,fpunch,fsize,hdd,inotify,iomix,lease,link,locka,\
        lockf,lockofd,mknod,msync,open,readahead,rename,seek,symlink,sync-file,touch,utime,xattr";
    require_mounts!();
    if !installed(&["stress-ng"]) {
        return;
    }
    let (stressors, seconds) = if full_size() { (STRESSORS, 5) } else { ("dentry,hdd,lockf", 1) };
    let output = run_suite(&format!(
        "for stressor in {}; do
            stress-ng --$stressor 2 --verify --timeout {seconds} --temp-path . \
                --hdd-bytes 32M --iomix-bytes 32M --fallocate-bytes 32M --copy-file-bytes 128M
        done",
        stressors.replace(',', " ")
    ));
    let passed = output.matches(" successful run completed").count();
    assert_eq!(passed, stressors.split(',').count(), "{output}");
    assert!(!output.contains("fail:"), "{output}");
}

#[test]
fn dbench() {
    require_mounts!();
    if !installed(&["dbench"]) {
        return;
    }
    let output = run_suite(&format!("dbench -D . -t {} 4", if full_size() { 60 } else { 3 }));
    println!("{}", output.lines().last().unwrap());
    assert!(output.contains("Throughput"), "{output}");
    assert!(!output.contains("ERROR") && !output.contains(" failed"), "{output}");
}

#[test]
fn the_suites_run_with_four_fuse_threads() {
    require_mounts!();
    let cluster = Cluster::start(1);
    let mount = cluster.mount("a");
    let count = format!("cat /proc/{}/task/*/comm | grep -c '^fuser-'", mount.process().pid());
    wait_until("four threads", || cluster.shell(&count).stdout == "4\n");
}
