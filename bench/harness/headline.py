"""The few results that the README shows, wins and losses alike."""

from typing import NamedTuple

from .results import OURS, RATE, Results
from .targets import ON_ETCD, ON_REDIS


class Job(NamedTuple):
    label: str
    experiment: str
    metric: str = RATE

    def multiple(self, results: Results, peer: str) -> float | None:
        """Our rate over the peer's. None if the run lacks either."""
        ours, theirs = (results.median(self.experiment, name, self.metric) for name in (OURS, peer))
        return ours / theirs if ours and theirs else None


TITLES = {"etcd": "etcd", ON_ETCD: "JuiceFS on etcd", ON_REDIS: "JuiceFS on one synced Redis"}
JOBS = {
    "etcd": [Job("key-value set", "set, depth 64"), Job("linearizable get", "get, depth 64")],
    ON_ETCD: [Job("create", "create x1"), Job("rename", "rename")],
    ON_REDIS: [
        Job("tar x", "tar x"),
        Job("git clone", "git clone"),
        Job("rm -r", "rm -r"),
        Job("git status", "git status, ten times"),
        Job("warm stat", "stat five levels down, warm"),
        Job("large write", "write 256 MiB and sync", "mib_per_second"),
        Job("random 4 KiB reads", "random 4 KiB reads on the other mount"),
        Job("unbuffered appends", "appends of one line"),
    ],
}


def multiples(results: Results) -> dict[str, dict[str, float]]:
    """By the peer's title and the job's label, for what the run has measured."""
    groups: dict[str, dict[str, float]] = {}
    for peer, jobs in JOBS.items():
        for job in jobs:
            if multiple := job.multiple(results, peer):
                groups.setdefault(TITLES[peer], {})[job.label] = multiple
    return groups
