"""Running programs, and watching what they use."""

import contextlib
import json
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

Command = Sequence[object]

COMMAND_SECONDS = 1800


class BenchError(Exception):
    """A measurement could not be made."""


def words(command: Command) -> list[str]:
    return [str(word) for word in command]


def run(command: Command) -> str:
    with started(command) as finish:
        return finish()


def run_json(command: Command) -> dict[str, Any]:
    return json.loads(run(command))


@contextlib.contextmanager
def started(command: Command) -> Iterator[Callable[[], str]]:
    """Starts a program. The function given closes its input, waits, and returns its output."""
    pipe = subprocess.PIPE
    process = subprocess.Popen(words(command), stdin=pipe, stdout=pipe, stderr=pipe, text=True)

    def finish() -> str:
        try:
            output, errors = process.communicate(timeout=COMMAND_SECONDS)
        except subprocess.TimeoutExpired:
            raise BenchError(f"{shlex.join(words(command))} hangs") from None
        if process.returncode:
            raise BenchError(f"{shlex.join(words(command))} failed: {(errors + output)[-2000:]}")
        return output

    try:
        yield finish
    finally:
        process.kill()


def seconds_taken(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def wait_until(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {seconds} s for {what}")
        time.sleep(0.1)


def with_slow_sync(command: Command) -> Command:
    return ["bizurfs-bench", "slow-sync", "--", *command]


@contextlib.contextmanager
def packet_loss(percent: float) -> Iterator[None]:
    """Drops packets on arrival, so that no sender is told. TCP handshakes are spared."""
    rules = f"""table inet loss {{ chain input {{
        type filter hook input priority 0
        tcp flags syn accept
        numgen random mod 10000 < {round(percent * 100)} drop
    }}
    }}"""
    if percent:
        run(["nft", rules])
    try:
        yield
    finally:
        run(["nft", "flush", "ruleset"])


class Daemon:
    """A long-running program in a process group of its own."""

    def __init__(self, command: Command, log: Path) -> None:
        self.command = command
        self.log = log
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                words(self.command),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )

    def send(self, number: signal.Signals) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)

    def kill(self) -> None:
        self.send(signal.SIGKILL)
        self.process.wait()
        # Its orphans are ours, since we are the first process of a namespace. They hold its ports.
        with contextlib.suppress(ChildProcessError):
            while True:
                os.waitpid(-self.process.pid, 0)

    def require_running(self) -> None:
        if self.process.poll() is not None:
            tail = self.log.read_text(errors="replace")[-2000:]
            raise BenchError(f"{self.log.name}: exit code {self.process.returncode}: {tail}")

    def peak_mib(self) -> float:
        self.require_running()
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    def cpu_seconds(self) -> float:
        self.require_running()
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
