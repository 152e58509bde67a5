"""Pictures of runs and comparisons."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import Floats
from ..panels import (
    BOUND,
    ESTIMATE,
    FLAG,
    FORECAST,
    INPUT,
    add_legend,
    draw_bounds,
    draw_estimate,
    draw_targets,
    literal,
    pyplot,
    time_panels,
)
from ..runtime.adapted import Adapted
from .samples import Samples, columns
from .statistics import Interval, Statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_run(run: Samples) -> "Figure":
    params, stds, forecast = map(columns, (run.params, run.params_std, run.forecast))
    count = len(run.state_names) + len(params) + len(run.input_names) + bool(run.flags)
    count += run.outputs.shape[1] + len(forecast) + len(run.constraints) + 2 * run.has_adapted + run.priced
    figure, axes = time_panels(count, "sample" if run.dt is None else "time")
    panels, time = iter(axes), run.time
    for i, name in enumerate(run.state_names):
        panel = next(panels)
        if run.x_inferred is not None and np.isnan(run.x[:, i]).any():
            panel.plot(time, run.x_inferred[:, i], "k--", linewidth=0.8, label="inferred state", zorder=3)
        if not run.recorded and not np.isnan(run.x[:, i]).all():
            panel.plot(time, run.x[:, i], color="black", linewidth=1, label="true state", zorder=3)
        draw_estimate(panel, time, run.x_hat[:, i], run.x_std[:, i])
        draw_targets(panel, time, run.x_ref[:, i], run.x_limits[..., i].T)
        panel.set_ylabel(literal(name))
    for name, estimate in params.items():
        panel = next(panels)
        draw_estimate(panel, time, estimate, stds[name])
        panel.set_ylabel(literal(name))
    for i, name in enumerate(run.input_names):
        panel = next(panels)
        panel.step(time, run.u[:, i], where="post", color=INPUT, linewidth=1, label="input", zorder=3)
        draw_targets(panel, time, run.u_ref[:, i], run.u_limits[..., i].T)
        panel.set_ylabel(literal(name) + (f"\n{run.switches[name]} switches" if name in run.switched else ""))
    for i, (output, reference) in enumerate(zip(run.outputs.T, run.output_ref.T, strict=True)):
        panel = next(panels)
        panel.plot(time, output, color="black", linewidth=1, zorder=3)
        draw_targets(panel, time, reference, [])
        panel.set_ylabel(f"outputs[{i}]")
    for name in run.constraints:
        _draw_constraint(next(panels), run, name)
    for name, values in forecast.items():
        panel = next(panels)
        panel.step(time, values, where="post", color=FORECAST, linewidth=1, label="parameter")
        panel.set_ylabel(literal(name))
    if run.priced:
        panel = next(panels)
        panel.plot(time, run.cost.cumsum(), color="black", linewidth=1)
        panel.set_ylabel("bill so far")
    if run.has_adapted and run.adapted:
        _draw_adapted(next(panels), next(panels), time, run.adapted)
    if run.flags:
        _draw_flags(next(panels), run)
    add_legend(figure)
    cost = f"bill {run.bill:.4g}" if run.priced else f"mean cost {run.mean_cost:.4g}"
    cost += " at the inferred state" * (run.x_inferred is not None) + ", ended by the plant" * run.ended
    outcome = "diverged" if run.diverged else cost
    figure.suptitle(f"{len(time)} samples, {np.count_nonzero(run.status)} flagged, {outcome}")
    return figure


def _draw_constraint(panel: Any, run: Samples, name: str) -> None:
    time = run.time
    values, violations = (rows[name].reshape(len(time), -1) for rows in (run.constraints, run.violation))
    panel.plot(time, values, color="black", linewidth=1, zorder=3)
    samples, rows = np.nonzero(violations)
    if len(samples):
        panel.plot(
            time[samples], values[samples, rows], ".", color=BOUND, markersize=4, label="violation", zorder=4
        )
    draw_bounds(panel, time, np.unique(run.constraint_limits[name].reshape(len(time), -1).T, axis=0))
    panel.set_ylabel(literal(name))


def _draw_adapted(noise: Any, disturbance: Any, time: Floats, adapted: Adapted) -> None:
    """With no units, so that all states share a panel."""
    for letter, variances, colour in (("W", adapted.W, ESTIMATE), ("V", adapted.V, FORECAST)):
        first = variances[0] > 0
        noise.plot(
            time,
            variances[:, first] / variances[0, first],
            color=colour,
            linewidth=1,
            label=f"adapted {letter}",
        )
    noise.set(ylabel="noise / its first", yscale="log")
    stds = np.sqrt(adapted.W.mean(axis=0))
    disturbance.plot(time, adapted.disturbance[:, stds > 0] / stds[stds > 0], color=ESTIMATE, linewidth=1)
    disturbance.set_ylabel("disturbance / √W")


def _draw_flags(panel: Any, run: Samples) -> None:
    for row, flag in enumerate(run.flags):
        raised = run.time[run.status & flag != 0]
        panel.plot(raised, np.full(len(raised), row), "|", color=FLAG, markersize=8, label="flagged step")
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
        literal(name)
        + (f"\nbill {comparison.bill(name).mean:.4g}" if comparison.priced else "")
        + (f", {sum(comparison.switches[name].values()):.1f} switches" if comparison.switches[name] else "")
        + (f"\n{len(seeds)} of {len(comparison.seeds)} diverged" if seeds else "")
        + (f"\n{len(comparison.ended[name])} ended early" if comparison.ended[name] else "")
        for name, seeds in comparison.diverged.items()
    ]
    axes[0].set_yticks(range(len(names)), labels)
    for label, seeds in zip(axes[0].get_yticklabels(), comparison.diverged.values(), strict=True):
        if seeds:
            label.set_color(BOUND)
    inferred = ", at the inferred state" * bool(comparison.inferred)
    axes[0].set(ylim=(len(names) - 0.5, -0.5), xlabel="mean stage cost" + inferred)
    if others:
        for row, name in enumerate(others, start=1):
            _draw_sample(axes[1], row, comparison._paired(name, baseline), comparison.difference(name))
        axes[1].axvline(0, color="grey", linewidth=1)
        axes[1].set_xlabel(f"cost minus that of {literal(baseline)}, seed by seed")
    figure.suptitle(
        f"{len(comparison.seeds)} seeds of {comparison.steps} steps: each finished run, "
        "and the mean with its 95% interval"
    )
    return figure


def _draw_sample(panel: Any, row: int, finished: Floats, interval: Interval) -> None:
    spread = row + np.linspace(0.12, 0.3, len(finished))
    panel.plot(finished, spread, ".", color=ESTIMATE, alpha=0.5)
    panel.errorbar(interval.mean, row - 0.1, xerr=interval.margin, fmt="o", color="black", capsize=4)
