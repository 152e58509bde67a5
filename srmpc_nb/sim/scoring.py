"""What a run's samples cost, by the kernels that price a plan, and how they stood to the limits."""

from typing import Any

import numpy as np

from ..compiler.record import Record
from ..kernels.workspace import TERMINAL_ROW
from ..model.checks import Floats
from ..problem.problem import Problem
from ..runtime.loading import post_settings
from .run import Run


def stage_costs(controller_ws: Record, problem: Problem, p: Floats, samples: dict[str, Floats]) -> Floats:
    """`samples` has a row for each sample under the name of each stage-wise field. There is no barrier."""
    ws = controller_ws.spare()
    model, batch = ws.layout.model, ws.layout.capacity - 1
    post_settings(ws, problem)
    ws.set(T=batch, new_params=p[0], new_barrier=0, theta=p[0, list(model.learnt)])
    ws.run("adopt_settings")
    ws.set(first_stage=np.where(ws.layout.constants["row_kind"] == TERMINAL_ROW, batch, 0))
    if ws.layout.constants["dual"]:
        ws.set(row_spread=0)
    samples = samples | {"forecast": p[:, list(model.forecast_at)]}
    costs = np.empty(len(p))
    for start in range(0, len(costs), batch):
        count = min(batch, len(costs) - start)
        for name, rows in samples.items():
            getattr(ws, name)[:count] = rows[start : start + count]
        ws.run("price_plan")
        costs[start : start + count] = ws.tally[:count, :2].sum(axis=1)
    return costs


def run_of(problem: Problem, columns: dict[str, Any], *, diverged: bool, recorded: bool = False) -> Run:
    """From arrays with a row for each sample."""
    model, std = problem.model, np.sqrt(columns["variance"].clip(0))
    nx, split = model.nx, model._signature.split
    as_they_are = ("x", "y", "u", "x_ref", "u_ref", "output_ref", "status", "cost", "step_us")
    return Run(
        **{name: columns[name] for name in as_they_are},
        **_limits_and_outputs(problem, columns["x"], columns["acting"], columns["p"]),
        x_hat=columns["estimate"][:, :nx],
        x_std=std[:, :nx],
        params=split(problem.estimate, columns["estimate"][:, nx:]),
        params_std=split(problem.estimate, std[:, nx:]),
        u_min=problem.u_min,
        u_max=problem.u_max,
        x_min=np.full(nx, -np.inf) if problem.x_min is None else problem.x_min,
        x_max=np.full(nx, np.inf) if problem.x_max is None else problem.x_max,
        state_names=model.state_names,
        input_names=model.input_names,
        dt=model.dt,
        diverged=diverged,
        recorded=recorded,
    )


def _limits_and_outputs(problem: Problem, x: Floats, u: Floats, p: Floats) -> dict[str, Any]:
    """The fields of a `Run` that come from the problem's functions. A terminal constraint is left out."""
    fields: dict[str, Any] = {"constraints": {}, "constraint_lower": {}, "constraint_upper": {}}
    for constraint in problem.constraints:
        if not constraint.terminal:
            rows = slice(None) if constraint._traced.n_rows > 1 else 0
            fields["constraints"][constraint.name] = constraint._traced.rows(x, u, p)[:, rows]
            for side in ("lower", "upper"):
                fields[f"constraint_{side}"][constraint.name] = np.asarray(constraint._rows(side)[rows])
    fields["outputs"] = problem.outputs.rows(x, u, p) if problem.outputs else np.zeros((len(x), 0))
    signature = problem.model._signature
    fields["forecast"] = signature.split(problem.forecast, p[:, list(signature.indices(problem.forecast))])
    return fields
