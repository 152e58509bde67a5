"""CasADi's real-time iteration for a model that is too large to write its whole step out as C.

The rates and their Jacobian are compiled. RK4 and the condensing are matrix products, and DAQP solves.
"""

import casadi as ca
import numpy as np

from bench.yardstick import compiled, scalar_function


def _linearised_step(model):
    x, u, p = model._signature.symbols()
    rates, nx = model._equations.traced["rhs"].function(x, u, p), model.nx
    slope = compiled(scalar_function("arm_slope", [x, u], [rates, ca.jacobian(rates, ca.vertcat(x, u))]))
    x, u, start = ca.MX.sym("x", nx), ca.MX.sym("u", model.nu), ca.DM.eye(nx + model.nu)
    k, K, f, J = 0, 0, x, start[:nx, :]
    for lead, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
        k, phi = slope(x + lead * model.dt * k, u)
        K = phi @ ca.vertcat(start[:nx, :] + lead * model.dt * K, start[nx:, :])
        f, J = f + weight * model.dt * k, J + weight * model.dt * K
    return ca.Function("step", [x, u], [f, J[:, :nx], J[:, nx:]])


class LargeIteration:
    def __init__(self, problem, start):
        N, nx, nu, step = problem.horizon, problem.model.nx, problem.model.nu, _linearised_step(problem.model)
        measured, x, u = ca.MX.sym("measured", nx), ca.MX.sym("x", nx, N + 1), ca.MX.sym("u", nu, N)
        stages, free = [step(x[:, k], u[:, k]) for k in range(N)], [measured]
        for k, (f, A, _) in enumerate(stages):
            free.append(f + A @ (free[k] - x[:, k]))
        Q, R = (ca.sparsify(ca.DM(weight)) for weight in (problem.Q, problem.R))
        P, response, rows, g = ca.DM(problem.P_N), ca.MX(nx, 0), [], []
        costate = P @ (free[N] - problem.x_ref)
        for k, (_, A, B) in reversed(list(enumerate(stages))):
            g.insert(0, R @ (u[:, k] - problem.u_ref) + B.T @ costate)
            response = ca.horzcat(P @ B, response)
            rows.insert(0, ca.horzcat(ca.MX(nu, nu * k), B.T @ response))
            response, costate, P = (
                A.T @ response,
                Q @ (free[k] - problem.x_ref) + A.T @ costate,
                Q + A.T @ P @ A,
            )
        H = ca.densify(ca.triu2symm(ca.triu(ca.vertcat(*rows))) + ca.kron(ca.DM.eye(N), R))
        daqp = ca.conic("qp", "daqp", {"h": H.sparsity(), "a": ca.Sparsity(0, nu * N)})
        room = [ca.vec(ca.DM(bound) - u) for bound in (problem.u_min, problem.u_max)]
        du, states = ca.reshape(daqp(h=H, g=ca.vertcat(*g), lbx=room[0], ubx=room[1])["x"], nu, N), [measured]
        for k, (f, A, B) in enumerate(stages):
            states.append(f + A @ (states[k] - x[:, k]) + B @ du[:, k])
        shifted = ca.horzcat(*states[1:], states[-1]), ca.horzcat((u + du)[:, 1:], (u + du)[:, -1])
        self._iterate = ca.Function("iteration", [measured, x, u], [(u + du)[:, 0], *shifted])
        self._plan = np.tile(start[:, None], N + 1), np.tile(problem.u_ref[:, None], N)

    def step(self, x):
        first, *self._plan = self._iterate(x, *self._plan)
        return first.full().ravel()
