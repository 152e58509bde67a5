"""The picture of an identified model: its free runs, and its step responses."""

from typing import TYPE_CHECKING

import numpy as np

from ..logs.log import Log
from ..model.checks import Floats
from ..panels import ESTIMATE, INPUT, add_legend, literal, pyplot
from .plant import Plant
from .responses import step_responses
from .sampling import drivers
from .summary import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000


def plot_identified(plant: Plant, findings: Findings, logs: list[Log], free_runs: list[Floats]) -> "Figure":
    """A row for each reading, with a panel for each log and each input's step. Below are the inputs."""
    ny, names = len(plant.reading_names), [literal(name) for name in plant.column_names]
    widths = [6 / len(logs) for _ in logs] + [2] * len(names)
    heights = [2] * ny + [1] * len(names) * bool(logs)
    size = min(1 + 1.2 * sum(widths), 24), 1 + 0.9 * sum(heights)
    figure, grid = pyplot().subplots(
        len(heights),
        len(widths),
        squeeze=False,
        figsize=size,
        layout="constrained",
        width_ratios=widths,
        height_ratios=heights,
    )
    for panels, log, run in zip(grid.T, logs, free_runs, strict=False):
        rows = slice(None, None, len(log) // _MOST_POINTS + 1)
        for i, panel in enumerate(panels[:ny]):
            panel.plot(log.t[rows], log.y[rows, i], ".", color="black", markersize=1.5, label="reading")
            panel.plot(log.t[rows], run[rows, i], color=ESTIMATE, linewidth=1.2, label="free run")
            # Neither a glitch nor a run that drifts off may flatten the rest.
            (low, high), reach = panel.get_ylim(), (plant.y.high[i] - plant.y.low[i]) / 2
            seen = np.nanquantile(np.r_[log.y[:, i], plant.y.mean[i]], [0.05, 0.95])
            panel.set_ylim(
                max(low, min(plant.y.low[i], seen[0]) - reach),
                min(high, max(plant.y.high[i], seen[1]) + reach),
            )
        for panel, values, name in zip(panels[ny:], drivers(log).T, names, strict=True):
            panel.step(log.t[rows], values[rows], where="post", color=INPUT, linewidth=1)
            panel.set_ylabel(name)
        for panel in panels[:-1]:
            panel.sharex(panels[-1])
            panel.tick_params(labelbottom=False)
        panels[-1].set_xlabel("time")
    steps = step_responses(plant.predictor, plant.spread.mean, len(names), findings.settling)
    for j, panels in enumerate(grid.T[len(logs) :]):
        for i, panel in enumerate(panels[:ny]):
            response = steps[j, :, i] * plant.y.spread[i] / plant.v.spread[j]
            panel.plot(plant.dt * np.arange(len(response)), response, color=ESTIMATE)
            panel.axhline(0, color="grey", linewidth=0.5)
        panels[0].set_title(f"a step of 1 in {names[j]}", size=10)
        panels[ny - 1].set_xlabel("time after the step")
        for panel in panels[ny:]:
            panel.remove()
    for panel, name in zip(grid[:, 0], plant.reading_names, strict=False):
        panel.set_ylabel(literal(name))
    if logs:
        add_legend(figure)
    return figure
