"""CasADi's functions that do not dissolve into a formula when they are called on symbols."""

import functools
import struct
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .calls import is_own
from .graph import ByNode, call_with, operands, rewritten
from .splines import GridSpline, filled
from .symbols import TraceError

NOT_SCALAR_CASADI = (
    "Of CasADi, SX and MX formulas and interpolants with constant values can be compiled, and not its "
    "solvers, integrators or callbacks. Instead, write root(residual, guess) for an algebraic equation and "
    "an interpolant for ca.bspline, and wrap a Function that solves a linear system in traceable()"
)


def _stored(function: Any) -> Callable[[str, str], Any]:
    """An interpolant shows its table only when serialised. A vector is a length and tagged entries."""
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    raw = (letters[::2] + 16 * letters[1::2]).astype(np.uint8).tobytes()

    def vector(name: str, kind: str) -> Any:
        start = raw.index(f"{name}VJ".encode()) + len(name) + 2
        (count,) = struct.unpack_from("<q", raw, start)
        return np.frombuffer(raw, np.dtype([("tag", "u1"), ("entry", kind)]), count, start + 8)[
            "entry"
        ].copy()

    return vector


@functools.lru_cache(maxsize=16)
def _interpolant(function: Any) -> Callable[[list[Any]], list[Any]]:
    vector, linear = _stored(function), function.class_name() == "LinearInterpolant"
    owner, names = (
        ("Interpolant", ("grid", "Interpolant::values"))
        if linear
        else ("BSplineCommon", ("knots", "BSpline::coeffs"))
    )
    knots = np.split(vector(f"{owner}::{names[0]}", "<f8"), vector(f"{owner}::offset", "<i8")[1:-1])
    if linear:
        knots, degrees = [np.pad(grid, 1, "edge") for grid in knots], [1] * len(knots)
    else:
        degrees = vector("BSplineCommon::degree", "<i8").tolist()
    counts = [len(t) - k - 1 for t, k in zip(knots, degrees, strict=True)]
    coefficients = np.moveaxis(vector(names[1], "<f8").reshape(-1, *counts, order="F"), 0, -1)
    spline = GridSpline(knots, degrees, coefficients)
    return spline.at if linear else functools.partial(filled, spline.at, ends=spline.ends, fill=0.0)


def with_symbolic_solves(function: Any) -> Any:
    """MX solves linear systems by a numerical library, unless it is told to write the solution out."""
    while function.class_name() == "MXFunction":
        nodes = map(function.instruction_MX, range(function.n_instructions()))
        node = next((each for each in nodes if each.op() in (ca.OP_SOLVE, ca.OP_INVERSE)), None)
        if node is None:
            break
        A, right = (
            node.dep(node.n_dep() - 1),
            node.dep(0) if node.op() == ca.OP_SOLVE else ca.MX.eye(node.size1()),
        )
        symbols = [ca.SX.sym("entry", each.sparsity()) for each in (A, right)]
        solution = ca.solve(symbols[0].T if node.info().get("tr") else symbols[0], symbols[1])
        written = ca.project(ca.Function("solve", symbols, [solution])(A, right), node.sparsity())
        inputs = function.mx_in()
        outputs = ca.graph_substitute(function.call(inputs, True, False), [node], [written])
        function = ca.Function(function.name(), inputs, outputs, function.name_in(), function.name_out())
    return function


def _results(function: Any, arguments: list[Any]) -> list[Any]:
    kind = function.class_name()
    if kind in ("LinearInterpolant", "BSplineInterpolant") and function.n_in() == function.size2_in(0) == 1:
        return _interpolant(function)(arguments)
    if kind == "SXFunction":  # one that asked to stay a call
        inputs = function.sx_in()
        outputs = function.call(inputs, True, False)
        columns = ([entry for each in side for entry in each.nonzeros()] for side in (outputs, inputs))
        return with_own_calls(ca.substitute(*(ca.vertcat(*c) for c in (*columns, arguments))).nonzeros())
    if kind == "MXFunction":
        return with_own_calls(call_with(function.expand("expanded", {"never_inline": False}), arguments))
    raise TraceError(f"{function.name()} is a {kind}. {NOT_SCALAR_CASADI}")


def with_own_calls(values: list[Any]) -> list[Any]:
    """The same, with no calls but those of `calls`."""
    found: ByNode[list[Any]] = ByNode()

    def rule(node: Any, old: Any) -> Any:
        if old.is_call() and not is_own(old.which_function()):
            found[old] = _results(old.which_function(), operands(node))
        return found[old.dep(0)][old.which_output()] if old.is_output() and old.dep(0) in found else None

    return rewritten(values, rule)
