"""A model's dynamics and sensor, traced if they can be: their values, their derivatives and their code."""

from collections.abc import Callable
from typing import Any, cast

import casadi as ca
import numpy as np

from ..layout.function_code import FunctionCode
from . import by_address, checks
from .calls import has_loop
from .checks import Floats
from .derivatives import Derivatives
from .signature import Signature
from .tracing import Entries, Traced, trace_filled, trace_returned

Function = Callable[..., Any]

# Each function and its derivatives by order, named as in `Model.from_njit`, in the order of `callbacks`.
FAMILIES = {
    "dynamics": ("rhs", "jacobian", "hessian", "third"),
    "sensor": ("measure", "measure_jacobian", "measure_hessian"),
}
_PLACES = {name: (family, order) for family, names in FAMILIES.items() for order, name in enumerate(names)}


class Equations:
    """Models that differ only in the values of their parameters share one."""

    def __init__(self, signature: Signature, ny: int | None = None) -> None:
        self.signature, self.ny = signature, ny
        self.traced: dict[str, Traced] = {}
        self.untraced: dict[str, Function] = {}  # the user's own functions, where they could not be traced
        self._why_untraced = ""
        self._made: dict[Any, Any] = {}  # what is made on first use, and is not pickled

    @classmethod
    def plain(
        cls, signature: Signature, name: str, function: Function, measure: Function | None
    ) -> "Equations":
        equations = cls(signature)
        equations.traced["rhs"] = trace_returned(name, function, signature, signature.nx)
        if measure is not None:
            traced = equations.traced["measure"] = trace_returned("measure", measure, signature, None)
            equations.ny = checks.whole_number(
                "the number of readings", traced.shape[0], 1, checks.MAX_READINGS
            )
        return equations

    @classmethod
    def linear(
        cls, signature: Signature, J: Floats, sensor: Floats | None, rest: Any = 0, readings: Any = 0
    ) -> "Equations":
        """The matrices act on (x, u, p) less `rest`, where the sensor gives these `readings`."""
        equations, point = cls(signature), signature.symbols()
        deviation = ca.vertcat(*point) - ca.DM(rest)
        for name, matrix, offset in (("rhs", J, 0), ("measure", sensor, readings)):
            if matrix is not None:
                rows = ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), deviation) + ca.DM(offset))
                entries: Entries = {(i,): rows[i] for i in range(len(matrix))}
                equations.traced[name] = Traced.of((len(matrix),), entries, point)
        if sensor is not None:
            equations.ny = checks.whole_number("the number of outputs", len(sensor), 1, checks.MAX_READINGS)
        return equations

    def is_linear(self) -> bool:
        """Whether the dynamics are, in x and u."""
        x, u, p = self.signature.symbols()
        if self.untraced or ca.OP_CALL in self.traced["rhs"].operations():
            return False
        return bool(ca.is_linear(self.traced["rhs"].function(x, u, p), ca.vertcat(x, u)))

    @classmethod
    def hand_derived(
        cls, signature: Signature, functions: dict[str, Function], ny: int | None, p: Floats
    ) -> "Equations":
        """Tracing finds the sparsity, and lets the same arithmetic run in lanes and be exported as C."""
        equations = cls(signature, ny)
        for name, function in functions.items():
            try:
                equations.traced[name] = trace_filled(name, function, signature, equations._shape(name))
            except Exception as error:
                equations._check_runs(name, function, p)
                equations.untraced, equations._why_untraced = functions, f"{name}: {error}"
        if equations.untraced:
            equations.traced.clear()
        for name in {"hessian", "measure_hessian"} & set(equations.traced):
            filled = set(equations.traced[name].indices)
            for i, a, b in sorted(filled):
                if (i, b, a) not in filled:
                    raise ValueError(
                        f"{name} must be symmetric: it fills out[{i}, {a}, {b}] but not out[{i}, {b}, {a}]"
                    )
        return equations

    def _check_runs(self, name: str, function: Function, p: Floats) -> None:
        """Compiled code checks no index, so run the function once as Python before it is trusted."""
        nx, nu = self.signature.nx, self.signature.nu
        point = [np.ones(nx), np.ones(nu), p.copy()]
        try:
            with np.errstate(all="ignore"):
                getattr(function, "py_func", function)(*point, np.zeros(self._shape(name)))
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"{name}(x, u, p, out) fails with nx={nx}, nu={nu}, {len(p)} params and "
                f"out of shape {self._shape(name)}: {error}"
            ) from error
        except (ArithmeticError, ValueError):
            pass  # this point is outside its domain
        if not all(map(np.array_equal, point, (np.ones(nx), np.ones(nu), p))):
            raise ValueError(f"{name} changes x, u or p. It may write only to out")

    def without_derivatives(self) -> "Equations":
        """The same traced functions, whose derivatives are then made for them."""

        def make() -> Equations:
            plain = Equations(self.signature, self.ny)
            plain.traced = {name: self.traced[name] for name in ("rhs", "measure") if name in self.traced}
            return plain

        return cast(Equations, self.once("without derivatives", make))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_made": {}}

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._made:
            self._made.setdefault(key, make())
        return self._made[key]

    def require_traced(self, purpose: str) -> None:
        if self.untraced:
            raise ValueError(
                f"{purpose} needs functions that can be traced, and these cannot ({self._why_untraced})"
            )

    def _shape(self, name: str) -> tuple[int, ...]:
        (family, order), nx = _PLACES[name], self.signature.nx
        return (nx if family == "dynamics" else self.ny or 0, *[nx + self.signature.nu] * order)

    def _derivatives(self, family: str, learnt: tuple[int, ...] = ()) -> Derivatives:
        given = {
            order: self.traced[name] for order, name in enumerate(FAMILIES[family]) if name in self.traced
        }
        return Derivatives(given, self.signature, learnt)

    def names(self) -> list[str]:
        """The functions that `evaluate` knows."""
        given = self.traced | self.untraced
        return [name for name in _PLACES if self._shape(name)[0] and (name != "third" or name in given)]

    def evaluate(self, name: str, x: Floats, u: Floats, p: Floats) -> Floats:
        """One of the functions at a point, as the kernels would compute it."""
        out = np.zeros(self._shape(name))
        if self.untraced:
            self.untraced[name](x, u, p, out)
            return out
        traced = self.traced.get(name) or self.once(name, lambda: self._derive(name))
        if traced.indices:
            out[tuple(zip(*traced.indices, strict=True))] = traced.function(x, u, p).full().ravel()
        return out

    def _derive(self, name: str) -> Traced:
        family, order = _PLACES[name]
        derivatives = self._derivatives(family)
        return Traced.of(self._shape(name), derivatives.entries(order), derivatives.point)

    def inputs_without_slope(self) -> list[bool]:
        """For each, whether the dynamics depend on it and yet have no slope in it."""

        def find() -> list[bool]:
            x, u, p = self.signature.symbols()
            acts = ca.which_depends(self.traced["rhs"].function(x, u, p), u, 1, False)
            sloped = self.without_derivatives()._derivatives("dynamics").inputs_with_slope()
            return [each and not has_slope for each, has_slope in zip(acts, sloped, strict=True)]

        return [] if self.untraced else list(self.once("without slope", find))

    def has_root(self) -> bool:
        return any(has_loop(each.function) for each in self.traced.values())

    def reads(self, index: int) -> bool:
        """Whether the dynamics or the sensor may depend on this entry of p."""
        point = self.signature.symbols()
        values = (traced.function(*point) for traced in self.traced.values())
        return bool(self.untraced) or any(ca.depends_on(value, point[2][index]) for value in values)

    def code(
        self,
        family: str,
        order: int,
        learnt: tuple[int, ...],
        forecast_at: tuple[int, ...],
        contractions: tuple[str, ...] = (),
    ) -> FunctionCode:
        """With the derivatives up to this order."""
        name = FAMILIES[family][0]
        n_rows, nz = self._shape(FAMILIES[family][1])
        if not n_rows:
            return FunctionCode()
        if self.untraced:
            return by_address.dense_code(list(_PLACES).index(name), n_rows, nz, order)
        code: FunctionCode = self.once(
            (family, order, learnt, forecast_at, contractions),
            lambda: self._derivatives(family, learnt).code(
                order, forecast_at, lenient=True, contractions=contractions
            ),
        )
        return code

    def addresses(self) -> list[int]:
        """`callbacks`, for functions that could not be traced."""
        sizes = self.signature.nx, self.signature.nu, self.signature.n_params

        def address(name: str) -> int:
            function, shape = self.untraced[name], self._shape(name)
            return int(self.once(("c", name), lambda: by_address.c_function(function, *sizes, shape)).address)

        return [address(name) if name in self.untraced else 0 for name in _PLACES]

    def njit_source(self) -> str:
        self.require_traced("printing the source")
        pieces = ["import math\n\nimport numpy as np\nfrom numba import njit\n"]
        for family, names in FAMILIES.items():
            if names[0] in self.traced:
                pieces += self._derivatives(family).njit_sources(names)
        return "\n\n".join(dict.fromkeys(pieces))
