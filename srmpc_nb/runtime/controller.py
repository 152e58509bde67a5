"""The real-time controller: Python checks the arguments and copies them in, and kernels do the rest."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from ..kernels.step import NOT_PREPARED
from ..model import checks
from ..model.checks import Floats
from ..problem import lowering
from ..problem.objective import Objective, objective_code
from ..problem.problem import Problem
from ..problem.stability import check_step
from ..problem.start import check_functions, checked_guess, initial_belief
from . import loading, saving
from .buffers import DOUBLE, Inlet, Outlet
from .dense import DenseSolver
from .start.optimum import start_controller
from .status import Status

_NEEDS = {
    **dict.fromkeys(("R_du", "du_max"), "R_du or du_max"),
    **dict.fromkeys(("x_min", "x_max"), "x_min, x_max or x_penalty"),
    **dict.fromkeys(("output_ref", "output_weight"), "outputs"),
    "x_penalty": "x_penalty",
}
_STATUSES = tuple(Status(bits) for bits in range(2 * max(Status)))  # so that reading one makes no object


class Timing(NamedTuple):
    """The computing time of the last step, and the record since the constructor or `reset`."""

    prepare_us: float
    feedback_us: float
    worst_us: float
    overruns: int
    steps: int


class Controller:
    """Call `prepare()` before each measurement and `feedback(y)` after it. docs/reference.md has the options.

    `x0` and `cov0` describe the state when the first measurement is taken. The constructor takes all the
    memory, compiles, and solves the whole problem once. One controller serves one thread at a time.
    """

    def __init__(
        self,
        problem: Problem,
        x0: ArrayLike,
        cov0: ArrayLike,
        *,
        objective: Objective = "self-reflective",
        qp_solver: str = "quadprog",
        qp_iterations: int | None = None,
        budget_us: float | None = None,
        feedback_budget_us: float | None = None,
        iterations: int = 1,
        hold_gradient: bool = False,
        outlier_gate: float | None = None,
        guess: ArrayLike | None = None,
    ) -> None:
        belief, inputs = initial_belief(problem, x0, cov0), checked_guess(problem, guess)
        fields: dict[str, float] = {"iterations": checks.whole_number("iterations", iterations, 1, 10**6)}
        if hold_gradient and (iterations == 1 or objective == "nominal"):
            raise ValueError("hold_gradient needs more than one of iterations, and an objective that learns")
        if qp_iterations is not None:
            if qp_solver != "riccati" and problem.x_min is None and not problem.constraints:
                raise ValueError(
                    f'qp_iterations needs qp_solver="riccati": {qp_solver!r} takes no such limit'
                )
            fields["qp_iterations"] = checks.whole_number("qp_iterations", qp_iterations, 1, 10**9)
        for name, budget in (("budget_us", budget_us), ("feedback_budget_us", feedback_budget_us)):
            if budget is not None:
                fields[name] = checks.real_number(name, budget, positive=True, infinite=True)
        if outlier_gate is not None:
            fields["outlier_gate"] = checks.real_number("outlier_gate", outlier_gate, positive=True)
            if outlier_gate > loading.ABSURD_READING:
                raise ValueError(
                    f"outlier_gate must be at most {loading.ABSURD_READING:g}, got {outlier_gate}"
                )
        check_step(problem, belief[0][: problem.model.nx])
        check_functions(problem, belief[0][: problem.model.nx], inputs)
        self._build(problem, objective, qp_solver, bool(hold_gradient), fields)
        self._start(*belief, inputs)

    def _build(
        self,
        problem: Problem,
        objective: Objective,
        qp_solver: str,
        hold_gradient: bool,
        fields: dict[str, float],
    ) -> None:
        self._problem = self._first_problem = problem
        self._objective, self._qp_solver = objective, qp_solver
        self._built = (problem, objective, qp_solver, hold_gradient, fields)
        options = {"hold_gradient": hold_gradient, "dense": qp_solver != "riccati"}
        layout = lowering.layout_of(problem, objective_code(objective), "controller", **options)
        self._dense = DenseSolver(qp_solver, layout, lowering.stages_of(problem)) if layout.dense else None
        ws = self._ws = loading.new_workspace(problem, objective, layout)
        ws.set(**fields)
        if self._dense:
            self._dense.attach(ws)

        def bound(kernel: str, argument: int = 0) -> Callable[[], int]:
            call = ws.bound(kernel, argument)
            return self._dense.interruptible(call) if self._dense else call

        self._prepare, self._prepare_applied = ws.bound("prepare"), ws.bound("prepare", 1)
        self._feedback = bound("feedback")
        self._feedback_state, self._feedback_state_cov = bound("feedback_state"), bound("feedback_state", 1)
        nx = problem.model.nx
        self._y, self._u_applied, self._x = (
            Inlet("y", ws.y),
            Inlet("u_applied", ws.u_applied),
            Inlet("x", ws.given_x),
        )
        self._outlet = Outlet(ws.answer, ws.new_u_min, ws.new_u_max)
        self._status = memoryview(ws.status.reshape(1))
        if isinstance(problem._given["P_N"], str):
            problem.model.step(np.zeros(nx), np.zeros(problem.model.nu))  # setters then need it, and compiled

    def _start(self, estimate: Floats, cov: Floats, guess: Floats | None = None) -> None:
        ws = self._ws
        loading.start_workspace(ws, self._problem, estimate, cov)
        start_controller(ws, guess)
        # One step that is thrown away, so that the first real one finds its code and memory warm.
        fresh = loading.lasting_state(ws)
        self._prepare()
        ws.set(y=ws.y_expected)
        self._feedback()
        loading.load_lasting_state(ws, fresh)

    def prepare(self, u_applied: ArrayLike | None = None) -> None:
        """Move on one sample, and do all that does not need the measurement.

        `u_applied` says what the actuators really did, if not the last answer. Two calls in a row mean a lost
        sample, with the input held.
        """
        if u_applied is None:
            self._prepare()
        else:
            self._u_applied.take(u_applied)
            self._prepare_applied()

    def feedback(self, y: Any, *, out: Any = None) -> Any:
        """The input for the measurement `y`, in which NaN marks a missing reading.

        Fills and returns `out`, with no allocation. Without `out`, returns a new array.
        """
        inlet, outlet = self._y, self._outlet
        # The common case is written out, since a Python call costs as much as the filter.
        if type(y) is ndarray and y.dtype is DOUBLE and y.shape == inlet.shape:
            inlet.target[...] = y
        else:
            inlet.take(y)
        if out is not outlet.buffer and out is not None:
            outlet.accept(out)
        if self._feedback():
            raise _not_prepared("feedback")
        if out is None or not outlet.direct:
            return outlet.fill(out)
        out[...] = outlet.source
        return out

    def feedback_state(self, x: Any, *, cov: ArrayLike | None = None, out: Any = None) -> Any:
        """Instead of `feedback`, for an outside estimator. Learnt parameters keep their values.

        Without `cov`, the estimate is taken to be as good as the filter's own would have been.
        """
        self._x.take(x)
        if cov is not None:
            self._take_cov(cov)
        if out is not self._outlet.buffer and out is not None:
            self._outlet.accept(out)
        code = self._feedback_state() if cov is None else self._feedback_state_cov()
        if code == NOT_PREPARED:
            raise _not_prepared("feedback_state")
        if code:
            raise ValueError(f"cov must be symmetric and positive semi-definite, got {cov!r}")
        return self._outlet.fill(out)

    def _take_cov(self, cov: Any) -> None:
        given, nx = self._ws.given_cov, self._problem.model.nx
        if type(cov) is ndarray and cov.dtype is DOUBLE and cov.shape == given.shape:
            given[...] = cov
            return
        matrix = checks.floats("cov", cov, infinite=True, nan=True)
        size = len(given) if matrix.shape[:1] == given.shape[:1] else nx
        given[...] = 0
        given[nx:, nx:] = self._ws.cov[nx:, nx:]
        given[:size, :size] = checks.square("cov", matrix, size)

    @property
    def status(self) -> Status:
        """The flags of this step alone."""
        try:
            return _STATUSES[self._status[0]]
        except IndexError:  # from the file of a later release
            return Status(self._status[0])

    @property
    def timing(self) -> Timing:
        ws = self._ws
        return Timing(
            float(ws.prepare_us), float(ws.feedback_us), float(ws.worst_us), int(ws.overruns), int(ws.steps)
        )

    @property
    def problem(self) -> Problem:
        """The problem with every change made by a setter."""
        return self._problem

    @property
    def x_hat(self) -> Floats:
        """The estimated state: predicted after `prepare`, and corrected after `feedback`."""
        return np.array(self._ws.estimate[: self._problem.model.nx])

    @property
    def cov(self) -> Floats:
        """The covariance of the states and then the learnt parameters."""
        return np.array(self._ws.cov)

    @property
    def params(self) -> dict[str, Any]:
        """The model's parameters: learnt ones at their estimates, and forecasts at this sample's row."""
        problem, ws = self._problem, self._ws
        split = problem.model._signature.split
        learnt = split(problem.estimate, ws.estimate[problem.model.nx :])
        return problem.model.params | learnt | split(problem.forecast, ws.forecast[0])

    @property
    def plan_x(self) -> Floats:
        """(N + 1, nx), from the sample at which the plan's first input acts."""
        return np.array(self._ws.x[self._ws.delay : self._ws.T + 1], order="C")

    @property
    def plan_u(self) -> Floats:
        """(N, nu). After `feedback`, row 0 is the input that it returned."""
        ws = self._ws
        return np.array(ws.new_plan[: ws.T - ws.delay] if ws.replanned else ws.u[ws.delay : ws.T], order="C")

    @property
    def loss_gradient(self) -> Floats:
        """σ, of shape (N, nu), at the plan that the last iteration started from."""
        if not self._ws.layout.constants["learns"]:
            return np.zeros_like(self.plan_u)
        return np.array(self._ws.sigma[self._ws.delay : self._ws.T], order="C")

    @property
    def expected_loss(self) -> float:
        """E at the same plan. It is 0 for ordinary MPC, and when learning was skipped."""
        return float(self._ws.E)

    def set_reference(
        self,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        output_ref: ArrayLike | None = None,
    ) -> None:
        """Any number of rows. Row 0 belongs to the next sample prepared, and the last is held."""
        self._change(x_ref=x_ref, u_ref=u_ref, output_ref=output_ref)

    def set_forecast(self, forecast: Mapping[str, ArrayLike] | None = None, /, **rows: ArrayLike) -> None:
        """By name, with rows as in `set_reference`. The other forecasts go on."""
        if not isinstance(forecast, Mapping | None):
            raise TypeError(f"forecast must map names of parameters to their rows, got {forecast!r}")
        changes = {**(forecast or {}), **rows}
        for name in changes.keys() - self._problem.forecast.keys():
            raise ValueError(
                f"{name!r} is not in the Problem's forecast, which has {list(self._problem.forecast)}, and a "
                "setter cannot turn one on"
            )
        self._problem = self._problem.replace(forecast={**self._problem.forecast, **changes})
        self._post([f"forecast.{name}" for name in changes])

    def set_constraint(
        self,
        name: str,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        risk: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
        linear_penalty: ArrayLike | None = None,
    ) -> None:
        """±inf lifts a limit, and a penalty makes a hard constraint soft."""
        constraints = {constraint.name: constraint for constraint in self._problem.constraints}
        if not isinstance(name, str) or name not in constraints:
            raise ValueError(
                f"the Problem has no constraint {name!r}; its constraints are {list(constraints)}"
            )
        given = {
            "lower": lower,
            "upper": upper,
            "risk": risk,
            "penalty": penalty,
            "linear_penalty": linear_penalty,
        }
        changes: dict[str, Any] = {field: value for field, value in given.items() if value is not None}
        constraints[name] = dataclasses.replace(constraints[name], **changes)
        self._change(constraints=list(constraints.values()))

    def set_plan(self, u: ArrayLike) -> None:
        """Inputs of shape (N, nu) for the next step to start from. Row 0 is for the input that it returns."""
        horizon = self._problem.horizon
        self._ws.new_plan[:horizon] = checks.rows("u", u, horizon, self._problem.model.nu)
        self._ws.run("post_plan")

    def set_bounds(
        self,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
    ) -> None:
        """±inf lifts a bound. New input bounds hold for the very next input, even a prepared one."""
        self._change(u_min=u_min, u_max=u_max, du_max=du_max, x_min=x_min, x_max=x_max)

    def set_weights(
        self,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P_N: ArrayLike | str | None = None,
        R_du: ArrayLike | None = None,
        x_penalty: ArrayLike | None = None,
        barrier: float | None = None,
        output_weight: ArrayLike | None = None,
    ) -> None:
        """A `P_N` that was left out, or is "lqr", follows the other weights."""
        self._change(
            Q=Q, R=R, P_N=P_N, R_du=R_du, x_penalty=x_penalty, barrier=barrier, output_weight=output_weight
        )

    def set_noise(self, *, W: ArrayLike | None = None, V: ArrayLike | None = None) -> None:
        self._change(W=W, V=V)

    def set_params(self, params: Mapping[str, ArrayLike] | None = None, **values: ArrayLike) -> None:
        """By name. Setting a learnt parameter moves its estimate, and keeps its variance."""
        problem = self._problem
        model, names = problem.model.with_params(params, **values), {*values, *(params or ())}
        for name in names & problem.forecast.keys():
            raise ValueError(f"{name!r} follows its forecast: use set_forecast, where one row is a constant")
        self._change(model=model)
        self._ws.new_theta[:] |= np.array(
            [name in names for name in problem.estimate for _ in model._signature.indices([name])], bool
        )

    def _change(self, **changes: Any) -> None:
        changes = {name: value for name, value in changes.items() if value is not None}
        for name in changes:
            if getattr(self._problem, name) is None:
                raise ValueError(f"{name} cannot be turned on by a setter: give the Problem {_NEEDS[name]}")
        self._problem = self._problem.replace(**changes)
        self._post(changes)

    def _post(self, changed: Any) -> None:
        loading.post_settings(self._ws, self._problem)
        loading.post_tables(self._ws, self._problem, changed)

    def reset(self, x0: ArrayLike, cov0: ArrayLike) -> None:
        """Become a new controller with today's settings. A preview starts again from its row 0."""
        self._start(*initial_belief(self._problem, x0, cov0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that lasts from step to step. A crash meanwhile leaves the earlier file whole."""
        saving.save(path, self._ws, self._problem, self._first_problem, self._objective)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved controller of the same problem. A file that is refused changes nothing."""
        self._problem = saving.restore(path, self._ws, self._first_problem, self._objective)

    def __getstate__(self) -> dict[str, Any]:
        return {"built": self._built, "problem": self._problem, "state": loading.lasting_state(self._ws)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._build(*state["built"])
        self._problem = state["problem"]
        loading.post_tables(self._ws, self._problem)
        loading.load_lasting_state(self._ws, state["state"])


def _not_prepared(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name}() needs a prepare() before it: each sample is one prepare(), then one {name}()"
    )
