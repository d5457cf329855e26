"""Runs bizurfs and its peers in turn, and prints medians, and ratios against the targets."""

import argparse
import functools
import json
import os
import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from . import backups, everyday, filesystem, keyvalue, network, rivals, scale, snapshots, tables
from .clusters import bizurfs_binary
from .processes import BenchError, run, with_slow_sync
from .results import Results
from .targets import verdicts

Stage = Callable[[Path, argparse.Namespace, Results], None]

SECTIONS = {
    "kv": "set and get against etcd and ZooKeeper, also with 5% of packets dropped",
    "curves": "the same by key count, queue depth and packet loss",
    "kv-failover": "set while the leader is killed or frozen",
    "files": "metadata calls and a real tree against JuiceFS",
    "everyday": "git, find, grep, appends and large files against JuiceFS on Redis",
    "fio": "latency of fio's file engines",
    "files-failover": "metadata calls while the leader is killed or frozen",
    "stream": "one large file, against three copies on the local disk",
    "slow-sync": "set, create and remove with 1 ms added to every sync",
    "move": "stalls while 3 nodes become 9, then 3 others",
    "growth": "rates, memory, failover and restart as the files multiply",
    "snapshots": "the pause of taking one, everyday jobs with ten, and backups",
    "footprint": "idle CPU, and memory while streaming",
    "network": "failover at 0 to 300 ms, and the use of links of 20 to 1,000 Mbit/s",
    "lan": "tar x with 2 ms between all hosts, against the first release",
    "baseline": f"everyday jobs against the build that {rivals.BASELINE_VARIABLE} names, if any",
}


def sync_cost(directory: Path, options: argparse.Namespace, results: Results) -> None:
    fio = ["fio", "--output-format=json", "--name=sync", f"--directory={directory}"]
    fio += ["--rw=write", "--bs=4k", "--size=1m", "--overwrite=1", "--fdatasync=1"]
    for name, command in (("as it is", fio), ("slow sync", with_slow_sync(fio))):
        (job,) = json.loads(run(command))["jobs"]
        results.add("write and sync of 4 KiB", name, {"mean_ms": 1000 / job["write"]["iops"]})


# Each stage starts its own servers, and runs if any of its sections was chosen.
STAGES: list[tuple[set[str], Stage]] = [
    ({"kv", "curves", "kv-failover"}, functools.partial(keyvalue.compare, slow_sync=False)),
    (
        {"files", "fio", "files-failover", "stream"},
        functools.partial(filesystem.compare, slow_sync=False),
    ),
    ({"everyday"}, everyday.compare),
    ({"slow-sync"}, sync_cost),
    ({"slow-sync"}, functools.partial(keyvalue.compare, slow_sync=True)),
    ({"slow-sync"}, functools.partial(filesystem.compare, slow_sync=True)),
    ({"move"}, scale.move),
    ({"growth"}, scale.growth),
    ({"snapshots"}, snapshots.taking),
    ({"snapshots"}, snapshots.everyday_jobs),
    ({"snapshots"}, backups.measure),
    ({"footprint"}, scale.footprint),
    ({"network"}, network.measure),
    ({"lan"}, network.compare_with_release),
    ({"baseline"}, rivals.compare_with_baseline),
]


def saved_results(path: str) -> Results:
    try:
        return Results(dict(json.loads(Path(path).read_text())["samples"]))
    except OSError as error:
        raise argparse.ArgumentTypeError(error) from None
    except (KeyError, TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"{path} is not the results.json of a run") from None


