"""The paper's four experiments as SVG charts."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator, StrMethodFormatter

from .keyvalue import CURVES
from .results import RATE, Results

# Told apart by marker as well as by colour.
STYLES = {"bizurfs": ("#0072b2", "o"), "etcd": ("#d55e00", "s"), "ZooKeeper": ("#009e73", "^")}
AXES = {"keys": "keys", "depth": "calls in flight", "loss": "packets dropped, %"}
PANELS = {RATE: "sets per second", "mean_ms": "mean latency, ms", "p99_ms": "p99 latency, ms"}
SLICE_SECONDS = 0.05


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3), layout="constrained")
    axes = list(figure.subplots(1, count))
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#e5e5e5")
    return figure, axes


def curve(results: Results, axis: str) -> Figure:
    figure, axes = panels(len(PANELS))
    points = CURVES[axis]
    for panel, (metric, title) in zip(axes, PANELS.items(), strict=True):
        for system, (colour, marker) in STYLES.items():
            values = [results.median(f"curve: {axis} {at}", system, metric) for at in points]
            panel.plot(points, values, color=colour, marker=marker, markersize=4, label=system)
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
    return figure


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
    return figure


def draw(results: Results, directory: Path) -> None:
    """Draws each chart for which the run has all the figures."""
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
    for name, figure in figures.items():
        labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(*labels, loc="outside right center", frameon=False)
        figure.savefig(directory / f"{name}.svg", metadata={"Date": None, "Creator": None})
