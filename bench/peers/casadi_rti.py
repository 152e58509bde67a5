"""Ordinary MPC by real-time iteration: compiled CasADi with DAQP.

One Gauss-Newton step a sample on the multiple-shooting problem, with hard input bounds and no barrier.
The QP is condensed in O(N²) operations. Condensing and expansion are generated C; with CasADi's DAQP plugin
between them they form one function, called through a FunctionBuffer.
"""

import casadi as ca
import numpy as np

from bench.cases import REACTOR
from bench.yardstick import bind, compiled, constant, discrete_map, scalar_function

STEP_TOLERANCE = 1e-11
MAX_ITERATIONS = 500


def _linearization(case):
    """(x, u, next x) to A, B and the shooting gap."""
    x, u, x_next = ca.SX.sym("x", case.nx), ca.SX.sym("u", case.nu), ca.SX.sym("x_next", case.nx)
    reached = discrete_map(case)(x, u)
    J = ca.jacobian(reached, ca.vertcat(x, u))
    return scalar_function("linearize", [x, u, x_next], [J[:, : case.nx], J[:, case.nx :], reached - x_next])


def _condensing(case, stage):
    """The QP in the input steps, and the map from its solution to the next iterate."""
    N, nx, nu = case.horizon, case.nx, case.nu
    measured, x, u = ca.SX.sym("measured", nx), ca.SX.sym("x", nx, N + 1), ca.SX.sym("u", nu, N)
    A, B = ([ca.SX.sym(f"M{k}", stage.sparsity_out(i)) for k in range(N)] for i in (0, 1))
    gap, du = ca.SX.sym("gap", nx, N), ca.SX.sym("du", nu, N)
    Q, R = constant(case.Q), constant(case.R)

    def states_after(input_steps):
        steps = [measured - x[:, 0]]
        for k in range(N):
            steps.append(A[k] @ steps[k] + B[k] @ input_steps[:, k] + gap[:, k])
        return x + ca.horzcat(*steps)

    error = states_after(ca.SX(nu, N)) - case.x_ref
    P = ca.SX(constant(case.P_N))
    costate = P @ error[:, N]
    H, g = ca.SX(nu * N, nu * N), ca.SX(nu, N)
    # `response` is the derivative of the costate at stage k + 1 in the inputs from stage k on.
    response = ca.SX(nx, 0)
    for k in reversed(range(N)):
        g[:, k] = R @ (u[:, k] - case.u_ref) + B[k].T @ costate
        response = ca.horzcat(P @ B[k], response)
        rows = B[k].T @ response
        rows[:, :nu] += R
        H[nu * k : nu * (k + 1), nu * k :] = rows
        response = A[k].T @ response
        costate = Q @ error[:, k] + A[k].T @ costate
        P = ca.triu2symm(ca.triu(Q + A[k].T @ P @ A[k]))

    point = [measured, x, u, ca.horzcat(*A), ca.horzcat(*B), gap]
    room = [ca.vec(ca.DM(bound) - u) for bound in (case.u_min, case.u_max)]
    qp = [ca.densify(ca.triu2symm(ca.triu(H))), ca.vec(g), *room]
    return (
        scalar_function("condense", point, qp),
        scalar_function("expand", [*point, du], [states_after(du), u + du]),
    )


def _iteration(case):
    """(measured state, x, u) to the next iterate, and that iterate shifted by one sample."""
    N, nx, nu = case.horizon, case.nx, case.nu
    stage = _linearization(case)
    condense, expand = _condensing(case, stage)
    iterate = [ca.MX.sym("measured", nx), ca.MX.sym("x", nx, N + 1), ca.MX.sym("u", nu, N)]
    _, x, u = iterate
    linear = stage.map(N)(x[:, :-1], u, x[:, 1:])
    prepare = compiled(ca.Function(f"prepare_{case.name}", iterate, [*condense(*iterate, *linear), *linear]))
    shapes = {"h": ca.Sparsity.dense(nu * N, nu * N), "a": ca.Sparsity(0, nu * N)}
    daqp = ca.conic("qp", "daqp", shapes, {"daqp": {"primal_tol": 1e-10}})

    H, g, lower, upper, *linear = prepare(*iterate)
    du = ca.reshape(daqp(h=H, g=g, lbx=lower, ubx=upper)["x"], nu, N)
    x_new, u_new = compiled(expand)(*iterate, *linear, du)
    shifted = [ca.horzcat(plan[:, 1:], plan[:, -1]) for plan in (x_new, u_new)]
    return ca.Function("iteration", iterate, [x_new, u_new, *shifted])


class RealTimeIteration:
    """Ordinary MPC for a case, given the true state."""

    def __init__(self, case=REACTOR):
        self._case = case
        self._measured = np.zeros(case.nx)
        self._x, self._x_new, self._x_shifted = np.zeros((3, case.horizon + 1, case.nx))
        self._u, self._u_new, self._u_shifted = np.zeros((3, case.horizon, case.nu))
        self._first_input = self._u_new[0]
        self._buffer, self._iterate = bind(
            _iteration(case),
            [self._measured, self._x, self._u],
            [self._x_new, self._u_new, self._x_shifted, self._u_shifted],
        )
        self.reset()

    def reset(self):
        """Start again from a plan that holds `x0` and `u_ref`."""
        self._x[:] = self._case.x0
        self._u[:] = self._case.u_ref

    def step(self, x):
        """One iteration, then the shift. The input returned is overwritten by the next call."""
        self._measured[:] = x
        self._run()
        self._x[:] = self._x_shifted
        self._u[:] = self._u_shifted
        return self._first_input

    def converge(self, x):
        """Iterate with no shift until the plan stands still. Returns its inputs, (horizon, nu)."""
        self._measured[:] = x
        for _ in range(MAX_ITERATIONS):
            self._run()
            moved = max(np.abs(self._x_new - self._x).max(), np.abs(self._u_new - self._u).max())
            self._x[:] = self._x_new
            self._u[:] = self._u_new
            if moved < STEP_TOLERANCE:
                return self._u.copy()
        raise RuntimeError(f"Gauss-Newton still moves by {moved:.1e} after {MAX_ITERATIONS} iterations")

    def _run(self):
        self._iterate()
        if self._buffer.ret():
            raise RuntimeError("DAQP failed")
