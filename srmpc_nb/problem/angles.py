"""Angles and quaternions: the states and the readings that have several forms."""

import math

import numpy as np

from ..kernels.validity import is_unit
from ..model.checks import Floats
from .statement import Statement


def periods(problem: Statement) -> Floats:
    """Of each reading, or 0. An angle state is the same a turn later, and so must its reading be.

    That is a reading with a constant slope in the angle: any slope if it sees no other state, as a compass in
    degrees does, and otherwise ±1, as a bearing has.
    """
    found = np.zeros(problem._ny)
    if problem.angle_states and problem._given["angles"] != ():
        slopes = np.abs(_sensor_slopes(problem))
        in_angles = slopes[..., list(problem.angle_states)]
        size = in_angles[0].max(axis=1)
        whole = np.isclose(in_angles, size[:, None], rtol=1e-9, atol=0)
        constant = (whole.all(axis=0) | (in_angles == 0).all(axis=0)).all(axis=1)
        alone = ~np.delete(slopes, problem.angle_states, axis=2).any(axis=(0, 2))
        found = np.where(constant & (alone | np.isclose(size, 1, rtol=1e-9)), math.tau * size, 0)
    found[[i for i in problem.angles if not found[i]]] = math.tau
    return found


def quaternion_readings(problem: Statement) -> tuple[tuple[int, ...], ...]:
    """Each four readings that are a quaternion's entries as they stand, and may come with either sign."""
    found: list[tuple[int, ...]] = []
    slopes = _sensor_slopes(problem) if problem.quaternion_states else np.zeros(0)
    for entries in problem.quaternion_states:
        rows = (np.flatnonzero((slopes == np.eye(problem.model.nx)[j]).all(axis=(0, 2))) for j in entries)
        found += zip(*(each.tolist() for each in rows), strict=False)
    return tuple(found)


def normalised(problem: Statement, x: Floats) -> Floats:
    for entries in map(list, problem.quaternion_states):
        x = x.copy()
        x[entries] /= np.linalg.norm(x[entries])
    return x


def normalised_step(problem: Statement, f: Floats, J: Floats) -> tuple[Floats, Floats]:
    """The model's next state and its Jacobian, as the kernels have them."""
    f, J = normalised(problem, f), J.copy()
    for entries in map(list, problem.quaternion_states):
        J[entries] -= np.outer(f[entries], f[entries] @ J[entries])
    return f, J


def reference_near(problem: Statement, x: Floats) -> Floats:
    rows = problem.x_ref.copy()
    for entries in map(list, problem.quaternion_states):
        rows[..., entries] *= np.where(rows[..., entries] @ x[entries] < 0, -1, 1)[..., None]
    return rows


def check_quaternions(problem: Statement, name: str, states: Floats, weights: Floats | None = None) -> None:
    """Of a state, or of a table of references where they have weights."""
    for entries in map(list, problem.quaternion_states):
        norms = np.linalg.norm(np.atleast_2d(states)[:, entries], axis=1)
        worst = norms[np.argmax(np.abs(norms**2 - 1))]
        if not is_unit(worst**2) and (weights is None or weights[entries].any()):
            raise ValueError(
                f"{name} needs a quaternion of norm 1 in its entries {entries}, got a norm of {worst:.3g}"
            )


def _sensor_slopes(problem: Statement) -> Floats:
    """In the states, at several points."""
    if problem.C is not None:
        return problem.C[None]
    model, nx, p = problem.model, problem.model.nx, problem._reference_at(0)[2]
    points = np.random.default_rng(0).uniform(0.1, 3, (4, nx + model.nu))
    with np.errstate(all="ignore"):
        slopes = [model._equations.evaluate("measure_jacobian", z[:nx], z[nx:], p) for z in points]
    return np.array(slopes)[..., :nx]
