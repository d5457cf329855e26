"""bizurfs on hosts of its own, with long or slow links between them."""

import contextlib
import json
import os
import subprocess
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from . import mounts, tools
from .clusters import Bare, Bizur, OwnCluster
from .filesystem import pack, real_tree
from .processes import BenchError, Command, run, started, words
from .results import OURS, Results, Sample, interleaved
from .targets import FIRST_RELEASE, LINK_MEGABITS, ROUND_TRIPS_MS

DELAY_LINE = Path(__file__).parents[2] / "scripts" / "delay-line"
# Reserved for documentation, and routed nowhere from these namespaces.
SUBNET = "192.0.2"
CLIENT = 3
HOSTS = range(CLIENT + 1)
TRANSFER_SECONDS = 8


class Network:
    """Three hosts for nodes and one for clients, on a bridge."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def on(self, host: int, command: Command) -> Command:
        return ["nsenter", f"--net={self.directory}/host{host}", *command]

    @contextlib.contextmanager
    def built(self) -> Iterator[None]:
        run(["ip", "link", "add", "hub", "up", "type", "bridge"])
        for host in HOSTS:
            namespace, port = self.directory / f"host{host}", f"port{host}"
            namespace.touch()
            run(["unshare", f"--net={namespace}", "true"])
            run(["ip", "link", "add", port, "type", "veth", "peer", "eth0", "netns", namespace])
            run(["ip", "link", "set", port, "master", "hub", "up"])
            run(self.on(host, ["ip", "address", "add", f"{SUBNET}.{host + 1}/24", "dev", "eth0"]))
            for link in ("lo", "eth0"):
                run(self.on(host, ["ip", "link", "set", link, "up"]))
        try:
            yield
        finally:
            run(["umount", *(self.directory / f"host{host}" for host in HOSTS)])
            run(["ip", "link", "delete", "hub"])

    @contextlib.contextmanager
    def delayed(self, round_trip_ms: int) -> Iterator[None]:
        with contextlib.ExitStack() as lines:
            for host in HOSTS if round_trip_ms else []:
                command = words([DELAY_LINE, "hub", f"port{host}", round_trip_ms // 2])
                pipe = subprocess.PIPE
                line = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)
                lines.callback(line.communicate)
                if not (line.stdout and line.stdout.readline()):
                    raise BenchError(f"{DELAY_LINE} failed")
            yield

    def limit_client(self, megabits: int) -> None:
        burst = max(64 << 10, megabits * 500)
        queue = ["root", "tbf", "rate", f"{megabits}mbit", "burst", burst, "latency", "50ms"]
        run(["tc", "qdisc", "replace", "dev", f"port{CLIENT}", *queue])
        run(self.on(CLIENT, ["tc", "qdisc", "replace", "dev", "eth0", *queue]))

    def client_bytes(self, direction: str) -> int:
        (link,) = json.loads(
            run(self.on(CLIENT, ["ip", "-json", "-stats", "link", "show", "eth0"]))
        )
        return link["stats64"][{"write": "tx", "read": "rx"}[direction]]["bytes"]


class Spread(OwnCluster):
    """Puts a kind of cluster on the hosts of a network."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.directory)
        self.network = network

    def address(self, index: int) -> str:
        return f"{SUBNET}.{index + 1}:{self.first_port}"

    def node_command(self, index: int, data: Path) -> Command:
        return self.network.on(index, super().node_command(index, data))

    def client(self, *arguments: object) -> Command:
        return self.network.on(CLIENT, super().client(*arguments))


class SpreadBizur(Spread, Bizur):
    pass


class SpreadBare(Spread, Bare):
    pass


def failover(cluster: SpreadBizur, round_trip_ms: int) -> Sample:
    """The slowest of the calls that are under way, without pause, when a node is killed."""
    victim, settling = cluster.leader(), 1 + 20 * round_trip_ms / 1000
    load = ["--depth", 16, "--keys", 256, "--seconds", 2 * settling + 1]
    with started(cluster.client("bench", "kv", "--json", "--keep-keys", *load)) as finish:
        time.sleep(1.5 * settling)
        with cluster.failing(victim, "killed"):
            sample = json.loads(finish())
    return {metric: sample[metric] for metric in ("max_ms", "errors")}


def transfer(network: Network, directory: Path, direction: str, megabits: int) -> Sample:
    link_mib = megabits * 1e6 / 8 / (1 << 20)
    mib, before = round(link_mib * TRANSFER_SECONDS), network.client_bytes(direction)
    rate = tools.stream_mib_per_second(directory, direction, mib)
    moved = (network.client_bytes(direction) - before) / (mib << 20)
    return {"link_percent": 100 * rate / link_mib, "bytes_moved": moved}


def measure(directory: Path, options: Namespace, results: Results) -> None:
    network = Network(directory)
    with network.built(), SpreadBizur(network) as cluster:
        for round_trip_ms in ROUND_TRIPS_MS:
            with network.delayed(round_trip_ms):
                for _ in range(options.rounds):
                    sample = failover(cluster, round_trip_ms)
                    results.add(f"{round_trip_ms} ms apart, node killed", OURS, sample)
        cluster.leader()
        with mounts.bizurfs(cluster) as filesystem:
            for megabits in LINK_MEGABITS:
                network.limit_client(megabits)
                for target in filesystem.a.new_directories(options.rounds):
                    for direction, view in (
                        ("write", target),
                        ("read", filesystem.b.view_of(target)),
                    ):
                        sample = transfer(network, view, direction, megabits)
                        results.add(f"{direction} over {megabits} Mbit/s", OURS, sample)


class FirstRelease(SpreadBizur):
    name = FIRST_RELEASE
    first_port = 7511

    def binary(self) -> str:
        return os.environ["BIZURFS_RELEASE_BINARY"]


def compare_with_release(directory: Path, options: Namespace, results: Results) -> None:
    network, archive = Network(directory), directory / "tree.tar"
    entries = pack(options.tree, archive)
    with (
        network.built(),
        SpreadBizur(network) as new,
        FirstRelease(network) as old,
        mounts.bizurfs(new) as ours,
        mounts.bizurfs(old) as released,
        SpreadBare(network) as bare,
        mounts.bare(bare) as floor,
        network.delayed(2),
    ):
        new.leader()
        old.leader()
        for filesystem in interleaved([ours, released, floor], options.rounds):
            for name, sample in real_tree(filesystem, archive, entries):
                results.add(f"2 ms apart: {name}", filesystem.name, sample)
