"""What all pictures are made of. Matplotlib is imported by the first of them."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .model.checks import Floats
from .runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND = 1.96  # standard deviations: 95% of a normal distribution
_PANELS_IN_A_COLUMN = 8
_FAR = 3  # a bound further from the data than so many times their range would flatten them
ESTIMATE, INPUT, BOUND, FLAG, FORECAST = "tab:blue", "tab:green", "tab:red", "tab:orange", "tab:purple"


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def literal(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula, and hide a label that starts with _."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def time_panels(count: int, label: str) -> tuple["Figure", list[Any]]:
    across = math.ceil(count / _PANELS_IN_A_COLUMN)
    rows = math.ceil(count / across)
    size = (4 + 5 * across, 1.2 + 1.3 * rows)
    figure, grid = pyplot().subplots(
        rows, across, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    axes = list(grid.T.flat)
    for spare in axes[count:]:
        spare.remove()
    for lowest in [*axes[rows - 1 : count : rows], axes[count - 1]]:
        lowest.set_xlabel(label)
        lowest.tick_params(labelbottom=True)
    return figure, axes[:count]


def draw_estimate(panel: Any, time: Floats, estimate: Floats, std: Floats) -> None:
    panel.plot(time, estimate, color=ESTIMATE, linewidth=1, label="estimate")
    low, high = estimate - BAND * std, estimate + BAND * std
    panel.fill_between(time, low, high, color=ESTIMATE, alpha=0.2, linewidth=0, label="95% band")


def draw_targets(panel: Any, time: Floats, reference: Floats, bounds: Any) -> None:
    """A reference that was left at 0, as under an economic cost, must not flatten data far from it."""
    bottom, top = panel.get_ylim()
    if reference.any() or max(bottom, -top) <= top - bottom:
        style = {"color": "grey", "linestyle": ":", "linewidth": 1.2}
        panel.step(time, reference, where="post", label="reference", **style)
    draw_bounds(panel, time, bounds)


def draw_bounds(panel: Any, time: Floats, bounds: Any) -> None:
    """Each is a number, or has one for each time."""
    bottom, top = panel.get_ylim()
    reach, far = _FAR * (top - bottom), []
    for bound in (np.broadcast_to(each, len(time)) for each in bounds):
        near = (bottom - reach <= bound) & (bound <= top + reach)
        if near.any():
            style = {"color": BOUND, "linestyle": "--", "linewidth": 1}
            panel.step(time, np.where(near, bound, np.nan), where="post", label="bound", **style)
        elif np.isfinite(bound).any():
            far.append(f"{bound[np.isfinite(bound)][-1]:g}")
    if far:
        panel.set_title(f"bound off the scale: {', '.join(far)}", loc="right", color=BOUND, size=8, pad=2)


def add_legend(figure: "Figure") -> None:
    legend = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=7, frameon=False)
