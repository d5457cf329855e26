"""What people do all day, on bizurfs and on JuiceFS with one synced Redis."""

import os
import random
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from . import mounts, tools
from .clusters import Bare, Bizur, Redis
from .filesystem import Rows
from .mounts import Filesystem
from .processes import Command, run, run_json, seconds_taken
from .results import RATE, Results, Sample, interleaved

# So that the user's settings change nothing, and no git outlives its command.
GIT = ["env", "GIT_CONFIG_GLOBAL=/dev/null", "git", "-c", "maintenance.auto=false"]
LARGE_MIB = 256
PAGE = 4096
RANDOM_READS = 2000
WRITING = f"write {LARGE_MIB} MiB and sync"
READING = f"read {LARGE_MIB} MiB on the other mount"
STATS = 20_000
LINES = 2000


def rate(count: int, action: Callable[[], object]) -> Sample:
    return {RATE: count / seconds_taken(action)}


def make_repository(tree: Path, repository: Path) -> int:
    """Returns how many files it has."""
    run([*GIT, "init", "--bare", repository])
    git = [*GIT, f"--git-dir={repository}", f"--work-tree={tree}"]
    run([*git, "add", "--all"])
    run([*git, "-c", "user.name=bench", "-c", "user.email=", "commit", "--message=tree"])
    run([*git, "gc"])
    return len(run([*git, "ls-files"]).splitlines())


def on_a_checkout(filesystem: Filesystem, repository: Path, files: int) -> Rows:
    def of(command: Command, times: int = 1) -> Sample:
        return rate(times * files, lambda: [run(command) for _ in range(times)])

    (here,) = filesystem.a.new_directories(1)
    yield "git clone", of([*filesystem.wrapper, *GIT, "clone", "--no-local", repository, here])
    yield "git status, ten times", of([*GIT, "-C", here, "status"], times=10)
    find = ["find", here, "-ls"]
    run(find)
    yield "find -ls, warm", of(find)
    grep = ["grep", "-rc", "--exclude-dir=.git", "e", filesystem.b.view_of(here)]
    for state in ("cold", "warm"):
        yield f"grep -r on the other mount, {state}", of(grep)


def deep_stat(filesystem: Filesystem) -> Rows:
    path = filesystem.a.new_directories(1)[0] / "2/3/4/file"
    path.parent.mkdir(parents=True)
    path.touch()
    name = str(path)

    def look() -> None:
        for _ in range(STATS):
            os.stat(name)

    look()
    yield "stat five levels down, warm", rate(STATS, look)


def large_files(filesystem: Filesystem) -> Rows:
    """Each way of reading has a file of its own, so that neither finds it cached."""
    streamed, sampled = filesystem.a.new_directories(2)
    written = tools.stream_mib_per_second(streamed, "write", LARGE_MIB)
    yield WRITING, {"mib_per_second": written}
    read = tools.stream_mib_per_second(filesystem.b.view_of(streamed), "read", LARGE_MIB)
    yield READING, {"mib_per_second": read}

    tools.stream_mib_per_second(sampled, "write", LARGE_MIB)
    (path,) = filesystem.b.view_of(sampled).iterdir()
    pages = random.Random(1).sample(range((LARGE_MIB << 20) // PAGE), RANDOM_READS)
    with path.open("rb", buffering=0) as file:
        reads = rate(len(pages), lambda: [os.pread(file.fileno(), PAGE, at * PAGE) for at in pages])
    yield "random 4 KiB reads on the other mount", reads


def large_copies(directory: Path) -> Rows:
    """The floor: three copies on the local disk, and one of them read back from there."""
    target = Path(tempfile.mkdtemp(dir=directory))
    yield WRITING, {"mib_per_second": tools.stream_mib_per_second(target, "write", LARGE_MIB, 3)}
    yield READING, {"mib_per_second": tools.stream_mib_per_second(target, "read", LARGE_MIB)}


def appends(filesystem: Filesystem) -> Sample:
    """Closing counts, since that is when buffered lines are stored."""
    path = filesystem.a.new_directories(1)[0] / "log"

    def log() -> None:
        with path.open("ab", buffering=0) as file:
            for number in range(LINES):
                file.write(b"%99d\n" % number)

    return rate(LINES, log)


def compare(directory: Path, options: Namespace, results: Results) -> None:
    repository = directory / "tree.git"
    files = make_repository(options.tree, repository)
    with (
        Bizur(directory) as bizur,
        Redis(directory) as redis,
        mounts.bizurfs(bizur) as ours,
        mounts.bizurfs(bizur, "append=buffered") as buffering,
        mounts.juicefs(redis) as theirs,
        Bare(directory) as bare,
        mounts.bare(bare) as floor,
    ):
        bizur.leader()
        for filesystem in interleaved([ours, theirs, floor], options.rounds):
            for rows in (on_a_checkout(filesystem, repository, files), deep_stat(filesystem)):
                for name, sample in rows:
                    results.add(name, filesystem.name, sample)
        for filesystem in interleaved([ours, buffering, theirs], options.rounds):
            results.add("appends of one line", filesystem.name, appends(filesystem))
            if filesystem is ours:
                results.add("appends of one line", bare.name, run_json(bare.client("load", 1, 1)))
        # Apart, since the disk stays busy with these for a while.
        for filesystem in interleaved([ours, theirs, floor], options.rounds):
            rows = large_copies(directory) if filesystem is floor else large_files(filesystem)
            for name, sample in rows:
                results.add(name, filesystem.name, sample)