def parse_options() -> argparse.Namespace:
    listing = "".join(f"  {name:16}{what}\n" for name, what in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog=f"sections:\n{listing}\nBIZURFS_BINARY names a binary that is built already."
        " For growth and snapshots, bizurfs-fill must lie beside it."
        " BIZURFS_RELEASE_BINARY names one of the first release, for lan.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all")
    sizes = [
        ("rounds", 3, 1, "runs of each system, whose median counts"),
        ("seconds", 4.0, 0.1, "length of a key-value run; half for a point of a curve"),
        ("warm-up", 10.0, 0.1, "seconds of load before ZooKeeper is measured"),
        ("files", 2000, 8, "files in a run of one metadata call"),
        ("stream-mib", 1024, 1, "size of the large file; footprint streams ten times as much"),
        (
            "growth-files",
            2_000_000,
            200,
            "most files in growth and snapshots, half in one directory",
        ),
        ("move-files", 100_000, 1, "files stored during the move, beside one large file"),
    ]
    for name, default, _, what in sizes:
        text = f"{what} (default: {default})"
        parser.add_argument(
            f"--{name}", type=type(default), default=default, metavar="N", help=text
        )
    build = Path(__file__).parent.parent / "target"
    for name, path, what in (
        ("tree", Path("/usr/include/linux"), "the tree for tar, rm, git, find and grep"),
        ("work", build / "work", "where the servers keep their data: the disk under test"),
        ("out", build / "results", "where results.json and the charts go"),
    ):
        parser.add_argument(f"--{name}", type=Path, default=path, metavar="DIR", help=what)
    parser.add_argument(
        "--redraw",
        type=saved_results,
        metavar="FILE",
        help="measure nothing, and draw the charts of this results.json",
    )
    options = parser.parse_args()
    if options.redraw:
        return options
    for name, _, least, _ in sizes:
        if not getattr(options, name.replace("-", "_")) >= least:
            parser.error(f"--{name} must be at least {least}")
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"no section is called {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if not options.tree.is_dir():
        parser.error(f"--tree: {options.tree} is not a directory")
    lacking = set() if rivals.BASELINE_VARIABLE in os.environ else {"baseline"}
    if lacking.intersection(options.sections):
        parser.error(f"baseline needs an earlier build: name it in {rivals.BASELINE_VARIABLE}")
    options.sections = options.sections or [name for name in SECTIONS if name not in lacking]
    return options


def setting(options: argparse.Namespace) -> dict[str, object]:
    packages = ["etcd-server", "zookeeper", "redis-server", "fio"]
    return {
        "options": {
            key: value for key, value in vars(options).items() if not isinstance(value, Path | None)
        },
        "cores": os.cpu_count(),
        "kernel": platform.release(),
        "metadata_load": "mdtest" if shutil.which("mdtest") else "bizurfs-bench files",
        "versions": [
            run([bizurfs_binary(), "--version"]).strip(),
            run(["juicefs", "version"]).strip(),
            *run(["dpkg-query", "-W", "-f", "${Package} ${Version}\n", *packages]).splitlines(),
        ],
    }


def main() -> int:
    options = parse_options()
    if not options.redraw and os.getpid() != 1:
        sys.exit("Run scripts/bench, which makes the namespaces that the benchmark needs.")
    # Imported late, so that --help works before matplotlib is installed.
    from . import charts

    options.out.mkdir(parents=True, exist_ok=True)
    if options.redraw:
        drawn = charts.draw(options.redraw, options.out)
        print("\n".join(map(str, drawn)) or "That run lacks the figures for any chart.")
        return 0 if drawn else 1

    run(["ip", "link", "set", "lo", "up"])
    options.work.mkdir(parents=True, exist_ok=True)
    results, failures, described = Results(), [], setting(options)
    for sections, stage in STAGES:
        if not (chosen := sections.intersection(options.sections)):
            continue
        directory = Path(tempfile.mkdtemp(dir=options.work)).resolve()
        began = time.monotonic()
        try:
            stage(directory, options, results)
        except (BenchError, OSError) as error:
            failures.append(f"{', '.join(sorted(chosen))}: {error}")
            print(f"FAILED {failures[-1]}\nData and logs are in {directory}", file=sys.stderr)
        else:
            shutil.rmtree(directory)
            print(f"{', '.join(sorted(chosen))}: {time.monotonic() - began:.0f} s", file=sys.stderr)
        # The next stage should not pay for what this one left in the page cache.
        run(["sync", "--file-system", options.work])
        report = {
            **described,
            "failures": failures,
            "targets": verdicts(results),
            "medians": results.medians(),
            "samples": results.samples,
        }
        (options.out / "results.json").write_text(json.dumps(report) + "\n")
        charts.draw(results, options.out)
    print(tables.render(results))
    print(f"results.json and the charts are in {options.out}", *failures, sep="\nFAILED ")
    return 1 if failures else 0


sys.exit(main())
