"""One horizon, off line: its expected loss, and its optimum."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import FAULT, INFEASIBLE, LEARNING_SKIPPED, MODEL_NOT_FINITE
from ..layout.record import Record
from ..model import checks
from ..model.checks import Floats
from ..problem.angles import reference_near
from ..problem.discrete import node_ceiling, switch_costs, switches
from ..problem.lowering import layout_of
from ..problem.objective import Objective, chosen_objective, objective_code
from ..problem.problem import Problem
from ..problem.start import check_functions, check_hand_derived, checked_guess, initial_belief
from ..problem.substeps import fewest_substeps
from ..runtime.loading import (
    input_delays,
    new_workspace,
    planned_inputs,
    planned_stages,
    post_guess,
    start_workspace,
)
from ..runtime.report import (
    Report,
    expected_cost,
    planned_covariances,
    planned_reading_std,
    planned_readings,
    planned_std,
    report_of,
)
from .plan_plot import Outline, outline, plot_plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LINEARISATIONS = 5000
MOST_NODES = 50_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of `solve`. Arrays are (stage, component), and stage 0 is when the first input acts."""

    u: Floats  #: The inputs, of shape (N, nu).
    x: Floats  #: The states, of shape (N + 1, nx).
    cov: Floats  #: The covariance of the states and learnt parameters, before each measurement.
    cost: float  #: The cost, with the barrier and the objective's uncertainty term.
    converged: bool  #: Whether the solver converged to a plan that satisfies the hard limits.
    std: Floats | None  #: Each state's closed-loop standard deviation. None unless "dual".
    y: Floats  #: The noise-free readings, of shape (N + 1, ny).
    y_std: Floats | None  #: Their closed-loop standard deviation. None unless "dual".
    report: Report  #: The solver's statistics.
    _outline: Outline = field(repr=False)

    def plot(self) -> "Figure":
        """States, inputs and constraints, with their tubes and limits. Needs the plot extra."""
        return plot_plan(self._outline, self.x, self.u, self.cov, self.std)


def _started(
    problem: Problem, x0: ArrayLike, cov0: ArrayLike, objective: Objective | None, inputs: Floats | None
) -> Record:
    belief = initial_belief(problem, x0, cov0)
    start, objective = belief[0][: problem.model.nx], chosen_objective(problem, objective)
    if problem.quaternion_states:  # a plan has no kernel that finds P_N="lqr" again for the start's signs
        problem = problem.replace(x_ref=reference_near(problem, start))
    check_functions(problem, start, inputs)
    substeps = fewest_substeps(problem, start)
    layout = layout_of(problem, objective_code(objective), "offline", substeps=substeps)
    check_hand_derived(problem, layout, start)
    ws = new_workspace(problem, objective, layout, substeps)
    ws.set(always_sweeps=1)
    start_workspace(ws, problem, *belief)
    return ws


def expected_loss(
    problem: Problem,
    x0: ArrayLike,
    cov0: ArrayLike,
    u: ArrayLike,
    *,
    objective: Objective | None = None,
) -> tuple[float, Floats]:
    """Return the objective's uncertainty term and its gradient, for inputs of shape (horizon, nu).

    The term is the expected loss E, the criterion of an `ExperimentDesign`, or D under "dual". In D, the
    limits have the weights that follow from these inputs, and a hard limit has none. See docs/method.md.
    """
    inputs = checks.rows("u", u, problem.horizon, problem.model.nu)
    if objective == "nominal":
        raise ValueError('objective "nominal" has no learning term')
    ws = _started(problem, x0, cov0, objective, inputs)
    for i, delay in enumerate(input_delays(ws)):  # an input with a shorter delay holds its last row
        ws.u[delay : ws.T, i] = inputs[np.arange(ws.T - delay).clip(max=len(inputs) - 1), i]
    ws.run("evaluate_inputs")
    loss, gradient, meaningful = float(ws.E), ws.sigma[planned_inputs(ws)], not ws.status & LEARNING_SKIPPED
    if ws.status & MODEL_NOT_FINITE or not np.isfinite(loss + gradient.sum()):
        raise ValueError("the model or its derivatives are not finite along the inputs u, starting from x0")
    if not meaningful:
        warnings.warn(
            "Y is not positive definite along these inputs, so E is no loss and a controller would skip it",
            RuntimeWarning,
            stacklevel=2,
        )
    return loss, gradient


def solve(
    problem: Problem,
    x0: ArrayLike,
    cov0: ArrayLike,
    *,
    objective: Objective | None = None,
    guess: ArrayLike | None = None,
    tolerance: float | None = None,
    max_nodes: float | None = None,
) -> Plan:
    """Solve the optimal control problem once, to a local minimum, and return a `Plan`.

    `guess` is an initial guess for the inputs, of shape (horizon, nu). Check `Plan.converged`.
    """
    initial_belief(problem, x0, cov0)
    inputs = checked_guess(problem, guess)
    if tolerance is not None:
        tolerance = checks.real_number("tolerance", tolerance, positive=True)
    ceiling = node_ceiling(problem, max_nodes, MOST_NODES)
    ws = _started(problem, x0, cov0, objective, inputs)
    ws.set(**ceiling)
    post_guess(ws, inputs)
    tol = ws.layout.constants["tol"]
    ws.set(acceptable=tolerance or tol.converged)
    ws.run("solve_plan", tolerance or tol.aim, MOST_LINEARISATIONS)
    converged = not ws.status & (FAULT | INFEASIBLE | LEARNING_SKIPPED) and ws.kkt_residual <= (
        tolerance or tol.converged
    )
    u, x, report = ws.u[planned_inputs(ws)], ws.x[planned_stages(ws)].copy(), report_of(ws, problem)
    readings = planned_readings(ws), planned_reading_std(ws)
    cost, std, drawn = expected_cost(ws), planned_std(ws), outline(ws, problem)
    cost += (
        float(switch_costs(problem, switches(problem, u, ws.last_input)).sum()) if problem.discrete else 0.0
    )
    return Plan(u, x, planned_covariances(ws), cost, bool(converged), std, *readings, report, drawn)
