"""`traceable`: SciPy's splines and tables, and CasADi's functions, for use in a traced function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .casadi_calls import with_symbolic_solves
from .splines import GridSpline, Pieces, filled, held
from .symbols import CASADI, Symbol, TraceError, as_casadi, as_symbols, expression, has_symbols, objects

Spline = Callable[[Sequence[Any]], list[Any]]  # from a point to its values
Ends = list[tuple[float, float]]

_DEGREES = {"linear": 1, "slinear": 1, "cubic": 3, "quintic": 5}


def _beyond(spline: Spline, ends: Ends, rule: Any) -> Spline:
    """The rule is "extrapolate", "hold", "periodic" or a number."""
    if rule == "extrapolate":
        return spline
    if rule == "hold":
        return lambda point: spline(held(point, ends))
    if rule == "periodic":
        ((low, high),) = ends
        return lambda point: spline([x - (high - low) * ca.floor((x - low) / (high - low)) for x in point])
    return functools.partial(filled, spline, ends=ends, fill=float(rule))


def _rule(extrapolate: Any) -> Any:
    return "periodic" if extrapolate == "periodic" else "extrapolate" if extrapolate else math.nan


def _curve(source: Callable[[Any, int], Any], knots: Any, degree: int, rule: Any) -> Spline:
    """From the derivatives at the knots, which SciPy takes from the right."""
    knots = np.r_[np.unique(knots), [knots[-1]] * (degree == 0)]  # a step may be at the very end
    slopes = np.stack([source(knots[:-1], n) / math.factorial(n) for n in range(degree + 1)], axis=1)
    pieces = Pieces(knots, slopes, jumps=degree == 0)
    return _beyond(lambda point: pieces.at(point[0]), [(knots[0], knots[-1])], rule)


def _on_grid(source: Any) -> Spline:
    """A spline is found again from the source's values, whatever solver SciPy fitted it with."""
    from scipy.interpolate import make_interp_spline

    grid, method = [np.asarray(axis, float) for axis in source.grid], source.method
    if method not in (*_DEGREES, "nearest") or min(map(len, grid)) < 2:
        raise ValueError(
            f"traceable takes a grid of two points or more on each axis, with a method of "
            f"{[*_DEGREES, 'nearest']}. Got {method!r} and {[len(axis) for axis in grid]} points"
        )
    values, knots, degree = np.asarray(source.values, float), [], _DEGREES.get(method, 0)
    if degree > 1:
        values = source(np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1))
    for axis, points in enumerate(grid):
        if degree:
            spline = make_interp_spline(points, values, degree, axis=axis, check_finite=False)
            values = np.moveaxis(spline.c, 0, axis)
        ties = np.nextafter((points[1:] + points[:-1]) / 2, np.inf)  # go to the lower point
        knots.append(spline.t if degree else np.r_[points[0], ties, points[-1]])
    whole, fill = GridSpline(knots, [degree] * len(grid), values), source.fill_value
    return _beyond(
        whole.at, whole.ends, math.nan if source.bounds_error else "extrapolate" if fill is None else fill
    )


def _of_scipy(source: Any) -> tuple[Spline, tuple[int, ...], int | None]:
    """With the shape of its value, and how many coordinates it takes as one array, if it does."""
    from scipy import interpolate as scipy

    if isinstance(source, scipy.BSpline | scipy.PPoly | scipy.BPoly):
        if source.axis:
            raise ValueError("traceable takes a spline along axis 0: make it from the transposed values")
        if isinstance(source, scipy.BSpline):
            knots, degree = source.t[source.k : len(source.t) - source.k], source.k
        elif (np.diff(source.x) < 0).any():
            raise ValueError("traceable takes a spline whose knots increase")
        else:
            knots, degree = source.x, len(source.c) - 1
        return _curve(source, knots, degree, _rule(source.extrapolate)), np.shape(source(knots[0])), None
    if isinstance(source, scipy.UnivariateSpline):
        knots, rule = source.get_knots(), ("extrapolate", 0.0, math.nan, "hold")[source.ext]
        return _curve(source, knots, len(source.get_coeffs()) - len(knots) + 1, rule), (), None
    if isinstance(source, scipy.RegularGridInterpolator):
        return _on_grid(source), source.values.shape[len(source.grid) :], len(source.grid)
    if isinstance(source, scipy.NdBSpline):
        spline = GridSpline(source.t, list(map(int, source.k)), source.c)
        return (
            _beyond(spline.at, spline.ends, _rule(source.extrapolate)),
            source.c.shape[len(source.t) :],
            len(source.t),
        )
    if isinstance(source, scipy.BivariateSpline):
        knots, degrees = source.get_knots(), source.degrees
        spline = GridSpline(knots, degrees, source.get_coeffs().reshape(len(knots[0]) - degrees[0] - 1, -1))
        return _beyond(spline.at, spline.ends, "hold"), (), None
    raise TypeError(
        "traceable takes a CasADi Function, or SciPy's BSpline, CubicSpline, PchipInterpolator, "
        "Akima1DInterpolator, PPoly, BPoly, UnivariateSpline, RectBivariateSpline, NdBSpline or "
        f"RegularGridInterpolator. Got a {type(source).__name__}. For a linear table, write np.interp"
    )


