"""The headline results and the paper's four experiments, as SVG charts."""

import math
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator, StrMethodFormatter

from .headline import multiples
from .keyvalue import CURVES
from .results import OURS, RATE, Results

# Told apart by marker as well as by colour.
STYLES = {"bizurfs": ("#0072b2", "o"), "etcd": ("#d55e00", "s"), "ZooKeeper": ("#009e73", "^")}
AXES = {"keys": "keys", "depth": "calls in flight", "loss": "packets dropped, %"}
PANELS = {RATE: "sets per second", "mean_ms": "mean latency, ms", "p99_ms": "p99 latency, ms"}
SLICE_SECONDS = 0.05
# Each of these stands out on a white page and on a black one.
INK, FASTER, SLOWER = "#747c86", "#2a86cf", "#d55e00"


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3), layout="constrained")
    axes = list(figure.subplots(1, count))
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#e5e5e5")
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside right center", frameon=False)
    return figure


def curve(results: Results, axis: str) -> Figure:
    figure, axes = panels(len(PANELS))
    points = CURVES[axis]
    for panel, (metric, title) in zip(axes, PANELS.items(), strict=True):
        for system, (colour, marker) in STYLES.items():
            values = [results.median(f"curve: {axis} {at}", system, metric) for at in points]
            line = [math.nan if value is None else value for value in values]
            panel.plot(points, line, color=colour, marker=marker, markersize=4, label=system)
        panel.set(title=title, xlabel=AXES[axis], xscale="linear" if axis == "loss" else "log")
        panel.set_xticks(points, [f"{at:,}" for at in points])
        panel.xaxis.set_minor_locator(NullLocator())
        if metric == RATE:
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_formatter(EngFormatter(sep=""))
        else:
            panel.set_yscale("log")
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_minor_locator(NullLocator())
            panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    return with_legend(figure)


def failure(results: Results) -> Figure:
    """For each system, the run with the median stall."""
    figure, axes = panels(2)
    for panel, fault in zip(axes, ("killed", "frozen"), strict=True):
        for system, (colour, _) in STYLES.items():
            runs = results.samples[f"set, node {fault}"][system]
            typical = sorted(runs, key=lambda run: run["max_ms"])[len(runs) // 2]
            counts = typical["completed_per_50_ms"]
            # A timeline ends with the last call that completed.
            counts = counts + [0] * (round(typical["seconds"] / SLICE_SECONDS) - len(counts))
            times = [index * SLICE_SECONDS for index in range(len(counts))]
            rates = [count / SLICE_SECONDS for count in counts]
            panel.plot(times, rates, color=colour, label=system)
        panel.set(title=f"sets per second, leader {fault}", xlabel="seconds")
        panel.yaxis.set_major_formatter(EngFormatter(sep=""))
    return with_legend(figure)


def headline(groups: dict[str, dict[str, float]]) -> Figure:
    """On a logarithmic scale, so that a loss is as long as a win of its size."""
    lines = sum(len(jobs) + 1.3 for jobs in groups.values())
    figure = Figure(figsize=(8, 0.7 + 0.25 * lines), layout="constrained", facecolor="none")
    panel = figure.subplots()
    margin = panel.get_yaxis_transform()
    style: dict[str, Any] = {"color": INK, "size": 11, "va": "center"}
    line = 0.0
    for peer, jobs in groups.items():
        panel.text(0, line, f"Against {peer}", transform=margin, weight="bold", **style)
        panel.vlines(1, line + 0.5, line + len(jobs) + 0.5, color=INK, linewidth=1)
        for label, multiple in jobs.items():
            line += 1
            colour, side, gap = (FASTER, "left", 1.06) if multiple >= 1 else (SLOWER, "right", 0.94)
            panel.text(0.02, line, label, transform=margin, **style)
            panel.barh(line, multiple - 1, left=1, height=0.7, color=colour)
            panel.text(multiple * gap, line, f"{float(f'{multiple:.2g}'):g}×", ha=side, **style)
        line += 1.3

    ends = [1, *(multiple for jobs in groups.values() for multiple in jobs.values())]
    least, most = min(*ends, 0.5), max(*ends, 2)
    # The labels and the figures stand beside the bars, in these shares of their span.
    span = most / least
    panel.set(xscale="log", xlim=(least / span**0.55, most * span**0.12), ylim=(line - 0.6, -0.8))
    panel.set_axis_off()
    title = f"The rate of {OURS} as a multiple of the peer's (log scale)"
    panel.set_title(title, loc="left", color=INK, size=11)
    return figure


def draw(results: Results, directory: Path) -> list[Path]:
    """Draws each chart for which the run has the figures, and returns their files."""
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "bizurfs", "font.size": 9})

    def complete(experiment: str) -> bool:
        return results.samples.get(experiment, {}).keys() == STYLES.keys()

    figures = {
        axis: curve(results, axis)
        for axis, points in CURVES.items()
        if complete(f"curve: {axis} {points[-1]}")
    }
    if complete("set, node frozen"):
        figures["failure"] = failure(results)
    if groups := multiples(results):
        figures["headline"] = headline(groups)
    files = {directory / f"{name}.svg": figure for name, figure in figures.items()}
    for file, figure in files.items():
        figure.savefig(file, metadata={"Date": None, "Creator": None})
    return list(files)
