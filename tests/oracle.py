"""The whole-horizon problem in CasADi, differentiated automatically. It shares no code with the kernels."""

import casadi as ca
import numpy as np

GAMMA = min(root.real for root in np.roots([1, -3, 1.5, -1 / 6]) if 1 / 6 < root.real < 0.5)


def next_state(model, rates, x, u, p):
    def slope(point):
        return ca.vertcat(*rates(point, u, p, ca))

    if model.dt is None:
        return slope(x)
    substeps = model.substeps or 1  # enough for the models here that leave it out
    h = model.dt / substeps
    for _ in range(substeps):
        if model.integrator == "rk4":
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
        else:
            x = _implicit_step(rates, x, u, p, h)
    return x


def _implicit_step(rates, x, u, p, h):
    point, base = ca.SX.sym("point", x.numel()), ca.SX.sym("base", x.numel())
    residual = point - base - h * GAMMA * ca.vertcat(*rates(point, u, p, ca))
    parameters = ca.vertcat(*ca.symvar(ca.vertcat(u, p)))
    improved = point - ca.solve(ca.jacobian(residual, point), residual)
    newton = ca.Function("newton", [point, base, parameters], [improved])
    b2 = (0.5 - 2 * GAMMA + GAMMA**2) / ((1 - GAMMA) / 2)
    slopes, solution = [], x
    for row in ([], [(1 - GAMMA) / 2], [1 - GAMMA - b2, b2]):
        start = x + h * sum((a * k for a, k in zip(row, slopes, strict=True)), 0)
        for _ in range(5):
            solution = newton(solution, start, parameters)
        slopes.append((solution - start) / (h * GAMMA))
    return solution


def padded(matrix, size):
    return np.pad(matrix, (0, size - len(matrix)))


