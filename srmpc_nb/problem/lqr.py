"""`P_N="lqr"`: what the quadratic terms and the outputs cost from stage N on, for the linearised plant."""

from dataclasses import dataclass

import numpy as np

from ..model.checks import Floats


@dataclass(frozen=True)
class LinearProblem:
    """In deviations from the point (x, u): x⁺ = J (x, u) + gap, and the outputs are C (x, u) + y."""

    x: Floats
    J: Floats
    gap: Floats
    Q: Floats
    R: Floats
    R_du: Floats
    C: Floats
    y: Floats
    output_weight: Floats
    at_end: Floats  # 1 for each output that stage N counts by itself


def terminal_cost(problem: LinearProblem) -> tuple[Floats, Floats]:
    """P_N, and the centre of the terminal cost. Raises `LinAlgError` or `ValueError` where there is none.

    A state that never changes and has no weight, such as a bias, is a parameter of the steady state that the
    others go to. So is the outputs' reference. The cost is centred there, so that it leaves no offset.
    """
    from scipy.linalg import block_diag, solve_discrete_are  # slow to import

    J, C, weight = problem.J, problem.C, problem.output_weight
    nx, nz, n_outputs = len(J), J.shape[1], len(C)
    constant = (np.eye(nx, nz) == J).all(axis=1) & (np.diag(problem.Q) == 0)
    moving, inputs = np.flatnonzero(~constant), np.arange(nx, nz)
    H = block_diag(problem.Q, problem.R) + C.T @ weight @ C
    H = (H + H.T) / 2
    P = np.zeros((0, 0))
    if len(moving):
        # P_N has no part for the previous input, so the rate weight counts as one on the input.
        R, cross = H[nx:, nx:] + problem.R_du, H[moving][:, nx:]
        A, B, Q = J[moving][:, moving], J[moving][:, nx:], H[np.ix_(moving, moving)]
        P = solve_discrete_are(A, B, Q, R, s=cross if cross.any() else None)
    if not n_outputs and not constant.any():
        return (P + P.T) / 2, np.zeros((nx, 0))

    # From here on a matrix's columns are for (the constant states, x_ref, output_ref, 1).
    held = np.eye(nz)[:, :nx][:, constant]
    errors = np.c_[C @ held, np.zeros((n_outputs, nx)), -np.eye(n_outputs), problem.y]
    off_reference = np.c_[held[:nx], -np.eye(nx), np.zeros((nx, n_outputs)), problem.x]
    slope = C.T @ weight @ errors + np.eye(nz, nx) @ problem.Q @ off_reference
    drift = np.c_[J @ held, np.zeros((nx, nx + n_outputs)), problem.gap][moving]
    free = np.r_[moving, inputs]
    rest = (J - np.eye(nx, nz))[np.ix_(moving, free)]
    conditions = np.block([[H[np.ix_(free, free)], rest.T], [rest, np.zeros((len(moving),) * 2)]])
    steady = -_solved(conditions, np.r_[slope[free], drift])
    pull = steady[len(free) :] - P @ steady[: len(moving)]

    end = (C[:, moving].T * problem.at_end) @ weight * problem.at_end
    values, vectors = np.linalg.eigh(P - end @ C[:, moving])
    P = vectors * values.clip(0) @ vectors.T
    centre = -_solved(P, pull - end @ errors)
    to_moving = np.eye(nx)[moving]
    to_moving[:, constant] = -centre[:, : constant.sum()]
    # The kernels take their error from x_ref, in the constant states too.
    from_x_ref = (
        centre[:, constant.sum() :]
        + np.c_[-to_moving, np.zeros((len(moving), n_outputs)), to_moving @ problem.x]
    )
    P_N = to_moving.T @ P @ to_moving
    return (P_N + P_N.T) / 2, (np.eye(nx)[:, moving] @ from_x_ref)[
        :, : nx + n_outputs + 1 if n_outputs else 0
    ]


def _solved(A: Floats, B: Floats) -> Floats:
    """The least solution for a symmetric A, whose rank is judged with its rows and columns balanced."""
    scale = np.ones(len(A))
    for _ in range(10):
        sizes = np.abs(A * np.outer(scale, scale)).max(axis=1, initial=0)
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    balanced = np.linalg.lstsq(A * np.outer(scale, scale), scale[:, None] * B, rcond=1e-12)[0]
    return np.asarray(scale[:, None] * balanced)
