"""The plant's dynamics and sensor."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.layout import Layout, ModelCode
from ..compiler.record import Record
from . import by_address, checks
from .checks import Floats
from .derivatives import Derivatives
from .schemes import SCHEMES
from .signature import Signature
from .tracing import Traced, trace_filled, trace_returned

Function = Callable[..., Any]

# Each hand-derived function and its order of derivative, in the order of `ws.callbacks`.
_ORDERS = {"rhs": 0, "jacobian": 1, "hessian": 2, "third": 3}
_ORDERS |= {"measure": 0, "measure_jacobian": 1, "measure_hessian": 2}


class Model:
    """Make one with `from_ode`, `from_map` or `from_njit`. It cannot be changed, and it can be pickled."""

    nx: int
    nu: int
    ny: int | None  # None with no sensor function
    dt: float | None  # None for a discrete map
    substeps: int
    integrator: str  # "rk4", "implicit" or "map"
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    _params: dict[str, float]
    _traced: dict[str, Traced]
    _untraced: dict[str, Function]  # the user's own functions, where they could not be traced
    _why_untraced: str
    _made: dict[Any, Any]  # what is made on first use, and is not pickled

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
        substeps: int = 1,
        integrator: str = "rk4",
        measure: Function | None = None,
        params: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """`rhs(x, u, p)` returns dx/dt, in plain Python and NumPy. Every derivative is made for you.

        `p` holds the values of `params`, in their order. `measure(x, u, p)` returns the readings; its `u` is
        the input held up to the measurement. `integrator="implicit"` is for stiff plants.
        """
        dt = checks.real_number("dt", dt, positive=True)
        model = cls._start(nx, nu, dt, substeps, integrator, params, state_names, input_names)
        return model._trace_plain("rhs", rhs, measure)

    @classmethod
    def from_map(
        cls,
        step: Function,
        *,
        nx: int,
        nu: int,
        measure: Function | None = None,
        params: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Model":
        """As `from_ode`, but `step(x, u, p)` returns the next state."""
        model = cls._start(nx, nu, None, 1, "rk4", params, state_names, input_names)
        return model._trace_plain("step", step, measure)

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
        substeps: int = 1,
        integrator: str = "rk4",
        third: Function | None = None,
        measure: Function | None = None,
        measure_jacobian: Function | None = None,
        measure_hessian: Function | None = None,
        ny: int | None = None,
        params: Mapping[str, float] | None = None,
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
            vars(model)["ny"] = checks.whole_number("ny", ny, 1, checks.MAX_READINGS)
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be an @njit function of (x, u, p, out), got {function!r}")
        return model._trace_hand_derived(functions)

    @classmethod
    def _start(
        cls,
        nx: int,
        nu: int,
        dt: float | None,
        substeps: int,
        integrator: str,
        params: Any,
        states: Any,
        inputs: Any,
    ) -> "Model":
        nx = checks.whole_number("nx", nx, 1, checks.MAX_STATES)
        nu = checks.whole_number("nu", nu, 1, checks.MAX_INPUTS)
        if integrator not in ("rk4", "implicit"):
            raise ValueError(f'integrator must be "rk4" or "implicit", got {integrator!r}')
        if dt is None and (substeps != 1 or integrator != "rk4"):
            raise ValueError("substeps and integrator need a dt: a discrete map is not integrated")
        model = object.__new__(cls)
        vars(model).update(
            nx=nx,
            nu=nu,
            ny=None,
            dt=dt,
            substeps=checks.whole_number("substeps", substeps, 1, 1000),
            integrator="map" if dt is None else integrator,
            state_names=checks.labels("state_names", states, nx, "x"),
            input_names=checks.labels("input_names", inputs, nu, "u"),
            _params=_parameter_values({} if params is None else params),
            _traced={},
            _untraced={},
            _why_untraced="",
            _made={},
        )
        return model

    def _trace_plain(self, name: str, function: Function, measure: Function | None) -> "Model":
        point = Signature.of(self.nx, self.nu, self._params)
        self._traced["rhs"] = trace_returned(name, function, point, self.nx)
        if measure is not None:
            self._traced["measure"] = trace_returned("measure", measure, point, None)
            count = self._traced["measure"].shape[0]
            vars(self)["ny"] = checks.whole_number("the number of readings", count, 1, checks.MAX_READINGS)
        return self

    def _trace_hand_derived(self, functions: dict[str, Function]) -> "Model":
        """Tracing finds the sparsity, and lets the same arithmetic run in lanes and be exported as C."""
        point = Signature.of(self.nx, self.nu, self._params)
        for name, function in functions.items():
            try:
                self._traced[name] = trace_filled(name, function, point, self._shape(name))
            except Exception as error:
                self._check_runs(name, function)
                vars(self).update(_untraced=functions, _why_untraced=f"{name}: {error}")
        if self._untraced:
            self._traced.clear()
        for name in {"hessian", "measure_hessian"} & set(self._traced):
            filled = set(self._traced[name].indices)
            for i, a, b in sorted(filled):
                if (i, b, a) not in filled:
                    raise ValueError(
                        f"{name} must be symmetric: it fills out[{i}, {a}, {b}] but not out[{i}, {b}, {a}]"
                    )
        return self

    def _check_runs(self, name: str, function: Function) -> None:
        """Compiled code checks no index, so run the function once as Python before it is trusted."""
        point = [np.ones(self.nx), np.ones(self.nu), self._values()]
        try:
            with np.errstate(all="ignore"):
                getattr(function, "py_func", function)(*point, np.zeros(self._shape(name)))
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"{name}(x, u, p, out) fails with nx={self.nx}, nu={self.nu}, {len(self._params)} params and "
                f"out of shape {self._shape(name)}: {error}"
            ) from error
        except (ArithmeticError, ValueError):
            pass  # this point is outside its domain
        if not all(map(np.array_equal, point, (np.ones(self.nx), np.ones(self.nu), self._values()))):
            raise ValueError(f"{name} changes x, u or p. It may write only to out")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Model cannot be changed: make another, or use with_params")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_made": {}}

    def __repr__(self) -> str:
        shown = ("nx", "nu", "dt", "integrator", "params")
        return f"Model({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def params(self) -> dict[str, float]:
        return dict(self._params)

    def with_params(self, params: Mapping[str, float] | None = None, /, **values: float) -> "Model":
        """The same model with other values for some parameters, such as a true plant for `simulate`."""
        changes = _parameter_values({} if params is None else params) | _parameter_values(values)
        for name in changes.keys() - self._params.keys():
            raise ValueError(f"the model has no parameter {name!r}; its params are {list(self._params)}")
        model = object.__new__(type(self))
        vars(model).update(vars(self), _params=self._params | changes)
        return model

    @property
    def source(self) -> str:
        """The model and its sparse derivatives as `@njit` functions that `from_njit` accepts."""
        self._require_traced("printing the source")
        return Derivatives(self._traced, ()).njit_source()

    def step(self, x: ArrayLike, u: ArrayLike) -> Floats:
        """The next state."""
        return np.array(self._integrated(x, u).f[0])

    def linearize(self, x: ArrayLike, u: ArrayLike) -> tuple[Floats, Floats]:
        """A and B, the derivatives of the next state in x and u."""
        J = self._integrated(x, u).J[0]
        return J[:, : self.nx].copy(), J[:, self.nx :].copy()

    def measure(self, x: ArrayLike, u: ArrayLike) -> Floats:
        """The sensor function's readings, with no noise."""
        if self.ny is None:
            raise ValueError("this model has no measure function: its sensor is the problem's C")
        return self._evaluate("measure", *self._point(x, u))

    # The rest is for this package alone.

    def _values(self) -> Floats:
        return np.array(list(self._params.values()), dtype=float)

    def _shape(self, name: str) -> tuple[int, ...]:
        return (
            (self.ny or 0) if name.startswith("measure") else self.nx,
            *[self.nx + self.nu] * _ORDERS[name],
        )

    def _point(self, x: ArrayLike, u: ArrayLike) -> tuple[Floats, Floats]:
        anything = {"infinite": True, "nan": True}
        return checks.vector("x", x, self.nx, **anything), checks.vector("u", u, self.nu, **anything)

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made.setdefault(key, make())
        return self._made[key]

    def _require_traced(self, purpose: str) -> None:
        if self._untraced:
            raise ValueError(
                f"{purpose} needs functions that can be traced, and these cannot ({self._why_untraced})"
            )

    def _functions(self) -> list[str]:
        """The functions that `_evaluate` knows."""
        derived = [
            name for name in _ORDERS if name != "third" and (self.ny or not name.startswith("measure"))
        ]
        return derived + ["third"] * ("third" in self._traced or "third" in self._untraced)

    def _evaluate(self, name: str, x: Floats, u: Floats) -> Floats:
        """One of the model's functions at a point, as the kernels would compute it."""
        out = np.zeros(self._shape(name))
        if self._untraced:
            self._untraced[name](x, u, self._values(), out)
            return out
        traced = self._traced.get(name) or self._once(name, lambda: self._derive(name))
        if traced.indices:
            out[tuple(zip(*traced.indices, strict=True))] = (
                traced.function(x, u, self._values()).full().ravel()
            )
        return out

    def _derive(self, name: str) -> Traced:
        derivatives = Derivatives(self._traced, ())
        entries = derivatives.given("measure" if name.startswith("measure") else "rhs")
        for _ in range(_ORDERS[name]):
            entries = derivatives.of(entries)
        return Traced.of(self._shape(name), entries, derivatives.point)

    def _code(self, learnt: tuple[int, ...]) -> ModelCode:
        if self._untraced:
            return by_address.dense_code(self.nx, self.nu, self.ny or 0, len(self._params))
        code: ModelCode = self._once(learnt, lambda: Derivatives(self._traced, learnt).code())
        return code

    def _layout(self, learnt: tuple[int, ...] = (), **controller: Any) -> Layout:
        scheme = self.integrator
        stages = len(SCHEMES[scheme][1])
        return Layout(
            self._code(learnt), scheme == "map", scheme == "implicit", self.substeps, stages, **controller
        )

    def _record(self, layout: Layout) -> Record:
        """A workspace that knows this model's step, and how to call it."""
        ws = Record(layout)
        a, b = SCHEMES[self.integrator]
        step = 1.0 if self.dt is None else self.dt / self.substeps
        ws.set(rk_a=step * a, rk_b=step * b)
        for index, name in enumerate(_ORDERS):
            if name in self._untraced:
                ws.callbacks[index] = self._c_function(name).address
        return ws

    def _c_function(self, name: str) -> Any:
        sizes = self.nx, self.nu, len(self._params), self._shape(name)
        return self._once(("c", name), lambda: by_address.c_function(self._untraced[name], *sizes))

    def _integrated(self, x: ArrayLike, u: ArrayLike) -> Record:
        own = self._once("per thread", threading.local)
        if not hasattr(own, "ws"):
            own.ws = self._record(self._layout())
        ws: Record = own.ws
        ws.z[0, : self.nx], ws.z[0, self.nx :] = self._point(x, u)
        ws.params[:] = self._values()
        ws.run("integrate")
        return ws


def _parameter_values(params: Any) -> dict[str, float]:
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError(f"params must map names to numbers, got {params!r}")
    return {name: float(checks.vector(f"params[{name!r}]", value, 1)[0]) for name, value in params.items()}
