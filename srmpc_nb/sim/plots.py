"""Pictures of runs and comparisons. Matplotlib is imported by the first of them."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import Floats
from ..runtime.extras import import_extra
from .samples import Samples, columns
from .statistics import Interval, Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND = 1.96  # standard deviations: 95% of a normal distribution
_PANELS_IN_A_COLUMN = 8
_FAR = 3  # a bound further from the data than so many times their range would flatten them
_ESTIMATE, _INPUT, _BOUND, _FLAG, _FORECAST = "tab:blue", "tab:green", "tab:red", "tab:orange", "tab:purple"


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _literal(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return name.replace("$", r"\$")


def plot_run(run: Samples) -> "Figure":
    params, stds, forecast = map(columns, (run.params, run.params_std, run.forecast))
    count = len(run.state_names) + len(params) + len(run.input_names) + bool(run.flags)
    count += run.outputs.shape[1] + len(forecast) + len(run.constraints)
    figure, axes = _time_panels(count, "sample" if run.dt is None else "time")
    panels, time = iter(axes), run.time
    for i, name in enumerate(run.state_names):
        panel = next(panels)
        panel.plot(time, run.x[:, i], color="black", linewidth=1, label="true state", zorder=3)
        _draw_estimate(panel, time, run.x_hat[:, i], run.x_std[:, i])
        _draw_targets(panel, time, run.x_ref[:, i], run.x_min[i], run.x_max[i])
        panel.set_ylabel(_literal(name))
    for name, estimate in params.items():
        panel = next(panels)
        _draw_estimate(panel, time, estimate, stds[name])
        panel.set_ylabel(_literal(name))
    for i, name in enumerate(run.input_names):
        panel = next(panels)
        panel.step(time, run.u[:, i], where="post", color=_INPUT, linewidth=1, label="input", zorder=3)
        _draw_targets(panel, time, run.u_ref[:, i], run.u_min[i], run.u_max[i])
        panel.set_ylabel(_literal(name))
    for i, (output, reference) in enumerate(zip(run.outputs.T, run.output_ref.T, strict=True)):
        panel = next(panels)
        panel.plot(time, output, color="black", linewidth=1, label="true state", zorder=3)
        _draw_targets(panel, time, reference, -math.inf, math.inf)
        panel.set_ylabel(f"outputs[{i}]")
    for name in run.constraints:
        _draw_constraint(next(panels), run, name)
    for name, values in forecast.items():
        panel = next(panels)
        panel.step(time, values, where="post", color=_FORECAST, linewidth=1, label="parameter")
        panel.set_ylabel(_literal(name))
    if run.flags:
        _draw_flags(next(panels), run)
    legend = {
        label: handle
        for panel in axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=7, frameon=False)
    outcome = "diverged" if run.diverged else f"mean cost {run.mean_cost:.4g}"
    figure.suptitle(f"{len(time)} samples, {np.count_nonzero(run.status)} flagged, {outcome}")
    return figure


def _time_panels(count: int, label: str) -> tuple["Figure", list[Any]]:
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


def _draw_estimate(panel: Any, time: Floats, estimate: Floats, std: Floats) -> None:
    panel.plot(time, estimate, color=_ESTIMATE, linewidth=1, label="estimate")
    low, high = estimate - BAND * std, estimate + BAND * std
    panel.fill_between(time, low, high, color=_ESTIMATE, alpha=0.2, linewidth=0, label="95% band")


def _draw_targets(panel: Any, time: Floats, reference: Floats, lower: float, upper: float) -> None:
    panel.step(time, reference, where="post", color="grey", linestyle=":", linewidth=1.2, label="reference")
    _draw_bounds(panel, time, [lower, upper])


def _draw_constraint(panel: Any, run: Samples, name: str) -> None:
    time = run.time
    values, violations = (rows[name].reshape(len(time), -1) for rows in (run.constraints, run.violation))
    panel.plot(time, values, color="black", linewidth=1, zorder=3)
    samples, rows = np.nonzero(violations)
    if len(samples):
        panel.plot(
            time[samples], values[samples, rows], ".", color=_BOUND, markersize=4, label="violation", zorder=4
        )
    _draw_bounds(panel, time, np.unique([run.constraint_lower[name], run.constraint_upper[name]]))
    panel.set_ylabel(_literal(name))


def _draw_bounds(panel: Any, time: Floats, bounds: Any) -> None:
    bottom, top = panel.get_ylim()
    reach, far = _FAR * (top - bottom), []
    for bound in filter(math.isfinite, bounds):
        if bottom - reach <= bound <= top + reach:
            panel.plot(time[[0, -1]], [bound] * 2, color=_BOUND, linestyle="--", linewidth=1, label="bound")
        else:
            far.append(f"{bound:g}")
    if far:
        panel.set_title(f"bound off the scale: {', '.join(far)}", loc="right", color=_BOUND, size=8, pad=2)


def _draw_flags(panel: Any, run: Samples) -> None:
    for row, flag in enumerate(run.flags):
        raised = run.time[run.status & flag != 0]
        panel.plot(raised, np.full(len(raised), row), "|", color=_FLAG, markersize=8, label="flagged step")
    names = [str(flag.name).lower().replace("_", " ") for flag in run.flags]
    panel.set_yticks(range(len(names)), names, size=8)
    panel.set_ylim(len(names) - 0.5, -0.5)


def plot_comparison(comparison: Statistics) -> "Figure":
    names = list(comparison.costs)
    baseline, others = names[0], names[1:]
    figure, (axes,) = pyplot().subplots(
        1,
        2 if others else 1,
        sharey=True,
        squeeze=False,
        figsize=(10, 1.8 + 0.55 * len(names)),
        layout="constrained",
    )
    for row, name in enumerate(names):
        _draw_sample(axes[0], row, comparison._sample(name), comparison.mean_cost(name))
    labels = [
        _literal(name) + (f"\n{len(seeds)} of {len(comparison.seeds)} diverged" if seeds else "")
        for name, seeds in comparison.diverged.items()
    ]
    axes[0].set_yticks(range(len(names)), labels)
    for label, seeds in zip(axes[0].get_yticklabels(), comparison.diverged.values(), strict=True):
        if seeds:
            label.set_color(_BOUND)
    axes[0].set(ylim=(len(names) - 0.5, -0.5), xlabel="mean stage cost")
    if others:
        for row, name in enumerate(others, start=1):
            _draw_sample(axes[1], row, comparison._paired(name, baseline), comparison.difference(name))
        axes[1].axvline(0, color="grey", linewidth=1)
        axes[1].set_xlabel(f"cost minus that of {_literal(baseline)}, seed by seed")
    figure.suptitle(
        f"{len(comparison.seeds)} seeds of {comparison.steps} steps: each finished run, "
        "and the mean with its 95% interval"
    )
    return figure


def _draw_sample(panel: Any, row: int, finished: Floats, interval: Interval) -> None:
    spread = row + np.linspace(0.12, 0.3, len(finished))
    panel.plot(finished, spread, ".", color=_ESTIMATE, alpha=0.5)
    panel.errorbar(interval.mean, row - 0.1, xerr=interval.margin, fmt="o", color="black", capsize=4)
