"""Pictures of a replay and of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import Floats
from ..panels import BAND, BOUND, ESTIMATE, add_legend, literal, pyplot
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
    panel.set(xlabel="time", ylabel=literal(log.reading_names[i]))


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
        f"{'white' if chance > 0.01 else 'not white'}, {size:.2f} times the expected size", size=10
    )
    panel.locator_params(axis="x", integer=True)
    panel.set(xlabel="lag", ylabel="autocorrelation")


def _draw_band(panel: Any, t: Floats, centre: Any, std: Floats) -> None:
    limits = panel.get_ylim()  # a wide first band would flatten the rest
    low, high = centre - BAND * std, centre + BAND * std
    panel.fill_between(t, low, high, color=ESTIMATE, alpha=0.25, linewidth=0, label="95% band")
    panel.set_ylim(limits)


def _draw_innovations(panel: Any, t: Floats, innovation: Floats, std: Floats) -> None:
    """Beside the swings of a step test, a good filter's band is thinner than its line."""
    panel.plot(t, innovation, ".", color="black", markersize=1.5, zorder=3)
    if (known := np.isfinite(innovation + std)).any():
        reach = max(np.abs(innovation[known]).max(), BAND * np.median(std[known]))
        panel.set_ylim(-1.1 * reach, 1.1 * reach)
        panel.set_title(f"{np.mean(np.abs(innovation[known]) <= BAND * std[known]):.0%} in the band", size=10)
    _draw_band(panel, t, 0, std)
    panel.set(xlabel="time", ylabel="reading − prediction")


def plot_replay(log: Log, innovation: Floats, std: Floats) -> "Figure":
    figure, grid = _panels(log.y.shape[1], [1.3, 1.3, 1])
    for i, (left, middle, right) in enumerate(grid):
        rows = _shown(log, i)
        expected = log.y[rows, i] - innovation[rows, i]
        _draw_readings(left, log, i)
        _draw_band(left, log.t[rows], expected, std[rows, i])
        left.plot(log.t[rows], expected, color=ESTIMATE, linewidth=0.8, label="prediction", zorder=4)
        _draw_innovations(middle, log.t[rows], innovation[rows, i], std[rows, i])
        normalised = innovation[:, i] / std[:, i]
        _draw_whiteness(right, normalised[np.isfinite(normalised)])
    add_legend(figure)
    return figure


def _draw_inputs(panel: Any, log: Log, names: Sequence[str]) -> None:
    rows = slice(None, None, len(log) // _MOST_POINTS + 1)
    for j, (u, name) in enumerate(zip(log.u[rows].T, names, strict=True)):
        panel.step(log.t[rows], u, where="post", color=f"C{1 + j % 9}", linewidth=1, label=literal(name))
    panel.set(xlabel="time", ylabel="inputs")


def plot_fit(logs: list[Log], free_runs: list[Floats], input_names: Sequence[str]) -> "Figure":
    figure, grid = _panels(logs[0].y.shape[1] + 1, [2] * len(logs))
    for number, (column, log, free_run) in enumerate(zip(grid.T, logs, free_runs, strict=True)):
        _draw_inputs(column[-1], log, input_names)
        if len(logs) > 1:
            column[0].set_title(f"log {number}", size=10)
        for i, panel in enumerate(column[:-1]):
            panel.sharex(column[-1])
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
