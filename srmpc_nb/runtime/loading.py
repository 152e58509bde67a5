"""Copy a problem into the record that the kernels work in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.layout import CAPACITIES, FIELDS, Layout
from ..compiler.record import Record
from ..kernels.filter.estimator import CALM_SAMPLES
from ..kernels.workspace import A_CRITERION, RICCATI
from ..model import checks
from ..model.checks import Floats
from ..problem.objective import ExperimentDesign, Objective, objective_code, stage_weights
from ..problem.problem import Problem

ABSURD_READING = 1000.0  # standard deviations

# What the setters can change, besides the references and the parameters.
_WEIGHTS = ("Q", "P_N", "R", "R_du", "x_penalty", "barrier")
SETTINGS = (*_WEIGHTS, "W", "V", "u_min", "u_max", "du_max", "x_min", "x_max")


def stages_of(problem: Problem) -> int:
    return problem.input_delay + problem.horizon


def layout_of(problem: Problem, extra_bytes: int = 0) -> Layout:
    """Refuses a problem that is too large, before any memory is taken."""
    learnt = tuple(i for i, name in enumerate(problem.model.params) if name in problem.estimate)
    layout = problem.model._layout(
        learnt,
        ny=len(problem.V),
        rate_terms=problem.R_du is not None,
        capacity=next(capacity for capacity in CAPACITIES if capacity > stages_of(problem)),
    )
    needed = 8 * layout.offsets[1] + extra_bytes
    if needed > checks.MAX_BYTES:
        raise ValueError(
            f"this controller would need {needed / 2**30:.1f} GiB, past the limit of 2 GiB. Lower the "
            f"horizon ({problem.horizon}) or substeps"
            + (', or use qp_solver="riccati"' if extra_bytes else "")
        )
    return layout


def default_qp_iterations(problem: Problem) -> int:
    """Enough for every limit in the plan to enter the working set and leave it again, twice."""
    limits = problem.model.nu * (1 if problem.R_du is None else 2)
    return 20 + 4 * problem.horizon * (limits + (0 if problem.x_penalty is None else problem.model.nx))


def new_workspace(problem: Problem, objective: Objective) -> Record:
    """With the problem's fixed fields, the stage-wise solver and no budget."""
    code, layout = objective_code(objective), layout_of(problem)
    ne, delay = layout.constants["ne"], problem.input_delay
    design: dict[str, Any] = {}
    if isinstance(objective, ExperimentDesign) and code == A_CRITERION:
        design["seed"] = np.zeros((layout.capacity, ne, ne))
        design["seed"][delay : stages_of(problem) + 1] = stage_weights(objective, problem.horizon + 1, ne)
    elif isinstance(objective, ExperimentDesign):
        design["design_weight"] = objective.weight
    ws = problem.model._record(layout)
    ws.set(
        T=stages_of(problem),
        delay=delay,
        objective=code,
        back_end=RICCATI,
        iterations=1,
        qp_iterations=default_qp_iterations(problem),
        soft=problem.x_penalty is not None,
        scheduled=max(problem.measure_every) > 1,
        measure_every=problem.measure_every,
        wraps=[i in problem.angles for i in range(len(problem.V))],
        outlier_gate=ABSURD_READING,
        budget_us=np.inf,
        feedback_budget_us=np.inf,
        theta_min=[learnt.lower for learnt in problem.estimate.values()],
        theta_max=[learnt.upper for learnt in problem.estimate.values()],
        **design,
    )
    if problem.C is not None:
        ws.sensor_matrix[:, : problem.model.nx] = problem.C
    return ws


def post_settings(ws: Record, problem: Problem) -> None:
    """Hand over all that a setter can change but the references. The next `prepare` adopts it."""
    values = {
        f"new_{name}": getattr(problem, name) for name in SETTINGS if getattr(problem, name) is not None
    }
    ws.set(**values, new_params=problem.model._values(), settings_changed=1)


def post_reference(ws: Record, name: str, reference: Floats) -> None:
    table = np.atleast_2d(reference)
    getattr(ws, f"new_{name}")[: len(table)] = table
    ws.set(**{f"{name}_rows": len(table), f"{name}_cursor": 0})


def initial_belief(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> tuple[Floats, Floats]:
    """The estimate and covariance of (x, θ). `cov0` may leave out θ, whose variances `Estimate` has."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    nx, params = problem.model.nx, problem.model.params
    estimate = np.concatenate([checks.vector("x0", x0, nx), [params[name] for name in problem.estimate]])
    if np.shape(checks.floats("cov0", cov0))[:1] == (len(estimate),):
        return estimate, checks.semidefinite("cov0", cov0, len(estimate))
    cov = np.diag([0.0] * nx + [float(learnt.variance) for learnt in problem.estimate.values()])
    cov[:nx, :nx] = checks.semidefinite("cov0", cov0, nx)
    return estimate, cov


def clear_scratch(ws: Record) -> None:
    for name, field in FIELDS.items():
        if field.role == "scratch" and not name.startswith("dense_"):
            getattr(ws, name)[...] = 0
    if ws.objective != A_CRITERION:
        ws.set(seed=0)


def start_workspace(ws: Record, problem: Problem, estimate: Floats, cov: Floats) -> None:
    """Forget the past. The plan holds the states at the estimate, and the inputs at their reference."""
    clear_scratch(ws)
    ws.set(**{name: 0 for name, field in FIELDS.items() if field.role == "lasting"})
    nx = problem.model.nx
    ws.W[nx:, nx:] = np.diag([learnt.drift_variance for learnt in problem.estimate.values()])
    post_settings(ws, problem)
    post_reference(ws, "x_ref", problem.x_ref)
    post_reference(ws, "u_ref", problem.u_ref)
    ws.run("adopt_settings")
    # The first `prepare` is still to come, and row 0 is for it.
    ws.set(x_ref_cursor=0, u_ref_cursor=0)
    ws.set(estimate=estimate, trusted_estimate=estimate, cov=cov, trusted_cov=cov, calm=CALM_SAMPLES)
    ws.set(x=estimate[:nx], theta=estimate[nx:], u=np.clip(ws.u_ref, problem.u_min, problem.u_max))
    ws.set(answer=ws.u[0])
    ws.run("start_inputs")
    ws.Sigma[0] = cov
