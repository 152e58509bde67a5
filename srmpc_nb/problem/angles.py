"""Which readings wrap, and at what."""

import math

import numpy as np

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


def _sensor_slopes(problem: Statement) -> Floats:
    """In the states, at several points."""
    if problem.C is not None:
        return problem.C[None]
    model, nx, p = problem.model, problem.model.nx, problem._reference_at(0)[2]
    points = np.random.default_rng(0).uniform(0.1, 3, (4, nx + model.nu))
    with np.errstate(all="ignore"):
        slopes = [model._equations.evaluate("measure_jacobian", z[:nx], z[nx:], p) for z in points]
    return np.array(slopes)[..., :nx]