class _Scipy:
    def __init__(self, source: Any) -> None:
        self._source = source
        self._spline, self._shape, self._stacked = _of_scipy(source)
        self._count = self._stacked or (2 if hasattr(source, "ev") else 1)

    def __reduce__(self) -> Any:
        return _Scipy, (self._source,)

    def __call__(self, *arguments: Any) -> Any:
        """On numbers it is the source itself."""
        if self._stacked and len(arguments) == 1 and isinstance(arguments[0], tuple):
            arguments = arguments[0]
        arrays = [objects(each) for each in arguments]
        arrays = [
            a[:, 0] if isinstance(each, CASADI) else a for a, each in zip(arrays, arguments, strict=True)
        ]
        whole = self._stacked and len(arrays) == 1 and arrays[0].shape[-1:] == (self._count,)
        points = arrays[0] if whole else np.stack(np.broadcast_arrays(*arrays), axis=-1)
        if points.shape[-1] != self._count:
            raise TraceError(
                f"this table takes {self._count} coordinates, got shapes {[a.shape for a in arrays]}. "
                "For a slope, wrap the spline's own derivative()"
            )
        # As in SciPy's grid, one point in an array gives one value in an array.
        lone = whole and points.ndim == 1 and hasattr(self._source, "grid")
        shape, rows = (*((1,) if lone else points.shape[:-1]), *self._shape), points.reshape(-1, self._count)
        if not has_symbols(points):
            rows, source = rows.astype(float), getattr(self._source, "ev", self._source)
            return np.reshape(source(rows) if self._stacked else source(*rows.T), shape)[()]
        values = [Symbol(value) for row in rows for value in self._spline(list(map(expression, row)))]
        return as_symbols(np.array(values, object).reshape(shape))


class _Casadi:
    def __init__(self, function: Any) -> None:
        self._function = with_symbolic_solves(function)

    def __call__(self, *arguments: Any, **by_name: Any) -> Any:
        """A result of one entry is a number, and a row or a column has one axis."""
        if by_name:
            names = self._function.name_out()
            results = self(
                *arguments, *(by_name[name] for name in self._function.name_in()[len(arguments) :])
            )
            return dict(zip(names, results if len(names) > 1 else [results], strict=True))
        function, arrays = self._function, list(map(objects, arguments))
        if function.n_in() == 1 and len(arrays) > 1:  # the coordinates of a table
            arrays = [np.concatenate([array.ravel() for array in arrays])]
        symbolic = any(map(has_symbols, arrays))
        results = function.call([as_casadi(a) if symbolic else ca.DM(a.astype(float)) for a in arrays])
        found = [as_symbols(objects(r).squeeze()) if symbolic else r.full().squeeze()[()] for r in results]
        return found[0] if len(found) == 1 else tuple(found)


def traceable(thing: Any) -> Callable[..., Any]:
    """Wrap a SciPy spline or `RegularGridInterpolator`, or a CasADi `Function`, for use in a model.

    Outside its grid the result behaves like the original. Where that would raise, the model is not finite.
    """
    if isinstance(thing, _Scipy | _Casadi):
        return thing
    return _Casadi(thing) if isinstance(thing, ca.Function) else _Scipy(thing)
