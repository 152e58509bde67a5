"""DAQP on the condensed QP of a linear problem that regulates to 0. The state changes only its vectors."""

from time import perf_counter_ns

import daqp
import numpy as np
from scipy.linalg import block_diag

ACTIVE, LOWER, SOFT = 1, 2, 8  # bits of DAQP's `sense`


class Daqp:
    """It starts from the last solve's active set and factorisation, or from that set moved on by a stage.

    DAQP factorises a set that it is given while it loads the data, which its solve time leaves out.
    """

    ACCURACY = 1e-5  # of the inputs; its own tolerance on a row is 1e-6

    def __init__(self, problem, shift=False):
        nx, nu, N = problem.model.nx, problem.model.nu, problem.horizon
        A, B = problem.model.linearize(np.zeros(nx), np.zeros(nu))
        powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
        free = np.vstack(powers[1:])  # the states of stages 1 to N are free @ x + forced @ u
        forced = np.block([[powers[k - j] @ B if j <= k else 0 * B for j in range(N)] for k in range(N)])
        weighted = forced.T @ block_diag(*[problem.Q] * (N - 1), problem.P_N)
        hessian = weighted @ forced + block_diag(*[problem.R] * N)

        lower, upper = (np.tile(bound, N) for bound in (problem.u_min, problem.u_max))
        rows, give = np.zeros(0, int), np.zeros(N * nu)
        if problem.x_penalty is not None:
            rows = np.flatnonzero(np.tile(np.isfinite(problem.x_min) | np.isfinite(problem.x_max), N))
            lower = np.r_[lower, np.tile(problem.x_min, N)[rows]]
            upper = np.r_[upper, np.tile(problem.x_max, N)[rows]]
            give = np.r_[give, 1 / np.tile(problem.x_penalty, N)[rows]]
        self._lower, self._upper, self._gradient = lower, upper, weighted @ free
        self._offset = np.vstack([np.zeros((N * nu, nx)), free[rows]])
        self._sense = np.where(give > 0, SOFT, 0).astype(np.intc)
        self._horizon, self._shift, self._multipliers = N, shift, np.zeros(len(give))
        # For each row, the same one a stage later. The last stage keeps its own.
        blocks = (block.reshape(N, -1) for block in np.split(np.arange(len(give)), [N * nu]))
        self._later = np.concatenate([np.vstack([block[1:], block[-1:]]).ravel() for block in blocks])

        self._solver = daqp.Model()
        flag, seconds = self._solver.setup(hessian, np.zeros(N * nu), forced[rows], upper, lower, self._sense)
        assert flag >= 0, f"DAQP's set-up ended with {flag}"
        self.setup_ns = 1e9 * seconds
        if len(rows):
            self._solver.soft_weights(rho_l=give, rho_u=give)

    def solve(self, x):
        """Nanoseconds of the solve by DAQP's own clock, and of its update from Python."""
        offset = self._offset @ x
        data = {"f": self._gradient @ x, "bupper": self._upper - offset, "blower": self._lower - offset}
        if self._shift:
            guess = self._multipliers[self._later]
            data["sense"] = (self._sense + ACTIVE * (guess != 0) + LOWER * (guess < 0)).astype(np.intc)
        start = perf_counter_ns()
        updated = self._solver.update(**data)
        loading = perf_counter_ns() - start
        self._u, _, flag, info = self._solver.solve()
        assert updated >= 0 and flag > 0, f"DAQP's update ended with {updated}, and its solve with {flag}"
        self._multipliers = info["lam"]
        return 1e9 * info["solve_time"], loading

    def plan_u(self):
        return self._u.reshape(self._horizon, -1)
