"""The plant that a simulation runs: its model, its noise, and what its parameters really do."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Model, checks
from ..model.checks import Floats
from ..model.noise_function import Noise, NoiseFunction
from ..model.signature import flat
from ..problem.problem import Problem, forecast_rows


class Truth:
    """`plant` is the true model, or a problem that also gives the true C, W and V."""

    def __init__(self, problem: Problem, plant: Model | Problem | None, forecast: Any = None) -> None:
        if not isinstance(plant, Model | Problem | None):
            raise TypeError(f"plant must be a Model or a Problem, got {plant!r}")
        given = plant if isinstance(plant, Problem) else problem
        ours, self.model = problem.model, plant if isinstance(plant, Model) else given.model
        theirs = self.model
        if (theirs.nx, theirs.nu) != (ours.nx, ours.nu) or (ours.dt and theirs.dt and ours.dt != theirs.dt):
            raise ValueError(f"plant must have the nx, nu and dt of the controller's {ours}, got {theirs}")
        self.C, self.W, self.V = None if theirs.ny else given.C, given.W, given.V
        if self.C is None and not theirs.ny:
            raise ValueError("plant needs a measure function, as the controller's model has one")
        if (theirs.ny or given._ny) != problem._ny:
            raise ValueError(f"plant must give {problem._ny} readings, got {theirs.ny or given._ny}")
        self._noise_is_ours = given is problem and theirs._signature != ours._signature
        self._problem, self._forecast = problem, _true_forecast(problem, forecast)
        for name in given.forecast.keys() - problem.forecast.keys():
            raise ValueError(f"plant has a forecast of {name!r}, and the controller's problem has none")
        shared = [
            n for n, value in ours.params.items() if np.shape(theirs.params.get(n, [])) == np.shape(value)
        ]
        self._their_places = list(theirs._signature.indices(shared))
        self._our_places = list(ours._signature.indices(shared))

    def noise(self, steps: int, seed: int, kind: str) -> tuple[Floats, Floats]:
        """Of the process and the sensor. A longer run starts with the same numbers.

        Where the covariance is a function, they have a unit variance, and `shaped` does the rest.
        """
        if kind not in ("gaussian", "uniform"):
            raise ValueError(f'noise must be "gaussian" or "uniform", got {kind!r}')
        sequences = []
        generators = np.random.default_rng(checks.whole_number("seed", seed, 0)).spawn(2)
        sizes = self.model.nx, self._problem._ny
        for generator, cov, size in zip(generators, (self.W, self.V), sizes, strict=True):
            shape, half_width = (steps, size), math.sqrt(3)
            unit = (
                generator.normal(size=shape)
                if kind == "gaussian"
                else generator.uniform(-half_width, half_width, shape)
            )
            sequences.append(unit if callable(cov) else _coloured(unit, cov))
        return sequences[0], sequences[1]

    def shaped(self, cov: Noise, drawn: Floats, x: Floats, u: Floats, p: Floats, plant_p: Floats) -> Floats:
        """One sample of `noise`, for `self.W` or `self.V`."""
        if not isinstance(cov, NoiseFunction):
            return drawn
        matrix = cov.matrix(x, u, p if self._noise_is_ours else plant_p)
        return _coloured(drawn, matrix) if np.isfinite(matrix).all() else drawn * np.nan

    def params(self, expected: Floats) -> tuple[Floats, Floats]:
        """The true p of each sample, for the controller's model and for the plant's.

        `expected` has the controller's forecasts. The plant decides each other parameter that it uses.
        """
        signature, count = self._problem.model._signature, len(expected)
        ours, theirs = (
            np.tile(flat(model._params), (count, 1)) for model in (self._problem.model, self.model)
        )
        forecast_at = signature.indices(self._problem.forecast)
        ours[:, list(forecast_at)] = expected
        for name, rows in self._forecast.items():
            ours[:, signature.places[name]] = rows[np.minimum(np.arange(count), len(rows) - 1)]
        for our_place, their_place in zip(self._our_places, self._their_places, strict=True):
            if our_place in forecast_at:
                theirs[:, their_place] = ours[:, our_place]
            elif ours[0, our_place] != theirs[0, their_place] and self.model._equations.reads(their_place):
                ours[:, our_place] = theirs[:, their_place]
        return ours, theirs


def _coloured(unit: Floats, cov: Floats) -> Floats:
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(unit @ (vectors * np.sqrt(values.clip(0))) @ vectors.T)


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
