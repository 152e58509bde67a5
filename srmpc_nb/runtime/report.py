"""How a plan came about, and what it predicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..compiler.parts import run_as_python
from ..compiler.placement import packed, unpacked
from ..kernels.objectives.covariance import covariance_sweep
from ..layout.record import Record
from ..model.checks import Floats
from ..problem.problem import Problem
from .loading import planned_inputs, planned_stages


class Violation(NamedTuple):
    """A limit that the plan breaks. The stage is that of `plan_x`, and the amount has the limit's unit."""

    name: str
    stage: int
    amount: float


@dataclass(frozen=True, eq=False)
class Report:
    """The solver's statistics for a step or a plan. docs/reference.md explains the names and signs."""

    iterations: int  #: The number of SQP iterations.
    factorisations: int  #: The number of Riccati factorisations in their QPs.
    residual: float  #: The scaled residual of the KKT conditions.
    multipliers: dict[str, Floats]  #: Each limit's Lagrange multiplier at each stage, by name.
    violated: list[Violation]  #: `(name, stage, amount)` for each limit that caused a flag.
    nodes: int = 0  #: The QPs that the search over discrete inputs solved.
    discrete_stages: int = 0  #: How many stages have their inputs at allowed levels.
    search_ended: bool = True  #: Whether that search was complete over all stages that can get a level.


def _limits(problem: Problem, ws: Record) -> Iterator[tuple[str, int]]:
    """Each one's name, and its number of rows."""
    model, sizes = problem.model, ws.layout.constants
    yield from ((f"bounds of {name}", 1) for name in model.input_names)
    yield from ((f"rate of {name}", 1) for name in model.input_names[: sizes["nv"]])
    yield from ((f"bounds of {name}", 1) for name in model.state_names[: sizes["n_bounded"]])
    yield from ((str(constraint.name), constraint._traced.n_rows) for constraint in problem.constraints)


def _table(ws: Record, kernel: str, stages: Any, columns: Any) -> Floats:
    return np.array([[ws.run(kernel, int(k), column) for column in columns] for k in stages])


def report_of(ws: Record, problem: Problem) -> Report:
    multipliers, violated, first = {}, [], 0
    sizes, planned = ws.layout.constants, planned_stages(ws)
    for name, count in _limits(problem, ws):
        rows, first = range(first, first + count), first + count
        of_input = rows[0] < sizes["n_fed"]
        stages = (
            planned_inputs(ws)[0][:, rows[0] % sizes["nu"]]
            if of_input
            else range(planned.start, planned.stop)
        )
        multipliers[name] = _table(ws, "planned_multiplier", stages, rows)[:, slice(None) if count > 1 else 0]
        if ws.status and not of_input:
            amounts = _table(ws, "reported_violation", range(planned.start, ws.T + 1), rows).max(axis=1)
            violated += [Violation(name, int(k), float(amounts[k])) for k in np.flatnonzero(amounts)]
    violated.sort(key=lambda violation: violation.stage)
    found = Report(int(ws.steps_taken), int(ws.factorised_qps), float(ws.kkt_residual), multipliers, violated)
    if not problem.discrete:
        return found
    decided = max(int(ws.decided - ws.longest_delay), 0)
    return replace(found, nodes=int(ws.nodes), discrete_stages=decided, search_ended=bool(ws.ended))


def planned_readings(ws: Record) -> Floats:
    stages = planned_stages(ws)
    return _table(ws, "planned_reading", range(stages.start, stages.stop), range(ws.layout.ny))


def planned_reading_std(ws: Record) -> Floats | None:
    if not ws.layout.constants["dual"]:
        return None
    return np.sqrt(ws.reading_variance[planned_stages(ws)].clip(0), order="C")


def planned_covariances(ws: Record) -> Floats:
    """It spoils the record. Ordinary MPC has not compiled the sweep, so there it runs as Python."""
    ws.set(always_sweeps=1)
    ws.run("derive_settings")  # so that the noise of long stages is summed
    ws.run("load_plan")
    ws.run("integrate_plan")
    if ws.layout.constants["forecasts_cov"]:
        ws.run("plan_covariances")
        return unpacked(ws.Sigma[planned_stages(ws)])
    values = ws.plain_values(replace(ws.layout, purpose="offline"))
    with np.errstate(all="ignore"):
        run_as_python(covariance_sweep, values)
    return unpacked(packed(values["Sigma"][planned_stages(ws)]))


def planned_std(ws: Record) -> Floats | None:
    if not ws.layout.constants["dual"]:
        return None
    return np.sqrt(ws.state_variance[planned_stages(ws)].clip(0), order="C")


def expected_cost(ws: Record) -> float:
    """L and the objective's term, once both are evaluated. D's terms in w and r only stand for the limits."""
    cost = float(ws.run("price_samples") + ws.E)
    if ws.layout.constants["dual"]:
        terms, fed = (ws.row_weight * ws.row_spread**2)[: ws.T + 1], ws.layout.constants["n_fed"]
        cost -= float(terms[:-1, :fed].sum() + terms[:, fed:].sum()) / 2
    return cost
