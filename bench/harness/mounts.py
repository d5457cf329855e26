"""The filesystems under test."""

import contextlib
import itertools
import os
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .clusters import Bare, Bizur, Cluster, bizurfs_binary
from .processes import Command, Daemon, run, run_json, wait_until
from .results import Sample

serial = itertools.count()


@dataclass
class Mount:
    path: Path
    daemon: Daemon

    def new_directories(self, count: int) -> list[Path]:
        paths = [self.path / f"d{next(serial)}" for _ in range(count)]
        for path in paths:
            path.mkdir()
        return paths

    def view_of(self, directory: Path) -> Path:
        """Where this mount shows a directory that `new_directories` made on another."""
        return self.path / directory.name


@dataclass
class Filesystem:
    name: str
    a: Mount
    b: Mount
    wrapper: Command = ()
    """What its jobs must be run under."""


@contextlib.contextmanager
def mounted(command: Command, directory: Path) -> Iterator[Mount]:
    """Runs `command`, which takes a mount point as its last argument."""
    path = directory / f"mount{next(serial)}"
    path.mkdir()
    daemon = Daemon([*command, path], path.with_suffix(".log"))

    def is_mounted() -> bool:
        daemon.require_running()
        return os.path.ismount(path)

    try:
        wait_until(is_mounted, f"a mount at {path}")
        yield Mount(path, daemon)
    finally:
        daemon.kill()
        subprocess.run(["umount", "--lazy", "--no-canonicalize", path], capture_output=True)


@contextlib.contextmanager
def mounted_twice(name: str, command: Command, directory: Path) -> Iterator[Filesystem]:
    with mounted(command, directory) as a, mounted(command, directory) as b:
        yield Filesystem(name, a, b)


def bizurfs(cluster: Bizur, options: str = "") -> contextlib.AbstractContextManager[Filesystem]:
    name = f"{cluster.name} -o {options}" if options else cluster.name
    command = cluster.client("mount", *(["-o", options] if options else []))
    return mounted_twice(name, command, cluster.directory)


def juicefs(metadata: Cluster) -> contextlib.AbstractContextManager[Filesystem]:
    """Default caches, no trash, and contents as one copy in a local directory."""
    url = f"{metadata.name.lower()}://{metadata.addresses()}/1"
    home = metadata.directory
    store = ["--storage", "file", "--bucket", f"{home}/objects/", "--trash-days", 0]
    run(["juicefs", "--no-agent", "format", *store, url, "bench"])
    command = [
        *("juicefs", "--no-agent", "mount", "--no-usage-report", "--no-syslog"),
        *("--backup-meta", 0, "--metrics", "127.0.0.1:0"),
        *("--cache-dir", home / "cache", "--log", home / "juicefs.log", url),
    ]
    return mounted_twice(f"JuiceFS/{metadata.name}", command, home)


@contextlib.contextmanager
def bare(cluster: Bare) -> Iterator[Filesystem]:
    """A filesystem in memory, on which a job waits for one bare round at each durable change."""
    mount = Mount(cluster.directory / "memory", cluster.nodes[0])
    mount.path.mkdir()
    run(["mount", "--types", "tmpfs", "none", mount.path])
    try:
        yield Filesystem(cluster.name, mount, mount, cluster.client("job", "--"))
    finally:
        run(["umount", mount.path])


def files_command(operation: str, directories: list[Path], **options: int) -> Command:
    flags = [f"--{name}={value}" for name, value in options.items()]
    return ["bizurfs-bench", "files", operation, *flags, *directories]


def files(operation: str, directories: list[Path], wrapper: Command = (), **options: int) -> Sample:
    """One thread in each directory makes its share of the calls."""
    return run_json([*wrapper, *files_command(operation, directories, **options)])


def fill(cluster: Bizur, directory: Path, first: int, count: int) -> None:
    """Creates the same files as `files` would, but past the kernel and many at a time."""
    program = Path(bizurfs_binary()).parent / "bizurfs-fill"
    secret = ["--secret-file", cluster.secret_file()]
    which = [directory.stat().st_ino, first, count]
    run([program, *which, "--peers", cluster.addresses(), *secret])
