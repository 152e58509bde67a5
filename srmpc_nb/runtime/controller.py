"""The real-time controller: Python checks the arguments and copies them in, and kernels do the rest."""

import copy
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from ..kernels.codes import FAULT, PREPARED
from ..kernels.mpc.search import DEFAULT_NODES
from ..kernels.mpc.step import NOT_PREPARED
from ..model import checks
from ..model.checks import Floats
from ..problem import lowering
from ..problem.discrete import node_ceiling
from ..problem.evidence import check_evidence
from ..problem.filtering import DEFAULT_MEMORY, Filtering, checked_filtering, require_filter
from ..problem.objective import Objective, chosen_objective, objective_code
from ..problem.problem import Problem
from ..problem.start import check_functions, check_hand_derived, checked_guess, initial_belief, warn_of_model
from ..problem.substeps import fewest_substeps
from . import loading, saving
from .buffers import DOUBLE, AgeInlet, Inlet, Outlet
from .dense import DenseSolver, form_of
from .readout import Readout
from .staging import Staging


class Controller(Readout):
    """A state estimator and a model predictive controller for a `Problem`.

    In each sample, call `prepare()` before the measurement and `feedback(y)` after it. `x0` and `cov0` are
    the state estimate at the first measurement and its covariance. docs/reference.md describes the options.

    The constructor allocates all memory, compiles, and computes an initial plan. Use a controller from one
    thread at a time.
    """

    def __init__(
        self,
        problem: Problem,
        x0: ArrayLike,
        cov0: ArrayLike,
        *,
        objective: Objective | None = None,
        qp_solver: str = "quadprog",
        qp_iterations: int | None = None,
        budget_us: float | None = None,
        feedback_budget_us: float | None = None,
        iterations: int = 1,
        hold_gradient: bool = False,
        outlier_gate: float | None = None,
        guess: ArrayLike | None = None,
        filter: str | None = None,
        strict_budget: bool = False,
        tolerance: float | None = None,
        adapt: bool | None = None,
        adapt_memory: float = DEFAULT_MEMORY,
        window: int = 0,
        max_nodes: float | None = None,
    ) -> None:
        belief, inputs = initial_belief(problem, x0, cov0), checked_guess(problem, guess)
        fields: dict[str, float] = {"iterations": checks.whole_number("iterations", iterations, 1, 10**6)}
        if hold_gradient and (iterations == 1 or objective == "nominal"):
            raise ValueError("hold_gradient needs more than one of iterations, and an objective that learns")
        fields["hold_gradient"] = bool(hold_gradient)
        if tolerance is not None:
            fields["tolerance"] = checks.real_number("tolerance", tolerance, positive=True)
        if qp_iterations is not None:
            if qp_solver != "riccati" and problem.x_min is None and not problem.constraints:
                raise ValueError(
                    f'qp_iterations needs qp_solver="riccati": {qp_solver!r} takes no such limit'
                )
            fields["qp_iterations"] = checks.whole_number("qp_iterations", qp_iterations, 1, 10**9)
        fields |= node_ceiling(problem, max_nodes, DEFAULT_NODES)
        for name, budget in (("budget_us", budget_us), ("feedback_budget_us", feedback_budget_us)):
            if budget is not None:
                fields[name] = checks.real_number(name, budget, positive=True, infinite=True)
        if strict_budget:
            if qp_solver != "riccati" or (budget_us is None and feedback_budget_us is None):
                raise ValueError(
                    'strict_budget needs a budget, and qp_solver="riccati", which can be stopped'
                )
            fields["strict_budget"] = 1
        filtering = checked_filtering(
            problem, chosen_objective(problem, objective), filter, outlier_gate, adapt, adapt_memory, window
        )
        start = belief[0][: problem.model.nx]
        options = {"substeps": fewest_substeps(problem, start)}
        check_functions(problem, start, inputs)
        check_evidence(problem)
        warn_of_model(problem, start, inputs)
        self._build(problem, objective, filtering, qp_solver, options, fields)
        check_hand_derived(problem, self._ws.layout, start)
        self._start(*belief, inputs)
        if self._ws.runaway:
            raise ValueError(
                f"the cost has no minimum: it falls for ever along the input "
                f"{problem.model.input_names[self._ws.runaway - 1]!r}. "
                "Give that bounds, a constraint or a weight"
            )
        self._warm_up(checks_solver=qp_solver == "condensed")

    def _build(
        self,
        problem: Problem,
        objective: Objective | None,
        filtering: Filtering,
        qp_solver: str,
        options: dict[str, Any],
        fields: dict[str, float],
    ) -> None:
        self._first_problem = problem
        self._built = (problem, objective, filtering, qp_solver, options, fields)
        self._by_default, objective = objective is None, chosen_objective(problem, objective)
        self._objective, self._filter, self._qp_solver = objective, filtering.name, qp_solver
        options = options | {"dense": form_of(qp_solver), **filtering.compiled}
        layout = lowering.layout_of(problem, objective_code(objective), "controller", **options)
        self._dense = DenseSolver(qp_solver, layout, lowering.stages_of(problem)) if layout.dense else None
        ws = self._ws = loading.new_workspace(problem, objective, layout, options["substeps"])
        ws.set(**fields, **filtering.fields)
        self._staging = Staging(ws, problem)
        self._adopt(problem)
        if self._dense:
            self._dense.attach(ws)

        def bound(kernel: str, *scalars: int) -> Callable[[], int]:
            call = ws.bound(kernel, *scalars)
            return self._dense.interruptible(call) if self._dense else call

        self._prepare, self._prepare_applied = ws.bound("prepare", 0), ws.bound("prepare", 1)
        self._feedback, self._feedback_late = bound("feedback", 0), bound("feedback", 1)
        self._feedback_state, self._feedback_state_cov = (
            bound("feedback_state", 0),
            bound("feedback_state", 1),
        )
        self._y, self._u_applied, self._x = (
            Inlet("y", ws.y),
            Inlet("u_applied", ws.u_applied),
            Inlet("x", ws.given_x),
        )
        self._age = AgeInlet(ws.age)
        self._outlet = Outlet(ws.answer, ws.new_u_min, ws.new_u_max)
        self._status = memoryview(ws.status.reshape(1))

    def _start(self, estimate: Floats, cov: Floats, guess: Floats | None = None) -> None:
        ws = self._ws
        loading.start_workspace(ws, self._problem, estimate, cov)
        loading.post_guess(ws, guess)
        ws.run("start_controller")

    def _warm_up(self, checks_solver: bool = False) -> None:
        """One step that is thrown away, so that the first real one finds its code and memory warm."""
        ws = self._ws
        fresh = loading.lasting_state(ws)
        self._prepare()
        if checks_solver and self._dense and not ws.status & FAULT:
            self._dense.check_condensed(ws)
        ws.set(y=ws.y_expected, given_x=self.x_hat)
        (self._feedback if ws.layout.filters else self._feedback_state)()
        loading.load_lasting_state(ws, fresh)

    def prepare(self, u_applied: ArrayLike | None = None) -> None:
        """Advance by one sample, and do all the work that does not need the measurement.

        `u_applied` is the input that was really applied, if that differs from the last one returned. Two
        calls in a row mean that a sample was lost and the input was held.
        """
        if u_applied is None:
            self._prepare()
        else:
            self._u_applied.take(u_applied)
            self._prepare_applied()

    def feedback(self, y: Any, *, age: Any = None, out: Any = None) -> Any:
        """Correct the estimate with the readings `y`, and return the input to apply.

        NaN marks a missing reading. `age` says how many samples ago the readings were taken, for all or for
        each. A reading that is older than `window` is rejected. With `out`, the input is written there and
        nothing is allocated.
        """
        inlet, outlet = self._y, self._outlet
        # The common case is written out, since a Python call costs as much as the filter.
        if type(y) is ndarray and y.dtype is DOUBLE and y.shape == inlet.shape:
            inlet.target[...] = y
        else:
            inlet.take(y)
        if out is not outlet.buffer and out is not None:
            outlet.accept(out)
        if age is not None:
            self._age.take(age)
        if self._feedback() if age is None else self._feedback_late():
            require_filter(self._filter, "feedback")
            raise _not_prepared("feedback")
        if out is None or not outlet.direct:
            return outlet.fill(out)
        out[...] = outlet.source
        return out

    def feedback_state(self, x: Any, *, cov: ArrayLike | None = None, out: Any = None) -> Any:
        """Return the input for a state estimate `x` from an external estimator, in place of `feedback`.

        Learnt parameters keep their values. Without `cov`, the built-in filter's corrected covariance is
        used.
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
        require_filter(self._filter, "cov")
        given, nx = self._ws.given_cov, self._first_problem.model.nx
        if type(cov) is ndarray and cov.dtype is DOUBLE and cov.shape == given.shape:
            given[...] = cov
            return
        matrix = checks.floats("cov", cov, infinite=True, nan=True)
        size = len(given) if matrix.shape[:1] == given.shape[:1] else nx
        given[...] = 0
        given[nx:, nx:] = self._ws.cov[nx:, nx:]
        given[:size, :size] = checks.square("cov", matrix, size)

    def _warmer(self) -> Callable[[], None]:
        """A call that runs the prepared step's feedback on a copy, which brings it back into the caches."""
        twin, u = copy.copy(self), np.zeros(len(self._ws.answer))
        ours, theirs, y = self._ws.memory, twin._ws.memory, twin._ws.y_expected

        def warm() -> None:
            theirs[...] = ours
            if twin._ws.phase == PREPARED:
                twin.feedback(y, out=u)

        return warm

    def reset(self, x0: ArrayLike, cov0: ArrayLike) -> None:
        """Restart like a new controller, but with the present settings. Previews restart at row 0."""
        self._start(*initial_belief(self._problem, x0, cov0))
        self._warm_up()
        self._ws.restarts[...] += 1

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller's state to a file for `restore`. The write is atomic."""
        saving.save(path, self._ws, self._problem, self._first_problem, self._objective)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved controller of the same problem. A file that is refused changes nothing."""
        self._adopt(saving.restore(path, self._ws, self._first_problem, self._objective, self._by_default))
        self._ws.restarts[...] += 1

    def __getstate__(self) -> dict[str, Any]:
        return {"built": self._built, "problem": self._problem, "state": loading.lasting_state(self._ws)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._build(*state["built"])
        self._adopt(state["problem"])
        loading.post_tables(self._ws, self._problem)
        loading.load_lasting_state(self._ws, state["state"])


def _not_prepared(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name}() needs a prepare() before it: each sample is one prepare(), then one {name}()"
    )
