"""Drop the states of a linear system that no input moves or no output sees."""

from typing import Any

import numpy as np

from .checks import Floats
from .realisation import System

_ERROR = 1e-8  # in a channel's response, as a share of its largest
_AT_REST = 1e-7  # rounding moves a double integrator's poles by less, as a share of the fastest


def minimal(system: System, exact: System, discrete: bool) -> System:
    """`exact` is the same system before any rotation.

    No rank test tells a channel in odd units, or a slow pole, from rounding. So a result counts only if each
    channel responds as it did. Keeping too many states is the lesser harm.
    """
    rest, exact = float(discrete), _connected(exact)
    if not exact.A.size:
        return exact
    points = _test_points(exact.A, rest)
    wanted = np.array([exact.C @ _states_at(exact, z) for z in points])
    sizes = np.max([np.abs(exact.C) @ np.abs(_states_at(exact, z)) for z in points], axis=0)
    allowed = _ERROR * np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=np.inf))
    faithful = [
        each
        for each in (_rotated(system), _rotated_in_like_units(exact, sizes, rest))
        if (np.abs([each.C @ _states_at(each, z) for z in points] - wanted) <= allowed).all()
    ]

    def lasting_modes(each: System) -> int:
        """A spare state that decays does no harm. One that does not is beyond any filter or input."""
        poles = np.linalg.eigvals(each.A)
        growth = np.abs(poles) - 1 if discrete else poles.real
        return int((growth > -1e-3 * np.abs(points - rest).min()).sum())

    return min([*faithful, exact], key=lasting_modes)


def _reachable(system: System) -> System:
    """Without the states that no input moves. A system that has none is left as it is."""
    A, basis, fresh = system.A, np.zeros((len(system.A), 0)), system.B
    while fresh.shape[1] and basis.shape[1] < len(A):
        fresh = fresh / np.maximum(np.linalg.norm(fresh, axis=0), 1e-300)
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        vectors, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        basis, fresh = np.c_[basis, vectors[:, sizes > 1e-11]], A @ vectors[:, sizes > 1e-11]
    if basis.shape[1] >= len(A):
        return system
    return System(basis.T @ A @ basis, basis.T @ system.B, system.C @ basis, system.D)


def _rotated(system: System) -> System:
    for _ in range(2):
        A, B, C, D = _reachable(system)
        system = System(A.T, C.T, B.T, D.T)
    return system


def _rotated_in_like_units(system: System, gains: Floats, rest: float) -> System:
    """Each state takes the unit of the inputs that move it, and discrete poles count from 1."""
    (ny, nu), (i, j) = gains.shape, np.nonzero(gains)
    factors = np.linalg.lstsq(np.c_[np.eye(ny)[i], np.eye(nu)[j]], np.log(gains[i, j]), rcond=None)[0]
    weights = (_paths(system.A, system.B) * np.exp(factors[ny:])).max(axis=1)
    found = _rotated(system._replace(A=system.A - rest * np.eye(len(system.A))).in_units(1 / weights))
    return found._replace(A=found.A + rest * np.eye(len(found.A)))


def _paths(A: Floats, B: Floats) -> Any:
    """Whether entries that are not 0 lead to each state from each input."""
    links, reached = (A != 0).astype(float), B != 0
    while ((further := reached | (links @ reached > 0)) != reached).any():
        reached = further
    return reached


def _connected(system: System) -> System:
    """Only the states on a path from an input to an output, which takes no arithmetic."""
    A, B, C, D = system
    kept = _paths(A, B).any(axis=1) & _paths(A.T, C.T).any(axis=1)
    return System(A[np.ix_(kept, kept)], B[kept], C[:, kept], D)


def _test_points(A: Floats, rest: float) -> Any:
    """One for each decade that has a pole, away from where stable poles lie."""
    rates = np.abs(np.linalg.eigvals(A) - rest)
    rates = rates[rates > _AT_REST * max(rates.max(), rest)]
    return rest + np.exp(1j) * 10 ** np.unique(np.log10(rates if len(rates) else [1.0]).round())


def _states_at(system: System, point: complex) -> Any:
    return np.linalg.solve(point * np.eye(len(system.A)) - system.A, system.B)
