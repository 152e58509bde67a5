"""The plant's dynamics and sensor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..layout.constants import MOST_SUBSTEPS
from . import bias, checks, inputs, linear, lti
from .checks import Floats
from .equations import Equations, Function
from .evidence import Evidence
from .signature import Signature, Value, flat, parameter_values
from .stepping import Stepper
from .symbols import has_symbols


class Model:
    """A plant's dynamics and sensors. Make one with `from_ode`, `from_map` or another `from_` method.

    It is immutable, and can be pickled. See docs/models.md.
    """

    nx: int
    nu: int
    ny: int | None  # None with no sensor function
    dt: float | None  # None for a discrete map that has no sample time
    substeps: int | None  # None where they follow from the accuracy needed
    integrator: str  # "rk4", "implicit" or "map"
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    _params: dict[str, Value]
    _signature: Signature
    _equations: Equations
    _stepper: Stepper
    _most_states: int
    _evidence: Evidence | None = None  # of a model that came from a log

    def __init__(self) -> None:
        raise TypeError("make a Model with Model.from_ode, Model.from_map or Model.from_njit")

    @classmethod
    def from_ode(
        cls,
        rhs: Function,
        *,
        nx: int,
        nu: int,
        dt: float,
        substeps: int | None = None,
        integrator: str = "rk4",
        measure: Function | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """`rhs(x, u, p)` returns dx/dt, in plain Python and NumPy. Every derivative is made for you.

        `p` holds the values of `params`, flat and in their order, and `p["name"]` works too.
        `measure(x, u, p)` returns the readings; its `u` is the input held up to the measurement.
        `integrator="implicit"` is for stiff plants. Without `substeps`, it takes as many as keep a sample's
        error below 0.1% of its change.
        """
        dt = checks.real_number("dt", dt, positive=True)
        model = cls._start(nx, nu, dt, substeps, integrator, params, state_names, input_names)
        return model._with(Equations.plain(model._signature, "rhs", rhs, measure))

    @classmethod
    def from_map(
        cls,
        step: Function,
        *,
        nx: int,
        nu: int,
        measure: Function | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """As `from_ode`, but `step(x, u, p)` returns the next state."""
        model = cls._start(nx, nu, None, 1, "rk4", params, state_names, input_names)
        return model._with(Equations.plain(model._signature, "step", step, measure))

    @classmethod
    def from_njit(
        cls,
        rhs: Function,
        jacobian: Function,
        hessian: Function,
        *,
        nx: int,
        nu: int,
        dt: float | None,
        substeps: int | None = None,
        integrator: str = "rk4",
        third: Function | None = None,
        measure: Function | None = None,
        measure_jacobian: Function | None = None,
        measure_hessian: Function | None = None,
        ny: int | None = None,
        params: Mapping[str, ArrayLike] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """Hand-derived `@njit` functions `(x, u, p, out)` that fill an `out` which arrives zeroed.

        With z = (x, u), the shapes are (nx,), (nx, nz), (nx, nz, nz) and, for the optional `third`,
        (nx, nz, nz, nz). A sensor takes `ny` and all three `measure` functions, which have `ny` rows.
        `dt=None` means a discrete map.
        """
        dt = None if dt is None else checks.real_number("dt", dt, positive=True)
        model = cls._start(nx, nu, dt, substeps, integrator, params, state_names, input_names)
        functions: dict[str, Any] = {"rhs": rhs, "jacobian": jacobian, "hessian": hessian}
        if third is not None:
            functions["third"] = third
        sensor = {
            "measure": measure,
            "measure_jacobian": measure_jacobian,
            "measure_hessian": measure_hessian,
        }
        if ny is not None or any(sensor.values()):
            functions |= sensor
            ny = checks.whole_number("ny", ny, 1, checks.MAX_READINGS)
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be an @njit function of (x, u, p, out), got {function!r}")
        return model._with(Equations.hand_derived(model._signature, functions, ny, flat(model._params)))

    @classmethod
    def from_linear(
        cls,
        A: Any,
        B: Any,
        *,
        dt: float | None = None,
        continuous: bool = False,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """The model x⁺ = A x + B u. With `continuous` it is dx/dt = A x + B u, discretised exactly."""
        A, B = linear.matrices(A, B)
        if continuous and dt is None:
            raise ValueError("a continuous plant needs dt, the sample time")
        dt = None if dt is None else checks.real_number("dt", dt, positive=True)
        A, B = linear.held(A, B, dt) if continuous and dt else (A, B)
        model = cls._sampled(*B.shape, dt, None, state_names, input_names)
        return model._with(Equations.linear(model._signature, np.c_[A, B], None))

    @classmethod
    def from_lti(
        cls,
        system: Any,
        *,
        dt: float,
        dead_time: ArrayLike = 0,
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
        disturbances: Mapping[str, int | str | Sequence[int | str]] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """A model from a python-control or SciPy system, or from a table of them by output and input.

        `dead_time` is one time or a matrix (output, input), in the unit of `dt`. `measure` gives the outputs
        plus the parameter "bias", which starts at 0. Estimate that parameter for offset-free tracking.
        `operating_point=(u, y)` is the steady state that the state 0 stands for. `disturbances={name: input}`
        turns those inputs into parameters, to be forecast or estimated.
        """
        dt = checks.real_number("dt", dt, positive=True)
        A, B, C, D = linear.sampled(lti.read(system, dt), dt, dead_time)
        (ny, count), own_names = D.shape, getattr(system, "input_labels", ())
        parts = inputs.divided(count, {} if disturbances is None else disturbances, input_names, own_names)
        u, y = inputs.at_rest((0, 0) if operating_point is None else operating_point, parts, ny)
        params = {"bias": np.zeros(ny)} | {name: u[group] for name, group in parts.disturbances.items()}
        model = cls._sampled(len(A), len(parts.moved), dt, params, None, parts.names)
        J = np.c_[A, B[:, parts.moved], bias.state_gain(A, C), B[:, parts.disturbed]]
        sensor = np.c_[C, D[:, parts.moved], np.eye(ny), D[:, parts.disturbed]]
        rest = np.r_[np.zeros(len(A)), u[parts.moved], flat(model._params)]
        return model._with(Equations.linear(model._signature, J, sensor, rest, y))

    @classmethod
    def _sampled(cls, nx: int, nu: int, dt: float | None, params: Any, *names: Any) -> "Model":
        """A discrete map that knows its sample time."""
        model = cls._start(nx, nu, None, 1, "rk4", params, *names)
        vars(model).update(dt=dt)
        return model

    @classmethod
    def _of_log(
        cls,
        step: Function,
        measure: Function,
        dt: float,
        params: Any,
        states: Any,
        inputs: Any,
        evidence: Evidence,
    ) -> "Model":
        model = cls._start(len(states), len(inputs), None, 1, "rk4", params, states, inputs)
        vars(model).update(dt=dt, _evidence=evidence)
        return model._with(Equations.plain(model._signature, "step", step, measure))

    @classmethod
    def _start(
        cls,
        nx: int,
        nu: int,
        dt: float | None,
        substeps: int | None,
        integrator: str,
        params: Any,
        state_names: Any,
        input_names: Any,
    ) -> "Model":
        nx = checks.whole_number("nx", nx, 1, checks.MAX_LINEAR_STATES)
        nu = checks.whole_number("nu", nu, 1, checks.MAX_INPUTS)
        if integrator not in ("rk4", "implicit"):
            raise ValueError(f'integrator must be "rk4" or "implicit", got {integrator!r}')
        if dt is None and (substeps not in (None, 1) or integrator != "rk4"):
            raise ValueError("substeps and integrator need a dt: a discrete map is not integrated")
        if dt is None or substeps is not None:
            substeps = checks.whole_number("substeps", 1 if substeps is None else substeps, 1, MOST_SUBSTEPS)
        model, values = object.__new__(cls), parameter_values({} if params is None else params)
        vars(model).update(
            nx=nx,
            nu=nu,
            dt=dt,
            substeps=substeps,
            integrator="map" if dt is None else integrator,
            state_names=checks.labels("state_names", state_names, nx, "x"),
            input_names=checks.labels("input_names", input_names, nu, "u"),
            _params=values,
            _signature=Signature.of(nx, nu, values),
        )
        return model

    def _with(self, equations: Equations) -> "Model":
        most = checks.MAX_LINEAR_STATES if equations.is_linear() else checks.MAX_STATES
        checks.whole_number("nx", self.nx, 1, most)
        stepper = Stepper(equations, self.dt, self.substeps, self.integrator)
        vars(self).update(ny=equations.ny, _equations=equations, _stepper=stepper, _most_states=most)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Model cannot be changed: make another, or use with_params")

    def __repr__(self) -> str:
        shown = ("nx", "nu", "dt", "integrator", "params")
        return f"Model({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values, by name."""
        return {
            name: value.copy() if isinstance(value, np.ndarray) else value
            for name, value in self._params.items()
        }

    def with_params(self, params: Mapping[str, ArrayLike] | None = None, /, **values: ArrayLike) -> "Model":
        """The same model with other values for some parameters, such as a true plant for `simulate`."""
        changes = parameter_values({} if params is None else params) | parameter_values(values)
        for name, value in changes.items():
            if name not in self._params:
                raise ValueError(f"the model has no parameter {name!r}; its params are {list(self._params)}")
            checks.vector(f"params[{name!r}]", value, np.size(self._params[name]))
            changes[name] = (
                np.reshape(value, -1) if np.ndim(self._params[name]) else float(np.ravel(value)[0])
            )
        model = object.__new__(type(self))
        vars(model).update(vars(self), _params=self._params | changes)
        return model

    @property
    def source(self) -> str:
        """The model and its sparse derivatives as `@njit` functions that `from_njit` accepts."""
        return self._equations.njit_source()

    def step(self, x: ArrayLike, u: ArrayLike) -> Floats:
        """Return the state one sample later. For a discrete map, this also works in a traced function."""
        if has_symbols([x, u]) and self.integrator == "map":
            return self._symbolic("rhs", x, u, None)
        return np.array(self._integrated(x, u).f[0])

    def linearize(self, x: ArrayLike, u: ArrayLike) -> tuple[Floats, Floats]:
        """A and B, the derivatives of the next state in x and u."""
        J = self._integrated(x, u).J[0]
        return J[:, : self.nx].copy(), J[:, self.nx :].copy()

    def _integrated(self, x: ArrayLike, u: ArrayLike) -> Any:
        ws = self._stepper.integrated(*self._point(x, u))
        if self.substeps is None and ws.unresolved:
            raise ValueError(
                f"at x={x!r} and u={u!r} the plant is too fast for {MOST_SUBSTEPS} substeps. Use "
                'integrator="implicit", or a smaller dt'
            )
        return ws

    def measure(self, x: ArrayLike, u: ArrayLike, p: ArrayLike | None = None) -> Floats:
        """The sensor function's readings, with no noise. It can be traced, as in `outputs=model.measure`."""
        if self.ny is None:
            raise ValueError("this model has no measure function: its sensor is the problem's C")
        if has_symbols([x, u, p]):
            return self._symbolic("measure", x, u, p)
        state, action, own = self._point(x, u)
        params = own if p is None else checks.vector("p", p, len(own))
        return self._equations.evaluate("measure", state, action, params)

    def _symbolic(self, name: str, x: Any, u: Any, p: Any) -> Floats:
        self._equations.require_traced("a model inside a traced function")
        symbols: Floats = self._equations.traced[name].on_symbols(
            x, u, flat(self._params) if p is None else p
        )
        return symbols

    def _point(self, x: ArrayLike, u: ArrayLike) -> tuple[Floats, Floats, Floats]:
        anything = {"infinite": True, "nan": True}
        state, action = checks.vector("x", x, self.nx, **anything), checks.vector("u", u, self.nu, **anything)
        return state, action, flat(self._params)
