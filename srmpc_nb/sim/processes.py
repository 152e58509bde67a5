"""The plant during one run: a model with the controller's states, one with others, or a simulator."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem
from .inference import believed_params, inferred_states
from .simulator import Simulator, Start
from .truth import Truth

_DIVERGED = 1e12  # times the size of the start and the reference


class Course(NamedTuple):
    """What is settled before a run, with a row for each sample."""

    process_noise: Floats
    sensor_noise: Floats
    p: Floats  # the true parameters, for the controller's model
    plant_p: Floats  # and for the plant's


def _limit(problem: Problem, start: Floats) -> float:
    return float(_DIVERGED * (1 + max(np.abs(start).max(initial=0), np.abs(problem.x_ref).max())))


class ModelProcess:
    """Each sample is `read` and then `advance`, while it `goes_on`."""

    ended = False

    def __init__(self, problem: Problem, truth: Truth, course: Course, start: Floats) -> None:
        self._problem, self._truth, self._course = problem, truth, course
        self._state = truth.normalised(start)
        self._limit = _limit(problem, self._state)
        self._states, self._readings = (np.empty_like(noise) for noise in course[:2])

    def goes_on(self) -> bool:
        return bool(np.abs(self._state).max() < self._limit)

    def read(self, k: int, held: Floats) -> Floats:
        truth, state, (_, noise, p, plant_p) = self._truth, self._state, self._course
        if truth.C is None:
            reading = truth.model._equations.evaluate("measure", state, held, plant_p[k])
        else:
            reading = truth.C @ state
        self._states[k], self._readings[k] = state, reading
        return reading + truth.shaped(truth.V, noise[k], state, held, p[k], plant_p[k])

    def advance(self, k: int, acting: Floats, sent: Floats) -> None:
        truth, state, (noise, _, p, plant_p) = self._truth, self._state, self._course
        disturbance = truth.shaped(truth.W, noise[k], state, acting, p[k], plant_p[k])
        state = truth.model._stepper.integrated(state, acting, plant_p[k]).f[0] + disturbance
        self._state = truth.normalised(state)

    def truth_columns(self, columns: dict[str, Any]) -> dict[str, Any]:
        """What it knows of the samples that `columns` has."""
        truth, states = self._truth, self._states[: len(columns["u"])]
        if truth.same_states:
            return {"x": states}
        x, (ours, theirs) = np.full_like(columns["x_ref"], np.nan), truth.namesakes
        x[:, ours] = states[:, theirs]
        plant = dict(zip(truth.model.state_names, states.T.copy(), strict=True))
        return {"plant": plant} | _completed(self._problem, truth, columns, x, self._readings)


class SimulatorProcess:
    """The same for a `Simulator`. It has its own dead time, and so gets each input as that is sent."""

    def __init__(self, problem: Problem, truth: Truth, course: Course, seed: int, u: Floats) -> None:
        assert truth.simulator is not None
        self._problem, self._truth, self._course = problem, truth, course
        self._simulator: Simulator = truth.simulator
        self._readings = np.empty_like(course.sensor_noise)
        self._states = np.empty((len(self._readings), problem.model.nx))
        self._variables: list[dict[str, float]] = []
        self.ended, self._stopped = False, False
        self._take(self._simulator.reset(Start(problem, seed, u.copy(), self._forecast(0))))
        if np.isinf(self._known).any():
            raise ValueError(f"plant must start with finite readings and states, got {self._known}")
        self._limit = _limit(problem, self._known)

    def _forecast(self, k: int) -> dict[str, Any]:
        signature, names = self._problem.model._signature, self._problem.forecast
        return signature.split(names, self._course.p[k, list(signature.indices(names))])

    def _take(self, readings: Any) -> None:
        anything, nx = {"nan": True, "infinite": True}, self._problem.model.nx
        self._reading = checks.vector("the plant's readings", readings, self._problem._ny, **anything)
        state = self._simulator.true_state()
        state = np.full(nx, np.nan) if state is None else state
        self._state = checks.vector("the plant's true_state", state, nx, **anything)
        both = np.r_[self._reading, self._state]
        self._known = both[~np.isnan(both)]

    def goes_on(self) -> bool:
        return not self._stopped and np.abs(self._known).max(initial=0) < self._limit

    def read(self, k: int, held: Floats) -> Floats:
        self._states[k], self._readings[k] = self._state, self._reading
        self._variables.append(dict(self._simulator.variables()))
        return np.asarray(self._reading + self._course.sensor_noise[k])

    def advance(self, k: int, acting: Floats, sent: Floats) -> None:
        try:
            readings = self._simulator.step(sent.copy(), self._forecast(k))
        except FloatingPointError as error:
            warnings.warn(f"The plant broke down after sample {k}: {error}", RuntimeWarning, stacklevel=5)
            self._stopped = True
            return
        if (reward := self._simulator.reward()) is not None:
            self._variables[-1]["reward"] = reward
        if readings is None:
            self._stopped, self.ended = True, k + 1 < len(self._readings)
        else:
            self._take(readings)

    def truth_columns(self, columns: dict[str, Any]) -> dict[str, Any]:
        names = dict.fromkeys(name for row in self._variables for name in row)
        plant = {str(n): np.array([float(row.get(n, np.nan)) for row in self._variables]) for n in names}
        x = self._states[: len(self._variables)]
        return {"plant": plant} | _completed(self._problem, self._truth, columns, x, self._readings)


def _completed(
    problem: Problem, truth: Truth, columns: dict[str, Any], x: Floats, readings: Floats
) -> dict[str, Any]:
    """`x`, and what stands in for the parameters and the states that the plant does not tell."""
    p = believed_params(problem, columns["p"], columns["estimate"][:, problem.model.nx :])
    told = list(problem.model._signature.indices(truth.shared_params))
    p[:, told] = columns["p"][:, told]
    if not np.isnan(x).any():
        return {"x": x, "p": p}
    return {"x": x, "p": p, "x_inferred": inferred_states(problem, columns | {"x": x}, readings[: len(x)], p)}
