//! What container runtimes ask of a filesystem.

use bizurfs_tests::require_mounts;

use crate::pair::Pair;

fn kernel_is_at_least(wanted: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers =
        release.split(|it: char| !it.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    numbers.take(2).ge(wanted)
}

#[test]
fn it_is_the_upper_layer_of_an_overlay() {
    require_mounts!();
    let script = "mkdir -p lower/gone lower/anew merged a/upper a/work
        for name in edited removed renamed gone/x anew/x; do echo lower > lower/$name; done
        overlay() { mount -t overlay none -o lowerdir=lower,upperdir=$1/upper,workdir=$1/work merged; }
        overlay a; cd merged
        echo upper >> edited; rm -r removed gone anew; mv renamed moved; mkdir anew
        cd ..; umount merged; stat -c '%F %t:%T' b/upper/renamed
        overlay b; find merged -mindepth 1 | sort; cat merged/edited merged/moved; umount merged";
    let pair = Pair::public();
    assert_eq!(
        pair.shell(script),
        "character special file 0:0\nmerged/anew\nmerged/edited\nmerged/moved\nlower\nupper\nlower\n"
    );
    pair.cluster.fsck();
}

#[test]
fn it_can_be_id_mapped_where_the_kernel_allows() {
    require_mounts!();
    let pair = Pair::public();
    let program = r#"
import ctypes, os, subprocess
libc = ctypes.CDLL(None, use_errno=True)
holder = subprocess.Popen(["unshare", "--user", "sh", "-c", "echo; cat"], stdin=-1, stdout=-1)
holder.stdout.readline()
for kind in "ug":
    with open(f"/proc/{holder.pid}/{kind}id_map", "w") as ids:
        ids.write("0 5000 1000")
namespace = os.open(f"/proc/{holder.pid}/ns/user", os.O_RDONLY)
OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR, HERE, EMPTY_PATH, IDMAP = 428, 429, 442, -100, 0x1000, 1 << 20
tree = libc.syscall(OPEN_TREE, HERE, b"a", 1)
attributes = (ctypes.c_uint64 * 4)(IDMAP, 0, 0, namespace)
if libc.syscall(MOUNT_SETATTR, tree, b"", EMPTY_PATH, attributes, 32) != 0:
    print(os.strerror(ctypes.get_errno()))
else:
    os.mkdir("mapped")
    assert libc.syscall(MOVE_MOUNT, tree, b"", HERE, b"mapped", 4) == 0
    os.close(tree)
    os.mkdir("b/home")
    os.chown("b/home", 7, 7)
    subprocess.run("mkdir d; echo > d/f; ln -s f d/s", shell=True, check=True, cwd="mapped/home", user=5007, group=5007)
    for root in "mapped", "b":
        print(*{(it.st_uid, it.st_gid) for it in (os.lstat(f"{root}/home/{name}") for name in ("", "d", "d/f", "d/s"))})
    subprocess.run(["umount", "mapped"], check=True)
"#;
    let expected =
        if kernel_is_at_least([6, 12]) { "(5007, 5007)\n(7, 7)\n" } else { "Invalid argument\n" };
    assert_eq!(pair.python(program), expected);
}

#[test]
fn a_birth_time_outlasts_every_change() {
    require_mounts!();
    let script = "touch a/file; mkdir a/directory; stat -c '%W %Z' b/file b/directory; sleep 1.1
        echo more >> a/file; touch -d @1 a/file a/directory; mv a/file a/directory/file
        stat -c '%W %r' b/directory/file b/directory";
    let printed = Pair::start().shell(script);
    let numbers = Vec::from_iter(printed.split_whitespace().map(|it| it.parse::<u64>().unwrap()));
    // Older kernels do not ask.
    let [file, directory] =
        if kernel_is_at_least([6, 6]) { [numbers[1], numbers[3]] } else { [0, 0] };
    assert_eq!([0, 2, 4, 5, 6, 7].map(|it| numbers[it]), [file, directory, file, 0, directory, 0]);
}

#[test]
fn no_file_handle_is_given_out() {
    require_mounts!();
    let program = r#"
import ctypes, os
libc = ctypes.CDLL(None, use_errno=True)
handle, mount = (ctypes.c_uint32 * 34)(128), ctypes.c_int()
print(libc.name_to_handle_at(-100, b"a", handle, ctypes.byref(mount), 0) and ctypes.get_errno())
"#;
    let expected = if kernel_is_at_least([6, 9]) { libc::EOPNOTSUPP } else { 0 };
    assert_eq!(Pair::start().python(program), format!("{expected}\n"));
}

#[test]
fn a_subdirectory_is_the_whole_of_its_mount() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("mkdir -p a/home/ann; echo old > a/home/ann/note; touch a/other");
    pair.cluster.run(&["snapshot", "create", "s"]).success();
    let _part = pair.cluster.mount_args("part", &["-o", "subdir=/home/ann"]);
    let script = "echo new > part/note; cat b/home/ann/note part/.snapshots/s/note
        ls part; touch b/home/ann/more; ls part; stat -c %i part b/home/ann | uniq | wc -l";
    assert_eq!(pair.shell(script), "new\nold\nnote\nmore\nnote\n1\n");
    pair.cluster.directory("empty");
    for missing in ["subdir=/nowhere", "subdir=/other"] {
        let refusal = pair.cluster.run(&["mount", "empty", "-o", missing]).failure();
        assert!(refusal.contains(&missing[7..]), "{refusal}");
    }
}
