"""What a run's samples cost, by the kernels that price a plan, and how they stood to the limits."""

from typing import Any

import numpy as np

from ..kernels.codes import TERMINAL_ROW
from ..layout.record import Record
from ..model.checks import Floats
from ..model.stage_function import StageFunction
from ..problem.discrete import switch_costs, switches
from ..problem.lowering import settings_of
from ..problem.problem import Problem
from ..runtime.adapted import from_values
from ..runtime.loading import post_settings
from .run import Run

LIMITS = ("u_min", "u_max", "x_min", "x_max", "c_lower", "c_upper")


def stage_costs(controller_ws: Record, problem: Problem, p: Floats, samples: dict[str, Floats]) -> Floats:
    """`samples` has a row for each sample under the name of each stage-wise field. There is no barrier."""
    ws = controller_ws.spare()
    model = ws.layout.model
    batch = ws.layout.capacity - 1
    post_settings(ws, problem)
    ws.set(T=batch, new_params=p[0], new_barrier=0)
    if ws.layout.constants["long_stages"]:  # each stage stands for one sample of the run
        ws.set(stage_samples=1, samples_before=1, later_cost=0)
    ws.run("adopt_settings")
    ws.set(first_stage=np.where(ws.layout.constants["row_kind"] == TERMINAL_ROW, batch, 0))
    if ws.layout.constants["dual"]:
        ws.set(row_spread=0)
    samples = samples | {"theta": problem._theta_of(p), "forecast": p[:, list(model.forecast_at)]}
    costs = np.empty(len(p))
    for start in range(0, len(costs), batch):
        count = min(batch, len(costs) - start)
        for name, rows in samples.items():
            getattr(ws, name)[:count] = rows[start : start + count]
        ws.run("price_samples")
        costs[start : start + count] = ws.priced[:count]
    return costs


def limits_of(problem: Problem) -> dict[str, Floats]:
    """By the names of their fields. A problem with no state bounds has no entries for them."""
    settings = settings_of(problem)
    return {name: settings.get(name, np.zeros(0)) for name in LIMITS}


def run_of(
    problem: Problem, columns: dict[str, Any], *, diverged: bool, recorded: bool = False, ended: bool = False
) -> Run:
    """From arrays with a row for each sample."""
    model, std = problem.model, np.sqrt(columns["variance"].clip(0))
    nx, split = model.nx, model._signature.split
    as_they_are = ("x", "y", "u", "x_ref", "u_ref", "output_ref", "status", "step_us")
    switched = switches(problem, columns["acting"], columns["u_before"][0])
    x_limits = np.stack([columns["x_min"], columns["x_max"]], axis=1)
    return Run(
        **{name: columns[name] for name in as_they_are},
        **_limits_and_outputs(problem, columns),
        cost=columns["cost"] + switch_costs(problem, switched),
        switched=switched,
        priced=problem._is_priced,
        x_hat=columns["estimate"][:, :nx],
        x_std=std[:, :nx],
        params=problem._estimated_params(columns["estimate"][:, nx:], columns["foretold"]),
        adapted=from_values(columns["adapted"], nx),
        params_std=split(problem.estimate, std[:, nx:]),
        u_limits=np.stack([columns["u_min"], columns["u_max"]], axis=1),
        x_limits=x_limits if x_limits.size else np.broadcast_to([[-np.inf], [np.inf]], (len(std), 2, nx)),
        state_names=model.state_names,
        input_names=model.input_names,
        dt=model.dt,
        diverged=diverged,
        recorded=recorded,
        ended=ended,
        x_inferred=columns.get("x_inferred"),
        plant=columns.get("plant", {}),
    )


def _rounded_into(limits: Floats, function: StageFunction, x: Floats, u: Floats, p: Floats) -> Floats:
    """The values. A balance that is kept at 0 shows its terms' rounding, which is no crossing."""
    values = function.rows(x, u, p)
    if not len(values):
        return values
    slopes = np.nan_to_num(function.linearised(x[0], u[0], p[0])[1], posinf=0, neginf=0)
    terms = np.nan_to_num(np.abs(np.c_[x, u]), posinf=0) @ np.abs(slopes).T
    inside = values.clip(limits[:, 0], limits[:, 1])
    return np.where(np.abs(values - inside) <= 1e-12 * terms, inside, values)


def _limits_and_outputs(problem: Problem, columns: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Run` that come from the problem's functions. A terminal constraint is left out."""
    x, u, p = columns.get("x_inferred", columns["x"]), columns["acting"], columns["p"]
    fields: dict[str, Any] = {"constraints": {}, "constraint_limits": {}}
    ends = np.cumsum([constraint._traced.n_rows for constraint in problem.constraints], dtype=int)
    limits = np.split(np.stack([columns["c_lower"], columns["c_upper"]], axis=1), ends, axis=2)
    for constraint, own in zip(problem.constraints, limits, strict=False):
        if not constraint.terminal:
            rows = slice(None) if constraint._traced.n_rows > 1 else 0
            fields["constraints"][constraint.name] = _rounded_into(own, constraint._traced, x, u, p)[:, rows]
            fields["constraint_limits"][constraint.name] = own[..., rows]
    fields["outputs"] = problem.outputs.rows(x, u, p) if problem.outputs else np.zeros((len(x), 0))
    signature = problem.model._signature
    fields["forecast"] = signature.split(problem.forecast, p[:, list(signature.indices(problem.forecast))])
    return fields
