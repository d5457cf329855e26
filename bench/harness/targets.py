"""What we aim for, and how a run's figures are held against it."""

from dataclasses import dataclass
from typing import NamedTuple

from .results import BARE, OURS, RATE, Results

ON_ETCD = "JuiceFS/etcd"
ON_REDIS = "JuiceFS/Redis"
BUFFERING = f"{OURS} -o append=buffered"
FIRST_RELEASE = "first release"
BASELINE = "baseline"
WITH_SNAPSHOTS = "ten snapshots"
JOBS_SIDE_BY_SIDE = {
    "tar x": RATE,
    "rm -r": RATE,
    "git clone": RATE,
    "git status, ten times": RATE,
    "find -ls, warm": RATE,
    "grep -r on the other mount, cold": RATE,
    "grep -r on the other mount, warm": RATE,
    "appends of one line": RATE,
    "write a large file": "mib_per_second",
    "overwrite it": "mib_per_second",
}
ROUND_TRIPS_MS = (0, 2, 30, 120, 300)
LINK_MEGABITS = (20, 100, 1000)


class Figure(NamedTuple):
    """The median of a metric; of several systems, the lowest."""

    experiment: str
    systems: tuple[str, ...]
    metric: str

    def value(self, results: Results) -> float | None:
        medians = [results.median(self.experiment, system, self.metric) for system in self.systems]
        known = [median for median in medians if median is not None]
        return min(known) if len(known) == len(medians) else None


@dataclass(frozen=True)
class Target:
    """A figure of ours, divided by another if there is one, must lie on one side of a bound."""

    title: str
    ours: Figure
    other: Figure | None
    at_least: float | None = None
    at_most: float | None = None

    def judge(self, results: Results) -> dict | None:
        """None if this run did not measure it. An error in any of our runs is a miss."""
        ours = self.ours.value(results)
        other = self.other.value(results) if self.other else 1
        if ours is None or not other:
            return None
        value, floor = ours / other, self.ours._replace(systems=(BARE,)).value(results)
        errors = sum(results.values(self.ours.experiment, self.ours.systems[0], "errors"))
        within = (self.at_least is None or value >= self.at_least) and (
            self.at_most is None or value <= self.at_most
        )
        return {
            "title": self.title,
            "value": value,
            "floor": floor / other if floor and self.at_least else None,
            "is_ratio": self.other is not None,
            "at_least": self.at_least,
            "at_most": self.at_most,
            "errors": errors,
            "met": within and not errors,
        }


def faster(experiment: str, peer: str, factor: float, metric: str = RATE) -> Target:
    ours, theirs = Figure(experiment, (OURS,), metric), Figure(experiment, (peer,), metric)
    return Target(f"{experiment}: rate against {peer}", ours, theirs, at_least=factor)


def tighter(experiment: str, factor: float) -> Target:
    ours = Figure(experiment, (OURS,), "p99_ms")
    theirs = Figure(experiment, ("etcd", "ZooKeeper"), "p99_ms")
    return Target(f"{experiment}: p99 against the better peer", ours, theirs, at_most=factor)


def briefer(experiment: str, peer: str, theirs: str | None = None) -> Target:
    return Target(
        f"{experiment}: slowest call against {peer}",
        Figure(experiment, (OURS,), "max_ms"),
        Figure(theirs or experiment, (peer,), "max_ms"),
        at_most=0.2,
    )


def holds(what: str) -> Target:
    experiment = f"growth: {what}"
    large, small = Figure(experiment, ("large",), RATE), Figure(experiment, ("small",), RATE)
    return Target(f"{experiment}: rate, large against small", large, small, at_least=1 / 1.5)


def flat(process: str) -> Target:
    large, small = (
        Figure("streaming: memory", (size,), f"{process}_mib") for size in ("large", "small")
    )
    return Target(f"streaming ten times as much: {process} memory", large, small, at_most=1.25)


def below(title: str, experiment: str, metric: str, limit: float, system: str = OURS) -> Target:
    return Target(title, Figure(experiment, (system,), metric), None, at_most=limit)


def fails_over(round_trip_ms: int) -> Target:
    experiment = f"{round_trip_ms} ms apart, node killed"
    return below(
        f"{experiment}: slowest call, ms", experiment, "max_ms", max(150, 15 * round_trip_ms)
    )


def fills(experiment: str) -> list[Target]:
    use = Figure(experiment, (OURS,), "link_percent")
    return [
        Target(f"{experiment}: % of the link's rate", use, None, at_least=80),
        below(f"{experiment}: bytes moved for each of the file", experiment, "bytes_moved", 1.2),
    ]


def against(experiment: str, metric: str, ours: str, other: str, **bound: float) -> Target:
    what = {RATE: "rate", "mib_per_second": "rate", "peak_mib": "memory", "written_mib": "bytes"}
    title = f"{experiment}: {what.get(metric, 'time')}, {ours} against {other}"
    one, another = Figure(experiment, (ours,), metric), Figure(experiment, (other,), metric)
    return Target(title, one, another, **bound)


