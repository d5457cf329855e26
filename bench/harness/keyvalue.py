"""bizurfs, etcd and ZooKeeper under one key-value load."""

import json
import time
from argparse import Namespace
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Self

from .clusters import Bare, Bizur, Cluster, Etcd, ZooKeeper
from .processes import Command, packet_loss, run, run_json, started
from .results import RATE, Results, Sample, interleaved, rotated

CONNECTION_CHOICES = (1, 8, 64)
# The paper's first three experiments. The fourth is the failure of a leader.
CURVES = {"keys": (1, 4, 16, 64, 1000, 16000), "depth": (1, 4, 16, 64, 256), "loss": (0, 1, 2, 5)}
FAULT_AFTER_SECONDS = 1.0
ETCD_REPEATS_AFTER_SECONDS = 0.1


@dataclass(frozen=True)
class Load:
    operation: str = "set"
    depth: int = 64
    keys: int = 16000
    loss: float = 0

    def along(self, axis: str, at: int) -> Self:
        change: dict[str, Any] = {axis: at}
        return replace(self, **change)


SET = Load()
LOADS = {
    "set, depth 64": SET,
    "set, depth 1": Load(depth=1),
    "get, depth 64": Load(operation="get"),
}
WITH_FLOOR = ("set, depth 64", "set, depth 1")
LOSSY = {"set, depth 64, 5% loss": Load(loss=5)}


class Contender:
    """A cluster, and the way of calling it that suits it best."""

    def __init__(self, cluster: Cluster, options: Namespace) -> None:
        self.cluster = cluster
        self.seconds: float = options.seconds
        self.best: dict[Load, int] = {}
        # The JVM compiles for several seconds under load; the others only write their keys.
        warm_up = options.warm_up if isinstance(cluster, ZooKeeper) else options.warm_up / 10
        self.run(SET, 1, warm_up)

    def command(self, load: Load, server: int, connections: int, seconds: float) -> Command:
        shape = ["--operation", load.operation, "--depth", load.depth, "--keys", load.keys]
        shape += ["--seconds", seconds]
        if isinstance(self.cluster, Bizur):
            return self.cluster.client("bench", "kv", "--json", "--keep-keys", *shape)
        peer = [self.cluster.name.lower(), self.cluster.address(server)]
        return ["bizurfs-bench", *peer, "--connections", connections, *shape]

    def run(self, load: Load, connections: int, seconds: float) -> Sample:
        command = self.command(load, self.cluster.leader(), connections, seconds)
        with packet_loss(load.loss):
            sample = json.loads(run(command))
        del sample["completed_per_50_ms"]
        return {**sample, "connections": connections}

    def connections(self, load: Load) -> int:
        if isinstance(self.cluster, Bizur):
            return 1
        kind = Load(operation=load.operation, loss=5 if load.loss else 0)
        if kind not in self.best:
            self.best[kind] = max(
                CONNECTION_CHOICES, key=lambda count: self.run(kind, count, self.seconds / 2)[RATE]
            )
        return min(self.best[kind], load.depth)

    def measure(self, load: Load, seconds: float) -> Sample:
        return self.run(load, self.connections(load), seconds)

    def survive(self, fault: str) -> Sample:
        """A peer's client talks to a survivor, and etcd's repeats calls early: their best case."""
        victim = self.cluster.leader()
        command = self.command(SET, (victim + 1) % 3, 1, FAULT_AFTER_SECONDS + 2)
        if isinstance(self.cluster, Etcd):
            command = [*command, "--repeat-after", ETCD_REPEATS_AFTER_SECONDS]
        with started(command) as finish:
            time.sleep(FAULT_AFTER_SECONDS)
            with self.cluster.failing(victim, fault):
                return json.loads(finish())


def compare(directory: Path, options: Namespace, results: Results, slow_sync: bool) -> None:
    with (
        Bizur(directory, slow_sync) as bizur,
        Etcd(directory, slow_sync) as etcd,
        ZooKeeper(directory, slow_sync) as zookeeper,
        Bare(directory) as bare,
    ):
        contenders = [Contender(cluster, options) for cluster in (bizur, etcd, zookeeper)]

        def measure(loads: dict[str, Load], seconds: float) -> None:
            # Loads take turns too, since one is held against another and the machine drifts.
            for turn in range(options.rounds):
                for (name, load), contender in product(loads.items(), rotated(contenders, turn)):
                    results.add(name, contender.cluster.name, contender.measure(load, seconds))
                    if name in WITH_FLOOR and contender.cluster is bizur:
                        results.add(
                            name, bare.name, run_json(bare.client("load", load.depth, seconds))
                        )

        if slow_sync:
            writes = {name: load for name, load in LOADS.items() if load.operation == "set"}
            measure({f"slow sync: {name}": load for name, load in writes.items()}, options.seconds)
            return
        if "kv" in options.sections:
            measure(LOSSY | LOADS, options.seconds)
        if "curves" in options.sections:
            for axis, points in CURVES.items():
                loads = {f"curve: {axis} {at}": SET.along(axis, at) for at in points}
                measure(loads, options.seconds / 2)
        if "kv-failover" in options.sections:
            for fault in ("killed", "frozen"):
                for contender in interleaved(contenders, options.rounds):
                    sample = contender.survive(fault)
                    results.add(f"set, node {fault}", contender.cluster.name, sample)
