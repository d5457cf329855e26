"""Results as Markdown tables."""

from .results import RATE, Results, Sample
from .targets import TARGETS, verdicts

UNITS = {
    "mean_ms": "{} ms",
    "seconds": "{} s",
    "mib_per_second": "{} MiB/s",
    "link_percent": "{}% of the link",
    "bytes_moved": "{}x the bytes",
    "node_mib": "node {} MiB",
    "mount_mib": "mount {} MiB",
    "peak_mib": "peak {} MiB",
    "written_mib": "wrote {} MiB",
    "node_percent": "node {}%",
    "mount_percent": "mount {}%",
}


def number(value: float) -> str:
    """Three digits, since no run repeats more closely than that."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def cell(experiment: str, medians: Sample) -> str:
    if ", node " in experiment or experiment == "move" or experiment.startswith("writes "):
        return f"slowest {number(medians['max_ms'])} ms, {medians['errors']} errors"
    if RATE not in medians:
        return ", ".join(UNITS[metric].format(number(value)) for metric, value in medians.items())
    rate = f"{number(medians[RATE])}/s"
    return f"{rate}, p99 {number(medians['p99_ms'])} ms" if "connections" in medians else rate


def medians_tables(results: Results) -> list[str]:
    """One table for each set of systems that met. The curves are left to the charts."""
    groups: dict[tuple[str, ...], list[list[str]]] = {}
    for experiment, systems in results.medians().items():
        if not experiment.startswith("curve: "):
            cells = [cell(experiment, medians) for medians in systems.values()]
            groups.setdefault(tuple(systems), []).append([experiment, *cells])
    return [table(["", *systems], rows) for systems, rows in groups.items()]


def targets_table(results: Results) -> str:
    rows = []
    for verdict in verdicts(results):
        unit = "x" if verdict["is_ratio"] else ""
        side, bound = (
            ("≥", verdict["at_least"]) if verdict["at_least"] else ("≤", verdict["at_most"])
        )
        outcome = "met" if verdict["met"] else "**missed**"
        outcome += f", {verdict['errors']} errors" if verdict["errors"] else ""
        measured = number(verdict["value"]) + unit
        floor = number(verdict["floor"]) + unit if verdict["floor"] and not verdict["met"] else ""
        rows.append([verdict["title"], measured, f"{side} {number(bound)}{unit}", outcome, floor])
    summary = f"\n{len(rows)} of {len(TARGETS)} targets were measured.\n"
    return table(["", "Measured", "Target", "", "Bare"], rows) + summary


def render(results: Results) -> str:
    return "\n".join([*medians_tables(results), targets_table(results)])
