"""`root`: an algebraic equation inside a traced function.

A loop of damped Newton steps finds z* and the inverse H of the residual's Jacobian there. Both count as
constants. Each step z ← z − H r(z) from there makes one more order of the implicit derivatives exact.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .calls import MOST_ROUNDS, Opened, looped
from .casadi_calls import with_own_calls
from .graph import SCALINGS, SUMS, ByNode, operands, rewritten, walk
from .rebind import Reach, rebound
from .symbols import CASADI, TraceError, expression, is_truth, objects, premises, symbol_array
from .tracing import Traced, results_in, with_finite_slopes

MOST_UNKNOWNS = 16
_ORDERS = 3
_CUT = 0.25  # of a step that did not help
_CREEPING = 0.8  # of the last correction, which the next one still has
_NEAR_ZERO = 1e-3  # of the guess


def _over_arguments(rows: list[Any], z: Any) -> tuple[Any, list[Any]]:
    """The residual as a function of z and of its largest parts that do not depend on z, and those parts."""
    moving, symbols = ByNode[bool](), ByNode[Any]()
    for unknown in z.nonzeros():
        moving[unknown] = True
    for node in walk(rows):
        below = operands(node)
        if any(part in moving for part in below):
            moving[node] = True
            for part in below:
                if part not in moving and part not in symbols and not part.is_constant():
                    symbols[part] = ca.SX.sym("argument")
    if not all(row in moving for row in rows):
        raise TraceError("root: an entry of the residual does not depend on the unknowns")
    point = [z, ca.vertcat(ca.SX(0, 1), *(symbol for _, symbol in symbols.items()))]
    cut = rewritten(rows, lambda _, old: symbols.get(old), lambda node: node in moving)
    entries: Any = {(i,): row for i, row in enumerate(cut)}
    return Traced.of((len(rows),), entries, point), [part for part, _ in symbols.items()]


def _sizes(rows: list[Any]) -> Any:
    """Of each row if none of its terms cancelled, which says what rounding leaves of it."""
    found, through = ByNode[Any](), {*SUMS, *SCALINGS, ca.OP_MUL, ca.OP_DIV}
    for node in walk(rows, lambda part: part.op() in through):
        if node.op() in SUMS:
            found[node] = found[node.dep(0)] + found[node.dep(1)]
        elif node.op() in SCALINGS:
            found[node] = found[node.dep(0)]
        elif node.op() == ca.OP_MUL:
            found[node] = found[node.dep(0)] * found[node.dep(1)]
        else:
            found[node] = (
                found[node.dep(0)] / ca.fabs(node.dep(1)) if node.op() == ca.OP_DIV else ca.fabs(node)
            )
    return ca.vertcat(*(found[row] for row in rows))


def _inverse(A: Any) -> Any:
    """Gauss and Jordan's elimination, with the largest pivot in each column."""
    n = A.size1()
    rows = [ca.horzcat(A[i, :], ca.DM.eye(n)[i, :]) for i in range(n)]
    for c in range(n):
        for i in range(c + 1, n):
            if not rows[i][c].is_zero():
                larger = ca.fabs(rows[i][c]) > ca.fabs(rows[c][c])
                rows[c], rows[i] = ca.if_else(larger, rows[i], rows[c]), ca.if_else(larger, rows[c], rows[i])
        rows[c] = rows[c] / rows[c][c]
        rows = [row if i == c else row - row[c] * rows[c] for i, row in enumerate(rows)]
    return ca.densify(ca.vertcat(*rows)[:, n:])


def _all(conditions: Any) -> Any:
    return ca.logic_all(ca.densify(conditions))


