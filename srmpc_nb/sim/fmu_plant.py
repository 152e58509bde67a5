"""A co-simulation FMU as the plant, by FMPy."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem
from ..runtime.extras import import_extra
from .simulator import Simulator, Start
from .states import own_names

_LOADING = threading.Lock()  # FMPy changes the working directory while it loads a binary
_REALS = ("Real", "Float32", "Float64")
_DISCARD = 2  # FMI's status of a step that was not finished


class FmuPlant(Simulator):
    """An FMI 2.0 or 3.0 co-simulation unit, for `plant=`. It needs the fmu extra. See docs/simulators.md.

    `inputs` and `readings` list the unit's variables in the controller's order. `states` and `forecast` map
    the model's names to the unit's. Whatever is left out is matched by name, or else by order.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Sequence[str] | None = None,
        readings: Sequence[str] | None = None,
        states: Mapping[str, str] | None = None,
        forecast: Mapping[str, str | Sequence[str]] | None = None,
        record: Sequence[str] = (),
        start_values: Mapping[str, Any] | None = None,
        start_time: float | None = None,
        sample_time: float | None = None,
        substeps: int = 1,
        V: ArrayLike | None = None,
    ) -> None:
        self.path, self.V = Path(path).absolute(), V
        self._description = description = _described(self.path)
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._inputs = None if inputs is None else self._listed("inputs", inputs, settable=True)
        self._readings = None if readings is None else self._listed("readings", readings)
        self._states = self._mapped("states", states)
        self._forecast = self._mapped("forecast", forecast, settable=True)
        self._record = self._listed("record", record)
        self._start_values = dict(start_values or {})
        for name in self._start_values.keys() - self._variables.keys():
            raise ValueError(f"start_values names {name!r}, and {self.path.name} has no such variable")
        if start_time is None:
            start_time = float(getattr(description.defaultExperiment, "startTime", None) or 0)
        self._start_time = float(checks.vector("start_time", start_time, 1)[0])
        if sample_time is not None:
            sample_time = checks.real_number("sample_time", sample_time, positive=True)
        self._sample_time, self._substeps = sample_time, checks.whole_number("substeps", substeps, 1)
        self._unit: Any = None
        self._cleanup = contextlib.ExitStack()

    def __repr__(self) -> str:
        return f"FmuPlant({str(self.path)!r})"

    def _having(self, causality: str) -> list[str]:
        return [name for name, variable in self._variables.items() if variable.causality == causality]

    def _listed(self, argument: str, given: Any, settable: bool = False) -> list[str]:
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            variable, said = self._variables.get(name), f"{argument} names {name!r}"
            if variable is None:
                raise ValueError(
                    f"{said}, and {self.path.name} has no such variable. Its inputs are "
                    f"{self._having('input')}, and its outputs {self._having('output')}"
                )
            if variable.type in ("String", "Binary", "Clock") or getattr(variable, "dimensions", None):
                raise ValueError(f"{said}, which is not a single number")
            tunable = (variable.causality, variable.variability) == ("parameter", "tunable")
            if settable and not (variable.causality == "input" or tunable):
                raise ValueError(f"{said}, which is no input of {self.path.name} and no tunable parameter")
        if settable and len(set(names)) < len(names):
            raise ValueError(f"{argument} names a variable twice: got {names}")
        return names

    def _mapped(self, argument: str, given: Any, settable: bool = False) -> dict[str, list[str]] | None:
        if given is None:
            return None
        if not isinstance(given, Mapping):
            raise TypeError(f"{argument} must map names of the model to names of the unit, got {given!r}")
        return {ours: self._listed(argument, theirs, settable) for ours, theirs in given.items()}

    def forecast_names(self, problem: Problem) -> dict[str, list[str]]:
        """The forecast parameters that the unit uses, each with the variables that it sets."""
        sizes = {name: np.size(problem.model.params[name]) for name in problem.forecast}
        if self._forecast is None:
            return {name: [name] for name in self._having("input") if sizes.get(name) == 1}
        for name, variables in self._forecast.items():
            if len(variables) != sizes.get(name):
                raise ValueError(
                    f"forecast gives {name!r} the variables {variables}, but the problem's forecasts and "
                    f"their sizes are {sizes}"
                )
        return self._forecast

    def _connect(self, problem: Problem) -> None:
        model, self._fed = problem.model, self.forecast_names(problem)
        fed = [name for names in self._fed.values() for name in names]
        inputs = self._inputs
        if inputs is None:
            free = [name for name in self._having("input") if name not in (*fed, *self._start_values)]
            inputs = list(model.input_names) if set(model.input_names) <= set(free) else free
        readings = self._having("output") if self._readings is None else self._readings
        for argument, names, count in (("inputs", inputs, model.nu), ("readings", readings, problem._ny)):
            if len(names) != count:
                raise ValueError(
                    f"the controller has {count} {argument}, and {self!r} has {names}. Say which they are "
                    f"with FmuPlant(path, {argument}=[...])"
                )
        self._set_names = self._listed("inputs with forecast", [*inputs, *fed], settable=True)
        self._read_names = self._listed("readings", readings)
        states = self._states
        if states is None:
            states = {name: [name] for name in own_names(model) if name in self._variables}
        for name, variables in states.items():
            if name not in model.state_names or len(variables) != 1:
                raise ValueError(
                    f"states must give one variable to any of {list(model.state_names)}, got {name!r}: "
                    f"{variables}"
                )
        self._nx, self._known = model.nx, [model.state_names.index(name) for name in states]
        self._state_names = self._listed("states", [names[0] for names in states.values()])
        period = self._sample_time or model.dt
        if period is None:
            raise ValueError("the model has no dt, so FmuPlant needs sample_time, in the unit's own time")
        self._step_size, self._steps = period / self._substeps, 0

    def reset(self, start: Start) -> Floats:
        self.close()
        self._connect(start.problem)
        fmpy, simulation = import_extra("fmpy", "fmu"), import_extra("fmpy.simulation", "fmu")
        # A copy of the binary for each run, since some units allow one instance in a process.
        folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with _LOADING, contextlib.chdir(os.curdir):  # it does not go back if loading fails
            fmpy.extract(str(self.path), folder)
            unit = fmpy.instantiate_fmu(folder, self._description, "CoSimulation")
        self._cleanup.callback(unit.freeInstance)
        self._unit, self._running = unit, False

        def apply(values: dict[str, Any], settable: Any) -> Any:
            return simulation.apply_start_values(unit, self._description, values, settable=settable)

        left = apply(self._start_values, simulation.settable_in_instantiated)
        if self._is_fmi2:
            unit.setupExperiment(startTime=self._start_time)
            unit.enterInitializationMode()
        else:
            unit.enterInitializationMode(startTime=self._start_time)
        for name in apply(left, simulation.settable_in_initialization_mode):
            raise ValueError(f"start_values names {name!r}, which {self.path.name} lets nobody set")
        self._set(start.u, start.forecast)
        unit.exitInitializationMode()
        self._running = True
        return self._finite_readings()

    @property
    def _is_fmi2(self) -> bool:
        return bool(self._description.fmiVersion.startswith("2"))

    def _access(self, verb: str, name: str) -> tuple[Any, list[int]]:
        variable = self._variables[name]
        kind = ("Integer" if self._is_fmi2 else "Int64") if variable.type == "Enumeration" else variable.type
        return getattr(self._unit, verb + kind), [variable.valueReference]

    def _set(self, u: Floats, forecast: dict[str, Any]) -> None:
        values = np.hstack([u, *(forecast[name] for name in self._fed)]).tolist()
        for name, value in zip(self._set_names, values, strict=True):
            kind = self._variables[name].type
            if kind not in _REALS:
                if abs(value - round(value)) > 1e-9 or (kind == "Boolean" and round(value) not in (0, 1)):
                    raise ValueError(
                        f"the unit's {name!r} is of type {kind}, and cannot take {value}. Give that input's "
                        "levels in the problem's discrete"
                    )
                value = round(value)
            setter, reference = self._access("set", name)
            setter(reference, [value])

    def _get(self, names: list[str]) -> Floats:
        getters = (self._access("get", name) for name in names)
        return np.array([getter(reference)[0] for getter, reference in getters], dtype=float)

    def _finite_readings(self) -> Floats:
        readings = self._get(self._read_names)
        if not np.isfinite(readings).all():
            raise FloatingPointError(f"{self.path.name} gave the readings {readings}")
        return readings

    def step(self, u: Floats, forecast: dict[str, Any]) -> Floats | None:
        try:
            self._set(u, forecast)
            for _ in range(self._substeps):
                outcome = self._unit.doStep(self._start_time + self._steps * self._step_size, self._step_size)
                self._steps += 1
                if not self._is_fmi2 and outcome[1]:  # it asks to stop
                    return None
            return self._finite_readings()
        except import_extra("fmpy.fmi1", "fmu").FMICallException as error:
            if error.status == _DISCARD and self._is_fmi2 and self._asks_to_stop():
                return None
            self._running = False
            raise FloatingPointError(f"in {self.path.name}, {error}") from error

    def _asks_to_stop(self) -> bool:
        with contextlib.suppress(import_extra("fmpy.fmi1", "fmu").FMICallException):  # it need not say
            return bool(self._unit.getBooleanStatus(import_extra("fmpy.fmi2", "fmu").fmi2Terminated))
        return False

    def true_state(self) -> Floats:
        state = np.full(self._nx, np.nan)
        state[self._known] = self._get(self._state_names)
        return state

    def variables(self) -> dict[str, float]:
        return dict(zip(self._record, self._get(self._record).tolist(), strict=True))

    def close(self) -> None:
        unit, self._unit = self._unit, None
        with self._cleanup:
            if unit is not None and self._running:
                unit.terminate()


def _described(path: Path) -> Any:
    fmpy = import_extra("fmpy", "fmu")
    path.stat()  # so that a missing file is reported as one
    try:
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:  # FMPy raises plain Exceptions
        raise ValueError(f"{path} is damaged, or is not an FMU ({error})") from None
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise ValueError(f"{path} must be a unit for co-simulation, of FMI 2.0 or 3.0. Export it as one")
    platforms = fmpy.supported_platforms(str(path))
    if fmpy.platform not in platforms:
        advice = f". Build one with: fmpy compile {path.name}" if "c-code" in platforms else ""
        raise ValueError(f"{path} has no binary for {fmpy.platform}, but only {platforms}{advice}")
    return description
