"""What a controller tells about its last step. Every array is a copy."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..compiler.placement import packed, unpacked
from ..compiler.record import Record
from ..kernels.learning.covariance import covariance_sweep
from ..kernels.workspace import ANSWERED
from ..model.checks import Floats
from ..problem.objective import Objective
from ..problem.problem import Problem
from .loading import planned_inputs, planned_stages, sweeps_rest
from .setters import Setters
from .start.descent import Descent
from .start.weights import Weights
from .status import Status

_STATUSES = tuple(Status(bits) for bits in range(2 * max(Status)))  # so that reading one makes no object


class Timing(NamedTuple):
    """The computing time of the last step, and the record since the constructor or `reset`."""

    prepare_us: float
    feedback_us: float
    worst_us: float
    overruns: int
    steps: int


def planned_covariances(ws: Record) -> Floats:
    """Of a plan that is integrated. Ordinary MPC has not compiled the sweep, so there it runs as Python."""
    if ws.layout.constants["forecasts_cov"]:
        ws.run("covariance_sweep")
        return unpacked(ws.Sigma[planned_stages(ws)])
    layout = dataclasses.replace(ws.layout, purpose="offline")
    swept = layout.plain_workspace(**{name: getattr(ws, name) for name in ws.layout.fields})
    with np.errstate(all="ignore"):
        covariance_sweep(swept)
    return unpacked(packed(swept.Sigma[planned_stages(ws)]))


def planned_std(ws: Record) -> Floats | None:
    if not ws.layout.constants["dual"]:
        return None
    return np.sqrt(ws.state_variance[planned_stages(ws)].clip(0), order="C")


class Readout(Setters):
    """A part of `Controller`."""

    _objective: Objective
    _filter: str
    _status: memoryview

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
        return np.array(self._ws.estimate[: self._first_problem.model.nx])

    @property
    def cov(self) -> Floats:
        """The covariance of the states and then the learnt parameters."""
        return np.array(self._ws.cov)

    @property
    def params(self) -> dict[str, Any]:
        """The model's parameters: learnt ones at their estimates, and forecasts at this sample's row."""
        problem, ws = self._first_problem, self._ws
        split = problem.model._signature.split
        learnt = split(problem.estimate, ws.estimate[problem.model.nx :])
        return split(problem.model.params, ws.new_params) | learnt | split(problem.forecast, ws.forecast[0])

    @property
    def plan_x(self) -> Floats:
        """(N + 1, nx), from the sample at which the plan's first input acts."""
        return np.array(self._ws.x[planned_stages(self._ws)], order="C")

    @property
    def plan_u(self) -> Floats:
        """(N, nu). After `feedback`, row 0 is the input that it returned."""
        ws = self._ws
        return np.array(
            ws.new_plan[: self._first_problem.horizon] if ws.replanned else ws.u[planned_inputs(ws)],
            order="C",
        )

    @property
    def loss_gradient(self) -> Floats:
        """σ, of shape (N, nu), at the plan that the last iteration started from."""
        if not self._ws.layout.constants["learns"]:
            return np.zeros_like(self.plan_u)
        return np.array(self._ws.sigma[planned_inputs(self._ws)], order="C")

    @property
    def expected_loss(self) -> float:
        """E or D at the same plan. It is 0 for ordinary MPC, and when learning was skipped."""
        return float(self._swept().E)

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def filter(self) -> str:
        return self._filter

    @property
    def innovation(self) -> Floats:
        """The last readings less their prediction, and NaN where there was none."""
        return np.array(self._ws.innovation)

    @property
    def plan_cov(self) -> Floats:
        """(N + 1, n, n): the filter's covariance along the plan, before each measurement."""
        return planned_covariances(self._integrated())

    def _integrated(self) -> Record:
        """A copy of the record, ready for the sweeps."""
        ws = self._ws.spare()
        for kernel in ("load_plan", "integrate"):
            ws.run(kernel)
        if self._objective == "dual":
            ws.set(cov=ws.prior_cov)
            ws.run("expect_readings")
            if self._ws.phase == ANSWERED:
                ws.set(cov_corrected=self._ws.cov)
        return ws

    def _swept(self) -> Record:
        if not sweeps_rest(self._ws):
            return self._ws
        ws = self._integrated()
        ws.set(probing=2, status=0)
        ws.run("relinearise")
        if self._objective == "dual":
            with np.errstate(all="ignore"):
                Weights(Descent(ws)).settle()
        return ws

    @property
    def plan_std(self) -> Floats | None:
        """(N + 1, nx): the closed loop's standard deviation of each planned state. Only "dual" has one."""
        return planned_std(self._swept())
