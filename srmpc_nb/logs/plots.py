"""Pictures of a replay and of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import Floats
from ..panels import BAND, BOUND, ESTIMATE, add_legend, pyplot
from .log import Log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAGS = 20
_MOST_POINTS = 20_000


def _panels(rows: int, widths: list[float]) -> tuple["Figure", Any]:
    size = (min(3 + 3 * sum(widths), 16), 1.2 + 2 * rows)
    figure, grid = pyplot().subplots(
        rows, len(widths), squeeze=False, figsize=size, layout="constrained", width_ratios=widths
    )
    return figure, grid


def _shown(log: Log, i: int) -> Any:
    rows = np.flatnonzero(~np.isnan(log.y[:, i]))
    return rows[:: len(rows) // _MOST_POINTS + 1]


def _draw_readings(panel: Any, log: Log, i: int) -> None:
    rows = _shown(log, i)
    panel.plot(log.t[rows], log.y[rows, i], ".", color="black", markersize=1.5, label="reading", zorder=3)
    panel.set(xlabel="time", ylabel=f"reading {i}")


def _draw_whiteness(panel: Any, normalised: Floats) -> None:
    """The test is Ljung and Box's."""
    from scipy.special import chdtrc  # slow to import

    count = len(normalised)
    lags = np.arange(1, min(_LAGS, count // 2) + 1)
    if not len(lags) or not normalised.any():
        return
    correlations = np.array([normalised[lag:] @ normalised[:-lag] for lag in lags]) / (
        normalised @ normalised
    )
    chance = chdtrc(len(lags), count * (count + 2) * np.sum(correlations**2 / (count - lags)))
    panel.bar(lags, correlations, color=ESTIMATE, width=0.6)
    for sign in (1, -1):
        panel.axhline(
            sign * BAND / count**0.5, color=BOUND, linestyle="--", linewidth=1, label="95% of white noise"
        )
    size = np.sqrt(np.mean(normalised**2))
    panel.set_title(
        f"{'white' if chance > 0.01 else 'not white'}, {size:.2g} times the expected size", size=10
    )
    panel.set(xlabel="lag", ylabel="innovations' correlation")


def plot_replay(log: Log, innovation: Floats, std: Floats) -> "Figure":
    figure, grid = _panels(log.y.shape[1], [2, 1])
    for i, (left, right) in enumerate(grid):
        rows = _shown(log, i)
        expected, width = log.y[rows, i] - innovation[rows, i], BAND * std[rows, i]
        _draw_readings(left, log, i)
        limits = left.get_ylim()  # a wide first band would flatten the rest
        left.plot(log.t[rows], expected, color=ESTIMATE, linewidth=1, label="prediction")
        left.fill_between(
            log.t[rows], expected - width, expected + width, color=ESTIMATE, alpha=0.2, label="95% band"
        )
        left.set_ylim(limits)
        normalised = innovation[:, i] / std[:, i]
        _draw_whiteness(right, normalised[np.isfinite(normalised)])
    add_legend(figure)
    return figure


def plot_fit(logs: list[Log], free_runs: list[Floats]) -> "Figure":
    figure, grid = _panels(logs[0].y.shape[1], [2] * len(logs))
    for column, log, free_run in zip(grid.T, logs, free_runs, strict=True):
        for i, panel in enumerate(column):
            _draw_readings(panel, log, i)
            low, high = panel.get_ylim()
            rows = _shown(log, i)
            panel.plot(
                log.t[rows], free_run[rows, i], color=ESTIMATE, linewidth=1.2, label="free run", zorder=4
            )
            bottom, top = panel.get_ylim()
            panel.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))  # it may run away
    add_legend(figure)
    return figure
