"""Samples by experiment and system, and their medians."""

import statistics
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

Sample = dict[str, Any]
System = TypeVar("System")

OURS = "bizurfs"
BARE = "bare"
RATE = "ops_per_second"


@dataclass
class Results:
    samples: dict[str, dict[str, list[Sample]]] = field(default_factory=dict)

    def add(self, experiment: str, system: str, sample: Sample) -> None:
        self.samples.setdefault(experiment, {}).setdefault(system, []).append(sample)
        shown = [f"{key} {value:.4g}" for key, value in sample.items() if isinstance(value, float)]
        print(f"{experiment}: {system}: {', '.join(shown)}", file=sys.stderr)

    def values(self, experiment: str, system: str, metric: str) -> list[float]:
        samples = self.samples.get(experiment, {}).get(system, [])
        return [sample[metric] for sample in samples if metric in sample]

    def median(self, experiment: str, system: str, metric: str) -> float | None:
        values = self.values(experiment, system, metric)
        return statistics.median(values) if values else None

    def medians(self) -> dict[str, dict[str, Sample]]:
        """Of every number, except that errors are added up: a median would hide them."""
        return {
            experiment: {
                system: {
                    metric: sum(self.values(experiment, system, metric))
                    if metric == "errors"
                    else self.median(experiment, system, metric)
                    for metric, value in samples[0].items()
                    if not isinstance(value, list)
                }
                for system, samples in systems.items()
            }
            for experiment, systems in self.samples.items()
        }


def rotated(systems: Sequence[System], turn: int) -> list[System]:
    split = turn % len(systems)
    return [*systems[split:], *systems[:split]]


def interleaved(systems: Sequence[System], rounds: int) -> Iterator[System]:
    """Each system once a round, and a different one first, so that drift favours nobody."""
    for turn in range(rounds):
        yield from rotated(systems, turn)
