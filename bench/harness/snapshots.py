"""What snapshots cost: the pause of taking one, and the rate of everyday jobs beside ten."""

import json
import time
from argparse import Namespace
from pathlib import Path

from . import mounts
from .clusters import Bizur
from .mounts import Filesystem, files_command, fill
from .processes import run, started
from .results import Results, interleaved
from .rivals import SecondBizur, side_by_side
from .targets import WITH_SNAPSHOTS

FILLED_DIRECTORIES = 32
WRITERS = 2
MARGIN_SECONDS = 0.25
SNAPSHOTS = 10
# New records cost nothing, so another snapshot follows these, and the next job meets old ones.
CREATING_JOBS = ("tar x", "git clone", "write a large file")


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


def everyday_jobs(directory: Path, options: Namespace, results: Results) -> None:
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
        # Single rounds differ by more than the fifth that snapshots may cost.
        longer = Namespace(**{**vars(options), "rounds": 3 * options.rounds})
        for system, job, sample in side_by_side(directory, longer, systems):
            results.add(f"snapshots: {job}", system, sample)
            if system == WITH_SNAPSHOTS and job in CREATING_JOBS:
                take(snapshotted)
