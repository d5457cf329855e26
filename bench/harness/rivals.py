"""The everyday jobs on two clusters of ours in turn, which differ in one thing."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from . import everyday, mounts, tools
from .clusters import Bizur
from .filesystem import Rows, pack, real_tree
from .mounts import Filesystem
from .results import OURS, Results, Sample, interleaved
from .targets import BASELINE

BASELINE_VARIABLE = "BIZURFS_BASELINE_BINARY"


class SecondBizur(Bizur):
    name = "second"
    first_port = 7511


class Baseline(SecondBizur):
    def binary(self) -> str:
        return os.environ[BASELINE_VARIABLE]


def side_by_side(
    directory: Path, options: Namespace, systems: list[tuple[str, Filesystem]]
) -> Iterator[tuple[str, str, Sample]]:
    """Yields a system's name, a job and its sample, before the next job starts."""
    repository, archive = directory / "tree.git", directory / "tree.tar"
    files = everyday.make_repository(options.tree, repository)
    entries = pack(options.tree, archive)

    def small_jobs(filesystem: Filesystem) -> Rows:
        yield from real_tree(filesystem, archive, entries)
        yield from everyday.on_a_checkout(filesystem, repository, files)
        yield "appends of one line", everyday.appends(filesystem)

    def large_jobs(filesystem: Filesystem) -> Rows:
        (target,), mib = filesystem.a.new_directories(1), max(options.stream_mib // 8, 1)
        for name in ("write a large file", "overwrite it"):
            yield name, {"mib_per_second": tools.stream_mib_per_second(target, "write", mib)}

    # Apart, since the disk stays busy with the large ones for a while.
    for jobs in (small_jobs, large_jobs):
        for system, filesystem in interleaved(systems, options.rounds):
            for job, sample in jobs(filesystem):
                yield system, job, sample


def compare_with_baseline(directory: Path, options: Namespace, results: Results) -> None:
    """Twice, with the other started first, since its place on the disk may favour one."""
    builds: list[tuple[str, type[Bizur]]] = [(OURS, Bizur), (BASELINE, Baseline)]
    for number, order in enumerate((builds, builds[::-1])):
        place = directory / str(number)
        place.mkdir()
        with ExitStack() as running:
            systems = []
            for name, build in order:
                cluster = running.enter_context(build(place))
                systems.append((name, running.enter_context(mounts.bizurfs(cluster))))
                cluster.leader()
            for system, job, sample in side_by_side(place, options, systems):
                results.add(f"baseline: {job}", system, sample)
