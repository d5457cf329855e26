//! Quotas as programs meet them.

use bizurfs_tests::{refused, require_mounts};

use crate::pair::Pair;

#[test]
fn a_full_directory_refuses_at_write_and_shows_in_df() {
    require_mounts!();
    let pair = Pair::start();
    let script =
        "export LC_ALL=C; exec 2>&1; mkdir -p a/team a/tree/inner; echo text > a/tree/inner/file
        bizurfs quota set a/team --bytes 1M --files 4 > /dev/null
        dd if=/dev/zero of=b/team/large bs=64k count=99 status=none || true
        df -k --output=size,used,avail,itotal,iused a/team | tail -1 | xargs
        rm a/team/large; mv b/tree b/team; cat a/team/tree/inner/file
        touch b/team/fourth b/team/fifth || true";
    let expected = "dd: error writing 'b/team/large': Disk quota exceeded\n1024 1024 0 4 1\ntext\n\
        touch: cannot touch 'b/team/fifth': Disk quota exceeded\n";
    assert_eq!(pair.shell(script), expected);
    let report = pair.cluster.run(&["quota", "show", "/team/tree", "--json"]).json();
    assert_eq!((&report["used_bytes"], &report["used_files"]), (&5.into(), &4.into()));
    for (line, words) in [
        ("set /team/tree --files 9", &["\"/team\"", "nested"][..]),
        ("set /nowhere --files 9", &["/nowhere"]),
        ("set /team --bytes 10X", &["10X"]),
        ("set . --files 9", &["on no mount"]),
        ("remove /", &["no quota"]),
    ] {
        let arguments = Vec::from_iter(["quota"].into_iter().chain(line.split(' ')));
        refused(pair.cluster.run(&arguments), words);
    }
    assert_eq!(pair.cluster.run(&["quota", "show", "--json"]).json()["quotas"][0], report);
    pair.cluster.fsck();
}
