"""The picture of a plan: how far the closed loop will stray from it, beside its limits."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..layout.record import Record
from ..model.checks import Floats
from ..panels import BAND, ESTIMATE, INPUT, add_legend, draw_bounds, literal, time_panels
from ..problem.problem import Problem
from ..runtime.loading import planned_inputs, planned_stages

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Rows(NamedTuple):
    """A constraint along a plan, with NaN at the stages where it does not hold."""

    values: Floats
    std: Floats
    limits: Floats


class Outline(NamedTuple):
    """What the picture needs besides the plan."""

    problem: Problem
    input_std: Floats
    constraints: dict[str, Rows]


def outline(ws: Record, problem: Problem) -> Outline:
    sizes, stages = ws.layout.constants, planned_stages(ws)
    spreads = np.array(ws.row_spread[stages]) if sizes["dual"] else np.zeros_like(ws.row_scale[stages])
    numbers = np.arange(ws.layout.capacity)[stages, None]
    held = (ws.first_stage <= numbers) & (numbers <= ws.last_stage)
    values, constraints, start = np.where(held[:, sizes["n_simple"] :], ws.c[stages], np.nan), {}, 0
    for constraint in problem.constraints:
        rows, start = slice(start, start + constraint._traced.n_rows), start + constraint._traced.n_rows
        limits = np.unique([constraint._rows("lower"), constraint._rows("upper")])
        constraints[str(constraint.name)] = Rows(
            values[:, rows], spreads[:, sizes["n_simple"] :][:, rows], limits
        )
    return Outline(problem, ws.row_spread[planned_inputs(ws)] if sizes["dual"] else spreads[:-1], constraints)


def _draw_tube(panel: Any, time: Floats, centre: Floats, std: Floats, label: str, **style: Any) -> None:
    if std.any():
        low, high = centre - BAND * std, centre + BAND * std
        panel.fill_between(time, low, high, color=ESTIMATE, alpha=0.2, linewidth=0, label=label, **style)


def plot_plan(outline: Outline, x: Floats, u: Floats, cov: Floats, std: Floats | None) -> "Figure":
    """Without the closed loop's spread, the tube is the filter's."""
    problem, model = outline.problem, outline.problem.model
    count = model.nx + model.nu + len(outline.constraints)
    figure, axes = time_panels(count, "sample" if model.dt is None else "time")
    panels, time = iter(axes), np.cumsum([0.0, *problem.stage_samples]) * (model.dt or 1)
    tube = "95% band of the estimate" if std is None else "95% of closed loops"
    for i, name in enumerate(model.state_names):
        panel = next(panels)
        panel.plot(time, x[:, i], ".-", color="black", linewidth=1, markersize=3, label="plan")
        _draw_tube(panel, time, x[:, i], np.sqrt(cov[:, i, i].clip(0)) if std is None else std[:, i], tube)
        if problem.x_min is not None and problem.x_max is not None:
            draw_bounds(panel, time, [problem.x_min[i], problem.x_max[i]])
        panel.set_ylabel(literal(name))
    for i, name in enumerate(model.input_names):
        panel, held = next(panels), np.r_[: len(u), -1]
        panel.step(time, u[held, i], where="post", color=INPUT, linewidth=1, label="input")
        _draw_tube(panel, time, u[held, i], outline.input_std[held, i], tube, step="post")
        draw_bounds(panel, time, [problem.u_min[i], problem.u_max[i]])
        panel.set_ylabel(literal(name))
    for name, rows in outline.constraints.items():
        panel = next(panels)
        for values, spread in zip(rows.values.T, rows.std.T, strict=True):
            panel.plot(time, values, ".-", color="black", linewidth=1, markersize=3)
            _draw_tube(panel, time, values, spread, tube)
        draw_bounds(panel, time, rows.limits)
        panel.set_ylabel(literal(name))
    add_legend(figure)
    return figure