class Oracle:
    """The state is (x, learnt parameters, previous input). `rates` and `measure` take a math module last."""

    def __init__(self, problem, rates, x0, cov0, measure=None, criterion=None):
        self.problem = problem
        nx, nu, ne = problem.model.nx, problem.model.nu, problem.model.nx + len(problem.estimate)
        self.n = ne + nu
        self._stage_functions(rates, measure)
        delay, T = problem.input_delay, problem.input_delay + problem.horizon
        self.before = np.atleast_2d(problem.u_ref)[0].clip(problem.u_min, problem.u_max)
        self.u = ca.MX.sym("u", problem.horizon, nu)
        inputs = [ca.DM(self.before)] * delay + [self.u[k, :].T for k in range(problem.horizon)]
        x_ref, u_ref = np.atleast_2d(problem.x_ref), np.atleast_2d(problem.u_ref)
        refs = [
            (x_ref[min(k, len(x_ref) - 1)], u_ref[np.clip(k - delay, 0, len(u_ref) - 1)])
            for k in range(T + 1)
        ]

        learnt = problem.estimate.values()
        states = [
            ca.MX(ca.DM(np.r_[x0, [problem.model.params[name] for name in problem.estimate], self.before]))
        ]
        Sigma = [
            ca.MX(
                ca.DM(padded(cov0, self.n) + np.diag(np.r_[[0] * nx, [e.variance for e in learnt], [0] * nu]))
            )
        ]
        W = padded(problem.W, self.n) + np.diag(np.r_[[0] * nx, [e.drift_variance for e in learnt], [0] * nu])
        self.L = 0
        for k in range(T):
            following, J, cost, C = self.forward(states[k], inputs[k], *refs[k])
            due = [i for i, every in enumerate(problem.measure_every) if k % every == 0]
            after, A = Sigma[k], J[:, : self.n]
            if due:
                C = C[due, :]
                after -= after @ C.T @ ca.solve(C @ after @ C.T + problem.V[np.ix_(due, due)], C @ after)
            Sigma.append(A @ after @ A.T + W)
            states.append(following)
            self.L += cost
            if problem.x_penalty is not None:
                x = following[:nx]
                beyond = ca.fmax(0, x - problem.x_max.clip(max=1e30)) + ca.fmax(
                    0, problem.x_min.clip(-1e30) - x
                )
                self.L += ca.dot(problem.x_penalty, beyond**2) / 2
        error = states[T][:nx] - refs[T][0]
        self.L += ca.bilin(problem.P_N, error) / 2

        self.E = 0
        if criterion:
            self.E = sum(criterion(k - delay, Sigma[k][:ne, :ne]) for k in range(delay, T + 1))
            return
        P, lam = ca.DM(padded(problem.P_N, self.n)), ca.vertcat(problem.P_N @ error, ca.DM(self.n - nx, 1))
        for k in reversed(range(delay, T)):
            J, H, gradient = self.backward(states[k], inputs[k], *refs[k], lam)
            H += J.T @ P @ J
            X = H[self.n :, : self.n]
            Phi = X.T @ ca.solve(H[self.n :, self.n :], X)
            self.E += ca.trace(Phi @ Sigma[k]) / 2
            P, lam = H[: self.n, : self.n] - Phi, gradient[: self.n]
            P = (P + P.T) / 2

    def _stage_functions(self, rates, measure):
        problem, model = self.problem, self.problem.model
        state, u, lam = ca.SX.sym("state", self.n), ca.SX.sym("u", model.nu), ca.SX.sym("lam", self.n)
        x_ref, u_ref = ca.SX.sym("x_ref", model.nx), ca.SX.sym("u_ref", model.nu)
        x, theta, before = state[: model.nx], state[model.nx : self.n - model.nu], state[self.n - model.nu :]
        names = list(problem.estimate)
        p = ca.vertcat(
            ca.SX(0, 1), *(theta[names.index(n)] if n in names else v for n, v in model.params.items())
        )
        following = ca.vertcat(next_state(model, rates, x, u, p), ca.vec(theta), u)
        cost = (ca.bilin(problem.Q, x - x_ref) + ca.bilin(problem.R, u - u_ref)) / 2
        if problem.R_du is not None:
            cost += ca.bilin(problem.R_du, u - before) / 2
        for i in range(model.nu if problem.barrier else 0):
            delta = np.sqrt(problem.barrier / (problem.R[i, i] or problem.R_du[i, i])) / 2
            for sign, bound in ((1, problem.u_min[i]), (-1, problem.u_max[i])):
                if np.isfinite(bound):
                    d = sign * (u[i] - bound)
                    taylor = -np.log(delta) - (d - delta) / delta + (d - delta) ** 2 / (2 * delta**2)
                    cost += problem.barrier * ca.if_else(d >= delta, -ca.log(ca.fmax(d, delta / 2)), taylor)
        y = problem.C @ x if measure is None else ca.vertcat(*measure(x, before, p, ca))
        z = ca.vertcat(state, u)
        J = ca.jacobian(following, z)
        point = [state, u, x_ref, u_ref]
        self.forward = ca.Function("forward", point, [following, J, cost, ca.densify(ca.jacobian(y, state))])
        self.backward = ca.Function(
            "backward", [*point, lam], [J, *ca.hessian(cost + ca.dot(lam, following), z)]
        )

    def loss(self, u):
        E, sigma = ca.Function("loss", [self.u], [self.E, ca.gradient(self.E, self.u)])(u)
        return float(E), sigma.full()

    def minimum(self, guess, learning=True):
        """IPOPT's plan and cost."""
        problem, N = self.problem, self.problem.horizon
        changes = self.u - ca.vertcat(self.before[None], self.u[:-1, :])
        limit = np.repeat(np.full(problem.model.nu, np.inf) if problem.du_max is None else problem.du_max, N)
        nlp = {"x": ca.vec(self.u), "f": self.L + (self.E if learning else 0), "g": ca.vec(changes)}
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0, "mu_init": 1e-4}
        solver = ca.nlpsol("whole", "ipopt", nlp, {"print_time": False, "ipopt": ipopt})
        bounds = {
            "lbx": np.repeat(problem.u_min, N),
            "ubx": np.repeat(problem.u_max, N),
            "lbg": -limit,
            "ubg": limit,
        }
        found = solver(x0=np.ravel(guess, order="F"), **bounds)
        assert solver.stats()["success"]
        return found["x"].full().reshape(-1, N).T, float(found["f"])
