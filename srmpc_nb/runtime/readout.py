"""What a controller tells about its last step. Every array is a copy."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.codes import ANSWERED
from ..layout.record import Record
from ..model.checks import Floats
from ..model.signature import flat
from ..problem.filtering import require_filter
from ..problem.objective import Objective
from ..problem.problem import Problem
from .adapted import Adapted, from_values, with_variances
from .loading import planned_inputs, planned_stages, sweeps_rest
from .report import Report, planned_covariances, planned_reading_std, planned_readings, planned_std, report_of
from .setters import Setters
from .status import Status

_STATUSES = tuple(Status(bits) for bits in range(2 * max(Status)))  # so that reading one makes no object


class Timing(NamedTuple):
    """The last step's computing times in µs, and statistics since the constructor or `reset`."""

    prepare_us: float  #: The last `prepare`.
    feedback_us: float  #: The last `feedback`.
    worst_us: float  #: The longest step.
    overruns: int  #: The number of steps that exceeded a budget.
    steps: int  #: The number of steps.


class Readout(Setters):
    """A part of `Controller`."""

    _objective: Objective
    _filter: str
    _status: memoryview

    @property
    def status(self) -> Status:
        """The flags of the latest step. They are cleared at each `prepare`."""
        try:
            return _STATUSES[self._status[0]]
        except IndexError:  # from the file of a later release
            return Status(self._status[0])

    @property
    def timing(self) -> Timing:
        """The computing time of the last step, and statistics since the constructor or `reset`."""
        ws = self._ws
        return Timing(
            float(ws.prepare_us), float(ws.feedback_us), float(ws.worst_us), int(ws.overruns), int(ws.steps)
        )

    @property
    def report(self) -> Report:
        """The last step's iterations, residual and multipliers, and the limits that caused its flags."""
        return report_of(self._ws, self._first_problem)

    @property
    def problem(self) -> Problem:
        """The problem with every change made by a setter."""
        return self._problem

    @property
    def x_hat(self) -> Floats:
        """The estimated state: predicted after `prepare`, and corrected after `feedback`."""
        return np.array(self._ws.estimate[: self._first_problem.model.nx])

    @property
    def cov(self) -> Floats:
        """The estimate's covariance, over the states followed by the learnt parameters."""
        require_filter(self._filter, "cov")
        return np.array(self._ws.cov)

    @property
    def params(self) -> dict[str, Any]:
        """The model's parameters: learnt ones at their estimates, and forecasts at this sample's row.

        An uncertain forecast has the estimate of its error added.
        """
        problem, ws = self._first_problem, self._ws
        split = problem.model._signature.split
        estimated = problem._estimated_params(ws.estimate[problem.model.nx :], ws.forecast[0])
        return (
            split(problem.model.params, ws.new_params) | split(problem.forecast, ws.forecast[0]) | estimated
        )

    @property
    def adapted(self) -> Adapted:
        """The noise covariances in use at the present estimate, and the estimated disturbance."""
        ws, problem = self._ws, self._first_problem
        values = np.empty(ws.layout.constants["n_adapted"])
        ws.run("adapted_into", values.ctypes.data)
        found, point = from_values(values, problem.model.nx), (self.x_hat, ws.u_held, flat(self.params))
        W, V = (
            noise.matrix(*point) if callable(noise) else stated
            for noise, stated in ((problem.W, ws.W), (problem.V, ws.V))
        )
        return found._replace(W=with_variances(W, found.W), V=with_variances(V, found.V))

    @property
    def plan_x(self) -> Floats:
        """The planned states, of shape (N + 1, nx), from the sample at which the first input acts."""
        return np.array(self._ws.x[planned_stages(self._ws)], order="C")

    @property
    def plan_u(self) -> Floats:
        """The planned inputs, of shape (N, nu). After `feedback`, row 0 is the input that it returned."""
        ws = self._ws
        return np.array(
            ws.new_plan[: self._first_problem.horizon] if ws.replanned else ws.u[planned_inputs(ws)],
            order="C",
        )

    @property
    def loss_gradient(self) -> Floats:
        """The gradient σ of `expected_loss` in the inputs, of shape (N, nu).

        It is evaluated at the plan that the last iteration started from.
        """
        if not self._ws.layout.constants["learns"]:
            return np.zeros_like(self.plan_u)
        return np.array(self._ws.sigma[planned_inputs(self._ws)], order="C")

    @property
    def expected_loss(self) -> float:
        """The objective's uncertainty term, E or D, at the same plan as `loss_gradient`.

        It is 0 for ordinary MPC, and in a step that sets `LEARNING_SKIPPED`.
        """
        return float(self._swept().E)

    @property
    def objective(self) -> Objective:
        """The objective in use: its name, or an `ExperimentDesign`."""
        return self._objective

    @property
    def filter(self) -> str:
        """The name of the filter in use."""
        return self._filter

    @property
    def innovation(self) -> Floats:
        """The last readings minus their prediction, with NaN for a missing reading."""
        return np.array(self._ws.innovation)

    @property
    def plan_cov(self) -> Floats:
        """The filter's covariance along the plan, before each measurement, of shape (N + 1, n, n)."""
        require_filter(self._filter, "plan_cov")
        return planned_covariances(self._spare())

    def _spare(self) -> Record:
        """A copy of the record, ready for the sweeps."""
        ws = self._ws.spare()
        if self._objective == "dual":
            ws.set(cov=ws.prior_cov)
            ws.run("expect_readings")
            if self._ws.phase == ANSWERED:
                ws.set(cov_corrected=self._ws.cov, awaiting=0)
        return ws

    def _swept(self) -> Record:
        if not sweeps_rest(self._ws):
            return self._ws
        ws = self._spare()
        ws.set(always_sweeps=1)
        ws.run("settle_weights")
        return ws

    @property
    def plan_std(self) -> Floats | None:
        """Each planned state's closed-loop standard deviation, as (N + 1, nx). None unless "dual"."""
        return planned_std(self._swept())

    @property
    def plan_y(self) -> Floats:
        """The noise-free readings that belong to `plan_x`, of shape (N + 1, ny)."""
        return planned_readings(self._ws)

    @property
    def plan_y_std(self) -> Floats | None:
        """The closed-loop standard deviation of `plan_y`, without sensor noise. None unless "dual"."""
        return planned_reading_std(self._swept())
