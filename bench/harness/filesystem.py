"""bizurfs and JuiceFS under the same filesystem loads."""

import functools
import json
import shutil
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from . import mounts, tools
from .clusters import Bare, Bizur, Cluster, Etcd, Redis
from .mounts import Filesystem, files, files_command
from .processes import run, seconds_taken, started
from .results import RATE, Results, Sample, interleaved

Rows = Iterator[tuple[str, Sample]]

# With directories scattered over three nodes, one node leads none of twelve once in 130 times.
FAILOVER_DIRECTORIES = 12
WARM_NAMES = 50
WARM_CALLS = 5000


def by_ranks(filesystem: Filesystem, ranks: int, count: int) -> Rows:
    directories, wrapper = filesystem.a.new_directories(ranks), filesystem.wrapper
    if shutil.which("mdtest"):
        rates = tools.mdtest(directories[0], ranks, count, wrapper)
    else:
        rates = {
            name: files(name, directories, wrapper, count=count)[RATE] for name in tools.MDTEST_ROWS
        }
    for operation, rate in rates.items():
        yield f"{operation} x{ranks}", {RATE: rate}


def across_mounts(filesystem: Filesystem, count: int) -> Rows:
    own, shared = filesystem.a.new_directories(2)
    other = filesystem.b.view_of(own)
    files("create", [own], count=count)
    yield "stat from a second mount, cold", files("stat", [other], count=count)
    yield "stat, warm", files("lookup", [other], first=min(WARM_NAMES, count), count=WARM_CALLS)
    yield "rename", files("rename", [own], filesystem.wrapper, count=count)
    both = [shared, filesystem.b.view_of(shared)]
    yield (
        "two mounts creating in one directory",
        files("create", both, filesystem.wrapper, count=count),
    )


def pack(tree: Path, archive: Path) -> int:
    """Returns how many entries it has."""
    return len(run(["tar", "-cvf", archive, "-C", tree, "."]).splitlines())


def real_tree(filesystem: Filesystem, archive: Path, entries: int) -> Rows:
    (target,) = filesystem.a.new_directories(1)
    for name, job in (("tar x", ["tar", "-xf", archive, "-C"]), ("rm -r", ["rm", "-r"])):
        command = [*filesystem.wrapper, *job, target]
        yield name, {RATE: entries / seconds_taken(functools.partial(run, command))}


def fio_engines(filesystem: Filesystem, count: int) -> Rows:
    (target,) = filesystem.a.new_directories(1)
    for engine in ("filecreate", "filestat", "filedelete"):
        yield f"fio {engine}", {"mean_ms": tools.fio_latency_ms(target, engine, count)}


def survive(cluster: Cluster, victim: int, fault: str, directories: list[Path]) -> Sample:
    """Creates, stats and removes files while a node fails. Their names are new to `directories`."""
    with started(files_command("churn", directories, first=time.time_ns())) as finish:
        time.sleep(0.5)
        with cluster.failing(victim, fault):
            time.sleep(1.5)
            return json.loads(finish())


def stream(filesystem: Filesystem, local: Path, options: Namespace, results: Results) -> None:
    for name in interleaved([filesystem.name, "local disk, 3 copies"], options.rounds):
        ours = name == filesystem.name
        target = filesystem.a.new_directories(1)[0] if ours else local / "copies"
        target.mkdir(exist_ok=True)
        rate = tools.stream_mib_per_second(target, "write", options.stream_mib, 1 if ours else 3)
        results.add("sequential write", name, {"mib_per_second": rate})
        if ours:
            view = filesystem.b.view_of(target)
            rate = tools.stream_mib_per_second(view, "read", options.stream_mib)
            results.add("sequential read from a second mount", name, {"mib_per_second": rate})
        else:
            # Ours stay, or reclaiming them would take disk time from the next run.
            shutil.rmtree(target)
            run(["sync", "--file-system", local])


def compare(directory: Path, options: Namespace, results: Results, slow_sync: bool) -> None:
    with (
        Bizur(directory, slow_sync) as bizur,
        Etcd(directory, slow_sync) as etcd,
        Redis(directory, slow_sync) as redis,
        mounts.bizurfs(bizur) as ours,
        mounts.juicefs(etcd) as on_etcd,
        mounts.juicefs(redis) as on_redis,
        Bare(directory) as bare,
        mounts.bare(bare) as floor,
    ):
        bizur.leader()
        durable = [ours, on_etcd, on_redis]
        if slow_sync:
            for filesystem in interleaved(durable, options.rounds):
                for ranks in (1, 8):
                    count = options.files // 4
                    directories = filesystem.a.new_directories(ranks)
                    for operation in ("create", "remove"):
                        sample = files(operation, directories, count=count)
                        results.add(f"slow sync: {operation} x{ranks}", filesystem.name, sample)
            return

        if "files" in options.sections:
            archive = directory / "tree.tar"
            entries = pack(options.tree, archive)
            for filesystem in interleaved([*durable, floor], options.rounds):
                for rows in (
                    by_ranks(filesystem, 1, options.files),
                    by_ranks(filesystem, 8, options.files),
                    across_mounts(filesystem, options.files // 2),
                    real_tree(filesystem, archive, entries),
                ):
                    for name, sample in rows:
                        results.add(name, filesystem.name, sample)
        if "fio" in options.sections:
            for filesystem in interleaved(durable, options.rounds):
                for name, sample in fio_engines(filesystem, options.files // 8):
                    results.add(name, filesystem.name, sample)
        if "files-failover" in options.sections:
            for fault in ("killed", "frozen"):
                for filesystem, cluster in interleaved(
                    [(ours, bizur), (on_etcd, etcd)], options.rounds
                ):
                    directories = filesystem.a.new_directories(FAILOVER_DIRECTORIES)
                    sample = survive(cluster, cluster.leader(), fault, directories)
                    results.add(f"files, node {fault}", filesystem.name, sample)
        if "stream" in options.sections:
            stream(ours, directory, options, results)
