//! A listing that is stuck between our reply and its use, and holds its directory's lock.

use bizurfs_tests::require_mounts;

use crate::pair::Pair;

/// The listing's buffer is a file of the frozen mount `c`, so it sticks at its first entry.
const PRELUDE: &str = r#"
import ctypes, glob, mmap, os, signal, time

def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)

def start(action):
    if pid := os.fork():
        return pid
    try:
        os._exit(int(bool(action())))
    except OSError as error:
        os._exit(error.errno)

def end_of(pid):
    wait_until(lambda: os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

def read(pattern):
    for path in glob.glob(pattern):
        try:
            yield from open(path).read().split()
        except OSError:
            pass

def waits_in(word, *pids):
    return any(word in place for pid in pids for place in read(f"/proc/{pid}/task/*/wchan"))

def is_repairing():
    return waits_in("inval_entry", MOUNT_B, *read(f"/proc/{MOUNT_B}/task/*/children"))

def list_into_frozen_mount():
    buffer = mmap.mmap(os.open("c/buffer", os.O_RDWR), 4096)
    directory = os.open("b/d", os.O_RDONLY)
    os.stat("b/d/doomed")
    os.kill(MOUNT_C, signal.SIGSTOP)
    wait_until(lambda: waits_in("signal_stop", MOUNT_C))
    address = ctypes.byref(ctypes.c_char.from_buffer(buffer))
    ctypes.CDLL(None).getdents64(directory, address, ctypes.c_size_t(4096))

os.mkdir("a/d")
for path in ("a/d/doomed", "a/d/other", "a/buffer"):
    open(path, "w").write("x" * 4096)
# Names are lent only under a lease, and in a quiet directory.
time.sleep(2)
os.listdir("b/d")
listing = start(list_into_frozen_mount)
wait_until(lambda: waits_in("folio", listing) or waits_in("page", listing))
"#;

fn run(program: &str) -> String {
    let pair = Pair::with(&["-o", "cache=names"]);
    let c = pair.cluster.mount("c");
    let [b, c] = [&pair.b, &c].map(|mount| mount.process().pid());
    pair.python(&format!("MOUNT_B, MOUNT_C = {b}, {c}{PRELUDE}{program}"))
}

#[test]
fn a_name_that_is_installed_after_its_removal_is_never_seen() {
    require_mounts!();
    let program = r#"
os.unlink("a/d/doomed")
looker = start(lambda: os.path.exists("b/d/doomed"))
wait_until(is_repairing)
time.sleep(1)
os.kill(MOUNT_C, signal.SIGCONT)
print(end_of(listing), end_of(looker), os.path.exists("b/d/doomed"))
"#;
    assert_eq!(run(program), "0 0 False\n");
}

#[test]
fn a_mount_that_is_killed_while_it_takes_a_name_back_leaves_nobody_hanging() {
    require_mounts!();
    let program = r#"
remover = start(lambda: os.unlink("b/d/other"))
wait_until(lambda: waits_in("unlink", remover))
os.unlink("a/d/doomed")
looker = start(lambda: os.stat("b/d/doomed"))
wait_until(is_repairing)
for helper in read(f"/proc/{MOUNT_B}/task/*/children"):
    os.kill(int(helper), signal.SIGTERM)
os.kill(MOUNT_B, signal.SIGKILL)
wait_until(lambda: "Z" in read(f"/proc/{MOUNT_B}/stat"))
os.kill(MOUNT_C, signal.SIGCONT)
print(*(end_of(pid) in (errno.ENOTCONN, errno.ECONNABORTED) for pid in (remover, looker)))
"#;
    assert_eq!(run(&format!("import errno{program}")), "True True\n");
}
