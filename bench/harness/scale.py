"""bizurfs alone: how it grows, what it uses, and what moving its shards costs."""

import json
import time
from argparse import Namespace
from pathlib import Path

from . import mounts, snapshots, tools
from .clusters import Bizur
from .filesystem import survive
from .mounts import Mount, files, files_command, fill
from .processes import run, seconds_taken, started
from .results import OURS, Results, Sample

SPREAD_DIRECTORIES = 32
SETTLE_SECONDS = 2
IDLE_SECONDS = 5


def peak_memory(cluster: Bizur, *mounted: Mount) -> Sample:
    return {
        "node_mib": max(node.peak_mib() for node in cluster.nodes),
        "mount_mib": max(mount.daemon.peak_mib() for mount in mounted),
    }


def growth(directory: Path, options: Namespace, results: Results) -> None:
    """Measures at two sizes: the one large directory grows 100-fold, and all files 10-fold."""
    total, calls = options.growth_files, options.files * 2
    with (
        Bizur(directory) as cluster,
        mounts.bizurfs(cluster) as filesystem,
        mounts.mounted(cluster.client("mount", "-o", "cache=none"), directory) as uncached,
    ):
        large = filesystem.a.new_directories(1)
        spread = filesystem.a.new_directories(SPREAD_DIRECTORIES)
        in_large = in_spread = 0
        for size, entries, everything in (
            ("small", total // 200, total // 10),
            ("large", total // 2, total),
        ):
            fill(cluster, large[0], in_large, entries - in_large)
            files("create", spread, first=in_spread, count=everything - entries - in_spread)
            in_large, in_spread = entries, everything - entries
            far = [uncached.view_of(large[0])]
            for _ in range(options.rounds):
                for name, operation, directories, first in (
                    ("create in one directory", "create", large, in_large),
                    ("remove in one directory", "remove", large, in_large),
                    ("lookup in one directory", "lookup", large, in_large),
                    ("lookup in one directory, cache=none", "lookup", far, in_large),
                    ("create in many directories", "create", spread, in_spread),
                    ("stat in many directories", "stat", spread, in_spread),
                    ("remove in many directories", "remove", spread, in_spread),
                ):
                    sample = files(operation, directories, first=first, count=calls)
                    results.add(f"growth: {name}", size, sample)
            listing = files("list", [filesystem.b.view_of(large[0])], count=in_large)
            results.add("growth: entries listed", size, listing)
            results.add("growth: memory", size, peak_memory(cluster, filesystem.a, filesystem.b))

        if "snapshots" in options.sections:
            snapshots.pauses(cluster, filesystem, "large", options, results)

        stalls = []
        for victim in range(cluster.size):
            cluster.leader()
            stalls.append(survive(cluster, victim, "killed", large))
        # Only one of the three led the directory.
        worst = max(stall["max_ms"] for stall in stalls)
        errors = sum(stall["errors"] for stall in stalls)
        results.add("large directory, node killed", OURS, {"max_ms": worst, "errors": errors})
        for _ in range(options.rounds):
            results.add("restart", OURS, {"seconds": seconds_taken(lambda: cluster.restart(0))})


def footprint(directory: Path, options: Namespace, results: Results) -> None:
    with Bizur(directory) as cluster, mounts.bizurfs(cluster) as filesystem:
        files("create", filesystem.a.new_directories(SPREAD_DIRECTORIES), count=options.files)
        time.sleep(SETTLE_SECONDS)
        daemons = [filesystem.a.daemon, *cluster.nodes]
        before = [daemon.cpu_seconds() for daemon in daemons]
        time.sleep(IDLE_SECONDS)
        mount, *nodes = (
            100 * (daemon.cpu_seconds() - earlier) / IDLE_SECONDS
            for daemon, earlier in zip(daemons, before, strict=True)
        )
        results.add("idle", OURS, {"node_percent": max(nodes), "mount_percent": mount})

        for size, mib in (("small", options.stream_mib), ("large", options.stream_mib * 10)):
            (target,) = filesystem.a.new_directories(1)
            tools.stream_mib_per_second(target, "write", mib)
            tools.stream_mib_per_second(filesystem.b.view_of(target), "read", mib)
            results.add("streaming: memory", size, peak_memory(cluster, filesystem.a, filesystem.b))


def move(directory: Path, options: Namespace, results: Results) -> None:
    """From 3 nodes to 9, then to the last 3, under load from two mounts."""
    with Bizur(directory) as cluster, mounts.bizurfs(cluster) as filesystem:
        spread = filesystem.a.new_directories(SPREAD_DIRECTORIES)
        files("create", spread, count=options.move_files)
        tools.stream_mib_per_second(spread[0], "write", options.stream_mib)
        for _ in range(6):
            cluster.start_node()

        def reconfigure() -> None:
            for change, indexes in (("add", range(3, 9)), ("remove", range(6))):
                for index in indexes:
                    run(cluster.client("cluster", change, cluster.address(index)))

        loaded = [*spread[:8], *(filesystem.b.view_of(path) for path in spread[8:16])]
        with started(files_command("churn", loaded, first=options.move_files)) as finish:
            seconds = seconds_taken(reconfigure)
            sample = json.loads(finish())
        run(cluster.client("fsck"))
        results.add("move", OURS, {**sample, "seconds": seconds})