def pauses_briefly(size: str) -> Target:
    experiment = "writes while a snapshot is taken"
    return below(f"{experiment}, {size} tree: slowest call, ms", experiment, "max_ms", 50, size)


TARGETS = [
    faster("set, depth 64", "etcd", 5),
    faster("set, depth 64", "ZooKeeper", 2.5),
    tighter("set, depth 64", 1),
    faster("set, depth 1", "ZooKeeper", 1),
    faster("get, depth 64", "etcd", 5),
    Target(
        "set, depth 64, 5% loss: rate against our own without loss",
        Figure("set, depth 64, 5% loss", (OURS,), RATE),
        Figure("set, depth 64", (OURS,), RATE),
        at_least=0.75,
    ),
    tighter("set, depth 64, 5% loss", 0.1),
    *(briefer(f"set, node {fault}", "etcd") for fault in ("killed", "frozen")),
    *(briefer(f"files, node {fault}", ON_ETCD) for fault in ("killed", "frozen")),
    *(faster(f"{call} x{n}", ON_ETCD, 10) for call in ("create", "stat", "remove") for n in (1, 8)),
    *(faster(f"{call} x{n}", ON_REDIS, 1.5) for call in ("create", "remove") for n in (1, 8)),
    *(faster(f"{call} x{n}", ON_ETCD, 5) for call in ("mkdir", "rmdir") for n in (1, 8)),
    faster("rename", ON_ETCD, 5),
    faster("two mounts creating in one directory", ON_ETCD, 5),
    faster("stat from a second mount, cold", ON_ETCD, 5),
    faster("tar x", ON_ETCD, 5),
    faster("rm -r", ON_ETCD, 5),
    *(faster(job, ON_REDIS, 2) for job in ("tar x", "git clone", "rm -r")),
    faster("git status, ten times", ON_REDIS, 1),
    faster("find -ls, warm", ON_REDIS, 1),
    faster("stat five levels down, warm", ON_REDIS, 0.8),
    faster("grep -r on the other mount, cold", ON_REDIS, 1),
    faster("grep -r on the other mount, warm", ON_REDIS, 2),
    faster("two mounts creating in one directory", ON_REDIS, 1),
    faster("random 4 KiB reads on the other mount", ON_REDIS, 0.4),
    faster("write 256 MiB and sync", ON_REDIS, 0.6, "mib_per_second"),
    faster("read 256 MiB on the other mount", ON_REDIS, 0.7, "mib_per_second"),
    faster("appends of one line", ON_REDIS, 0.06),
    Target(
        f"appends of one line, buffered: rate against {ON_REDIS}",
        Figure("appends of one line", (BUFFERING,), RATE),
        Figure("appends of one line", (ON_REDIS,), RATE),
        at_least=1,
    ),
    faster("2 ms apart: tar x", FIRST_RELEASE, 1.5),
    faster("sequential write", "local disk, 3 copies", 0.5, "mib_per_second"),
    *(holds(f"{call} in one directory") for call in ("create", "lookup")),
    holds("entries listed"),
    *(holds(f"{call} in many directories") for call in ("create", "stat", "remove")),
    briefer("large directory, node killed", ON_ETCD, "files, node killed"),
    below("growth: peak memory of a node, MiB", "growth: memory", "node_mib", 512, "large"),
    below("growth: peak memory of a mount, MiB", "growth: memory", "mount_mib", 256, "large"),
    below("growth: from restart to a healthy cluster, s", "restart", "seconds", 5),
    below("idle node, % of a core", "idle", "node_percent", 2),
    below("idle mount, % of a core", "idle", "mount_percent", 2),
    flat("node"),
    flat("mount"),
    below("slowest call while shards move, ms", "move", "max_ms", 1000),
    *(pauses_briefly(size) for size in ("small", "large")),
    against("writes while a snapshot is taken", "max_ms", "large", "small", at_most=1.5),
    *(
        against(f"snapshots: {job}", metric, WITH_SNAPSHOTS, "none", at_least=0.8)
        for job, metric in JOBS_SIDE_BY_SIDE.items()
    ),
    *(
        against(f"baseline: {job}", metric, OURS, BASELINE, at_least=0.95)
        for job, metric in JOBS_SIDE_BY_SIDE.items()
    ),
    *(
        against("backup of the large tree", metric, "after 1% changed", "first", at_most=0.1)
        for metric in ("seconds", "written_mib")
    ),
    *(
        against(f"{command}, by the size of the tree", "peak_mib", "large", "small", at_most=1.5)
        for command in ("backup", "restore")
    ),
    *(fails_over(round_trip_ms) for round_trip_ms in ROUND_TRIPS_MS),
    *(
        target
        for megabits in LINK_MEGABITS
        for direction in ("write", "read")
        for target in fills(f"{direction} over {megabits} Mbit/s")
    ),
]


def verdicts(results: Results) -> list[dict]:
    return [verdict for target in TARGETS if (verdict := target.judge(results))]
