"""What `identify` returns."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..logs.log import Log
from ..model import Model, checks
from ..model.checks import Floats
from ..model.evidence import Evidence
from ..problem.problem import Problem
from . import file, plots
from .data import joined
from .free_runs import WARMUP, free_run
from .plant import Plant
from .sampling import stretches_of
from .summary import Findings, summary, time_constants

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Identified:
    """The result of `identify`: a model, its noise, and the state at the log's end. See docs/identify.md."""

    _plant: Plant
    W: Floats  #: The covariance of the process noise.
    V: Floats  #: The covariance of the measurement noise.
    x_last: Floats  #: The state estimate at the end of the last log.
    cov_last: Floats  #: Its covariance.
    _v_last: Floats
    _evidence: Evidence
    _findings: Findings
    _logs: list[Log] = field(default_factory=list)  # to plot. They are not saved
    _params: dict[str, Any] = field(default_factory=dict)  # the user's own

    order = property(lambda self: int(self._plant.predictor.order), doc="The number of input-driven states.")
    nonlinear = property(
        lambda self: bool(self._plant.predictor.nh), doc="Whether the model has a neural network."
    )
    doubts = property(
        lambda self: self._evidence.doubts, doc="The reasons, if any, why the model is not fit for control."
    )
    rms = property(
        lambda self: self._findings.rms.copy(),
        doc="Each reading's free-run RMS error, on rows that were not fitted.",
    )
    gains = property(
        lambda self: self._findings.gains.copy(),
        doc="The steady-state gains: a row for each reading, a column for each input or forecast.",
    )
    time_constants = property(
        lambda self: time_constants(self._findings.poles, self._plant.dt),
        doc="The time constants, in the unit of the log's times.",
    )

    @property
    def dead_time(self) -> Any:
        """In the unit of the log's times: a number, or one for each of several inputs."""
        times = self._plant.dt * np.array(self._evidence.input_delay)
        return times if len(times) > 1 else float(times[0])

    @functools.cached_property
    def model(self) -> Model:
        """The `Model`. Its parameters are the log's forecasts, at their last values.

        The dead times become the `input_delay` of any problem that uses it.
        """
        return self._plant.model(self._plant.params(self._v_last) | self._params, self._evidence)

    def with_params(
        self, params: Mapping[str, ArrayLike] | None = None, /, **values: ArrayLike
    ) -> "Identified":
        """Return a copy with more parameters for a cost or a constraint to use, such as a price."""
        added = dict(params or {}) | values
        for name in added.keys() & self._plant.forecast_sizes.keys():
            raise ValueError(f"{name!r} is a forecast of the log: give its values in the problem's forecast")
        return dataclasses.replace(self, _params=self._params | added)

    def problem(self, **arguments: Any) -> Problem:
        """Make a `Problem` on this model. The noise, dead times and references are filled in for you."""
        self._evidence.refuse_if_in_doubt()
        plant, given = self._plant, arguments.pop("forecast", None)
        # With no weight on it, u_ref is only what the inputs are taken to have been before the first step.
        u_ref = (self._v_last if arguments.get("R") is None else plant.v.mean)[: plant.nu]
        x_ref = plant.states(plant.spread.mean[None], 0 * plant.v.mean[None], np.zeros(1, int))[0]
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"forecast must map names of parameters to their rows, got {given!r}")
        forecast = {name: self.model.params[name] for name in plant.forecast_sizes} | dict(given or {})
        filled = {"W": self.W, "V": self.V, "x_ref": x_ref, "u_ref": u_ref, "forecast": forecast}
        return Problem(self.model, **filled | arguments)

    def free_run(self, log: Log, warmup: int = WARMUP) -> Floats:
        """Simulate the readings from the log's inputs, from a state fitted to the first `warmup` rows."""
        plant, warmup = self._plant, checks.whole_number("warmup", warmup, 0)
        if not isinstance(log, Log):
            raise TypeError(f"log must be a Log, as from read_log, got {log!r}")
        sizes = {name: rows[0].size for name, rows in log.forecast.items()}
        if (log.u.shape[1], log.y.shape[1], sizes) != (plant.nu, len(self.V), plant.forecast_sizes):
            raise ValueError(
                f"the model has the inputs {list(plant.input_names)}, the readings "
                f"{list(plant.reading_names)} and the forecasts {list(plant.forecast_sizes)}, got {log!r}"
            )
        for own, given in (plant.input_names, log.input_names), (plant.reading_names, log.reading_names):
            if own != given and set(own) == set(given):
                raise ValueError(f"the model has its columns in the order {own}, and the log in {given}")
        model, readings = plant.predictor, np.empty(log.y.shape)
        lead = max((lag for _, lag in model.taps), default=0)
        for stretch in stretches_of(log, plant.dt):
            data = joined([(plant.v.scaled(stretch.v), plant.y.scaled(stretch.y))], lead)
            samples = int(np.r_[stretch.places, len(stretch.v)][min(warmup, len(stretch.places))])
            # The first samples answer to inputs from before the log, which nobody knows.
            unknown = min(max(plant.delays), samples * 4 // 5)
            v, y = (each[lead + unknown :] for each in (data.regressors(model.taps), data.y))
            with np.errstate(all="ignore"):
                run = np.pad(
                    free_run(model, plant.spread, v, y, samples - unknown), ((unknown, 0), (0, 0)), "edge"
                )
            for i, column in enumerate(run.T):
                readings[stretch.rows, i] = np.interp(stretch.places, np.arange(len(run)), column)
        return np.asarray(plant.y.mean + plant.y.spread * readings)

    def plot(self, log: Log | None = None) -> "Figure":
        """Plot the step responses, and the free run over `log` or over the logs that were identified."""
        logs = sorted(self._logs, key=len, reverse=True)[:3] if log is None else [log]
        return plots.plot_identified(
            self._plant, self._findings, logs, [self.free_run(each) for each in logs]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its noise to a NumPy `.npz` file."""
        file.save(path, {each.name: getattr(self, each.name) for each in dataclasses.fields(self)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Identified":
        """Read a model that `save` wrote."""
        return cls(**file.load(path))

    def __repr__(self) -> str:
        return summary(self._plant, self._findings, self.V, self.doubts)
