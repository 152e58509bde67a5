"""The four panels of docs/images/performance.png."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bench.catalogue import group_of
from bench.phases import SWEEP_PHASES
from bench.problems import SOLVERS
from bench.tables import figure

COLOURS = {"riccati": "#0072b2", "quadprog": "#e69f00", "sweeps": "#009e73", "other": "#999999"}


def _colour(title, otherwise):
    return next((COLOURS[solver] for solver in SOLVERS if solver in title), otherwise)


def _bars(axes, times, colours):
    bars = axes.barh(list(times), list(times.values()), color=colours)
    axes.bar_label(bars, map(figure, times.values()), padding=3, fontsize=8)
    axes.invert_yaxis()
    axes.margins(x=0.17, y=0.02)


def _plain_numbers(axis):
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _phases(axes, results):
    entries = group_of("phases")
    colours = [_colour(e.title, COLOURS["sweeps" if e.name in SWEEP_PHASES else "other"]) for e in entries]
    _bars(axes, {entry.title: results[entry.key].us for entry in entries}, colours)
    axes.legend(handles=[Patch(color=COLOURS["sweeps"], label="Algorithm 1")], frameon=False)
    axes.set(title="Phases of a step", xlabel="Median time, µs")


def _peers(axes, results):
    times = {f"srmpc_nb, {s}, self-reflective": results[f"reactor/step-{s}"].us for s in SOLVERS}
    times |= {entry.title: results[entry.key].us for entry in group_of("peers")}
    times = {title.replace(", ", ",\n", 1): times[title] for title in sorted(times, key=times.get)}
    axes.set(title="One step beside the peers", xlabel="Median time, µs", xscale="log")
    _bars(axes, times, [_colour(title, COLOURS["other"]) for title in times])
    axes.set_xlim(left=1)


def _growth(axes, growth):
    for solver, results in growth.items():
        times = [result.us for result in results.values()]
        axes.loglog(list(results), times, "o-", color=COLOURS[solver], label=solver)
    _plain_numbers(axes.xaxis)
    _plain_numbers(axes.yaxis)
    axes.set(title="Growth with the horizon", xlabel="N", ylabel="Median step, µs")
    axes.legend(frameon=False)


def _latency(axes, latencies):
    every = np.concatenate(list(latencies.values()))
    edges = np.geomspace(0.9 * every.min(), 1.1 * every.max(), 120)
    for solver, times in latencies.items():
        axes.hist(times, edges, color=COLOURS[solver], alpha=0.7, label=solver, log=True)
    title = f"{len(times):,} steps, garbage collector on"
    axes.set(title=title, xlabel="Step, µs", ylabel="Steps", xscale="log")
    _plain_numbers(axes.xaxis)
    axes.legend(frameon=False)


def draw(path, results, growth, latencies):
    canvas = Figure(figsize=(12, 9), layout="constrained")
    canvas.suptitle("The reactor, called from Python")
    upper, lower = (half.subplots(1, 2) for half in canvas.subfigures(2, height_ratios=[3, 2]))
    _phases(upper[0], results)
    _peers(upper[1], results)
    _growth(lower[0], growth)
    _latency(lower[1], latencies)
    for axes in (*upper, *lower):
        axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=100)
