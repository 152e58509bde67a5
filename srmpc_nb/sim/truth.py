"""The plant that a simulation runs: its model, actuators, sensors and noise, and its parameters' paths."""

import math
import os
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model import Model, checks
from ..model.checks import Floats
from ..model.noise_function import Noise, NoiseFunction
from ..model.signature import flat
from ..problem.angles import periods
from ..problem.problem import Problem, forecast_rows
from ..runtime.controller import Controller
from .fmu_plant import FmuPlant
from .gym_plant import GymPlant
from .prior import Prior, coloured, error_path, reflected
from .simulator import Simulator
from .states import are_aligned, are_scaled_apart, namesakes

PROCESS, SENSOR, DRIFT, START, FORECAST = range(5)  # the streams of one seed

Plant = Model | Problem | Simulator | str | os.PathLike[str] | Any  # the last for a Gymnasium environment


class Luck(NamedTuple):
    seed: int
    kind: str

    @classmethod
    def checked(cls, seed: Any, kind: Any) -> "Luck":
        if kind not in ("gaussian", "uniform"):
            raise ValueError(f'noise must be "gaussian" or "uniform", got {kind!r}')
        return cls(checks.whole_number("seed", seed, 0), kind)

    def unit(self, stream: int, *shape: int) -> Floats:
        """With a variance of 1. A longer run starts with the same numbers."""
        generator, half_width = np.random.default_rng(self.seed).spawn(stream + 1)[-1], math.sqrt(3)
        if self.kind == "gaussian":
            return generator.normal(size=shape)
        return generator.uniform(-half_width, half_width, shape)


def checked_plant(plant: Any) -> Model | Problem | Simulator | None:
    """With the file of an FMU, or a Gymnasium environment, as a simulator."""
    if isinstance(plant, Model | Problem | Simulator | None):
        return plant
    if isinstance(plant, str | os.PathLike) and os.fspath(plant).lower().endswith(".fmu"):
        return FmuPlant(plant)
    if isinstance(plant, getattr(sys.modules.get("gymnasium"), "Env", ())):
        return GymPlant(plant)
    raise TypeError(
        "plant must be a Model, a Problem, a Simulator such as FmuPlant or GymPlant, the path of a .fmu file "
        f"or a Gymnasium environment, got {plant!r}"
    )