def _newton_step(residual: Traced) -> Any:
    """A step counts if it shortens the correction that the same H gives, as Deuflhard's test has it."""
    n = residual.shape[0]
    z, base, direction, guess = (ca.SX.sym(name, n) for name in ("z", "base", "direction", "guess"))
    H, given = ca.SX.sym("H", n, n), ca.SX.sym("given", residual.function.nnz_in(1))
    length, rounds, moving, tolerance = (
        ca.SX.sym(name) for name in ("length", "rounds", "moving", "tolerance")
    )
    calls = Opened(
        list(with_finite_slopes(residual, residual.at([z, given]), [z, given]).at([z, given]).values())
    )
    r = ca.vertcat(*calls.values)
    inverse = _inverse(ca.densify(ca.jacobian(r, z, {"allow_reverse": False})))
    correction = -inverse @ r
    scale = ca.fabs(base) + ca.fabs(direction) + _NEAR_ZERO * ca.fabs(guess) + 1e-30

    def size(step: Any) -> Any:
        return ca.sum1(ca.fabs(step) / scale)

    finite = _all(ca.fabs(correction) < math.inf)
    small = _all(ca.fabs(correction) <= tolerance * (ca.fabs(z) + _NEAR_ZERO * ca.fabs(guess)))
    found = ca.logic_and(finite, ca.logic_or(small, _all(ca.fabs(r) <= tolerance * _sizes(calls.values))))
    started = size(direction) > 0
    shortens = size(H @ r) <= size(direction) * (1 - ca.fmin(length, 1) ** 2 / 4)
    helps = ca.logic_and(finite, ca.logic_or(ca.logic_not(started), shortens))
    lost = ca.logic_or(rounds >= MOST_ROUNDS - 1, ca.logic_and(rounds >= 2, ca.logic_not(started + finite)))
    # After a step that had to be cut, the next goes at most twice as far. Steps that creep grow longer.
    along = ca.dot(correction / scale, direction / scale) / ca.sumsqr(direction / scale)
    longer = ca.if_else(along > _CREEPING, 2 * length, 1)
    trusted = ca.if_else(length < 1, ca.fmin(1, 2 * length * size(direction) / size(correction)), longer)
    onward = ca.vertcat(z + trusted * correction, ca.vec(inverse), z, correction, trusted)
    # With no slope at the guess, it starts a little to one side, or to the other.
    aside = guess + (1 - 2 * rounds) * _NEAR_ZERO * (ca.fabs(guess) + (guess == 0)) * np.linspace(1, 2, n)
    shorter = ca.vertcat(base + _CUT * length * direction, ca.vec(H), base, direction, _CUT * length)
    back = ca.if_else(started, shorter, ca.vertcat(aside, ca.vec(H), base, direction, length))
    ended = ca.vertcat(z + ca.asin(2 * ca.logic_not(found)), ca.vec(inverse), base, direction, length)
    ends = ca.logic_or(found, lost)
    state = ca.vertcat(z, ca.vec(H), base, direction, length, rounds, moving)
    following = ca.vertcat(
        ca.if_else(ends, ended, ca.if_else(helps, onward, back)), rounds + 1, ca.logic_not(ends)
    )
    following = calls.closed(ca.densify(ca.if_else(moving, following, state)).nonzeros())
    return ca.Function("step", [state, ca.vertcat(guess, given), tolerance], [ca.vertcat(*following)])


def root(residual: Callable[[Any], Any], guess: Any) -> Any:
    """Solve `residual(z) = 0` for the z near `guess`, which is a number or a vector.

    In a traced function both may depend on x, u and p. Where no root is found the result is NaN.
    """
    start = objects(guess)
    start = start.ravel() if isinstance(guess, CASADI) else start
    if not callable(residual) or start.ndim > 1 or not 1 <= start.size <= MOST_UNKNOWNS:
        raise TraceError(
            f"root takes a function, and a guess of 1 to {MOST_UNKNOWNS} numbers. Got {residual!r} and the "
            f"shape {start.shape}"
        )
    n, z = start.size, ca.SX.sym("z", start.size)
    unknowns, first = symbol_array(z, risky=False), ca.vertcat(*map(expression, start.ravel()))
    callee = rebound(residual, Reach.BLANKS) if premises.get() is None else residual
    with np.errstate(all="ignore"):
        results = results_in("root's residual", callee(unknowns if start.ndim else unknowns[0]))
    if any(map(is_truth, results)):
        raise TraceError("root's residual is a comparison: write a - b instead of a == b")
    rows = list(map(expression, results))
    if len(rows) != n:
        raise TraceError(f"root needs as many equations as unknowns, got {len(rows)} for a guess of {n}")
    traced, parts = _over_arguments(with_own_calls(rows), z)
    given, state = ca.vertcat(ca.SX(0, 1), *parts), ca.vertcat(first, ca.SX.zeros(n * n + 2 * n), 1, 0, 1)
    if given.is_constant() and first.is_constant():
        found = looped(_newton_step(traced), ca.DM(state), ca.DM(ca.vertcat(first, given)))[:n].full().ravel()
        if premises.get() is not None and np.isnan(found).any():
            raise TraceError(f"root finds no solution from the guess {guess}")
        return found if start.ndim else found[0]
    state = looped(_newton_step(traced), state, ca.vertcat(first, given))
    z, H = state[:n], ca.reshape(state[n : n + n * n], n, n)
    for _ in range(_ORDERS):
        z = z - H @ traced.function(z, given)
    return symbol_array(z) if start.ndim else symbol_array(z)[0]


root.takes_symbols = True  # type: ignore[attr-defined]
