"""Backups to a directory: what a second one costs, and the memory of backup and restore."""

import math
import random
import shutil
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import mounts
from .clusters import Bizur
from .filesystem import pack
from .mounts import Mount
from .processes import Command, run, seconds_taken
from .results import Results, Sample
from .snapshots import SecondBizur

LARGE_FILES_IN_A_TENTH = 10
PARALLEL_COPIES = 4


def timed(command: Command, directory: Path) -> Sample:
    """Under GNU time, since the peak of a child of ours would start at our own size."""
    report = directory / "peak"
    measured = ["/usr/bin/time", "--format=%M", f"--output={report}", *command]
    seconds = seconds_taken(lambda: run(measured))
    return {"seconds": seconds, "peak_mib": int(report.read_text()) / 1024}


def files_under(directory: Path) -> list[Path]:
    return [
        path for path in sorted(directory.rglob("*")) if not path.is_symlink() and path.is_file()
    ]


def back_up(cluster: Bizur, target: Path) -> Sample:
    def sizes() -> dict[Path, int]:
        return {path: path.stat().st_size for path in files_under(target)}

    before = sizes()
    sample = timed(cluster.client("backup", target), cluster.directory)
    written = sum(size for path, size in sizes().items() if path not in before)
    return {**sample, "written_mib": written / 2**20}


class BackedUpTree:
    """Copies of a source tree, and large files. It grows by tenths of its full size."""

    def __init__(self, mount: Mount, archive: Path, options: Namespace) -> None:
        self.mount, self.archive = mount, archive
        self.copies_in_a_tenth = math.ceil(options.files / pack(options.tree, archive))
        self.large_bytes = (options.stream_mib << 20) // (10 * LARGE_FILES_IN_A_TENTH)
        self.small: list[Path] = []
        self.large: list[Path] = []
        self.random = random.Random(1)

    def grow(self, tenths: int) -> None:
        home, *copies = self.mount.new_directories(1 + tenths * self.copies_in_a_tenth)
        with ThreadPoolExecutor(PARALLEL_COPIES) as pool:
            list(pool.map(lambda copy: run(["tar", "-xf", self.archive, "-C", copy]), copies))
        self.small += [path for copy in copies for path in files_under(copy)]
        for number in range(tenths * LARGE_FILES_IN_A_TENTH):
            self.large.append(home / str(number))
            self.large[-1].write_bytes(self.random.randbytes(self.large_bytes))

    def change_one_percent(self) -> None:
        """Of the small files and of the large, drawn from all directories."""
        for paths in (self.small, self.large):
            for path in self.random.sample(paths, math.ceil(len(paths) / 100)):
                path.write_bytes(self.random.randbytes(path.stat().st_size))


def measure(directory: Path, options: Namespace, results: Results) -> None:
    target = directory / "backups"
    with Bizur(directory) as cluster, mounts.mounted(cluster.client("mount"), directory) as mount:
        tree = BackedUpTree(mount, directory / "tree.tar", options)
        for size, tenths in (("small", 1), ("large", 9)):
            tree.grow(tenths)
            for _ in range(options.rounds):
                shutil.rmtree(target, ignore_errors=True)
                run(["sync", "--file-system", directory])
                first = back_up(cluster, target)
                results.add("backup, by the size of the tree", size, first)
                if size == "large":
                    tree.change_one_percent()
                    second = back_up(cluster, target)
                    results.add("backup of the large tree", "first", first)
                    results.add("backup of the large tree", "after 1% changed", second)
            (directory / size).mkdir()
            with SecondBizur(directory / size) as empty:
                restored = timed(empty.client("restore", target), directory)
                results.add("restore, by the size of the tree", size, restored)
                run(empty.client("fsck"))
