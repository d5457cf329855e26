"""mdtest and fio: their command lines and their output."""

import re
from pathlib import Path

from .processes import BenchError, Command, run, run_json

MDTEST_ROWS = {
    "create": "File creation",
    "stat": "File stat",
    "remove": "File removal",
    "mkdir": "Directory creation",
    "rmdir": "Directory removal",
}


def mdtest(directory: Path, ranks: int, count: int, wrapper: Command) -> dict[str, float]:
    """Calls per second, with each rank in a directory of its own."""
    mpirun = [
        *("mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-np", ranks),
        *("--mca", "mpi_yield_when_idle", 1, "--mca", "btl", "self,vader"),
        *("--mca", "pml", "ob1", "--mca", "oob_tcp_if_include", "lo"),
    ]
    phases = ["-C", "-T", "-r"]
    return parse_mdtest(
        run([*wrapper, *mpirun, "mdtest", *phases, "-u", "-n", count // ranks, "-d", directory])
    )


def parse_mdtest(output: str) -> dict[str, float]:
    # mdtest only warns of a call that fails, and counts it as done.
    if trouble := re.search(r"^.*(WARNING|ERROR).*$", output, re.MULTILINE):
        raise BenchError(f"mdtest: {trouble[0]}")
    rates = {}
    for operation, label in MDTEST_ROWS.items():
        row = re.search(rf"^\s*{label}[\s:]+([\d.]+)", output, re.MULTILINE)
        if not row:
            raise BenchError(f"mdtest printed no row for {label!r}")
        rates[operation] = float(row[1])
    return rates


def fio(directory: Path, direction: str, *options: str) -> list[dict]:
    command = ["fio", "--output-format=json", "--name=fio", f"--directory={directory}", *options]
    return [job[direction] for job in run_json(command)["jobs"]]


def fio_latency_ms(directory: Path, engine: str, count: int) -> float:
    shape = [f"--nrfiles={count}", "--filesize=4k", "--openfiles=1", "--fallocate=none"]
    (job,) = fio(directory, "read", f"--ioengine={engine}", *shape)
    return job["clat_ns"]["mean"] / 1e6


def stream_mib_per_second(directory: Path, direction: str, mib: int, copies: int = 1) -> float:
    """The rate at which all copies advance, the closing fsync included."""
    shape = [f"--rw={direction}", "--bs=1m", f"--size={mib}m", f"--numjobs={copies}"]
    jobs = fio(directory, direction, *shape, "--end_fsync=1", "--fallocate=none")
    return mib / (max(job["runtime"] for job in jobs) / 1000)
