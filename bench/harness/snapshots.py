"""What snapshots cost: the pause of taking one, and the rate of everyday jobs beside ten."""

import json
import time
from argparse import Namespace
from pathlib import Path

from . import everyday, mounts, tools
from .clusters import Bizur
from .filesystem import Rows, pack, real_tree
from .mounts import Filesystem, files_command, fill
from .processes import run, started
from .results import Results, interleaved
from .targets import WITH_SNAPSHOTS

FILLED_DIRECTORIES = 32
WRITERS = 2
MARGIN_SECONDS = 0.25
SNAPSHOTS = 10
# New records cost nothing, so another snapshot follows these, and the next job meets old ones.
CREATING_JOBS = ("tar x", "git clone", "write a large file")


class SecondBizur(Bizur):
    name = "second"
    first_port = 7511


def take(cluster: Bizur) -> str:
    name = f"s{next(mounts.serial)}"
    run(cluster.client("snapshot", "create", name))
    return name


def pauses(
    cluster: Bizur, filesystem: Filesystem, size: str, options: Namespace, results: Results
) -> None:
    """The slowest call of steady writers. Leaves no snapshot behind."""
    taken = []
    for is_taken in interleaved([True, False], 3 * options.rounds):
        directories = filesystem.a.new_directories(WRITERS)
        with started(files_command("churn", directories)) as finish:
            time.sleep(MARGIN_SECONDS)
            if is_taken:
                taken.append(take(cluster))
            else:
                # Starting a command takes the processor from the writers too.
                run(cluster.client("snapshot", "schedule"))
            time.sleep(MARGIN_SECONDS)
            sample = json.loads(finish())
        experiment = "writes while a snapshot is taken" if is_taken else "writes while none is"
        results.add(experiment, size, {key: sample[key] for key in ("max_ms", "errors")})
    for name in taken:
        run(cluster.client("snapshot", "delete", name))


def taking(directory: Path, options: Namespace, results: Results) -> None:
    sizes = {"small": options.files, "large": options.growth_files}
    if "growth" in options.sections:
        # That section has filled such a tree, and measured on it.
        del sizes["large"]
    with Bizur(directory) as cluster, mounts.bizurfs(cluster) as filesystem:
        large, *spread = filesystem.a.new_directories(1 + FILLED_DIRECTORIES)
        stored = 0
        for size, total in sizes.items():
            # Names need only be new, so each fill starts at the number of all files so far.
            half = max(total - stored, 0) // 2
            fill(cluster, large, stored, half)
            for small in spread:
                fill(cluster, small, stored, half // len(spread))
            stored = total
            cluster.leader()
            pauses(cluster, filesystem, size, options, results)


def large_file(filesystem: Filesystem, mib: int) -> Rows:
    (target,) = filesystem.a.new_directories(1)
    for name in ("write a large file", "overwrite it"):
        yield name, {"mib_per_second": tools.stream_mib_per_second(target, "write", mib)}


def everyday_jobs(directory: Path, options: Namespace, results: Results) -> None:
    repository, archive = directory / "tree.git", directory / "tree.tar"
    files = everyday.make_repository(options.tree, repository)
    entries = pack(options.tree, archive)

    def small_jobs(filesystem: Filesystem) -> Rows:
        yield from real_tree(filesystem, archive, entries)
        yield from everyday.on_a_checkout(filesystem, repository, files)
        yield "appends of one line", everyday.appends(filesystem)

    def large_jobs(filesystem: Filesystem) -> Rows:
        return large_file(filesystem, max(options.stream_mib // 8, 1))

    with (
        Bizur(directory) as plain,
        SecondBizur(directory) as snapshotted,
        mounts.bizurfs(plain) as without,
        mounts.bizurfs(snapshotted) as beside,
    ):
        plain.leader()
        snapshotted.leader()
        for _ in range(SNAPSHOTS):
            take(snapshotted)
        systems = [("none", without), (WITH_SNAPSHOTS, beside)]
        # Apart, since the disk stays busy with the large ones for a while.
        for jobs in (small_jobs, large_jobs):
            for system, filesystem in interleaved(systems, options.rounds):
                for job, sample in jobs(filesystem):
                    results.add(f"snapshots: {job}", system, sample)
                    if filesystem is beside and job in CREATING_JOBS:
                        take(snapshotted)