class Truth:
    """`plant` is the true model, or a problem that also says what the sensors, actuators and noise do.

    For a simulator, the controller's model stands in, but is not run.
    """

    def __init__(self, controller: Controller, plant: Any, forecast: Any = None) -> None:
        problem, plant = controller.problem, checked_plant(plant)
        self.simulator = plant if isinstance(plant, Simulator) else None
        plant = problem.model if self.simulator is not None else plant
        given = plant if isinstance(plant, Problem) else problem
        ours, self.model = problem.model, plant if isinstance(plant, Model) else given.model
        theirs = self.model
        if theirs.nu != ours.nu or (ours.dt and theirs.dt and ours.dt != theirs.dt):
            raise ValueError(f"plant must have the nu and dt of the controller's {ours}, got {theirs}")
        self.C, self.W, self.V = None if theirs.ny else given.C, given.W, given.V
        if self.C is None and not theirs.ny:
            raise ValueError("plant needs a measure function, as the controller's model has one")
        if (theirs.ny or given._ny) != problem._ny:
            raise ValueError(f"plant must give {problem._ny} readings, got {theirs.ny or given._ny}")
        self.namesakes = namesakes(ours, theirs)
        own_sensor = self.C is None or problem.C is None or not np.array_equal(self.C, problem.C)
        self.aligned = self.simulator is None and are_aligned(ours, theirs, own_sensor)
        self.same_states = self.aligned and not are_scaled_apart(ours, theirs)
        self._quaternions = (problem if self.aligned else given).quaternion_states
        if self.simulator is not None:
            self._take_noise_of(self.simulator, problem._ny)
        elif not self.aligned and given is problem:
            self._carry_over(problem)
        self._noise_is_ours = given is problem and theirs._signature != ours._signature
        self._problem, self._plant, self.delays = problem, plant, np.array(given._delays)
        self._every, self._periods = np.array(given.measure_every), periods(given)
        # What the controller's problem says as well, its filter has in hand.
        self._every[(self._every == problem.measure_every) & (self._every > 0)] = 1
        self._periods[self._periods == periods(problem)] = 0
        self._forecast = _true_forecast(problem, forecast)
        if given is not problem:
            self._forecast = _own_forecast(controller, given) | self._forecast
        self._shared = [
            n for n, value in ours.params.items() if np.shape(theirs.params.get(n, [])) == np.shape(value)
        ]
        for name in (problem.forecast.keys() - self._forecast.keys()).intersection(self._shared):
            if np.any(theirs.params[name] != ours.params[name]):
                raise ValueError(
                    f"plant has another value of {name!r}, which follows its forecast. Say what it really "
                    f"does with plant_forecast={{{name!r}: rows}}"
                )

    @property
    def shared_params(self) -> list[str]:
        """The controller's parameters whose true values are known."""
        return self._shared if self.simulator is None else []

    def _take_noise_of(self, simulator: Simulator, ny: int) -> None:
        self.W = np.zeros((self.model.nx, self.model.nx))
        if simulator.V is not None:
            self.V = checks.semidefinite("the plant's V", simulator.V, ny)
        elif callable(self.V):
            raise ValueError(
                "V is a function of the model's state, which a simulator does not have. Give the plant a V "
                "of its own"
            )

    def _carry_over(self, problem: Problem) -> None:
        """A model with other states gets the problem's sensor and noise on the states of the same names."""
        ours, theirs = self.namesakes
        pick = np.zeros((problem.model.nx, self.model.nx))
        pick[ours, theirs] = 1
        if callable(self.W) or callable(self.V):
            raise ValueError(
                "W or V is a function of the controller's states, and plant has others. Give plant as a "
                "Problem, with noise of its own"
            )
        if self.C is not None and np.delete(self.C, ours, axis=1).any():
            raise ValueError(
                f"plant has other states, {list(self.model.state_names)}, so the problem's C does not say "
                "what its sensors read. Give its model a measure function or the names of the states that "
                "are read, or give plant as a Problem with a C of its own"
            )
        self.C, self.W = None if self.C is None else self.C @ pick, pick.T @ self.W @ pick
        place = dict(zip(ours, theirs, strict=True))
        whole = (group for group in problem.quaternion_states if place.keys() >= set(group))
        self._quaternions = tuple(tuple(place[j] for j in group) for group in whole)

    def normalised(self, x: Floats) -> Floats:
        for entries in self._quaternions:
            x = x.copy()
            x[list(entries)] /= np.linalg.norm(x[list(entries)])
        return x

    def noise(self, steps: int, luck: Luck) -> tuple[Floats, Floats]:
        """Of the process and the sensor. Where the covariance is a function, `shaped` does the rest."""

        def drawn(stream: int, cov: Noise, size: int) -> Floats:
            unit = luck.unit(stream, steps, size)
            return unit if callable(cov) else coloured(unit, cov)

        return drawn(PROCESS, self.W, self.model.nx), drawn(SENSOR, self.V, self._problem._ny)

    def shaped(self, cov: Noise, drawn: Floats, x: Floats, u: Floats, p: Floats, plant_p: Floats) -> Floats:
        """One sample of `noise`, for `self.W` or `self.V`."""
        if not isinstance(cov, NoiseFunction):
            return drawn
        matrix = cov.matrix(x, u, p if self._noise_is_ours else plant_p)
        return coloured(drawn, matrix) if np.isfinite(matrix).all() else drawn * np.nan

    def actuated(self, sent: Floats, before: Floats) -> Floats:
        """What the actuators make of the input that has arrived."""
        plant = self._plant
        if not isinstance(plant, Problem):
            return sent
        if plant.du_max is not None:
            sent = sent.clip(before - plant.du_max, before + plant.du_max)
        return sent.clip(plant.u_min, plant.u_max)

    def reported(self, readings: Floats, sample: int) -> Floats:
        """Wrapped, and with NaN from a sensor that is not due. Samples count from the controller's first."""
        if not isinstance(self._plant, Problem):
            return np.where(self._every > 0, readings, np.nan)
        turns = np.where(self._periods > 0, np.round(readings / self._periods), 0)
        due = (self._every > 0) & (sample % self._every.clip(1) == 0)
        return np.where(due, readings - turns * self._periods, np.nan)

    def params(
        self, expected: Floats, prior: Prior, drawn: dict[str, Floats], luck: Luck
    ) -> tuple[Floats, Floats]:
        """The true p of each sample, for the controller's model and for the plant's.

        `expected` has the controller's forecasts. The plant decides each other parameter that it uses.
        """
        model, count = self._problem.model, len(expected)
        ours, theirs = (np.tile(flat(each._params), (count, 1)) for each in (model, self.model))
        ours[:, list(model._signature.indices(self._problem.forecast))] = expected
        for name, rows in self._forecast.items():
            ours[:, model._signature.places[name]] = rows[np.minimum(np.arange(count), len(rows) - 1)]
        for name, errors in self._forecast_errors(count, prior, drawn, luck).items():
            ours[:, list(model._signature.indices([name]))] += errors
        paths = self._paths(count, prior, drawn, luck)
        for name, path in paths.items():
            theirs[:, list(self.model._signature.indices([name]))] = path
        for name in self._shared:
            places = (each._signature.indices([name]) for each in (model, self.model))
            for our, their in zip(*places, strict=True):
                if name in self._problem.forecast:
                    theirs[:, their] = ours[:, our]
                elif name in paths or (
                    ours[0, our] != theirs[0, their] and self.model._equations.reads(their)
                ):
                    ours[:, our] = theirs[:, their]
        return ours, theirs

    def _forecast_errors(
        self, count: int, prior: Prior, drawn: dict[str, Floats], luck: Luck
    ) -> dict[str, Floats]:
        """They start as the controller believes. A plant's problem says for itself how large they are."""
        params = self._problem.model.params
        if isinstance(self._plant, Problem):
            errors = {
                name: each for name, each in self._plant.estimate.items() if name in self._plant.forecast
            }
        else:
            felt = prior.errors if self.simulator is None else self.simulator.forecast_names(self._problem)
            errors = {name: prior.estimate[name] for name in prior.errors if name in felt}
        believed, paths = drawn or prior.draw(luck.unit(START, len(prior.cov)))[1], {}
        for number, name in enumerate(self._problem.forecast):
            if name in errors and name not in self._forecast:
                unit = luck.unit(FORECAST + number, count, np.size(params[name]))
                as_stated = prior.estimate.get(name) == errors[name]
                first = believed[name] if as_stated else unit[0] * errors[name].variance ** 0.5
                paths[name] = error_path(first, errors[name], unit[1:])
        return paths

    def _paths(self, count: int, prior: Prior, drawn: dict[str, Floats], luck: Luck) -> dict[str, Floats]:
        """Of the parameters that are drawn, or drift. A model alone says that its own are constant."""
        params = {name: np.atleast_1d(value) for name, value in self.model.params.items()}
        if self._plant is None:
            learnt = prior.estimate
            starts = {name: prior.params[name] for name in learnt if learnt[name].drift_variance} | drawn
        else:
            learnt = dict(getattr(self._plant, "estimate", {}))
            starts = {name: params[name] for name in learnt if learnt[name].drift_variance}
        names = [name for name in learnt if name in starts]
        sizes = np.cumsum([0, *(len(starts[name]) for name in names)])
        walks = np.split(
            np.r_[np.zeros((1, sizes[-1])), luck.unit(DRIFT, count - 1, sizes[-1])], sizes[1:], 1
        )
        return {
            name: reflected(starts[name] + walk.cumsum(0) * learnt[name].drift_variance ** 0.5, learnt[name])
            for name, walk in zip(names, walks, strict=False)
            if np.shape(params.get(name, [])) == starts[name].shape and name not in self._problem.forecast
        }


def _true_forecast(problem: Problem, forecast: Any) -> dict[str, Floats]:
    if not isinstance(forecast, Mapping | None):
        raise TypeError(f"plant_forecast must map names of parameters to their rows, got {forecast!r}")
    found = {}
    for name, rows in (forecast or {}).items():
        if name not in problem.forecast:
            raise ValueError(
                f"plant_forecast names {name!r}, but the problem's forecast has {list(problem.forecast)}"
            )
        found[name] = forecast_rows(f"plant_forecast[{name!r}]", rows, problem.model.params[name])
    return found


def _own_forecast(controller: Controller, plant: Problem) -> dict[str, Floats]:
    """The plant's forecasts, but for those that it merely shares with the controller."""
    ours = controller.problem, controller._first_problem
    for name in plant.forecast.keys() - ours[0].forecast.keys():
        raise ValueError(f"plant has a forecast of {name!r}, and the controller's problem has none")
    own = {
        name: rows
        for name, rows in plant.forecast.items()
        if not any(np.array_equal(rows, problem.forecast[name]) for problem in ours)
    }
    return _true_forecast(ours[0], own)
