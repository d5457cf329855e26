"""The servers under test, on loopback, with their default durable settings."""

import abc
import contextlib
import json
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from .processes import Command, Daemon, run, wait_until, with_slow_sync, words
from .results import BARE

HOST = "127.0.0.1"
# JuiceFS waits for a frozen etcd node for minutes.
LONGEST_FREEZE_SECONDS = 4


def bizurfs_binary() -> str:
    return os.environ["BIZURFS_BINARY"]


def ask(port: int, request: bytes) -> bytes:
    """The whole answer of a server, or nothing if it gives none."""
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(request)
            return connection.makefile("rb").read()
    except OSError:
        return b""


class Cluster(abc.ABC):
    """Leaving it as a context kills its nodes. One of each kind can run at a time."""

    name: str
    first_port: int
    size = 3

    def __init__(self, directory: Path, slow_sync: bool = False) -> None:
        self.directory = directory / self.name
        self.directory.mkdir()
        self.slow_sync = slow_sync
        self.nodes: list[Daemon] = []

    def __enter__(self) -> Self:
        try:
            for _ in range(self.size):
                self.start_node()
            self.wait_healthy()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in self.nodes:
            node.kill()

    def start_node(self) -> None:
        index = len(self.nodes)
        data = self.directory / f"node{index}"
        command = self.node_command(index, data)
        command = with_slow_sync(command) if self.slow_sync else command
        self.nodes.append(Daemon(command, data.with_suffix(".log")))

    def address(self, index: int) -> str:
        return f"{HOST}:{self.first_port + index}"

    def addresses(self) -> str:
        return ",".join(self.address(index) for index in range(self.size))

    def wait_healthy(self) -> None:
        def healthy() -> bool:
            for node in self.nodes:
                node.require_running()
            return self.is_healthy()

        wait_until(healthy, f"{self.name} to be healthy")

    @contextlib.contextmanager
    def failing(self, index: int, fault: str) -> Iterator[None]:
        """Kills or freezes a node, and restarts it afterwards."""
        node = self.nodes[index]
        node.send({"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}[fault])
        thaw = threading.Timer(LONGEST_FREEZE_SECONDS, node.send, [signal.SIGCONT])
        thaw.start()
        try:
            yield
        finally:
            thaw.cancel()
        self.restart(index)

    def restart(self, index: int) -> None:
        self.nodes[index].kill()
        self.nodes[index].start()
        self.wait_healthy()

    @abc.abstractmethod
    def node_command(self, index: int, data: Path) -> Command: ...

    @abc.abstractmethod
    def is_healthy(self) -> bool: ...

    @abc.abstractmethod
    def leader(self) -> int:
        """The node whose loss hurts most."""


class OwnCluster(Cluster):
    """A kind whose nodes and clients are one program of ours."""

    @abc.abstractmethod
    def command(self, *arguments: object) -> Command: ...

    @abc.abstractmethod
    def node_arguments(self, index: int, data: Path) -> Command: ...

    def node_command(self, index: int, data: Path) -> Command:
        return self.command("node", *self.node_arguments(index, data))

    def client(self, *arguments: object) -> Command:
        return self.command(*arguments)


class Bizur(OwnCluster):
    name = "bizurfs"
    first_port = 7411

    def secret_file(self) -> Path:
        return self.directory / "secret"

    def binary(self) -> str:
        return bizurfs_binary()

    def command(self, *arguments: object) -> Command:
        secret = f"BIZURFS_SECRET_FILE={self.secret_file()}"
        return ["env", secret, self.binary(), *arguments]

    def client(self, *arguments: object) -> Command:
        peers = ",".join(self.address(index) for index in range(len(self.nodes)))
        return self.command(*arguments, "--peers", peers)

    def node_arguments(self, index: int, data: Path) -> Command:
        if index == 0:
            run(self.command("secret"))
        role = "--peers" if index < self.size else "--join"
        return ["--listen", self.address(index), role, self.addresses(), "--data", data]

    def healthy_nodes(self) -> list[dict[str, Any]]:
        status = subprocess.run(words(self.client("status", "--json")), capture_output=True)
        return [] if status.returncode else json.loads(status.stdout)["nodes"]

    def is_healthy(self) -> bool:
        return bool(self.healthy_nodes())

    def leader(self) -> int:
        """Waits until leaders are spread, or the node picked might lead nothing."""

        def spread() -> bool:
            led = [node["shards_led"] for node in self.healthy_nodes()]
            return bool(led) and min(led) >= 0.8 * max(led)

        wait_until(spread, "bizurfs to spread its leaders")
        return 0


class Bare(OwnCluster):
    """The floor: only the packets and syncs of three copies."""

    name = BARE
    first_port = 7611

    def command(self, *arguments: object) -> Command:
        return ["bizurfs-bench", "bare", "--nodes", self.addresses(), *arguments]

    def node_arguments(self, index: int, data: Path) -> Command:
        return [index, data]

    def is_healthy(self) -> bool:
        return all("ready" in node.log.read_text() for node in self.nodes)

    def leader(self) -> int:
        return 0


class SingleLeader(Cluster):
    @abc.abstractmethod
    def leads(self, index: int) -> bool | None:
        """None unless the node is serving."""

    def is_healthy(self) -> bool:
        roles = [self.leads(index) for index in range(self.size)]
        return None not in roles and roles.count(True) == 1

    def leader(self) -> int:
        self.wait_healthy()
        return max(range(self.size), key=lambda index: bool(self.leads(index)))


class Etcd(SingleLeader):
    name = "etcd"
    first_port = 23791

    def node_command(self, index: int, data: Path) -> Command:
        peers = [f"http://{HOST}:{23801 + other}" for other in range(self.size)]
        clients = f"http://{self.address(index)}"
        founders = ",".join(f"node{other}={url}" for other, url in enumerate(peers))
        return [
            *("etcd", "--name", f"node{index}", "--data-dir", data, "--initial-cluster", founders),
            *("--listen-client-urls", clients, "--advertise-client-urls", clients),
            *("--listen-peer-urls", peers[index], "--initial-advertise-peer-urls", peers[index]),
        ]

    def leads(self, index: int) -> bool | None:
        metrics = ask(self.first_port + index, b"GET /metrics HTTP/1.0\r\n\r\n")
        if b"\netcd_server_has_leader 1" not in metrics:
            return None
        return b"\netcd_server_is_leader 1" in metrics


class ZooKeeper(SingleLeader):
    name = "ZooKeeper"
    first_port = 21811

    def node_command(self, index: int, data: Path) -> Command:
        data.mkdir()
        (data / "myid").write_text(f"{index + 1}\n")
        settings = {
            "tickTime": 2000,
            "initLimit": 10,
            "syncLimit": 5,
            "dataDir": data,
            "clientPortAddress": HOST,
            "clientPort": self.first_port + index,
            "maxClientCnxns": 0,
            "admin.enableServer": "false",
            **{f"server.{n}": f"{HOST}:{28880 + n}:{28890 + n}" for n in range(1, self.size + 1)},
        }
        configuration = data / "zoo.cfg"
        configuration.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        jars = "/usr/share/java/zookeeper.jar:/usr/share/java/slf4j-simple.jar"
        main = "org.apache.zookeeper.server.quorum.QuorumPeerMain"
        return ["java", "-Xmx1000m", "-cp", jars, main, configuration]

    def leads(self, index: int) -> bool | None:
        answer = ask(self.first_port + index, b"srvr")
        return b"Mode: leader" in answer if b"Mode: " in answer else None


class Redis(SingleLeader):
    """One copy, synced before each reply."""

    name = "Redis"
    first_port = 16379
    size = 1

    def node_command(self, index: int, data: Path) -> Command:
        data.mkdir()
        return [
            *("redis-server", "--bind", HOST, "--port", self.first_port + index, "--dir", data),
            *("--appendonly", "yes", "--appendfsync", "always", "--save", ""),
        ]

    def leads(self, index: int) -> bool | None:
        return b"+PONG" in ask(self.first_port + index, b"PING\r\nQUIT\r\n") or None
